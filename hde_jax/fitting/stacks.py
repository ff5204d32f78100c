"""The arguments of a batch of fits: which arrays differ from fit to fit, and each fit's share."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hde_jax.fitting.columns import as_numbers, is_one_array, refuse, with_masks
from hde_jax.fitting.data import data_sets
from hde_jax.objective.tracing.user_function import replace, select
from hde_jax.trees import PyTree

_MOST_PARAMETERS = 1000


class Arguments(NamedTuple):
    """Those of `fit` that depend on a batch's data."""

    ydata: PyTree
    sigma: PyTree
    bounds: PyTree
    omits_nan: bool


class Stack:
    """An array whose leading axes are those of the batch. It is converted only piece by piece."""

    def __init__(self, name: str, array: np.ndarray, masked_value: float = np.nan) -> None:
        self.name, self.array, self._masked_value = name, array, masked_value

    def at(self, places: tuple[Any, ...]) -> np.ndarray:
        rows = self.array[places]
        numbers = np.asarray(as_numbers(self.name, rows))
        return np.where(np.ma.getmaskarray(rows), self._masked_value, numbers)


@dataclasses.dataclass(frozen=True)
class Batch:
    shape: tuple[int, ...]
    arguments: Arguments  # with a `Stack` for each array that differs from fit to fit
    fullest: int  # a fit with the most values, sigmas and bounds

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def stacks(self) -> list[Any]:
        return select(self.arguments, _is_stack)

    def rows(self, numbers: np.ndarray | int) -> list[np.ndarray]:
        """Each stack's share for the fits with these flat numbers."""
        return [stack.at(np.unravel_index(numbers, self.shape)) for stack in self.stacks]

    def arguments_with(self, shares: list[Any]) -> Arguments:
        return replace(self.arguments, _is_stack, shares)

    @property
    def sample(self) -> Arguments:
        return self.arguments_with(self.rows(self.fullest))


