"""Runs of a traceable objective, advanced by the compiled loop on threads or devices."""

import contextlib
import functools
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hde_jax import versions
from hde_jax.calls.job import Job
from hde_jax.compiled import blocks, programs
from hde_jax.compiled.tiling import RUNS, core_count, make_plan, platform_of
from hde_jax.inputs.objective import Objective
from hde_jax.runtime.executor import Saved
from hde_jax.search.result import Result
from hde_jax.search.run import Run


def _to_numpy(array: jax.Array) -> np.ndarray:
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


@functools.cache
def _jitted(on_cpu: bool, threaded: bool, mesh: Mesh | None, shares_runs: bool) -> tuple[Any, Any]:
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if on_cpu else {}
    if on_cpu and threaded:  # every core has runs of its own: splitting kernels only costs
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    placed = None if mesh is None else NamedSharding(mesh, RUNS if shares_runs else PartitionSpec())
    everywhere = None if mesh is None else NamedSharding(mesh, PartitionSpec())
    advance = jax.jit(
        programs.advance,
        static_argnums=0,
        donate_argnums=3,
        in_shardings=(everywhere, everywhere, placed, everywhere),
        out_shardings=(placed, everywhere),
        compiler_options=options,
    )
    return jax.jit(programs.start, out_shardings=placed), advance


@contextlib.contextmanager
def _interrupts_deferred() -> Iterator[threading.Event]:
    """Holds Ctrl-C back while the state is donated to a running chunk, and tells of it."""
    received = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield received
        return
    signal.signal(signal.SIGINT, lambda *_: received.set())
    try:
        yield received
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if received.is_set():
        raise KeyboardInterrupt


def _thread_count(job: Job, runs: int, batch_size: int | None) -> int | None:
    """How many threads take parts of the runs; None where devices do that."""
    if job.any_mesh is not None or platform_of(None) != "cpu":
        return None
    allowed = runs if batch_size is None else batch_size // job.setup.search_width
    return max(1, min(core_count(), runs, allowed))


class CompiledExecutor:
    def __init__(self, job: Job, indices: np.ndarray, saved: Saved | None) -> None:
        assert isinstance(job.objective, Objective)
        mesh, platform = job.any_mesh, platform_of(job.any_mesh)
        threads = _thread_count(job, len(indices), job.objective.batch_size)
        self._count, self._threads = len(indices), threads or 1
        plan = make_plan(job.setup, self._count, job.objective, job.mesh, threads).on(platform)
        spread = self._threads > 1 or mesh is not None
        start, advance = _jitted(platform == "cpu", spread, mesh, job.mesh is not None)

        everywhere = None if mesh is None else NamedSharding(mesh, PartitionSpec())
        setup, objective, seed, x0 = jax.device_put(
            (job.setup, job.objective, job.seed, job.x0), everywhere
        )
        padded = np.minimum(np.arange(plan.groups * plan.group), self._count - 1)
        parts = padded.reshape(plan.groups, plan.group)
        starting = start.lower(setup, seed, x0, indices[parts[0]])
        # A block is too small to share between cores, so each core must have runs of its own.
        in_blocks = self._threads > 1 and blocks.are_worthwhile(setup, setup.search_width)
        scratch = starting.out_info.search.population if in_blocks else None
        self._scratches = [jax.tree.map(jnp.zeros_like, scratch) for _ in range(self._threads)]

        # The two programs compile side by side, and ahead of time: threads do not inherit the
        # caller's JAX settings, and the clock of `max_time` starts afterwards.
        with ThreadPoolExecutor(1) as helper:
            compiling = helper.submit(_with_settings(starting.compile))
            carried = starting.out_info, scratch
            self._advance = advance.lower(plan, setup, objective, carried, np.int32(0)).compile()
        started = compiling.result()
        if saved is None:
            self._parts = [started(setup, seed, x0, indices[part]) for part in parts]
        else:
            placed = started.output_shardings
            self._parts = [jax.device_put(_rows(saved.runs, part), placed) for part in parts]
        self._shared = setup, objective
        self._results: dict[int, Result] = {}  # by part
        self.pending = np.zeros(0)

    def advance(self, generations: int, deadline: float) -> float:
        def advance_part(index: int) -> float:
            if interrupted.is_set() and index in self._results:
                return 0
            started = time.perf_counter()
            carried = self._parts[index], self._scratches.pop()
            # Stored before the wait, in which a user's own signal handler may raise.
            (self._parts[index], scratch), self._results[index] = self._advance(
                *self._shared, carried, np.int32(generations)
            )
            try:
                self._results[index] = jax.tree.map(np.asarray, self._results[index])
            finally:
                self._scratches.append(scratch)
            return time.perf_counter() - started

        with _interrupts_deferred() as interrupted, ThreadPoolExecutor(self._threads) as pool:
            each: Any = map if self._threads == 1 else pool.map
            return max(each(_with_settings(advance_part), range(len(self._parts))))

    def result(self) -> Result:
        if len(self._results) < len(self._parts):
            self.advance(0, math.inf)
        return self._joined([self._results[index] for index in range(len(self._parts))])

    def state(self, part: Callable[[Run], Any] | None = None) -> Any:
        return self._joined(
            [jax.tree.map(_to_numpy, part(runs) if part else runs) for runs in self._parts]
        )

    def _joined(self, parts: list[Any]) -> Any:
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: self._count], *parts)


def _rows(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda array: array[rows], tree)


def _with_settings(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` for another thread, with this thread's precision."""
    x64 = jax.config.jax_enable_x64

    def call(*args: Any) -> Any:
        with versions.enable_x64(x64):
            return fn(*args)

    return call
