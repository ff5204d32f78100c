"""The small programs that a `Stepper` calls. Only `evaluate` holds the objective.

A lone run has no axis of runs, and a program for each source of batches. Several runs may be in
different stages, so they have a single source, which is made of all the others.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hde_jax.algorithms.evaluation import Evaluation
from hde_jax.algorithms.staged import Stage
from hde_jax.engine.programs import loop
from hde_jax.engine.programs.packing import Packed, pack, unpack, zeros_like
from hde_jax.engine.steps import searching, sources
from hde_jax.engine.steps.result import Result
from hde_jax.engine.steps.run import Batch, Run, is_searching
from hde_jax.engine.steps.setup import Setup
from hde_jax.engine.steps.sources import ENDED
from hde_jax.objectives.objective import Objective
from hde_jax.trees import AnyArray, PyTree, Tree
from hde_jax.xla import callbacks


class Whereabouts(NamedTuple):
    source: AnyArray  # of the next batch, or else BETWEEN_STAGES or ENDED
    generation: AnyArray  # of the leading run; -1 once no run is searching


class Offer(NamedTuple):
    """A batch that waits for its values."""

    whereabouts: Whereabouts  # first, so that they can be read without unpacking the rest
    count: AnyArray  # type: ignore[assignment]
    points: Array
    keys: Array


class Answer(NamedTuple):
    """A count of 0 only asks for the batch. Fewer than were offered still give a result."""

    count: AnyArray  # type: ignore[assignment]
    evaluation: Evaluation


class Waiting(NamedTuple):
    runs: Packed[Run]
    batch: Packed[Batch]
    offer: Packed[Offer]


_Carried = tuple[Run, Batch, Answer, Array, Array]  # with the allowance, and whether to go on


def start(setup: Packed[Setup], origin: Packed[tuple[Array, Array, Array, Array]]) -> Packed[Run]:
    """From the seed, x0 with a row for each member, how many of those count, and the indices."""
    seed, x0, given, indices = unpack(origin)
    one = partial(searching.start, unpack(setup), seed, x0, given=given)
    return pack(jax.vmap(one)(indices) if indices.ndim else one(indices))


def next_stage(
    packed_setup: Packed[Setup], packed_run: Packed[Run]
) -> tuple[Packed[Run], Packed[Whereabouts]]:
    setup = unpack(packed_setup)
    run = searching.next_stage(setup, unpack(packed_run))
    return pack(run), pack(_whereabouts(setup, run))


def result(setup: Packed[Setup], packed_runs: Packed[Run]) -> Packed[Result]:
    runs = unpack(packed_runs)
    return pack(_for_each(runs, partial(searching.result_of, unpack(setup)))(runs))


def first_batch(source: int, setup: Packed[Setup], packed_runs: Packed[Run]) -> Waiting:
    """For its shapes alone: a turn with an empty answer does the same, which saves a program."""
    runs = unpack(packed_runs)
    return _waiting(unpack(setup), runs, _ask(source, unpack(setup), runs))


def take_turn(
    source: int,
    packed_setup: Packed[Setup],
    runs: Packed[Run],
    batch: Packed[Batch],
    answer: Packed[Answer],
) -> Waiting:
    """Tells the answer, and asks for the next batch of the same source."""
    setup = unpack(packed_setup)
    return _waiting(
        setup, *_tell_and_ask(source, setup, unpack(runs), unpack(batch), unpack(answer))
    )


def take_turn_in_one_kernel(source: int, setup: Packed[Setup], *packed: Packed[PyTree]) -> Waiting:
    """Newer JAX makes one kernel of a loop over small arrays, which is called five times sooner."""
    shapes = jax.eval_shape(partial(first_batch, source), setup, packed[0])
    always = unpack(packed[-1]).count >= 0
    return callbacks.once_if(
        always, lambda _, *given: take_turn(source, *given), zeros_like(shapes), setup, *packed
    )


def take_turns_calling_back(
    source: int, sends_keys: bool, *packed: Packed[PyTree]
) -> tuple[Waiting, Array]:
    """`take_turn` for as long as Python answers, within an allowance that comes last.

    A call passes the counts, the points and any keys, and gets a table for `evaluation_from`.
    """
    setup, runs, batch, answer, allowance = callbacks.in_one_step(_unpack_all, packed)
    table = jax.ShapeDtypeStruct((*batch.points.shape[:-1], columns(setup)), setup.space.dtype)

    def turn(carry: _Carried) -> _Carried:
        before, batch, answer, allowance, _ = carry
        runs, batch = _tell_and_ask(source, setup, before, batch, answer)
        generation = _leading_generation(runs)
        allowance -= (generation != _leading_generation(before)).astype(jnp.int32)
        count = jnp.where(allowance > 0, batch.count, 0)
        wanted = (count, batch.points, batch.keys) if sends_keys else (count, batch.points)
        values, is_answered = callbacks.call_server(table, *wanted)
        is_filled = lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 2) < jnp.reshape(
            count, (*count.shape, 1, 1)
        )
        answer = Answer(batch.count, evaluation_from(setup, jnp.where(is_filled, values, jnp.inf)))
        return runs, batch, answer, allowance, is_answered

    first = runs, batch, answer, allowance, jnp.bool(True)
    runs, batch, _, allowance, _ = lax.while_loop(lambda carry: carry[-1], turn, first)
    return _waiting(setup, runs, batch), allowance


def evaluate(stage: Stage, objective: Packed[Objective], packed: Packed[Offer]) -> Packed[Answer]:
    """An empty batch, of a turn that was sent ahead in vain, costs no evaluation."""
    _, count, points, keys = unpack(packed)
    values = jax.jit(lambda: loop.evaluate(unpack(objective), stage, points, keys))
    evaluation = lax.cond(count > 0, values, partial(zeros_like, values.eval_shape()))
    return pack(Answer(count, evaluation))


def columns(setup: Setup) -> int:
    """Of a table of values: the objectives', then any violation and constraint values."""
    return setup.objective_count + setup.constrained + setup.traits.constraint_count


