"""Gives each transcendental function of a small batch a flat loop of its own.

Fused with its neighbours, or looping over short rows, such a function is compiled for a CPU to
scalar code, which makes Rastrigin four times slower. That matters wherever the objective sees few
coordinates at a time: in one small run, and with immediate updating. The operations stay the same.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
from jax import Array

from hde_jax.xla.barriers import own_kernel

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
        if name not in _TRANSCENDENTAL or equation.invars[0].aval.size == 1:
            return equation
        isolated = _isolated(functools.partial(equation.primitive.bind, **equation.params))
        (call,) = jax.make_jaxpr(isolated)(equation.invars[0].aval).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return rewrite(traced)


def _isolated(elementwise: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`elementwise`, between barriers if its operand is small after every enclosing `vmap`."""

    @jax.custom_batching.custom_vmap
    def apply(array: Array) -> Array:
        if array.size >= _SMALL:
            return elementwise(array)
        flat = own_kernel(array.reshape(-1))
        return own_kernel(elementwise(flat)).reshape(array.shape)

    apply.def_vmap(lambda size, batched, array: (apply(array), batched[0]))
    differentiable = jax.custom_jvp(lambda array: apply(array))  # `apply` itself is not
    differentiable.defjvp(lambda primals, tangents: jax.jvp(elementwise, primals, tangents))
    return differentiable
