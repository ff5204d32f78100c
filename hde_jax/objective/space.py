"""The search space, and the map between its coordinates and the objective's."""

import dataclasses
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.fingerprint import digest
from hde_jax.objective import tables
from hde_jax.objective.bounds import Bounds, FlatBounds, read_bounds
from hde_jax.objective.layout import ArrayT, Layout, array_module, is_numbers, real_array
from hde_jax.trees import AnyArray, PyTree


class LogScale(NamedTuple):
    """The mask of the `Log` coordinates, and their bounds in the user's units (1 elsewhere)."""

    mask: Array
    lower: Array
    upper: Array


class Unlimited(NamedTuple):
    """The mask of the `Near` coordinates, and where they start."""

    mask: Array
    start: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """The flat box that algorithms search.

    An integer coordinate is widened by a half at both ends, so that rounding reaches its end values
    as often as the others. A `Log` is searched by its logarithm. A `Choice` has one coordinate for
    each option, and the largest wins, so that the options have no order. For a `Near`, the box
    only gives the first points and the scale of steps, and `floor` and `ceiling` lie far beyond it.
    """

    lower: Array
    upper: Array
    integer: Array | None
    layout: Layout = dataclasses.field(metadata={"static": True})
    log_scale: LogScale | None = None
    unlimited: Unlimited | None = None

    @property
    def dim(self) -> int:
        return self.layout.dim

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def continuous(self) -> Array:
        """The mask of the coordinates that are neither integer nor fixed."""
        is_open = self.upper > self.lower
        return is_open if self.integer is None else is_open & ~self.integer

    @property
    def floor(self) -> Array:
        return self._limit(self.lower, -1)

    @property
    def ceiling(self) -> Array:
        return self._limit(self.upper, 1)

    @property
    def point_count(self) -> Array:
        """How many points the objective can tell apart."""
        return self._value_counts().prod()

    def numbered(self, numbers: Array) -> Array:
        """Points [n, D] of a discrete space, each of which has one number below `point_count`."""
        counts = self._value_counts()
        digits = numbers.astype(self.dtype)[:, None] // (jnp.cumprod(counts) / counts)[None]
        digits %= counts[None]
        points = self.lower[None] + jnp.where(self.upper > self.lower, 0.5, 0)[None] + digits
        for span, options in self.layout.choices:
            chosen = (
                digits[:, span.start, None]
                == jnp.arange(len(options.objects), dtype=self.dtype)[None]
            )
            points = points.at[:, span].set(chosen.astype(self.dtype))
        return points

    def _value_counts(self) -> Array:
        """For each coordinate. The first coordinate of a choice stands for all of them."""
        counts = jnp.where(self.continuous, jnp.inf, jnp.maximum(self.upper - self.lower, 1))
        for span, options in self.layout.choices:
            counts = counts.at[span].set(1).at[span.start].set(len(options.objects))
        return counts

    def _limit(self, side: Array, sign: int) -> Array:
        """A finite one, so that differences and midpoints of limits are numbers."""
        if self.unlimited is None:
            return side
        xp, far = array_module(side, self.unlimited), float(np.finfo(self.dtype).max) ** 0.5
        return xp.where(self.unlimited.mask, sign * xp.maximum(sign * side, far), side)

    def anonymous(self) -> "Space":
        return dataclasses.replace(self, layout=self.layout.anonymous)

    def is_valid(self) -> Array:
        """Whether the box is finite and not empty. This checks traced bounds as the run starts."""
        width = self.upper - self.lower
        valid = (width >= 0) & array_module(width).isfinite(width)
        return (valid if self.integer is None else valid & ~(self.integer & (width < 1))).all()

    def decode(self, points: ArrayT, xp: ModuleType = jnp) -> ArrayT:
        """Maps search coordinates [..., D] to the values that the objective sees, still flat."""
        if self.integer is None and self.log_scale is None:
            return points
        low, high = _broadcast(points, (self.lower, self.upper), xp)
        decoded = points
        if self.log_scale is not None:
            mask, least, most = _broadcast(points, self.log_scale, xp)
            power = xp.clip(xp.exp(xp.where(mask, points, 0)), least, most)
            power = xp.where(points <= low, least, xp.where(points >= high, most, power))
            decoded = xp.where(
                mask, power if xp is np else _with_slope_of_exp(points, power), points
            )
        if self.integer is None:
            return decoded
        whole = xp.clip(xp.round(points), low + 0.5, high - 0.5)
        whole = xp.where(whole == 0, 0, whole)  # never -0.0
        for span, _ in self.layout.choices:
            chosen = _one_hot_argmax(points, span, xp)
            whole = xp.concatenate([whole[..., : span.start], chosen, whole[..., span.stop :]], -1)
        return xp.where(xp.broadcast_to(self.integer, points.shape), whole, decoded)

    def encode(self, points: ArrayT, xp: ModuleType = jnp) -> ArrayT:
        """Inverts `decode` for points [..., D], up to rounding."""
        if self.log_scale is None:
            return points
        mask, least, most = _broadcast(points, self.log_scale, xp)
        low, high = _broadcast(points, (self.lower, self.upper), xp)
        logarithm = xp.clip(xp.log(xp.where(mask, points, 1)), low, high)
        logarithm = xp.where(points <= least, low, xp.where(points >= most, high, logarithm))
        return xp.where(mask, logarithm, points)

    def rounded(self, points: Array) -> Array:
        """Points [..., D] with their integers and choices as the objective sees them."""
        if self.integer is None:
            return points
        return jnp.where(jnp.broadcast_to(self.integer, points.shape), self.decode(points), points)

    def decoded_bounds(self, xp: ModuleType = jnp) -> tuple[Array, Array]:
        """The least and the greatest value [D] that the objective can see in each coordinate."""
        low, high = self.floor, self.ceiling
        if self.integer is not None:
            low = xp.where(self.integer, low + 0.5, low)
            high = xp.where(self.integer, high - 0.5, high)
        if self.log_scale is not None:
            mask, least, most = self.log_scale
            low, high = xp.where(mask, least, low), xp.where(mask, most, high)
        return low, high

    def centre(self) -> np.ndarray:
        """Returns the middle of the box, in search coordinates."""
        return np.asarray(self.lower / 2 + self.upper / 2)

    def sample(self, count: int) -> np.ndarray:
        """Returns uniform points [count, D] in search coordinates, the same on every call."""
        shares = np.random.default_rng(0).uniform(size=(count, self.dim))
        points = (self.lower + shares * (self.upper - self.lower)).astype(self.dtype)
        return np.minimum(points, self.upper)

    def identity(self, hashed: Callable[..., str] = digest) -> tuple[object, ...]:
        """Returns the values that checkpoints and studies hash to recognise this space."""
        box = self.lower, self.upper, self.integer, *(self.unlimited or ())
        choices = [(span, hashed(options.objects)) for span, options in self.layout.choices]
        if self.log_scale is None and not choices:
            return box
        # The last bit of a logarithm may depend on the machine.
        mask = self.log_scale and self.log_scale.mask
        limited = dataclasses.replace(self, unlimited=None)
        return *limited.decoded_bounds(np), self.integer, mask, choices, *(self.unlimited or ())


