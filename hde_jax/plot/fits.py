"""A picture of a fit, or of a batch of fits."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import numpy as np

from hde_jax.arguments import as_tuple
from hde_jax.core.result import Result
from hde_jax.fitting import columns, objectives
from hde_jax.fitting.data import Data, data_sets, is_joint, parts_like, read_data
from hde_jax.fitting.result import FitResult
from hde_jax.fitting.summary import short_name
from hde_jax.objective.external import External
from hde_jax.objective.layout import is_numbers
from hde_jax.plot.panels import literal, pyplot
from hde_jax.precision import precision
from hde_jax.trees import PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec

_MOST_IN_LEGEND = 10
_RESIDUALS = {
    None: "data - fit",
    "sigma": "(data - fit) / sigma",
    "counts": "(data - fit) / √fit",
}
_CURVE_POINTS = 400
_LOGARITHMIC_SPAN = 1e3
_MOST_SERIES = 10  # a matrix with more rows and columns than this is an image
_PANELS_IN_A_ROW = 3
_SHOWN = 1, 99  # the percentiles that the colours of a map span


class Measured(NamedTuple):
    """The arrays have the shape of the data set. Complex errors hold those of the two parts."""

    values: np.ndarray  # NaN where one was omitted
    errors: np.ndarray
    fitted: np.ndarray
    weighting: Literal["sigma", "counts"] | None
    title: str
    name: str
    column_names: list[str]


class Curve(NamedTuple):
    x: np.ndarray  # of the data
    x_name: str
    axis: int  # of the data set, along which x runs
    is_log: bool
    grid: np.ndarray  # the x of the next two
    values: np.ndarray
    band: np.ndarray | None


def fit(
    result: Result,
    model: Callable[..., Any] | None = None,
    xdata: PyTree = None,
    ydata: PyTree = None,
    *,
    sigma: PyTree = None,
    args: tuple[Any, ...] = (),
    x: Hashable = None,
) -> "Figure":
    """The data, the fitted curve and its band, above the residuals. Of several runs, the best.

    The band is one standard error wide on each side. Each data set of a joint fit gets a panel.
    Each column of `ydata` gets a colour, and complex data gets two. A matrix of more than ten rows
    and columns is drawn as images of the data, the model and the residuals.

    For a batch, it needs only the result, and draws maps of the values and errors. Fits that failed
    or do not determine a parameter are grey.

    ```python
    x = np.linspace(0, 1, 20)
    y = 2 * x + np.random.default_rng(0).normal(0, 0.1, 20)


    def line(p, x):
        return p[0] * x


    figure = hde.plot.fit(hde.fit(line, x, y, [(0, 5)]), line, x, y)
    ```

    Args:
        result: What `hde.fit` returned. The next five arguments are those that it was given.
        x: The column of `xdata` for the horizontal axis, by its name or position. By default, it
            is the only one with a number for each point, or else the points' index.
    """
    if isinstance(result, FitResult) and result._settings.is_batch and np.ndim(result.fun):
        return _draw_maps(result)
    if not isinstance(result, FitResult) or np.ndim(result.fun) > 1 or model is None:
        raise TypeError(
            "result is not that of one fit. Call plot.fit(result, model, xdata, ydata)."
        )
    best = jax.tree.map(np.asarray, result.best())
    fitted = _FittedModel(best, model, as_tuple(args))
    with precision(best._point.dtype, model, xdata, args), np.errstate(all="ignore"):
        data = read_data(xdata, ydata, sigma, True, fitted, isinstance(model, External))
        sets = list(_measured(data, ydata, sigma is not None, fitted))
        is_image = [_is_image(each.values) for each in sets]
        curves = [
            None if is_image[index] else _curve(each, index, data, xdata, x, fitted)
            for index, each in enumerate(sets)
        ]

    across = 1 if any(is_image) else min(len(sets), _PANELS_IN_A_ROW)
    down = math.ceil(len(sets) / across)
    width, height = (11, 3.4) if any(is_image) else (6, 4.8) if len(sets) == 1 else (4.4, 4)
    figure = pyplot().figure(figsize=(width * across, height * down), layout="constrained")
    cells = figure.add_gridspec(down, across)
    for index, (measured, curve) in enumerate(zip(sets, curves, strict=True)):
        if curve is None:
            _draw_image(figure, cells[index], measured)
        else:
            _draw_curves(figure, cells[index], measured, curve)
    return figure


@dataclasses.dataclass(frozen=True)
class _FittedModel:
    result: FitResult
    model: objectives.ModelFunction
    args: tuple[object, ...]

    def __call__(self, x: PyTree) -> PyTree:
        point = np.asarray(self.result._point)
        return objectives.call(self.model, self.result._layout, point, x, *self.args)

    def with_band(self, x: PyTree, pick: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """A part of the model's values, and their standard errors."""
        model, layout = self.model, self.result._layout

        def part(params: PyTree) -> PyTree:
            if not isinstance(model, External):
                return pick(model(params, x, *self.args))
            point = np.asarray(layout.flatten_points("x", params)[0])  # which refuses a trace
            return pick(objectives.call(model, layout, point, x, *self.args))

        return self.result.propagate(part)


