"""Adaptive differential evolution with an archive."""

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.operators import (
    draw_crossover_rate,
    draw_scale_factor,
    lehmer_mean,
    ratio_or_zero,
)
from hde_jax.algorithms.pbest import PBestAlgorithm, TrialControls, elite_count
from hde_jax.algorithms.turn import Turn


class JADE(PBestAlgorithm[Array]):
    """JADE: current-to-pbest/1/bin with an archive, which learns the means of F and CR.

    For member x, `pbest` is one of the fittest, a is a random member, and b comes from the
    population or from an archive of beaten parents:

    ```text
    F ~ Cauchy(mean_F, 0.1), within (0, 1]    CR ~ Normal(mean_CR, 0.1), clipped to [0, 1]
    v = x + F (pbest - x) + F (a - b)
    ```

    Both means start at 0.5. Each generation, they move a tenth of the way to sum(F^2) / sum(F) and
    to the mean of CR, over the successful trials. The two distributions are approximate, as in
    `NSDE`. The default population is 30 up to 10 dimensions, 100 up to 30, and 400 beyond. Only
    deferred updating is supported.

    J. Zhang and A. C. Sanderson, "JADE: adaptive differential evolution with optional external
    archive", IEEE Transactions on Evolutionary Computation 13(5), 945-958, 2009.

    ```python
    algorithm = hde.JADE(population_size=100)
    ```

    Args:
        p: The share of the population from which `pbest` is drawn, which is two members at least.
        archive_rate: The archive's size as a multiple of the population's. 0 turns it off.
    """

    strict_selection = True

    def default_population(self, dim: int) -> int:
        return 30 if dim <= 10 else 100 if dim <= 30 else 400

    def initial_means(self, turn: Turn) -> Array:
        return jnp.full(2, 0.5, turn.dtype)  # of F and CR

    def draw_controls(self, means: Array, size: Array, turn: Turn) -> TrialControls:
        F = draw_scale_factor(turn.random, means[0])
        pbest = turn.random.integers("pbest", elite_count(self.p, size))
        CR = draw_crossover_rate(turn.random, means[1])
        return TrialControls(F=F, CR=CR, pbest=pbest, pbest_F=F)

    def learn(self, means: Array, controls: TrialControls, gain: Array) -> Array:
        won = (gain > 0).astype(means.dtype)
        mean_CR = ratio_or_zero((won * controls.CR).sum(), won.sum())
        successful = jnp.stack([lehmer_mean(controls.F, won), mean_CR])
        return jnp.where(won.sum() > 0, means + 0.1 * (successful - means), means)
