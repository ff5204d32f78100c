"""The standard error of a function of the fitted parameters, by the delta method.

With the covariance L Lᵀ, the variance is Σ (∇f · column of L)². Slopes along those columns suffer
none of the cancellation that strong correlations cause in ∇fᵀ C ∇f.
"""

import contextlib
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from hde_jax import versions
from hde_jax.fitting.columns import is_one_array
from hde_jax.fitting.inference.uncertainty import Doubt, Uncertainty
from hde_jax.space.layout import Layout, array_module
from hde_jax.store.program import Program
from hde_jax.tracing.computation import Traced, trace
from hde_jax.trees import PyTree
from hde_jax.xla import effort

_STEP = 0.1  # standard errors; long enough for a function that rounds, and short for a smooth one
_FEWEST_ULPS = 100  # by which a step moves the point, so that rounding leaves its direction
_PROBE = 1e-3  # of the size of a parameter without an error bar, to see whether it has an effect


def propagate(
    fn: Callable[[PyTree], PyTree], layout: Layout, point: Array, bars: Uncertainty
) -> tuple[PyTree, PyTree]:
    """`point` and `bars` may have leading axes of fits."""
    if not callable(fn):
        raise TypeError(f"fn={fn!r} is not callable. Pass a function of the parameters.")

    def of_point(point: Array) -> PyTree:
        return fn(layout.unflatten(point))

    if versions.is_inside_transformation():
        return _traced(of_point, *jax.tree.map(jnp.asarray, (point, bars)))
    with versions.enable_x64(point.dtype == np.float64), np.errstate(all="ignore"):
        return _on_host(of_point, *jax.tree.map(np.asarray, (point, bars)))


def _traced(
    fn: Callable[[Array], PyTree], point: Array, bars: Uncertainty
) -> tuple[PyTree, PyTree]:
    if point.ndim > 1:
        return jax.vmap(partial(_traced, fn))(point, bars)
    moves, stderr = _moves(point, bars), bars.reported_stderr(jnp)
    slopes = jax.vmap(lambda move: jax.jvp(fn, (point,), (move,))[1])(moves)
    return fn(point), jax.tree.map(partial(_combined, stderr), slopes)


def _on_host(
    fn: Callable[[Array], PyTree], points: Array, bars: Uncertainty
) -> tuple[PyTree, PyTree]:
    leading, traced, results = points.shape[:-1], None, []
    # An untraceable function can object in any way. A fault of its own shows again below.
    with contextlib.suppress(Exception):
        shape = jax.ShapeDtypeStruct(points.shape[-1:], points.dtype)
        shapes, structure = jax.tree.flatten(jax.eval_shape(lambda x: _arrays(fn(x)), shape))
        traced = trace(lambda _, point: _joined(fn(point)), (), shape)
    for index in np.ndindex(leading):
        point, own = jax.tree.map(lambda array, i=index: array[i], (points, bars))
        moves, found = _moves(point, own), None
        if traced is not None:
            with contextlib.suppress(Exception):  # it may have no derivative
                found = _by_autodiff(traced, structure, shapes, point, moves)
        value, slopes = found or _by_differences(fn, point, moves)
        results.append((value, jax.tree.map(partial(_combined, own.reported_stderr(np)), slopes)))
    return jax.tree.map(lambda *each: np.reshape(each, leading + each[0].shape)[()], *results)


def _moves(point: Array, bars: Uncertainty) -> Array:
    """[2 D, D]: the columns of L, and then a move of each parameter that has no error bar."""
    xp = array_module(point, bars)
    has_bar = bars.doubts == int(Doubt.NONE)
    columns = xp.where(has_bar[None], xp.nan_to_num(bars.root), 0)
    is_unknown = ~has_bar & (bars.doubts != int(Doubt.DISCRETE))
    probes = xp.where(is_unknown, _PROBE * xp.where(point == 0, 1, xp.abs(point)), 0)
    return xp.concatenate([columns * xp.where(has_bar, bars.stderr, 0)[None], xp.diag(probes)])


