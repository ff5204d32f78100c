"""Plots of searches: how runs converged, where they ended, and the fronts that they found."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hde_jax import checks
from hde_jax.core.front import Front
from hde_jax.core.result import History, Result
from hde_jax.plot.panels import (
    Highlight,
    Style,
    add_legend,
    colours,
    literal,
    make_panels,
    narrowed,
    scale_errors,
    styles,
)
from hde_jax.studies import tables
from hde_jax.studies.study import Study, position
from hde_jax.trees import AnyArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.text import Text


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
        shown = tables.tied(curves, study.floor)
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


def errors(
    study: Study,
    problem: str | None = None,
    *,
    highlight: Highlight = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Every run's final error, over a box of the quartiles. Arguments as in `convergence`.

    ```python
    study = hde.compare(["dhde", "jde"], ["sphere", "step"], runs=5, dim=2, max_evals=600)
    for draw in ("errors", "ranks", "critical_difference", "ecdf", "scheme_shares"):
        getattr(hde.plot, draw)(study).savefig(f"{draw}.png")
    ```
    """
    study, looks = narrowed(study, problem), styles(study, highlight).values()
    figure, panels = make_panels(study.problems, ax, "", "final error")
    for axes, final in zip(panels, tables.tied(study.errors, study.floor), strict=True):
        for index, (runs, style) in enumerate(zip(final, looks, strict=True)):
            finite = runs[np.isfinite(runs)]
            axes.boxplot(
                finite, positions=[index], widths=0.6, showfliers=False, medianprops={"color": "k"}
            )
            places = index + np.linspace(-0.2, 0.2, len(finite))
            axes.plot(places, finite, markersize=4 if style.is_prominent else 2.5, **style.marker())
            if left_out := len(runs) - len(finite):
                text, top = f"{left_out} failed", axes.get_xaxis_transform()
                axes.text(index, 1, text, fontsize="x-small", transform=top, ha="center", va="top")
        axes.set_xticks(range(len(final)), map(literal, study.algorithms), rotation=45, ha="right")
        _embolden(axes.get_xticklabels(), looks)
        scale_errors(axes, study.floor)
    return figure


def _embolden(labels: "Iterable[Text]", looks: Iterable[Style]) -> None:
    for label, style in zip(labels, looks, strict=False):  # shared axes may show no labels
        label.set_fontweight("bold" if style.is_prominent else "normal")


