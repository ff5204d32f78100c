"""Search directions under constraints, by sequential quadratic programming (SQP).

The line search lowers the l1 merit function f + sum(penalties * violations). The penalties and the
damped BFGS update follow Powell (1978), "A fast algorithm for nonlinearly constrained optimization
calculations". Where the linearised constraints are inconsistent, and at the end of a descent that
is still infeasible, the step restores feasibility: its merit is the norm of the violations alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hde_jax.algorithms.descent.active_set import ActiveSet, QuadraticProgram, solve
from hde_jax.algorithms.descent.curvature import LARGEST_FULL, Curvature
from hde_jax.algorithms.descent.task import Sample, Task, finite_or_zero
from hde_jax.xla.linalg import exact_product

_PENALTY = 1.5  # times the multiplier
_LEAST_CURVATURE = 0.2  # as a share of what was expected (Powell's damping)
_MARGIN = 4.0  # rounding errors


class SqpState(NamedTuple):
    """What the last quadratic subproblem gave, besides the direction d."""

    active: ActiveSet
    multipliers: Array  # [m]
    penalties: Array  # [m]
    weights: Array  # [m]: they put the violations on one scale, to restore feasibility
    pull: Array  # [D]: B d, where B estimates the Hessian of the Lagrangian
    correction: Array  # [D]: of second order; the trial at step size t is x + t d + t^2 correction
    promise: Array  # the decrease in merit that the linear model predicts for step size 1
    is_repair: Array  # whether the step only restores feasibility

    @classmethod
    def new(cls, dim: int, count: int, dtype: jnp.dtype) -> "SqpState":
        bound_count = min(dim, LARGEST_FULL)
        per_constraint, per_coordinate = jnp.zeros(count, dtype), jnp.zeros(dim, dtype)
        return cls(
            active=ActiveSet.empty(min(count + bound_count, 2 * dim + 2), dtype),
            multipliers=per_constraint,
            penalties=per_constraint,
            weights=per_constraint,
            pull=per_coordinate,
            correction=per_coordinate,
            promise=jnp.zeros((), dtype),
            is_repair=jnp.bool(False),
        )

    def merit(self, task: Task, outputs: Array) -> Array:
        violations = task.violations(outputs)
        penalised = outputs[0] + (self.penalties * violations).sum()
        return jnp.where(self.is_repair, _norm(self.weights * violations), penalised)

    def lagrangian(self, slopes: Array) -> Array:
        return slopes[0] + exact_product(self.multipliers, slopes[1:])

    def damp(self, move: Array, change: Array, step: Array) -> Array:
        """Powell's damping: mixes the change of gradient y with B s until s'y >= 0.2 s'B s."""
        seen, expected = (move * change).sum(), step * (move * self.pull).sum()
        share = (1 - _LEAST_CURVATURE) * expected / (expected - seen)
        mixed = share * change + (1 - share) * step * self.pull
        return jnp.where((expected > 0) & (seen < _LEAST_CURVATURE * expected), mixed, change)


