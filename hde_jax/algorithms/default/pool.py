"""The pool: heterogeneous DE that adapts its schemes, on a population that shrinks to one batch.

As in L-SHADE (Tanabe and Fukunaga 2014), the size falls linearly over the attempt, and the worst
members are dropped.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import Memory, SearchState
from hde_jax.algorithms.default.search import (
    Allotment,
    Attempt,
    DefaultSettings,
    Search,
    Start,
    has_settled,
)
from hde_jax.algorithms.operators import (
    Roles,
    best_of_random,
    binomial,
    by_scheme,
    distinct_donors,
    draw_crossover_rate,
    draw_scale_factor,
    merge_recipes,
    mutate,
    ratio_or_zero,
)
from hde_jax.algorithms.randomness import Stream
from hde_jax.algorithms.selection import Fitness, best_index, better, not_worse, worst_index
from hde_jax.algorithms.turn import Traits, Turn, put_all
from hde_jax.trees import PyTree, Tree, choose_rows
from hde_jax.xla.arrays import computed_once, rows, set_rows
from hde_jax.xla.linalg import exact_product

_TOURNAMENT = 6  # the fittest of so many random members is the p-best, which spares a sort
_CONTROL_RATE = 0.04  # per success
_SUCCESS_RATE = 0.01  # per trial
_SMALLEST_SHARE = 0.05
_LARGEST_UNCROSSED = 64  # dimensions; with more, a scheme without crossover converges too early
_FULL_LENGTH = 9000  # evaluations per dimension that warrant the largest population
_STALL = 60  # batches without a better point
_WIDTH_PER_DROP = 32  # a generation can drop one member for so many points of a batch


class LearningScheme(NamedTuple):
    name: str
    best_of_random: bool  # or else current-to-pbest/1
    crosses: bool  # without crossover, a scheme is rotation-invariant


POOL = (
    LearningScheme("pbest1bin", best_of_random=False, crosses=True),
    LearningScheme("pbest1", best_of_random=False, crosses=False),
    LearningScheme("bor1bin", best_of_random=True, crosses=True),
)


def in_dimension(dim: int) -> list[LearningScheme]:
    return [scheme for scheme in POOL if scheme.crosses or dim <= _LARGEST_UNCROSSED]


class SchemeMeans(NamedTuple):
    """Each scheme's running means of its successful F and CR, and its success rate."""

    F: Array
    CR: Array
    success: Array


class TrialSettings(NamedTuple):
    """One entry per trial."""

    scheme_ids: Array
    F: Array
    CR: Array


def initial_means(pool: Sequence[LearningScheme], state: SearchState[Memory]) -> SchemeMeans:
    """A low CR suits separable problems. Constraints couple the coordinates, and it stalls."""
    CR = 0.2 if state.fitness.violation is None else 0.9
    return SchemeMeans(
        *(jnp.full(len(pool), start, state.population.dtype) for start in (0.5, CR, 0.2))
    )


def choose_controls(
    pool: Sequence[LearningScheme], means: SchemeMeans, ids: Array, turn: Turn
) -> TrialSettings:
    F = draw_scale_factor(turn.random, rows(means.F, ids))
    CR = draw_crossover_rate(turn.random, rows(means.CR, ids))
    CR = by_scheme(ids, [CR if scheme.crosses else jnp.ones_like(CR) for scheme in pool])
    return TrialSettings(ids, F, CR)


def vary(
    pool: Sequence[LearningScheme], state: SearchState[Memory], turn: Turn, choices: TrialSettings
) -> tuple[Array, Array]:
    """Mutants and crossover masks."""
    i, (a, b, c) = turn.members, distinct_donors(turn.random, state.size, 3)
    entrants = turn.random.row_integers("tournament", _TOURNAMENT, state.size)
    pbest = jax.vmap(lambda row: rows(row, best_index(state.fitness.at(row))))(entrants)
    of_random = best_of_random(Roles(i, pbest, (a, b, c), state.fitness, turn.random))
    recipes = [of_random if scheme.best_of_random else (i, pbest, i, a, b) for scheme in pool]
    mutants = mutate(state.population, merge_recipes(choices.scheme_ids, recipes), choices.F)
    return mutants, binomial(turn.random, turn.dim, choices.CR)


