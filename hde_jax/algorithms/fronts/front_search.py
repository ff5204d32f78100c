"""The search behind `pareto`: DE on a population, and in between descents to parts of its front.

The first descents take weighted sums, for the front's middle and then for each of its ends. No sum
has its minimum where a front is concave, so the later ones aim at gaps, by the worst objective.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import (
    BETWEEN_STAGES,
    Algorithm,
    SearchState,
    Stage,
    lone_member,
    static,
    width_for_machine,
)
from hde_jax.algorithms.descent.local_search import Descent, DescentState
from hde_jax.algorithms.descent.task import can_descend
from hde_jax.algorithms.fronts.population import (
    SCHEME_COUNT,
    Candidates,
    Lineage,
    Population,
    new_trials,
    updated_success,
)
from hde_jax.algorithms.selection import Fitness, best_index, better
from hde_jax.algorithms.turn import Traits, Turn
from hde_jax.trees import choose, choose_rows
from hde_jax.xla.arrays import rows

_TILT = 0.001  # the other objectives' weight at an end, without which they could be anything
_SOFTNESS = 0.03  # of the maximum over the objectives, as a descent needs a smooth function
_DRAWN_AIMS = 16
_OUTWARDS_EVERY = 4  # descents, of which one aims beyond the ends, which may not be the true ones
EVOLVING, DESCENDING = 0, 1
_DESCENT = Descent()
_SMALLEST_POPULATION = 100  # a smaller front is thinned from this
_THRIFTY_WIDTH = 64  # a batch compares all pairs of members, however few trials it has
_LONGEST_SLOT = 0.1  # of the budget, for the opening sample and for one descent
_SHARE_BY_DIFFERENCES, _SHARE_WITH_GRADIENTS = 0.07, 0.01  # the descents' part of the budget
_SHARE_UNDER_EQUALITY = 0.7  # which DE's trials hardly ever meet
_LEAST_GAIN = 0.01  # of the front's width; a descent that is not heading for this ends early


class Goal(NamedTuple):
    """One number for several objectives. It is 0 at `origin`, and counts in the front's widths."""

    origin: Array
    widths: Array
    weights: Array  # they add up to 1
    is_sum: Array

    def at(self, values: Array) -> Array:
        """For values [n, objectives]."""
        scaled, weights = (values - self.origin[None]) / self.widths[None], self.weights[None]
        worst = _SOFTNESS * jax.nn.logsumexp(scaled / _SOFTNESS, axis=1, b=weights)
        return jnp.where(self.is_sum, (weights * scaled).sum(1), worst)


def next_goal(population: Population, number: Array, turn: Turn) -> tuple[Goal, Candidates, Array]:
    """The goal of descent `number`, the member that meets it best, and the point to start from."""
    count, frame, values = turn.traits.objective_count, population.frame, population.members.values
    is_sum, objectives = number <= count, jnp.arange(count, dtype=jnp.int32)
    weights = jnp.where(is_sum & (number > 0) & (objectives != number - 1), _TILT, 1)
    reach = jnp.where(number % _OUTWARDS_EVERY == 0, 2, 1).astype(turn.dtype)
    origin = frame.ideal + frame.widths * _gap(population, reach, turn)
    goal = Goal(origin, frame.widths, (weights / weights.sum()).astype(turn.dtype), is_sum)
    # The start may be infeasible, or a front of one point would never get a second.
    fitness = Fitness(goal.at(values)).worst_unless(jnp.isfinite(values[:, 0]))
    best = best_index(fitness)
    others = population.on_front & (values != rows(values, best)[None]).any(1)
    nearest = population.members.at(best[None])
    # A concave front's end is a local minimum, so a descent to a gap starts between two members.
    across = rows(population.members.points, best_index(fitness.worst_unless(others)))
    moves = turn.continuous & ~is_sum & others.any()
    start = nearest.points[0] + jnp.where(moves, (across - nearest.points[0]) / 2, 0)
    # A sum is the same from any origin, and keeps most digits from this one.
    return goal._replace(origin=jnp.where(is_sum, nearest.values[0], origin)), nearest, start


def _gap(population: Population, reach: Array, turn: Turn) -> Array:
    """A point in the front's frame whose diagonal passes far from every member."""
    count, scaled = turn.traits.objective_count, population.scaled.T
    random = turn.random._replace(members=jnp.arange(_DRAWN_AIMS, dtype=jnp.int32))
    aims = jnp.log(random.row_uniform("aim", count, turn.dtype))
    aims *= reach / aims.sum(1, keepdims=True)  # uniform on the simplex, enlarged by `reach`
    distances = (scaled[None] - aims[:, None]).var(2)
    nearest = jnp.where(population.on_front[None], distances, jnp.inf).min(1)
    return rows(aims, best_index(Fitness(-nearest)))


