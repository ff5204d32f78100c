"""The descents as one of the default's searches. They are short, so a slot holds several."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import Stage
from hde_jax.algorithms.default.archive import clearly_beats, last_digits
from hde_jax.algorithms.default.search import Attempt, Search, Start
from hde_jax.algorithms.descent import iteration
from hde_jax.algorithms.descent.curvature import LARGEST_FULL
from hde_jax.algorithms.descent.iteration import OVER, QuasiNewton
from hde_jax.algorithms.descent.task import Layout, Task, can_descend
from hde_jax.algorithms.minima import Ends
from hde_jax.algorithms.selection import Fitness
from hde_jax.algorithms.turn import Turn
from hde_jax.trees import PyTree, Tree, choose_rows, tree_rows
from hde_jax.xla.arrays import rows

_SHARE, _GRADIENT_SHARE, _CHEAP_DIMENSIONS = 0.1, 1.0, 6
_TOGETHER = 8  # descents with gradients in a batch, and ends in a slot
_SLOW = 1e-6  # a last step's gain, as a share of the gap to the run's best value
_LEVEL = 0.01  # the rise across the box, as a share of the way down from a typical value


class DescentsMemory(NamedTuple):
    attempt: Attempt  # of all in this slot
    descents: QuasiNewton  # with a leading axis
    refiner: Array  # the one that last began at the run's best point
    redrawn: Array  # [n, D]: the coordinates in which each started at random
    ends: Ends  # of this slot, in a ring
    ended: Array
    length: Array
    typical: Array  # a value of the objective
    is_refining: Array  # whether the refiner is still under way
    is_alone: Array  # the very first goes by itself, as it may be all that is needed


class Descents(Search[DescentsMemory]):
    """A descent that ends is followed at once by another, from one of the `restart_points`."""

    name = "descent"
    length, overtime = 30, 400
    goes_on = reads_slopes = True

    @property
    def layout(self) -> Layout:
        traits, width = self.settings.traits, self.settings.width and self.places
        is_cheap = traits.has_gradients and traits.dim <= LARGEST_FULL and not traits.is_constrained
        width = width or (_TOGETHER if is_cheap else None)
        return Layout(traits, width, reads_digits=not traits.is_constrained)

    @property
    def share(self) -> float:  # type: ignore[override]
        """A step with a gradient tells more than a value, but its time grows like D squared."""
        traits = self.settings.traits
        if not traits.has_gradients or self.layout.descents == 1:
            return _SHARE
        return max(_SHARE, _GRADIENT_SHARE * min(1, _CHEAP_DIMENSIONS / traits.dim) ** 2)

    @property
    def suits(self) -> bool:
        return can_descend(self.settings.traits)

    @property
    def stage(self) -> Stage:
        return self.layout.stage

    @property
    def slice_width(self) -> int:
        width = round(self.places / 4)
        return min(width, _TOGETHER) if self.settings.traits.has_gradients else width

    def init(self, turn: Turn) -> DescentsMemory:
        count, task = self.layout.descents, Task.of(turn, self.layout)
        starts = iteration.restart_points(turn, count).at[0].set(turn.leader)
        shape = count + _TOGETHER - 1, turn.dim
        return DescentsMemory(
            attempt=Attempt.new(turn),
            descents=_for_each(partial(iteration.new_descent, task), starts),
            refiner=jnp.int32(0),
            redrawn=jnp.zeros((count, turn.dim), bool),
            ends=Ends(
                points=jnp.zeros(shape, turn.dtype),
                costs=jnp.full(shape[0], jnp.inf, turn.dtype),
                redrawn=jnp.zeros(shape, bool),
                rises=jnp.full(shape[0], jnp.inf, turn.dtype),
            ),
            ended=jnp.int32(0),
            length=jnp.zeros((), turn.dtype),
            typical=jnp.zeros((), turn.dtype),
            is_refining=jnp.bool(False),
            is_alone=jnp.bool(self.settings.width is None),
        )

    def refines(self, memory: DescentsMemory, turn: Turn) -> Array:
        """Whether another search has found a better point than any descent has."""
        return clearly_beats(turn.leader_fitness, memory.attempt.best) & turn.continuous.any()

    def started(self, memory: DescentsMemory, turn: Turn, start: Start) -> DescentsMemory:
        """If the run's best point is new, the worst moves there, and the slot waits for its end."""
        descents, refines = memory.descents, self.refines(memory, turn)
        task, is_first = Task.of(turn, self.layout), jnp.isinf(memory.attempt.best.value)
        moved = _for_each(lambda one: iteration.restart(one, task, turn.leader, is_first), descents)
        values = jnp.where(descents.phase == OVER, jnp.inf, descents.best.outputs[:, 0])
        worst = jnp.argmax(values).astype(jnp.int32)
        is_moved = refines & (jnp.arange(len(values), dtype=jnp.int32) == worst)
        return memory._replace(
            attempt=Attempt.new(turn).record(turn.leader_fitness, turn.leader),
            descents=choose_rows(is_moved, moved, descents),
            refiner=jnp.where(refines, worst, memory.refiner),
            redrawn=memory.redrawn & ~is_moved[:, None],
            ends=memory.ends._replace(costs=jnp.full_like(memory.ends.costs, jnp.inf)),
            ended=jnp.int32(0),
            length=jnp.where(refines, 0, start.length),
            typical=start.typical,
            is_refining=refines | memory.is_refining,
        )

    def points_in_generation(self, memory: DescentsMemory) -> Array:
        if self.layout.descents == 1:
            return iteration.rows_needed(tree_rows(memory.descents, 0), self.layout)
        return jnp.where(memory.is_alone, 1, jnp.int32(self.width))

    def ask(self, memory: DescentsMemory, turn: Turn) -> tuple[Array, None]:
        points = _for_each(partial(iteration.next_points, layout=self.layout), memory.descents)
        return points.reshape(-1, turn.dim), None

    def tell(
        self, memory: DescentsMemory, turn: Turn, trials: Array, notes: None, fitness: Fitness
    ) -> DescentsMemory:
        count, task = self.layout.descents, Task.of(turn, self.layout)

        def advance(old: QuasiNewton, batch: PyTree, evaluated: Array, start: Array) -> PyTree:
            new = iteration.advance(old, task, batch, evaluated, start)
            has_ended = (new.phase == OVER) & (evaluated >= iteration.rows_needed(old, task.layout))
            return new, has_ended, *_judge_end(old, new, task, memory.typical)

        batch = task.outputs_and_slopes(turn)
        batches = jax.tree.map(lambda array: array.reshape(count, -1, *array.shape[1:]), batch)
        evaluated = turn.evaluated - task.layout.rows * jnp.arange(count, dtype=jnp.int32)
        descents, has_ended, costs, rises = _for_each(
            advance, memory.descents, batches, evaluated, iteration.restart_points(turn, count)
        )
        ends = Ends(descents.best.point, costs, memory.redrawn, rises)
        ended = memory.ended + has_ended.sum(dtype=jnp.int32)
        is_refining = memory.is_refining & ~rows(has_ended, memory.refiner)
        attempt = memory.attempt.after_batch(turn, trials, fitness)
        is_due = (ended >= _TOGETHER) | (attempt.age.astype(turn.dtype) >= memory.length)
        is_over = has_ended.any() & is_due & ~is_refining
        return memory._replace(
            attempt=attempt._replace(is_over=attempt.is_over | is_over),
            descents=descents,
            redrawn=choose_rows(has_ended, descents.centre != turn.leader[None], memory.redrawn),
            ends=_in_ring(memory.ends, memory.ended, ends, has_ended),
            ended=ended,
            is_refining=is_refining,
            is_alone=memory.is_alone & ~has_ended.any(),
        )

    def ends(self, memory: DescentsMemory) -> Ends:
        return memory.ends


