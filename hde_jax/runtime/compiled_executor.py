"""Runs of a traceable objective, advanced by the compiled loop on threads or devices."""

import collections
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
from hde_jax.algorithms.staged import StagedAlgorithm
from hde_jax.calls.job import Job
from hde_jax.compiled import blocks, programs
from hde_jax.compiled.tiling import RUNS, Plan, core_count, make_plan, platform_of
from hde_jax.inputs.objective import Objective
from hde_jax.runtime.executor import Saved
from hde_jax.search.result import Result
from hde_jax.search.run import Run
from hde_jax.xla.effort import level_for_long_loops

_KEPT_PROGRAMS = 32
_programs: collections.OrderedDict[Any, tuple[Any, Any, Any]] = collections.OrderedDict()
_programs_lock = threading.Lock()


def _to_numpy(array: jax.Array) -> np.ndarray:
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


@functools.cache
def _jitted(
    on_cpu: bool, threaded: bool, mesh: Mesh | None, shares_runs: bool, level: int | None
) -> tuple[Any, Any]:
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if on_cpu else {}
    if on_cpu and threaded:  # every core has runs of its own: splitting kernels only costs
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if on_cpu and level is not None:
        options["xla_backend_optimization_level"] = level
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


def _compiled(
    jitted: tuple[Any, Any], plan: Plan, in_blocks: bool, arguments: tuple[Any, ...]
) -> tuple[Any, Any, Any]:
    """The programs that start and advance a group, and the shape of a scratch space or None.

    Fetching them from JAX's own cache would take longer than a small run.
    """
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple((jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)
    key = jitted, plan, in_blocks, structure, kinds, jax.config.jax_enable_x64
    with _programs_lock:
        if key in _programs:
            _programs.move_to_end(key)
            return _programs[key]
    (start, advance), (setup, objective, seed, x0, indices) = jitted, arguments
    starting = start.lower(setup, seed, x0, indices)
    scratch = starting.out_info.search.population if in_blocks else None
    # The two compile side by side, and ahead of time: threads do not inherit the caller's JAX
    # settings, and the clock of `max_time` starts afterwards.
    with ThreadPoolExecutor(1) as helper:
        compiling = helper.submit(_with_settings(starting.compile))
        carried = starting.out_info, scratch
        advancing = advance.lower(plan, setup, objective, carried, np.int32(0)).compile()
    made = compiling.result(), advancing, scratch
    with _programs_lock:
        _programs[key] = made
        if len(_programs) > _KEPT_PROGRAMS:
            _programs.popitem(last=False)
    return made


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
    """How many threads take groups of the runs; None where devices do that."""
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
        has_stages = isinstance(job.setup.algorithm, StagedAlgorithm) and len(job.setup.stages) > 1
        level = level_for_long_loops() if has_stages else None
        jitted = _jitted(platform == "cpu", spread, mesh, job.mesh is not None, level)

        everywhere = None if mesh is None else NamedSharding(mesh, PartitionSpec())
        setup, objective, seed, x0 = jax.device_put(
            (job.setup, job.objective, job.seed, job.x0), everywhere
        )
        padded = np.minimum(np.arange(plan.groups * plan.group), self._count - 1)
        groups = padded.reshape(plan.groups, plan.group)
        # A block is too small to share between cores, so each core must have runs of its own.
        in_blocks = self._threads > 1 and blocks.are_worthwhile(setup, setup.search_width)
        arguments = setup, objective, seed, x0, indices[groups[0]]
        start, self._advance, scratch = _compiled(jitted, plan, in_blocks, arguments)
        self._scratches = [jax.tree.map(jnp.zeros_like, scratch) for _ in range(self._threads)]
        if saved is None:
            self._groups = [start(setup, seed, x0, indices[group]) for group in groups]
        else:
            placed = start.output_shardings
            self._groups = [jax.device_put(_rows(saved.runs, group), placed) for group in groups]
        self._is_one_process = mesh is None or not mesh.is_multi_process
        self._shared = setup, objective
        self._results: dict[int, Result] = {}  # by group
        self.pending = np.zeros(0)

    def advance(self, generations: int, deadline: float) -> float:
        def advance_group(index: int) -> float:
            is_late = self._is_one_process and time.perf_counter() > deadline
            if (is_late or interrupted.is_set()) and index in self._results:
                return 0
            started = time.perf_counter()
            carried = self._groups[index], self._scratches.pop()
            # Stored before the wait, in which a user's own signal handler may raise.
            (self._groups[index], scratch), self._results[index] = self._advance(
                *self._shared, carried, np.int32(generations)
            )
            try:
                self._results[index] = jax.tree.map(np.asarray, self._results[index])
            finally:
                self._scratches.append(scratch)
            return time.perf_counter() - started

        with _interrupts_deferred() as interrupted, ThreadPoolExecutor(self._threads) as pool:
            each: Any = map if self._threads == 1 else pool.map
            return max(each(_with_settings(advance_group), range(len(self._groups))))

    def result(self) -> Result:
        if len(self._results) < len(self._groups):
            self.advance(0, math.inf)
        return self._joined([self._results[index] for index in range(len(self._groups))])

    def state(self, select: Callable[[Run], Any] | None = None) -> Any:
        return self._joined(
            [jax.tree.map(_to_numpy, select(runs) if select else runs) for runs in self._groups]
        )

    def _joined(self, groups: list[Any]) -> Any:
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: self._count], *groups)


def _rows(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda array: array[rows], tree)


def _with_settings(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` for another thread, with this thread's precision."""
    x64 = jax.config.jax_enable_x64

    def call(*args: Any) -> Any:
        with versions.enable_x64(x64):
            return fn(*args)

    return call
