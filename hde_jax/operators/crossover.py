"""Crossover masks, bool[n, dim]: true where the trial takes the mutant's coordinate.

CR is a scalar or has one entry per trial.
"""

import jax.numpy as jnp
from jax import Array

from hde_jax.operators.randomness import Stream
from hde_jax.xla.barriers import computed_once


def binomial(random: Stream, dim: int, CR: Array | float) -> Array:
    """A mask, bool[n, dim], that holds each coordinate with probability CR, and one in any case.

    ```python
    class CopyTheBest(hde.Algorithm):
        def ask(self, state, turn):
            mask = hde.algorithms.binomial(turn.random, turn.dim, 0.5)
            return jnp.where(mask, state.population[state.best], turn.take(state.population)), None


    hde.minimize(lambda x: jnp.sum(x**2), [(-1, 1)] * 2, algorithm=CopyTheBest(), max_evals=300)
    ```
    """
    threshold = (jnp.reshape(CR, (-1, 1)) * 2.0**31).astype(jnp.uint32)
    forced = computed_once(random.integers("forced coordinate", dim))
    by_chance = random.row_bits("binomial", dim) >> 1 < threshold
    return by_chance | (jnp.arange(dim, dtype=jnp.int32)[None] == forced[:, None])


def exponential(random: Stream, dim: int, CR: Array | float) -> Array:
    """A cyclic stretch from a random start, continued with probability CR."""
    rate = jnp.asarray(CR)
    continuations = jnp.log(random.uniform("stretch", rate.dtype)) / jnp.log(rate)
    length = jnp.where(rate < 1, jnp.minimum(continuations + 1, dim), dim).astype(jnp.int32)
    start, length = computed_once((random.integers("stretch start", dim), length))
    offset = jnp.arange(dim, dtype=jnp.int32)[None] - start[:, None]
    return jnp.where(offset < 0, offset + dim, offset) < length[:, None]


CROSSOVERS = {"bin": binomial, "exp": exponential}
