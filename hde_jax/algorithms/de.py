"""Classic differential evolution."""

from typing import Any

from jax import Array

from hde_jax.algorithms.base import Algorithm, Number, SearchState
from hde_jax.algorithms.pool import Scheme, checked_scheme, donor_count, vary_by
from hde_jax.algorithms.settings import static
from hde_jax.algorithms.turn import Turn


class DE(Algorithm[Any]):
    """Classic DE (Storn and Price 1997): every member follows the same scheme.

    Args:
        strategy: One of `rand1`, `best1`, `currenttobest1`, `randtobest1`, `rand2`, `best2` and
            `bor1` (best of random), followed by `bin` or `exp` for the crossover. Or a mutation
            function, as in `HDE`'s pool.
        F: Scale factor, from 0 to 2.
        CR: Crossover rate, from 0 to 1.
    """

    strategy: Scheme = static(default="rand1bin", kw_only=False)
    F: Number = 0.5
    CR: Number = 0.9

    def __post_init__(self) -> None:
        self._normalise("strategy", checked_scheme)
        super().__post_init__()

    @property
    def smallest_population(self) -> int:
        return donor_count([self.strategy]) + 1

    def ask(self, state: SearchState[Any], turn: Turn) -> tuple[Array, None]:
        return self.cross(state, turn, *vary_by(self.strategy, state, turn, self.F, self.CR)), None
