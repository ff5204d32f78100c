"""Telling where autodiff could miss a part of a slope."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

from hde_jax import versions

# Their slope is 0, or whatever a rule says.
_BLIND = {"sign", "floor", "ceil", "round", "stop_gradient", "custom_jvp_call"}


def may_lose_slopes(closed: ClosedJaxpr) -> bool:
    """Whether the last input reaches a comparison, a rounding or the like.

    A bisection, a look-up in a table and the largest of a grid all act only through those.
    """
    jaxpr = versions.bare(closed)
    return _has_blind_step(jaxpr, jaxpr.invars[-1:])


def _has_blind_step(jaxpr: Jaxpr, inputs: Iterable[Var]) -> bool:
    varying = {variable for variable in inputs if _is_inexact(variable)}
    for equation in jaxpr.eqns:
        is_varying = [isinstance(atom, Var) and atom in varying for atom in equation.invars]
        if any(is_varying):
            if _is_blind(equation, is_varying):
                return True
            varying.update(filter(_is_inexact, equation.outvars))
    return False


def _is_blind(equation: JaxprEqn, is_varying: list[bool]) -> bool:
    name = equation.primitive.name
    if name in _BLIND:
        return True
    if name == "jit":
        inner = versions.bare(equation.params["jaxpr"])
        pairs = zip(inner.invars, is_varying, strict=True)
        return _has_blind_step(inner, [variable for variable, varies in pairs if varies])
    # In a loop, anything may come to vary.
    bodies = list(_jaxprs_in(tuple(equation.params.values())))
    is_discrete = not bodies and not all(map(_is_inexact, equation.outvars))
    return is_discrete or any(_has_blind_step(body, body.invars) for body in bodies)


def _jaxprs_in(value: object) -> Iterable[Jaxpr]:
    if isinstance(value, tuple | list):
        for item in value:
            yield from _jaxprs_in(item)
    elif isinstance(value, Jaxpr | ClosedJaxpr):
        yield versions.bare(value)


def _is_inexact(variable: Var) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)
