"""The restart plan of `AdaptiveHDE`: which kind of search runs, for how long, and when it is over.

Every test compares values with values, so none depends on the objective's scale, and lengths are
shares of the box.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.adaptive.gaussian import Gaussian
from hde_jax.algorithms.base import SearchState
from hde_jax.algorithms.turn import Turn
from hde_jax.operators.sampling import uniform_points
from hde_jax.operators.selection import Fitness, better
from hde_jax.trees import choose
from hde_jax.xla.indexing import rows

_DE_SHARE = 0.45  # of the budget, where a Gaussian can take over
_FULL_LENGTH = 4500  # evaluations per dimension that warrant the largest population
_FLAT = 4  # rounding errors between the best and the worst member
_HOPELESS = 0.01  # that spread, as a share of the gap to the record
_STALL = 60  # batches without a better point
_WIDE = 0.2  # a restart's deviation; narrow ones are up to `_NARROWING` times smaller
_NARROWING = 100.0
_CAUTION = 4.0  # of a wide restart


class Epoch(NamedTuple):
    is_gaussian: Array
    start: Array  # like the next two, in evaluations
    length: Array  # as planned, for an epoch of DE
    improved_at: Array
    first_size: Array
    best: Fitness
    # About the epochs before this one:
    record: Fitness
    spent_on_de: Array
    gaussian_count: Array

    def age(self, turn: Turn) -> Array:
        return turn.nfev - self.start

    def progress(self, turn: Turn) -> Array:
        return jnp.minimum(self.age(turn).astype(turn.dtype) / self.length, 1)

    def newcomers(self, turn: Turn) -> Array:
        """Which members of the batch have not been evaluated in this epoch."""
        return self.age(turn) + jnp.arange(turn.width) < self.first_size.astype(int)

    def planned_size(self, turn: Turn) -> Array:
        """The population shrinks linearly to one batch."""
        surplus = (self.first_size - turn.width).astype(turn.dtype) * (1 - self.progress(turn))
        return turn.width + jnp.round(surplus).astype(jnp.int32)

    def noting(self, fitness: Fitness, turn: Turn) -> "Epoch":
        strict = fitness.tolerating(0.0)
        best, at = choose(
            better(strict, self.best), (strict, turn.nfev), (self.best, self.improved_at)
        )
        return self._replace(best=best, improved_at=at)

    def has_settled(self, best: Fitness, worst: Fitness) -> Array:
        """Whether the members are equal to rounding, or too alike to beat the record."""
        spread = worst.value - best.value
        flat = spread <= _FLAT * jnp.finfo(spread.dtype).eps * jnp.abs(best.value)
        hopeless = better(self.record, best) & (
            spread < _HOPELESS * (best.value - self.record.value)
        )
        return (flat | hopeless) & (best.excess is None or best.excess == worst.excess)

    def is_spent(self, turn: Turn, gaussian: Gaussian | None) -> Array:
        """DE ends on time if a Gaussian can carry on; all else ends when it stops improving."""
        is_due = self.progress(turn) == 1
        idle_batches = (turn.nfev - self.improved_at).astype(turn.dtype) / turn.width
        if gaussian is None:
            return is_due & (idle_batches > _STALL)
        return jnp.where(self.is_gaussian, idle_batches > _STALL * gaussian.caution, is_due)

    def following(
        self, turn: Turn, sizes: tuple[int, int], has_gaussian: bool, hand_over: Array
    ) -> "Epoch":
        """The next epoch. It is DE again if DE has had less than a third of the evaluations."""
        epoch = _de_epoch(turn, sizes, self.best.worst_unless(jnp.bool(False)), has_gaussian)
        spent_on_de = self.spent_on_de + jnp.where(self.is_gaussian, 0, self.age(turn))
        is_gaussian = has_gaussian & (hand_over | (spent_on_de > turn.nfev // 3))
        return epoch._replace(
            is_gaussian=is_gaussian,
            first_size=jnp.where(is_gaussian, turn.width, epoch.first_size),
            record=choose(better(self.best, self.record), self.best, self.record),
            spent_on_de=spent_on_de,
            gaussian_count=self.gaussian_count + self.is_gaussian.astype(int),
        )


def first(turn: Turn, sizes: tuple[int, int], worst: Fitness, has_gaussian: bool) -> Epoch:
    epoch = _de_epoch(turn, sizes, worst, has_gaussian)
    return epoch._replace(first_size=jnp.maximum(epoch.first_size, turn.evaluated))  # all of x0


def _de_epoch(turn: Turn, sizes: tuple[int, int], worst: Fitness, has_gaussian: bool) -> Epoch:
    """An epoch of DE that starts now, with a population between `sizes` that suits its length."""
    budget, spent = turn.budget.astype(turn.dtype), turn.nfev.astype(turn.dtype)
    # A budget that is endless in effect, as with max_time, is spent in ever longer epochs.
    horizon = jnp.minimum(budget, jnp.maximum(2 * spent, 1e5 * turn.dim))
    length = jnp.clip(budget - spent, 1, (_DE_SHARE if has_gaussian else 1) * horizon)
    size = jnp.clip(sizes[1] * jnp.sqrt(length / (_FULL_LENGTH * turn.dim)), *sizes)
    now, zero = turn.nfev, jnp.zeros_like(turn.nfev)
    return Epoch(
        jnp.bool(False), now, length, now, size.astype(jnp.int32), worst, worst, zero, zero
    )


def starting_gaussian(
    epoch: Epoch, state: SearchState[Any], turn: Turn, hand_over: Array | bool
) -> Gaussian:
    """One that carries on from the population, or a restart at a random place."""
    widths = jnp.where(turn.upper > turn.lower, turn.upper - turn.lower, 1)
    leader = rows(state.population, state.best)
    spread = (jnp.abs(state.population[: turn.width] - leader[None]) / widths[None]).mean(0)

    is_wide = epoch.gaussian_count % 2 == 1
    narrowing = _NARROWING ** turn.random.shared().uniform("deviation", turn.dtype)
    deviations = jnp.full_like(widths, _WIDE / jnp.where(is_wide, 1, narrowing))
    centre = uniform_points(turn.random, "centre", turn.lower, turn.upper)[0]
    caution = jnp.where(is_wide, _CAUTION, jnp.ones((), turn.dtype))
    return Gaussian.around(
        *choose(
            jnp.asarray(hand_over),
            (leader, spread, jnp.ones_like(caution)),
            (centre, deviations, caution),
        )
    )