class Slot(NamedTuple):
    """The latest descent."""

    descent: DescentState
    goal: Goal
    best: Candidates  # for the goal, and then for each objective
    is_waiting: Array  # whether those are yet to join the population, with the next trials

    @property
    def exists(self) -> Array:
        return jnp.broadcast_to(self.is_waiting, len(self.best.points))


class FrontMemory(NamedTuple):
    stage: Array
    until: Array  # the evaluations at which the stage ends
    opening: Array  # the evaluations that go to the first members
    values: Array
    merits: Array
    success: Array  # of each scheme
    slot: Slot
    slots_begun: Array
    evolved: Array  # the evaluations that went to the opening and to DE


FrontState = SearchState[FrontMemory]


class FrontSearch(Algorithm[FrontMemory]):
    """Finds at most `size` trade-offs, with batches of `width` trials."""

    size: int = static(default=100)
    width: int = static(default=_THRIFTY_WIDTH)

    is_staged = True
    updating_orders = ("deferred",)

    def for_machine(self, dim: int, budget: int | None, parallel: int) -> Self:
        wanted = math.ceil(_THRIFTY_WIDTH / parallel) * parallel
        return dataclasses.replace(self, width=width_for_machine(dim, budget, wanted))

    def default_population(self, dim: int) -> int:
        return max(self.size, _SMALLEST_POPULATION, self.width)

    @property
    def reads_slopes(self) -> bool:
        return True

    def stage_shapes(self, traits: Traits) -> tuple[Stage, ...]:
        evolving = Stage(self.width, largest_array=(self.capacity(traits.dim) + self.width) ** 2)
        return evolving, *(_DESCENT.stage_shapes(traits) if can_descend(traits) else ())

    def expected_evaluations(self, traits: Traits, budget: int) -> tuple[float, ...]:
        return (budget, _share(traits) * budget)[: len(self.stage_shapes(traits))]

    def is_in_stage(self, state: FrontState, stage: int) -> Array:
        return state.memory.stage == stage

    def init(self, state: SearchState[Any], turn: Turn) -> FrontState:
        count, width = len(state.population), self.width
        sample = (_LONGEST_SLOT / width * turn.budget.astype(turn.dtype)).astype(int) * width
        opening = jnp.maximum(jnp.clip(sample, width, count), turn.evaluated.astype(int))
        ones = jnp.ones(turn.traits.objective_count, turn.dtype)
        values, lone = jnp.full((count, len(ones)), jnp.inf, turn.dtype), lone_member(state)
        slot = Slot(
            descent=_DESCENT.init(lone, turn),
            goal=Goal(origin=ones, widths=ones, weights=ones, is_sum=jnp.bool(True)),
            best=_for_each_aim(Candidates(lone.population, values[:1], lone.fitness)),
            is_waiting=jnp.bool(False),
        )
        memory = FrontMemory(
            stage=jnp.int32(EVOLVING),
            until=opening,
            opening=opening,
            values=values,
            merits=jnp.full(count, -count, jnp.float32),
            success=jnp.full(SCHEME_COUNT, 1 / SCHEME_COUNT, turn.dtype),
            slot=slot,
            slots_begun=jnp.int32(0),
            evolved=jnp.zeros_like(opening),
        )
        return state._replace(memory=memory)

    def points_in_generation(self, state: FrontState, turn: Turn) -> Array:
        if turn.stage == DESCENDING:
            return _DESCENT.points_in_generation(state.memory.slot.descent, turn)
        left = state.memory.opening - turn.nfev
        return jnp.where(left > 0, jnp.minimum(left, turn.width), turn.width).astype(jnp.int32)

    def ask(self, state: FrontState, turn: Turn) -> tuple[Array, Lineage | None]:
        memory = state.memory
        if turn.stage == DESCENDING:
            return _DESCENT.ask(memory.slot.descent, turn)
        trials, lineage = new_trials(_population(state), memory.success, turn)
        # The first members are evaluated in the opening, and for as long as all have failed.
        is_sampling = (turn.nfev < memory.opening) | jnp.isposinf(state.fitness.value).all()
        numbers, count = turn.nfev + turn.members.astype(int), len(state.population)
        unseen = rows(state.population, jnp.minimum(numbers, count - 1))
        return choose_rows(is_sampling & (numbers < count), unseen, trials), lineage

    def tell(
        self, state: FrontState, turn: Turn, trials: Array, notes: Any, fitness: Fitness
    ) -> FrontState:
        assert turn.evaluation is not None
        batch = Candidates.of(trials, turn.evaluation.values, fitness)
        if turn.stage == DESCENDING:
            slot = _after_step(state.memory.slot, turn, batch)
            return state._replace(memory=state.memory._replace(slot=slot))
        return choose(turn.evaluated > 0, _after_trials(state, turn, batch, notes), state)

    def finish(self, state: FrontState, turn: Turn) -> FrontState:
        memory = state.memory
        if not can_descend(turn.traits):
            return state
        ends = turn.nfev >= memory.until
        if turn.stage == DESCENDING:
            ends |= _DESCENT.is_over(memory.slot.descent)
        stage = jnp.where(ends & (turn.evaluated > 0), BETWEEN_STAGES, memory.stage)
        return state._replace(memory=memory._replace(stage=stage))

    def choose_stage(self, state: FrontState, turn: Turn) -> FrontState:
        """A descent follows DE, and DE then goes on until the descents are back at their share."""
        memory, population = state.memory, _population(state)
        budget, share = turn.budget.astype(turn.dtype), jnp.asarray(_share(turn.traits), turn.dtype)
        if turn.limits is not None:
            share = jnp.where(turn.limits.is_equality.any(), _SHARE_UNDER_EQUALITY, share)

        def after(evaluations: Array) -> Array:
            left = (turn.budget - turn.nfev).astype(turn.dtype)
            return turn.nfev + jnp.clip(evaluations, 0, left / 2).astype(int)

        due_at = (turn.nfev - memory.evolved).astype(turn.dtype) / share
        has_start = population.on_front.any() & turn.continuous.any()
        rest = jnp.where(has_start, due_at - turn.nfev.astype(turn.dtype), _LONGEST_SLOT * budget)
        evolving = memory._replace(stage=jnp.int32(EVOLVING), until=after(rest))

        goal, best, start = next_goal(population, memory.slots_begun, turn)
        descent = _DESCENT.started_at(memory.slot.descent, turn, start, memory.slots_begun == 0)
        descending = memory._replace(
            stage=jnp.int32(DESCENDING),
            until=after(_LONGEST_SLOT * budget),
            slot=Slot(descent, goal, _for_each_aim(best), is_waiting=jnp.bool(True)),
            slots_begun=memory.slots_begun + 1,
        )
        descends = ~memory.slot.is_waiting & (rest <= 0)
        return state._replace(memory=choose(descends, descending, evolving))

    def points_to_keep(self, state: FrontState) -> tuple[Array, Array]:
        slot = state.memory.slot
        return _population(state).front_with(slot.best, slot.exists, self.size)[:2]


