"""Success-history based adaptive DE with linear population size reduction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax import checks
from hde_jax.algorithms.base import SearchState
from hde_jax.algorithms.operators import draw_crossover_rate, draw_scale_factor, lehmer_mean
from hde_jax.algorithms.pbest import (
    ArchiveMemory,
    PBestAlgorithm,
    TrialControls,
    elite_count,
    paper_setting,
)
from hde_jax.algorithms.turn import Turn
from hde_jax.trees import choose
from hde_jax.xla.arrays import rows

_FINAL_SIZE = 4


class SuccessHistory(NamedTuple):
    means: Array  # [memory_size, 2]: F and CR
    next_slot: Array


class LSHADE(PBestAlgorithm[SuccessHistory]):
    """L-SHADE: `JADE` with several remembered pairs of means, and a population that shrinks.

    Each trial draws F and CR around a random pair, and takes `pbest` from the fittest. After a
    generation, the successful trials overwrite the oldest pair, weighted by their improvements w.
    With t the share of the budget that is spent:

    ```text
    v = x + F (pbest - x) + F (a - b)
    mean_F = sum(w F^2) / sum(w F), and likewise mean_CR
    size = round(population_size + (4 - population_size) t)
    ```

    The default `population_size` is 18 D. The other defaults are those of the authors' corrected
    release, and the paper has `memory_size=6, archive_rate=2.6`. The distributions of F and CR are
    approximate, as in `NSDE`. Only deferred updating is supported.

    R. Tanabe and A. S. Fukunaga, "Improving the search performance of SHADE using linear population
    size reduction", IEEE Congress on Evolutionary Computation, 2014, doi:10.1109/CEC.2014.6900380.

    ```python
    algorithm = hde.LSHADE(population_size=180)
    ```

    Args:
        p: As in `JADE`.
        archive_rate: The archive's size as a multiple of the population's current size.
        memory_size: The number of remembered pairs, which the paper calls H.
    """

    p: float = paper_setting(0.11)
    archive_rate: float = paper_setting(1.4)
    memory_size: int = paper_setting(5)

    shrinks = True

    def default_population(self, dim: int) -> int:
        return 18 * dim

    def next_size(self, state: SearchState[ArchiveMemory[SuccessHistory]], turn: Turn) -> Array:
        first = state.population.shape[0]
        planned = jnp.round(first + (_FINAL_SIZE - first) * turn.progress).astype(jnp.int32)
        return jnp.minimum(planned, state.size)

    def initial_means(self, turn: Turn) -> SuccessHistory:
        return SuccessHistory(
            means=jnp.full((self.memory_size, 2), 0.5, turn.dtype), next_slot=jnp.int32(0)
        )

    def draw_controls(self, means: SuccessHistory, size: Array, turn: Turn) -> TrialControls:
        F, CR = draw_from_slots(means.means, turn)
        pbest = turn.random.integers("pbest", elite_count(self.p, size))
        return TrialControls(F=F, CR=CR, pbest=pbest, pbest_F=F)

    def learn(self, means: SuccessHistory, controls: TrialControls, gain: Array) -> SuccessHistory:
        successful = jnp.stack([lehmer_mean(controls.F, gain), lehmer_mean(controls.CR, gain)])
        slot = means.next_slot
        written = means.means.at[slot].set(self.blend(means.means[slot], successful))
        learnt = SuccessHistory(means=written, next_slot=(slot + 1) % self.memory_size)
        return choose(gain.max() > 0, learnt, means)

    def blend(self, old: Array, new: Array) -> Array:
        return new

    def __post_init__(self) -> None:
        self._normalise("memory_size", checks.whole_number)
        super().__post_init__()


def draw_from_slots(means: Array, turn: Turn) -> tuple[Array, Array]:
    """F and CR around a random slot. A slot whose successful CR were all 0 gives CR = 0."""
    mean_F, mean_CR = rows(means, turn.random.integers("slot", len(means))).T
    CR = jnp.where(mean_CR > 0, draw_crossover_rate(turn.random, mean_CR), 0)
    return draw_scale_factor(turn.random, mean_F), CR
