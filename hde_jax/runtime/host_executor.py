"""Runs whose points are evaluated in Python, a turn of all runs at a time."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hde_jax import versions
from hde_jax.algorithms.staged import StagedAlgorithm
from hde_jax.calls.host_objective import Evaluations, HostObjective
from hde_jax.calls.job import Job
from hde_jax.compiled.host_loop import Answer, HostLoop, Mode, Report, opened
from hde_jax.compiled.packing import Packed
from hde_jax.compiled.tiling import platform_of
from hde_jax.runtime.executor import Saved
from hde_jax.runtime.rounding import RoundingWatch
from hde_jax.search.result import Result
from hde_jax.search.run import Run
from hde_jax.search.setup import Setup
from hde_jax.xla import callbacks


class HostExecutor:
    def __init__(
        self, job: Job, indices: np.ndarray, saved: Saved | None, rounding: RoundingWatch | None
    ) -> None:
        assert isinstance(job.objective, HostObjective)
        self._objective, self._rounding = job.objective, rounding
        mode = Mode(calls_back=_can_stay_in_loop(job.setup), sends_keys=job.objective.needs_keys)
        runs = None if saved is None else saved.runs
        self._loop = HostLoop(mode, job.setup, job.seed, job.x0, indices, runs)
        self._deadline = math.inf
        self._state, self._report = self._tell(self._loop.first_state, self._loop.no_values)
        self._known = Evaluations([] if saved is None else saved.pending.tolist())  # of that batch

    @property
    def pending(self) -> np.ndarray:
        return np.array(self._known.values, float)

    def advance(self, generations: int, deadline: float) -> None:
        self._deadline = deadline
        with self._objective.callers_settings(), callbacks.Service(self._serve) as service:
            self._advance(generations, service)

    def _advance(self, allowance: int, service: callbacks.Service) -> None:
        while allowance > 0 and self._report.counts.any():
            counts, points, keys = self._report.counts, self._report.points, self._report.keys
            table = self._loop.no_values.table.copy()
            if not service.attempt(self._evaluate, table, counts, points, keys):
                return
            answer = Answer(table=table, counts=counts, allowance=np.int32(allowance))
            self._known.clear()
            self._state, self._report = self._loop.advance(self._state, answer)
            allowance = int(self._report.allowance)
            if time.perf_counter() > self._deadline:
                return

    def _tell(self, state: Packed, answer: Answer) -> tuple[Packed, Report]:
        """One turn, with no evaluation."""
        with callbacks.Service(lambda *arrays: False):
            return self._loop.advance(state, answer)

    def _serve(self, table: np.ndarray, counts: np.ndarray, *batch: np.ndarray) -> bool:
        """Called from inside the loop, which returns with this batch if the answer is False."""
        if time.perf_counter() > self._deadline or not self._evaluate(table, counts, *batch):
            return False
        self._known.clear()
        return True

    def _evaluate(
        self, table: np.ndarray, counts: np.ndarray, points: np.ndarray, keys: Any = None
    ) -> bool:
        """Whether the batch has points, and all of them have their values in `table` in time."""
        known, rows = self._known, _first_of_each(counts, table.shape[-2])
        points = points[rows]
        if not len(points):
            return False
        self._objective.evaluate(
            points, None if keys is None else keys[rows], known, self._deadline
        )
        if len(known.values) < len(points):
            return False
        if self._rounding is None:
            known.write(table, rows)
        else:
            with np.errstate(over="ignore", under="ignore"):
                known.write(table, rows)
            self._rounding.note(known.values)
        return True

    def result(self) -> Result:
        """It includes the known values of a batch that was cut short."""
        done = len(self._known.values)
        if not done:
            return self._report.result
        asked = self._report.counts
        counts = np.clip(done - (asked.cumsum() - asked), 0, asked).astype(np.int32)
        table = self._loop.no_values.table.copy()
        with np.errstate(over="ignore", under="ignore"):
            self._known.write(table, _first_of_each(counts, table.shape[1]))
        answer = Answer(table=table, counts=counts, allowance=np.int32(0))
        return self._tell(self._state, answer)[1].result

    def state(self, part: Callable[[Run], Any] | None = None) -> Any:
        runs, _ = opened(self._state)
        return jax.tree.map(np.array, part(runs) if part else runs)


def _can_stay_in_loop(setup: Setup) -> bool:
    """A declined callback costs more than none, and on older JAX most of the default's would be."""
    has_many_steps = isinstance(setup.algorithm, StagedAlgorithm)
    leaves_thread = has_many_steps and versions.SHARES_SMALL_STEPS_AMONG_THREADS
    return callbacks.are_sound(platform_of(None)) and not leaves_thread


def _first_of_each(counts: np.ndarray, width: int) -> tuple[Any, ...]:
    """An index of the points that need values, into arrays [width, ...] or [runs, width, ...]."""
    if counts.ndim == 0:
        return (slice(counts.item()),)
    return np.nonzero(np.arange(width) < counts[:, None])