def learn(
    means: SchemeMeans, choices: TrialSettings, turn: Turn, won: Array, tried: Array
) -> tuple[SchemeMeans, Array]:
    """The new means, and the batch's scheme IDs: a member that failed draws another."""
    ids = jnp.where(tried & ~won, _draw_ids(means, turn), choices.scheme_ids)
    return _update_means(means, choices, won, tried), ids


def _update_means(
    means: SchemeMeans, choices: TrialSettings, won: Array, tried: Array
) -> SchemeMeans:
    """Moves F and CR towards the Lehmer mean, sum(z^2) / sum(z), of each scheme's successes."""
    ids, F, CR = choices
    success = won.astype(F.dtype)
    columns = [tried.astype(F.dtype), success, *(success * z for z in (F, F * F, CR, CR * CR))]
    follows = (ids[:, None] == jnp.arange(len(means.F), dtype=ids.dtype)[None]).astype(F.dtype)
    totals = exact_product(*computed_once((jnp.stack(columns), follows)))  # a mask would branch
    trials, wins, F_sum, F_squares, CR_sum, CR_squares = totals
    rate = _CONTROL_RATE * wins / (1 + _CONTROL_RATE * wins)
    return SchemeMeans(
        means.F + rate * (ratio_or_zero(F_squares, F_sum) - means.F),
        means.CR + rate * (ratio_or_zero(CR_squares, CR_sum) - means.CR),
        jnp.maximum(means.success + _SUCCESS_RATE * (wins - trials * means.success), 1e-4),
    )


def _draw_ids(means: SchemeMeans, turn: Turn) -> Array:
    """Scheme IDs by probability matching on the squared success rates, with a floor."""
    merits = list(means.success**2)
    shares = [_SMALLEST_SHARE * sum(merits) + merit for merit in merits]
    draw = turn.random.uniform("scheme", turn.dtype) * sum(shares)
    passed = (draw > sum(shares[:end]) for end in range(1, len(shares)))
    return sum((edge.astype(jnp.int32) for edge in passed), jnp.zeros_like(turn.members))


class PoolMemory(NamedTuple):
    attempt: Attempt
    length: Array  # the evaluations planned for the attempt
    first_size: Array
    cursor: Array  # the first member of the next batch
    scheme_ids: Array
    skills: SchemeMeans


PoolState = SearchState[PoolMemory]


