"""The search space: bounds in every accepted form, integers, and starting points."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.inputs.layout import Layout, array_module, is_numbers, real_array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """Bounds for parameters of any structure.

    `lower` and `upper` are arrays, or matching dicts, lists, tuples or dataclasses of arrays. The
    objective receives that structure, and `Result.x` has it. Equal bounds fix a parameter.
    """

    lower: Any
    upper: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """The flat box that algorithms search.

    An integer coordinate is widened by a half at both ends, so that rounding reaches its end
    values as often as the others.
    """

    lower: Array
    upper: Array
    integer: Array | None
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def dim(self) -> int:
        return self.layout.dim

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def continuous(self) -> Array:
        is_open = self.upper > self.lower
        return is_open if self.integer is None else is_open & ~self.integer

    def is_valid(self) -> Array:
        """Traced bounds can only be checked as the run starts."""
        width = self.upper - self.lower
        valid = (width >= 0) & jnp.isfinite(width)
        return (valid if self.integer is None else valid & ~(self.integer & (width < 1))).all()

    def decode(self, points: Any, xp: Any = jnp) -> Any:
        """What the objective sees of points [..., D]."""
        if self.integer is None:
            return points
        integer, low, high = (
            xp.broadcast_to(a, points.shape) for a in (self.integer, self.lower, self.upper)
        )
        whole = xp.clip(xp.round(points), low + 0.5, high - 0.5)
        return xp.where(integer, xp.where(whole == 0, 0, whole), points)  # never -0.0

    def encode(self, points: Any, xp: Any = jnp) -> Any:
        """Search coordinates that `decode` maps to these points [..., D]."""
        return points

    def identity(self) -> tuple[Any, ...]:
        """The arrays that tell this space from another, for checkpoints and studies to hash."""
        return self.lower, self.upper, self.integer


def make_space(bounds: Any, integrality: Any, x0: Any) -> tuple[Space, Any]:
    """The space in JAX's current precision, and the starting points [n, D] or None."""
    box = as_box(bounds)
    layout = Layout.of(box.lower, box.upper)
    if layout.dim == 0:
        raise ValueError(f"bounds={bounds!r} is empty. Give a (low, high) pair for x[0] at least.")
    lower, upper = layout.flatten("lower", box.lower), layout.flatten("upper", box.upper)
    integer = None if integrality is None else _integer_mask(layout, integrality)
    dtype = jax.dtypes.canonicalize_dtype(float)
    xp = array_module(lower, upper, integer)
    if xp is np:
        _check_bounds(layout, lower, upper, integer, dtype)

    low, high = _rounded_inward(lower, upper, dtype) if xp is np else (lower, upper)
    if integer is not None:
        low = xp.where(integer, xp.ceil(lower) - 0.5, low)
        high = xp.where(integer, xp.floor(upper) + 0.5, high)
    space = Space(xp.asarray(low, dtype), xp.asarray(high, dtype), integer, layout)
    return space, None if x0 is None else _starting_points(space, x0, lower, upper)


def as_box(bounds: Any) -> Box:
    if isinstance(bounds, Box):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        return Box(bounds.lb, bounds.ub)
    if isinstance(bounds, Mapping):
        pairs = {name: _pair(f"x[{name!r}]", pair) for name, pair in bounds.items()}
        return Box(*({name: pair[side] for name, pair in pairs.items()} for side in (0, 1)))
    if getattr(bounds, "ndim", None) == 2 and bounds.shape[1] == 2:
        table = real_array("bounds", bounds)
        return Box(table[:, 0], table[:, 1])
    if isinstance(bounds, str) or not np.iterable(bounds):
        raise TypeError(
            f"bounds={bounds!r} is not valid. Pass (low, high) pairs, a (D, 2) array, "
            "scipy.optimize.Bounds or hde_jax.Box(lower, upper)."
        )
    listed = [_pair(f"x[{index}]", pair, scalars=True) for index, pair in enumerate(bounds)]
    return Box([low for low, _ in listed], [high for _, high in listed])