def evaluation_from(setup: Setup, table: Any) -> Evaluation:
    count = setup.objective_count
    return Evaluation(
        values=table[..., 0] if count == 1 else table[..., :count],
        violations=table[..., count] if setup.constrained else None,
        constraint_values=None if setup.limits is None else table[..., count + 1 :],
    )


def _for_each(runs: Run, step: Callable[..., Tree]) -> Callable[..., Tree]:
    return jax.vmap(step) if runs.nfev.ndim else step


@partial(jax.jit, static_argnums=0)  # traced once, for its shapes and its use
def _ask(source: int, setup: Setup, runs: Run) -> Batch:
    ask = sources.ask if runs.nfev.ndim else sources.sources_of(setup)[source].ask
    return _for_each(runs, partial(ask, setup))(runs)


def _tell_and_ask(
    source: int, setup: Setup, runs: Run, batch: Batch, answer: Answer
) -> tuple[Run, Batch]:
    tell = sources.tell if runs.nfev.ndim else sources.sources_of(setup)[source].tell
    told = batch._replace(count=jnp.asarray(answer.count))
    runs = _for_each(runs, partial(tell, setup))(runs, told, answer.evaluation)
    return runs, _ask(source, setup, runs)


def _waiting(setup: Setup, runs: Run, batch: Batch) -> Waiting:
    if runs.nfev.ndim:
        source = jnp.where(batch.count.any(), 0, jnp.int32(ENDED))
        whereabouts = Whereabouts(source, _leading_generation(runs))
    else:
        whereabouts = _whereabouts(setup, runs)
    offer = Offer(whereabouts, batch.count, batch.points, batch.keys)
    return Waiting(pack(runs), pack(batch), pack(offer))


def _whereabouts(setup: Setup, run: Run) -> Whereabouts:
    return Whereabouts(sources.next_source(setup, run), _leading_generation(run))


def _leading_generation(runs: Run) -> Array:
    return jnp.where(is_searching(runs), runs.generation, -1).max()


def _unpack_all(parts: tuple[Packed[PyTree], ...]) -> list[PyTree]:
    return [unpack(part) for part in parts]
