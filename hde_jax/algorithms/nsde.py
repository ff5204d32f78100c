"""Differential evolution with neighbourhood search."""

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import Algorithm, SearchState
from hde_jax.algorithms.pool import vary_by
from hde_jax.algorithms.turn import Turn
from hde_jax.operators.randomness import cauchy, normal


class NSDE(Algorithm[None]):
    """NSDE (Yang, Yao and He 2008): rand/1/bin with a random scale factor for each trial.

    F is Normal(0.5, 0.5) or Cauchy(0, 1), with equal probability. CR is uniform on (0, 1), which
    is an assumption: the description comes from secondary sources.
    """

    def ask(self, state: SearchState[None], turn: Turn) -> tuple[Array, None]:
        coin, quantile, CR = (turn.random.uniform(name, turn.dtype) for name in ("coin", "F", "CR"))
        F = jnp.where(coin < 0.5, 0.5 + 0.5 * normal(quantile), cauchy(quantile))
        return self.cross(state, turn, *vary_by("rand1bin", state, turn, F, CR)), None