class PoolSearch(Search[PoolMemory]):
    """Each batch holds the trials of the next `width` members, in cyclic order."""

    name = "pool"

    @classmethod
    def for_default(cls, width: int, options: DefaultSettings) -> Self:
        width = min(width, options.capacity)
        return cls(width=width, population_size=options.population_size, repair=options.repair)

    def allotment(self, traits: Traits) -> Allotment:
        return Allotment(share=1, length=600, patience=0.7)

    def parents(self, state: PoolState, turn: Turn) -> Array:
        return turn.take(state.population)

    def init(
        self, state: SearchState[PyTree], turn: Turn, length: Array | None = None
    ) -> PoolState:
        scheme_ids = turn.random.integers("scheme", len(in_dimension(turn.dim)))
        length = turn.budget.astype(turn.dtype) if length is None else length
        memory = self._fresh_memory(state, turn, length, scheme_ids, True)
        size = jnp.maximum(memory.first_size, turn.evaluated)  # all of x0
        return state._replace(size=size, memory=memory._replace(first_size=size))

    def started(self, state: PoolState, turn: Turn, start: Start) -> PoolState:
        """With a population of a size that suits the attempt's length."""
        ids = state.memory.scheme_ids
        memory = self._fresh_memory(state, turn, start.length, ids, start.is_fresh)
        unevaluated = state.fitness.worst_unless(jnp.bool(False))
        return SearchState(start.points, unevaluated, jnp.int32(0), memory.first_size, memory)

    def opened(self, state: PoolState, turn: Turn, points: Array, fitness: Fitness) -> PoolState:
        """Takes evaluated points as its next members, as far as it has room for them."""
        memory = state.memory
        members = memory.attempt.age.astype(jnp.int32) + jnp.arange(turn.width, dtype=jnp.int32)
        is_taken = turn.active & (members < state.size)
        population, kept = jax.tree.map(
            lambda array, new: set_rows(array, members, new, is_taken),
            (state.population, state.fitness),
            (points, fitness),
        )
        attempt = memory.attempt.add_batch(turn._replace(evaluated=is_taken.sum()))
        cursor = attempt.age.astype(jnp.int32) % state.size
        memory = memory._replace(attempt=attempt, cursor=cursor)
        return SearchState(population, kept, best_index(kept), state.size, memory)

    def ask(self, state: PoolState, turn: Turn) -> tuple[Array, TrialSettings]:
        memory, turn = state.memory, _for_members(state, turn)
        pool, parents = in_dimension(turn.dim), self.parents(state, turn)
        ids = turn.take(memory.scheme_ids)
        choices = choose_controls(pool, memory.skills, ids, turn)
        trials = self.cross(state, turn, *vary(pool, state, turn, choices))
        trials = jnp.where(_are_new(memory, turn)[:, None], parents, trials)
        return rows(trials, _rotation(turn, memory.cursor - turn.start)), choices

    def tell(
        self, state: PoolState, turn: Turn, trials: Array, notes: TrialSettings, fitness: Fitness
    ) -> PoolState:
        memory, turn = state.memory, _for_members(state, turn)
        places = _rotation(turn, turn.start - memory.cursor)
        trials, fitness, active = rows(trials, places), fitness.at(places), places < turn.evaluated
        old, tried = turn.take(state.fitness), active & ~_are_new(memory, turn)
        accepted, won = active & not_worse(fitness, old), tried & better(fitness, old)
        skills, ids = learn(memory.skills, notes, turn, won, tried)
        population, kept = _write(
            (state.population, state.fitness), turn, (trials, fitness), accepted
        )
        cursor = memory.cursor + turn.evaluated
        memory = memory._replace(
            attempt=memory.attempt.add_batch(turn),
            cursor=jnp.where(cursor < state.size, cursor, 0),
            scheme_ids=_write(memory.scheme_ids, turn, ids, active),
            skills=skills,
        )
        return state._replace(population=population, fitness=kept, memory=memory)

    def finish(self, state: PoolState, turn: Turn) -> PoolState:
        memory, progress = state.memory, self.population_progress(state, turn)
        drops = math.ceil(self.width / _WIDTH_PER_DROP)
        leader, worst_rows = computed_once(
            (best_index(state.fitness), _worst_members(state, drops))
        )
        best, worst = state.fitness.at(leader), state.fitness.at(worst_rows)
        worst = worst.at(worst_index(worst, jnp.bool(True)))
        attempt = memory.attempt.record(best, rows(state.population, leader))
        is_ready = (turn.evaluated > 0) & ~_is_filling(memory)
        is_done = ~turn.must_converge & has_settled(best, worst, turn.leader_fitness, turn.dim)
        is_done |= (progress == 1) & (~turn.must_converge | (attempt.idle_batches(turn) > _STALL))
        attempt = attempt._replace(is_over=attempt.is_over | (is_ready & is_done))

        surplus = (memory.first_size - self.width).astype(turn.dtype) * (1 - progress)
        planned_size = self.width + jnp.round(surplus).astype(jnp.int32)
        attempt, shrinks = computed_once((attempt, is_ready & (state.size - drops >= planned_size)))
        state = state._replace(best=leader, memory=memory._replace(attempt=attempt))
        return _drop_members(state, worst_rows, shrinks)

    def population_progress(self, state: PoolState, turn: Turn) -> Array:
        return jnp.minimum(state.memory.attempt.age.astype(turn.dtype) / state.memory.length, 1)

    @property
    def scheme_names(self) -> tuple[str, ...]:
        return tuple(scheme.name for scheme in POOL)

    def scheme_ids(self, state: PoolState) -> Array:
        places = [POOL.index(s) for s in in_dimension(state.population.shape[1])]
        return rows(jnp.array(places, jnp.int32), state.memory.scheme_ids)

    def _fresh_memory(
        self,
        state: SearchState[PyTree],
        turn: Turn,
        length: Array,
        scheme_ids: Array,
        is_fresh: Array | bool,
    ) -> PoolMemory:
        most = len(state.population)
        size = most * jnp.sqrt(length / (_FULL_LENGTH * turn.dim))
        return PoolMemory(
            attempt=Attempt.new(turn, is_fresh),
            length=length,
            first_size=jnp.clip(size, self.population_size or self.width, most).astype(jnp.int32),
            cursor=jnp.int32(0),
            scheme_ids=scheme_ids,
            skills=initial_means(in_dimension(turn.dim), state),
        )


