"""Keeps XLA from fusing a small reduction with the transcendental functions that feed it.

On a CPU such a fusion is compiled to a scalar loop, which makes Rastrigin four times slower. It
matters for immediate updating, where the objective sees one point at a time. The values do not
change.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
from jax import lax

_TRANSCENDENTAL = {"sin", "cos", "exp", "log", "log1p", "expm1", "tanh", "logistic", "pow", "erf"}
_REDUCTIONS = {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min"}
_NESTED = {"jit": "jaxpr", "cond": "branches"}
_SMALL = 4096  # elements; XLA hands larger reductions to a vectorised library


def unfused(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, for array arguments."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    outputs = jax.extend.core.jaxpr_as_fun(_with_barriers(traced))(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _with_barriers(traced: Any) -> Any:
    if isinstance(traced, tuple):
        return tuple(map(_with_barriers, traced))
    equations = []
    costly: set[int] = set()
    for equation in traced.jaxpr.eqns:
        name = equation.primitive.name
        inherits = any(id(variable) in costly for variable in equation.invars)
        if name in _NESTED:
            nested = {_NESTED[name]: _with_barriers(equation.params[_NESTED[name]])}
            equation = equation.replace(params=equation.params | nested)
        if name in _REDUCTIONS:
            operand = equation.invars[0].aval
            if inherits and operand.size < _SMALL:
                equations.append(_barrier(operand).replace(invars=equation.invars))
                equation = equation.replace(invars=equations[-1].outvars)
        elif inherits or name in _TRANSCENDENTAL:
            costly.update(map(id, equation.outvars))
        equations.append(equation)
    return jax.extend.core.ClosedJaxpr(traced.jaxpr.replace(eqns=equations), traced.consts)


def _barrier(operand: Any) -> Any:
    # A new function each time: a cached trace would hand out the same output variable twice.
    return jax.make_jaxpr(lambda array: lax.optimization_barrier(array))(operand).eqns[0]
