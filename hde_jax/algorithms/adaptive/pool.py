"""Heterogeneous DE that adapts its schemes, on a population that shrinks to one batch."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.adaptive import schemes
from hde_jax.algorithms.adaptive.attempt import TURNS, Attempt, has_settled
from hde_jax.algorithms.adaptive.schemes import Choices, Skills
from hde_jax.algorithms.base import SearchState
from hde_jax.algorithms.settings import static
from hde_jax.algorithms.staged import Stage, StagedAlgorithm
from hde_jax.algorithms.turn import Traits, Turn
from hde_jax.operators.randomness import Stream
from hde_jax.operators.sampling import uniform_points
from hde_jax.operators.selection import Fitness, best_index, better, not_worse, worst_index
from hde_jax.xla.barriers import computed_once, read_before_writing
from hde_jax.xla.indexing import rows, set_rows

_FULL_LENGTH = 4500  # evaluations per dimension that warrant the largest population
_STALL = 60  # batches without a better point
_WIDTH_PER_DROP = 32  # a generation can drop one member for so many points of a batch


class PoolMemory(NamedTuple):
    attempt: Attempt
    length: Array  # the evaluations planned for the attempt
    first_size: Array
    kept: Array  # how many of the first rows are evaluated as they are, and not redrawn
    cursor: Array  # the first member of the next batch
    scheme_ids: Array
    skills: Skills


PoolState = SearchState[PoolMemory]


class PoolSearch(StagedAlgorithm[PoolMemory]):
    """Each batch holds the trials of the next `width` members, round and round the population."""

    width: int = static(default=20)

    def stages(self, traits: Traits) -> tuple[Stage, ...]:
        return (Stage(width=self.width, turns=TURNS),)

    def init(self, state: SearchState[Any], turn: Turn, length: Array | None = None) -> PoolState:
        scheme_ids = turn.random.integers("scheme", len(schemes.in_dimension(turn.dim)))
        length = turn.budget.astype(turn.dtype) if length is None else length
        memory = self._fresh_memory(state, turn, length, scheme_ids)
        size = jnp.maximum(memory.first_size, turn.evaluated)  # all of x0
        return state._replace(size=size, memory=memory._replace(first_size=size, kept=size))

    def restarted(self, state: PoolState, turn: Turn, length: Array) -> PoolState:
        """A random population of a size that suits an attempt of `length` evaluations."""
        memory = self._fresh_memory(state, turn, length, state.memory.scheme_ids)
        unevaluated = state.fitness.worst_unless(jnp.bool(False))
        return state._replace(fitness=unevaluated, size=memory.first_size, memory=memory)

    def ask(self, state: PoolState, turn: Turn) -> tuple[Array, Choices]:
        memory, turn = state.memory, _for_members(state, turn)
        pool, parents = schemes.in_dimension(turn.dim), self.parents(state, turn)
        ids = rows(memory.scheme_ids, turn.members)
        choices = schemes.choose_controls(pool, memory.skills, ids, turn)
        trials = self.cross(state, turn, *schemes.vary(pool, state, turn, choices))
        redrawn = uniform_points(turn.random, "restart", turn.lower, turn.upper)
        newcomers = jnp.where((turn.members < memory.kept)[:, None], parents, redrawn)
        return jnp.where(_are_new(memory, turn)[:, None], newcomers, trials), choices

    def tell(
        self, state: PoolState, turn: Turn, trials: Array, notes: Choices, fitness: Fitness
    ) -> PoolState:
        memory, turn = state.memory, _for_members(state, turn)
        old, tried = state.fitness.at(turn.members), turn.active & ~_are_new(memory, turn)
        accepted, won = read_before_writing(
            (turn.active & not_worse(fitness, old), tried & better(fitness, old))
        )
        population, kept = jax.tree.map(
            lambda array, new: set_rows(array, turn.members, new, accepted),
            (state.population, state.fitness),
            (trials, fitness),
        )
        skills, ids = schemes.learn(memory.skills, notes, turn, won, tried)
        memory = memory._replace(
            attempt=memory.attempt.older(turn),
            cursor=(memory.cursor + turn.evaluated) % state.size,
            scheme_ids=set_rows(memory.scheme_ids, turn.members, ids, turn.active),
            skills=skills,
        )
        return state._replace(population=population, fitness=kept, memory=memory)

    def finish(self, state: PoolState, turn: Turn) -> PoolState:
        memory, progress = state.memory, self.progress(state, turn)
        best = state.fitness.at(best_index(state.fitness))
        worst = state.fitness.at(worst_index(state.fitness, state.in_use))
        attempt = memory.attempt.noting(best)
        is_ready = (turn.evaluated > 0) & ~_are_new(memory, turn)[0]
        # With xtol, the run is to end when this population collapses, so it must get that far.
        is_done = (turn.xtol == 0) & has_settled(best, worst, turn.leader_fitness)
        is_done |= (progress == 1) & (attempt.idle_batches(turn) > _STALL)
        attempt = attempt._replace(is_over=attempt.is_over | (is_ready & is_done))

        surplus = (memory.first_size - self.width).astype(turn.dtype) * (1 - progress)
        planned_size = self.width + jnp.round(surplus).astype(jnp.int32)
        drops = math.ceil(self.width / _WIDTH_PER_DROP)
        attempt, thins = computed_once((attempt, is_ready & (state.size - drops >= planned_size)))
        return _thinned(state._replace(memory=memory._replace(attempt=attempt)), drops, thins)

    def is_over(self, state: PoolState) -> Array:
        return state.memory.attempt.is_over

    def progress(self, state: PoolState, turn: Turn) -> Array:
        return jnp.minimum(state.memory.attempt.age.astype(turn.dtype) / state.memory.length, 1)

    def parents(self, state: PoolState, turn: Turn) -> Array:
        return rows(state.population, turn.members)

    @property
    def scheme_names(self) -> tuple[str, ...]:
        return tuple(scheme.name for scheme in schemes.POOL)

    def scheme_ids(self, state: PoolState) -> Array:
        places = [schemes.POOL.index(s) for s in schemes.in_dimension(state.population.shape[1])]
        return rows(jnp.array(places, jnp.int32), state.memory.scheme_ids)

    def _fresh_memory(
        self, state: SearchState[Any], turn: Turn, length: Array, scheme_ids: Array
    ) -> PoolMemory:
        most = len(state.population)
        size = most * jnp.sqrt(length / (_FULL_LENGTH * turn.dim))
        return PoolMemory(
            attempt=Attempt.new(turn),
            length=length,
            first_size=jnp.clip(size, self.population_size or self.width, most).astype(jnp.int32),
            kept=jnp.int32(0),
            cursor=jnp.int32(0),
            scheme_ids=scheme_ids,
            skills=schemes.first_skills(schemes.in_dimension(turn.dim), state),
        )


def _for_members(state: PoolState, turn: Turn) -> Turn:
    """The turn, for the members whose go it is."""
    members = state.memory.cursor + jnp.arange(turn.width, dtype=jnp.int32)
    members = jnp.where(members < state.size, members, members - state.size)
    return turn._replace(random=Stream.of(turn.random.words, turn.start, members))


def _are_new(memory: PoolMemory, turn: Turn) -> Array:
    """Which members of the batch have not been evaluated in this attempt."""
    return memory.attempt.age + jnp.arange(turn.width) < memory.first_size.astype(int)


def _thinned(state: PoolState, drops: int, needed: Array) -> PoolState:
    """If needed, `drops` interleaved sets of rows each replace their worst with their last.

    That spares sorting the population.
    """
    indices = jnp.arange(len(state.population), dtype=jnp.int32)
    last = state.size - 1 - jnp.arange(drops, dtype=jnp.int32)
    worst = jax.vmap(
        lambda row: worst_index(state.fitness, state.in_use & (indices % drops == row % drops))
    )(last)
    population, fitness, scheme_ids = jax.tree.map(
        lambda array: set_rows(array, worst, rows(array, last), needed),
        (state.population, state.fitness, state.memory.scheme_ids),
    )
    size = jnp.where(needed, state.size - drops, state.size)
    fitness = fitness.worst_unless(indices < size)
    memory = state.memory._replace(scheme_ids=scheme_ids, cursor=state.memory.cursor % size)
    return SearchState(population, fitness, best=best_index(fitness), size=size, memory=memory)