def ranks(study: Study, *, highlight: Highlight = None, ax: "Axes | None" = None) -> "Figure":
    """The algorithms' average Friedman ranks, best on top and furthest to the right.

    `highlight` is as in `convergence`. See `errors` for an example.
    """
    average, looks, last = study.average_ranks, styles(study, highlight), len(study.algorithms)
    title = f"Friedman p = {study.friedman_p_value:.2g}"
    figure, (axes,) = make_panels([title], ax, "average rank (1 is best)", "")
    for index, (label, rank) in enumerate(average.items()):
        style = looks[label]
        axes.plot([last, rank], [index, index], **style.line())
        axes.plot(
            rank, index, markersize=9 if style.is_prominent else 6, zorder=4, **style.marker()
        )
        axes.annotate(f"{rank:.2f}", (rank, index), (8, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(last), map(literal, average))
    _embolden(axes.get_yticklabels(), (looks[label] for label in average))
    axes.set_xticks(range(1, last + 1))
    axes.set(xlim=(last + 0.02 * last, 1 - 0.08 * last), ylim=(last - 0.4, -0.6))
    return figure


def critical_difference(
    study: Study, alpha: float = 0.05, *, highlight: Highlight = None, ax: "Axes | None" = None
) -> "Figure":
    """Demšar's diagram: average ranks, with a bar over algorithms that do not differ significantly.

    The test is Nemenyi's. If the Friedman test finds no difference, one bar joins all algorithms.
    `highlight` is as in `convergence`. See `errors` for an example.
    """
    average, looks, count = study.average_ranks, styles(study, highlight), len(study.algorithms)
    if count < 2:
        raise ValueError("The study has one algorithm, and a critical difference needs at least 2.")
    alpha = checks.number("alpha", alpha, 0, 1)
    gap = tables.critical_difference(count, len(study.problems), alpha)
    p_value, places = study.friedman_p_value, list(average.values())
    bars = _indistinguishable(places, gap if p_value <= alpha else math.inf)
    title = f"Critical difference {gap:.2f} (Nemenyi, alpha = {alpha}; Friedman p = {p_value:.2g})"
    figure, (axes,) = make_panels([title], ax, "average rank (1 is best)", "")
    for index, (label, rank) in enumerate(average.items()):
        is_left = index < count / 2
        depth = 1 + 0.4 * len(bars) + (index if is_left else count - 1 - index)
        edge, side = (0.8, "right") if is_left else (count + 0.2, "left")
        axes.plot([rank, rank, edge], [0, depth, depth], **looks[label].line())
        text = axes.text(edge, depth, literal(f" {label} ({rank:.2f}) "), ha=side, va="center")
        _embolden([text], [looks[label]])
    for level, (first, last) in enumerate(bars):
        overhang = max(0, 0.02 * count - (last - first)) / 2  # a bar over a tie needs some length
        ends = [first - overhang, last + overhang]
        axes.plot(ends, [0.5 + 0.4 * level] * 2, "k", lw=4, solid_capstyle="round", zorder=4)
    axes.set(xlim=(0.8, count + 0.2), ylim=(1 + 0.4 * len(bars) + count / 2, 0), yticks=[])
    axes.set_xticks(range(1, count + 1))
    axes.xaxis.set_ticks_position("top")
    axes.xaxis.set_label_position("top")
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.spines["top"].set_visible(True)
    return figure


def _indistinguishable(places: list[float], gap: float) -> list[tuple[float, float]]:
    """The ends of each longest stretch of the sorted `places` that spans less than `gap`."""
    lasts = [sum(place - first < gap for place in places) - 1 for first in places]
    return [
        (places[first], places[last])
        for first, (earlier, last) in enumerate(itertools.pairwise([0, *lasts]))
        if last > max(first, earlier)
    ]


def front(
    front: Front, names: Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Figure":
    """The values of a front, whose objectives take these `names`.

    Two objectives are the axes, and a third is the colour. With more, each point is a line across
    one axis for each objective.

    ```python
    front = hde.pareto(lambda x: (x @ x, (x - 1) @ (x - 1)), [(-2, 2)] * 3, max_evals=3000)
    hde.plot.front(front, ["cost", "error"]).savefig("front.png")
    ```
    """
    if not isinstance(front, Front):
        raise TypeError(f"front is a {type(front).__name__}. Pass what hde_jax.pareto returned.")
    labels = [literal(str(label)) for label in front._labels(names)]
    runs = [np.asarray(front.fun)[rows] for _, rows in front._each_run()]
    successes = np.ravel(front.success)
    runs = [values for values, has_front in zip(runs, successes, strict=True) if has_front]
    if not runs:
        raise ValueError(f"There is no front to draw. {np.ravel(front.message)[0]}")
    title = "" if successes.all() else f"{len(runs)} of {len(successes)} runs have a front"
    figure, (axes,) = make_panels([title], ax, *(labels[:2] if len(labels) < 4 else ("", "")))
    if len(labels) == 2:
        for values in runs:
            axes.plot(*values.T, "o", markersize=3)
    elif len(labels) == 3:
        first, second, third = np.concatenate(runs).T
        figure.colorbar(axes.scatter(first, second, c=third, s=18), ax=axes, label=labels[2])
    else:
        _parallel_coordinates(axes, np.concatenate(runs), labels)
    return figure


def _parallel_coordinates(axes: "Axes", values: np.ndarray, labels: list[str]) -> None:
    from matplotlib import colormaps

    low, high = values.min(0), values.max(0)
    for shares in (values - low) / np.where(high > low, high - low, 1):
        axes.plot(shares, color=colormaps["viridis"](shares[0]), linewidth=0.8, alpha=0.7)
    for place, (least, most) in enumerate(zip(low, high, strict=True)):
        axes.plot([place, place], [0, 1], color="black", linewidth=1)
        axes.text(place, -0.02, f"{least:.4g}", ha="center", va="top", fontsize="small")
        axes.text(place, 1.02, f"{most:.4g}", ha="center", va="bottom", fontsize="small")
    axes.set(ylim=(-0.08, 1.08), yticks=[])
    axes.set_xticks(range(len(labels)), labels)
    axes.tick_params(length=0)
    axes.spines[["left", "bottom"]].set_visible(False)