def read_batch(
    given: Arguments, batch_axes: Any, are_counts: bool, suits_model: Callable[[Arguments], bool]
) -> Batch:
    ydata, sigma, bounds, omits_nan = given
    sets, structure = data_sets(ydata, sigma)
    ys, errors, counts, shapes = [], [], [], set()
    for each in sets:
        y, dims = _plain(each.y), getattr(each.y, "dims", None)
        axes = _read_axes(batch_axes, y.ndim, dims)
        shapes.add(shape := tuple(y.shape[axis] for axis in axes))
        counts.append(_checked_count(y, axes, omits_nan, are_counts))
        ys.append(Stack("ydata", np.moveaxis(y, axes, range(len(axes)))))
        errors.append(_sigma_for(each.sigma, y, axes, dims))
    if len(shapes) > 1:
        raise ValueError(f"The data sets have batches of the shapes {shapes}. Make them equal.")

    def stacked(side: Any) -> Any:
        array = _plain(side, None if dims is None else [dims[axis] for axis in axes])
        array = array + np.zeros(shape) if hasattr(side, "dims") and dims else array
        return Stack("bounds", array) if array.shape[: len(shape)] == shape else side

    def is_array(leaf: object) -> bool:
        return getattr(leaf, "ndim", 0) > 0

    if not is_array(bounds):
        bounds = replace(bounds, is_array, list(map(stacked, select(bounds, is_array))))
    total = scores = sum(counts)
    stack: Any
    for stack in select((errors, bounds), _is_stack):
        is_finite = np.ma.filled(np.isfinite(stack.array), False)
        scores = scores * is_finite.mean(tuple(range(len(shape), is_finite.ndim)))
    if not np.any(scores):
        raise ValueError("Every value of ydata is NaN or left out. Pass at least one.")
    has_gaps = bool(np.min(total) < sum(y.array.size for y in ys) // math.prod(shape))
    sigma = None if sigma is None else structure.unflatten(errors)
    arguments = Arguments(structure.unflatten(ys), sigma, bounds, omits_nan or has_gaps)
    batch = Batch(shape, arguments, int(np.argmax(scores)))

    # A bound of a small batch's shape may be that of an array of parameters in every fit.
    shared = dataclasses.replace(batch, arguments=arguments._replace(bounds=given.bounds))
    is_in_doubt = select(bounds, _is_stack) and batch.size <= _MOST_PARAMETERS
    if not (is_in_doubt and suits_model(shared.sample)):
        return batch
    if suits_model(batch.sample):
        raise ValueError(
            f"A bound has the batch's shape {shape}, and so may hold a number for each fit or "
            "bound an array in every fit. To tell them apart, give ydata another batch axis of "
            "length 1, and give that axis also to the bounds that differ from fit to fit."
        )
    return shared


def _is_stack(leaf: object) -> bool:
    return isinstance(leaf, Stack)


def _plain(given: Any, dims: Any = None) -> np.ndarray:
    """A NumPy array, with any mask. One from xarray gets an axis for each of the `dims`."""
    if dims is not None and hasattr(given, "dims"):
        given = given.expand_dims([dim for dim in dims if dim not in given.dims])
        given = given.transpose(*dims, ...)
    given = with_masks(given)
    return given if isinstance(given, np.ma.MaskedArray) else np.asarray(given)


def _read_axes(batch_axes: Any, ndim: int, dims: Any) -> tuple[int, ...]:
    named = batch_axes if isinstance(batch_axes, list | tuple) else [batch_axes]
    try:
        numbers = [dims.index(axis) if isinstance(axis, str) else axis for axis in named]
        axes = np.lib.array_utils.normalize_axis_tuple(numbers, ndim)
    except (AttributeError, TypeError, ValueError):
        axes = ()
    if not 0 < len(axes) < ndim:
        raise ValueError(
            f"batch_axes={batch_axes!r} is not valid for a ydata with the axes "
            f"{dims or tuple(range(ndim))}. List those along which the fits differ, and leave out "
            "those of the values in one fit."
        )
    return axes


def _checked_count(
    y: np.ndarray, axes: tuple[int, ...], omits_nan: bool, are_counts: bool
) -> np.ndarray:
    """How many values each fit has. One that is all NaN has no data, and is no error."""
    values = np.ma.getdata(y) if y.dtype.kind in "biufc" else np.asarray(as_numbers("ydata", y))
    own = tuple(axis for axis in range(y.ndim) if axis not in axes)
    is_given = ~np.ma.getmaskarray(y)
    is_used = is_given & ~np.isnan(values)
    refuse("ydata", values, is_used & np.isinf(values), "Mask it, or make it NaN.")
    if not omits_nan:
        is_gap = is_given & ~is_used & is_used.any(own, keepdims=True)
        refuse("ydata", values, is_gap, 'Mask it, or pass nan_policy="omit".')
    if are_counts:
        refuse("ydata", values, is_used & (values.real < 0), 'loss="poisson" needs raw counts.')
    return np.moveaxis(is_used, axes, range(len(axes))).sum(tuple(range(len(axes), y.ndim)))


def _sigma_for(given: Any, y: np.ndarray, axes: tuple[int, ...], dims: Any) -> Any:
    """It has all of ydata's axes, or one number for each fit, or is that of every fit."""
    if given is None or not (hasattr(given, "ndim") or is_one_array(given)):
        return given
    sigma, first = _plain(given, dims), range(len(axes))
    shape = tuple(y.shape[axis] for axis in axes)
    own_shape = tuple(size for axis, size in enumerate(y.shape) if axis not in axes)
    is_covariance = sigma.shape == own_shape * 2 and len(own_shape) == 1
    if sigma.shape == shape:
        if sigma.shape == own_shape or is_covariance:
            raise ValueError(
                f"sigma has the shape {shape}, and so may hold a number for each fit or belong to "
                "every fit. Give it all of ydata's axes, with a length of 1 where it is constant."
            )
        sigma = np.moveaxis(sigma.reshape(shape + (1,) * len(own_shape)), first, axes)
    elif sigma.ndim != y.ndim or (is_covariance and sigma.shape != y.shape):
        return given
    if any(a not in (1, b) for a, b in zip(sigma.shape, y.shape, strict=True)):
        raise ValueError(
            f"sigma has shape {sigma.shape}, which does not broadcast to ydata's {y.shape}."
        )
    values, mask = (np.broadcast_to(a, y.shape) for a in (sigma, np.ma.getmaskarray(sigma)))
    is_bad = ~(values.real > 0) & ~mask & ~np.ma.getmaskarray(y) & (y == y)
    refuse("sigma", values, np.asarray(is_bad), "Pass standard deviations above 0, or mask it.")
    return Stack("sigma", np.moveaxis(np.ma.array(values, mask=mask), axes, first), np.inf)
