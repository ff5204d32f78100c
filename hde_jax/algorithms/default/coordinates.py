"""A search along the coordinates, which solves problems whose coordinates barely interact.

Each probe changes one coordinate of a centre: either by that coordinate's own step, which grows on
success and shrinks on failure, or by a long jump. All moves that succeed in a batch are then made
at once. The first point of the next batch is that new centre, and if it has come out worse than a
single move did, the search goes back to the best point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.default.search import Attempt, Search, Start
from hde_jax.algorithms.randomness import Stream
from hde_jax.algorithms.selection import Fitness
from hde_jax.algorithms.turn import Turn
from hde_jax.trees import choose
from hde_jax.xla.arrays import computed_once, rows

_JUMP_SHARE = 0.3  # of a coordinate's probes while its step is coarse
_LATE_JUMP_SHARE = 0.8
_SHORTEST_JUMP, _LONGEST_JUMP = 0.02, 0.8  # like the steps, in units of the box's widths
_FIRST_STEP = 0.005
_COARSE_STEP = 3e-4
_FINEST_STEP = 1e-13
_GROWTH = 1.5
_SHRINKAGE = 0.5
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples fill the unit interval most evenly


class CoordinateMemory(NamedTuple):
    attempt: Attempt
    centre: Array
    steps: Array  # [D], signed, in units of the box's widths
    phases: Array  # [D], from 0 to 1: each coordinate's place in its sequence of jumps
    cursor: Array  # the coordinate of the next probe


class Moves(NamedTuple):
    coordinates: Array  # -1 for the centre itself
    are_jumps: Array


class CoordinateSearch(Search[CoordinateMemory]):
    """Coordinate search with adaptive step sizes. It never ends, as a jump can always succeed."""

    name = "coordinates"
    share, length, overtime = 0.05, 10, 80
    goes_on = True

    @property
    def suits(self) -> bool:
        return not self.settings.traits.is_constrained  # single coordinates cannot follow one

    def init(self, turn: Turn) -> CoordinateMemory:
        return CoordinateMemory(
            attempt=Attempt.new(turn),
            centre=turn.leader,
            steps=jnp.full_like(turn.lower, _FIRST_STEP),
            phases=turn.random.row_uniform("phase", turn.dim, turn.dtype)[0],
            cursor=jnp.int32(0),
        )

    def started(self, memory: CoordinateMemory, turn: Turn, start: Start) -> CoordinateMemory:
        """Moves to the run's best point, if another search has found a better one."""
        moved = jnp.abs(turn.leader - memory.attempt.point)
        steps = jnp.minimum(moved / _spans(turn), _FIRST_STEP)
        steps = jnp.where(moved > 0, steps, memory.steps)
        there = memory._replace(attempt=Attempt.new(turn), centre=turn.leader, steps=steps)
        is_behind = turn.leader_fitness.value < memory.attempt.best.value
        return choose(is_behind, there, memory)

    def ask(self, memory: CoordinateMemory, turn: Turn) -> tuple[Array, Moves]:
        order = jnp.arange(turn.width, dtype=jnp.int32) - 1
        coordinates, earlier = (memory.cursor + order) % turn.dim, order // turn.dim
        arrays = memory.centre, memory.steps, memory.phases, turn.upper - turn.lower
        centre, step, phase, width, low, high = (
            rows(array, coordinates) for array in (*arrays, turn.floor, turn.ceiling)
        )
        # A batch's probes of one coordinate are all jumps or all steps.
        coin = Stream.of(turn.random.words, turn.start, coordinates).uniform("jump", turn.dtype)
        chance = jnp.where(jnp.abs(step) > _COARSE_STEP, _JUMP_SHARE, _LATE_JUMP_SHARE)
        are_jumps = coin < chance.astype(turn.dtype)
        resolution = jnp.finfo(turn.dtype).eps * jnp.abs(centre)
        are_jumps |= (jnp.abs(step) - _FINEST_STEP) * width <= resolution

        draw = 2 * ((phase + earlier.astype(turn.dtype) * _GOLDEN_RATIO) % 1) - 1
        length = _SHORTEST_JUMP * jnp.exp(jnp.log(_LONGEST_JUMP / _SHORTEST_JUMP) * jnp.abs(draw))
        step = _after_failures(step, earlier) * (0.5 + turn.random.uniform("length", turn.dtype))
        move = jnp.where(are_jumps, jnp.copysign(length, draw), step) * width
        if turn.traits.has_integers:
            least = rows(turn.least_move, coordinates)
            move = jnp.copysign(jnp.maximum(jnp.abs(move), least), move)
        moved = centre + move
        is_outside = (moved < low) | (moved > high)
        mirrored = jnp.where(are_jumps & is_outside, 2 * centre - moved, moved)
        probes = Moves(coordinates=jnp.where(order < 0, -1, coordinates), are_jumps=are_jumps)
        probes, moved = computed_once((probes, jnp.clip(mirrored, low, high)))
        return jnp.where(_probe_mask(probes, turn), moved[:, None], memory.centre[None]), probes

    def tell(
        self, memory: CoordinateMemory, turn: Turn, trials: Array, notes: Moves, fitness: Fitness
    ) -> CoordinateMemory:
        values, changed = fitness.value, _probe_mask(notes, turn)
        least = jnp.where(changed, values[:, None], jnp.inf).min(0)
        gains, wins = least < values[0], changed & (values[:, None] == least[None])
        winners = jnp.where(wins, trials, -jnp.inf).max(0)
        combined = jnp.where(gains, winners, memory.centre)

        probes = changed.sum(0, dtype=jnp.int32)
        jumped = (changed & notes.are_jumps[:, None]).any(0)
        move = (combined - memory.centre) / _spans(turn)
        after_gain = jnp.clip(_GROWTH * move, -_FIRST_STEP, _FIRST_STEP)
        steps = jnp.where(jumped, memory.steps, _after_failures(memory.steps, probes))

        holds = values[0] <= memory.attempt.best.value
        attempt = memory.attempt.after_batch(turn, trials, fitness)
        leaps = jnp.where(jumped, probes.astype(turn.dtype) * _GOLDEN_RATIO, 0)
        moved = CoordinateMemory(
            attempt=attempt,
            centre=jnp.where(holds, combined, attempt.point),
            steps=jnp.where(holds, jnp.where(gains, after_gain, steps), memory.steps),
            phases=(memory.phases + leaps) % 1,
            cursor=(memory.cursor + turn.width - 1) % turn.dim,
        )
        return choose(turn.evaluated > 0, moved, memory)


def _after_failures(steps: Array, failures: Array) -> Array:
    """Each failure reverses a step and halves it."""
    factor = jnp.exp(jnp.log(_SHRINKAGE) * failures.astype(steps.dtype))
    return jnp.where(failures % 2 == 0, factor, -factor) * steps


def _probe_mask(probes: Moves, turn: Turn) -> Array:
    return probes.coordinates[:, None] == jnp.arange(turn.dim, dtype=jnp.int32)[None]


def _spans(turn: Turn) -> Array:
    return jnp.where(turn.upper > turn.lower, turn.upper - turn.lower, 1)
