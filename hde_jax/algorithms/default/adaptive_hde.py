"""The default algorithm: its searches, and how their turns make up those of a run."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from hde_jax import checks
from hde_jax.algorithms import base
from hde_jax.algorithms.base import Algorithm, Estimate, SearchState, Stage, static
from hde_jax.algorithms.default.archive import Archive
from hde_jax.algorithms.default.coordinates import CoordinateSearch
from hde_jax.algorithms.default.descents import Descents
from hde_jax.algorithms.default.gaussian import GaussianSearch
from hde_jax.algorithms.default.plan import (
    FEWEST_TO_STOP,
    SMALLEST_WIDTH,
    AnySearch,
    Opening,
    Plan,
    SideBySide,
    Slot,
    TeamMemory,
    TeamState,
    own_memory,
    with_memory,
    with_own,
)
from hde_jax.algorithms.default.pool import POOL, PoolSearch, in_dimension
from hde_jax.algorithms.default.search import DefaultSettings
from hde_jax.algorithms.default.surrogate import SurrogateSearch
from hde_jax.algorithms.default.under_noise import Race, UnderNoise
from hde_jax.algorithms.selection import Fitness
from hde_jax.algorithms.turn import Traits, Turn
from hde_jax.trees import PyTree, choose, tree_rows
from hde_jax.xla.arrays import rows

# The searches besides the pool. Add a new one at the end, as this is the order of `scheme_names`.
SEARCHES = GaussianSearch, Descents, CoordinateSearch, SurrogateSearch

# Gradients come last in a batch.
_IN_STAGE_ORDER: list[type[AnySearch]] = sorted(SEARCHES, key=lambda kind: kind is Descents)
_NAMES = PoolSearch.name, *(kind.name for kind in _IN_STAGE_ORDER)
_SCHEME_NAMES = tuple(each.name for each in (*POOL, *SEARCHES))
_SCHEME_IDS = {kind.name: _SCHEME_NAMES.index(kind.name) for kind in SEARCHES}
_SCHEME_IDS |= {PoolSearch.name: -1, Race.name: _SCHEME_IDS[GaussianSearch.name]}
_WIDE = 3  # times the natural width, from which the searches go side by side


class AdaptiveHDE(Algorithm[TeamMemory]):
    """The default, `"auto"`: searches that make attempts, round one archive of minima.

    The *pool* is heterogeneous DE whose schemes learn their F and CR. Its attempts start afresh at
    first, and later from recombinations of the archive. The *Gaussian* adapts its shape in the
    manner of CMA-ES. The *descent* is a quasi-Newton method that follows constraints. The
    *coordinate search* changes one coordinate at a time. With integers or choices, the *surrogate*
    fits a model to the points so far, during the first 2,000 evaluations. Each has a share of the
    budget, which is ten times as large for the one that found the best point's basin.

    With no `max_evals` and no `target`, it stops once independent attempts keep finding the same
    best minimum, or it has tried every point of a small discrete space.

    With constraints, the Gaussian and the coordinate search are left out, and so is the surrogate
    from three times the usual width. On a noisy objective the pool and the Gaussian work alone, and
    the result is a point that is good on average, with an unbiased `fun` and its `fun_stderr`. It
    supports deferred updating only.

    ```python
    result = hde.minimize(
        lambda x: jnp.sum(x**2), [(-5, 5)] * 3, algorithm=hde.AdaptiveHDE(width=64), max_evals=6400
    )
    ```

    Args:
        population_size: The members that the pool starts with. The default is 18 D, within 40
            to 600, and fewer for a small budget.
        width: The points of one run that are evaluated at once. A larger width needs fewer rounds
            and more evaluations. By default it suits the workers, the devices and the budget: on
            a CPU it is 20 at D=10, and at most 64.
        searches: The searches to use, out of `"pool"`, `"gaussian"`, `"coordinates"`,
            `"surrogate"` and `"descent"`. The default is all five. The pool has every
            batch if no listed search suits the problem.
        gradients: Whether the descent uses JAX's derivatives where the objective has them. An
            evaluation with its gradient counts as one. Otherwise it uses differences.
    """

    width: int | None = static(default=None)
    searches: Sequence[str] | None = static(default=None)
    gradients: bool = static(default=True)

    is_staged = True
    updating_orders = ("deferred",)
    estimates_under_noise = True

    def stage_shapes(self, traits: Traits) -> tuple[Stage, ...]:
        return self._plan(traits).stages

    def expected_evaluations(self, traits: Traits, budget: int) -> tuple[float, ...]:
        plan = self._plan(traits)
        return *plan.expected_evaluations(budget), plan.stages[-1].width

    def init(self, state: SearchState[None], turn: Turn) -> TeamState:
        plan = self._plan(turn.traits)
        pool = plan.pool.first_attempt(state, turn, plan.pool_length(turn))
        stage = jnp.int32(plan.opening_stage)
        memory = TeamMemory(
            stage=stage,
            slot=Slot.new(stage, turn, jnp.ones((), turn.dtype)),
            scheme_id=jnp.int32(-1),
            spent=jnp.zeros(len(plan.searches), turn.dtype),
            finder=jnp.int32(-1),
            opening=Opening.new(turn),
            archive=Archive.empty(turn),
            pool=pool.memory,
            others={search.name: search.init(turn) for search in plan.searches[1:]},
        )
        return SearchState(*pool[:-1], memory)

    def points_in_generation(self, state: TeamState, turn: Turn) -> Array:
        plan = self._plan(turn.traits)
        if turn.stage == plan.opening_stage:
            return state.memory.opening.points_left(turn)
        return plan.points_in_generation(state, turn)

    def ask(self, state: TeamState, turn: Turn) -> tuple[Array, PyTree]:
        plan = self._plan(turn.traits)
        if turn.stage == plan.opening_stage:
            return state.memory.opening.points(state.population, turn), None
        asked = [search.ask(own_memory(state, search), own) for search, _, own in plan.slices(turn)]
        return jnp.concatenate([trials for trials, _ in asked]), [notes for _, notes in asked]

    def tell(
        self, state: TeamState, turn: Turn, trials: Array, notes: PyTree, fitness: Fitness
    ) -> TeamState:
        plan = self._plan(turn.traits)
        if turn.stage == plan.opening_stage:
            return _tell_opening(plan, state, turn, trials, fitness)
        for (search, places, own_turn), own_notes in zip(plan.slices(turn), notes, strict=True):
            own, own_fitness = own_memory(state, search), tree_rows(fitness, places)
            own = search.tell(own, own_turn, trials[places], own_notes, own_fitness)
            state = with_own(state, search, own)
        return state

    def finish(self, state: TeamState, turn: Turn) -> TeamState:
        plan = self._plan(turn.traits)
        if turn.stage == plan.opening_stage:
            ends = state.memory.opening.points_left(turn) == 0
        else:
            ends = turn.nfev >= state.memory.slot.ends_at
            for search, _, own_turn in plan.slices(turn):
                own_turn = own_turn._replace(evaluated=turn.evaluated)
                own = search.finish(own_memory(state, search), own_turn)
                state, ends = with_own(state, search, own), ends | search.is_over(own)
        stage = jnp.where((turn.evaluated > 0) & ends, base.BETWEEN_STAGES, state.memory.stage)
        return with_memory(state, stage=stage)

    def is_in_stage(self, state: TeamState, stage: int) -> Array:
        return state.memory.stage == stage

    def choose_stage(self, state: TeamState, turn: Turn) -> TeamState:
        plan = self._plan(turn.traits)
        state, slot = plan.next_slot(state, turn)
        ids = jnp.array([_SCHEME_IDS[search.name] for search in plan.searches], jnp.int32)
        return with_memory(state, stage=slot.stage, slot=slot, scheme_id=ids[slot.stage])

    def population_progress(self, state: TeamState, turn: Turn) -> Array:
        return state.memory.pool.progress

    def noise_estimate(self, state: TeamState) -> Estimate | None:
        race = state.memory.others.get(Race.name)
        return None if race is None else race.estimate

    def is_confirmed(self, state: TeamState, turn: Turn) -> Array:
        has_looked = turn.nfev >= FEWEST_TO_STOP * turn.dim
        return turn.may_stop & has_looked & state.memory.archive.is_settled

    def has_tried_all(self, state: TeamState, turn: Turn) -> Array:
        opening = state.memory.opening
        return turn.may_stop & opening.lists_all & (opening.points_left(turn) == 0)

    def other_minima(self, state: TeamState, turn: Turn) -> tuple[Array, Array]:
        return state.memory.archive.others(turn)

    @property
    def scheme_names(self) -> tuple[str, ...]:
        return _SCHEME_NAMES

    def scheme_ids(self, state: TeamState) -> Array:
        places = [POOL.index(scheme) for scheme in in_dimension(state.population.shape[1])]
        of_pool = rows(jnp.array(places, jnp.int32), state.memory.pool.scheme_ids)
        return jnp.where(state.memory.scheme_id < 0, of_pool, state.memory.scheme_id)

    @property
    def reads_slopes(self) -> bool:
        return any(kind.reads_slopes for kind in SEARCHES if kind.name in self._wanted)

    def default_population(self, dim: int) -> int:
        return max(min(max(18 * dim, 40), 600), self.width or 0)

    def for_machine(self, dim: int, budget: int | None, parallel: int) -> Self:
        if self.width is not None or parallel == 1:
            return self
        return dataclasses.replace(self, width=base.width_for_machine(dim, budget, parallel))

    def __post_init__(self) -> None:
        if self.searches is not None:
            self._normalise("searches", _checked_searches)
        self._normalise("gradients", checks.flag)
        if self.width is not None and not isinstance(self.width, base.ChosenWidth):
            self._normalise("width", checks.whole_number, SMALLEST_WIDTH)
        super().__post_init__()

    @property
    def _wanted(self) -> tuple[str, ...]:
        return tuple(self.searches or _NAMES)

    def _plan(self, traits: Traits) -> Plan:
        traits = traits._replace(has_gradients=traits.has_gradients and self.gradients)
        capacity = self.capacity(traits.dim)
        settings = DefaultSettings(self.width, self.population_size, capacity, self.repair, traits)
        return _plan(settings, self._wanted)


def _tell_opening(
    plan: Plan, state: TeamState, turn: Turn, trials: Array, fitness: Fitness
) -> TeamState:
    """The first points are also the pool's first members, and give the values a scale."""
    opening, archive = state.memory.opening, state.memory.archive
    for search in plan.searches:
        own = search.opened(own_memory(state, search), turn, trials, fitness)
        state = with_own(state, search, own)
    opening = opening._replace(done=opening.done + turn.evaluated)
    is_last = (opening.points_left(turn) == 0) & (turn.evaluated > 0)
    archive = choose(is_last, archive.with_scale(fitness), archive)
    return with_memory(state, opening=opening, archive=archive)


