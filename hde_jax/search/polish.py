"""BFGS inside a box, one evaluation per step.

The solvers of optimistix and optax know no bounds, and their line searches neither count
evaluations against a budget nor keep them inside a box. This one projects every step, and
brackets the weak Wolfe conditions by bisection, which copes with kinks and with NaN.
It works in units of the box's widths.

The first descent starts at the best point. What it leaves of the reserve goes to *hops*: descents
from the best point with some coordinates redrawn.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.inputs.space import Space
from hde_jax.operators.crossover import binomial
from hde_jax.operators.randomness import Stream
from hde_jax.operators.sampling import uniform_points
from hde_jax.trees import choose

_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9
_FIRST_STEP = 1e-3
_LINE_SEARCH_TRIES = 50
_LARGEST_HOPPING = 100  # dimensions; a step's cost grows with their square
_HOP_STEPS_PER_DIMENSION = 50


class LineSearch(NamedTuple):
    step: Array
    too_short: Array
    too_long: Array
    tries: Array


class Polish(NamedTuple):
    started: Array
    done: Array
    point: Array
    value: Array
    gradient: Array
    inverse_hessian: Array
    curvature_known: Array
    direction: Array
    line: LineSearch
    leads: Array  # whether this descent has found the best point
    hops: Array
    steps: Array  # of the current descent


def _new_line_search(dtype: jnp.dtype) -> LineSearch:
    one, zero, infinite = (jnp.full((), number, dtype) for number in (1, 0, jnp.inf))
    return LineSearch(one, zero, infinite, jnp.int32(0))


def unstarted(space: Space) -> Polish:
    zeros, no = jnp.zeros_like(space.lower), jnp.bool(False)
    identity = jnp.eye(space.dim, dtype=space.dtype)
    line, none = _new_line_search(space.dtype), jnp.int32(0)
    return Polish(no, no, zeros, zeros[0], zeros, identity, no, zeros, line, no, none, none)


def continuous_widths(space: Space) -> Array:
    """The box's widths, with 0 for the coordinates that the polish leaves alone."""
    width = space.upper - space.lower
    return width if space.integer is None else jnp.where(space.integer, 0, width)


def next_point(polish: Polish, space: Space, best: Array, random: Stream) -> Array:
    redrawn = binomial(random, space.dim, random.uniform("share", space.dtype))[0]
    redrawn &= (polish.hops > 0) & (continuous_widths(space) > 0)
    start = jnp.where(redrawn, uniform_points(random, "hop", space.lower, space.upper)[0], best)
    moved = polish.point + polish.line.step * polish.direction * continuous_widths(space)
    inside = jnp.clip(jnp.where(jnp.isnan(moved), polish.point, moved), space.lower, space.upper)
    return jnp.where(polish.started, inside, start)


def hop_when_done(polish: Polish, space: Space, found_best: Array, allowed: Array) -> Polish:
    """Starts another descent when this one is over, or is long and still behind the best point."""
    if space.dim > _LARGEST_HOPPING:
        return polish
    polish = polish._replace(leads=polish.leads | found_best, steps=polish.steps + 1)
    lagging = ~polish.leads & (polish.steps >= _HOP_STEPS_PER_DIMENSION * space.dim)
    hops = allowed & (polish.done | lagging) & (continuous_widths(space) > 0).any()
    return choose(hops, unstarted(space)._replace(hops=polish.hops + 1), polish)


