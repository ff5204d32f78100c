"""A Gaussian that learns its centre, size and shape from ranked samples.

This is matrix adaptation (Beyer and Sendhoff 2017), which behaves like CMA-ES but needs no matrix
decomposition, with negative weights for the worse half of the samples. Steps are in units of the
box's widths. In many dimensions the shape is one deviation for each coordinate.

On a noisy objective, the last two points of a batch are the same, and how far apart they rank
tells how much of the ranking is noise. While most is, the Gaussian grows, learns ever more
slowly, and answers with the average of its centres.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.algorithms.adaptive.attempt import TURNS, Attempt, has_settled
from hde_jax.algorithms.base import SearchState
from hde_jax.algorithms.settings import static
from hde_jax.algorithms.staged import Stage, StagedAlgorithm
from hde_jax.algorithms.turn import Traits, Turn
from hde_jax.operators.adaptation import ratio_or_zero
from hde_jax.operators.repair import into_box
from hde_jax.operators.selection import Fitness, best_index, ranks, worst_index
from hde_jax.trees import choose
from hde_jax.xla.barriers import computed_once
from hde_jax.xla.indexing import rows
from hde_jax.xla.products import small_product

WIDE = 0.2  # the deviation that covers the box
_LARGEST_FULL = 64  # dimensions; a full shape's cost per point grows with their square
_NEGATIVE_WEIGHT = 0.7
_DAMPING = 30  # points; the size changes more slowly where a batch has few, and so says less
_PENALTY = 5.0
_HASTE = 0.5  # an attempt without caution learns its shape this much faster than CMA-ES would
_STALL, _SHORTEST_STALL = 350, 10  # points, and further batches, without a better one
_MOSTLY_NOISE = 0.6
_NOISE_RATE = 0.05
_NOISY_BATCHES_PER_CAUTION = 20.0  # for each dimension
_NOISY_GROWTH, _MOST_NOISY_GROWTH = 1.3, 0.3  # for each batch; it is less in more dimensions


class Noise(NamedTuple):
    share: Array  # of the ranking, lately: 0 without noise, 1 if it is all noise
    batches: Array  # in which that was most
    average: Array  # of the centres since then, the later ones weighing more
    is_patient: Array  # whether the attempt goes on when noise hides its progress


class GaussianMemory(NamedTuple):
    attempt: Attempt
    centre: Array
    transform: Array  # [D, D], with steps = draws @ transform; or only its diagonal [D]
    path: Array  # a fading sum of recent moves; a long one means that steps are too short
    caution: Array  # k learns k times more slowly, like a population k times as large
    noise: Noise | None


class Sample(NamedTuple):
    draws: Array
    steps: Array


GaussianState = SearchState[GaussianMemory]


class GaussianSearch(StagedAlgorithm[GaussianMemory]):
    width: int = static(default=20)

    def stages(self, traits: Traits) -> tuple[Stage, ...]:
        return (Stage(width=self.width, turns=TURNS),)

    def init(self, state: SearchState[Any], turn: Turn) -> GaussianState:
        one = jnp.ones((), turn.dtype)
        return self.started_at(state, turn, turn.leader, jnp.full_like(turn.lower, WIDE), one)

    def started_at(
        self, state: SearchState[Any], turn: Turn, centre: Array, deviations: Array, caution: Array
    ) -> GaussianState:
        zero = jnp.zeros((), turn.dtype)
        noise = Noise(share=zero, batches=zero, average=centre, is_patient=jnp.bool(False))
        memory = GaussianMemory(
            attempt=Attempt.new(turn),
            centre=centre,
            transform=jnp.diag(deviations) if turn.dim <= _LARGEST_FULL else deviations,
            path=jnp.zeros_like(centre),
            caution=caution,
            noise=noise if turn.traits.is_noisy else None,
        )
        return state._replace(memory=memory)

    def patient(self, state: GaussianState) -> GaussianState:
        assert state.memory.noise is not None
        noise = state.memory.noise._replace(is_patient=jnp.bool(True))
        return state._replace(memory=state.memory._replace(noise=noise))

    def ask(self, state: GaussianState, turn: Turn) -> tuple[Array, Sample]:
        memory, random = state.memory, turn.random
        if memory.noise is not None:
            random = random._replace(members=jnp.minimum(turn.members, turn.members[-2]))
        draws = computed_once(random.row_bell("gaussian", turn.dim, turn.dtype))
        steps, centre = _transformed(draws, memory.transform), memory.centre[None]
        points = centre + steps * (turn.upper - turn.lower)[None]
        inside = into_box(self.repair, random, points, centre, turn.lower, turn.upper)
        return inside, Sample(draws=draws, steps=steps)

    def tell(
        self, state: GaussianState, turn: Turn, trials: Array, notes: Sample, fitness: Fitness
    ) -> GaussianState:
        memory, places = state.memory, ranks(fitness)
        adapted = _adapted(memory, notes, _penalised(places, memory, notes, trials, turn), turn)
        if memory.noise is not None:
            adapted = adapted._replace(noise=_with_repeat(memory.noise, places, adapted.centre))
        best = fitness.at(best_index(fitness))
        worst = fitness.at(worst_index(fitness, turn.active))
        attempt = memory.attempt.older(turn).noting(best)
        # A better point of another search says nothing of where a noisy mean lies.
        record = best if turn.traits.is_noisy else turn.leader_fitness
        is_over = attempt.is_over | has_settled(best, worst, record, turn.dim)
        is_stalled = (
            attempt.idle_batches(turn) > (_STALL / turn.width + _SHORTEST_STALL) * memory.caution
        )
        if memory.noise is not None:
            is_stalled &= ~(memory.noise.is_patient & (memory.noise.batches > 0))
        is_over |= is_stalled
        adapted = adapted._replace(attempt=attempt._replace(is_over=is_over))
        return state._replace(memory=choose(turn.evaluated > 0, adapted, memory))

    def is_over(self, state: GaussianState) -> Array:
        return state.memory.attempt.is_over

    def answer(self, state: GaussianState) -> Array:
        memory = state.memory
        return memory.centre if memory.noise is None else memory.noise.average


def _transformed(draws: Array, transform: Array) -> Array:
    return small_product(draws, transform) if transform.ndim == 2 else draws * transform[None]


def _penalised(
    places: Array, memory: GaussianMemory, sample: Sample, points: Array, turn: Turn
) -> Array:
    """A repaired point ranks lower, or nothing would keep the steps from outgrowing the box."""
    widths, steps = turn.upper - turn.lower, sample.steps
    per_width = computed_once(1 / jnp.where(widths > 0, widths, 1))
    taken = (points - memory.centre[None]) * per_width[None]
    cut = jnp.where(widths[None] > 0, steps - taken, 0)
    lengths = computed_once((steps**2).sum(1))  # by rows first, which is quicker
    excess = ratio_or_zero((cut**2).sum(1), lengths.sum())
    return ranks(Fitness(places.astype(steps.dtype) + _PENALTY * turn.width**2 * excess))


def _adapted(memory: GaussianMemory, sample: Sample, places: Array, turn: Turn) -> GaussianMemory:
    (draws, steps), count, dim = sample, turn.width, turn.dim
    weights = np.log((count + 1) / 2 / np.arange(1, count + 1))
    good, bad = (np.maximum(side, 0) / np.maximum(side, 0).sum() for side in (weights, -weights))
    selected = float(1 / (good**2).sum())  # the effective number of samples that are selected
    good, signed = (
        rows(jnp.asarray(w, turn.dtype), places) for w in (good, good - _NEGATIVE_WEIGHT * bad)
    )

    caution = memory.caution
    if memory.noise is not None:
        caution += memory.noise.batches / (_NOISY_BATCHES_PER_CAUTION * dim)
    # Hansen's default rates for the larger population, spread over `caution` batches.
    mass, is_full = selected * caution, memory.transform.ndim == 2
    path_rate = (mass + 2) / (dim + mass + 5) / caution
    line_rate = 1 / ((dim + 1.3) ** 2 + mass) / caution
    shape_rate = jnp.maximum(mass - 1.75, 0) / ((dim + 2) ** 2 + mass)
    shape_rate = jnp.minimum(0.5, shape_rate * (1 if is_full else (dim + 2) / 3)) / caution
    shape_rate = jnp.minimum(0.5, shape_rate * (1 + _HASTE / caution))

    path_rate, line_rate, shape_rate = computed_once((path_rate, line_rate, shape_rate))

    move, shift = ((good[:, None] * moves).sum(0) for moves in (draws, steps))
    path = (1 - path_rate) * memory.path + jnp.sqrt(path_rate * (2 - path_rate) * selected) * move
    growth = jnp.minimum(path_rate / 2 * ((path**2).sum() / dim - 1) / (1 + _DAMPING / count), 0.5)
    if memory.noise is not None:
        is_drowned = memory.noise.share > _MOSTLY_NOISE
        least = min(_NOISY_GROWTH / dim**1.5, _MOST_NOISY_GROWTH) / caution
        growth = jnp.where(is_drowned, jnp.maximum(growth, least), growth)
    path, growth = computed_once((path, jnp.exp(growth)))
    along_path = (path[:, None] * memory.transform).sum(0) if is_full else path * memory.transform

    kept = 1 - line_rate - shape_rate * (1 - _NEGATIVE_WEIGHT)
    weighted = shape_rate * signed[:, None] * steps
    if is_full:
        learnt = line_rate * jnp.outer(path, along_path) + small_product(draws.T, weighted)
    else:
        learnt = line_rate * path * along_path + (draws * weighted).sum(0)
    moved = memory.centre + jnp.nan_to_num((turn.upper - turn.lower) * shift / caution)
    return memory._replace(
        centre=jnp.clip(moved, turn.lower, turn.upper),
        transform=growth * (kept * memory.transform + learnt),
        path=path,
    )


def _with_repeat(noise: Noise, places: Array, centre: Array) -> Noise:
    apart = (jnp.abs(places[-1] - places[-2]) - 1).astype(centre.dtype)
    by_chance = (len(places) - 2) / 3
    share = noise.share + _NOISE_RATE * (apart / by_chance - noise.share)
    batches = noise.batches + (share > _MOSTLY_NOISE / 2).astype(centre.dtype)
    average = noise.average + 3 / (3 + batches) * (centre - noise.average)
    return noise._replace(share=share, batches=batches, average=average)
