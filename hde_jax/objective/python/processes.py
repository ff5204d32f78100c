"""The worker processes of `External(workers=n)`.

Each worker is a pool of one process, so that one that hangs or crashes can be replaced without
losing the others' work. Idle workers are kept for any later call. They get the user's modules by
value, and so run the code and data that the caller has.
"""

import contextlib
import functools
import io
import math
import os
import pickle
import random
import subprocess
import sys
import threading
import traceback
import types
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import cloudpickle
import jax
import loky
import numpy as np
from loky.process_executor import BrokenProcessPool, ShutdownExecutorError

from hde_jax.fingerprint import is_library, reachable
from hde_jax.machine import core_count
from hde_jax.objective.external import External
from hde_jax.objective.layout import Layout
from hde_jax.objective.python import worker_guard
from hde_jax.objective.python.outcomes import Failure, Outcomes
from hde_jax.objective.python.workers import Args, Runner, with_numpy_result
from hde_jax.trees import PyTree

_Return = tuple[object, str | None]  # what a call has returned, or else its error's traceback
_Report = tuple[list[_Return], bool]  # of a task, and whether its worker has the user's modules
_Stops = tuple[Future[None], ...]  # the first that is done ends the call

_IDLE_SECONDS = 60
_TASKS_PER_WORKER = 4
_CACHE = type(functools.cache(len))
_KEPT_FUNCTIONS = 8  # by a worker
_PICKLING = threading.Lock()  # cloudpickle has one list of the modules to send by value
_THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS", "NUMEXPR_NUM_THREADS"),
)


class _Worker:
    """It starts anew if it was killed or has crashed, even while it was idle."""

    def __init__(self, environment: dict[str, str]) -> None:
        options = {"timeout": _IDLE_SECONDS, "env": environment, "initializer": _guard_starter()}
        self._new_pool = functools.partial(loky.ProcessPoolExecutor, 1, **options)
        self._pool = self._new_pool()

    def run(self, *call: object, stops: _Stops = (), timeout: float | None = None) -> Any:
        """Calls a function on its arguments, and is killed if the time is up or a stop comes."""
        if not any(stop.done() for stop in stops):
            try:
                future = self._pool.submit(*call)
            except (BrokenProcessPool, ShutdownExecutorError):
                self._pool = self._new_pool()
                future = self._pool.submit(*call)
            if future in wait([future, *stops], timeout, FIRST_COMPLETED).done:
                return future.result()
            self.kill()
        if any(stop.done() for stop in stops):
            raise CancelledError
        raise TimeoutError(
            f"A call took longer than timeout={timeout} seconds and was ended. Raise timeout, or "
            "pass on_error='skip' to rank such points last."
        )

    def kill(self) -> None:
        self._pool.shutdown(kill_workers=True)


class _IdleWorkers:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._workers: dict[object, list[_Worker]] = {}  # by their environment
        self._inherited: object = None  # the settings that they took from this process

    def dismiss_outdated(self) -> None:
        now = Path.cwd(), list(sys.path), dict(os.environ)
        with self._lock:
            while self._inherited != now and self._workers:
                for worker in self._workers.popitem()[1]:
                    worker.kill()
            self._inherited = now

    @contextlib.contextmanager
    def borrowed(self, environment: dict[str, str]) -> Iterator[_Worker]:
        with self._lock:
            idle = self._workers.setdefault(tuple(environment.items()), [])
            worker = idle.pop() if idle else _Worker(environment)
        try:
            yield worker
        finally:
            idle.append(worker)


