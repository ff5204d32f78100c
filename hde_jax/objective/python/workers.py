"""Where a Python function's calls run: in this process, in the user's pool, or in processes."""

import dataclasses
import sys
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor
from typing import Any

import jax
import numpy as np

from hde_jax import versions
from hde_jax.fingerprint import is_library
from hde_jax.objective.external import External
from hde_jax.objective.python.outcomes import Failure, Occupancy, Outcomes
from hde_jax.trees import PyTree

Args = tuple[object, ...]


def is_in_process(external: External) -> bool:
    return not external.has_own_pool and external.workers == 1 and external.timeout is None


class Runner:
    """Makes the calls in this process. Its subclasses make them elsewhere."""

    def __init__(self, external: External, args: Args, batch_size: int | None) -> None:
        self._external, self._args = external, args
        self._most_calls = None if external.batched else batch_size  # at once
        self._skips = external.on_error == "skip"
        self.occupancy = Occupancy(min(external.parallel, batch_size or external.parallel))
        self.environment: dict[str, str] = {}  # the variables that it sets for its workers

    def __call__(self, inputs: list[PyTree]) -> Outcomes:
        """Yields for each input, in order, what came back or a `Failure`.

        An exception travels as one, because a generator cannot let the user's `StopIteration` out.
        """
        for x in inputs:
            yield _outcome(self._external.fn, x, *self._args)

    def needs_check(self) -> bool:
        """After a call: whether to repeat it here, as a worker may have run other code."""
        return False

    def abandon(self) -> None:
        """Ends the calls that other threads wait for, if it can."""


class PoolRunner(Runner):
    """Makes the calls in the user's pool, executor or function like `map`."""

    def __init__(self, external: External, args: Args, batch_size: int | None) -> None:
        super().__init__(external, args, batch_size)
        self._task = _Task(external.fn, args, jax.config.jax_enable_x64, self._skips)
        self._pool: Any = external.workers

    def __call__(self, inputs: list[PyTree]) -> Outcomes:
        pool = self._pool
        # Futures tell when each call ends. But a `map` that the user wrote may do more than that.
        has_futures = isinstance(pool, Executor) and type(pool).submit is not Executor.submit
        submits = has_futures and (self._skips or is_library(type(pool).map))
        step = self._most_calls or len(inputs)
        for first in range(0, len(inputs), step):
            yield from (self._submit if submits else self._map)(inputs[first : first + step])

    def needs_check(self) -> bool:
        return not self._task.has_run_here

    def _map(self, inputs: list[PyTree]) -> Outcomes:
        try:
            yield from getattr(self._pool, "map", self._pool)(self._task, inputs)
        except Exception as error:
            if self._skips:  # the pool itself has failed
                raise
            is_wrapped = isinstance(error.__cause__, StopIteration)  # by the pool's own generator
            yield Failure.of(error.__cause__ if is_wrapped and error.__cause__ else error)

    def _submit(self, inputs: list[PyTree]) -> Outcomes:
        """Each input has a future, so that one that kills its worker fails alone."""
        calls = [(self._task, x, uuid.uuid4().hex) for x in inputs]
        with self.occupancy.submitted(self._pool, calls) as futures:
            for future in futures:
                outcome = _outcome(future.result)
                if isinstance(outcome, Failure) and isinstance(outcome.error, BrokenExecutor):
                    raise outcome.error  # every later point would fail too
                yield outcome


@dataclasses.dataclass(repr=False)
class _Task:
    """The user's function with its arguments and the run's precision, for any kind of pool."""

    fn: Callable[..., object]
    args: Args
    is_double: bool
    skips: bool
    has_run_here: bool = False  # in this process, and not as a copy in another

    def __call__(self, x: PyTree, ticket: str = "") -> object:
        """A ticket makes a call differ from all others, as Dask computes equal ones only once."""
        self.has_run_here = True
        try:
            with versions.enable_x64(self.is_double):
                return with_numpy_result(self.fn)(x, *self.args)
        except Exception as error:
            if not self.skips:
                raise
            return Failure(Failure.of(error).description)  # the exception may not pickle


def with_numpy_result(fn: Callable[..., object]) -> Callable[..., object]:
    """A pool unpickles results on a thread of its own, where JAX would round them to float32.

    It is a closure, so that a worker need not import this package or JAX.
    """

    def in_numpy(node: Any, array_type: type) -> object:
        if type(node) is dict:  # `jax.tree.map` would sort the keys of an aux
            return {key: in_numpy(value, array_type) for key, value in node.items()}
        if isinstance(node, tuple | list):
            values = [in_numpy(value, array_type) for value in node]
            remake = getattr(node, "_make", tuple if isinstance(node, tuple) else list)
            return remake(values)
        return np.asarray(node) if isinstance(node, array_type) else node

    def call(*arguments: object) -> object:
        returned, imported = fn(*arguments), sys.modules.get("jax")
        return returned if imported is None else in_numpy(returned, imported.Array)

    return call


def _outcome(fn: Callable[..., object], *arguments: object) -> object:
    try:
        return fn(*arguments)
    except Exception as error:
        return Failure.of(error)
