"""The table of one fit or of a batch, as text and as HTML."""

import html
import itertools
import math
import re
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from hde_jax.objective.layout import Layout, Options, Whole

_STRONG = 0.9  # a correlation
_MOST_CORRELATIONS = 6
_MOST_ROWS = 60
_PLAIN_POWERS = range(-4, 7)  # of ten, for which a number needs no exponent
_COSTS = {"squares": "chi-square", "poisson": "deviance"}


class Summary(NamedTuple):
    parameters: list[list[str]]  # the first row is the header
    statistics: list[list[str]]
    notes: list[str]


def as_text(summary: Summary) -> str:
    notes = [textwrap.fill(note, 88, break_long_words=False) for note in summary.notes]
    blocks = _aligned(summary.parameters), _aligned(summary.statistics), "\n".join(notes)
    return "\n\n".join(blocks)


def as_html(summary: Summary) -> str:
    def row(cells: list[str], tag: str = "td") -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    header, *parameters = summary.parameters
    parts = [
        f"<table><thead>{row(header, 'th')}</thead><tbody>",
        *map(row, parameters),
        "</tbody></table><table><tbody>",
        *map(row, summary.statistics),
        "</tbody></table>",
        *(f"<p>{html.escape(note)}</p>" for note in summary.notes),
    ]
    # The classes keep a notebook from reading dollars in a name as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">' + "".join(parts) + "</div>"


def parameter_rows(
    layout: Layout, point: Array, stderr: Array, ends: Array | None, level: float | None
) -> list[list[str]]:
    header = ["parameter", "value", "", "stderr"]
    rows = [header if ends is None or level is None else [*header, f"{100 * level:.4g}% interval"]]
    for span, path, kind in zip(layout.spans(), layout.paths, layout.kinds, strict=True):
        if isinstance(kind, Options):
            rows.append([_short("x" + path), f"{kind.value(point[span])!r:.40}"])
            continue
        for index in range(span.start, span.stop):
            name, value, error = (
                short_name(layout, index),
                float(point[index]),
                float(stderr[index]),
            )
            if isinstance(kind, Whole):
                rows.append([name, f"{value:.0f}"])
            elif error == 0:
                rows.append([name, f"{value:.10g}", "", "fixed"])
            else:
                rows.append([name, rounded(value, error), "±", rounded(error, error, value)])
                if ends is not None:
                    low, high = (float(end) for end in ends[:, index])
                    size = error if math.isfinite(error) else (high - low) / 4
                    rows[-1].append(f"{_end(low, size, value)} to {_end(high, size, value)}")
    if len(rows) > _MOST_ROWS + 1:
        rows[_MOST_ROWS:] = [[f"and {len(rows) - _MOST_ROWS} more"]]
    return [row + [""] * (len(rows[0]) - len(row)) for row in rows]


def statistics_rows(
    loss: str, fun: Array, dof: Array, aic: Array, bic: Array, nfev: Array
) -> list[list[str]]:
    rows = [[_COSTS.get(loss, f"{loss} loss"), f"{fun:.6g}"], ["degrees of freedom", str(dof)]]
    if loss in _COSTS:
        if dof > 0:
            rows.append([f"reduced {_COSTS[loss]}", f"{fun / dof:.4g}"])
        rows += [["AIC", f"{aic:.2f}"], ["BIC", f"{bic:.2f}"]]
    return [*rows, ["evaluations", str(nfev)]]


def batch_rows(layout: Layout, points: np.ndarray, stderr: np.ndarray) -> list[list[str]]:
    """Each row describes the fits [n, D] in which the parameter has an error bar."""
    rows = [["parameter", "median", "", "stderr", "5% to 95%", "fits"]]
    for index in range(min(layout.dim, _MOST_ROWS)):
        has_bar = np.isfinite(stderr[:, index])
        rows.append([short_name(layout, index), "", "", "", "", f"{has_bar.sum():,}"])
        if has_bar.any():
            low, value, high = np.quantile(points[has_bar, index], [0.05, 0.5, 0.95])
            error = np.median(stderr[has_bar, index])
            spread = f"{_end(low, error, value)} to {_end(high, error, value)}"
            rows[-1][1:5] = rounded(value, error), "±", rounded(error, error, value), spread
    return rows


def batch_statistics(success: np.ndarray, nfev: np.ndarray) -> list[list[str]]:
    return [
        ["fits", " x ".join(map(str, success.shape))],
        ["successful", f"{success.sum():,}"],
        ["evaluations", f"{nfev.sum():,}"],
    ]


def strong_correlations(layout: Layout, correlation: Array) -> Iterator[str]:
    sizes = np.triu(np.nan_to_num(np.abs(correlation)), 1)
    pairs = sorted(
        map(tuple, np.argwhere(sizes >= _STRONG).tolist()), key=lambda pair: -sizes[pair]
    )
    shown = [
        f"{short_name(layout, i)} and {short_name(layout, j)}, {correlation[i, j]:+.3f}"
        for i, j in pairs[:_MOST_CORRELATIONS]
    ]
    if len(pairs) > len(shown):
        shown.append(f"{len(pairs) - len(shown)} more")
    if shown:
        yield f"Strong correlations: {'; '.join(shown)}."


def rivals_note(costs: list[float]) -> Iterator[str]:
    if len(costs) == 1:
        yield f"Another minimum fits about as well, with fun = {costs[0]:.6g}. See rivals."
    elif costs:
        yield (
            f"{len(costs)} other minima fit about as well, with fun from {costs[0]:.6g} to "
            f"{costs[-1]:.6g}. See rivals."
        )


def rounded(number: float, error: float, beside: float | None = None) -> str:
    """To the second digit of the error, and with the exponent of the number `beside` it."""
    if not (math.isfinite(number) and math.isfinite(error) and error > 0):
        return f"{number:.10g}"
    last = _power(float(f"{error:.1e}")) - 1
    power = _power(max(abs(number if beside is None else beside), error))
    last = max(last, power - 16)  # a float has no more digits
    if power in _PLAIN_POWERS:
        return f"{round(number, -last):z.{max(-last, 0)}f}"
    return f"{number / 10.0**power:z.{max(power - last, 0)}f}e{power:+03d}"


def _end(end: float, size: float, value: float) -> str:
    """The end of a lopsided interval may be far smaller than the error, or far larger."""
    is_comparable = size <= abs(end) < 100 * (size + abs(value))
    return rounded(end, size, value) if is_comparable else f"{end:.3g}"


def _power(number: float) -> int:
    return math.floor(math.log10(number))


def short_name(layout: Layout, index: int) -> str:
    return _short(layout.coordinate(int(index)))


def _short(coordinate: str) -> str:
    """`peak.width` for `x['peak']['width']`."""
    name = re.sub(r"\['([^'\\]*)'\]", r".\1", coordinate)
    return name.removeprefix("x.")


def _aligned(rows: list[list[str]]) -> str:
    """Names and errors go to the left, and values to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = itertools.chain("<>", itertools.repeat("<"))
    formats = [f"{side}{width}" for side, width in zip(sides, widths, strict=False)]
    gaps = ["  ", " ", " ", "  ", "  ", ""]
    return "\n".join(
        "".join(
            format(cell, spec) + gap for cell, spec, gap in zip(row, formats, gaps, strict=False)
        ).rstrip()
        for row in rows
    )