def _environment(threads: int) -> dict[str, str]:
    """Returns a worker's limits and precision, as environment variables.

    Limits that the user has set are kept. `OMP_NUM_THREADS` is the default of the other thread
    limits, as in BLAS. By default, each process that uses JAX would claim 75% of a GPU's memory.
    """
    limit = os.environ.get("OMP_NUM_THREADS", "")
    limit = limit if limit.isdigit() else str(threads)
    defaults = dict.fromkeys(_THREAD_LIMITS, limit) | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    defaults["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e18"  # or loky takes a loaded model for a leak
    limits = {name: value for name, value in defaults.items() if name not in os.environ}
    return limits | {"JAX_ENABLE_X64": str(int(jax.config.jax_enable_x64))}


def _guard_starter() -> Callable[[], None]:
    """Returns a worker's initializer as a closure, so the worker need not import this package."""
    command = [sys.executable, "-P", worker_guard.__file__, str(os.getpid())]
    guards: list[object] = []  # Python warns if a running one is dropped

    def start_guard() -> None:
        # The guard has its own session, so a signal to the worker's process group does not end it.
        guard = subprocess.Popen(
            [*command, str(os.getpid())],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,
        )
        guards.append(guard)

    return start_guard


_idle = _IdleWorkers()


class ProcessRunner(Runner):
    """Several threads may call it at once."""

    def __init__(
        self, external: External, args: Args, batch_size: int | None, layout: Layout
    ) -> None:
        super().__init__(external, args, batch_size)
        self._count = min(external.parallel, self._most_calls or external.parallel)
        self._timeout = external.timeout
        self.environment = _environment(max(1, core_count() // external.parallel))
        # Then each task is one input, so that a hang or a crash can be blamed on it.
        self._sends_singly = self._skips or self._timeout is not None
        # The user's options and classes in a point must be the very ones that the function knows.
        held = reachable(layout.kinds, layout.structure)
        self._shared = [each for each in held if not is_library(_definition_of(each))]
        self._on_each = _task_function(uuid.uuid4().hex, self._skips)
        self._function: bytes | None = None
        self._has_imported = False
        self._first_batch_lock = threading.Lock()
        self._abandoned: Future[None] = Future()

    def __call__(self, inputs: list[PyTree]) -> Outcomes:
        with self._first_batch_lock:
            if self._function is None:
                _idle.dismiss_outdated()
                fn, modules = with_numpy_result(self._external.fn), set(_users_modules())
                function = fn, self._args, self._shared, modules
                self._function = _pickled(function, self._external.noisy)
        size = 1 if self._sends_singly else math.ceil(len(inputs) / _TASKS_PER_WORKER / self._count)
        closed: Future[None] = Future()
        run = functools.partial(self._run, (closed, self._abandoned))
        tasks = [(run, inputs[first : first + size]) for first in range(0, len(inputs), size)]
        with ThreadPoolExecutor(self._count) as waiters:  # a thread waits for each worker
            try:
                with self.occupancy.submitted(waiters, tasks) as futures:
                    for future in futures:
                        yield from future.result()
            finally:  # nobody will read what the workers are still computing
                closed.set_result(None)

    def needs_check(self) -> bool:
        """With a timeout, only if a worker has imported one of the user's modules after all."""
        return self._timeout is None or self._has_imported

    def abandon(self) -> None:
        """Makes every call kill its workers and raise `CancelledError`, from now on."""
        self._abandoned.set_result(None)

    def _run(self, stops: _Stops, inputs: list[PyTree]) -> list[object]:
        """The outcomes of one task."""

        def send(inputs: list[PyTree], timeout: float | None = None) -> list[_Return]:
            run = functools.partial(worker.run, stops=stops, timeout=timeout)
            message = self._message(inputs)
            report: _Report | None = run(self._on_each, message, None)
            returns, has_imported = report or run(self._on_each, message, self._function)
            if has_imported:
                self._has_imported = True
            return returns

        with _idle.borrowed(self.environment) as worker:
            if self._sends_singly:  # it starts and imports first, for which no point is to blame
                try:
                    send([])
                except BrokenProcessPool:  # it has died while idle, and its pool had yet to notice
                    send([])
            try:
                returns = send(inputs, self._timeout)
            except CancelledError:
                raise
            except Exception as error:
                return [Failure.of(error)] * len(inputs)
        return [returned if trouble is None else Failure(trouble) for returned, trouble in returns]

    def _message(self, inputs: list[PyTree]) -> bytes:
        places = {id(each): place for place, each in enumerate(self._shared)}

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(self, thing: object) -> int | None:
                return places.get(id(thing))

        Pickler(file := io.BytesIO()).dump(inputs)
        return file.getvalue()


def _task_function(name: str, skips: bool) -> Callable[..., _Report | None]:
    """Returns what a worker runs: a closure, so that it need not import this package or JAX.

    That gives None if the worker has yet to be sent the function.
    """

    def attempt(fn: Callable[..., object], *arguments: object) -> _Return:
        try:
            return fn(*arguments), None
        except Exception:
            if not skips:
                raise
            return None, traceback.format_exc().rstrip()

    def on_each(inputs: bytes, function: bytes | None) -> _Report | None:
        loaded = vars(sys).setdefault("hde_jax_functions", {})  # which outlasts this closure
        if function is not None:
            for old in list(loaded)[:-_KEPT_FUNCTIONS]:
                del loaded[old]
            loaded[name] = pickle.loads(function)
        if name not in loaded:
            return None
        fn, args, shared, modules = loaded[name]

        class Unpickler(pickle.Unpickler):
            persistent_load = staticmethod(shared.__getitem__)

        returns = [attempt(fn, x, *args) for x in Unpickler(io.BytesIO(inputs)).load()]
        return returns, any(module in sys.modules for module in modules)

    return on_each


def _pickled(function: object, is_noisy: bool) -> bytes:
    """With the user's modules by value, unless they hold what cannot be sent, such as a lock."""

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, thing: Any) -> object:
            # Copies of a random generator would give every worker the same noise.
            if is_noisy and type(thing) is np.random.Generator:
                return np.random.default_rng, ()
            if is_noisy and type(thing) in (np.random.RandomState, random.Random):
                return type(thing), ()
            if type(thing) is _CACHE and not is_library(thing):  # which would go by its name
                return functools.lru_cache(**thing.cache_parameters()), (thing.__wrapped__,)
            if isinstance(thing, type) and _is_importable_pytree(thing):  # a copy is not registered
                return NotImplemented
            return super().reducer_override(thing)

    def dumps() -> bytes:
        Pickler(file := io.BytesIO()).dump(function)
        return file.getvalue()

    with _PICKLING:
        registered = cloudpickle.list_registry_pickle_by_value()
        with contextlib.suppress(Exception), contextlib.ExitStack() as undo:
            for name, module in _users_modules().items():
                if name not in registered:
                    cloudpickle.register_pickle_by_value(module)
                    undo.callback(cloudpickle.unregister_pickle_by_value, module)
            return dumps()
        return dumps()


def _users_modules() -> dict[str, types.ModuleType]:
    """Those written in Python. The functions of the main script travel by value in any case."""
    return {
        name: module
        for name, module in sys.modules.copy().items()
        if type(module) is types.ModuleType
        and name == module.__name__ != "__main__"
        and str(vars(module).get("__file__")).endswith(".py")
        and not is_library(module)
    }


def _definition_of(thing: object) -> object:
    return thing if isinstance(thing, type | types.FunctionType) else type(thing)


def _is_importable_pytree(kind: type) -> bool:
    if kind.__module__ == "__main__" or "<locals>" in kind.__qualname__ or is_library(kind):
        return False
    with contextlib.suppress(TypeError):  # of a class that is built on tuple, int or the like
        return not jax.tree_util.all_leaves([object.__new__(kind)])
    return False