@jax.custom_jvp
def _with_slope_of_exp(exponent: Array, power: Array) -> Array:
    """`power`, with the slope of `exp(exponent)` even where it was clipped to a bound."""
    return power


_with_slope_of_exp.defjvps(lambda tangent, power, *_: tangent * power, None)


def _broadcast(points: AnyArray, vectors: Iterable[AnyArray], xp: ModuleType) -> list[Array]:
    return [xp.broadcast_to(vector, points.shape) for vector in vectors]


def _one_hot_argmax(points: AnyArray, span: slice, xp: ModuleType) -> AnyArray:
    """Returns 1 for the largest coordinate in the span, and 0 for the others.

    Coordinates that were clipped to the box tie. A hash of the point's bits breaks the tie, because
    taking the first would favour one option.
    """
    keys = points[..., span]
    leads = keys == keys.max(-1, keepdims=True)
    bits = xp.asarray(points).view(f"uint{8 * points.dtype.itemsize}")
    draw = ((bits % 65521).sum(-1, keepdims=True) % 65521).astype("int32")
    ranks = xp.cumsum(leads, -1, dtype="int32")
    return (leads & (ranks == 1 + draw % xp.maximum(ranks[..., -1:], 1))).astype(points.dtype)


def make_space(bounds: Bounds, integrality: PyTree, x0: PyTree) -> tuple[Space, AnyArray | None]:
    """The space in JAX's current precision, and the encoded starting points [n, D] or None."""
    given = read_flat_bounds(bounds, integrality, x0)
    space = space_of(given)
    return space, starting_points(space, given, x0)


def read_flat_bounds(bounds: Bounds, integrality: PyTree, x0: PyTree) -> FlatBounds:
    given = read_bounds(bounds, x0)
    if given.layout.dim == 0:
        raise ValueError(f"bounds={bounds!r} is empty. Give a (low, high) pair for x[0] at least.")
    if integrality is None:
        return given
    marked = _integer_mask(given.layout, integrality)
    if array_module(marked) is np and not marked.any():
        return given
    return given._replace(integer=marked if given.integer is None else marked | given.integer)


def space_of(given: FlatBounds) -> Space:
    layout, lower, upper, start, integer, logarithmic, unlimited = given
    dtype = jax.dtypes.canonicalize_dtype(float)
    xp = array_module(lower, upper, integer)
    if xp is np:
        _check_bounds(given, dtype)
    low, high = _round_inward(lower, upper, dtype) if xp is np else (lower, upper)
    log_scale = None
    if logarithmic.any():
        least, most = (xp.where(logarithmic, side, 1).astype(dtype) for side in (low, high))
        log_scale = LogScale(mask=xp.asarray(logarithmic), lower=least, upper=most)
        low = xp.where(logarithmic, xp.log(least), low)
        high = xp.where(logarithmic, xp.log(most), high)
    if integer is not None:
        low = xp.where(integer, xp.ceil(lower) - 0.5, low)
        high = xp.where(integer, xp.floor(upper) + 0.5, high)
    near = Unlimited(xp.asarray(unlimited), xp.asarray(start, dtype)) if unlimited.any() else None
    return Space(xp.asarray(low, dtype), xp.asarray(high, dtype), integer, layout, log_scale, near)


