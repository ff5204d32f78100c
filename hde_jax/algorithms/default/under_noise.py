"""The plan for a noisy objective, where a single value says little.

The pool and the Gaussian explore, and the point at which each slot ends races the one that the run
reports. In the last third of the budget, the Gaussian refines that point and averages the noise
away. The mean of a race's winner comes from evaluations that had no say in it, so it is unbiased.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import Estimate, Stage
from hde_jax.algorithms.default.gaussian import WIDE, GaussianSearch
from hde_jax.algorithms.default.plan import Plan, Slot, TeamState, horizon, own_memory, with_own
from hde_jax.algorithms.default.pool import PoolSearch
from hde_jax.algorithms.default.search import DefaultSettings, Search
from hde_jax.algorithms.operators import ratio_or_zero
from hde_jax.algorithms.selection import Fitness, better
from hde_jax.algorithms.turn import Turn
from hde_jax.trees import choose, tree_rows

_SHORTEST_RACE = 6  # evaluations: two of each point, and two for the estimate
_CLEAR_LEAD = 2  # standard errors by which the holder must be better to stay
_POOL, _GAUSSIAN, RACE_STAGE = range(3)  # their stages
_EXPLORATION = 0.65  # of the budget
_POOL_SHARE = 0.1
_RACE_SHARE = 0.06  # of the slot before it, or for the last race, of the budget
_REFINING_STEP_SIZE = WIDE / 8
_SHORTEST_EXPLORATION = 200  # evaluations per dimension; with fewer, one Gaussian has them all


class Moments(NamedTuple):
    """Running moments of one point's finite values."""

    count: Array  # type: ignore[assignment]
    mean: Array
    squares: Array  # of the deviations from the mean
    failures: Array
    violation: Array

    def add(self, fitness: Fitness, chosen: Array) -> "Moments":
        """Merges in the chosen values by the pairwise update of Chan, Golub and LeVeque (1979)."""
        used = chosen & jnp.isfinite(fitness.value)
        added = used.sum(dtype=self.mean.dtype)
        mean = ratio_or_zero(jnp.where(used, fitness.value, 0).sum(), added)
        squares = jnp.where(used, (fitness.value - mean) ** 2, 0).sum()
        weight, shift = ratio_or_zero(added, self.count + added), mean - self.mean
        violations = jnp.zeros_like(mean) if fitness.violation is None else fitness.violation
        return Moments(
            count=self.count + added,
            mean=self.mean + weight * shift,
            squares=self.squares + squares + self.count * weight * shift**2,
            failures=self.failures + (chosen & ~used).sum(dtype=self.mean.dtype),
            violation=jnp.maximum(self.violation, jnp.where(used, violations, 0).max()),
        )

    @property
    def stderr(self) -> Array:
        return jnp.sqrt(self.squares / (self.count * (self.count - 1)))

    def fitness(self, like: Fitness) -> Fitness:
        """A point that mostly fails ranks last."""
        violation = None if like.violation is None else self.violation
        return Fitness(self.mean, violation, violation).worst_unless(self.count > self.failures)


