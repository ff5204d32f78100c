"""Many short descents, a few at a time, until the best minimum is beyond reasonable doubt.

The first starts at the search's best point. *Fresh* ones start anywhere in the box. Once several
minima are known, half are *hops*, which start at the best point with some coordinates redrawn.

A descent ends early if its next step leads into a known minimum, or if it cannot catch up with the
best. Where minima are many, most descents are *hasty*: they go on only while each Gauss-Newton step
promises a good part of the way down to the best. That step solves for the linear parameters, so for
a sinusoid, two evaluations give the periodogram's power at the point's period.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.algorithms.minima import Ends, Minima
from hde_jax.algorithms.randomness import Stream
from hde_jax.algorithms.selection import Fitness, best_index, better
from hde_jax.core.result import Status
from hde_jax.fitting import marquardt, minima
from hde_jax.fitting.marquardt import MarquardtState
from hde_jax.fitting.task import Expansion, Quadratic, Task
from hde_jax.objective.layout import array_module
from hde_jax.objective.space import Space
from hde_jax.trees import choose, tree_rows
from hde_jax.xla.lockstep import update_if

FIRST, FRESH, HOP, HASTY = range(4)
MINIMA_BEFORE_HOPS = 3
_HASTY_SHARE = 0.9  # of the starts, where minima are many
_NEAR_END = 0.1  # of the cost: a promised fall that is small enough to be believed
_HOPELESS, _HOPELESS_IF_HASTY = 0.01, 0.3  # of the way down to the best cost
_SAME_SCALE = 0.9  # of a robust loss
_DECADES = 3  # by which a start may be drawn towards zero


class Descents(NamedTuple):
    """The fields' paths name the arrays in a saved file."""

    current: MarquardtState  # with a leading axis, like the next two
    kinds: Array
    redrawn: Array  # the coordinates that started at random
    key: Array
    turn: Array
    best_point: Array  # as the model sees it
    best: Fitness
    best_sensitivity: Array
    best_autocorrelation: Array
    nfev: Array
    improved_at: Array
    minima: Minima
    fresh_ended: Array
    is_settled: Array
    loss_scale: Array | None  # if it is being estimated, the one that all costs here are for
    best_loss_scale: Array | None  # the one that the best point suggests
    has_lost_slopes: Array  # whether autodiff has proved wrong, so that differences take its place

    def after(self, evaluations: Array) -> "Descents":
        return self._replace(nfev=self.nfev + evaluations.astype(self.nfev.dtype))


def start(task: Task, width: int, run: Array, point: Array, best: Fitness, nfev: Array) -> Descents:
    """`width` descents that follow a search which ended with this point."""
    space, positions = task.space, jnp.arange(width, dtype=jnp.int32)
    key = Stream.of(task.seed, run, jnp.arange(2, dtype=jnp.int32)).bits("descents")
    fresh = _fresh_points(Stream.of(key, 0, positions), space)
    points = jnp.where(positions[:, None] == 0, space.encode(point)[None], fresh)
    return Descents(
        current=jax.vmap(partial(marquardt.start, task))(points),
        kinds=jnp.where(positions == 0, jnp.int32(FIRST), FRESH),
        redrawn=jnp.broadcast_to(positions[:, None] > 0, points.shape),
        key=key,
        turn=jnp.int32(0),
        best_point=point,
        best=best,
        best_sensitivity=jnp.zeros_like(point),
        best_autocorrelation=jnp.ones((), space.dtype),
        nfev=nfev,
        improved_at=nfev,
        minima=Minima.empty(jnp.zeros((minima.KEPT, space.dim), space.dtype)),
        fresh_ended=jnp.int32(0),
        is_settled=jnp.bool(False),
        loss_scale=task.first_loss_scale,
        best_loss_scale=task.first_loss_scale,
        has_lost_slopes=jnp.bool(False),
    )


def status(task: Task, descents: Descents) -> Array:
    """RUNNING if another step is due, else why not. The descents may have an axis of runs."""
    xp = array_module(task, descents)
    is_feasible = descents.best.violation == 0
    is_exact = descents.best.value <= 4 * marquardt.resolution(0 * task.signal, task.signal)
    ends = {
        Status.INVALID_BOUNDS: ~task.space.is_valid(),
        Status.NO_FINITE_VALUE: xp.isnan(task.signal),
        Status.TARGET_REACHED: is_feasible & (descents.best.value <= task.target),
        Status.CONVERGED: is_feasible & (descents.is_settled | is_exact),
        Status.STALLED: descents.nfev - descents.improved_at >= task.stall_evals,
        Status.BUDGET_SPENT: task.budget - descents.nfev < task.step_cost,
    }
    conditions = xp.broadcast_arrays(*ends.values())
    return xp.select(conditions, list(map(np.int32, ends)), np.int32(Status.RUNNING))