def _integer_mask(layout: Layout, integrality: PyTree) -> AnyArray:
    is_list = is_numbers(integrality) and len(integrality) == len(jax.tree.leaves(integrality))
    is_flat = (is_list or getattr(integrality, "ndim", 0) == 1) and len(integrality) == layout.dim
    if np.isscalar(integrality):
        flags = real_array("integrality", integrality) * np.ones(layout.dim)
    elif is_flat and not layout.choices:
        layout.check_flat_order("integrality", "give it their structure")
        flags = real_array("integrality", integrality)
    else:
        flags = layout.flatten("integrality", integrality)
    if array_module(flags) is np and not np.isin(flags, (0, 1)).all():
        raise ValueError(f"integrality={integrality!r} is not valid. Pass True or False for each.")
    return flags != 0


def _check_bounds(given: FlatBounds, dtype: np.dtype) -> None:
    layout, lower, upper, _, integer, is_log, is_near = given
    limits = np.finfo(dtype)
    largest = np.maximum(np.abs(lower), np.abs(upper))
    is_finite = np.isfinite(largest)
    whole = False if integer is None else integer
    wider = ", or compute in float64" if dtype == np.float32 else ""
    with np.errstate(all="ignore"):
        faults = {
            "come from a Near. Give it a finite start, and a scale above 0 that can change it": (
                is_near & ~(is_finite & (lower.astype(dtype) < upper.astype(dtype)))
            ),
            "are both Near and integer. Give an integer its least and greatest value": (
                is_near & whole
            ),
            "are not finite. Give finite bounds, or hde_jax.Near(start, scale)": ~is_finite,
            "are reversed. Put the lower bound first": lower > upper,
            f"are too wide for {dtype}. Rescale the parameter{wider}": (
                np.maximum(largest, upper - lower) > float(limits.max)
            ),
            "are not positive. Give Log bounds above 0": is_log & (lower <= 0),
            f"are too small for {dtype}. Rescale the parameter{wider}": (
                is_log & (lower < float(limits.tiny))
            ),
            "are both Log and integer. Round the Log inside the objective": is_log & whole,
            "hold no integer. Widen them or change integrality": (
                whole & (np.ceil(lower) > np.floor(upper))
            ),
            f"are too large for exact integers in {dtype}. Keep them under 2**{limits.nmant}"
            + wider: whole & (largest >= 2.0**limits.nmant),
        }
    for fault, where in faults.items():
        if np.any(where):
            index = int(np.argmax(where))
            pair = f"({lower[index]}, {upper[index]})"
            raise ValueError(f"bounds {pair} for {layout.coordinate(index)} {fault}.")


def _round_inward(lower: AnyArray, upper: AnyArray, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
    """Returns the widest box of `dtype` inside the user's, or the nearest point if none fits."""

    def at_least(bound: AnyArray) -> np.ndarray:
        cast = bound.astype(dtype)
        cast = np.where(cast < bound, np.nextafter(cast, dtype.type(np.inf)), cast)
        tiny = np.finfo(dtype).tiny  # XLA flushes anything smaller to zero
        return np.where(np.abs(cast) < tiny, np.where(cast > 0, tiny, 0), cast)

    low, high = at_least(lower), 0.0 - at_least(-upper)
    nearest = lower.astype(dtype)
    return np.where(low > high, nearest, low), np.where(low > high, nearest, high)


def starting_points(space: Space, given: FlatBounds, x0: PyTree) -> AnyArray | None:
    """Checks x0 against the bounds, and returns it in search coordinates [n, D]."""
    if x0 is None:
        return None
    lower, upper = given.lower, given.upper
    rows = tables.starting_rows(space.layout, x0, space.integer)
    points = space.layout.flatten_points("x0", x0) if rows is None else rows
    xp = array_module(points, space)
    if xp is np:
        # A float32 copy of a bound, as in an earlier result, counts as that bound.
        low = np.where(given.unlimited, space.floor, np.minimum(lower, lower.astype(space.dtype)))
        high = np.where(
            given.unlimited, space.ceiling, np.maximum(upper, upper.astype(space.dtype))
        )
        outside = np.argwhere(~((points >= low) & (points <= high)))
        if len(outside):
            row, index = outside[0].tolist()
            raise ValueError(
                f"x0 has {space.layout.coordinate(index)} = {points[row, index]}, outside its "
                f"bounds ({lower[index]}, {upper[index]}). Move it inside or widen the bounds."
            )
    points = space.encode(points.astype(space.dtype), xp)
    points = xp.where(xp.isnan(points), space.lower[None], points)
    return xp.clip(points, space.floor[None], space.ceiling[None])
