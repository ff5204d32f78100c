"""SciPy's constraint objects, reduced to one number: the total violation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hde_jax.inputs.functions import freeze
from hde_jax.inputs.layout import array_module, real_array
from hde_jax.inputs.space import Space


class Constraint(NamedTuple):
    """`lower <= c(x) <= upper`, where c is `fun(x)`, `matrix @ x`, or x if both are None."""

    fun: Any
    matrix: Any
    lower: Any
    upper: Any

    def violation(self, values: Any, xp: Any) -> Any:
        """The sum over the last axis of how far values lie outside their limits; NaN is inf."""
        if self.lower.size not in (1, values.shape[-1]):
            raise ValueError(
                f"A constraint returned {values.shape[-1]} values but has {self.lower.size} "
                "limits. Give lb and ub one entry per value."
            )
        lower, upper = (xp.broadcast_to(limit, values.shape) for limit in (self.lower, self.upper))
        outside = xp.where(
            values < lower, lower - values, xp.where(values > upper, values - upper, 0)
        )
        return xp.where(xp.isnan(values), xp.inf, outside).sum(-1)

    def linear_values(self, points: Any) -> Any:
        return points if self.matrix is None else points @ self.matrix.T


def make_constraints(
    constraints: Any, space: Space, tolerance: Any
) -> tuple[tuple[Constraint, ...], bool]:
    """The constraints with equalities widened by `tolerance`, and whether there is an equality."""
    if constraints is None:
        constraints = ()
    listed = constraints if isinstance(constraints, Sequence) else [constraints]
    made, any_equality = [], False
    for index, given in enumerate(listed):
        name = f"constraints[{index}]"
        lower, upper = _limits(name, given)
        xp = array_module(lower, upper, tolerance)
        any_equality |= array_module(lower, upper) is not np or bool((lower == upper).any())
        margin = xp.where(lower == upper, tolerance, 0)
        limits = (xp.asarray(limit, space.dtype) for limit in (lower - margin, upper + margin))
        matrix = _matrix(name, given, space, lower.size)
        made.append(Constraint(freeze(getattr(given, "fun", None)), matrix, *limits))
    return tuple(made), any_equality


def _limits(name: str, given: Any) -> tuple[Any, Any]:
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise TypeError(
            f"{name}={given!r} is not valid. Pass scipy.optimize.LinearConstraint, "
            "NonlinearConstraint or Bounds, or a list of them."
        )
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(
            f"{name} has keep_feasible=True, but infeasible points are evaluated too. Remove it, "
            "and let the objective return NaN where it is not defined."
        )
    lower, upper = (real_array(name, limit).reshape(-1) for limit in (given.lb, given.ub))
    xp = array_module(lower, upper)
    fits = lower.size == upper.size or 1 in (lower.size, upper.size)
    if not fits or (xp is np and not (lower <= upper).all()):
        raise ValueError(f"{name} has lb={lower} and ub={upper}. Give lb <= ub, of equal length.")
    return tuple(xp.broadcast_arrays(lower, upper))


def _matrix(name: str, given: Any, space: Space, limit_count: int) -> jax.Array | None:
    if hasattr(given, "fun"):
        return None
    if hasattr(given, "A") or limit_count > 1:
        space.layout.check_flat_order(name, "use a NonlinearConstraint")
    if not hasattr(given, "A"):
        if limit_count not in (1, space.dim):
            raise ValueError(f"{name} bounds {limit_count} coordinates. Give it {space.dim}.")
        return None
    matrix = real_array(name, given.A.toarray() if hasattr(given.A, "toarray") else given.A)
    xp = array_module(matrix)
    if matrix.shape[-1:] != (space.dim,) or (xp is np and not np.isfinite(matrix).all()):
        raise ValueError(f"{name} has A={matrix}. Give A {space.dim} columns of finite numbers.")
    return xp.atleast_2d(matrix).astype(space.dtype)