def _for_members(state: PoolState, turn: Turn) -> Turn:
    """The turn for the next members. A sweep's last batch overlaps the one before it."""
    first = jnp.minimum(state.memory.cursor, state.size - turn.width)
    members = first + jnp.arange(turn.width, dtype=jnp.int32)
    return turn._replace(start=first, random=Stream.of(turn.random.words, turn.start, members))


def _rotation(turn: Turn, shift: Array) -> Array:
    """The order that puts overlapping members last, where the budget cuts a batch first."""
    return computed_once((jnp.arange(turn.width, dtype=jnp.int32) + shift) % turn.width)


def _write(per_member: Tree, turn: Turn, values: Tree, where: Array) -> Tree:
    """Like `turn.put`, but without a scatter, which would keep XLA from making one kernel."""
    return put_all(turn, per_member, choose_rows(where, values, turn.take(per_member)))


def _is_filling(memory: PoolMemory) -> Array:
    return memory.attempt.age < memory.first_size.astype(int)


def _are_new(memory: PoolMemory, turn: Turn) -> Array:
    """Which members of the batch have not been evaluated in this attempt."""
    return _is_filling(memory) & (turn.members >= memory.cursor)


def _last_rows(state: PoolState, count: int) -> Array:
    return state.size - 1 - jnp.arange(count, dtype=jnp.int32)


def _worst_members(state: PoolState, count: int) -> Array:
    """The worst member of each of `count` interleaved sets of rows, which spares a sort."""
    if count == 1:
        return worst_index(state.fitness, state.in_use)[None]
    sets = jnp.arange(len(state.population), dtype=jnp.int32) % count
    among = state.in_use[None] & (sets[None] == _last_rows(state, count)[:, None] % count)
    return jax.vmap(partial(worst_index, state.fitness))(among)


def _drop_members(state: PoolState, worst_rows: Array, needed: Array) -> PoolState:
    """If `needed`, shrinks the population by moving its last members into `worst_rows`."""
    last = _last_rows(state, len(worst_rows))
    per_member = state.population, state.fitness, state.memory.scheme_ids
    moving = jax.tree.map(lambda array: rows(array, last), per_member)
    population, fitness, scheme_ids = jax.tree.map(
        lambda array, new: set_rows(array, worst_rows, new, needed), per_member, moving
    )
    size = jnp.where(needed, state.size - len(worst_rows), state.size)
    best = jnp.where(state.best < size, state.best, worst_rows[state.size - 1 - state.best])
    memory = state.memory._replace(scheme_ids=scheme_ids, cursor=state.memory.cursor % size)
    state = SearchState(population, fitness, best=best, size=size, memory=memory)
    return state._replace(fitness=fitness.worst_unless(state.in_use))
