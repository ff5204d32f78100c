"""What the default needs to know of a search in order to share a budget with it."""

import dataclasses
import math
from typing import Any, ClassVar, Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import Memory, Stage
from hde_jax.algorithms.minima import Ends
from hde_jax.algorithms.operators import Repair
from hde_jax.algorithms.selection import Fitness, best_index, better
from hde_jax.algorithms.turn import Traits, Turn
from hde_jax.trees import choose
from hde_jax.xla.arrays import rows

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
    traits: Traits  # without gradients if the user wants none


class Start(NamedTuple):
    """What a search is told as its slot begins. The run's best point is `turn.leader`."""

    points: Array  # a population's worth, from the archive
    is_fresh: Array  # whether they are uniform in the box
    length: Array  # the evaluations planned
    typical: Array  # the median value of the run's first points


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

    def aged(self, evaluations: Array) -> "Attempt":
        return self._replace(age=self.age + evaluations.astype(self.age.dtype))

    def after_batch(self, turn: Turn, points: Array, fitness: Fitness) -> "Attempt":
        leader = best_index(fitness)
        return self.aged(turn.evaluated).record(fitness.at(leader), rows(points, leader))

    def record(self, fitness: Fitness, point: Array) -> "Attempt":
        strict = fitness.tolerating(0.0)
        improved = self._replace(best=strict, point=point, improved_at=self.age)
        return choose(better(strict, self.best), improved, self)

    def idle_batches(self, turn: Turn) -> Array:
        return (self.age - self.improved_at).astype(turn.dtype) / turn.width


@dataclasses.dataclass(frozen=True)
class Search(Generic[Memory]):
    """One of the default's searches. Its memory holds an `attempt`, and all that it learns.

    A search defines `name`, `share`, `length`, `init`, `ask` and `tell`, which are like those of
    an `Algorithm`, and `started`.
    """

    settings: DefaultSettings
    places: int  # that it is offered in a batch

    name: ClassVar[str]  # in `searches=`, in `scheme_names` and in checkpoints
    share: ClassVar[float]  # of the evaluations, relative to the other searches' shares
    length: ClassVar[float]  # the evaluations per dimension that its first slot is planned for
    overtime: ClassVar[float] = math.inf  # how many more it may take, to finish an attempt
    # The part of a slot that counts as spent before it begins, so that a long one waits its time.
    patience: ClassVar[float] = 0.25
    retires_at: ClassVar[float] = math.inf  # the run's evaluations, after which it gets no slot
    goes_on: ClassVar[bool] = False  # from slot to slot, where others begin a new attempt
    reads_slopes: ClassVar[bool] = False

    @property
    def suits(self) -> bool:
        """Whether it can work on the problem."""
        return True

    @property
    def stage(self) -> Stage:
        return Stage(width=self.places, turns=TURNS)

    @property
    def width(self) -> int:
        return self.stage.width

    @property
    def slice_width(self) -> int | None:
        """Its part, if any, of places that all share; None for all that the others leave."""
        return round(self.places / 8)

    def init(self, turn: Turn) -> Memory:
        raise NotImplementedError

    def opened(self, memory: Memory, turn: Turn, points: Array, fitness: Fitness) -> Memory:
        """After a batch of the run's first points."""
        return memory

    def started(self, memory: Memory, turn: Turn, start: Start) -> Memory:
        """As a slot begins."""
        raise NotImplementedError

    def points_in_generation(self, memory: Memory) -> Array:
        return jnp.int32(self.stage.width * self.stage.turns)

    def ask(self, memory: Memory, turn: Turn) -> tuple[Array, Any]:
        raise NotImplementedError

    def tell(
        self, memory: Memory, turn: Turn, trials: Array, notes: Any, fitness: Fitness
    ) -> Memory:
        raise NotImplementedError

    def finish(self, memory: Memory, turn: Turn) -> Memory:
        return memory

    def next_length(self, memory: Memory, turn: Turn) -> Array:
        """The evaluations that it would like for its next slot."""
        return jnp.asarray(self.length * turn.dim, turn.dtype)

    def refines(self, memory: Memory, turn: Turn) -> Array:
        """Whether its next slot would only finish the work of whichever found the best point."""
        return jnp.bool(False)

    def is_over(self, memory: Any) -> Array:
        """Whether its slot has nothing more to find."""
        return memory.attempt.is_over

    def ends(self, memory: Any) -> Ends:
        """What its slot leaves to the archive."""
        attempt: Attempt = memory.attempt
        return Ends(
            points=attempt.point[None],
            costs=attempt.best.feasible_value[None],
            redrawn=jnp.full((1, len(attempt.point)), attempt.is_fresh),
            rises=jnp.full(1, jnp.inf, attempt.point.dtype),
        )


def has_settled(best: Fitness, worst: Fitness, record: Fitness, dim: int) -> Array:
    """Whether the values differ only by rounding, or by far less than their gap to the record."""
    spread = worst.value - best.value
    is_flat = spread <= _FLAT * jnp.finfo(spread.dtype).eps * jnp.abs(best.value)
    share = _HOPELESS * min(1, _FEW_DIMENSIONS / dim)
    is_hopeless = better(record, best) & (spread < share * (best.value - record.value))
    return (is_flat | is_hopeless) & (best.excess is None or best.excess == worst.excess)
