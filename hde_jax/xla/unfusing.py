"""Gives each transcendental function of an objective a flat loop of its own, on a CPU.

Fused with its neighbours, or looping over short rows, such a function is compiled to scalar code,
which makes Rastrigin four times slower. That matters wherever the objective sees few coordinates
at a time: in one small run, and with immediate updating. Where an older JAX has only scalar code
for a function, the one from `elementary` takes its place.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
from jax import Array, lax

from hde_jax import versions
from hde_jax.xla import elementary
from hde_jax.xla.barriers import own_kernel

Elementwise = Callable[[Array], Array]

_TRANSCENDENTAL = {"sin", "cos", "exp", "log", "log1p", "expm1", "tanh", "logistic", "erf"}
_NESTED = {"jit": "jaxpr", "cond": "branches"}
_SMALL = 4096  # elements; XLA hands larger batches to a vectorised library


def unfused(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, for array arguments."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    outputs = jax.extend.core.jaxpr_as_fun(_rewritten(traced))(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _rewritten(traced: Any) -> Any:
    @functools.cache  # a function that is called from many places stays one function
    def rewrite(nested: Any) -> Any:
        if isinstance(nested, tuple):
            return tuple(map(rewrite, nested))
        equations = [rewrite_equation(equation) for equation in nested.jaxpr.eqns]
        return jax.extend.core.ClosedJaxpr(nested.jaxpr.replace(eqns=equations), nested.consts)

    def rewrite_equation(equation: Any) -> Any:
        name = equation.primitive.name
        if name in _NESTED:
            nested = {_NESTED[name]: rewrite(equation.params[_NESTED[name]])}
            return equation.replace(params=equation.params | nested)
        if name not in _TRANSCENDENTAL | elementary.FUNCTIONS.keys():
            return equation
        operand = equation.invars[0].aval
        is_scalar_code = (name, operand.dtype.name) in versions.SCALAR_MATHS
        is_replaced = is_scalar_code and equation.params.get("accuracy") is None
        if operand.size <= 1 or not (is_replaced or name in _TRANSCENDENTAL):
            return equation
        original = functools.partial(equation.primitive.bind, **equation.params)
        isolated = _isolated(original, elementary.FUNCTIONS[name] if is_replaced else None)
        (call,) = jax.make_jaxpr(isolated)(operand).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return rewrite(traced)


def _isolated(original: Elementwise, replacement: Elementwise | None) -> Elementwise:
    """`original`, with a CPU's code chosen for the operand's size after every enclosing `vmap`."""

    def in_flat_loop(array: Array) -> Array:
        flat = own_kernel(array.reshape(-1))
        return own_kernel((replacement or original)(flat)).reshape(array.shape)

    @jax.custom_batching.custom_vmap
    def apply(array: Array) -> Array:
        if replacement is None and array.size >= _SMALL:
            return original(array)
        return lax.platform_dependent(array, cpu=in_flat_loop, default=original)

    apply.def_vmap(lambda size, batched, array: (apply(array), batched[0]))
    differentiable = jax.custom_jvp(lambda array: apply(array))  # `apply` itself is not
    differentiable.defjvp(lambda primals, tangents: jax.jvp(original, primals, tangents))
    return differentiable
