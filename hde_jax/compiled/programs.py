"""The engine's steps over a batch of runs, ready for `jit`. The first argument is static."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.compiled import loop
from hde_jax.compiled.loop import Carried
from hde_jax.compiled.tiling import Plan, over_runs
from hde_jax.inputs.objective import Objective
from hde_jax.search import steps
from hde_jax.search.result import Result
from hde_jax.search.run import Run
from hde_jax.search.setup import Setup


def start(setup: Setup, seed: Array, x0: Array | None, indices: Array) -> Run:
    return jax.vmap(partial(steps.start, setup, seed, x0))(indices)


def advance(
    plan: Plan, setup: Setup, objective: Objective, carried: Carried, allowance: Array
) -> tuple[Carried, Result]:
    def one(shared: tuple[Setup, Objective, Array], carried: Carried) -> tuple[Carried, Result]:
        setup, objective, allowance = shared
        carried = loop.advance(plan.specialised(setup), objective, carried, allowance, plan.stride)
        return carried, steps.result_of(setup, carried[0])

    return over_runs(plan, one, (setup, objective, allowance), carried)


@partial(jax.jit, static_argnums=0)
def solve(plan: Plan, setup: Setup, objective: Objective, seed: Array, x0: Array | None) -> Result:
    """From seed to result in one program, for calls inside a user's `jit` or `vmap`."""

    def one(shared: tuple[Setup, Objective, Array, Array | None], index: Array) -> Result:
        setup, objective, seed, x0 = shared
        setup = plan.specialised(setup)
        run = steps.start(setup, seed, x0, index)
        run, _ = loop.advance(setup, objective, (run, None), jnp.int32(2**31 - 1), plan.stride)
        return steps.result_of(setup, run)

    indices = jnp.arange(plan.group, dtype=jnp.int32)
    results = over_runs(plan, one, (setup, objective, seed, x0), indices)
    return jax.tree.map(lambda array: array[: plan.runs], results)
