"""Plots of where runs ended: a study's errors and ranks, and a front."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hde_jax import checks
from hde_jax.core.front import Front
from hde_jax.plot.panels import (
    Highlight,
    Style,
    floored,
    literal,
    make_panels,
    narrowed,
    scale_errors,
    styles,
)
from hde_jax.studies import tables
from hde_jax.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text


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
    for axes, final in zip(panels, study.errors, strict=True):
        shown = floored(final, study.floor)
        for index, style in enumerate(looks):
            finite = shown[index][np.isfinite(shown[index])]
            axes.boxplot(
                finite, positions=[index], widths=0.6, showfliers=False, medianprops={"color": "k"}
            )
            spread = np.linspace(-0.2, 0.2, len(finite))
            axes.plot(
                index + spread,
                finite,
                markersize=4 if style.is_prominent else 2.5,
                **style.marker(),
            )
            if left_out := len(shown[index]) - len(finite):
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