def _for_each(step: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """`vmap` over the descents. A single one goes without, which keeps its loops unbatched."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(step)(*arguments)
    return tree_rows(step(*tree_rows(arguments, 0)), None)


def _judge_end(
    old: QuasiNewton, new: QuasiNewton, task: Task, typical: Array
) -> tuple[Array, Array]:
    """The cost at which a descent has ended, and its rise, which is finite if it is at rest.

    A descent also ends when it lags, or sticks at a kink, or starts on a plateau.
    """
    value = new.best.outputs[0]
    is_usable = jnp.isfinite(value)
    if task.limits is not None:
        is_usable &= ~task.violations(new.best.outputs).any()
    cost, last_gain = jnp.where(is_usable, value, jnp.inf), jnp.abs(old.origin.outputs[0] - value)
    gap = cost - task.record
    has_slowed = (gap <= 0) | (last_gain <= _SLOW * gap + last_digits(cost))
    slopes = new.best.slopes[0] if old.sqp is None else old.sqp.lagrangian(new.best.slopes)
    rise = jnp.where(task.active_bounds(new.best.point, slopes), 0, jnp.abs(slopes)).sum()
    is_level = rise < _LEVEL * (typical - cost)
    # With integers, it has tried only the other coordinates.
    is_at_rest = has_slowed & is_level & (not task.layout.traits.has_integers)
    return cost, jnp.where(is_at_rest, rise, jnp.inf)


def _in_ring(ring: Ends, filled: Array, ends: Ends, chosen: Array) -> Ends:
    """With the chosen ends in the next rows, written without a scatter."""
    size, numbers = len(ring.costs), jnp.arange(len(chosen), dtype=jnp.int32)
    before = (chosen[None] & (numbers[None] < numbers[:, None])).sum(1, dtype=jnp.int32)
    places = (filled + before) % size
    takes = chosen[None] & (places[None] == jnp.arange(size, dtype=jnp.int32)[:, None])
    sources = jnp.where(takes, numbers[None], -1).max(1)
    taken = jax.tree.map(lambda array: rows(array, jnp.maximum(sources, 0)), ends)
    return choose_rows(sources >= 0, taken, ring)