def ask(task: Task, descents: Descents) -> tuple[Array, Array, Array | None, Array]:
    """The arguments of `Model.expand` for the points to evaluate next."""
    shares = sensitivity(task, descents.current.quadratic)
    return descents.current.trial, shares, descents.loss_scale, descents.has_lost_slopes


def sensitivity(task: Task, quadratics: Quadratic) -> Array:
    """[n, D]: the share by which the model changes across each coordinate's width."""
    xp = array_module(task, quadratics)
    size = task.signal + xp.sqrt(quadratics.cost)
    shares = xp.sqrt(xp.diagonal(quadratics.normal, axis1=1, axis2=2)) / size[:, None]
    return xp.where(xp.isfinite(shares), shares, 0)


def tell(task: Task, descents: Descents, found: Expansion, evaluations: Array) -> Descents:
    """Takes in the evaluation of every descent's trial, and restarts those that have ended."""
    descents = _with_best(task, descents.after(evaluations), found)
    advance = partial(marquardt.advance, task, task.space.continuous)
    descents = descents._replace(
        current=jax.vmap(advance)(descents.current, found), turn=descents.turn + 1
    )
    cost = jax.vmap(partial(marquardt.feasible_cost, task))(descents.current)
    ends, ended, leads = _ends(task, descents, cost)
    is_improving = (leads & ~ended).any()

    def with_ends() -> Descents:
        recorded = _with_ends(task, descents, ends, ended & jnp.isfinite(cost), is_improving)
        return _with_smaller_loss_scale(task, _restart(task, recorded, ended), is_improving)

    # Many turns need none of that.
    has_news = ended.any() | minima.is_outdated(task, descents.minima, descents.best.value)
    return update_if(has_news, with_ends, descents)


def _ends(task: Task, descents: Descents, cost: Array) -> tuple[Ends, Array, Array]:
    """The minima that were reached, which descents have ended, and which are in the lead."""
    current, known, best = descents.current, descents.minima, descents.best.value
    leads = (cost <= best + marquardt.resolution(best, task.signal)) | (descents.kinds == FIRST)
    fall, aim = jax.vmap(partial(marquardt.step_in_sight, task))(current)
    limit = cost - jnp.maximum(fall, 0)

    # A descent that is behind only has to show where it is going.
    is_behind = jnp.isfinite(cost) & ~leads
    is_slow = is_behind & (fall <= minima.coarse_tolerance(task) * cost)
    destination = minima.heading_for(task, known, aim, limit)
    is_repeat = is_behind & (fall <= _NEAR_END * cost) & jnp.isfinite(destination)
    is_catching_up = leads | (fall > (cost - best) / 2)
    most_steps = jnp.where(is_catching_up, 300 * task.space.dim, 20 + 10 * task.space.dim)
    has_arrived = jax.vmap(partial(marquardt.has_converged, task))(current)
    has_arrived |= is_slow | is_repeat | (current.steps > most_steps.astype(jnp.int32))

    # Once the archive is full, it matters no more how many poor minima there are.
    is_hopeless = (limit > known.costs[-1]) & (fall < _HOPELESS * (cost - best))
    is_hopeless |= (descents.kinds == HASTY) & (fall < _HOPELESS_IF_HASTY * (cost - best))
    is_given_up = is_behind & is_hopeless
    costs = jnp.where(is_repeat, destination, jnp.where(is_slow, limit, cost))
    points = jnp.where(is_repeat[:, None], aim, current.point)
    ends = Ends(points, jnp.where(has_arrived, costs, jnp.inf), descents.redrawn)
    return ends, has_arrived | is_given_up, leads


def _with_ends(
    task: Task, descents: Descents, ends: Ends, ended_feasible: Array, is_improving: Array
) -> Descents:
    """Records the minima that were reached, and decides whether that settles the fit."""
    space, quadratics = task.space, descents.current.quadratic
    best = jnp.where(descents.best.violation == 0, descents.best.value, jnp.inf)
    is_flat = (space.continuous[None] & (sensitivity(task, quadratics) == 0)).any(1)
    known = minima.record(
        task, descents.minima, ends, is_flat, space.encode(descents.best_point), best
    )
    is_counted = ended_feasible & (descents.kinds == FRESH)
    fresh_ended = descents.fresh_ended + is_counted.sum(dtype=jnp.int32)
    is_enough = minima.is_settled(
        task, known, fresh_ended, descents.best_autocorrelation, descents.best_sensitivity
    )
    is_settled = is_enough & ~is_improving
    return descents._replace(minima=known, fresh_ended=fresh_ended, is_settled=is_settled)


def next_loss_scale(task: Task, descents: Descents) -> tuple[Array, Array]:
    """The one that the best point suggests, and whether it is clearly below the present one."""
    assert descents.loss_scale is not None
    rounding = np.finfo(task.space.dtype).eps ** 0.75 * task.signal / task.count**0.5
    scale = array_module(task, descents).maximum(descents.best_loss_scale, rounding)
    return scale, (scale > 0) & (scale < _SAME_SCALE * descents.loss_scale)


