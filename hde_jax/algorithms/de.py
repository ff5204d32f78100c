"""Classic differential evolution."""

from jax import Array

from hde_jax.algorithms.base import Algorithm, Number, SearchState, static
from hde_jax.algorithms.strategies import Scheme, checked_scheme, donor_count, vary_by
from hde_jax.algorithms.turn import Turn


class DE(Algorithm[None]):
    """Classic differential evolution: every member follows the same scheme.

    Member x gets a mutant v, built from distinct random members a to e and the fittest member:

    ```text
    rand1           v = a + F (b - c)
    best1           v = best + F (a - b)
    currenttobest1  v = x + F (best - x) + F (a - b)
    currenttopbest1 v = x + F (pbest - x) + F (a - b), where pbest is among the fittest tenth
    randtobest1     v = a + F (best - a) + F (b - c)
    rand2           v = a + F (b - c) + F (d - e)
    best2           v = best + F (a - b) + F (c - d)
    bor1            v = a + F (b - c), where a is the fittest of the three
    ```

    The trial takes some coordinates from v and the rest from x, and replaces x unless it is worse.
    The `bin` crossover takes each with probability CR, and one at random in any case. The `exp`
    crossover takes a stretch from a random start, which goes on with probability CR.

    R. Storn and K. Price, "Differential evolution: a simple and efficient heuristic for global
    optimization over continuous spaces", Journal of Global Optimization 11(4), 341-359, 1997.

    ```python
    algorithm = hde.DE("best1bin", F=0.7, population_size=40)
    ```

    Args:
        strategy: One of the names above, followed by `bin` or `exp` for the crossover. Or a
            mutation function, as in `HDE`'s pool.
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

    def ask(self, state: SearchState[None], turn: Turn) -> tuple[Array, None]:
        return self.cross(state, turn, *vary_by(self.strategy, state, turn, self.F, self.CR)), None