def _pair(coordinate: str, pair: Any, scalars: bool = False) -> tuple[Any, Any]:
    try:
        low, high = (real_array("bound", side) for side in pair)
        if not (scalars and (low.ndim or high.ndim)):
            return low, high
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"bounds for {coordinate} are {pair!r}. Give each coordinate one (low, high) pair of "
        "finite numbers, or pass hde_jax.Box(lower, upper)."
    )


def _integer_mask(layout: Layout, integrality: Any) -> Any:
    is_list = is_numbers(integrality) and len(integrality) == len(jax.tree.leaves(integrality))
    if np.isscalar(integrality):
        flags = real_array("integrality", integrality) * np.ones(layout.dim)
    elif (is_list or getattr(integrality, "ndim", 0) == 1) and len(integrality) == layout.dim:
        layout.check_flat_order("integrality", "give it their structure")
        flags = real_array("integrality", integrality)
    else:
        flags = layout.flatten("integrality", integrality)
    if array_module(flags) is not np:
        return flags != 0
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(f"integrality={integrality!r} is not valid. Pass True or False for each.")
    return flags != 0 if flags.any() else None


def _check_bounds(layout: Layout, lower: Any, upper: Any, integer: Any, dtype: np.dtype) -> None:
    limits = np.finfo(dtype)
    largest = np.maximum(np.abs(lower), np.abs(upper))
    whole = False if integer is None else integer
    with np.errstate(all="ignore"):
        faults = {
            "are not finite. Give finite bounds": ~np.isfinite(largest),
            "are reversed. Put the lower bound first": lower > upper,
            f"are too wide for {dtype}. Rescale the parameter": (
                np.maximum(largest, upper - lower) > float(limits.max)
            ),
            "hold no integer. Widen them or change integrality": (
                whole & (np.ceil(lower) > np.floor(upper))
            ),
            f"are too large for exact integers in {dtype}. Keep them under 2**{limits.nmant}": (
                whole & (largest >= 2.0**limits.nmant)
            ),
        }
    for fault, where in faults.items():
        for index in np.flatnonzero(where)[:1]:
            pair = f"({lower[index]}, {upper[index]})"
            raise ValueError(f"bounds {pair} for {layout.coordinate(index)} {fault}.")


def _rounded_inward(lower: Any, upper: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """The widest box of `dtype` inside the user's; where there is none, the nearest point."""

    def at_least(bound: Any) -> Any:
        cast = bound.astype(dtype)
        cast = np.where(cast < bound, np.nextafter(cast, dtype.type(np.inf)), cast)
        tiny = np.finfo(dtype).tiny  # XLA flushes anything smaller to zero
        return np.where(np.abs(cast) < tiny, np.where(cast > 0, tiny, 0), cast)

    low, high = at_least(lower), 0.0 - at_least(-upper)
    nearest = lower.astype(dtype)
    return np.where(low > high, nearest, low), np.where(low > high, nearest, high)


def _starting_points(space: Space, x0: Any, lower: Any, upper: Any) -> Any:
    points = space.layout.flatten_points("x0", x0)
    xp = array_module(points, space)
    if xp is np:
        # A float32 copy of a bound, as in an earlier result, counts as that bound.
        low, high = (
            np.minimum(lower, lower.astype(space.dtype)),
            np.maximum(upper, upper.astype(space.dtype)),
        )
        for row, index in np.argwhere(~((points >= low) & (points <= high)))[:1]:
            raise ValueError(
                f"x0 has {space.layout.coordinate(index)} = {points[row, index]}, outside its "
                f"bounds ({lower[index]}, {upper[index]}). Move it inside or widen the bounds."
            )
    points = xp.where(xp.isnan(points), space.lower[None], points).astype(space.dtype)
    return xp.clip(points, space.lower[None], space.upper[None])
