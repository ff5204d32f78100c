"""A Gaussian that learns its centre, size and shape from ranked samples.

This is matrix adaptation (Beyer and Sendhoff 2017), which behaves like CMA-ES but needs no matrix
decomposition, with negative weights for the worse half of the samples. Steps are in units of the
box's widths.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.operators.adaptation import ratio_or_zero
from hde_jax.operators.randomness import Stream
from hde_jax.operators.selection import Fitness, ranks
from hde_jax.xla.barriers import computed_once
from hde_jax.xla.indexing import rows
from hde_jax.xla.products import small_product

_NEGATIVE_WEIGHT = 0.7
_DAMPING = 1.5
_PENALTY = 5.0


class Gaussian(NamedTuple):
    centre: Array
    transform: Array  # [D, D]: steps = draws @ transform
    path: Array  # a fading sum of recent moves; a long one means that steps are too short
    caution: Array  # k learns k times more slowly, like a population k times as large

    @classmethod
    def around(cls, centre: Array, deviations: Array, caution: Array) -> "Gaussian":
        return cls(centre, jnp.diag(deviations), jnp.zeros_like(centre), caution)


class Sample(NamedTuple):
    draws: Array
    steps: Array


def draw_sample(gaussian: Gaussian, random: Stream) -> Sample:
    draws = random.row_bell("gaussian", len(gaussian.centre), gaussian.centre.dtype)
    return Sample(draws, small_product(draws, gaussian.transform))


def adapted(
    gaussian: Gaussian, sample: Sample, points: Array, fitness: Fitness, lower: Array, upper: Array
) -> Gaussian:
    """The Gaussian after its sample, repaired into `points`, had this fitness."""
    draws, steps = sample
    (count, dim), widths = draws.shape, upper - lower
    # A repaired sample ranks lower, or nothing would keep the steps from outgrowing the box.
    per_width = computed_once(1 / jnp.where(widths > 0, widths, 1))
    taken = (points - gaussian.centre[None]) * per_width[None]
    cut = jnp.where(widths[None] > 0, steps - taken, 0)
    lengths = computed_once((steps**2).sum(1))  # by rows first, which is quicker
    excess = ratio_or_zero((cut**2).sum(1), lengths.sum())
    order = ranks(Fitness(ranks(fitness).astype(steps.dtype) + _PENALTY * count**2 * excess))

    weights = np.log((count + 1) / 2 / np.arange(1, count + 1))
    good, bad = (np.maximum(side, 0) / np.maximum(side, 0).sum() for side in (weights, -weights))
    selected = float(1 / (good**2).sum())  # the effective number of samples that are selected
    good, signed = (
        rows(jnp.asarray(w, draws.dtype), order) for w in (good, good - _NEGATIVE_WEIGHT * bad)
    )

    # Hansen's default rates for the larger population, spread over `caution` batches.
    mass = selected * gaussian.caution
    path_rate = (mass + 2) / (dim + mass + 5) / gaussian.caution
    line_rate = 1 / ((dim + 1.3) ** 2 + mass) / gaussian.caution
    shape_rate = jnp.minimum(0.5, (mass - 1.75) / ((dim + 2) ** 2 + mass)) / gaussian.caution

    move = small_product(good[None], draws)[0]
    path = (1 - path_rate) * gaussian.path + jnp.sqrt(path_rate * (2 - path_rate) * selected) * move
    growth = jnp.exp(jnp.minimum(path_rate / 2 * ((path**2).sum() / dim - 1) / _DAMPING, 0.5))
    along_path, shift = small_product(jnp.stack([path, move]), gaussian.transform)

    kept = 1 - line_rate - shape_rate * (1 - _NEGATIVE_WEIGHT)
    shaped = small_product(draws.T, shape_rate * signed[:, None] * steps)
    transform = kept * gaussian.transform + line_rate * jnp.outer(path, along_path) + shaped
    centre = jnp.clip(
        gaussian.centre + jnp.nan_to_num(widths * shift / gaussian.caution), lower, upper
    )
    return Gaussian(centre, growth * transform, path, gaussian.caution)
