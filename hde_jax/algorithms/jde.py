"""Self-adaptive differential evolution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import Algorithm, SearchState, select
from hde_jax.algorithms.pool import vary_by
from hde_jax.algorithms.settings import static
from hde_jax.algorithms.turn import Turn
from hde_jax.operators.repair import Repair
from hde_jax.operators.selection import Fitness

_RESAMPLING_RATE = 0.1


class Controls(NamedTuple):
    F: Array
    CR: Array


class JDE(Algorithm[Controls]):
    """jDE (Brest et al. 2006): rand/1/bin in which each member carries its own F and CR.

    Before a trial, each is redrawn with probability 0.1 (F from 0.1 to 1, CR from 0 to 1). The
    new values survive only with the trial. As in the original, selection is strict and the
    default repair clips.
    """

    repair: Repair = static(default="clip")

    def init(self, state: SearchState[Controls], turn: Turn) -> SearchState[Controls]:
        ones = jnp.ones(turn.width, turn.dtype)
        return state._replace(memory=Controls(F=0.5 * ones, CR=0.9 * ones))

    def ask(self, state: SearchState[Controls], turn: Turn) -> tuple[Array, Controls]:
        def resampled(name: str, current: Array, low: float) -> Array:
            fresh = low + (1 - low) * turn.random.uniform(name, turn.dtype)
            lucky = turn.random.uniform(f"resample {name}", turn.dtype) < _RESAMPLING_RATE
            return jnp.where(lucky, fresh, current)

        F, CR = turn.take(state.memory)
        controls = Controls(resampled("F", F, 0.1), resampled("CR", CR, 0.0))
        return self.cross(state, turn, *vary_by("rand1bin", state, turn, *controls)), controls

    def tell(
        self,
        state: SearchState[Controls],
        turn: Turn,
        trials: Array,
        notes: Controls,
        fitness: Fitness,
    ) -> SearchState[Controls]:
        state, outcome = select(state, turn, trials, fitness, strict=True)
        return state._replace(memory=turn.put(state.memory, notes, outcome.won))
