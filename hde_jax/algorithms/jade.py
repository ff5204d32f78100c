"""Adaptive differential evolution with an archive."""

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.pbest import Controls, PBestAlgorithm, elite_count
from hde_jax.algorithms.turn import Turn
from hde_jax.operators.adaptation import (
    draw_crossover_rate,
    draw_scale_factor,
    lehmer_mean,
    ratio_or_zero,
)


class JADE(PBestAlgorithm):
    """JADE with an archive (Zhang and Sanderson 2009): current-to-pbest/1/bin with p = 0.05.

    Each generation, the means of F and CR move a tenth of the way to the Lehmer mean of the
    successful F and the plain mean of the successful CR. Deferred updating only.
    """

    strict_selection = True

    def default_population(self, dim: int) -> int:
        return 30 if dim <= 10 else 100 if dim <= 30 else 400

    def initial_means(self, turn: Turn) -> Array:
        return jnp.full(2, 0.5, turn.dtype)

    def draw_controls(self, means: Array, size: Array, turn: Turn) -> Controls:
        F = draw_scale_factor(turn.random, means[0])
        pbest = turn.random.integers("pbest", elite_count(0.05, size))
        return Controls(F, draw_crossover_rate(turn.random, means[1]), pbest, pbest_F=F)

    def learn(self, means: Array, controls: Controls, gain: Array) -> Array:
        won = (gain > 0).astype(means.dtype)
        mean_CR = ratio_or_zero((won * controls.CR).sum(), won.sum())
        successful = jnp.stack([lehmer_mean(controls.F, won), mean_CR])
        return jnp.where(won.sum() > 0, means + 0.1 * (successful - means), means)