def update(polish: Polish, space: Space, point: Array, value: Array, gradient: Array) -> Polish:
    """Takes in the evaluation of `next_point`. An infeasible point comes with value inf."""
    width = continuous_widths(space)
    gradient = jnp.nan_to_num(gradient * width, nan=0, posinf=0, neginf=0)
    move = (point - polish.point) / jnp.where(width > 0, width, 1)
    slope = jnp.minimum(polish.gradient @ move, 0)
    descends = (value < polish.value) & (value <= polish.value + _SUFFICIENT_DECREASE * slope)
    unmoved = (point == polish.point).all()
    line = polish.line
    at_wall = (((point == space.lower) | (point == space.upper)) & (move != 0)).any()
    tired = line.tries >= _LINE_SEARCH_TRIES // 2
    accepted = descends & ((gradient @ move >= _CURVATURE * slope) | at_wall | tired)

    too_short = jnp.where(descends | unmoved, line.step, line.too_short)
    too_long = jnp.where(descends | unmoved, line.too_long, line.step)
    step = jnp.where(too_short > 0, (too_short + too_long) / 2, too_long / 4)
    step = jnp.where(jnp.isinf(too_long), 4 * too_short, step)
    searching = polish._replace(line=LineSearch(step, too_short, too_long, line.tries + 1))

    arrived = polish._replace(started=jnp.bool(True), point=point, value=value, gradient=gradient)
    change = jnp.where(move != 0, gradient - polish.gradient, 0)
    arrived = choose(polish.started, _with_curvature(arrived, move, change), arrived)

    # After a failed line search, forget the curvature; if none was known, the polish is over.
    failed = (line.tries >= _LINE_SEARCH_TRIES) | (unmoved & jnp.isfinite(line.too_long))
    afresh = polish._replace(curvature_known=jnp.bool(False), done=~polish.curvature_known)
    moves_on = accepted | ~polish.started
    turned = _with_direction(choose(moves_on, arrived, afresh), space)
    return choose(moves_on | failed, turned, searching)


def _with_curvature(polish: Polish, move: Array, change: Array) -> Polish:
    """The BFGS update of the inverse Hessian, skipped where it would not stay positive."""
    curvature, size = move @ change, jnp.abs(change).max()
    scale = (curvature / size) / (change @ (change / size))
    identity = jnp.eye(move.shape[0], dtype=move.dtype)
    old = jnp.where(polish.curvature_known, polish.inverse_hessian, scale * identity)
    image, unit = old @ change, move / curvature
    new = (
        old + jnp.outer(unit, (curvature + change @ image) * unit - image) - jnp.outer(image, unit)
    )
    usable = (curvature > 0) & jnp.isfinite(new).all()
    return choose(usable, polish._replace(inverse_hessian=new, curvature_known=usable), polish)


def _with_direction(polish: Polish, space: Space) -> Polish:
    """Starts a line search over the coordinates that no wall holds."""
    held = jnp.where(polish.gradient > 0, polish.point <= space.lower, polish.point >= space.upper)
    held |= continuous_widths(space) == 0
    gradient = jnp.where(held, 0, polish.gradient)
    steepness = jnp.abs(gradient).max()
    cautious = _FIRST_STEP * (gradient / jnp.where(steepness > 0, steepness, 1))
    direction = -jnp.where(polish.curvature_known, polish.inverse_hessian @ gradient, cautious)
    return polish._replace(
        direction=jnp.where(held, 0, direction),
        line=_new_line_search(space.dtype),
        done=polish.done | (steepness == 0) | jnp.isinf(polish.value),
    )


def difference_probes(point: Array, space: Space) -> Array:
    """[1 + D, D]: the point and a neighbour along each axis, for objectives without autodiff."""
    width = continuous_widths(space)
    step = jnp.finfo(space.dtype).eps ** 0.5 * jnp.maximum(jnp.abs(point), 1e-3 * width)
    step = jnp.minimum(step, width / 2)
    shifted = jnp.where(point + step <= space.upper, point + step, point - step)
    shifted = jnp.clip(shifted, space.lower, space.upper)
    neighbours = jnp.where(jnp.eye(space.dim, dtype=bool), shifted[None], point[None])
    return jnp.concatenate([point[None], neighbours])


def difference_gradient(probes: Array, values: Array) -> Array:
    return (values[1:] - values[0]) / (jnp.diagonal(probes[1:]) - probes[0])