def _measured(
    data: Data, ydata: PyTree, has_sigma: bool, fitted: _FittedModel
) -> Iterator[Measured]:
    start, is_counts = 0, fitted.result._settings.loss == "poisson"
    predictions = jax.tree.leaves(data.prediction(fitted(data.x)))
    weights = np.asarray(data.weights)
    errors = np.linalg.norm(np.linalg.inv(weights), axis=1) if weights.ndim == 2 else 1 / weights
    errors = np.where(np.asarray(data.is_used), errors, np.nan)
    for given, y, prediction in zip(
        data_sets(ydata, None)[0], jax.tree.leaves(data.y), predictions, strict=True
    ):
        parts = 2 if np.iscomplexobj(y) else 1
        own = errors[start : start + parts * y.size].reshape(parts, *y.shape)
        start += own.size
        own = own[0] + 1j * own[1] if parts == 2 else own[0]
        yield Measured(
            values=np.where(np.isnan(own), own, y),
            errors=np.sqrt(prediction) if is_counts else own,
            fitted=prediction,
            weighting="counts" if is_counts else "sigma" if has_sigma else None,
            title=literal(jax.tree_util.keystr(given.path, simple=True, separator=", ")),
            name=_name_of(given.y, "y"),
            column_names=[str(name) for name in getattr(given.y, "columns", [])],
        )


def _axis(
    x: PyTree, given: PyTree, shape: tuple[int, ...], column: Hashable
) -> tuple[np.ndarray | None, np.ndarray | None, str]:
    """The array of x that is on the horizontal axis, if the model reads it, its values and name."""

    def suits(array: PyTree) -> bool:
        is_real = isinstance(array, np.ndarray) and array.dtype.kind in "fiuM"
        return is_real and array.squeeze().ndim == 1 and array.size in shape

    if column is None and suits(x):
        return x, x.ravel(), _name_of(given, "x")
    own, given = _by_column(x, shape), _by_column(columns.with_dicts(given), shape)
    if column is None:
        suitable = [name for name, array in own.items() if suits(array)]
        if len(suitable) != 1:
            return None, None, "index"
        column = suitable[0]
    if column not in given or not suits(values := np.asarray(own.get(column, given[column]))):
        raise ValueError(
            f"x={column!r} is not a column of xdata with a number for each point. Its columns "
            f"are {list(given)}."
        )
    name = literal(column) if isinstance(column, str) else f"x[{column}]"
    return own.get(column), values.ravel(), name


def _by_column(x: PyTree, shape: tuple[int, ...]) -> dict[Hashable, PyTree]:
    if isinstance(x, dict):
        return x
    if isinstance(x, np.ndarray) and x.ndim == 2:
        return dict(enumerate(x if x.shape[1] in shape else x.T))
    return dict(enumerate(x)) if isinstance(x, list | tuple) and not is_numbers(x) else {}


def _curve(
    measured: Measured,
    index: int,
    data: Data,
    xdata: PyTree,
    column: Hashable,
    fitted: _FittedModel,
) -> Curve:
    """Of the data set with this index."""

    def pick(whole: PyTree) -> PyTree:
        parts = parts_like(data.y, whole) if is_joint(data.y) else None
        return whole if parts is None else parts[index]

    shape = measured.values.shape
    read, x, name = _axis(pick(data.x), pick(xdata), shape, column)
    axis = int(np.argmax(shape)) if x is None else shape.index(len(x))
    x = np.arange(shape[axis]) if x is None else x
    is_log = x.dtype.kind == "f" and _is_logarithmic(x)
    curve = Curve(x, name, axis, is_log, x, measured.fitted, None)
    if read is not None and x.dtype.kind == "f":
        spacing: Any = np.geomspace if is_log else np.linspace
        dense = np.union1d(spacing(np.nanmin(x), np.nanmax(x), _CURVE_POINTS), x)
        shaped = dense.reshape([-1 if size == x.size else 1 for size in read.shape])
        paths = [path for path, leaf in jax.tree.leaves_with_path(data.x) if leaf is read]
        denser = columns.replaced(data.x, dict.fromkeys(paths, shaped))
        try:
            values, band = fitted.with_band(denser, pick)
            at_data = np.take(values, np.searchsorted(dense, x), axis)
            size = np.nanmax(np.abs(curve.values))
            if np.allclose(at_data, curve.values, rtol=0, atol=1e-3 * size, equal_nan=True):
                return curve._replace(grid=dense, values=values, band=band)
        except Exception:  # it may need other columns or the data's length, and fail in any way
            pass
    return curve._replace(band=np.broadcast_to(fitted.with_band(data.x, pick)[1], shape))


