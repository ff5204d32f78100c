"""The standard error of a function of the fitted parameters, by the delta method.

With the covariance L Lᵀ, the variance is Σ (∇f · column of L)². Slopes along those columns suffer
none of the cancellation that strong correlations cause in ∇fᵀ C ∇f.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from hde_jax import versions
from hde_jax.fitting.columns import is_one_array
from hde_jax.fitting.jumps import may_lose_slopes
from hde_jax.fitting.uncertainty import Doubt, Uncertainty
from hde_jax.objective.layout import Layout, array_module
from hde_jax.objective.tracing.computation import Traced, pushed_forward, trace
from hde_jax.precision import precision
from hde_jax.trees import PyTree, tree_rows
from hde_jax.xla.program import Program, for_single_steps

_STEP = 0.1  # standard errors; long enough for a function that rounds, and short for a smooth one
_LONG_STEPS = 1, 3  # standard errors, for a function that is level between its jumps
_LOST = 0.1  # the share by which autodiff may differ from a secant
_FEWEST_ULPS = 100  # by which a step moves the point, so that rounding leaves its direction
_PROBE = 1e-3  # of the size of a parameter without an error bar, to see whether it has an effect
_FITS_AT_ONCE = 256
_Secants = Callable[[float], tuple[Array, Array]]  # `_secants` for a length of step


def propagate(
    fn: Callable[[PyTree], PyTree], layout: Layout, point: Array, bars: Uncertainty
) -> tuple[PyTree, PyTree]:
    """`point` and `bars` may have leading axes of fits."""
    if not callable(fn):
        raise TypeError(f"fn={fn!r} is not callable. Pass a function of the parameters.")

    def of_point(point: Array) -> PyTree:
        return _arrays(fn(layout.unflatten(point)))

    leading = point.shape[:-1]
    fits = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(leading) :]), (point, bars))
    if versions.is_inside_transformation():
        like, (values, errors, _) = _by_autodiff(of_point, *jax.tree.map(jnp.asarray, fits))
    else:
        with precision(point.dtype, fn), np.errstate(all="ignore"):
            like, values, errors = _on_host(of_point, *jax.tree.map(np.asarray, fits))
    return _restored(like, leading, values), _restored(like, leading, errors)


def _on_host(fn: Callable[[Array], PyTree], points: Array, bars: Uncertainty) -> tuple[Any, ...]:
    """Differences serve where autodiff fails."""
    try:
        like, found = _by_autodiff(fn, points, bars)
        values, errors, is_spoilt = map(np.array, found)
    except Exception:  # it can object in any way, and a fault of its own shows again here
        like = fn(points[0].copy())
        values, errors = np.tile(_joined(like), (2, len(points), 1))
        is_spoilt = np.ones(len(points), bool)
    for row in np.flatnonzero(is_spoilt):
        values[row], errors[row] = _by_differences(fn, *tree_rows((points, bars), row))
    return like, values, errors


def _by_autodiff(
    fn: Callable[[Array], PyTree], points: Array, bars: Uncertainty
) -> tuple[Any, Any]:
    """The shapes that `fn` returns, and what `_differentiate` finds."""
    point = jax.ShapeDtypeStruct(points.shape[-1:], points.dtype)
    traced = trace(lambda _, x: _joined(fn(x)), (), point).with_rules_compared(point)
    program = Program("your function", _differentiate, compiler_options=for_single_steps())
    return jax.eval_shape(fn, point), program(traced, points, bars)


def _differentiate(fn: Traced, points: Array, bars: Uncertainty) -> tuple[Array, Array, Array]:
    """Each fit's values and errors, and whether a finite value has a slope that is not."""

    def for_one(fit: tuple[Array, Uncertainty]) -> tuple[Array, Array, Array]:
        point, moves = fit[0], _moves(*fit)
        value, slopes = pushed_forward(fn, point, moves)
        is_spoilt = (jnp.isfinite(value)[None] & ~jnp.isfinite(slopes)).any()
        if may_lose_slopes(fn.computation.jaxpr):  # secants see what many jumps add up to
            secants = partial(_secants, jax.vmap(lambda s: fn(point + s)), value, point, moves)
            near, kinks = secants(_LONG_STEPS[0])
            least = _steps(point, moves, _LONG_STEPS[0]).min()
            rounding = _FEWEST_ULPS * np.finfo(point.dtype).eps * abs(value) * _LOST / least
            is_lost = _norm(near - slopes) > _LOST * _norm(near) + _norm(kinks) + rounding
            slopes = _over_steps(
                secants, jnp.where(is_lost[None], near, slopes), _norm(slopes) == 0
            )
        return value, _combined(fit[1].reported_stderr(jnp), slopes), is_spoilt

    return lax.map(for_one, (points, bars), batch_size=min(len(points), _FITS_AT_ONCE))


