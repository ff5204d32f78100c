"""What the default needs to know of a search in order to share a budget with it."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import Algorithm, Memory, SearchState, Stage, static
from hde_jax.algorithms.minima import Ends
from hde_jax.algorithms.operators import Repair
from hde_jax.algorithms.selection import Fitness, better
from hde_jax.algorithms.turn import Traits, Turn
from hde_jax.trees import choose

TURNS = 4  # batches in a generation, which spreads the cost of the tests for its end
_FLAT = 4  # rounding errors between the best and the worst point
_HOPELESS = 0.01  # that spread, as a share of the gap to the run's best value
_FEW_DIMENSIONS = 30  # with more, points have similar values however far they have yet to go


class DefaultSettings(NamedTuple):
    """The user's settings of the default, and the problem's traits."""

    width: int | None
    population_size: int | None
    capacity: int
    repair: Repair
    gradients: bool
    traits: Traits


class Allotment(NamedTuple):
    """A search's part of the budget.

    Attributes:
        share: Its share of the evaluations, relative to the other searches' shares.
        length: The evaluations per dimension that its first slot is planned for.
        patience: The share of a slot that is counted as spent before it begins, so that a long
            one waits until the run can afford it.
        overtime: How many more it may take, to finish an attempt.
        retires_at: The evaluations of the whole run after which it gets no more slots.
    """

    share: float
    length: float
    patience: float = 0.25
    overtime: float = math.inf
    retires_at: float = math.inf


class Start(NamedTuple):
    """What a search is told as its slot begins. The run's best point is `turn.leader`."""

    points: Array  # a population's worth, from the archive
    is_fresh: Array  # whether they are uniform in the box
    length: Array  # the evaluations planned
    pool: SearchState[Any]  # whose first members are the run's first points
    has_x0: Array
    typical: Array  # the median value of those points


class Attempt(NamedTuple):
    """An attempt's progress. No test depends on the scale of the objective."""

    age: Array  # its evaluations so far
    improved_at: Array  # its age when it found `best`
    best: Fitness
    point: Array
    is_fresh: Array
    is_over: Array

    @classmethod
    def new(cls, turn: Turn, is_fresh: Array | bool = False) -> "Attempt":
        zero = jnp.zeros_like(turn.nfev)
        worst = turn.leader_fitness.worst_unless(jnp.bool(False))
        return cls(zero, zero, worst, turn.leader, jnp.bool(is_fresh), is_over=jnp.bool(False))

    def add_batch(self, turn: Turn) -> "Attempt":
        return self._replace(age=self.age + turn.evaluated.astype(self.age.dtype))

    def record(self, fitness: Fitness, point: Array) -> "Attempt":
        strict = fitness.tolerating(0.0)
        improved = self._replace(best=strict, point=point, improved_at=self.age)
        return choose(better(strict, self.best), improved, self)

    def idle_batches(self, turn: Turn) -> Array:
        return (self.age - self.improved_at).astype(turn.dtype) / turn.width


class Search(Algorithm[Memory]):
    """One of the default's searches. Its state's `memory` holds an `attempt`, and all it learns.

    A search defines `name`, `allotment`, `init`, `started`, `ask` and `tell`.
    """

    width: int = static(default=20)

    is_staged = True
    updating_orders = ("deferred",)
    name: ClassVar[str]  # in `searches=`, in `scheme_names` and in checkpoints
    goes_on: ClassVar[bool] = False  # from slot to slot, where others begin a new attempt

    @classmethod
    def for_default(cls, width: int, options: DefaultSettings) -> Self:
        return cls(width=width, repair=options.repair)

    def allotment(self, traits: Traits) -> Allotment:
        raise NotImplementedError(f"{type(self).__name__} must define allotment")

    def next_length(self, state: SearchState[Memory], turn: Turn) -> Array:
        """The evaluations that it would like for its next slot."""
        return jnp.asarray(self.allotment(turn.traits).length * turn.dim, turn.dtype)

    def refines(self, state: SearchState[Memory], turn: Turn) -> Array:
        """Whether its next slot would only finish the work of whichever found the best point."""
        return jnp.bool(False)

    def suits(self, traits: Traits) -> bool:
        """Whether it can work on such a problem."""
        return True

    def slice_width(self, batch_width: int, traits: Traits) -> int | None:
        """Its places, if any, in a batch that all share; None for all that the others leave."""
        return round(batch_width / 8)

    def opened(
        self, state: SearchState[Memory], turn: Turn, points: Array, fitness: Fitness
    ) -> SearchState[Memory]:
        """Its state after a batch of the run's first points."""
        return state

    def started(self, state: SearchState[Memory], turn: Turn, start: Start) -> SearchState[Memory]:
        """Its state as a slot begins."""
        raise NotImplementedError(f"{type(self).__name__} must define started")

    def is_over(self, state: SearchState[Any]) -> Array:
        """Whether its slot has nothing more to find."""
        attempt: Attempt = state.memory.attempt
        return attempt.is_over

    def ends(self, state: SearchState[Any]) -> Ends:
        """What its slot leaves to the archive."""
        attempt: Attempt = state.memory.attempt
        return Ends(
            points=attempt.point[None],
            costs=attempt.best.feasible_value[None],
            redrawn=jnp.full((1, len(attempt.point)), attempt.is_fresh),
            at_rest=jnp.zeros(1, bool),
        )

    def stage_shapes(self, traits: Traits) -> tuple[Stage, ...]:
        return (Stage(width=self.width, turns=TURNS),)

    def points_in_generation(self, state: SearchState[Memory], turn: Turn) -> Array:
        (stage,) = self.stage_shapes(turn.traits)
        return jnp.int32(stage.width * stage.turns)


def has_settled(best: Fitness, worst: Fitness, record: Fitness, dim: int) -> Array:
    """Whether the values differ only by rounding, or by far less than their gap to the record."""
    spread = worst.value - best.value
    is_flat = spread <= _FLAT * jnp.finfo(spread.dtype).eps * jnp.abs(best.value)
    share = _HOPELESS * min(1, _FEW_DIMENSIONS / dim)
    is_hopeless = better(record, best) & (spread < share * (best.value - record.value))
    return (is_flat | is_hopeless) & (best.excess is None or best.excess == worst.excess)
