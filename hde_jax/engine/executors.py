"""Holding a set of runs and advancing it by a chunk, on devices or with Python in the loop."""

import contextlib
import functools
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hde_jax.engine import programs
from hde_jax.engine.batching import RUNS, core_count, make_plan
from hde_jax.engine.external import Evaluations, HostObjective
from hde_jax.engine.job import Job
from hde_jax.engine.objective import Objective
from hde_jax.engine.result import Result
from hde_jax.engine.run import Batch, Run


class Saved(NamedTuple):
    runs: Run
    pending: np.ndarray  # the values of the first points of a batch that was cut short


class Executor(Protocol):
    """Everything returned is NumPy, with a leading axis of runs."""

    pending: np.ndarray

    def advance(self, generations: int, deadline: float) -> None: ...

    def result(self) -> Result: ...

    def state(self, part: Callable[[Run], Any] = ...) -> Any: ...


def make_executor(job: Job, indices: np.ndarray, saved: Saved | None) -> Executor:
    """An executor for the runs numbered `indices`, new or continued from `saved`."""
    kind = HostExecutor if isinstance(job.objective, HostObjective) else CompiledExecutor
    return kind(job, indices, saved)


def _whole(run: Run) -> Run:
    return run


def _to_numpy(array: jax.Array) -> np.ndarray:
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


def _platform(mesh: Mesh | None) -> str:
    device = jax.config.jax_default_device if mesh is None else mesh.devices.flat[0]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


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
        on_cpu = _platform(mesh) == "cpu"
        in_parts = on_cpu and mesh is None
        self._threads = min(core_count(), self._count) if in_parts else 1
        if batch_size is not None:
            self._threads = max(1, min(self._threads, batch_size // job.setup.widths[0]))
        threads = self._threads if in_parts else None
        plan = make_plan(job.setup, self._count, batch_size, job.mesh, threads).on(_platform(mesh))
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
            self._advance = advance.lower(
                plan, setup, objective, starting.out_info, np.int32(0)
            ).compile()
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
            runs, result = self._advance(*self._shared, runs, np.int32(generations))
            return runs, jax.tree.map(np.asarray, result)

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

    def state(self, part: Callable[[Run], Any] = _whole) -> Any:
        return self._joined([jax.tree.map(_to_numpy, part(runs)) for runs in self._parts])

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


class HostExecutor:
    """Asks for the points of all runs at once and evaluates them in Python."""

    def __init__(self, job: Job, indices: np.ndarray, saved: Saved | None) -> None:
        assert isinstance(job.objective, HostObjective)
        self._objective, self._setup = job.objective, jax.device_put(job.setup)
        self._plan = make_plan(job.setup, len(indices), None, None).on(_platform(None))
        if saved is None:
            self._runs = _start(self._setup, job.seed, job.x0, indices)
        else:
            self._runs = jax.device_put(saved.runs)
        self.pending = np.zeros(0) if saved is None else saved.pending
        self._cut_short: Run | None = None  # includes the pending values: to report, not to resume
        self._checks_precision = job.setup.space.dtype == np.float32
        self._begin(polishing=False)

    def _begin(self, polishing: bool) -> None:
        """Gets the first batch in exchange for an empty one, which spares compiling a program."""
        shapes = programs.first_batch.eval_shape(polishing, self._setup, self._runs)
        empty = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        self._polishing, self._batch = polishing, jax.device_put(empty)
        self._runs, self._batch = self._exchange(
            self._batch, np.zeros(0, int), Evaluations(np.zeros(0))
        )

    def advance(self, generations: int, deadline: float) -> None:
        setup = self._setup
        taken = int(np.max(np.asarray(self._runs.cursor)))  # if resumed within a generation
        for _ in range(generations * setup.turns - taken // setup.widths[0]):
            counts = np.asarray(self._batch.count)
            if not counts.any():
                if self._polishing or not setup.polish:
                    return
                self._begin(polishing=True)
            elif not self._take_turn(counts, deadline) or time.perf_counter() > deadline:
                return

    def _take_turn(self, counts: np.ndarray, deadline: float) -> bool:
        batch = self._objective.revised(self._runs, self._batch)
        points = np.asarray(batch.points)
        wanted = np.flatnonzero(np.arange(points.shape[1]) < counts[:, None])
        evaluations = Evaluations(np.full(len(wanted), np.inf), done=len(self.pending))
        evaluations.values[: evaluations.done] = self.pending
        try:
            self._objective.evaluate(
                points.reshape(-1, points.shape[2])[wanted],
                lambda: np.asarray(batch.keys).reshape(-1, 2)[wanted],
                evaluations,
                deadline,
            )
        finally:
            if evaluations.done < len(wanted):
                done = wanted[: evaluations.done]
                partial = np.bincount(done // points.shape[1], minlength=len(counts))
                batch = batch._replace(count=jax.device_put(partial.astype(np.int32)))
                self.pending = evaluations.values[: evaluations.done]
                self._cut_short, _ = self._exchange(batch, done, evaluations)
            else:
                self.pending = self.pending[:0]
                self._runs, self._batch = self._exchange(batch, wanted, evaluations)
        if self._checks_precision:
            self._checks_precision = False
            evaluations.warn_if_lost_in_float32()
        return self._cut_short is None

    def _exchange(self, batch: Batch, filled: np.ndarray, given: Evaluations) -> tuple[Run, Batch]:
        def spread(entries: np.ndarray | None) -> np.ndarray:
            table = np.full(batch.points.shape[:2], np.inf, batch.points.dtype)
            if entries is not None:
                with np.errstate(over="ignore"):
                    table.flat[filled] = entries[: len(filled)]
            return table

        violations = spread(given.violations) if self._setup.constrained else None
        evaluated = spread(given.values), violations
        return programs.exchange(
            self._plan, self._polishing, self._setup, self._runs, batch, evaluated
        )

    def result(self) -> Result:
        runs = self._runs if self._cut_short is None else self._cut_short
        return jax.tree.map(np.array, programs.host_results(self._setup, runs))

    def state(self, part: Callable[[Run], Any] = _whole) -> Any:
        return jax.tree.map(np.array, part(self._runs))


_start = jax.jit(programs.start)