def _by_differences(fn: Callable[[Array], PyTree], point: Array, bars: Uncertainty) -> Any:
    """In float64 if the function takes it, as float32 may not resolve a tenth of an error."""

    def value_and_error(dtype: DTypeLike) -> tuple[Array, Array]:
        centre = point.astype(dtype)
        value = _joined(fn(centre.copy()))

        def at(shifts: Array) -> Any:
            return np.stack([_joined(fn(centre + s)) if s.any() else value for s in shifts])

        secants = partial(_secants, at, value, point, _moves(point, bars))
        slopes, kinks = secants(_STEP)
        is_level = _norm(kinks) >= _norm(slopes)  # on a side at least
        return value, _combined(bars.reported_stderr(np), _over_steps(secants, slopes, is_level))

    if point.dtype != np.float64:
        with contextlib.suppress(Exception):  # it may refuse float64 in any way
            return value_and_error(np.float64)
    return value_and_error(point.dtype)


def _moves(point: Array, bars: Uncertainty) -> Array:
    """[2 D, D]: the columns of L, and then a move of each parameter that has no error bar."""
    xp = array_module(point, bars)
    has_bar = bars.doubts == int(Doubt.NONE)
    columns = xp.where(has_bar[None], xp.nan_to_num(bars.root), 0)
    is_unknown = ~has_bar & (bars.doubts != int(Doubt.DISCRETE))
    probes = xp.where(is_unknown, _PROBE * xp.where(point == 0, 1, xp.abs(point)), 0)
    return xp.concatenate([columns * xp.where(has_bar, bars.stderr, 0)[None], xp.diag(probes)])


def _combined(stderr: Array, slopes: Array) -> Array:
    """The standard errors [m], from the slopes [2 D, m] along `_moves`."""
    xp, dim = array_module(stderr, slopes), len(stderr)
    if np.iscomplexobj(slopes):
        parts = _combined(stderr, slopes.real), _combined(stderr, slopes.imag)
        return parts[0].astype(slopes.dtype) + 1j * parts[1].astype(slopes.dtype)
    largest = xp.abs(slopes[:dim]).max(0, keepdims=True)
    known = largest[0] * xp.linalg.norm(slopes[:dim] / xp.where(largest > 0, largest, 1), axis=0)
    unknown = xp.where(xp.isfinite(stderr), 0, stderr)[:, None]
    return known + xp.where(slopes[dim:] != 0, unknown, 0).sum(0)


def _arrays(returned: PyTree) -> PyTree:
    def real_or_complex(leaf: PyTree) -> Array:
        array = array_module(leaf).asarray(leaf)
        return array if array.dtype.kind in "fc" else array.astype(float)

    return jax.tree.map(real_or_complex, returned, is_leaf=is_one_array)


def _joined(arrays: PyTree) -> Array:
    xp, leaves = array_module(arrays), jax.tree.leaves(arrays)
    dtype = complex if any(map(np.iscomplexobj, leaves)) else float
    return xp.concatenate([leaf.ravel().astype(dtype) for leaf in leaves] or [np.zeros(0)])


def _restored(like: PyTree, leading: tuple[int, ...], rows: Array) -> PyTree:
    """Undoes `_joined` for a row of each fit."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves], dtype=int)
    parts = []
    for leaf, end in zip(leaves, ends, strict=True):
        part = rows[:, end - leaf.size : end].reshape(leading + leaf.shape)
        parts.append((part if leaf.dtype.kind == "c" else part.real).astype(leaf.dtype)[()])
    return jax.tree.unflatten(structure, parts)


def _over_steps(secants: _Secants, slopes: Array, is_level: Array) -> Array:
    """A value that is level nearby may still jump within the errors, which longer steps show."""
    xp = array_module(slopes, is_level)
    for length in _LONG_STEPS:
        if xp is np and not is_level.any():
            break
        far, _ = secants(length)
        changes = is_level & (_norm(far) > 0) & xp.isfinite(far).all(0)
        slopes, is_level = xp.where(changes[None], far, slopes), is_level & ~changes
    return slopes


def _secants(
    at_shifts: Callable[[Array], Array], value: Array, point: Array, moves: Array, length: float
) -> tuple[Array, Array]:
    """The slopes [2 D, m] across the point, and by how much those on its two sides differ."""
    steps = _steps(point, moves, length)[:, None]
    ahead, behind = (at_shifts(side * steps * moves) - value[None] for side in (1, -1))
    runs = steps.astype(value.dtype)
    return (ahead - behind) / (2 * runs), (ahead + behind) / runs


def _norm(slopes: Array) -> Array:
    """Over the moves. A sum of sizes, whose squares could underflow."""
    return abs(slopes).sum(0)


def _steps(point: Array, moves: Array, wanted: float) -> Array:
    """For each move, the multiple that is wanted, or one that the point's own type resolves."""
    xp, limits = array_module(point, moves), np.finfo(point.dtype)
    ulps = (xp.abs(moves) / xp.maximum(limits.eps * xp.abs(point), limits.tiny)[None]).max(1)
    return xp.maximum(_FEWEST_ULPS / xp.where(ulps > 0, ulps, xp.inf), wanted)
