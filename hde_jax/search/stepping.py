"""A run taken one turn at a time, for callers that evaluate the points themselves."""

import jax.numpy as jnp

from hde_jax.algorithms.base import Turn
from hde_jax.search import steps
from hde_jax.search.steps import Batch, Evaluated, Run, Setup
from hde_jax.xla.lockstep import update_if


def ask(setup: Setup, run: Run) -> Batch:
    return steps.ask(setup, run, turn(setup, run))


def tell(setup: Setup, run: Run, batch: Batch, evaluated: Evaluated) -> Run:
    """Takes in the first `batch.count` values. A count of 0 leaves the run as it is."""
    told = turn(setup, run)._replace(evaluated=batch.count)
    cursor = run.cursor + batch.count
    is_last = cursor >= setup.algorithm.generation_size(run.search)
    run = steps.tell(setup, run, told, batch, evaluated)
    closes = (batch.count > 0) & (is_last | (run.nfev >= setup.search_budget))

    def closed() -> Run:
        return steps.close_generation(setup, run, told.width)._replace(cursor=jnp.int32(0))

    return update_if(closes, closed, run._replace(cursor=cursor))


def turn(setup: Setup, run: Run) -> Turn:
    first = run.cursor if setup.turns > 1 else 0
    return steps.turn_of(setup, run, setup.widths[0], first)
