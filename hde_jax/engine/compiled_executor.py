"""Runs of a traceable objective, advanced by the compiled loop on threads or devices."""

import contextlib
import functools
import math
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hde_jax.engine import blocks, programs
from hde_jax.engine.batching import RUNS, core_count, make_plan, platform_of
from hde_jax.engine.executor import Saved
from hde_jax.engine.job import Job
from hde_jax.engine.objective import Objective
from hde_jax.engine.result import Result
from hde_jax.engine.run import Run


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
def _interrupts_deferred() -> Iterator[None]:
    """Holds Ctrl-C back while the state is donated to a running chunk."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    received = []
    signal.signal(signal.SIGINT, lambda *_: received.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if received:
        raise KeyboardInterrupt


class CompiledExecutor:
    def __init__(self, job: Job, indices: np.ndarray, saved: Saved | None) -> None:
        assert isinstance(job.objective, Objective)
        self._count, mesh, batch_size = len(indices), job.any_mesh, job.objective.batch_size
        on_cpu = platform_of(mesh) == "cpu"
        in_parts = on_cpu and mesh is None
        self._threads = min(core_count(), self._count) if in_parts else 1
        if batch_size is not None:
            self._threads = max(1, min(self._threads, batch_size // job.setup.widths[0]))
        threads = self._threads if in_parts else None
        plan = make_plan(job.setup, self._count, batch_size, job.mesh, threads).on(
            platform_of(mesh)
        )
        # Blocks are too small to share between cores, so they are for cores with their own runs.
        in_blocks = (
            self._threads > 1
            and job.setup.turns == 1
            and blocks.are_worthwhile(job.setup.widths[0], job.setup.space.dim)
        )
        spread = self._threads > 1 or mesh is not None
        start, advance = _jitted(on_cpu, spread, mesh, job.mesh is not None)

        everywhere = None if mesh is None else NamedSharding(mesh, PartitionSpec())
        setup, objective, seed, x0 = jax.device_put(
            (job.setup, job.objective, job.seed, job.x0), everywhere
        )
        padded = np.minimum(np.arange(plan.parts * plan.part), self._count - 1)
        parts = padded.reshape(plan.parts, plan.part)
        # The two programs compile side by side, and ahead of time: threads do not inherit the
        # caller's JAX settings, and the clock of `max_time` starts afterwards.
        starting = start.lower(setup, seed, x0, indices[parts[0]])
        with ThreadPoolExecutor(1) as helper:
            compiling = helper.submit(_with_settings(starting.compile))
            scratch = starting.out_info.search.population if in_blocks else None
            self._advance = advance.lower(
                plan, setup, objective, (starting.out_info, scratch), np.int32(0)
            ).compile()
            self._scratch = [
                None if scratch is None else jnp.zeros(scratch.shape, scratch.dtype)
                for _ in range(self._threads)
            ]
            self._shared = setup, objective
            if saved is None:
                self._parts = [compiling.result()(setup, seed, x0, indices[p]) for p in parts]
            else:
                placed = compiling.result().output_shardings
                self._parts = [jax.device_put(_rows(saved.runs, part), placed) for part in parts]
        self._results: list[Result] = []
        self.pending = np.zeros(0)

    def advance(self, generations: int, deadline: float) -> None:
        def advance_part(runs: Run) -> tuple[Run, Result]:
            carried = runs, self._scratch.pop()
            (runs, scratch), result = self._advance(*self._shared, carried, np.int32(generations))
            result = jax.tree.map(np.asarray, result)
            self._scratch.append(scratch)
            return runs, result

        with _interrupts_deferred():
            if self._threads == 1:
                outcomes = list(map(advance_part, self._parts))
            else:
                with ThreadPoolExecutor(self._threads) as pool:
                    outcomes = list(pool.map(_with_settings(advance_part), self._parts))
            self._parts, self._results = map(list, zip(*outcomes, strict=True))

    def result(self) -> Result:
        if not self._results:
            self.advance(0, math.inf)
        return self._joined(self._results)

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
        with jax.enable_x64(x64):
            return fn(*args)

    return call
