"""jSO: L-SHADE with schedules for its controls."""

import math

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.lshade import LSHADE, SuccessHistory, draw_from_slots
from hde_jax.algorithms.operators import index_other_than
from hde_jax.algorithms.pbest import TrialControls, elite_count, paper_setting
from hde_jax.algorithms.turn import Turn


class JSO(LSHADE):
    """jSO: `LSHADE` with schedules that hold CR high and F low early in the run.

    With t the share of the budget that is spent, `pbest` is among the fittest p (1 - t / 2):

    ```text
    v = x + c F (pbest - x) + F (a - b)
    c = 0.7 until t = 0.2, then 0.8 until t = 0.4, then 1.2
    CR >= 0.7 until t = 0.25, then CR >= 0.6 until t = 0.5;  F <= 0.7 until t = 0.6
    ```

    The means start at 0.3 for F and 0.8 for CR, one pair always reads 0.9, and an update averages
    the old and the new. The population shrinks from `population_size` (by default 25 sqrt(D) ln D,
    at least 18) to 4. The distributions of F and CR are approximate, as in `NSDE`. Only deferred
    updating is supported. The settings are those of `LSHADE`.

    J. Brest, M. S. Maucec and B. Boskovic, "Single objective real-parameter optimization: algorithm
    jSO", IEEE Congress on Evolutionary Computation, 1311-1318, 2017, doi:10.1109/CEC.2017.7969456.

    ```python
    algorithm = hde.JSO()
    ```
    """

    p: float = paper_setting(0.25)
    archive_rate: float = paper_setting(1.0)

    def default_population(self, dim: int) -> int:
        return max(18, round(25 * math.sqrt(dim) * math.log(dim)))

    def initial_means(self, turn: Turn) -> SuccessHistory:
        means = jnp.array([[0.3, 0.8]] * self.memory_size, turn.dtype)
        return SuccessHistory(means=means, next_slot=jnp.int32(0))

    def draw_controls(self, means: SuccessHistory, size: Array, turn: Turn) -> TrialControls:
        t = turn.progress
        F, CR = draw_from_slots(means.means.at[-1].set(0.9), turn)
        CR = jnp.maximum(CR, jnp.where(t < 0.25, 0.7, jnp.where(t < 0.5, 0.6, 0.0)))
        F = jnp.where(t < 0.6, jnp.minimum(F, 0.7), F)
        elite = elite_count(self.p * (1 - t / 2), size)
        pbest = jnp.where(
            (t < 0.5) & (turn.members < elite),
            index_other_than(turn.random, "pbest", elite, [turn.members]),
            turn.random.integers("pbest", elite),
        )
        pbest_F = F * jnp.where(t < 0.2, 0.7, jnp.where(t < 0.4, 0.8, 1.2))
        return TrialControls(F=F, CR=CR, pbest=pbest, pbest_F=pbest_F)

    def blend(self, old: Array, new: Array) -> Array:
        return (old + new) / 2
