"""Confidence intervals by profiling, as MINOS finds them, an evaluation at a time.

One parameter is held at a value v while a descent refits the others. The profile's height is
sqrt((cost(v) - best cost) / unit), which is linear in v for a linear model (Bates and Watts, 1988,
chapter 6). An interval ends where the height reaches a quantile, or at a bound. The secant method
looks for that place and, once it has been overshot, regula falsi with some bisections.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.fitting import marquardt
from hde_jax.fitting.marquardt import MarquardtState
from hde_jax.fitting.task import Expansion, Task
from hde_jax.objective.layout import array_module
from hde_jax.trees import AnyArray, choose

_TOLERANCE = 1e-3  # of an end's distance from the best point
_REFITTED = 1e-4  # the fall in chi-square that a descent may leave undone
_LOWER = 0.1  # a fall in chi-square below the best that spoils an interval
_MOST_STEPS = 200  # of one descent
_MOST_ROUNDS = 60
_MOST_GROWTH = 4.0  # of the distance, in one round
_TABULATED = np.append(np.inf, np.arange(200.0, 0, -1))  # degrees of freedom


class Contour(NamedTuple):
    """The level of the cost at which intervals end."""

    centre: Array  # the best point, in search coordinates
    cost: Array  # there
    unit: Array  # the cost of one unit of chi-square
    height: Array
    stderr: Array  # in search coordinates


class ProfilePoint(NamedTuple):
    distance: Array  # of the held parameter from its best value
    height: Array


class Profiles(NamedTuple):
    """With a leading axis of 2 D: the lower ends of all coordinates, and then the upper ones."""

    descent: MarquardtState
    direction: Array  # [D]: -1 or 1 for the held coordinate, and 0 for the others
    distance: Array  # where it is held now; at last, the interval's end, or NaN
    inside: ProfilePoint
    inside_point: Array
    outside: ProfilePoint  # at an infinite distance until there is one
    rounds: Array
    is_done: Array


def quantiles_for(level: float | None) -> np.ndarray | None:
    """Those of Student's t, as the table that `height_for` takes."""
    if level is None:
        return None
    from scipy import stats

    return stats.t.ppf((1 + level) / 2, _TABULATED)


def height_for(quantiles: AnyArray, dof: AnyArray, is_absolute: AnyArray) -> Array:
    """If the errors' size is known, it is the quantile of the normal distribution."""
    xp = array_module(quantiles, dof, is_absolute)
    inverse = xp.where(is_absolute, 0, 1 / xp.maximum(dof, 1))
    table = (xp.asarray(column, inverse.dtype) for column in (1 / _TABULATED, quantiles))
    return xp.interp(inverse, *table).astype(dof.dtype)


def start(task: Task, contour: Contour) -> Profiles:
    identity = jnp.eye(task.space.dim, dtype=task.space.dtype)
    return jax.vmap(partial(_start_one, task, contour))(jnp.concatenate([-identity, identity]))


def tell(task: Task, contour: Contour, profiles: Profiles, found: Expansion) -> Profiles:
    """Takes in the evaluation of every profile's `descent.trial`."""
    return jax.vmap(partial(_tell_one, task, contour))(profiles, found)


def ends(task: Task, contour: Contour, profiles: Profiles) -> AnyArray:
    """[2, D], as the model sees them."""
    xp, space = array_module(task, contour, profiles), task.space
    moves = (profiles.direction.sum(1) * profiles.distance).reshape(2, space.dim)
    bounds = xp.stack([space.floor, space.ceiling])
    is_at_bound = xp.abs(moves) >= xp.abs(bounds - contour.centre[None])
    points = xp.where(is_at_bound, bounds, contour.centre[None] + xp.nan_to_num(moves))
    points = space.decode(points, xp)
    if space.unlimited is not None:
        infinite = xp.copysign(xp.inf, bounds)
        points = xp.where(is_at_bound & space.unlimited.mask[None], infinite, points)
    return xp.where(xp.isnan(moves), xp.nan, points)


def _start_one(task: Task, contour: Contour, direction: Array) -> Profiles:
    space, is_held = task.space, direction != 0
    zero = jnp.zeros((), space.dtype)
    room, distance = _room(task, contour, direction), _first_distance(task, contour, direction)
    is_known = jnp.isfinite(contour.cost + contour.unit) & (contour.unit > 0)
    is_needed = is_known & (is_held & space.continuous).any() & (room > 0)
    return Profiles(
        descent=_descent_at(task, contour, contour.centre, direction, distance),
        direction=direction,
        distance=jnp.where(is_needed, distance, jnp.where(is_known, zero, jnp.nan)),
        inside=ProfilePoint(zero, zero),
        inside_point=contour.centre,
        outside=ProfilePoint(zero + jnp.inf, zero + jnp.inf),
        rounds=jnp.int32(0),
        is_done=~is_needed,
    )


