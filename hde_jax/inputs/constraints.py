"""SciPy's constraint objects: their values, their limits and the total violation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.algorithms.evaluation import Limits
from hde_jax.inputs.external import External
from hde_jax.inputs.functions import call_traced, freeze, real_values, thaw
from hde_jax.inputs.layout import Layout, array_module, real_array
from hde_jax.inputs.space import Space
from hde_jax.xla.products import exact_product


class Constraint(NamedTuple):
    """`lower <= c(x) <= upper`, where c is `fun(x)`, `matrix @ x`, or x if both are None."""

    fun: Any
    matrix: Any
    lower: Any
    upper: Any
    is_equality: Any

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
        if self.matrix is None:
            return points
        if isinstance(points, np.ndarray):
            return points @ np.asarray(self.matrix).T
        return exact_product(points, self.matrix.T)

    def values_at(self, layout: Layout, point: Array) -> Array:
        """c(x) at one traced point."""
        if self.fun is None:
            return self.linear_values(point)
        returned = call_traced("constraint", thaw(self.fun), layout.unflatten(point))
        return real_values("constraint", returned, jnp, size=None).astype(point.dtype)

    def python_values(self, layout: Layout, points: np.ndarray) -> np.ndarray:
        """c(x) for each of the points [n, D], computed in this process."""
        if self.fun is None:
            return np.asarray(self.linear_values(points))
        fun = thaw(self.fun)
        if getattr(fun, "batched", False):
            returned = fun(layout.unflatten(points.copy()))
            return real_values("constraint", returned, np, size=None).reshape(len(points), -1)
        rows = [fun(layout.unflatten(point.copy())) for point in points]
        return np.stack([real_values("constraint", row, np, size=None) for row in rows])


def need_python(constraints: Sequence[Constraint]) -> bool:
    return any(isinstance(thaw(constraint.fun), External) for constraint in constraints)


def summarise(constraints: Sequence[Constraint], values: Sequence[Any], xp: Any) -> tuple[Any, Any]:
    """The total violation [...] and all values [..., m], from each constraint's values."""
    violations = [c.violation(v, xp) for c, v in zip(constraints, values, strict=True)]
    return sum(violations[1:], violations[0]), xp.concatenate(values, axis=-1)


def evaluate_constraints(
    constraints: Sequence[Constraint], layout: Layout, points: Any
) -> tuple[Any, Any]:
    """The violations [n] and values [n, m] at decoded points [n, D]; None without constraints.

    It can be traced unless `need_python(constraints)`.
    """
    if not constraints:
        return None, None
    if need_python(constraints):
        points = np.asarray(points)
        values = [c.python_values(layout, points).astype(points.dtype) for c in constraints]
        with np.errstate(invalid="ignore", over="ignore"):
            return summarise(constraints, values, np)

    def at(point: Array) -> tuple[Array, Array]:
        return summarise(constraints, [c.values_at(layout, point) for c in constraints], jnp)

    return jax.vmap(at)(points)


def joined_limits(
    constraints: Sequence[Constraint], space: Space, x0: Any, in_python: bool
) -> Limits:
    """One entry for each value. A Python function with scalar limits is called once for that."""

    def size(constraint: Constraint) -> int:
        if constraint.lower.size > 1:
            return int(constraint.lower.size)
        if constraint.fun is not None and in_python:
            start = space.lower / 2 + space.upper / 2 if x0 is None else x0[0]
            return constraint.python_values(space.layout, space.decode(start[None], np)).shape[1]
        point = jax.ShapeDtypeStruct((space.dim,), space.dtype)
        return int(jax.eval_shape(lambda x: constraint.values_at(space.layout, x), point).size)

    sizes = [size(constraint) for constraint in constraints]

    def joined(field: str) -> Any:
        arrays = [getattr(constraint, field) for constraint in constraints]
        xp = array_module(arrays)
        return xp.concatenate([xp.broadcast_to(a, n) for a, n in zip(arrays, sizes, strict=True)])

    return Limits(lower=joined("lower"), upper=joined("upper"), is_equality=joined("is_equality"))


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
        fun = freeze(getattr(given, "fun", None))
        made.append(Constraint(fun, matrix, *limits, is_equality=lower == upper))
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