def _with_smaller_loss_scale(task: Task, descents: Descents, is_improving: Array) -> Descents:
    """Begins again from the best point, if its residuals are clearly less than the scale allows.

    The scale only ever shrinks, so this ends.
    """
    if descents.loss_scale is None:
        return descents
    scale, is_smaller = next_loss_scale(task, descents)
    shrinks = is_smaller & ~is_improving
    # No cost is higher at a smaller scale, so the best one holds until its point is evaluated.
    again = start(
        task, len(descents.kinds), descents.turn, descents.best_point, descents.best, descents.nfev
    )
    again = again._replace(
        key=descents.key, turn=descents.turn, has_lost_slopes=descents.has_lost_slopes
    )
    return choose(shrinks, again._replace(loss_scale=scale, best_loss_scale=scale), descents)


def _with_best(task: Task, descents: Descents, found: Expansion) -> Descents:
    costs = found.quadratic.cost
    violations = jnp.where(jnp.isinf(costs), jnp.inf, found.violation)
    fitness = Fitness(value=costs, violation=violations, excess=violations)
    leader = best_index(fitness)
    improves = better(fitness.at(leader), descents.best)
    point = task.space.decode(descents.current.trial)[leader]
    point, best = choose(
        improves, (point, fitness.at(leader)), (descents.best_point, descents.best)
    )
    # The first descent begins at the best point.
    is_at_best = improves | ((descents.kinds[0] == FIRST) & (descents.current.steps[0] == 0))
    row = jnp.where(improves, leader, 0)
    best_sensitivity, best_autocorrelation, best_loss_scale = choose(
        is_at_best,
        tree_rows(
            (sensitivity(task, found.quadratic), found.autocorrelation, found.loss_scale), row
        ),
        (descents.best_sensitivity, descents.best_autocorrelation, descents.best_loss_scale),
    )
    return descents._replace(
        best_point=point,
        best=best,
        best_sensitivity=best_sensitivity,
        best_autocorrelation=best_autocorrelation,
        best_loss_scale=best_loss_scale,
        improved_at=jnp.where(improves, descents.nfev, descents.improved_at),
    )


def _restart(task: Task, descents: Descents, ended: Array) -> Descents:
    """New starts for the descents that have ended."""
    space, found = task.space, descents.minima.found
    random = Stream.of(descents.key, descents.turn, jnp.arange(len(ended), dtype=jnp.int32))
    hops = (found > MINIMA_BEFORE_HOPS) & (random.integers("hop", 2) == 0)
    share = random.uniform("share", space.dtype)
    is_kept = hops[:, None] & (random.row_uniform("kept", space.dim, space.dtype) < share[:, None])
    # A hasty hop redraws at least the coordinate from which the best has been found least often.
    # The others redraw any, or the hardest one would never be kept while the rest are mended.
    is_hasty = (found > minima.KEPT) & (random.uniform("hasty", space.dtype) < _HASTY_SHARE)
    finds = jnp.where(is_hasty[:, None], descents.minima.finds.astype(space.dtype)[None], 0)
    doubts = finds + random.row_uniform("tie", space.dim, space.dtype)
    doubts = jnp.where(space.continuous[None], doubts, jnp.inf)
    is_kept &= doubts > doubts.min(1, keepdims=True)
    redrawn = jnp.where(ended[:, None], ~is_kept, descents.redrawn)
    best_point = space.encode(descents.best_point)
    points = jnp.where(redrawn, _fresh_points(random, space), best_point[None])
    kinds = jnp.where(is_hasty, HASTY, jnp.where(hops, jnp.int32(HOP), FRESH))
    starts = jax.vmap(partial(marquardt.start, task))(points)
    return descents._replace(
        current=jax.vmap(choose)(ended, starts, descents.current),
        kinds=jnp.where(ended, kinds, descents.kinds),
        redrawn=redrawn,
    )


def _fresh_points(random: Stream, space: Space) -> Array:
    """Half are uniform. The others lie nearer zero, as generous bounds overstate most sizes."""
    lower, upper = space.lower[None], space.upper[None]
    points = lower + (upper - lower) * random.row_uniform("start", space.dim, space.dtype)
    shrinks = (random.integers("shrinks", 2) == 0)[:, None] & space.continuous[None]
    if space.log_scale is not None:
        shrinks &= ~space.log_scale.mask[None]
    shrunk = points * 10.0 ** (-_DECADES * random.row_uniform("size", space.dim, space.dtype))
    is_inside = (lower <= shrunk) & (shrunk <= upper)
    return jnp.clip(jnp.where(shrinks & is_inside, shrunk, points), lower, upper)
