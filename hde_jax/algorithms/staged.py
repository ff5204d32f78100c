"""How the engine lays out an algorithm's generations. This is internal.

A *stage* is one shape of generation, with a compiled program of its own. The default has a stage
for each of its searches. An algorithm with one trial for each member has a single stage.
"""

import dataclasses
import math
from typing import ClassVar, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import Algorithm, Memory, SearchState
from hde_jax.algorithms.turn import Traits, Turn
from hde_jax.operators.selection import Fitness
from hde_jax.xla.barriers import own_kernel

BETWEEN_STAGES = -1
_SHRINKING_WIDTHS = 4
_SMALLEST_WIDTH = 4


class Stage(NamedTuple):
    """The shape of a generation."""

    width: int
    turns: int = 1
    differentiated: int = 0  # how many of a batch's last points need gradients
    largest_array: int = 0  # the numbers in it, if a turn computes one that is larger than a batch


class Estimate(NamedTuple):
    """A point's mean over fresh evaluations of a noisy objective."""

    point: Array
    fitness: Fitness
    stderr: Array  # NaN until there is an estimate


class Schedule(Generic[Memory]):
    """What the engine asks of an algorithm besides `init`, `ask`, `tell` and `finish`."""

    switches_stages: ClassVar[bool] = False  # whether `next_stage` is called between stages
    estimates_under_noise: ClassVar[bool] = False

    def stages(self, traits: Traits) -> tuple[Stage, ...]:
        raise NotImplementedError

    def expected_evaluations(self, traits: Traits, budget: int) -> tuple[float, ...]:
        """A guess for each stage, which decides how it is compiled; 0 if it may never run."""
        return (budget,)

    def generation_size(self, state: SearchState[Memory], turn: Turn) -> Array:
        """How many points the current generation has. Only its last batch may be short."""
        stage = self.stages(turn.traits)[turn.stage]
        return jnp.int32(stage.width * stage.turns)

    def is_in_stage(self, state: SearchState[Memory], stage: int) -> Array | bool:
        """Whether the next generation belongs to this stage, which may be `BETWEEN_STAGES`."""
        return stage != BETWEEN_STAGES

    def next_stage(self, state: SearchState[Memory], turn: Turn) -> SearchState[Memory]:
        """Moves on from `BETWEEN_STAGES`."""
        return state

    def parents(self, state: SearchState[Memory], turn: Turn) -> Array:
        """The points towards which trials are repaired."""
        return turn.leader[None]

    def padded(self, state: SearchState[Memory], turn: Turn, trials: Array) -> Array:
        """The batch to evaluate. Its spare rows are evaluated too, so they hold known points."""
        return own_kernel(jnp.where(turn.active[:, None], trials, turn.leader[None]))

    def progress(self, state: SearchState[Memory], turn: Turn) -> Array:
        """How far the current population is through the evaluations meant for it, from 0 to 1."""
        return turn.progress

    def estimate(self, state: SearchState[Memory]) -> Estimate | None:
        """What the run reports in place of its luckiest draw."""
        return None

    def members(self, state: SearchState[Memory]) -> tuple[Array, Array]:
        """The points and values that a result keeps besides the best one."""
        return state.population, state.fitness.value


class StagedAlgorithm(Schedule[Memory], Algorithm[Memory]):
    """An algorithm that is its own schedule, as its batches are not one trial for each member.

    What `ask` gives is evaluated from generation 0 on. A turn in which nothing is evaluated must
    leave the state as it is.
    """

    updating_orders = ("deferred",)


@dataclasses.dataclass(frozen=True)
class Generational(Schedule[Memory]):
    """The schedule of an algorithm that makes one trial for each member in each generation.

    It is kept apart from `Algorithm`, whose subclasses are free to use these names.
    """

    algorithm: Algorithm[Memory]

    def stages(self, traits: Traits) -> tuple[Stage, ...]:
        """A population that shrinks has narrower copies of its stage, which only save work."""
        capacity = self.algorithm.capacity(traits.dim)
        if self.algorithm.updating == "immediate":
            return (Stage(width=1, turns=capacity),)
        if not self.algorithm.shrinks:
            return (Stage(width=capacity),)
        widths = {math.ceil(capacity * 0.45**step) for step in range(_SHRINKING_WIDTHS)}
        return tuple(Stage(width=w) for w in sorted(widths, reverse=True) if w >= _SMALLEST_WIDTH)

    def generation_size(self, state: SearchState[Memory], turn: Turn) -> Array:
        return state.size

    def parents(self, state: SearchState[Memory], turn: Turn) -> Array:
        return self.algorithm.parents(state, turn)

    def padded(self, state: SearchState[Memory], turn: Turn, trials: Array) -> Array:
        """Generation 0 evaluates the members themselves."""
        is_new = turn.active & (turn.generation > 0)
        return jnp.where(is_new[:, None], trials, self.parents(state, turn))


def schedule_of(algorithm: Algorithm[Memory]) -> Schedule[Memory]:
    return algorithm if isinstance(algorithm, StagedAlgorithm) else Generational(algorithm)


def lone_member(state: SearchState[Memory]) -> SearchState[None]:
    """The state of a search that keeps one point and no population."""
    population, fitness = jax.tree.map(lambda array: array[:1], (state.population, state.fitness))
    return SearchState(population, fitness, best=jnp.int32(0), size=jnp.int32(1), memory=None)
