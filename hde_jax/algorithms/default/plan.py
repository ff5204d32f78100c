"""How the default's searches share a run.

A *stage* is the searches that share a batch. In a narrow batch each has a stage of its own, for a
*slot* of time, and the one that is furthest behind its share of the budget goes next. A wide batch
has few rounds to spend, so there all work side by side in one stage. The attempts that end in a
slot go to the archive, from which the next ones start.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import BETWEEN_STAGES, SearchState, Stage, lone_member
from hde_jax.algorithms.default.archive import Archive, are_apart, clearly_beats
from hde_jax.algorithms.default.descents import Descents
from hde_jax.algorithms.default.opening import FEWEST_TO_STOP, Opening
from hde_jax.algorithms.default.pool import PoolMemory, PoolSearch
from hde_jax.algorithms.default.search import Search, Start
from hde_jax.algorithms.randomness import Stream
from hde_jax.algorithms.selection import Fitness
from hde_jax.algorithms.turn import Evaluation, Traits, Turn
from hde_jax.trees import PyTree, choose
from hde_jax.xla.arrays import computed_once

AnySearch: TypeAlias = Search[Any]
OwnState: TypeAlias = SearchState[Any]  # each search has a memory of its own type

_FINDER_BOOST = 10  # of the share of the search that found the best point's basin
_URGENT = 1e-3  # in the queue, behind only the surrogate's first slot, which finds what to refine
_SHORTEST_POOL = 2000  # evaluations
_HORIZON = 1e5  # evaluations per dimension
_LAST_REFINEMENT = 0.03  # of the budget
_SHORTEST_REFINEMENT = 5  # evaluations per dimension: a few steps by differences


class Slot(NamedTuple):
    stage: Array
    began_at: Array  # like the next, in evaluations of the run
    ends_at: Array  # at the latest
    record: Fitness  # the run's best when it began,
    record_point: Array  # and where that is
    refines: Array  # whether it only finishes another search's work

    @classmethod
    def new(cls, stage: Array, turn: Turn, most: Array, refines: Array | bool = False) -> "Slot":
        length = jnp.clip(most, 1, 2.0**30).astype(turn.nfev.dtype)
        ends_at = turn.nfev + jnp.minimum(length, turn.budget - turn.nfev)
        return cls(stage, turn.nfev, ends_at, turn.leader_fitness, turn.leader, jnp.bool(refines))


class TeamMemory(NamedTuple):
    """The pool's population is the run's own, so only its memory is kept here."""

    stage: Array  # the slot's, or BETWEEN_STAGES once that has ended
    slot: Slot
    scheme_id: Array  # of the search at work, or -1 for the pool, whose members each have one
    spent: Array  # by each search
    finder: Array  # the search that found the best point's basin, or -1
    opening: Opening
    archive: Archive
    pool: PoolMemory
    others: dict[str, OwnState]


TeamState: TypeAlias = SearchState[TeamMemory]


class Plan:
    """The default hands its steps to this. The last stage is the opening.

    Args:
        searches: The pool, which holds the run's population, the others, and last the descents.
        scheme_ids: What `scheme_ids` reports while each is at work.
        opening_width: That of the first batch.
        uses_pool: Whether the pool has any work to do.
        is_wide: Whether they go side by side. Only the last may then need gradients, or leave
            places in its slice empty.
    """

    def __init__(
        self,
        searches: Sequence[AnySearch],
        scheme_ids: Sequence[int],
        opening_width: int,
        uses_pool: bool,
        is_wide: bool = False,
    ) -> None:
        assert isinstance(searches[0], PoolSearch)
        self.pool, self.searches, self.scheme_ids = searches[0], searches, scheme_ids
        self.opening_width, self.uses_pool, self.is_wide = opening_width, uses_pool, is_wide
        self.stages = [searches] if is_wide else [[search] for search in searches]
        self.has_descents = isinstance(searches[-1], Descents)

    def stage_shapes(self, traits: Traits) -> tuple[Stage, ...]:
        shapes = [search.stage_shapes(traits)[0] for search in self.searches]
        if self.is_wide:
            width = sum(shape.width for shape in shapes)
            shapes = [Stage(width=width, differentiated=shapes[-1].differentiated)]
        return *shapes, Stage(width=self.opening_width)

    def expected_evaluations(self, traits: Traits, budget: int) -> tuple[float, ...]:
        if self.is_wide:
            return budget, self.opening_width

        weights = [
            own.share * min(budget, own.retires_at) * (budget >= own.length * traits.dim)
            for own in (search.allotment(traits) for search in self.searches)
        ]
        weights[0] *= self.uses_pool
        return *(budget * weight / (sum(weights) or 1) for weight in weights), self.opening_width

    def init(self, state: SearchState[None], turn: Turn) -> TeamState:
        pool = self.pool.init(state, turn, self.pool_length(turn))
        stage = jnp.int32(len(self.stages))
        memory = TeamMemory(
            stage=stage,
            slot=Slot.new(stage, turn, jnp.ones((), turn.dtype)),
            scheme_id=jnp.int32(-1),
            spent=jnp.zeros(len(self.searches), turn.dtype),
            finder=jnp.int32(-1),
            opening=Opening.new(turn),
            archive=Archive.empty(turn),
            pool=pool.memory,
            others={s.name: s.init(lone_member(state), turn) for s in self.searches[1:]},
        )
        return SearchState(pool.population, pool.fitness, pool.best, pool.size, memory)

    def pool_length(self, turn: Turn) -> Array:
        """The evaluations to plan for the pool's next attempt, of which a run has at least three.

        A stopping rule that waits for the pool to collapse gets one long attempt instead.
        """
        if self.is_wide:
            return self._in_slice(self.pool, turn)
        usual = max(self.pool.allotment(turn.traits).length * turn.dim, _SHORTEST_POOL)
        length = jnp.minimum(usual, horizon(turn) / 3)
        length = jnp.where(turn.must_converge, horizon(turn) / 2, length)
        return jnp.maximum(jnp.minimum(length, self._before_last_refinement(turn)), 1)

    def points_in_generation(self, state: TeamState, turn: Turn) -> Array:
        if self._opens(turn):
            return state.memory.opening.points_left(turn)
        search, first, own_turn = list(self._slices(turn))[-1]
        count = search.points_in_generation(state_of(state, search), own_turn)
        return first + jnp.minimum(count, own_turn.width) if self.is_wide else count

    def ask(self, state: TeamState, turn: Turn) -> tuple[Array, PyTree]:
        if self._opens(turn):
            return state.memory.opening.points(state.population, turn), None
        asked = [search.ask(state_of(state, search), own) for search, _, own in self._slices(turn)]
        return jnp.concatenate([trials for trials, _ in asked]), [notes for _, notes in asked]

    def tell(
        self, state: TeamState, turn: Turn, trials: Array, notes: PyTree, fitness: Fitness
    ) -> TeamState:
        if self._opens(turn):
            return self._opened(state, turn, trials, fitness)
        for (search, first, own_turn), own_notes in zip(self._slices(turn), notes, strict=True):
            rows = slice(first, first + own_turn.width)
            own_fitness = jax.tree.map(lambda array, rows=rows: array[rows], fitness)
            if search.reads_slopes and turn.evaluation is not None:
                values, violations, constraints, *slopes = turn.evaluation
                own = jax.tree.map(lambda a, rows=rows: a[rows], (values, violations, constraints))
                own_turn = own_turn._replace(evaluation=Evaluation(*own, *slopes))
            own_state = state_of(state, search)
            told = search.tell(own_state, own_turn, trials[rows], own_notes, own_fitness)
            state = with_state(state, search, told)
        return state

    def finish(self, state: TeamState, turn: Turn) -> TeamState:
        ends = turn.nfev >= state.memory.slot.ends_at
        if self._opens(turn):
            ends = state.memory.opening.points_left(turn) == 0
        for search, _, own_turn in self._slices(turn):
            own_turn = own_turn._replace(evaluated=turn.evaluated)
            own = search.finish(state_of(state, search), own_turn)
            state, ends = with_state(state, search, own), ends | search.is_over(own)
        stage = jnp.where((turn.evaluated > 0) & ends, BETWEEN_STAGES, state.memory.stage)
        return with_memory(state, stage=stage)

    def choose_stage(self, state: TeamState, turn: Turn) -> TeamState:
        """Archives the attempts that have ended, and starts the next."""
        has_ended = [self._has_ended(state, search) for search in self.searches]
        state = self._settled(state, turn, has_ended)
        lengths = self._lengths(state, turn)
        if self.is_wide:
            is_first = state.memory.slot.stage == len(self.stages)
            slot = Slot.new(jnp.int32(0), turn, jnp.full((), jnp.inf, turn.dtype))
            begins = [has_ended[0], *(flag | is_first for flag in has_ended[1:])]
        else:
            slot = computed_once(self._next_slot(state, turn, lengths))
            begins = [slot.stage == index for index in range(len(self.searches))]
            begins[0] &= state.memory.spent[0] > 0  # its first attempt began with the opening
        return self.with_slot(self._started(state, turn, begins, lengths), slot)

    def with_slot(self, state: TeamState, slot: Slot) -> TeamState:
        scheme_id = jnp.array(self.scheme_ids, jnp.int32)[slot.stage]
        return with_memory(state, stage=slot.stage, slot=slot, scheme_id=scheme_id)

    def population_progress(self, state: TeamState, turn: Turn) -> Array:
        return self.pool.population_progress(state_of(state, self.pool), turn)

    def _opens(self, turn: Turn) -> bool:
        return turn.stage == len(self.stages)

    def _slices(self, turn: Turn) -> Iterator[tuple[AnySearch, int, Turn]]:
        """Each search of the stage, its first place in the batch, and its own turn."""
        first, turn, stage = 0, turn._replace(stage=0), turn.stage
        for index, search in enumerate(itertools.chain(*self.stages[stage : stage + 1])):
            width = search.stage_shapes(turn.traits)[0].width
            if self.is_wide:
                random = Stream.of(turn.random.words, index, jnp.arange(width, dtype=jnp.int32))
                evaluated = jnp.clip(turn.evaluated - first, 0, width)
                yield search, first, turn._replace(random=random, evaluated=evaluated)
            else:
                yield search, first, turn
            first += width

    def _opened(self, state: TeamState, turn: Turn, trials: Array, fitness: Fitness) -> TeamState:
        """The first points are also the pool's first members, and give the values a scale."""
        memory = state.memory
        for search in self.searches:
            own = search.opened(state_of(state, search), turn, trials, fitness)
            state = with_state(state, search, own)
        is_first = (memory.opening.done == 0) & (turn.evaluated > 0)
        return with_memory(
            state,
            opening=memory.opening._replace(done=memory.opening.done + turn.evaluated),
            archive=choose(is_first, memory.archive.with_scale(fitness), memory.archive),
        )

    def _has_ended(self, state: TeamState, search: AnySearch) -> Array:
        stage = state.memory.slot.stage
        if self.is_wide:
            return (stage == 0) & (search.goes_on | search.is_over(state_of(state, search)))
        return stage == [s.name for s in self.searches].index(search.name)

    def _settled(self, state: TeamState, turn: Turn, has_ended: list[Array]) -> TeamState:
        """With the ends in the archive, and the slot booked."""
        memory, slot, leader = state.memory, state.memory.slot, turn.leader_fitness
        ends = [search.ends(state_of(state, search)) for search in self.searches]
        ends = [
            own._replace(costs=jnp.where(flag, own.costs, jnp.inf))
            for own, flag in zip(ends, has_ended, strict=True)
        ]
        joined = computed_once(jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *ends))
        gains = clearly_beats(leader, slot.record)
        has_found = gains & ~slot.refines & are_apart(turn, turn.leader, slot.record_point)
        spent = (turn.nfev - slot.began_at).astype(turn.dtype)
        return with_memory(
            state,
            archive=memory.archive.with_ends(turn, joined),
            spent=memory.spent + jnp.where(jnp.stack(has_ended), spent, 0),
            finder=jnp.where(has_found, slot.stage, memory.finder),
        )

    def _lengths(self, state: TeamState, turn: Turn) -> Array:
        """The evaluations to plan for each search's next slot."""
        others = [
            self._in_slice(s, turn) if self.is_wide else s.next_length(state_of(state, s), turn)
            for s in self.searches[1:]
        ]
        return computed_once(jnp.stack([self.pool_length(turn), *others]))

    def _in_slice(self, search: AnySearch, turn: Turn) -> Array:
        """The evaluations that its slice of a wide batch has left."""
        own, whole = (each.stage_shapes(turn.traits)[0].width for each in (search, self))
        left = jnp.minimum((turn.budget - turn.nfev).astype(turn.dtype), horizon(turn))
        return jnp.maximum(left * own / whole, 1)

    def _next_slot(self, state: TeamState, turn: Turn, lengths: Array) -> Slot:
        memory, numbers = state.memory, jnp.arange(len(self.searches), dtype=jnp.int32)
        allotments = [search.allotment(turn.traits) for search in self.searches]
        shares, first_lengths, patience, overtimes, retire_at = (
            jnp.array(column, turn.dtype) for column in zip(*allotments, strict=True)
        )
        waits = patience * jnp.maximum(lengths, first_lengths * turn.dim)
        waits = jnp.where(turn.must_converge & (numbers == 0), 1, waits)
        queue = (
            (memory.spent + waits) / shares / jnp.where(numbers == memory.finder, _FINDER_BOOST, 1)
        )
        to_retirement = retire_at - turn.nfev.astype(turn.dtype)
        is_idle = (to_retirement <= 0) | ((numbers == 0) & (not self.uses_pool))
        refine = jnp.stack([s.refines(state_of(state, s), turn) for s in self.searches])
        if self.has_descents:
            is_descents = numbers == numbers[-1]
            is_idle |= is_descents & ~turn.continuous.any()
            queue = jnp.where(is_descents & (refine | self._hurries(memory, turn)), _URGENT, queue)
        stage = jnp.argmin(jnp.where(is_idle, jnp.inf, queue)).astype(jnp.int32)

        most = jnp.minimum(
            lengths + overtimes * turn.dim, jnp.where(is_idle, jnp.inf, to_retirement)
        )
        most, before_last = most[stage], self._before_last_refinement(turn)
        most = jnp.where(before_last >= 1, jnp.minimum(most, before_last), most)
        return Slot.new(stage, turn, most, refine[stage])

    def _hurries(self, memory: TeamMemory, turn: Turn) -> Array:
        """While descents keep finding the best minimum, more of them end the run soonest."""
        archive = memory.archive
        earned = archive.minima.finds.max().astype(turn.dtype) * FEWEST_TO_STOP * turn.dim
        return turn.may_stop & (memory.spent[-1] < earned) & ~archive.is_settled

    def _started(
        self, state: TeamState, turn: Turn, begins: list[Array], lengths: Array
    ) -> TeamState:
        memory = state.memory
        progress = turn.nfev.astype(turn.dtype) / horizon(turn)
        is_last = (lengths[0] >= self._before_last_refinement(turn)) & (not self.is_wide)
        points, is_fresh = memory.archive.starts(turn, len(state.population), progress, is_last)
        pool, has_x0 = state_of(state, self.pool), memory.opening.given > 0
        for search, flag, length in zip(self.searches, begins, lengths, strict=True):
            own, start = (
                state_of(state, search),
                Start(points, is_fresh, length, pool, has_x0, memory.archive.typical),
            )
            state = with_state(state, search, choose(flag, search.started(own, turn, start), own))
        return state

    def _before_last_refinement(self, turn: Turn) -> Array:
        """The evaluations that are left, but for those kept to refine the best point at the end."""
        kept = jnp.maximum(
            _LAST_REFINEMENT * turn.budget.astype(turn.dtype), _SHORTEST_REFINEMENT * turn.dim
        )
        left = (turn.budget - turn.nfev).astype(turn.dtype)
        return left - kept if self.has_descents else left


def horizon(turn: Turn) -> Array:
    """The budget to plan for. One that is endless in effect is planned in ever longer spans."""
    budget, spent = turn.budget.astype(turn.dtype), turn.nfev.astype(turn.dtype)
    return jnp.minimum(budget, jnp.maximum(2 * spent, _HORIZON * turn.dim))


def state_of(state: TeamState, search: AnySearch) -> OwnState:
    if isinstance(search, PoolSearch):
        return SearchState(
            state.population, state.fitness, state.best, state.size, state.memory.pool
        )
    return state.memory.others[search.name]


def with_state(state: TeamState, search: AnySearch, own: OwnState) -> TeamState:
    if isinstance(search, PoolSearch):
        return own._replace(memory=state.memory._replace(pool=own.memory))
    return with_memory(state, others=state.memory.others | {search.name: own})


def with_memory(state: TeamState, **changes: PyTree) -> TeamState:
    return state._replace(memory=state.memory._replace(**changes))
