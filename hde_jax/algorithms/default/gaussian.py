"""An evolution strategy that adapts the mean, step size and shape of a Gaussian.

This is MA-ES (Beyer and Sendhoff 2017), which behaves like CMA-ES but needs no matrix
decomposition, with negative weights for the worse half of the samples. Steps are in units of the
box's widths. In many dimensions the matrix is diagonal.

On a noisy objective, each batch evaluates one point twice, and the difference of its two ranks
measures the noise, as in UH-CMA-ES (Hansen et al. 2009). While noise dominates, the step size
grows, the learning rates fall, and the answer is an average of the means.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.algorithms.base import natural_width
from hde_jax.algorithms.default.search import Attempt, Search, Start, has_settled
from hde_jax.algorithms.operators import into_box, ratio_or_zero
from hde_jax.algorithms.selection import Fitness, best_index, ranks, worst_index
from hde_jax.algorithms.turn import Turn
from hde_jax.trees import choose
from hde_jax.xla.arrays import computed_once, rows
from hde_jax.xla.linalg import small_product

WIDE = 0.2  # the step size that covers the box
_LARGEST_FULL = 64  # dimensions; a full shape's cost per point grows with their square
_NEGATIVE_WEIGHT = 0.7
_DAMPING = 30  # points; the step size changes more slowly in batches smaller than this
_PENALTY = 5.0
_SHAPE_SPEEDUP = 0.5  # at the smallest population factor, over the learning rate of CMA-ES
_STALL, _SHORTEST_STALL = 350, 10  # points, and further batches, without a better one
_BROAD = 0.13  # the step size of a restart that looks for the overall trend
_NARROWING = 500.0  # a local restart divides that step size by up to this
_GROWTH = 4.0  # of the population, from one broad restart to the next
_FINEST_PROBE = 1e-6  # of the first step size
_LENGTH_PER_FACTOR = 200  # evaluations per dimension
_MARGIN = 0.35  # of a whole step; bbob-mixint scores about the same from here to 0.5
_MOSTLY_NOISE = 0.7
_NOISE_RATE = 0.05
_NOISY_BATCHES_PER_FACTOR = 20.0  # for each dimension
_NOISY_GROWTH, _MOST_NOISY_GROWTH = 1.3, 0.3  # for each batch; it is less in more dimensions


class Noise(NamedTuple):
    share: Array  # of the ranking, lately: 0 without noise, 1 if it is all noise
    batches: Array  # how many were noisy
    average: Array  # of the centres over those batches, weighted towards the later ones
    is_patient: Array  # whether the attempt goes on when noise hides its progress


class GaussianMemory(NamedTuple):
    attempt: Attempt
    centre: Array
    transform: Array  # [D, D], with steps = draws @ transform; or only its diagonal [D]
    path: Array  # the evolution path; the step size grows while it is long
    population_factor: Array  # it learns as slowly as a population so many times as large
    restarts: Array
    seeks_scale: Array  # whether the next batch, the first from x0, tries steps of all sizes
    noise: Noise | None


class Mutations(NamedTuple):
    draws: Array
    steps: Array


class GaussianSearch(Search[GaussianMemory]):
    name = "gaussian"
    share, length = 0.4, 300
    slice_width = None

    @property
    def suits(self) -> bool:
        return not self.settings.traits.is_constrained

    def init(self, turn: Turn) -> GaussianMemory:
        one, has_x0 = jnp.ones((), turn.dtype), turn.evaluated > 0
        return _new_memory(turn, WIDE * one, one, jnp.int32(0), seeks_scale=has_x0)

    def next_length(self, memory: GaussianMemory, turn: Turn) -> Array:
        count, left = memory.restarts, (turn.budget - turn.nfev).astype(turn.dtype)
        rate = 2 * _GROWTH if turn.traits.is_noisy else _GROWTH  # there is time for fewer restarts
        growth = jnp.where(self.refines(memory, turn), 1, rate ** (count // 2).astype(turn.dtype))
        return jnp.minimum(super().next_length(memory, turn) * growth, left)

    def refines(self, memory: GaussianMemory, turn: Turn) -> Array:
        return memory.restarts % 2 == 1

    def started(self, memory: GaussianMemory, turn: Turn, start: Start | None) -> GaussianMemory:
        """Restarts at the run's best point.

        As in BIPOP-CMA-ES (Hansen 2009), restarts alternate between a large step size with a
        growing population, and a small step size with a small population.
        """
        is_broad = ~self.refines(memory, turn)
        narrowing = _NARROWING ** turn.random.shared().uniform("deviation", turn.dtype)
        length = self.next_length(memory, turn) / (_LENGTH_PER_FACTOR * turn.dim)
        factor = jnp.maximum(length * natural_width(turn.dim) / self.width, 1)
        step_size, factor = computed_once(
            (_BROAD / jnp.where(is_broad, 1, narrowing), jnp.where(is_broad, factor, 1))
        )
        return _restarted(memory, turn, step_size, factor)

    def refining(self, memory: GaussianMemory, turn: Turn, step_size: Array) -> GaussianMemory:
        """Restarts for an attempt that goes on when noise hides its progress."""
        memory = _restarted(memory, turn, step_size, jnp.ones((), turn.dtype))
        assert memory.noise is not None
        return memory._replace(noise=memory.noise._replace(is_patient=jnp.bool(True)))

    def ask(self, memory: GaussianMemory, turn: Turn) -> tuple[Array, Mutations]:
        random = turn.random
        if memory.noise is not None:
            random = random._replace(members=jnp.minimum(turn.members, turn.members[-2]))
        draws = computed_once(random.row_bell("gaussian", turn.dim, turn.dtype))
        steps, centre = _steps_of(draws, memory.transform), memory.centre[None]
        scales = jnp.where(memory.seeks_scale, _ladder(turn), 1)
        points = centre + scales[:, None] * steps * (turn.upper - turn.lower)[None]
        inside = into_box(self.settings.repair, random, points, centre, turn.floor, turn.ceiling)
        return inside, Mutations(draws=draws, steps=steps)

    def tell(
        self, memory: GaussianMemory, turn: Turn, trials: Array, notes: Mutations, fitness: Fitness
    ) -> GaussianMemory:
        places = ranks(fitness)
        adapted = _adapt(memory, notes, _penalised_ranks(places, memory, notes, trials, turn), turn)
        if memory.noise is not None:
            adapted = adapted._replace(noise=_update_noise(memory.noise, places, adapted.centre))
        scale = jnp.where(places < turn.width // 4, _ladder(turn), 0).max()
        scaled = memory._replace(transform=scale * memory.transform, seeks_scale=jnp.bool(False))
        adapted = choose(memory.seeks_scale, scaled, adapted)
        best, worst = fitness.at(best_index(fitness)), fitness.at(worst_index(fitness, turn.active))
        attempt = memory.attempt.after_batch(turn, trials, fitness)
        # A better point of another search says nothing of where a noisy mean lies.
        record = best if turn.traits.is_noisy else turn.leader_fitness
        is_over = attempt.is_over | has_settled(best, worst, record, turn.dim)
        longest_stall = (_STALL / turn.width + _SHORTEST_STALL) * memory.population_factor
        is_stalled = attempt.idle_batches(turn) > longest_stall
        if memory.noise is not None:
            is_stalled &= ~(memory.noise.is_patient & (memory.noise.batches > 0))
        adapted = adapted._replace(attempt=attempt._replace(is_over=is_over | is_stalled))
        return choose(turn.evaluated > 0, adapted, memory)


def _restarted(memory: GaussianMemory, turn: Turn, step: Array, factor: Array) -> GaussianMemory:
    seeks_scale = memory.seeks_scale & (memory.restarts == 0)
    return _new_memory(turn, step, factor, memory.restarts + 1, seeks_scale)


def _new_memory(
    turn: Turn, step_size: Array, factor: Array, restarts: Array, seeks_scale: Array
) -> GaussianMemory:
    zero, centre = jnp.zeros((), turn.dtype), turn.leader
    step_sizes = jnp.full_like(centre, step_size)
    noise = Noise(share=zero, batches=zero, average=centre, is_patient=jnp.bool(False))
    return GaussianMemory(
        attempt=Attempt.new(turn),
        centre=centre,
        transform=jnp.diag(step_sizes) if turn.dim <= _LARGEST_FULL else step_sizes,
        path=jnp.zeros_like(centre),
        population_factor=factor,
        restarts=restarts,
        seeks_scale=seeks_scale,
        noise=noise if turn.traits.is_noisy else None,
    )


def _ladder(turn: Turn) -> Array:
    """Factors for the first steps from x0, whose box may be far too wide.

    The longest of the steps that do well gives the scale.
    """
    return jnp.asarray(np.geomspace(1, _FINEST_PROBE, turn.width), turn.dtype)


def _steps_of(draws: Array, transform: Array) -> Array:
    return small_product(draws, transform) if transform.ndim == 2 else draws * transform[None]


def _penalised_ranks(
    places: Array, memory: GaussianMemory, mutations: Mutations, points: Array, turn: Turn
) -> Array:
    """A repaired point ranks lower, or nothing would keep the steps from outgrowing the box."""
    widths, steps = turn.upper - turn.lower, mutations.steps
    per_width = computed_once(1 / jnp.where(widths > 0, widths, 1))
    taken = (points - memory.centre[None]) * per_width[None]
    cut = jnp.where(widths[None] > 0, steps - taken, 0)
    lengths = computed_once((steps**2).sum(1))  # by rows first, which is quicker
    excess = ratio_or_zero((cut**2).sum(1), lengths.sum())
    return ranks(Fitness(places.astype(steps.dtype) + _PENALTY * turn.width**2 * excess))


def _adapt(
    memory: GaussianMemory, mutations: Mutations, places: Array, turn: Turn
) -> GaussianMemory:
    """M <- growth (kept M + c1 p p'M + cmu sum of w z z'M), for draws z, weights w and path p."""
    (draws, steps), count, dim = mutations, turn.width, turn.dim
    weights = np.log((count + 1) / 2 / np.arange(1, count + 1))
    good: Any
    good, bad = (np.maximum(side, 0) / np.maximum(side, 0).sum() for side in (weights, -weights))
    mu_eff = float(1 / (good**2).sum())  # the effective number of selected samples
    good, signed, mirrored = (
        rows(jnp.asarray(w, turn.dtype), places)
        for w in (good, good - _NEGATIVE_WEIGHT * bad, (good - good[::-1]) / 2)
    )

    factor = memory.population_factor
    if memory.noise is not None:
        factor += memory.noise.batches / (_NOISY_BATCHES_PER_FACTOR * dim)
    # Hansen's default rates for the larger population, spread over `factor` batches.
    mass, is_full = mu_eff * factor, memory.transform.ndim == 2
    path_rate = (mass + 2) / (dim + mass + 5) / factor
    rank_one_rate = 1 / ((dim + 1.3) ** 2 + mass) / factor
    rank_mu_rate = jnp.maximum(mass - 1.75, 0) / ((dim + 2) ** 2 + mass)
    rank_mu_rate = jnp.minimum(0.5, rank_mu_rate * (1 if is_full else (dim + 2) / 3)) / factor
    rank_mu_rate = jnp.minimum(0.5, rank_mu_rate * (1 + _SHAPE_SPEEDUP / factor))

    path_rate, rank_one_rate, rank_mu_rate = computed_once((path_rate, rank_one_rate, rank_mu_rate))

    # Moving away from the worst too has the same mean on a slope, and half the variance.
    pull = good if memory.noise is None else jnp.where(memory.noise.batches > 0, mirrored, good)
    move, shift = (good[:, None] * draws).sum(0), (pull[:, None] * steps).sum(0)
    path = (1 - path_rate) * memory.path + jnp.sqrt(path_rate * (2 - path_rate) * mu_eff) * move
    growth = jnp.minimum(path_rate / 2 * ((path**2).sum() / dim - 1) / (1 + _DAMPING / count), 0.5)
    if memory.noise is not None:
        is_mostly_noise = memory.noise.share > _MOSTLY_NOISE
        least = min(_NOISY_GROWTH / dim**1.5, _MOST_NOISY_GROWTH) / factor
        growth = jnp.where(is_mostly_noise, jnp.maximum(growth, least), growth)
    growth = jnp.exp(growth)
    along_path = (path[:, None] * memory.transform).sum(0) if is_full else path * memory.transform

    kept = 1 - rank_one_rate - rank_mu_rate * (1 - _NEGATIVE_WEIGHT)
    weighted = rank_mu_rate * signed[:, None] * steps
    if is_full:
        learnt = rank_one_rate * jnp.outer(path, along_path) + small_product(draws.T, weighted)
    else:
        learnt = rank_one_rate * path * along_path + (draws * weighted).sum(0)
    moved = memory.centre + jnp.nan_to_num((turn.upper - turn.lower) * shift / factor)
    return memory._replace(
        centre=jnp.clip(moved, turn.floor, turn.ceiling),
        transform=_with_margin(growth * (kept * memory.transform + learnt), turn),
        path=path,
    )


def _with_margin(transform: Array, turn: Turn) -> Array:
    """Keeps each integer's deviation wide enough for rounding to change it now and then."""
    if not turn.traits.has_integers:
        return transform
    deviations = jnp.abs(transform) if transform.ndim == 1 else jnp.sqrt((transform**2).sum(0))
    # The largest of n normal draws grows like sqrt(2 log n).
    least = _MARGIN * turn.least_move / math.sqrt(2 * math.log(turn.dim + 1))
    widening = jnp.maximum(ratio_or_zero(least, deviations * (turn.upper - turn.lower)), 1)
    return transform * jnp.broadcast_to(widening, transform.shape)


def _update_noise(noise: Noise, places: Array, centre: Array) -> Noise:
    """Compares the rank difference of the repeated point with its mean under pure noise."""
    apart = (jnp.abs(places[-1] - places[-2]) - 1).astype(centre.dtype)
    by_chance = (len(places) - 2) / 3
    share = noise.share + _NOISE_RATE * (apart / by_chance - noise.share)
    batches = noise.batches + (share > _MOSTLY_NOISE / 2).astype(centre.dtype)
    average = noise.average + 3 / (3 + batches) * (centre - noise.average)
    return noise._replace(share=share, batches=batches, average=average)