def _combined(stderr: Array, slopes: Array) -> Array:
    """The standard error, from the slopes along `_moves`."""
    xp, dim = array_module(stderr, slopes), len(stderr)
    if np.iscomplexobj(slopes):
        parts = _combined(stderr, slopes.real), _combined(stderr, slopes.imag)
        return parts[0].astype(slopes.dtype) + 1j * parts[1].astype(slopes.dtype)
    largest = xp.abs(slopes[:dim]).max(0, keepdims=True)
    known = largest[0] * xp.linalg.norm(slopes[:dim] / xp.where(largest > 0, largest, 1), axis=0)
    unknown = xp.where(xp.isfinite(stderr), 0, stderr).reshape(dim, *[1] * (slopes.ndim - 1))
    return known + xp.where(slopes[dim:] != 0, unknown, 0).sum(0)


def _arrays(returned: PyTree) -> PyTree:
    def real_or_complex(leaf: PyTree) -> Array:
        array = array_module(leaf).asarray(leaf)
        return array if array.dtype.kind in "fc" else array.astype(float)

    return jax.tree.map(real_or_complex, returned, is_leaf=is_one_array)


def _joined(returned: PyTree) -> Array:
    leaves = jax.tree.leaves(_arrays(returned))
    dtype = complex if any(map(np.iscomplexobj, leaves)) else float
    return jnp.concatenate([jnp.ravel(leaf).astype(dtype) for leaf in leaves])


def _by_autodiff(
    traced: Traced,
    structure: jax.tree_util.PyTreeDef,
    shapes: list[jax.ShapeDtypeStruct],
    point: Array,
    moves: Array,
) -> tuple[PyTree, PyTree] | None:
    """None if a finite value has a slope that is not."""
    program = Program("your function", _pushed_forward, compiler_options=effort.for_single_steps())
    compared = traced.with_rules_compared(jax.ShapeDtypeStruct(point.shape, point.dtype))
    value, slopes = (np.asarray(array) for array in program(compared, point, moves))
    if (np.isfinite(value) & ~np.isfinite(slopes)).any():
        return None

    def restored(flat: np.ndarray) -> PyTree:
        parts = np.split(flat, np.cumsum([shape.size for shape in shapes])[:-1], axis=-1)
        return jax.tree.unflatten(
            structure,
            [
                (part if shape.dtype.kind == "c" else part.real).reshape(
                    flat.shape[:-1] + shape.shape
                )
                for part, shape in zip(parts, shapes, strict=True)
            ],
        )

    return restored(value), restored(slopes)


def _pushed_forward(traced: Traced, point: Array, moves: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda move: jax.jvp(traced, (point,), (move,)), out_axes=(None, 0))(moves)


def _by_differences(
    fn: Callable[[Array], PyTree], point: Array, moves: Array
) -> tuple[PyTree, PyTree]:
    """In float64 if the function takes it, as float32 may not resolve a tenth of an error."""

    def slopes_in(dtype: DTypeLike) -> PyTree:
        def slope(move: Array, step: Array) -> PyTree:
            if not move.any():
                return jax.tree.map(np.zeros_like, value)
            ahead, behind = (_arrays(fn(centre + side * step * move)) for side in (1, -1))
            return jax.tree.map(lambda a, b: (a - b) / (2 * step), ahead, behind)

        centre, steps = point.astype(dtype), _steps(point, moves, _STEP)
        slopes = map(slope, moves.astype(dtype), steps)
        return jax.tree.map(lambda like, *each: np.stack(each).astype(like.dtype), value, *slopes)

    value = _arrays(fn(point.copy()))
    if point.dtype != np.float64:
        with contextlib.suppress(Exception):  # it may refuse float64 in any way
            return value, slopes_in(np.float64)
    return value, slopes_in(point.dtype)


def _steps(point: Array, moves: Array, wanted: float) -> Array:
    """For each move, the multiple that is wanted, or one that the point's own type resolves."""
    xp, limits = array_module(point, moves), np.finfo(point.dtype)
    ulps = (xp.abs(moves) / xp.maximum(limits.eps * xp.abs(point), limits.tiny)[None]).max(1)
    return xp.maximum(_FEWEST_ULPS / xp.where(ulps > 0, ulps, xp.inf), wanted)