def _is_image(values: np.ndarray) -> bool:
    return values.ndim == 2 and min(values.shape) > _MOST_SERIES and not np.iscomplexobj(values)


def _is_logarithmic(x: np.ndarray) -> bool:
    """Whether the points span decades, and lie more evenly on a logarithmic axis."""
    if not x.min() > 0 or x.max() < _LOGARITHMIC_SPAN * x.min():
        return False
    return bool(np.median(x) < 0.1 * x.max())


def _name_of(series: PyTree, default: str) -> str:
    name = getattr(series, "name", None)
    return literal(name) if isinstance(name, str) else default


def _draw_curves(figure: "Figure", cell: "SubplotSpec", measured: Measured, curve: Curve) -> None:
    rows = cell.subgridspec(2, 1, height_ratios=[3, 1])
    above = figure.add_subplot(rows[0])
    below = figure.add_subplot(rows[1], sharex=above)
    values, errors, fitted = (_series(array, curve.axis) for array in measured[:3])
    order = np.argsort(curve.grid)
    grid, lines = curve.grid[order], _series(curve.values, curve.axis)[:, order]
    bands = None if curve.band is None else _series(curve.band, curve.axis)[:, order]
    for index, name in enumerate(_series_names(measured, len(values))):
        dots: dict[str, Any] = {"color": f"C{index}", "marker": "o", "markersize": 3.5, "ls": ""}
        bars = errors[index] if measured.weighting == "sigma" else None
        above.errorbar(curve.x, values[index], bars, elinewidth=0.8, alpha=0.7, label=name, **dots)
        colour = "black" if len(values) == 1 else f"C{index}"
        above.plot(
            grid, lines[index], color=colour, lw=1.2, label=None if index else "fit", zorder=3
        )
        if bands is not None and np.isfinite(bands[index]).any():
            edges = lines[index] - bands[index], lines[index] + bands[index]
            label = None if index else "± 1 standard error"
            above.fill_between(grid, *edges, color=colour, alpha=0.2, linewidth=0, label=label)
        residuals = _scaled(values[index] - fitted[index], errors[index])
        below.plot(curve.x, residuals, alpha=0.7, **dots)
    below.axhline(0, color="black", linewidth=0.8)
    above.set(title=measured.title, ylabel=measured.name)
    above.tick_params(labelbottom=False)
    if curve.is_log:
        above.set_xscale("log")
    if curve.x.dtype.kind == "M":
        below.tick_params("x", labelrotation=30)
    below.set(xlabel=curve.x_name, ylabel=_RESIDUALS[measured.weighting])
    if len(values) <= _MOST_IN_LEGEND:
        above.legend(frameon=False)
    for axes in (above, below):
        axes.spines[["top", "right"]].set_visible(False)


def _draw_image(figure: "Figure", cell: "SubplotSpec", measured: Measured) -> None:
    places = cell.subgridspec(1, 3)
    panels = [figure.add_subplot(places[index]) for index in range(3)]
    residuals = _scaled(measured.values - measured.fitted, measured.errors)
    both, largest = np.stack([measured.values, measured.fitted]), np.nanmax(np.abs(residuals))
    shared = {"vmin": np.nanmin(both), "vmax": np.nanmax(both)}
    centred = {"vmin": -largest, "vmax": largest, "cmap": "RdBu_r"}
    pictures: list[tuple[str, np.ndarray, dict[str, Any]]] = [
        ("data", measured.values, shared),
        ("fit", measured.fitted, shared),
        (_RESIDUALS[measured.weighting], residuals, centred),
    ]
    for axes, (title, values, colours) in zip(panels, pictures, strict=True):
        image = axes.imshow(values, origin="lower", aspect="auto", **colours)
        axes.set(title=f"{measured.title}: {title}" if measured.title else title, xlabel="column")
        axes.locator_params(integer=True)
        figure.colorbar(image, ax=axes)
    panels[0].set_ylabel("row")


def _scaled(residuals: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return residuals / np.where(errors > 0, errors, 1)  # a bin may expect no counts at all


def _series(values: np.ndarray, axis: int) -> np.ndarray:
    """[series, point], with the imaginary parts after the real ones."""
    rows = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    return np.concatenate([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows


def _series_names(measured: Measured, count: int) -> list[str]:
    is_complex = np.iscomplexobj(measured.values)
    columns, names = count // 2 if is_complex else count, measured.column_names
    if len(names) != columns:
        names = ["data"] if columns == 1 else [f"column {index}" for index in range(columns)]
    if is_complex:
        names = [f"{name}, {part}" for part in ("real", "imaginary") for name in names]
    return [literal(name) for name in names]


def _draw_maps(result: FitResult) -> "Figure":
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
