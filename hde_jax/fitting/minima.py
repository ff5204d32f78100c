"""When two of a fit's descents have ended in the same minimum, and how often it must be found."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.algorithms import minima as archive
from hde_jax.algorithms.minima import Ends, Minima
from hde_jax.fitting.marquardt import resolution
from hde_jax.fitting.task import Task
from hde_jax.objective.layout import array_module

KEPT = 12
_SAME_PLACE = 0.02  # of the box's width
_MANY_DESCENTS, _FEW_FINDS = 100, 5
_PLATEAU_DESCENTS = 1000
_TREND = 2.5  # standard deviations of the autocorrelation of white noise, which are 1 / sqrt(n)
_BARRIERS_COST = 1e-5  # in deviance, of keeping the means of counts just above zero
_CROWD = 20.0  # in chi-square; the best few of many fits to pure noise lie closer than this


def coarse_tolerance(task: Task) -> Array:
    """A share of the cost that is well below one data point's."""
    return array_module(task).minimum(1e-4, 0.1 / task.count)


def record(
    task: Task, minima: Minima, ends: Ends, is_flat: Array, best_point: Array, best: Array
) -> Minima:
    """`best_point` is in search coordinates, and `best` is its cost.

    `is_flat` marks the ends where a parameter has no effect. Those of equal cost are one minimum.
    """
    reach, blur = _SAME_PLACE * (task.space.upper - task.space.lower), _blur(task, ends.costs)
    # A copy elsewhere, as when two peaks swap places, is known by its equal cost.
    tight = 0.1 * coarse_tolerance(task) * best + _rounding(task, best)
    hits = (jnp.abs(ends.costs - best) <= tight) & jnp.isfinite(best)
    hits |= archive.matches(ends, best_point[None], best[None], reach, blur)[:, 0]
    reaches = jnp.where(is_flat[:, None, None], jnp.inf, reach[None, None])
    minima = archive.with_ends(minima, ends, reaches, blur)
    return archive.with_finds(minima, ends, hits, best, _blur(task, best))


def heading_for(task: Task, minima: Minima, trials: Array, limits: Array) -> Array:
    """The cost of the known minimum that each step leads to, both in place and in its cost.

    It is infinite where there is none.
    """
    reach = _SAME_PLACE * (task.space.upper - task.space.lower)
    aims = Ends(trials, limits, jnp.ones(trials.shape, bool))
    meets = archive.matches(aims, minima.points, minima.costs, reach, _blur(task, limits))
    return jnp.where(meets, minima.costs[None], jnp.inf).min(1)


def is_outdated(task: Task, minima: Minima, best: Array) -> Array:
    """Whether the best cost has fallen below that of the minimum whose finds are counted."""
    return best + _blur(task, best) < minima.level


def is_settled(
    task: Task, minima: Minima, fresh_ended: Array, autocorrelation: Array, sensitivity: Array
) -> Array:
    """The default's rule, mended for the two things that residuals tell of the best point.

    A minimum that stands out from all others after many descents needs few finds, or a narrow one
    would take the whole budget. One on a bound does not count as such, since a bound catches many
    descents. A plateau is easy to find too, and proves little if it leaves a trend.
    """
    space, best = task.space, minima.points[0]
    is_on_bound = (space.continuous & ((best <= space.floor) | (best >= space.ceiling))).any()
    stands_out = (fresh_ended >= _MANY_DESCENTS) & ~_is_crowded(task, minima) & ~is_on_bound
    enough = jnp.where(stands_out, _FEW_FINDS, jnp.int32(archive.ENOUGH_FINDS))
    effects = (sensitivity * (task.signal + jnp.sqrt(minima.level))) ** 2
    is_plateau = (task.space.continuous & (effects <= minima.level / task.count)).any()
    has_trend = autocorrelation > _TREND * task.count**-0.5
    is_suspect = is_plateau & has_trend & (fresh_ended < _PLATEAU_DESCENTS)
    return archive.is_settled(minima, fresh_ended, enough, task.space.continuous) & ~is_suspect


def is_doubtful(task: Task, minima: Minima) -> Array:
    """For descents that were cut short. A broad minimum in noise is soon found a few times."""
    is_one_of_many = (minima.found > KEPT) & _is_crowded(task, minima)
    is_proven = ~is_one_of_many | _was_found(task, minima, archive.ENOUGH_FINDS)
    return ~(_was_found(task, minima, 2) & is_proven)


def _is_crowded(task: Task, minima: Minima) -> Array:
    """Whether many other minima are nearly as low. The minima may have an axis of runs."""
    xp = array_module(task, minima)
    best = xp.broadcast_to(minima.level[..., None], minima.costs.shape)
    with np.errstate(all="ignore"):
        gaps = minima.costs - best
        is_near = (gaps > _blur(task, best)) & (gaps < _CROWD * best / task.count)
    return is_near.sum(-1) >= KEPT // 2


def _was_found(task: Task, minima: Minima, times: int) -> Array:
    """The minima may have an axis of runs."""
    among = array_module(task, minima).broadcast_to(task.space.continuous, minima.finds.shape)
    return archive.was_found(minima, times, among)


def _rounding(task: Task, cost: Array) -> Array:
    by_model = 4 * task.model_eps * task.signal * (cost / task.count) ** 0.5
    by_barrier = 0 if task.first_caution is None else _BARRIERS_COST
    return 4 * resolution(cost, task.signal) + by_model + by_barrier


def _blur(task: Task, cost: Array) -> Array:
    """How far the costs of two descents into one minimum may differ."""
    return 10 * coarse_tolerance(task) * cost + _rounding(task, cost)
