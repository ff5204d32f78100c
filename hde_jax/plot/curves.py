"""Plots against the evaluations spent."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hde_jax.core.result import History, Result
from hde_jax.plot.panels import (
    Highlight,
    Style,
    add_legend,
    colours,
    floored,
    literal,
    make_panels,
    narrowed,
    scale_errors,
    styles,
)
from hde_jax.studies.study import Study, position
from hde_jax.trees import AnyArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


def convergence(
    source: Result | Study,
    problem: str | None = None,
    *,
    highlight: Highlight = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """The median over runs against evaluations, in a band between the quartiles.

    ```python
    result = hde.minimize(jnp.linalg.norm, [(-1, 1)] * 2, algorithm="dhde", runs=5, history=True)
    figure = hde.plot.convergence(result)
    ```

    Args:
        source: A result with a history, or a study.
        problem: For a study, the one problem to show. By default each has a panel.
        highlight: For a study, the label of an algorithm to draw boldly, or several labels.
        ax: Axes to draw a single panel on.
    """
    if isinstance(source, Result):
        if highlight is not None:
            raise ValueError("highlight applies to a study, not to a result. Leave it out.")
        figure, (axes,) = make_panels([""], ax, "evaluations", "best value")
        history = _history(source)
        style = Style(f"C{len(axes.lines)}", is_prominent=True, is_peer=False)
        _band(axes, _by_run(history.nfev, 1), _by_run(history.fun, 1), style)
        scale_errors(axes, 0)
        return figure
    study, looks = narrowed(source, problem), styles(source, highlight).values()
    figure, panels = make_panels(study.problems, ax, "evaluations", "error")
    for axes, nfev, curves in zip(panels, study.curve_nfev, study.curves, strict=True):
        shown = floored(curves, study.floor)
        lines = [_band(axes, *each) for each in zip(nfev, shown, looks, strict=True)]
        scale_errors(axes, study.floor)
    add_legend(figure, ax, lines, study.algorithms)
    return figure


def ecdf(
    study: Study,
    problem: str | None = None,
    *,
    highlight: Highlight = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """The share of targets reached against evaluations per dimension, over all problems and runs.

    This is the empirical distribution of the first hits. Each dimension has a panel, and a curve
    ends where its algorithm's longest run does. Arguments as in `convergence`.
    See `errors` for an example.
    """
    study, looks = narrowed(study, problem), styles(study, highlight).values()
    dims = sorted(set(study.dims))
    if ax is not None and len(dims) > 1:
        raise ValueError(
            "ax holds one panel, and each dimension needs one. Use study.select(dim=)."
        )
    titles = [problem or f"D = {dim}" for dim in dims]
    figure, panels = make_panels(titles, ax, "evaluations / dimension", "share of targets reached")
    for axes, dim in zip(panels, dims, strict=True):
        lines, rows = [], np.equal(study.dims, dim)
        for column, style in enumerate(looks):
            hits = study.target_nfev[rows, column]
            ends = [1, study.curve_nfev[rows, column].max()]
            nfev = np.unique(np.append(hits[np.isfinite(hits)], ends))
            shares = np.searchsorted(np.sort(hits, axis=None), nfev, side="right") / hits.size
            lines += axes.step(nfev / max(dim, 1), shares, where="post", **style.line())
        axes.set(xscale="log", ylim=(0, 1.01))
        axes.set_xlim(left=1)
        axes.grid(color="0.92")
    add_legend(figure, ax, lines, study.algorithms)
    return figure


def scheme_shares(
    source: Result | Study,
    problem: str | None = None,
    *,
    algorithm: str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Each scheme's share of the population against evaluations, averaged over runs.

    See `errors` for an example.

    Args:
        algorithm: For a study, whose pool to show; by default the last one that has a pool. The
            other arguments are as in `convergence`.
    """
    names: Sequence[str]
    ylabel = "share of the population"
    if isinstance(source, Result):
        history, names, titles = _history(source), source.scheme_names, [""]
        recorded = history.scheme_shares
        shares = [_by_run(recorded, 2).mean(axis=0)] if names and recorded is not None else []
        nfev = [_by_run(history.nfev, 1).max(axis=0)]
    else:
        study = narrowed(source, problem)
        index = max((i for i, pool in enumerate(study.scheme_names) if pool), default=0)
        index = index if algorithm is None else position("algorithm", algorithm, study.algorithms)
        names, titles = study.scheme_names[index], list(study.problems)
        ylabel = literal(f"share of {study.algorithms[index]}'s members")
        shares = list(study.scheme_shares[:, index, :, : len(names)])
        nfev = list(study.curve_nfev[:, index].max(axis=1))
    if not names:
        raise ValueError("This algorithm has no pool of schemes. Use HDE.")
    figure, panels = make_panels(titles, ax, "evaluations", ylabel)
    palette = colours(names)
    for axes, x, y in zip(panels, nfev, shares, strict=True):
        areas = axes.stackplot(x, y.T, colors=[palette[name] for name in names])
        axes.margins(0)
    add_legend(figure, ax, areas, [_scheme_label(name) for name in names])
    return figure


def _scheme_label(name: str) -> str:
    """The paper writes rand1bin as rand/1."""
    return re.sub(r"^(rand|best|bor)(\d)bin$", r"\1/\2", name).replace("bor/", "BoR/")


def _history(result: Result) -> History:
    if result.history is None:
        raise ValueError("This result has no history. Call minimize with history=True.")
    return result.history


def _by_run(array: AnyArray, own_axes: int) -> np.ndarray:
    return np.reshape(np.asarray(array, float), (-1, *array.shape[-own_axes:]))


def _band(axes: "Axes", nfev: np.ndarray, values: np.ndarray, style: Style) -> "Line2D":
    x = nfev.max(axis=0)
    (line,) = axes.plot(x, np.median(values, axis=0), **style.line())
    # Interpolating would turn the quartiles beside an infinite value into NaN.
    low, high = np.quantile(values, [0.25, 0.75], axis=0, method="nearest")
    opacity = 0.2 if style.is_prominent else 0.1
    axes.fill_between(x, low, high, color=style.colour, alpha=opacity, linewidth=0)
    return line
