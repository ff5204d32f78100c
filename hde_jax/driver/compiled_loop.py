"""The compiled loop at work: in chunks on threads or devices, or whole inside a user's `jit`."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from hde_jax import versions
from hde_jax.core import loop
from hde_jax.core.job import Job
from hde_jax.core.result import Result
from hde_jax.core.run import Run
from hde_jax.core.tiling import RUNS, make_tiling, platform_of
from hde_jax.driver.supervisor import Executor
from hde_jax.machine import core_count
from hde_jax.objective.objective import Objective
from hde_jax.saving.checkpoint import Saved
from hde_jax.trees import PyTree, Tree, tree_rows
from hde_jax.xla.program import Program, for_loops

_WITH_OBJECTIVE = "the search with your objective"


def run_whole(job: Job) -> Result:
    """From the seed to the result in one piece, as a part of the program that is being traced."""
    assert isinstance(job.objective, Objective)
    tiling = make_tiling(job.setup, job.run_count, job.objective, job.mesh)
    given = job.setup.anonymous(), job.objective, job.seed, job.x0
    solve = Program(_WITH_OBJECTIVE, loop.whole_runs, tiling)
    results = solve(*jax.lax.stop_gradient(given), np.arange(tiling.group, dtype=np.int32))
    return job.setup.named(tree_rows(results, slice(job.run_count)))


class CompiledLoop(Executor):
    def __init__(self, job: Job, indices: np.ndarray, saved: Saved | None) -> None:
        assert isinstance(job.objective, Objective)
        mesh, platform = job.any_mesh, platform_of(job.any_mesh)
        threads = _thread_count(job, len(indices), job.objective.batch_size)
        self._count, self._threads, self._named = len(indices), threads or 1, job.setup.named
        self._is_one_process = mesh is None or not mesh.is_multi_process
        tiling = make_tiling(job.setup, self._count, job.objective, job.mesh, threads).on(platform)
        padded = np.minimum(np.arange(tiling.groups * tiling.group), self._count - 1)
        groups = padded.reshape(tiling.groups, tiling.group)
        placed, everywhere = _placements(job)
        setup, objective, seed, (x0, given) = jax.device_put(
            (job.setup.anonymous(), job.objective.anonymous(), job.seed, job.setup.padded(job.x0)),
            everywhere,
        )

        starter = Program("the search", loop.start_runs, out_shardings=placed)
        start = starter.prepare(setup, seed, x0, indices[groups[0]], given)
        advance = Program(
            _WITH_OBJECTIVE,
            loop.advance_runs,
            tiling,
            compiler_options=for_loops(platform),
            donate_argnums=2,
            in_shardings=(everywhere, everywhere, placed, everywhere),
            out_shardings=(placed, everywhere),
        )
        self._advance = advance.prepare(setup, objective, start.shapes, np.int32(0)).call
        self._shared = setup, objective
        if saved is None:
            self._groups = [start.call(setup, seed, x0, indices[group], given) for group in groups]
        else:
            self._groups = [jax.device_put(tree_rows(saved.runs, g), placed) for g in groups]
        self._results: dict[int, Result] = {}  # by group

    def advance(
        self, generations: int, deadline: float, between_calls: Callable[[], None]
    ) -> float:
        @versions.with_these_settings
        def advance_group(index: int) -> float:
            is_late = self._is_one_process and time.perf_counter() > deadline
            has_values = index in self._results and self._results[index].nfev.any()
            if has_values and (is_late or interrupted.is_set()):
                return 0
            started = time.perf_counter()
            # Stored before the wait, in which a user's own signal handler may raise.
            self._groups[index], self._results[index] = self._advance(
                *self._shared, self._groups[index], np.int32(generations)
            )
            self._results[index] = jax.tree.map(np.asarray, self._results[index])
            return time.perf_counter() - started

        with _interrupts_deferred() as interrupted, ThreadPoolExecutor(self._threads) as pool:
            each: Callable[..., Iterator[float]] = map if self._threads == 1 else pool.map
            return max(each(advance_group, range(len(self._groups))))

    def result(self) -> Result:
        if len(self._results) < len(self._groups):
            self.advance(0, math.inf, lambda: None)
        results = [self._results[index] for index in range(len(self._groups))]
        return self._named(self._joined(results))

    def state(self, part: Callable[[Run], PyTree]) -> PyTree:
        return self._joined([jax.tree.map(_to_numpy, part(runs)) for runs in self._groups])

    def _joined(self, groups: list[Tree]) -> Tree:
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: self._count], *groups)


def _thread_count(job: Job, runs: int, batch_size: int | None) -> int | None:
    """How many threads take groups of the runs; None where devices do that."""
    if job.any_mesh is not None or platform_of(None) != "cpu":
        return None
    allowed = runs if batch_size is None else batch_size // job.setup.search_width
    return max(1, min(core_count(), runs, allowed))


def _placements(job: Job) -> tuple[NamedSharding | None, NamedSharding | None]:
    """Of the runs, and of what they share."""
    if (mesh := job.any_mesh) is None:
        return None, None
    everywhere = NamedSharding(mesh, PartitionSpec())
    return everywhere if job.mesh is None else NamedSharding(mesh, RUNS), everywhere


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


def _to_numpy(array: jax.Array) -> np.ndarray:
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array, tiled=True))
