"""The searches that the default is made of, and the memory in which their states lie together."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.adaptive.gaussian import WIDE, GaussianSearch
from hde_jax.algorithms.adaptive.ledger import Ledger
from hde_jax.algorithms.base import SearchState
from hde_jax.algorithms.turn import Turn
from hde_jax.operators.sampling import uniform_points
from hde_jax.trees import choose
from hde_jax.xla.barriers import computed_once

Team = Mapping[str, Any]  # searches by name, in the order of their stages; the pool comes first

_NARROWING = 100.0  # a narrow restart's deviation is up to so many times smaller than a wide one's
_FIRST_CAUTION = 1.5
_CAUTION_GROWTH = 8.0  # from one wide attempt to the next
_LENGTH_PER_CAUTION = 500  # evaluations per dimension


class TeamMemory(NamedTuple):
    """The pool's population is the run's own, so only its memory is kept here."""

    stage: Array
    scheme_id: Array  # of the search at work, or -1 for the pool, whose members each have one
    given: Array  # points in x0
    gaussian_count: Array  # attempts begun
    ledger: Ledger
    pool: Any
    others: dict[str, SearchState[Any]]


TeamState = SearchState[TeamMemory]


def state_of(state: TeamState, name: str) -> SearchState[Any]:
    return state._replace(memory=state.memory.pool) if name == "pool" else state.memory.others[name]


def with_state(state: TeamState, name: str, own: SearchState[Any]) -> TeamState:
    if name == "pool":
        return own._replace(memory=state.memory._replace(pool=own.memory))
    return with_memory(state, others=state.memory.others | {name: own})


def with_memory(state: TeamState, **changes: Any) -> TeamState:
    return state._replace(memory=state.memory._replace(**changes))


def with_new_gaussian(
    search: GaussianSearch, state: TeamState, turn: Turn, inherits: Array
) -> TeamState:
    """The next attempt. It `inherits` the pool's best member and spread, or else starts afresh.

    The first starts at the leader. The later ones are by turns wide and cautious, to see the
    overall trend, and narrow and quick, to try a neighbourhood.
    """
    count, random = state.memory.gaussian_count, turn.random.shared()
    is_wide = count % 2 == 0
    narrowing = _NARROWING ** random.uniform("deviation", turn.dtype)
    deviations = jnp.full_like(turn.lower, WIDE / jnp.where(is_wide, 1, narrowing))
    anywhere = uniform_points(turn.random, "centre", turn.lower, turn.upper)[0]
    centre = jnp.where((count == 0) | (count % 4 == 1), turn.leader, anywhere)
    left = (turn.budget - turn.nfev).astype(turn.dtype)
    affordable = left / (_LENGTH_PER_CAUTION * turn.dim)
    wanted = _FIRST_CAUTION * _CAUTION_GROWTH ** jnp.minimum(count // 2, 3).astype(turn.dtype)
    caution = jnp.minimum(wanted, affordable) * natural_width(turn.dim) / search.width
    caution = jnp.where(is_wide, jnp.maximum(caution, 1), 1)

    fittest, spans = state.population[state.best], turn.upper - turn.lower
    spread = jnp.where(state.in_use[:, None], jnp.abs(state.population - fittest[None]), 0).sum(0)
    spread /= state.size.astype(turn.dtype) * jnp.where(spans > 0, spans, 1)
    start = choose(
        inherits, (fittest, spread, jnp.ones_like(caution)), (centre, deviations, caution)
    )
    begun = search.started_at(state_of(state, "gaussian"), turn, *computed_once(start))
    count += (~inherits).astype(count.dtype)
    return with_memory(with_state(state, "gaussian", begun), gaussian_count=count)


def natural_width(dim: int) -> int:
    """The batch that wastes few evaluations, and still keeps a CPU's vector units busy."""
    return min(4 * round(1.5 + 1.1 * dim**0.5), 64)
