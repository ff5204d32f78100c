"""A picture of a batch of fits."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from hde_jax.fitting.result import FitResult
from hde_jax.fitting.summary import short_name
from hde_jax.plot.panels import literal, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = 1, 99  # the percentiles that the colours span


def draw_maps(result: FitResult) -> "Figure":
    """A column for each parameter, with its values above their errors."""
    if result.fun.ndim > 2:
        raise ValueError(
            f"The batch has the shape {result.fun.shape}, and a map has at most two axes. Pass a "
            "slice of it, such as result[0]."
        )
    result = jax.tree.map(np.asarray, result)
    stderr = np.where(result.success[..., None], result._flat_stderr(), np.nan)
    # A value without a finite error would set the colours by noise.
    is_shown = result.success[..., None] & ~np.isinf(stderr)
    values = np.where(is_shown, result._point, np.nan)
    count = values.shape[-1]
    figure, grid = pyplot().subplots(
        2, count, figsize=(3.6 * count, 5.6), layout="constrained", squeeze=False
    )
    for index, (above, below) in enumerate(grid.T):
        name = literal(short_name(result._layout, index))
        _draw_map(figure, above, values[..., index], name, "viridis")
        _draw_map(figure, below, stderr[..., index], f"stderr of {name}", "magma")
    return figure


def _draw_map(figure: "Figure", axes: "Axes", values: np.ndarray, title: str, colours: str) -> None:
    axes.set_title(title)
    if values.ndim == 1:
        axes.plot(values, ".", markersize=3)
        axes.set_xlabel("fit")
        return
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, _SHOWN) if finite.size else (0, 1)
    axes.set_facecolor("lightgrey")
    image = axes.imshow(
        values, colours, vmin=low, vmax=high, aspect="auto", interpolation="nearest"
    )
    figure.colorbar(image, ax=axes)
