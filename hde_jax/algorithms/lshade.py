"""Success-history based adaptive DE with linear population size reduction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import SearchState
from hde_jax.algorithms.pbest import ArchiveMemory, Controls, PBestAlgorithm, elite_count
from hde_jax.algorithms.turn import Turn
from hde_jax.operators.adaptation import draw_crossover_rate, draw_scale_factor, lehmer_mean
from hde_jax.trees import choose
from hde_jax.xla.indexing import rows

SLOTS = 5
_FINAL_SIZE = 4


class SuccessHistory(NamedTuple):
    means: Array  # [SLOTS, 2]: F and CR
    next_slot: Array


class LSHADE(PBestAlgorithm):
    """L-SHADE (Tanabe and Fukunaga 2014, corrected release).

    Current-to-pbest/1/bin with p = 0.11, five remembered means of F and CR, and a population that
    shrinks linearly from `population_size` (default 18 D) to 4. Deferred updating only.
    """

    archive_rate = 1.4
    shrinks = True

    def default_population(self, dim: int) -> int:
        return 18 * dim

    def next_size(self, state: SearchState[ArchiveMemory], turn: Turn) -> Array:
        first = state.population.shape[0]
        planned = jnp.round(first + (_FINAL_SIZE - first) * turn.progress).astype(jnp.int32)
        return jnp.minimum(planned, state.size)

    def initial_means(self, turn: Turn) -> SuccessHistory:
        return SuccessHistory(jnp.full((SLOTS, 2), 0.5, turn.dtype), jnp.int32(0))

    def draw_controls(self, means: SuccessHistory, size: Array, turn: Turn) -> Controls:
        F, CR = draw_from_slots(means.means, turn)
        return Controls(F, CR, turn.random.integers("pbest", elite_count(0.11, size)), pbest_F=F)

    def learn(self, means: SuccessHistory, controls: Controls, gain: Array) -> SuccessHistory:
        successful = jnp.stack([lehmer_mean(controls.F, gain), lehmer_mean(controls.CR, gain)])
        slot = means.next_slot
        written = means.means.at[slot].set(self.blend(means.means[slot], successful))
        return choose(gain.max() > 0, SuccessHistory(written, (slot + 1) % SLOTS), means)

    def blend(self, old: Array, new: Array) -> Array:
        return new


def draw_from_slots(means: Array, turn: Turn) -> tuple[Array, Array]:
    """F and CR around a random slot. A slot whose successful CR were all 0 gives CR = 0."""
    mean_F, mean_CR = rows(means, turn.random.integers("slot", SLOTS)).T
    CR = jnp.where(mean_CR > 0, draw_crossover_rate(turn.random, mean_CR), 0)
    return draw_scale_factor(turn.random, mean_F), CR
