"""The arguments of a batch of fits: which arrays differ from fit to fit, and each fit's share."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from hde_jax.fitting.columns import as_numbers, is_one_array, refuse, with_masks
from hde_jax.fitting.data import is_joint, parts_like
from hde_jax.objective.tracing.user_function import replace, select
from hde_jax.trees import PyTree


class Arguments(NamedTuple):
    ydata: PyTree
    sigma: PyTree
    bounds: PyTree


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
    has_gaps: bool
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

    @property
    def has_own_bounds(self) -> bool:
        return bool(select(self.arguments.bounds, _is_stack))

    def arguments_with(self, shares: list[Any]) -> Arguments:
        return replace(self.arguments, _is_stack, shares)


def read_batch(given: Arguments, batch_axes: Any, omits_nan: bool, are_counts: bool) -> Batch:
    ydata, sigma, bounds = given
    structure: Any
    sets, structure = jax.tree.flatten(ydata, lambda node: not is_joint(node))
    is_shared = not is_joint(ydata) or sigma is None or np.isscalar(sigma)
    sigmas = [sigma] * len(sets) if is_shared else parts_like(ydata, sigma)
    if sigmas is None:
        raise ValueError("ydata holds several data sets. Pass sigma in its structure.")
    ys, errors, counts, shapes = [], [], [], set()
    for data_set, own_sigma in zip(sets, sigmas, strict=True):
        y, dims = _plain(data_set), getattr(data_set, "dims", None)
        axes = _read_axes(batch_axes, y.ndim, dims)
        shapes.add(shape := tuple(y.shape[axis] for axis in axes))
        counts.append(_checked_count(y, axes, omits_nan, are_counts))
        ys.append(Stack("ydata", np.moveaxis(y, axes, range(len(axes)))))
        errors.append(_sigma_for(own_sigma, y, axes, dims))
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
    arguments = Arguments(
        structure.unflatten(ys), None if sigma is None else structure.unflatten(errors), bounds
    )
    total = scores = sum(counts)
    for stack in select((errors, bounds), _is_stack):
        is_finite = np.ma.filled(np.isfinite(stack.array), False)
        scores = scores * is_finite.mean(tuple(range(len(shape), is_finite.ndim)))
    if not np.any(scores):
        raise ValueError("Every value of ydata is NaN or left out. Pass at least one.")
    has_gaps = bool(np.min(total) < sum(y.array.size for y in ys) // math.prod(shape))
    return Batch(shape, arguments, has_gaps, int(np.argmax(scores)))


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
