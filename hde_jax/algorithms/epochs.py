"""The restart plan of `AdaptiveHDE`: which kind of search runs, for how long, and when it is over.

Every test compares values with values, so none depends on the objective's scale or offset.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import Turn
from hde_jax.operators.selection import Fitness, better, choose

_FULL_LENGTH = 4500  # evaluations per dimension that warrant the full population
_FLAT = 50  # in rounding errors
_HOPELESS = 0.01
_STALL = 60


class Epoch(NamedTuple):
    is_gaussian: Array
    start: Array  # in evaluations
    length: Array  # as planned, for an epoch of DE
    first_size: Array
    best: Fitness
    improved_at: Array

    def age(self, turn: Turn) -> Array:
        return turn.nfev - self.start

    def progress(self, turn: Turn) -> Array:
        return jnp.minimum(self.age(turn).astype(turn.dtype) / self.length, 1)


def planned(turn: Turn, share: float, sizes: tuple[int, int], worst: Fitness) -> Epoch:
    """An epoch of DE that starts now, with a population between `sizes` that suits its length."""
    budget, spent = turn.budget.astype(turn.dtype), turn.nfev.astype(turn.dtype)
    # A budget that is endless in effect, as with max_time, is spent in ever longer epochs.
    longest = jnp.maximum(spent, 2e5 * share * turn.dim)
    length = jnp.clip(jnp.minimum(share * budget, budget - spent), 1, longest)
    size = sizes[1] * (length / (_FULL_LENGTH * turn.dim)) ** 0.5
    first_size = jnp.clip(size, *sizes).astype(jnp.int32)
    return Epoch(jnp.bool(False), turn.nfev, length, first_size, worst, turn.nfev)


def with_best(epoch: Epoch, best: Fitness, turn: Turn) -> Epoch:
    seen = choose(better(best, epoch.best), (best, turn.nfev), (epoch.best, epoch.improved_at))
    return epoch._replace(best=seen[0], improved_at=seen[1])


def has_settled(best: Fitness, worst: Fitness, record: Fitness) -> Array:
    """Whether the members are equal to rounding, or too alike to beat an earlier epoch's best."""
    spread = worst.value - best.value
    flat = spread <= _FLAT * jnp.finfo(spread.dtype).eps * jnp.abs(best.value)
    hopeless = better(record, best) & (spread < _HOPELESS * (best.value - record.value))
    return (flat | hopeless) & (best.excess is None or best.excess == worst.excess)


def has_stalled(epoch: Epoch, turn: Turn, generation_size: Array) -> Array:
    return (turn.nfev - epoch.improved_at).astype(turn.dtype) > _STALL * generation_size
