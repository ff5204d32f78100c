"""The pool: heterogeneous DE that adapts its schemes, on a population that shrinks to one batch.

As in L-SHADE (Tanabe and Fukunaga 2014), the size falls linearly over the attempt, and the worst
members are dropped.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import SearchState, Stage
from hde_jax.algorithms.default.search import TURNS, Attempt, Search, Start, has_settled
from hde_jax.algorithms.minima import Ends
from hde_jax.algorithms.operators import (
    Roles,
    best_of_random,
    binomial,
    by_scheme,
    distinct_donors,
    draw_crossover_rate,
    draw_scale_factor,
    into_box,
    merge_recipes,
    mutate,
    ratio_or_zero,
)
from hde_jax.algorithms.randomness import Stream
from hde_jax.algorithms.selection import Fitness, best_index, better, not_worse, worst_index
from hde_jax.algorithms.turn import Turn, put_all
from hde_jax.trees import PyTree, Tree, choose_rows
from hde_jax.xla.arrays import computed_once, rows, set_rows
from hde_jax.xla.linalg import small_product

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


def _mutants(state: SearchState[PyTree], turn: Turn, ids: Array, F: Array) -> Array:
    i, (a, b, c) = turn.members, distinct_donors(turn.random, state.size, 3)
    entrants = turn.random.row_integers("tournament", _TOURNAMENT, state.size)
    pbest = jax.vmap(lambda row: rows(row, best_index(state.fitness.at(row))))(entrants)
    of_random = best_of_random(Roles(i, pbest, (a, b, c), state.fitness, turn.random))
    pool = in_dimension(turn.dim)
    recipes = [of_random if scheme.best_of_random else (i, pbest, i, a, b) for scheme in pool]
    return mutate(state.population, merge_recipes(ids, recipes), F)


def _update_means(
    means: SchemeMeans, choices: TrialSettings, won: Array, tried: Array
) -> SchemeMeans:
    """Moves F and CR towards the Lehmer mean, sum(z^2) / sum(z), of each scheme's successes."""
    ids, F, CR = choices
    success = won.astype(F.dtype)
    columns = [tried.astype(F.dtype), success, *(success * z for z in (F, F * F, CR, CR * CR))]
    follows = (ids[:, None] == jnp.arange(len(means.F), dtype=ids.dtype)[None]).astype(F.dtype)
    totals = small_product(jnp.stack(columns), follows)  # a mask would branch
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
    means: SchemeMeans

    @property
    def progress(self) -> Array:
        return jnp.minimum(self.attempt.age.astype(self.length.dtype) / self.length, 1)


PoolState = SearchState[PoolMemory]


class PoolSearch(Search[PoolState]):
    """Each batch holds the trials of the next `width` members, in cyclic order.

    Its population is the run's own, so its memory is a whole `SearchState`.
    """

    name = "pool"
    share, length, patience = 1, 600, 0.7

    @property
    def stage(self) -> Stage:
        return Stage(width=min(self.places, self.settings.capacity), turns=TURNS)

    def first_attempt(self, state: SearchState[PyTree], turn: Turn, length: Array) -> PoolState:
        """In place of `init`, with the run's first population."""
        scheme_ids = turn.random.integers("scheme", len(in_dimension(turn.dim)))
        memory = self._new_memory(turn, length, scheme_ids, is_fresh=True)
        size = jnp.maximum(memory.first_size, turn.evaluated)  # all of x0
        return state._replace(size=size, memory=memory._replace(first_size=size))

    def started(self, state: PoolState, turn: Turn, start: Start) -> PoolState:
        """With a population of a size that suits the attempt's length."""
        memory = self._new_memory(turn, start.length, state.memory.scheme_ids, start.is_fresh)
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
        attempt = memory.attempt.aged(is_taken.sum())
        cursor = attempt.age.astype(jnp.int32) % state.size
        memory = memory._replace(attempt=attempt, cursor=cursor)
        return SearchState(population, kept, best_index(kept), state.size, memory)

    def ask(self, state: PoolState, turn: Turn) -> tuple[Array, TrialSettings]:
        memory, turn = state.memory, _for_members(state, turn)
        random, (ids, parents) = turn.random, turn.take((memory.scheme_ids, state.population))
        F = draw_scale_factor(random, rows(memory.means.F, ids))
        CR = draw_crossover_rate(random, rows(memory.means.CR, ids))
        schemes = in_dimension(turn.dim)
        CR = by_scheme(ids, [CR if scheme.crosses else jnp.ones_like(CR) for scheme in schemes])
        mutants = _mutants(state, turn, ids, F)
        inside = into_box(self.settings.repair, random, mutants, parents, turn.floor, turn.ceiling)
        trials = jnp.where(binomial(random, turn.dim, CR), inside, parents)
        trials = jnp.where(_are_new(memory, turn)[:, None], parents, trials)
        return rows(trials, _rotation(turn, memory.cursor - turn.start)), TrialSettings(ids, F, CR)

    def tell(
        self, state: PoolState, turn: Turn, trials: Array, notes: TrialSettings, fitness: Fitness
    ) -> PoolState:
        memory, turn = state.memory, _for_members(state, turn)
        places = _rotation(turn, turn.start - memory.cursor)
        trials, fitness, active = rows(trials, places), fitness.at(places), places < turn.evaluated
        old, tried = turn.take(state.fitness), active & ~_are_new(memory, turn)
        accepted, won = active & not_worse(fitness, old), tried & better(fitness, old)
        # A member that failed draws another scheme.
        ids = jnp.where(tried & ~won, _draw_ids(memory.means, turn), notes.scheme_ids)
        members = state.population, state.fitness
        population, kept = _write(members, turn, (trials, fitness), accepted)
        cursor = memory.cursor + turn.evaluated
        memory = memory._replace(
            attempt=memory.attempt.aged(turn.evaluated),
            cursor=jnp.where(cursor < state.size, cursor, 0),
            scheme_ids=_write(memory.scheme_ids, turn, ids, active),
            means=_update_means(memory.means, notes, won, tried),
        )
        return state._replace(population=population, fitness=kept, memory=memory)

    def finish(self, state: PoolState, turn: Turn) -> PoolState:
        memory, progress = state.memory, state.memory.progress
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

    def is_over(self, state: PoolState) -> Array:
        return super().is_over(state.memory)

    def ends(self, state: PoolState) -> Ends:
        return super().ends(state.memory)

    def _new_memory(
        self, turn: Turn, length: Array, scheme_ids: Array, is_fresh: Array | bool
    ) -> PoolMemory:
        least, most = self.settings.population_size or self.width, self.settings.capacity
        size = jnp.clip(most * jnp.sqrt(length / (_FULL_LENGTH * turn.dim)), least, most)
        # A low CR suits separable problems. Constraints couple the coordinates, and it stalls.
        CR, count = 0.9 if turn.traits.is_constrained else 0.2, len(in_dimension(turn.dim))
        return PoolMemory(
            attempt=Attempt.new(turn, is_fresh),
            length=length,
            first_size=size.astype(jnp.int32),
            cursor=jnp.int32(0),
            scheme_ids=scheme_ids,
            means=SchemeMeans(*(jnp.full(count, mean, turn.dtype) for mean in (0.5, CR, 0.2))),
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