def _share(traits: Traits) -> float:
    return _SHARE_WITH_GRADIENTS if traits.has_gradients else _SHARE_BY_DIFFERENCES


def _for_each_aim(point: Candidates) -> Candidates:
    return point.at(jnp.zeros(1 + point.values.shape[1], jnp.int32))


def _population(state: FrontState) -> Population:
    members = Candidates(state.population, state.memory.values, state.fitness)
    return Population(members, state.memory.merits)


def _after_trials(state: FrontState, turn: Turn, batch: Candidates, lineage: Lineage) -> FrontState:
    memory, slot = state.memory, state.memory.slot
    exists = jnp.append(turn.active, slot.exists)
    (members, merits), on_front = _population(state).admitting(batch.joined(slot.best), exists)
    counts = turn.active & (turn.nfev >= memory.opening)
    has_moved = (batch.values != rows(memory.values, lineage.bases)).any(1)
    won = counts & has_moved & on_front[: turn.width]
    memory = memory._replace(
        values=members.values,
        merits=merits,
        success=updated_success(memory.success, lineage.scheme_ids, counts, won),
        slot=slot._replace(is_waiting=jnp.bool(False)),
        evolved=memory.evolved + turn.evaluated.astype(int),
    )
    return state._replace(population=members.points, fitness=members.fitness, memory=memory)


def _after_step(slot: Slot, turn: Turn, batch: Candidates) -> Slot:
    """Tells the descent its goal's values, as if they were the objective's."""

    def by_aim(candidates: Candidates) -> Fitness:
        """With a row for the goal, and one for each objective."""
        is_usable, violation = candidates.fitness.value < jnp.inf, candidates.fitness.violation
        for_goal = jnp.where(is_usable, slot.goal.at(candidates.values), jnp.inf)
        values = jnp.concatenate([for_goal[None], candidates.values.T])
        violation = None if violation is None else jnp.broadcast_to(violation, values.shape)
        return Fitness(values, violation, excess=violation)

    assert turn.evaluation is not None
    evaluation, offered, first = turn.evaluation, by_aim(batch), jnp.int32(0)
    fitness, records = offered.at(first), jax.tree.map(jnp.diagonal, by_aim(slot.best))
    if evaluation.gradients is not None:
        slopes = jax.grad(lambda values: slot.goal.at(values).sum())(evaluation.values)
        evaluation = evaluation._replace(
            gradients=(slopes[..., None] * evaluation.gradients).sum(1)
        )
    seen = turn._replace(
        evaluation=evaluation._replace(values=fitness.value),
        leader=slot.best.points[0],
        leader_fitness=records._replace(value=records.value - _LEAST_GAIN).at(first),
    )
    leaders = jax.vmap(best_index)(offered)
    gains = better(jax.vmap(Fitness.at)(offered, leaders), records)
    return slot._replace(
        descent=_DESCENT.tell(slot.descent, seen, batch.points, None, fitness),
        best=choose_rows(gains, batch.at(leaders), slot.best),
    )
