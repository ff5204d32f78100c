"""jSO: L-SHADE with schedules for its controls."""

import math

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.lshade import LSHADE, SLOTS, SuccessHistory, draw_from_slots
from hde_jax.algorithms.pbest import Controls, elite_count
from hde_jax.algorithms.turn import Turn
from hde_jax.operators.sampling import index_other_than


class JSO(LSHADE):
    """jSO (Brest et al. 2017): L-SHADE that holds CR high and F low early in the run.

    The population shrinks from `population_size` (default 25 sqrt(D) ln D, at least 18) to 4.
    Deferred updating only.
    """

    archive_rate = 1.0

    def default_population(self, dim: int) -> int:
        return max(18, round(25 * math.sqrt(dim) * math.log(dim)))

    def initial_means(self, turn: Turn) -> SuccessHistory:
        return SuccessHistory(jnp.array([[0.3, 0.8]] * SLOTS, turn.dtype), jnp.int32(0))

    def draw_controls(self, means: SuccessHistory, size: Array, turn: Turn) -> Controls:
        t = turn.progress
        F, CR = draw_from_slots(means.means.at[-1].set(0.9), turn)
        CR = jnp.maximum(CR, jnp.where(t < 0.25, 0.7, jnp.where(t < 0.5, 0.6, 0.0)))
        F = jnp.where(t < 0.6, jnp.minimum(F, 0.7), F)
        elite = elite_count(0.25 * (1 - t / 2), size)
        pbest = jnp.where(
            (t < 0.5) & (turn.members < elite),
            index_other_than(turn.random, "pbest", elite, [turn.members]),
            turn.random.integers("pbest", elite),
        )
        return Controls(F, CR, pbest, F * jnp.where(t < 0.2, 0.7, jnp.where(t < 0.4, 0.8, 1.2)))

    def blend(self, old: Array, new: Array) -> Array:
        return (old + new) / 2
