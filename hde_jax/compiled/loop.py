"""The compiled loop of one run."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from hde_jax.compiled import blocks
from hde_jax.inputs.objective import Objective
from hde_jax.search import steps
from hde_jax.search.steps import Run, Setup
from hde_jax.trees import Tree
from hde_jax.xla.lockstep import any_run

Carried = tuple[Run, Array | None]  # with the scratch space of a run that goes in blocks


def advance(setup: Setup, objective: Objective, carried: Carried, allowance: Array) -> Carried:
    """Does up to `allowance` generations and polish steps.

    Each loop goes on while any run of a `vmap` needs it. A run that has ended has turns in which
    nothing is evaluated, and which change nothing that it reports.
    """
    for width, narrower in zip(setup.widths, (*setup.widths[1:], 0), strict=True):
        needs_width = partial(_needs_more_than, setup, narrower)
        generation = partial(_generation, setup, objective, width)
        carried, allowance = _repeat(generation, needs_width, carried, allowance)
    run, scratch = carried
    if setup.polish:
        polish_step = partial(_polish_step, setup, objective)
        run, _ = _repeat(polish_step, partial(steps.is_polishing, setup), run, allowance)
    return run, scratch


def _repeat(
    step: Callable[[Tree], Tree], wanted: Callable[[Tree], Array], state: Tree, allowance: Array
) -> tuple[Tree, Array]:
    return lax.while_loop(
        lambda carry: any_run(wanted(carry[0])) & (carry[1] > 0),
        lambda carry: (step(carry[0]), carry[1] - 1),
        (state, allowance),
    )


def _needs_more_than(setup: Setup, width: int, carried: Carried) -> Array:
    run, _ = carried
    return steps.is_searching(run) & (setup.algorithm.generation_size(run.search) > width)


def _generation(setup: Setup, objective: Objective, width: int, carried: Carried) -> Carried:
    def take_turn(first: Array | int, run: Run) -> Run:
        turn = steps.turn_of(setup, run, width, first)
        batch = steps.ask(setup, run, turn)
        return steps.tell(setup, run, turn, batch, objective.over(batch.points, batch.keys))

    run, scratch = carried
    if setup.turns > 1:
        turns = jnp.int32(0), jnp.int32(setup.turns)
        run = lax.fori_loop(*turns, lambda turn, run: take_turn(turn * width, run), run)
    elif scratch is not None and blocks.are_worthwhile(setup, width):
        run, scratch = blocks.take_turn(setup, objective, width, run, scratch)
    else:
        run = take_turn(0, run)
    return steps.close_generation(setup, run, width), scratch


def _polish_step(setup: Setup, objective: Objective, run: Run) -> Run:
    batch = steps.ask_polish(setup, run, differences=False)
    evaluated, gradient = objective.with_gradient(batch.points[0], batch.keys[0])
    evaluated = jax.tree.map(lambda scalar: scalar[None], evaluated)
    return steps.tell_polish(setup, run, batch, evaluated, gradient)