def _first_distance(task: Task, contour: Contour, direction: Array) -> Array:
    width = jnp.where(direction != 0, task.space.upper - task.space.lower, 0).sum()
    guess = contour.height * jnp.where(direction != 0, contour.stderr, 0).sum()
    distance = jnp.where(guess > 0, jnp.minimum(guess, width / 10), width / 100)
    return jnp.minimum(distance, _room(task, contour, direction))


def _room(task: Task, contour: Contour, direction: Array) -> Array:
    """The distance to the bound."""
    bounds = jnp.where(direction > 0, task.space.ceiling, task.space.floor)
    return jnp.sum(direction * (bounds - contour.centre))


def _descent_at(
    task: Task, contour: Contour, origin: Array, direction: Array, distance: Array
) -> MarquardtState:
    point = jnp.where(direction != 0, contour.centre + direction * distance, origin)
    point = jnp.clip(point, task.space.floor, task.space.ceiling)
    return marquardt.start(task, point, marquardt.SLIGHT_DAMPING / 10)


def _tell_one(task: Task, contour: Contour, profile: Profiles, found: Expansion) -> Profiles:
    movable = task.space.continuous & (profile.direction == 0)
    descent = marquardt.advance(task, movable, profile.descent, found)
    cost = marquardt.feasible_cost(task, descent)
    is_level = (descent.promised <= _REFITTED * contour.unit) & jnp.isfinite(cost)
    ended = is_level & marquardt.is_undamped(descent)
    ended |= marquardt.has_converged(task, descent) | (descent.steps >= _MOST_STEPS)
    moved = profile._replace(descent=descent)
    moved = choose(ended, _next_round(task, contour, moved, cost), moved)
    return choose(profile.is_done, profile, moved)


def _next_round(task: Task, contour: Contour, profile: Profiles, cost: Array) -> Profiles:
    height = jnp.sqrt(jnp.maximum(cost - contour.cost, 0) / contour.unit)
    here, is_inside = ProfilePoint(profile.distance, height), height < contour.height
    inside, outside = choose(is_inside, (here, profile.outside), (profile.inside, here))
    is_refuted = is_inside & (here.distance >= outside.distance)
    outside = jax.tree.map(lambda number: jnp.where(is_refuted, jnp.inf, number), outside)
    inside_point = jnp.where(is_inside, profile.descent.point, profile.inside_point)
    room = _room(task, contour, profile.direction)

    rise = jnp.maximum(height - profile.inside.height, 0)
    secant = (contour.height - height) * (here.distance - profile.inside.distance) / rise
    farther = jnp.fmin(here.distance + secant, jnp.minimum(_MOST_GROWTH * here.distance, room))
    bracket = outside.distance - inside.distance
    share = (contour.height - inside.height) / (outside.height - inside.height)
    bisects = jnp.isinf(outside.height) | (profile.rounds % 3 == 2)
    between = inside.distance + bracket * jnp.where(bisects, 0.5, share)
    # A refit that began where the model has no value may succeed from nearer by.
    retries = is_inside & jnp.isinf(outside.height) & (profile.rounds % 2 == 1)
    between = jnp.where(retries, outside.distance, between)
    distance = jnp.where(jnp.isfinite(bracket), between, farther)

    is_found = jnp.abs(height - contour.height) <= _TOLERANCE * contour.height
    is_found |= is_inside & (here.distance >= room)
    # The profile jumps here, as at a constraint or where the model has no value.
    is_jump = bracket <= _TOLERANCE * inside.distance
    nearest = jnp.finfo(cost.dtype).eps ** 0.5 * _first_distance(task, contour, profile.direction)
    is_jump |= (inside.distance == 0) & (bracket <= nearest)
    is_lower = cost < contour.cost - _LOWER * contour.unit  # so the fit was not at the minimum
    is_open = (profile.rounds >= _MOST_ROUNDS) & jnp.isinf(outside.distance)  # as under a `Near`
    is_lost = is_lower | ((profile.rounds >= _MOST_ROUNDS) & ~is_open)
    distance = jnp.where(is_found, here.distance, jnp.where(is_jump, inside.distance, distance))
    # The other parameters go on along the line from the best point, as in a linear model.
    onward = jnp.where(inside.distance > 0, distance / inside.distance, 1)
    origin = contour.centre + onward * (inside_point - contour.centre)
    return profile._replace(
        descent=_descent_at(task, contour, origin, profile.direction, distance),
        distance=jnp.where(is_lost, jnp.nan, jnp.where(is_open, room, distance)),
        inside=inside,
        inside_point=inside_point,
        outside=outside,
        rounds=profile.rounds + 1,
        is_done=is_found | is_jump | is_open | is_lost,
    )
