"""How the default's searches share a run.

A *stage* is the searches that share a batch. In a narrow batch each has a stage of its own, for a
*slot* of time, and the one that is furthest behind its share of the budget goes next. A wide batch
has few rounds to spend, so there all work side by side in one stage. The attempts that end in a
slot go to the archive, from which the next ones start.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import SearchState, Stage
from hde_jax.algorithms.default.archive import Archive, are_apart, clearly_beats
from hde_jax.algorithms.default.descents import Descents
from hde_jax.algorithms.default.pool import PoolMemory, PoolSearch
from hde_jax.algorithms.default.search import Search, Start
from hde_jax.algorithms.operators import uniform_points
from hde_jax.algorithms.randomness import Stream
from hde_jax.algorithms.selection import Fitness
from hde_jax.algorithms.turn import Evaluation, Turn
from hde_jax.trees import PyTree, choose, tree_rows
from hde_jax.xla.arrays import computed_once, rows

AnySearch: TypeAlias = Search[Any]

SMALLEST_WIDTH = 4
FEWEST_TO_STOP = 500  # evaluations per dimension; a space with no more points is listed whole
_LONG_RUN = 50  # batches
_FINDER_BOOST = 10  # of the share of the search that found the best point's basin
_URGENT = 1e-3  # in the queue, behind only the surrogate's first slot, which finds what to refine
_SHORTEST_POOL = 2000  # evaluations
_HORIZON = 1e5  # evaluations per dimension
_LAST_REFINEMENT = 0.03  # of the budget
_SHORTEST_REFINEMENT = 5  # evaluations per dimension: a few steps by differences


class Opening(NamedTuple):
    """The first batches: x0, and then random points or every point of a small space.

    The last batch gives the values a scale, so one of random points follows a large x0, whose
    values are no fair sample. A short run does without.
    """

    given: Array  # points in x0
    done: Array
    lists_all: Array  # whether x0 is followed by every point of the space

    @classmethod
    def new(cls, turn: Turn) -> "Opening":
        is_small = turn.point_count <= FEWEST_TO_STOP * turn.dim
        lists_all = turn.may_stop & is_small & (not turn.traits.is_noisy)
        return cls(given=turn.evaluated, done=jnp.int32(0), lists_all=lists_all)

    def points_left(self, turn: Turn) -> Array:
        """For its next batch."""
        every_point = self.given + turn.point_count.astype(jnp.int32)
        can_afford = turn.budget - self.given.astype(turn.budget.dtype) >= _LONG_RUN * turn.width
        with_sample = (-(-self.given // turn.width) + 1) * turn.width
        needs_sample = can_afford & (self.given > turn.width // 4)
        total = jnp.where(needs_sample, with_sample, jnp.maximum(self.given, turn.width))
        return jnp.clip(jnp.where(self.lists_all, every_point, total) - self.done, 0, turn.width)

    def points(self, population: Array, turn: Turn) -> Array:
        numbers = self.done + jnp.arange(turn.width, dtype=jnp.int32)
        drawn = uniform_points(turn.random, "opening", turn.lower, turn.upper)
        members = rows(population, numbers % len(population))
        members = jnp.where((numbers < len(population))[:, None], members, drawn)
        if not turn.traits.has_integers:
            return members
        is_listed = self.lists_all & (numbers >= self.given)
        return jnp.where(is_listed[:, None], turn.numbered(numbers - self.given), members)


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

    def spent(self, turn: Turn) -> Array:
        return (turn.nfev - self.began_at).astype(turn.dtype)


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
    others: dict[str, PyTree]  # each search has a memory of its own type


TeamState: TypeAlias = SearchState[TeamMemory]


class Plan:
    """The searches take turns, each in a stage of its own. The last stage is the opening.

    Args:
        searches: The pool, which holds the run's population, the others, and last the descents.
        uses_pool: Whether the pool has any work to do.
    """

    def __init__(self, searches: Sequence[AnySearch], uses_pool: bool) -> None:
        assert isinstance(searches[0], PoolSearch)
        self.pool, self.searches, self.uses_pool = searches[0], searches, uses_pool
        self.has_descents = isinstance(searches[-1], Descents)
        self.stages = *(search.stage for search in searches), Stage(width=self.pool.width)

    @property
    def opening_stage(self) -> int:
        return len(self.stages) - 1

    def expected_evaluations(self, budget: int) -> list[float]:
        """In each stage but the opening."""
        per_dimension = budget / self.pool.settings.traits.dim
        weights = [
            search.share * min(budget, search.retires_at) * (per_dimension >= search.length)
            for search in self.searches
        ]
        weights[0] *= self.uses_pool
        return [budget * weight / (sum(weights) or 1) for weight in weights]

    def slices(self, turn: Turn) -> Iterator[tuple[AnySearch, slice, Turn]]:
        """Each search that is at work, its places in the batch, and its own turn."""
        yield self.searches[turn.stage], slice(None), turn

    def points_in_generation(self, state: TeamState, turn: Turn) -> Array:
        search = self.searches[turn.stage]
        return search.points_in_generation(own_memory(state, search))

    def pool_length(self, turn: Turn) -> Array:
        """The evaluations to plan for the pool's next attempt, of which a run has at least three.

        A stopping rule that waits for the pool to collapse gets one long attempt instead.
        """
        usual = max(self.pool.length * turn.dim, _SHORTEST_POOL)
        length = jnp.minimum(usual, horizon(turn) / 3)
        length = jnp.where(turn.must_converge, horizon(turn) / 2, length)
        return jnp.maximum(jnp.minimum(length, self._before_last_refinement(turn)), 1)

    def next_slot(self, state: TeamState, turn: Turn) -> tuple[TeamState, Slot]:
        """Archives the attempts that have ended, and starts the next."""
        memory, last = state.memory, state.memory.slot
        numbers = jnp.arange(len(self.searches), dtype=jnp.int32)
        has_found = clearly_beats(turn.leader_fitness, last.record) & ~last.refines
        has_found &= are_apart(turn, turn.leader, last.record_point)
        state = with_memory(
            self._archive_ends(state, turn, numbers == last.stage),
            spent=memory.spent + jnp.where(numbers == last.stage, last.spent(turn), 0),
            finder=jnp.where(has_found, last.stage, memory.finder),
        )
        others = [s.next_length(own_memory(state, s), turn) for s in self.searches[1:]]
        lengths = computed_once(jnp.stack([self.pool_length(turn), *others]))
        slot = computed_once(self._furthest_behind(state, turn, lengths))
        # The pool's first attempt began with the opening.
        begins = (numbers == slot.stage) & ((numbers > 0) | (state.memory.spent[0] > 0))
        is_last = lengths[0] >= self._before_last_refinement(turn)
        return self._start(state, turn, begins, lengths, is_last), slot

    def _archive_ends(self, state: TeamState, turn: Turn, has_ended: Array) -> TeamState:
        ends = [search.ends(own_memory(state, search)) for search in self.searches]
        ends = [
            own._replace(costs=jnp.where(flag, own.costs, jnp.inf))
            for own, flag in zip(ends, has_ended, strict=True)
        ]
        joined = computed_once(jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *ends))
        return with_memory(state, archive=state.memory.archive.with_ends(turn, joined))

    def _furthest_behind(self, state: TeamState, turn: Turn, lengths: Array) -> Slot:
        memory, numbers = state.memory, jnp.arange(len(self.searches), dtype=jnp.int32)
        shares, first_lengths, patience, overtimes, retire_at = jnp.array(
            [(s.share, s.length, s.patience, s.overtime, s.retires_at) for s in self.searches],
            turn.dtype,
        ).T
        waits = patience * jnp.maximum(lengths, first_lengths * turn.dim)
        waits = jnp.where(turn.must_converge & (numbers == 0), 1, waits)
        boosts = jnp.where(numbers == memory.finder, _FINDER_BOOST, 1)
        queue = (memory.spent + waits) / shares / boosts
        to_retirement = retire_at - turn.nfev.astype(turn.dtype)
        is_idle = (to_retirement <= 0) | ((numbers == 0) & (not self.uses_pool))
        refine = jnp.stack([s.refines(own_memory(state, s), turn) for s in self.searches])
        if self.has_descents:
            is_descents = numbers == numbers[-1]
            is_idle |= is_descents & ~turn.continuous.any()
            queue = jnp.where(is_descents & (refine | self._hurries(memory, turn)), _URGENT, queue)
        stage = jnp.argmin(jnp.where(is_idle, jnp.inf, queue)).astype(jnp.int32)

        to_retirement = jnp.where(is_idle, jnp.inf, to_retirement)
        most = jnp.minimum(lengths + overtimes * turn.dim, to_retirement)[stage]
        before_last = self._before_last_refinement(turn)
        most = jnp.where(before_last >= 1, jnp.minimum(most, before_last), most)
        return Slot.new(stage, turn, most, refine[stage])

    def _hurries(self, memory: TeamMemory, turn: Turn) -> Array:
        """While descents keep finding the best minimum, more of them end the run soonest."""
        archive = memory.archive
        earned = archive.minima.finds.max().astype(turn.dtype) * FEWEST_TO_STOP * turn.dim
        return turn.may_stop & (memory.spent[-1] < earned) & ~archive.is_settled

    def _start(
        self, state: TeamState, turn: Turn, begins: Array, lengths: Array, is_last: Array
    ) -> TeamState:
        archive, progress = state.memory.archive, turn.nfev.astype(turn.dtype) / horizon(turn)
        points, is_fresh = archive.starts(turn, len(state.population), progress, is_last)
        for search, flag, length in zip(self.searches, begins, lengths, strict=True):
            own, start = own_memory(state, search), Start(points, is_fresh, length, archive.typical)
            state = with_own(state, search, choose(flag, search.started(own, turn, start), own))
        return state

    def _before_last_refinement(self, turn: Turn) -> Array:
        """The evaluations that are left, but for those kept to refine the best point at the end."""
        kept = jnp.maximum(
            _LAST_REFINEMENT * turn.budget.astype(turn.dtype), _SHORTEST_REFINEMENT * turn.dim
        )
        left = (turn.budget - turn.nfev).astype(turn.dtype)
        return left - kept if self.has_descents else left


class SideBySide(Plan):
    """All share one stage. Only the last may need gradients, or leave places in its slice empty."""

    def __init__(self, searches: Sequence[AnySearch]) -> None:
        """What is left of a batch goes to the search that asks for it, or else to the pool."""
        wishes = [search.slice_width for search in searches]
        main = wishes.index(None) if None in wishes else 0
        narrow = [
            dataclasses.replace(search, places=wish or SMALLEST_WIDTH)
            for search, wish in zip(searches, wishes, strict=True)
        ]
        rest = searches[main].places - sum(search.width for search in narrow) + narrow[main].width
        narrow[main] = dataclasses.replace(searches[main], places=max(SMALLEST_WIDTH, rest))
        super().__init__(narrow, uses_pool=True)
        width, last = sum(search.width for search in narrow), narrow[-1].stage
        self.stages = Stage(width, differentiated=last.differentiated), Stage(searches[0].width)

    def expected_evaluations(self, budget: int) -> list[float]:
        return [budget]

    def slices(self, turn: Turn) -> Iterator[tuple[AnySearch, slice, Turn]]:
        first = 0
        for index, search in enumerate(self.searches):
            places, evaluation = slice(first, first + search.width), turn.evaluation
            if evaluation is not None:  # whose derivatives are the last search's anyway
                evaluation = Evaluation(*tree_rows(evaluation[:3], places), *evaluation[3:])
            random = Stream.of(turn.random.words, index, jnp.arange(search.width, dtype=jnp.int32))
            evaluated = jnp.clip(turn.evaluated - first, 0, search.width)
            own_turn = turn._replace(random=random, evaluated=evaluated, evaluation=evaluation)
            yield search, places, own_turn
            first += search.width

    def points_in_generation(self, state: TeamState, turn: Turn) -> Array:
        last = self.searches[-1]
        count = jnp.minimum(last.points_in_generation(own_memory(state, last)), last.width)
        return self.stages[0].width - last.width + count

    def pool_length(self, turn: Turn) -> Array:
        return self._left_in_slice(self.pool, turn)

    def next_slot(self, state: TeamState, turn: Turn) -> tuple[TeamState, Slot]:
        is_first = state.memory.slot.stage == self.opening_stage
        are_over = jnp.stack([s.goes_on | s.is_over(own_memory(state, s)) for s in self.searches])
        state = self._archive_ends(state, turn, are_over & ~is_first)
        # The pool's first attempt began with the opening.
        begins = jnp.where(is_first, jnp.arange(len(are_over)) > 0, are_over)
        lengths = computed_once(jnp.stack([self._left_in_slice(s, turn) for s in self.searches]))
        slot = Slot.new(jnp.int32(0), turn, jnp.full((), jnp.inf, turn.dtype))
        return self._start(state, turn, begins, lengths, is_last=jnp.bool(False)), slot

    def _left_in_slice(self, search: AnySearch, turn: Turn) -> Array:
        left = jnp.minimum((turn.budget - turn.nfev).astype(turn.dtype), horizon(turn))
        return jnp.maximum(left * search.width / self.stages[0].width, 1)


def horizon(turn: Turn) -> Array:
    """The budget to plan for. One that is endless in effect is planned in ever longer spans."""
    budget, spent = turn.budget.astype(turn.dtype), turn.nfev.astype(turn.dtype)
    return jnp.minimum(budget, jnp.maximum(2 * spent, _HORIZON * turn.dim))


def own_memory(state: TeamState, search: AnySearch) -> PyTree:
    if isinstance(search, PoolSearch):
        return SearchState(*state[:-1], state.memory.pool)
    return state.memory.others[search.name]


def with_own(state: TeamState, search: AnySearch, own: PyTree) -> TeamState:
    if isinstance(search, PoolSearch):
        return own._replace(memory=state.memory._replace(pool=own.memory))
    return with_memory(state, others=state.memory.others | {search.name: own})


def with_memory(state: TeamState, **changes: PyTree) -> TeamState:
    return state._replace(memory=state.memory._replace(**changes))