def sqp_direction(
    sqp: SqpState,
    task: Task,
    sample: Sample,
    curvature: Curvature,
    *,
    must_restore: Array,
    is_needed: Array,
) -> tuple[Array, SqpState]:
    """The d that minimises g'd + d'B d / 2 within the bounds and the linearised constraints."""
    count, epsilon = len(sqp.multipliers), task.epsilon
    gradient = jnp.where(must_restore, 0, sample.slopes[0])
    is_free, bound_rows = _bound_rows(sqp, task, sample, must_restore)
    lower, upper = _linearised_limits(task, sample, bound_rows, must_restore)

    def times_inverse(vectors: Array) -> Array:
        mask = jnp.broadcast_to(is_free, vectors.shape)
        return jnp.where(mask, curvature.times(jnp.where(mask, vectors, 0)), 0)

    rows = jnp.concatenate([sample.slopes[1:], bound_rows])
    sizes = jnp.abs(rows).max(1)
    rows *= finite_or_zero(1 / sizes)[:, None]
    images = times_inverse(rows)
    scales = finite_or_zero(lax.rsqrt((rows * images).sum(1)))
    weights = finite_or_zero(scales / sizes)
    is_bound = jnp.arange(len(rows)) >= count
    program = QuadraticProgram(
        free=-times_inverse(gradient),
        rows=rows * scales[:, None],
        images=images * scales[:, None],
        lower=jnp.where(weights > 0, lower * weights, -1),
        upper=jnp.where(weights > 0, upper * weights, 1),
        softness=jnp.where(is_bound, epsilon**0.75, epsilon**0.6).astype(rows.dtype),
    )
    direction, active = solve(program, sqp.active, is_needed)
    direction = finite_or_zero(direction)
    is_in_slot = jnp.arange(len(rows), dtype=jnp.int32)[:, None] == active.indices[None]
    duals = jnp.where(is_in_slot, active.multipliers[None], 0).sum(1)  # without a scatter

    predicted = sample.outputs + exact_product(sample.slopes, direction)
    before, after = (
        _norm(weights[:count] * task.violations(outputs)) for outputs in (sample.outputs, predicted)
    )
    slack = 100 * epsilon**0.6 * jnp.sqrt(jnp.abs((gradient * program.free).sum()))
    is_repair = must_restore | ((before > 0) & (after > 0.01 * before + slack))
    multipliers = jnp.where(is_repair, 0, (duals * weights)[:count])
    needed = _PENALTY * jnp.abs(multipliers)
    sqp = SqpState(
        active=active,
        multipliers=multipliers,
        penalties=jnp.maximum(needed, (sqp.penalties + needed) / 2),
        weights=weights[:count],
        pull=-gradient - exact_product(duals, program.rows),
        correction=jnp.zeros_like(direction),
        promise=sqp.promise,
        is_repair=is_repair,
    )
    predicted_gain = sqp.merit(task, sample.outputs) - sqp.merit(task, predicted)
    return direction, sqp._replace(promise=predicted_gain)


def _bound_rows(
    sqp: SqpState, task: Task, sample: Sample, must_restore: Array
) -> tuple[Array, Array]:
    """Which coordinates are free, and the unit rows of the bounds that enter the subproblem.

    In many dimensions, coordinates that the gradient pushes against a bound are fixed, and of the
    other bounds only the nearest enter.
    """
    dim, dtype = len(sample.point), sample.point.dtype
    if dim <= LARGEST_FULL:
        return task.widths > 0, jnp.eye(dim, dtype=dtype)
    slope = sqp.lagrangian(sample.slopes)
    below = task.in_widths(sample.point - task.lower)
    above = task.in_widths(task.upper - sample.point)
    is_active = (jnp.where(slope > 0, below, above) < task.epsilon**0.75) & ~must_restore
    is_free = (task.widths > 0) & ~is_active
    _, nearest = lax.top_k(jnp.where(is_free, -jnp.minimum(below, above), -1), LARGEST_FULL)
    rows = jnp.sort(nearest)[:, None] == jnp.arange(dim, dtype=jnp.int32)[None]
    return is_free, rows.astype(dtype)


def _linearised_limits(
    task: Task, sample: Sample, bound_rows: Array, must_restore: Array
) -> tuple[Array, Array]:
    """Limits on `rows @ d`, drawn in by a margin so that rounding leaves the point feasible."""
    assert task.limits is not None
    lower, upper, values = task.limits.lower, task.limits.upper, sample.outputs[1:]
    sensitivity = exact_product(jnp.abs(sample.slopes[1:]), jnp.abs(task.in_widths(sample.point)))
    margin = _MARGIN * task.epsilon * (jnp.abs(values) + sensitivity)
    margin += jnp.where(must_restore, task.violations(sample.outputs) / 2, 0)
    margin = jnp.minimum(margin, (upper - lower) / 2)
    below = exact_product(bound_rows, task.in_widths(task.lower - sample.point))
    above = exact_product(bound_rows, task.in_widths(task.upper - sample.point))
    return (
        jnp.concatenate([lower - values + margin, below]),
        jnp.concatenate([upper - values - margin, above]),
    )


def _norm(vector: Array) -> Array:
    size = vector.max()
    return jnp.where(size == 0, 0, size * jnp.sqrt(((vector / size) ** 2).sum()))
