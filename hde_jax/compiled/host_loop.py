"""The compiled loop of runs whose points are evaluated in Python.

It calls Python for each batch, and returns as soon as a call is declined. Python then evaluates
that batch and enters the loop again. Without callbacks, every turn goes that way.

A call passes the counts, the points and any keys. A lone run's have no leading axis of runs.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hde_jax import versions
from hde_jax.algorithms.evaluation import Evaluation
from hde_jax.compiled import programs
from hde_jax.compiled.packing import Packed, leaves_of, pack, unpack
from hde_jax.search import stepping, steps
from hde_jax.search.result import Result
from hde_jax.search.run import Batch, Run, is_searching
from hde_jax.search.setup import Setup
from hde_jax.xla import callbacks

# The loop would leave the caller's thread after a kernel that is split over threads, or after many
# constants that were moved out of it.
_ON_ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion",
    "xla_cpu_multi_thread_eigen": False,
}


class Mode(NamedTuple):
    calls_back: bool
    sends_keys: bool  # each array that goes to Python costs a microsecond


class Report(NamedTuple):
    """Where the loop stopped: the batch that waits for its values, and the results so far."""

    counts: Any  # [runs]
    points: Any  # [runs, width, D]
    keys: Any
    allowance: Any  # the generations that were left
    result: Result


class Answer(NamedTuple):
    """The values of the waiting batch."""

    table: Any  # [runs, width, columns]: value, then any violation and constraint values
    counts: Any  # [runs]; fewer than were asked for give a result, but no state to go on from
    allowance: Any  # generations and polish steps to do


class _Carry(NamedTuple):
    runs: Run
    batch: Batch
    table: Array
    allowance: Array
    is_answered: Array


def table_shape(setup: Setup, runs: int) -> tuple[int, int, int]:
    constraint_values = 0 if setup.limits is None else setup.limits.lower.shape[-1]
    return runs, setup.width, 1 + setup.constrained + constraint_values


def _evaluation(setup: Setup, table: Array) -> Evaluation:
    return Evaluation(
        values=table[..., 0],
        violations=table[..., 1] if setup.constrained else None,
        constraint_values=None if setup.limits is None else table[..., 2:],
    )


_ask = jax.jit(stepping.ask)  # traced once, for its shapes and its use


def _tell_and_ask(setup: Setup, run: Run, batch: Batch, table: Array) -> tuple[Run, Batch]:
    is_filled = jnp.arange(len(table), dtype=jnp.int32) < batch.count
    evaluation = _evaluation(setup, jnp.where(is_filled[:, None], table, jnp.inf))
    run = stepping.tell(setup, run, batch, evaluation)
    return run, _ask(setup, run)


def _leading_generation(runs: Run) -> Array:
    return jnp.where(is_searching(runs), runs.generation, -1).max()


def _unpacked(mode: Mode, parts: list[Packed]) -> list[Any]:
    if not mode.calls_back:
        return [unpack(part) for part in parts]
    leaves = callbacks.in_one_step(lambda given: [a for p in given for a in leaves_of(p)], parts)
    structures = jax.tree_util.treedef_tuple(part.form.structure for part in parts)
    return list(jax.tree.unflatten(structures, leaves))


def _advance(
    mode: Mode, packed_setup: Packed, state: Packed, packed_answer: Packed
) -> tuple[Packed, Packed]:
    setup, (runs, batch), answer = _unpacked(mode, [packed_setup, state, packed_answer])

    # A lone run goes without its axis, with which XLA would copy the population every turn.
    is_alone = len(answer.counts) == 1
    step = partial(_tell_and_ask, setup) if is_alone else jax.vmap(partial(_tell_and_ask, setup))

    def take_turn(carry: _Carry) -> _Carry:
        runs, batch = step(carry.runs, carry.batch, carry.table)
        before, after = _leading_generation(carry.runs), _leading_generation(runs)
        allowance = carry.allowance - ((after != before) | (after < 0)).astype(jnp.int32)
        carry = carry._replace(runs=runs, batch=batch, allowance=allowance)
        if not mode.calls_back:
            return carry
        counts = jnp.where(allowance > 0, batch.count, 0)
        wanted = (counts, batch.points, batch.keys) if mode.sends_keys else (counts, batch.points)
        shape = jax.ShapeDtypeStruct(carry.table.shape, carry.table.dtype)
        table, is_answered = callbacks.call_server(shape, *wanted)
        return carry._replace(table=table, is_answered=is_answered)

    given = runs, batch._replace(count=answer.counts), answer.table
    runs, batch, table = jax.tree.map(lambda array: array[0], given) if is_alone else given
    carry = _Carry(
        runs=runs, batch=batch, table=table, allowance=answer.allowance, is_answered=jnp.bool(True)
    )
    if mode.calls_back:
        carry = lax.while_loop(lambda carry: carry.is_answered, take_turn, carry)
    else:
        carry = take_turn(carry)
    left = carry.runs, carry.batch
    runs, batch = jax.tree.map(lambda array: array[None], left) if is_alone else left
    report = Report(
        counts=batch.count,
        points=batch.points,
        keys=batch.keys if mode.sends_keys else None,
        allowance=carry.allowance,
        result=jax.vmap(partial(steps.result_of, setup))(runs),
    )
    return pack((runs, batch), jnp), pack(report, jnp)


def _with_blank_batch(setup: Setup, runs: Run) -> Packed:
    """A state whose batch has no points, so that telling it only asks for the first."""
    shapes = _ask.eval_shape(setup, jax.tree.map(lambda array: array[0], runs))
    count = len(runs.generation)
    return pack((runs, jax.tree.map(lambda s: jnp.zeros((count, *s.shape), s.dtype), shapes)), jnp)


def _start(setup: Packed, seed: Array, x0: Array | None, indices: Array) -> Packed:
    return _with_blank_batch(unpack(setup), programs.start(unpack(setup), seed, x0, indices))


@lru_cache(maxsize=64)  # asking JAX for a program that it has compiled takes milliseconds
def _compiled(mode: Mode, structure: Any, shapes: tuple[Any, ...], device: Any) -> tuple[Any, Any]:
    """The programs that start runs and advance them, compiled side by side."""
    setup, seed, x0, indices, answer = jax.tree.unflatten(structure, shapes)
    x64 = jax.config.jax_enable_x64

    def compile_start() -> Any:
        with versions.enable_x64(x64):
            return starting.compile()

    starting = jax.jit(_start).lower(setup, seed, x0, indices)
    options = _ON_ONE_THREAD if mode.calls_back else None
    advance = jax.jit(partial(_advance, mode), compiler_options=options)
    with ThreadPoolExecutor(1) as helper:
        compiling = helper.submit(compile_start)
        advancing = advance.lower(setup, _shapes_of(starting.out_info), answer).compile()
    return compiling.result(), advancing


class HostLoop:
    """The loop, compiled ahead of time so that it can run under the caller's own JAX settings."""

    def __init__(
        self, mode: Mode, setup: Setup, seed: Any, x0: Any, indices: np.ndarray, runs: Run | None
    ) -> None:
        """Sets `first_state`: `runs`, or else new ones, with a batch of no points."""
        self._x64, self._calls_back = setup.space.dtype == np.float64, mode.calls_back
        self.no_values = Answer(
            table=np.full(table_shape(setup, len(indices)), np.inf, setup.space.dtype),
            counts=np.zeros(len(indices), np.int32),
            allowance=np.int32(0),
        )
        with versions.enable_x64(self._x64), jax.disable_jit(False):
            self._setup = jax.device_put(pack(setup))
            given = self._setup, seed, x0, indices
            shapes, structure = jax.tree.flatten(_shapes_of((*given, pack(self.no_values))))
            device = jax.config.jax_default_device
            start, self._advance = _compiled(mode, structure, tuple(shapes), device)
            self.first_state: Packed = start(*given)
            if runs is not None:
                _, blank = opened(self.first_state)
                self.first_state = jax.device_put(pack((runs, blank)))

    def advance(self, state: Packed, answer: Answer) -> tuple[Packed, Report]:
        """Tells the answer, and goes on for as long as this thread's server gives more."""
        given = pack(answer)
        if not self._calls_back:  # no user's code runs inside, so the precision can be ours
            with versions.enable_x64(self._x64):
                state, report = self._advance(self._setup, state, given)
            return state, opened(report)
        if self._x64 and not jax.config.jax_enable_x64:  # the call would round it to float32
            with versions.enable_x64(True):
                given = jax.device_put(given)
        # With an argument that is not ready, the program would start on another thread.
        state, report = self._advance(*jax.block_until_ready((self._setup, state, given)))
        return state, opened(report)


def opened(packed: Packed) -> Any:
    return unpack(jax.tree.map(np.asarray, packed))


def _shapes_of(tree: Any) -> Any:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), tree)
