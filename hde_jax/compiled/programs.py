"""The engine's steps over a batch of runs, ready for `jit`. The first argument is static."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.evaluation import Evaluation
from hde_jax.compiled import loop
from hde_jax.compiled.loop import Carried
from hde_jax.compiled.packing import Packed, pack, unpack
from hde_jax.compiled.tiling import Plan, over_runs
from hde_jax.inputs.objective import Objective
from hde_jax.search import stepping, steps
from hde_jax.search.result import Result
from hde_jax.search.run import Batch, Run
from hde_jax.search.setup import Setup


def start(setup: Setup, seed: Array, x0: Array | None, indices: Array) -> Run:
    return jax.vmap(partial(steps.start, setup, seed, x0))(indices)


def advance(
    plan: Plan, setup: Setup, objective: Objective, carried: Carried, allowance: Array
) -> tuple[Carried, Result]:
    def one(shared: tuple[Setup, Objective, Array], carried: Carried) -> tuple[Carried, Result]:
        setup, objective, allowance = shared
        carried = loop.advance(setup, objective, carried, allowance)
        return carried, steps.result_of(setup, carried[0])

    return over_runs(plan, one, (setup, objective, allowance), carried)


@partial(jax.jit, static_argnums=0)
def solve(plan: Plan, setup: Setup, objective: Objective, seed: Array, x0: Array | None) -> Result:
    """From seed to result in one program, for calls inside a user's `jit` or `vmap`."""

    def one(shared: tuple[Setup, Objective, Array, Array | None], index: Array) -> Result:
        setup, objective, seed, x0 = shared
        run = steps.start(setup, seed, x0, index)
        run, _ = loop.advance(setup, objective, (run, None), jnp.int32(2**31 - 1))
        return steps.result_of(setup, run)

    indices = jnp.arange(plan.part, dtype=jnp.int32)
    results = over_runs(plan, one, (setup, objective, seed, x0), indices)
    return jax.tree.map(lambda array: array[: plan.runs], results)


@partial(jax.jit, static_argnums=0)
def exchange(
    plan: Plan, setup: Packed, carried: Packed, evaluation: Any
) -> tuple[Packed, Array, Array]:
    """Takes in the values of one batch and hands out the next, in one call from Python."""

    def one(setup: Setup, given: tuple[Run, Batch, Evaluation]) -> tuple[Run, Batch]:
        run = stepping.tell(setup, *given)
        return run, stepping.ask(setup, run)

    runs, batch = over_runs(plan, one, unpack(setup), (*unpack(carried), Evaluation(*evaluation)))
    return pack((runs, batch), jnp), batch.points, batch.count


@jax.jit
def first_batch(setup: Setup, runs: Run) -> Batch:
    return jax.vmap(partial(stepping.ask, setup))(runs)


@jax.jit
def host_results(packed_setup: Packed, carried: Packed) -> Packed:
    setup, (runs, _) = unpack(packed_setup), unpack(carried)
    return pack(jax.vmap(partial(steps.result_of, setup))(runs), jnp)
