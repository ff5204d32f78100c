"""The engine's steps over a batch of runs, ready for `jit`. The first argument is static."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.compiled import loop
from hde_jax.compiled.loop import Carried
from hde_jax.compiled.packing import Packed, pack, unpack
from hde_jax.compiled.tiling import Plan, over_runs
from hde_jax.inputs.objective import Objective
from hde_jax.search import polish, stepping, steps
from hde_jax.search.result import Result
from hde_jax.search.steps import Batch, Evaluated, Run, Setup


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


@partial(jax.jit, static_argnums=(0, 1))
def exchange(
    plan: Plan, polishing: bool, setup: Packed, carried: Packed, evaluated: Evaluated
) -> tuple[Packed, Array, Array]:
    """Takes in the values of one batch and hands out the next, in one call from Python.

    `carried` is the runs with their batch. The batch's points and counts also come out unpacked.
    """

    def one(setup: Setup, given: tuple[Run, Batch, Evaluated]) -> tuple[Run, Batch]:
        run, batch, evaluated = given
        if polishing:
            gradient = polish.difference_gradient(batch.points, evaluated[0])
            run = steps.tell_polish(setup, run, batch, evaluated, gradient)
        else:
            run = stepping.tell(setup, run, batch, evaluated)
        return run, _ask(polishing, setup, run)

    runs, batch = over_runs(plan, one, unpack(setup), (*unpack(carried), evaluated))
    return pack((runs, batch), jnp), batch.points, batch.count


@partial(jax.jit, static_argnums=0)
def first_batch(polishing: bool, setup: Setup, runs: Run) -> Batch:
    return jax.vmap(partial(_ask, polishing, setup))(runs)


def _ask(polishing: bool, setup: Setup, run: Run) -> Batch:
    return steps.ask_polish(setup, run, differences=True) if polishing else stepping.ask(setup, run)


@jax.jit
def host_results(packed_setup: Packed, carried: Packed) -> Packed:
    setup, (runs, _) = unpack(packed_setup), unpack(carried)
    result_of = partial(steps.result_of, setup, polish_cost=1 + setup.space.dim)
    return pack(jax.vmap(result_of)(runs), jnp)