class RaceMemory(NamedTuple):
    challenger: Array
    holder: Array
    tallies: Moments  # of the challenger, the holder, and the winner's fresh evaluations
    age: Array  # evaluations so far
    third: Array  # the evaluations that each of the three gets
    estimate: Estimate

    @classmethod
    def new(cls, turn: Turn, challenger: Array, length: Array, last: Estimate) -> "RaceMemory":
        """A race of `length` evaluations between a point and the one that the run reports."""
        tallies = Moments(*[jnp.zeros(3, turn.dtype)] * len(Moments._fields))
        return cls(challenger, turn.leader, tallies, jnp.zeros_like(length), length // 3, last)


class Race(Search[RaceMemory]):
    name = "race"

    @property
    def stage(self) -> Stage:
        return Stage(width=self.places)

    def init(self, turn: Turn) -> RaceMemory:
        unknown = Estimate(turn.leader, turn.leader_fitness, jnp.full((), jnp.nan, turn.dtype))
        return RaceMemory.new(turn, turn.leader, jnp.zeros_like(turn.nfev), unknown)

    def points_in_generation(self, memory: RaceMemory) -> Array:
        left = jnp.where(memory.age < 2 * memory.third, 2, 3) * memory.third - memory.age
        return jnp.minimum(left, self.width).astype(jnp.int32)

    def ask(self, memory: RaceMemory, turn: Turn) -> tuple[Array, None]:
        points = jnp.stack([memory.challenger, memory.holder, _winner(memory, turn)])
        return points[_sample_ids(memory, turn)], None

    def tell(
        self, memory: RaceMemory, turn: Turn, trials: Array, notes: None, fitness: Fitness
    ) -> RaceMemory:
        belongs = _sample_ids(memory, turn)[None] == jnp.arange(3)[:, None]
        tallies = jax.vmap(lambda tally, chosen: tally.add(fitness, chosen & turn.active))(
            memory.tallies, belongs
        )
        age = memory.age + turn.evaluated.astype(memory.age.dtype)
        memory, fresh = memory._replace(tallies=tallies, age=age), tree_rows(tallies, 2)
        estimate = Estimate(_winner(memory, turn), fresh.fitness(fitness), stderr=fresh.stderr)
        is_known = (age == 3 * memory.third) & (fresh.count > jnp.maximum(fresh.failures, 1))
        return memory._replace(estimate=choose(is_known, estimate, memory.estimate))

    def is_over(self, memory: RaceMemory) -> Array:
        return memory.age >= 3 * memory.third


def _sample_ids(memory: RaceMemory, turn: Turn) -> Array:
    order = memory.age + jnp.arange(turn.width)
    return jnp.where(order < 2 * memory.third, order % 2, 2)


def _winner(memory: RaceMemory, turn: Turn) -> Array:
    challenger, holder = tree_rows(memory.tallies, 0), tree_rows(memory.tallies, 1)
    margin = _CLEAR_LEAD * jnp.nan_to_num(jnp.hypot(challenger.stderr, holder.stderr))
    holder = holder._replace(mean=holder.mean + margin)
    stays = better(holder.fitness(turn.leader_fitness), challenger.fitness(turn.leader_fitness))
    return jnp.where(stays, memory.holder, memory.challenger)


class UnderNoise(Plan):
    def __init__(self, settings: DefaultSettings, width: int, uses_pool: bool) -> None:
        self._gaussian, self._race = GaussianSearch(settings, width), Race(settings, width)
        super().__init__([PoolSearch(settings, width), self._gaussian, self._race], uses_pool)

    def expected_evaluations(self, budget: int) -> list[float]:
        explores = _EXPLORATION * budget >= _SHORTEST_EXPLORATION * self.pool.settings.traits.dim
        pool, races = explores * _POOL_SHARE * budget, 2 * _RACE_SHARE * budget
        return [pool, budget - pool - races, races]

    def pool_length(self, turn: Turn) -> Array:
        return jnp.maximum(_POOL_SHARE * horizon(turn), 1)

    def next_slot(self, state: TeamState, turn: Turn) -> tuple[TeamState, Slot]:
        last, planned = state.memory.slot.stage, horizon(turn)
        is_first = last == self.opening_stage
        spent, left = (n.astype(turn.dtype) for n in (turn.nfev, turn.budget - turn.nfev))
        last_race = jnp.maximum(_RACE_SHARE * planned, _SHORTEST_RACE)
        # A slot can end a batch later than it is due to.
        before_last = left - last_race - turn.width
        races = (before_last < 1) | ~(is_first | (last == RACE_STAGE))

        exploration = _EXPLORATION * planned
        has_time = exploration >= _SHORTEST_EXPLORATION * turn.dim
        explores = has_time & (spent < 0.9 * exploration)
        by_pool = is_first & has_time & self.uses_pool
        chosen = jnp.where(races, RACE_STAGE, jnp.where(by_pool, _POOL, jnp.int32(_GAUSSIAN)))
        gaussian, own = self._gaussian, own_memory(state, self._gaussian)
        refining = gaussian.refining(own, turn, jnp.where(is_first, WIDE, _REFINING_STEP_SIZE))
        restarted = choose(explores, gaussian.started(own, turn, None), refining)
        searching = choose(by_pool, state, with_own(state, gaussian, restarted))
        racing = with_own(state, self._race, self._new_race(state, turn, before_last))

        most = jnp.where(explores, exploration - spent, planned - spent)
        most = jnp.where(by_pool, self.pool_length(turn), most)
        most = jnp.where(races, left, jnp.minimum(most, before_last))
        return choose(races, racing, searching), Slot.new(chosen, turn, most)

    def _new_race(self, state: TeamState, turn: Turn, before_last: Array) -> RaceMemory:
        """The challenger is the point at which the last slot ended."""
        slot, left = state.memory.slot, (turn.budget - turn.nfev).astype(turn.dtype)
        length = jnp.maximum(_RACE_SHARE * slot.spent(turn), turn.width)
        length = jnp.maximum(jnp.where(before_last - length < 1, left, length), 3)
        of_gaussian = own_memory(state, self._gaussian).noise.average
        challenger = jnp.where(slot.stage == _POOL, state.population[state.best], of_gaussian)
        last = own_memory(state, self._race).estimate
        return RaceMemory.new(turn, challenger, length.astype(turn.nfev.dtype), last)

    def points_in_generation(self, state: TeamState, turn: Turn) -> Array:
        """A slot stops at the end of a batch, so that the last race has its evaluations."""
        began_at = turn.nfev - jnp.asarray(turn.start, turn.nfev.dtype)
        left = jnp.clip(state.memory.slot.ends_at - began_at, 1, 2**30).astype(jnp.int32)
        whole_batches = -(-left // turn.width) * turn.width
        return jnp.minimum(super().points_in_generation(state, turn), whole_batches)
