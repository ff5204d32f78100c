"""The programs that the Python loop calls. They never see the objective, so they are stored.

A lone run has no axis of runs, and a program for each source of batches. Several runs may be in
different stages, so they have a single source, which is made of all the others.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.turn import Evaluation
from hde_jax.core import sources, step
from hde_jax.core.result import Result
from hde_jax.core.run import Batch, Run, is_searching
from hde_jax.core.setup import Setup
from hde_jax.core.sources import ENDED
from hde_jax.trees import AnyArray, Tree
from hde_jax.xla.lockstep import once_if
from hde_jax.xla.packing import Packed, pack, unpack


class Answer(NamedTuple):
    """A count of 0 only asks for the batch. Fewer than were asked for still give a result."""

    count: AnyArray  # type: ignore[assignment]
    evaluation: Evaluation


class Request(NamedTuple):
    """All that Python or an objective needs to know after a turn."""

    whereabouts: Array  # the next batch's source, and the leading run's generation
    count: Array  # type: ignore[assignment]
    points: Any  # in Python, all are NumPy arrays
    keys: Any


class Asked(NamedTuple):
    runs: Packed[Run]
    batch: Packed[Batch]
    request: Packed[Request]  # without the source's notes, so sources of one width can share a call


def start(
    setup: Packed[Setup], seed: Array, x0: Array, given: Array, indices: Array
) -> Packed[Run]:
    """`x0` has a row for each member, of which the first `given` count."""
    one = partial(step.start, unpack(setup), seed, x0, given=given)
    return pack(jax.vmap(one)(indices) if indices.ndim else one(indices))


def next_stage(packed_setup: Packed[Setup], packed_run: Packed[Run]) -> tuple[Packed[Run], Array]:
    setup = unpack(packed_setup)
    run = step.next_stage(setup, unpack(packed_run))
    return pack(run), _whereabouts(sources.next_source(setup, run), run)


def result(setup: Packed[Setup], packed_runs: Packed[Run]) -> Packed[Result]:
    runs = unpack(packed_runs)
    return pack(_for_each(runs, partial(step.result_of, unpack(setup)))(runs))


def first_batch(source: int, setup: Packed[Setup], packed_runs: Packed[Run]) -> Asked:
    """For its shapes alone: a turn with an empty answer gives the same, which saves a program."""
    return _asked(source, unpack(setup), unpack(packed_runs))


def take_turn(
    source: int,
    packed_setup: Packed[Setup],
    packed_runs: Packed[Run],
    packed_batch: Packed[Batch],
    answer: Answer,
) -> Asked:
    """Tells the answer, and asks for the next batch of the same source."""
    setup, runs = unpack(packed_setup), unpack(packed_runs)
    tell = sources.tell if runs.nfev.ndim else sources.sources_of(setup)[source].tell
    told = unpack(packed_batch)._replace(count=jnp.asarray(answer.count))
    runs = _for_each(runs, partial(tell, setup))(runs, told, answer.evaluation)
    return _asked(source, setup, runs)


def take_turn_in_one_kernel(source: int, *given: Any) -> Asked:
    """Newer JAX makes one kernel of a loop over small arrays, which halves the time of a turn."""
    setup, runs, batch, answer = given
    request = jax.eval_shape(partial(first_batch, source), setup, runs).request
    blank = Asked(runs, batch, jax.tree.map(jnp.zeros_like, request))
    return once_if(answer.count >= 0, lambda _, *given: take_turn(source, *given), blank, *given)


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
def _asked(source: int, setup: Setup, runs: Run) -> Asked:
    if runs.nfev.ndim:
        batch = jax.vmap(partial(sources.ask, setup))(runs)
        following = jnp.where(batch.count.any(), 0, jnp.int32(ENDED))
    else:
        batch = sources.sources_of(setup)[source].ask(setup, runs)
        following = sources.next_source(setup, runs)
    request = Request(_whereabouts(following, runs), batch.count, batch.points, batch.keys)
    return Asked(pack(runs), pack(batch), pack(request))


def _whereabouts(source: Array, runs: Run) -> Array:
    """The next batch's source, and the leading run's generation, or -1 if none is searching."""
    generation = jnp.where(is_searching(runs), runs.generation % 2**30, -1).max()
    return jnp.stack([source.astype(jnp.int32), generation.astype(jnp.int32)])
