"""The picture of a front."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hde_jax.engine.steps.front import Front
from hde_jax.plot.panels import literal, make_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    runs = [values for _, values in front._each_run()]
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
