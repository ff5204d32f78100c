"""What JADE, L-SHADE and jSO share: current-to-pbest/1/bin with an archive of beaten parents.

The population is kept sorted, so the p-best members are its first rows and shrinking it drops
the worst.
"""

import dataclasses
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from hde_jax import checks
from hde_jax.algorithms.base import Algorithm, SearchState
from hde_jax.algorithms.operators import binomial, index_other_than
from hde_jax.algorithms.selection import (
    Fitness,
    better,
    improvement,
    not_worse,
    ranking,
)
from hde_jax.algorithms.turn import Turn, put_all
from hde_jax.trees import choose
from hde_jax.xla.arrays import computed_once, read_before_writing, rows, set_rows

Means = TypeVar("Means")


def paper_setting(default: float) -> Any:
    """A static field that saved work lists only where it is not the default."""
    return dataclasses.field(default=default, metadata={"static": True, "is_optional": True})


class ArchiveMemory(NamedTuple, Generic[Means]):
    archive: Array
    archived: Array  # rows of the archive in use
    means: Means  # what F and CR are drawn around


class TrialControls(NamedTuple):
    F: Array
    CR: Array
    pbest: Array
    pbest_F: Array


class PBestAlgorithm(Algorithm[ArchiveMemory[Means]]):
    """A subclass says how the controls are drawn and how their means are learnt."""

    updating_orders = ("deferred",)  # the means are learnt from whole generations
    strict_selection: ClassVar[bool] = False

    p: float = paper_setting(0.05)
    archive_rate: float = paper_setting(1.0)

    def initial_means(self, turn: Turn) -> Means:
        raise NotImplementedError

    def draw_controls(self, means: Means, size: Array, turn: Turn) -> TrialControls:
        raise NotImplementedError

    def learn(self, means: Means, controls: TrialControls, gain: Array) -> Means:
        """New means, given each trial's improvement on its parent (0 for none)."""
        raise NotImplementedError

    def next_size(self, state: SearchState[ArchiveMemory[Means]], turn: Turn) -> Array:
        return state.size

    def init(
        self, state: SearchState[ArchiveMemory[Means]], turn: Turn
    ) -> SearchState[ArchiveMemory[Means]]:
        places = max(1, round(self.archive_rate * turn.width))  # a gather needs one at least
        archive = jnp.zeros((places, turn.dim), turn.dtype)
        means = self.initial_means(turn)
        memory = ArchiveMemory(archive=archive, archived=jnp.int32(0), means=means)
        return state._replace(memory=memory)

    def ask(
        self, state: SearchState[ArchiveMemory[Means]], turn: Turn
    ) -> tuple[Array, TrialControls]:
        archive, archived, means = state.memory
        controls = self.draw_controls(means, state.size, turn)
        a = index_other_than(turn.random, "a", state.size, [turn.members])
        b = index_other_than(turn.random, "b", state.size + archived, [turn.members, a])
        controls, a, b = computed_once((controls, a, b))
        x_b = jnp.where(
            (b < state.size)[:, None],
            rows(state.population, jnp.minimum(b, state.size - 1)),
            rows(archive, jnp.maximum(b - state.size, 0)),
        )
        x = self.parents(state, turn)
        pull = controls.pbest_F[:, None] * (rows(state.population, controls.pbest) - x)
        mutants = x + pull + controls.F[:, None] * (rows(state.population, a) - x_b)
        mask = binomial(turn.random, turn.dim, controls.CR)
        return self.cross(state, turn, mutants, mask), controls

    def tell(
        self,
        state: SearchState[ArchiveMemory[Means]],
        turn: Turn,
        trials: Array,
        notes: TrialControls,
        fitness: Fitness,
    ) -> SearchState[ArchiveMemory[Means]]:
        archive, archived, means = state.memory
        before = self.parents(state, turn), turn.take((state.population, state.fitness))
        parents, (members, old) = read_before_writing(before)
        accepted = turn.active & (better if self.strict_selection else not_worse)(fitness, old)
        gain = jnp.where(accepted & (turn.generation > 0), improvement(old, fitness), 0)

        room = self._archive_size(state.size)
        free_slot = archived + jnp.cumsum(gain > 0, dtype=jnp.int32) - 1
        slot = jnp.where(free_slot < room, free_slot, turn.random.integers("archive slot", room))
        archive = set_rows(archive, slot, parents, _is_last_for_its_slot(slot, gain > 0, archive))
        means = self.learn(means, notes, gain)
        memory = ArchiveMemory(archive=archive, archived=free_slot[-1] + 1, means=means)
        # One pass both replaces the parents and sorts the survivors.
        kept = choose(accepted, fitness, old)
        order = jnp.where(turn.evaluated > 0, ranking(kept), turn.members)
        order, is_new = computed_once((order, rows(accepted, order)))
        survivors = jnp.where(is_new[:, None], rows(trials, order), rows(members, order))
        population, kept = put_all(
            turn, (state.population, state.fitness), (survivors, kept.at(order))
        )
        best = jnp.where(turn.evaluated > 0, 0, state.best)
        return SearchState(population, kept, best, state.size, memory)

    def finish(
        self, state: SearchState[ArchiveMemory[Means]], turn: Turn
    ) -> SearchState[ArchiveMemory[Means]]:
        size = self.next_size(state, turn)
        archived = jnp.minimum(state.memory.archived, self._archive_size(size))
        state = state._replace(size=size, memory=state.memory._replace(archived=archived))
        return state._replace(fitness=state.fitness.worst_unless(state.in_use))

    def __post_init__(self) -> None:
        self._normalise("p", checks.number, 0, 1)
        self._normalise("archive_rate", checks.number, 0, 100)
        super().__post_init__()

    def _archive_size(self, size: Array) -> Array:
        return jnp.round(self.archive_rate * size.astype(jnp.float32)).astype(jnp.int32)


def _is_last_for_its_slot(slots: Array, writes: Array, archive: Array) -> Array:
    """One writer for each slot, since a GPU would let several race."""
    members = jnp.where(writes, jnp.arange(len(slots), dtype=jnp.int32), -1)
    last = jnp.full(len(archive), -1, jnp.int32).at[slots].max(members, mode="drop")
    return writes & (rows(last, jnp.maximum(slots, 0)) == members)


def elite_count(share: Array | float, size: Array) -> Array:
    """How many members count as p-best."""
    count = jnp.round(jnp.asarray(share, jnp.float32) * size.astype(jnp.float32))
    return jnp.maximum(2, count.astype(jnp.int32))
