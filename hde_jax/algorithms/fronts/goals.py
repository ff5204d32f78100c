"""What a descent minimises, so that it ends at a chosen part of the front.

The first descents take weighted sums, for the front's middle and then for each of its ends. No sum
has its minimum where a front is concave, so the later ones aim at gaps, by the worst objective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.fronts.population import Candidates, Population
from hde_jax.algorithms.turn import Turn
from hde_jax.operators.selection import Fitness, best_index
from hde_jax.xla.indexing import rows

_TILT = 0.001  # the other objectives' weight at an end, without which they could be anything
_SOFTNESS = 0.03  # of the maximum over the objectives, as a descent needs a smooth function
_DRAWN_AIMS = 16
_OUTWARDS_EVERY = 4  # descents, of which one aims beyond the ends, which may not be the true ones


class Goal(NamedTuple):
    """One number for several objectives. It is 0 at `origin`, and counts in the front's widths."""

    origin: Array
    widths: Array
    weights: Array  # they add up to 1
    is_sum: Array

    def at(self, values: Array) -> Array:
        """For values [n, objectives]."""
        scaled, weights = (values - self.origin[None]) / self.widths[None], self.weights[None]
        worst = _SOFTNESS * jax.nn.logsumexp(scaled / _SOFTNESS, axis=1, b=weights)
        return jnp.where(self.is_sum, (weights * scaled).sum(1), worst)


def next_goal(population: Population, number: Array, turn: Turn) -> tuple[Goal, Candidates, Array]:
    """The goal of descent `number`, the member that meets it best, and the point to start from."""
    count, frame, values = turn.traits.objective_count, population.frame, population.members.values
    is_sum, objectives = number <= count, jnp.arange(count, dtype=jnp.int32)
    weights = jnp.where(is_sum & (number > 0) & (objectives != number - 1), _TILT, 1)
    reach = jnp.where(number % _OUTWARDS_EVERY == 0, 2, 1).astype(turn.dtype)
    origin = frame.ideal + frame.widths * _gap(population, reach, turn)
    goal = Goal(origin, frame.widths, (weights / weights.sum()).astype(turn.dtype), is_sum)
    # The start may be infeasible, or a front of one point would never get a second.
    fitness = Fitness(goal.at(values)).worst_unless(jnp.isfinite(values[:, 0]))
    best = best_index(fitness)
    others = population.on_front & (values != rows(values, best)[None]).any(1)
    nearest = population.members.at(best[None])
    # A concave front's end is a local minimum, so a descent to a gap starts between two members.
    across = rows(population.members.points, best_index(fitness.worst_unless(others)))
    moves = turn.continuous & ~is_sum & others.any()
    start = nearest.points[0] + jnp.where(moves, (across - nearest.points[0]) / 2, 0)
    # A sum is the same from any origin, and keeps most digits from this one.
    return goal._replace(origin=jnp.where(is_sum, nearest.values[0], origin)), nearest, start


def _gap(population: Population, reach: Array, turn: Turn) -> Array:
    """A point in the front's frame whose diagonal passes far from every member."""
    count, scaled = turn.traits.objective_count, population.scaled.T
    random = turn.random._replace(members=jnp.arange(_DRAWN_AIMS, dtype=jnp.int32))
    aims = jnp.log(random.row_uniform("aim", count, turn.dtype))
    aims *= reach / aims.sum(1, keepdims=True)  # uniform on the simplex, enlarged by `reach`
    distances = (scaled[None] - aims[:, None]).var(2)
    nearest = jnp.where(population.on_front[None], distances, jnp.inf).min(1)
    return rows(aims, best_index(Fitness(-nearest)))
