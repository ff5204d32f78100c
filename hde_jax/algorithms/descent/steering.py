"""Directions that respect constraints: sequential quadratic programming.

A trial is judged by its *merit*: the objective plus a penalty on each violation. Where the
linearised constraints cannot be met, and at the end of a descent that is still infeasible, the
step is a *repair*, whose merit is the violation alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hde_jax.algorithms.descent.curvature import LARGEST_FULL, Curvature
from hde_jax.algorithms.descent.quadratic import ActiveSet, Programme, solve
from hde_jax.algorithms.descent.terrain import Sample, Terrain, finite_or_zero
from hde_jax.xla.products import exact_product

_PENALTY = 1.5  # times the multiplier
_LEAST_CURVATURE = 0.2  # as a share of what was expected (Powell's damping)
_MARGIN = 4.0  # rounding errors


class Course(NamedTuple):
    """What goes with a direction under constraints."""

    active: ActiveSet
    multipliers: Array  # [m]
    penalties: Array  # [m]
    weights: Array  # [m]: they put the violations on one scale, for a repair
    pull: Array  # [D]: the Hessian's estimate times the direction
    correction: Array  # [D]: trials follow the arc step * direction + step**2 * correction
    promise: Array  # the gain in merit that the slopes predict for a whole step
    is_repair: Array

    @classmethod
    def new(cls, dim: int, count: int, dtype: jnp.dtype) -> "Course":
        walls = min(dim, LARGEST_FULL)
        per_constraint, per_coordinate = jnp.zeros(count, dtype), jnp.zeros(dim, dtype)
        return cls(
            active=ActiveSet.empty(min(count + walls, 2 * dim + 2), dtype),
            multipliers=per_constraint,
            penalties=per_constraint,
            weights=per_constraint,
            pull=per_coordinate,
            correction=per_coordinate,
            promise=jnp.zeros((), dtype),
            is_repair=jnp.bool(False),
        )

    def merit(self, terrain: Terrain, outputs: Array) -> Array:
        violations = terrain.violations(outputs)
        penalised = outputs[0] + (self.penalties * violations).sum()
        return jnp.where(self.is_repair, _length(self.weights * violations), penalised)

    def lagrangian(self, slopes: Array) -> Array:
        return slopes[0] + exact_product(self.multipliers, slopes[1:])

    def damped(self, move: Array, change: Array, step: Array) -> Array:
        """The change of gradient, mixed with the expected one until it shows positive curvature."""
        seen, expected = (move * change).sum(), step * (move * self.pull).sum()
        share = (1 - _LEAST_CURVATURE) * expected / (expected - seen)
        mixed = share * change + (1 - share) * step * self.pull
        return jnp.where((expected > 0) & (seen < _LEAST_CURVATURE * expected), mixed, change)


def steer(
    course: Course,
    terrain: Terrain,
    sample: Sample,
    curvature: Curvature,
    *,
    must_repair: Array,
    is_needed: Array,
) -> tuple[Array, Course]:
    """The direction that minimises the quadratic model within the linearised constraints."""
    count, epsilon = len(course.multipliers), terrain.epsilon
    gradient = jnp.where(must_repair, 0, sample.slopes[0])
    is_free, walls = _walls(course, terrain, sample, must_repair)
    lower, upper = _room(terrain, sample, walls, must_repair)

    def times_inverse(vectors: Array) -> Array:
        mask = jnp.broadcast_to(is_free, vectors.shape)
        return jnp.where(mask, curvature.times(jnp.where(mask, vectors, 0)), 0)

    rows = jnp.concatenate([sample.slopes[1:], walls])
    sizes = jnp.abs(rows).max(1)
    rows *= finite_or_zero(1 / sizes)[:, None]
    images = times_inverse(rows)
    scales = finite_or_zero(lax.rsqrt((rows * images).sum(1)))
    weights = finite_or_zero(scales / sizes)
    is_wall = jnp.arange(len(rows)) >= count
    programme = Programme(
        free=-times_inverse(gradient),
        rows=rows * scales[:, None],
        images=images * scales[:, None],
        lower=jnp.where(weights > 0, lower * weights, -1),
        upper=jnp.where(weights > 0, upper * weights, 1),
        softness=jnp.where(is_wall, epsilon**0.75, epsilon**0.6).astype(rows.dtype),
    )
    direction, active = solve(programme, course.active, is_needed)
    direction = finite_or_zero(direction)
    forces = jnp.zeros_like(weights).at[active.indices].add(active.multipliers)

    predicted = sample.outputs + exact_product(sample.slopes, direction)
    before, after = (
        _length(weights[:count] * terrain.violations(outputs))
        for outputs in (sample.outputs, predicted)
    )
    give = 100 * epsilon**0.6 * jnp.sqrt(jnp.abs((gradient * programme.free).sum()))
    is_repair = must_repair | ((before > 0) & (after > 0.01 * before + give))
    multipliers = jnp.where(is_repair, 0, (forces * weights)[:count])
    needed = _PENALTY * jnp.abs(multipliers)
    course = Course(
        active=active,
        multipliers=multipliers,
        penalties=jnp.maximum(needed, (course.penalties + needed) / 2),
        weights=weights[:count],
        pull=-gradient - exact_product(forces, programme.rows),
        correction=jnp.zeros_like(direction),
        promise=course.promise,
        is_repair=is_repair,
    )
    promise = course.merit(terrain, sample.outputs) - course.merit(terrain, predicted)
    return direction, course._replace(promise=promise)


def _walls(
    course: Course, terrain: Terrain, sample: Sample, must_repair: Array
) -> tuple[Array, Array]:
    """The coordinates that may move, and a row for each one whose bounds the programme heeds.

    In many dimensions those are the nearest to their bounds, but for the ones pressed against them.
    """
    dim, dtype = len(sample.point), sample.point.dtype
    if dim <= LARGEST_FULL:
        return terrain.widths > 0, jnp.eye(dim, dtype=dtype)
    slope = course.lagrangian(sample.slopes)
    below = terrain.in_widths(sample.point - terrain.lower)
    above = terrain.in_widths(terrain.upper - sample.point)
    is_pressed = (jnp.where(slope > 0, below, above) < terrain.epsilon**0.75) & ~must_repair
    is_free = (terrain.widths > 0) & ~is_pressed
    _, nearest = lax.top_k(jnp.where(is_free, -jnp.minimum(below, above), -1), LARGEST_FULL)
    return is_free, (jnp.sort(nearest)[:, None] == jnp.arange(dim, dtype=jnp.int32)[None]).astype(
        dtype
    )


def _room(
    terrain: Terrain, sample: Sample, walls: Array, must_repair: Array
) -> tuple[Array, Array]:
    """How far each row may fall and rise. It aims inside the limits, which have no tolerance."""
    assert terrain.limits is not None
    lower, upper, values = terrain.limits.lower, terrain.limits.upper, sample.outputs[1:]
    reach = exact_product(jnp.abs(sample.slopes[1:]), jnp.abs(terrain.in_widths(sample.point)))
    margin = _MARGIN * terrain.epsilon * (jnp.abs(values) + reach)
    margin += jnp.where(must_repair, terrain.violations(sample.outputs) / 2, 0)
    margin = jnp.minimum(margin, (upper - lower) / 2)
    below = exact_product(walls, terrain.in_widths(terrain.lower - sample.point))
    above = exact_product(walls, terrain.in_widths(terrain.upper - sample.point))
    return (
        jnp.concatenate([lower - values + margin, below]),
        jnp.concatenate([upper - values - margin, above]),
    )


def _length(vector: Array) -> Array:
    size = vector.max()
    return jnp.where(size == 0, 0, size * jnp.sqrt(((vector / size) ** 2).sum()))
