"""Where a Python function's calls run: in this process, in the user's pool, or in processes.

Each way is a runner, which yields for each input, in order, what came back or a `Failure`. An
exception travels as a `Failure` because a generator cannot let the user's `StopIteration` out.
"""

import dataclasses
import sys
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor
from functools import partial
from typing import Any

import numpy as np

from hde_jax import versions
from hde_jax.fingerprint import is_library
from hde_jax.objective.external import External
from hde_jax.objective.layout import Layout
from hde_jax.objective.python.outcomes import Failure, Occupancy, Outcomes
from hde_jax.trees import PyTree

Runner = Callable[[list[PyTree]], Outcomes]


def is_in_process(external: External) -> bool:
    return not external.has_own_pool and external.workers == 1 and external.timeout is None


@dataclasses.dataclass
class Task:
    """The user's function with its arguments and the run's precision, for any kind of pool."""

    fn: Callable[..., object]
    args: tuple[object, ...]
    is_double: bool
    has_run_here: bool = False  # in this process, and not as a copy in another

    def __call__(self, x: PyTree) -> object:
        self.has_run_here = True
        with versions.enable_x64(self.is_double):
            return with_numpy_result(self.fn)(x, *self.args)


def with_numpy_result(fn: Callable[..., object]) -> Callable[..., object]:
    """A pool unpickles results on a thread of its own, where JAX would round them to float32.

    It is a closure, so that a worker need not import this package or JAX.
    """

    def in_numpy(node: Any, array_type: type) -> object:
        if type(node) is dict:  # `jax.tree.map` would sort the keys of an aux
            return {key: in_numpy(value, array_type) for key, value in node.items()}
        if isinstance(node, tuple | list):
            values = [in_numpy(value, array_type) for value in node]
            return tuple(values) if isinstance(node, tuple) else values
        return np.asarray(node) if isinstance(node, array_type) else node

    def call(*arguments: object) -> object:
        returned, jax = fn(*arguments), sys.modules.get("jax")
        return returned if jax is None else in_numpy(returned, jax.Array)

    return call


def runner_for(
    external: External, fn: Task, layout: Layout, batch_size: int | None, occupancy: Occupancy
) -> Runner:
    if is_in_process(external):
        return partial(_in_this_process, fn)
    if external.has_own_pool:
        at_once = None if external.batched else batch_size
        return partial(
            _in_pool, external.workers, fn, external.on_error == "skip", at_once, occupancy
        )
    from hde_jax.objective.python import processes  # on demand, as loky is slow to import

    return processes.ProcessRunner(external, with_numpy_result(fn.fn), fn.args, layout, occupancy)


def _outcome(fn: Callable[..., object], *arguments: object) -> object:
    try:
        return fn(*arguments)
    except Exception as error:
        return Failure.of(error)


def _picklable_outcome(fn: Callable[[PyTree], object], x: PyTree) -> object:
    """Like `_outcome`, but a failure has only its text, since an exception may not pickle."""
    outcome = _outcome(fn, x)
    return Failure(description=outcome.description) if isinstance(outcome, Failure) else outcome


def _in_this_process(fn: Callable[[PyTree], object], inputs: list[PyTree]) -> Outcomes:
    for x in inputs:
        yield _outcome(fn, x)


def _in_pool(
    pool: Any,
    fn: Callable[[PyTree], object],
    skips: bool,
    at_once: int | None,
    occupancy: Occupancy,
    inputs: list[PyTree],
) -> Outcomes:
    task = partial(_picklable_outcome, fn) if skips else fn
    step = at_once or len(inputs)
    for first in range(0, len(inputs), step):
        some = inputs[first : first + step]
        if _is_best_given_futures(pool, skips):
            yield from _submit_each(pool, task, some, occupancy)
            continue
        try:
            yield from getattr(pool, "map", pool)(task, some)
        except Exception as error:
            if skips:  # the pool itself has failed
                raise
            is_wrapped = isinstance(error.__cause__, StopIteration)  # by the pool's own generator
            yield Failure.of(error.__cause__ if is_wrapped and error.__cause__ else error)


def _is_best_given_futures(pool: object, skips: bool) -> bool:
    """Futures tell when each call ends. But a `map` that the user wrote may do more than that."""
    if not isinstance(pool, Executor) or type(pool).submit is Executor.submit:
        return False
    return skips or is_library(type(pool).map)


def _submit_each(
    pool: Executor, task: Callable[[PyTree], object], inputs: list[PyTree], occupancy: Occupancy
) -> Outcomes:
    """Submits a future for each input, so that one that kills its worker fails alone."""
    start = occupancy.now()
    ends: list[float] = []
    futures = [pool.submit(_call_once, task, x, uuid.uuid4().hex) for x in inputs]
    for future in futures:
        future.add_done_callback(lambda _: ends.append(occupancy.now()))
    try:
        for future in futures:
            outcome = _outcome(future.result)
            if isinstance(outcome, Failure) and isinstance(outcome.error, BrokenExecutor):
                raise outcome.error  # every later point would fail too
            yield outcome
    finally:
        for future in futures:
            future.cancel()
        occupancy.add_batch(start, ends)


def _call_once(task: Callable[[PyTree], object], x: PyTree, ticket: str) -> object:
    """The ticket makes each call differ from all others, as Dask computes equal ones only once."""
    return task(x)