def _checked_searches(name: str, searches: object) -> tuple[str, ...]:
    listed = [searches] if isinstance(searches, str) else searches
    if not isinstance(listed, list | tuple) or not listed:
        raise ValueError(
            f"{name}={searches!r} is not valid. Pass one or more of {', '.join(_NAMES)}."
        )
    named = {checks.one_of(name, each, _NAMES) for each in listed}
    return tuple(each for each in _NAMES if each in named)


@functools.lru_cache(maxsize=64)
def _plan(settings: DefaultSettings, wanted: tuple[str, ...]) -> Plan:
    natural = base.natural_width(settings.traits.dim)
    width = settings.width or natural
    offered = (kind(settings, width) for kind in _IN_STAGE_ORDER if kind.name in wanted)
    pool, others = PoolSearch(settings, width), [search for search in offered if search.suits]
    uses_pool = pool.name in wanted or not others
    if settings.traits.is_noisy:
        return UnderNoise(settings, width, uses_pool)
    # Side by side, the pool always has a slice, and some searches never have one.
    sharing = [search for search in others if search.slice_width != 0]
    can_share = wanted == _NAMES or (pool.name in wanted and sharing == others)
    if can_share and width >= _WIDE * natural:
        return SideBySide([pool, *sharing])
    return Plan([pool, *others], uses_pool)
