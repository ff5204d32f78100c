"""The searches that the default is made of, and the memory in which their states lie together."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.adaptive.gaussian import GaussianSearch
from hde_jax.algorithms.adaptive.ledger import Ledger
from hde_jax.algorithms.base import SearchState
from hde_jax.algorithms.turn import Turn
from hde_jax.trees import choose
from hde_jax.xla.barriers import computed_once
from hde_jax.xla.indexing import rows

Team = Mapping[str, Any]  # searches by name, in the order of their stages; the pool comes first

_BROAD = 0.13  # the deviation of an attempt that looks for the overall trend
_NARROWING = 500.0  # that of one that tries a neighbourhood is up to so many times smaller
_FIRST_CAUTION = 1.5
_CAUTION_GROWTH = 8.0  # from one broad attempt to the next
_LENGTH_PER_CAUTION = 200  # evaluations per dimension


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
    """The next attempt. It `inherits` the pool's best member and spread, or starts at the leader.

    Those at the leader are by turns broad and cautious, and narrow and quick.
    """
    count = state.memory.gaussian_count
    is_broad = count % 2 == 0
    narrowing = _NARROWING ** turn.random.shared().uniform("deviation", turn.dtype)
    deviations = jnp.full_like(turn.lower, _BROAD / jnp.where(is_broad, 1, narrowing))
    left = (turn.budget - turn.nfev).astype(turn.dtype)
    affordable = left / (_LENGTH_PER_CAUTION * turn.dim)
    wanted = _FIRST_CAUTION * _CAUTION_GROWTH ** jnp.minimum(count // 2, 3).astype(turn.dtype)
    caution = jnp.minimum(wanted, affordable) * natural_width(turn.dim) / search.width
    caution = jnp.where(is_broad, jnp.maximum(caution, 1), 1)

    fittest, spans = rows(state.population, state.best), turn.upper - turn.lower
    survivors = state.population[: search.width]  # by its end, the pool has shrunk to one batch
    spread = jnp.abs(survivors - fittest[None]).mean(0) / jnp.where(spans > 0, spans, 1)
    start = choose(
        inherits, (fittest, spread, jnp.ones_like(caution)), (turn.leader, deviations, caution)
    )
    begun = search.started_at(state_of(state, "gaussian"), turn, *computed_once(start))
    count += (~inherits).astype(count.dtype)
    return with_memory(with_state(state, "gaussian", begun), gaussian_count=count)


def natural_width(dim: int) -> int:
    """The batch that wastes few evaluations, and still keeps a CPU's vector units busy."""
    return min(4 * round(1.5 + 1.1 * dim**0.5), 64)
