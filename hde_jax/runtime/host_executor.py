"""Runs whose points are evaluated in Python, a turn of all runs at a time."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hde_jax.calls.host_objective import Evaluations, HostObjective
from hde_jax.calls.job import Job
from hde_jax.compiled import programs
from hde_jax.compiled.packing import Packed, pack, unpack
from hde_jax.compiled.tiling import make_plan, platform_of
from hde_jax.runtime.executor import Saved
from hde_jax.search.result import Result
from hde_jax.search.run import Batch, Run

_start = jax.jit(programs.start)


def _opened(packed: Packed) -> Any:
    return unpack(jax.tree.map(np.asarray, packed))


class HostExecutor:
    def __init__(self, job: Job, indices: np.ndarray, saved: Saved | None) -> None:
        assert isinstance(job.objective, HostObjective)
        self._objective, self._setup = job.objective, job.setup
        self._packed_setup = jax.device_put(pack(job.setup))
        self._plan = make_plan(job.setup, len(indices)).on(platform_of(None))
        self.pending = np.zeros(0) if saved is None else saved.pending
        self._cut_short: Packed | None = None  # with the pending values: to report, not to resume
        self._checks_precision = job.setup.space.dtype == np.float32
        runs = _start(job.setup, job.seed, job.x0, indices) if saved is None else saved.runs
        self._begin(runs)

    def _begin(self, runs: Run) -> None:
        """Gets the first batch in exchange for an empty one, which spares compiling a program."""
        shapes = programs.first_batch.eval_shape(self._setup, runs)
        empty = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        self._shape = empty.points.shape
        self._current = self._exchange(
            _repacked(runs, empty), np.zeros(0, int), Evaluations(np.zeros(0))
        )

    def advance(self, generations: int, deadline: float) -> None:
        goal = _opened(self._current[0])[0].generation.max() + generations
        while True:
            counts = np.asarray(self._current[2])
            if not counts.any():
                return
            if not self._take_turn(counts, deadline) or time.perf_counter() > deadline:
                return
            if _opened(self._current[0])[0].generation.max() >= goal:
                return

    def _take_turn(self, counts: np.ndarray, deadline: float) -> bool:
        carried, points, _ = self._current
        _, width, dim = self._shape
        if self._objective.revises_trials:
            runs, batch = _opened(carried)
            batch = self._objective.revised(runs, batch)
            carried, points = _repacked(runs, batch), batch.points
        wanted = np.flatnonzero(np.arange(width) < counts[:, None])
        evaluations = Evaluations(np.full(len(wanted), np.inf), done=len(self.pending))
        evaluations.values[: evaluations.done] = self.pending
        try:
            self._objective.evaluate(
                np.asarray(points).reshape(-1, dim)[wanted],
                lambda: _opened(carried)[1].keys.reshape(-1, 2)[wanted],
                evaluations,
                deadline,
            )
        finally:
            if evaluations.done < len(wanted):
                done, (runs, batch) = wanted[: evaluations.done], _opened(carried)
                count = np.bincount(done // width, minlength=len(counts)).astype(np.int32)
                self.pending = evaluations.values[: evaluations.done]
                partial = _repacked(runs, batch._replace(count=count))
                self._cut_short = self._exchange(partial, done, evaluations)[0]
            else:
                self.pending = self.pending[:0]
                self._current = self._exchange(carried, wanted, evaluations)
        if self._checks_precision:
            self._checks_precision = False
            evaluations.warn_if_lost_in_float32()
        return self._cut_short is None

    def _exchange(self, carried: Packed, filled: np.ndarray, given: Evaluations) -> Any:
        def spread(entries: np.ndarray | None) -> np.ndarray:
            table = np.full(self._shape[:2], np.inf, self._setup.space.dtype)
            if entries is not None:
                with np.errstate(over="ignore"):
                    table.flat[filled] = entries[: len(filled)]
            return table

        evaluated = (
            spread(given.values),
            spread(given.violations) if self._setup.constrained else None,
        )
        return programs.exchange(self._plan, self._packed_setup, carried, evaluated)

    def result(self) -> Result:
        carried = self._cut_short or self._current[0]
        return _opened(programs.host_results(self._packed_setup, carried))

    def state(self, part: Callable[[Run], Any] | None = None) -> Any:
        runs, _ = _opened(self._current[0])
        return jax.tree.map(np.array, part(runs) if part else runs)


def _repacked(runs: Run, batch: Batch) -> Packed:
    return jax.device_put(pack((runs, batch)))
