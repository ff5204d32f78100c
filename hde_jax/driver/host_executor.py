"""Runs whose points are evaluated in Python, a turn of all runs at a time."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from hde_jax.arguments.job import Job
from hde_jax.diagnostics.lost_values import RoundingWatch
from hde_jax.driver.executor import Executor
from hde_jax.engine.programs import route
from hde_jax.engine.programs.packing import unpack
from hde_jax.engine.programs.stepper import Stepper
from hde_jax.engine.programs.tiling import platform_of
from hde_jax.engine.steps.result import Result
from hde_jax.engine.steps.run import Run
from hde_jax.external.host_objective import Evaluations, HostObjective
from hde_jax.saving.checkpoint import Saved
from hde_jax.store.program import wait_for
from hde_jax.trees import PyTree
from hde_jax.xla import callbacks


class HostExecutor(Executor):
    def __init__(
        self,
        job: Job,
        indices: np.ndarray,
        saved: Saved | None,
        rounding: RoundingWatch | None,
        is_timed: bool,
    ) -> None:
        assert isinstance(job.objective, HostObjective)
        self._objective, self._rounding = job.objective, rounding
        self._stepper = stepper = Stepper(job.setup, len(indices))
        started = stepper.starting(job.seed, job.x0, indices)
        if route.is_worth_calling_back(job.setup) and callbacks.are_sound(platform_of(None)):
            stepper.call_back_in(0, job.objective.needs_keys)
        sources = range(len(stepper.widths))
        wait_for(stepper.prepare(sources if is_timed else stepper.likely_sources()))
        self._deadline = math.inf
        self._position = stepper.asked(stepper.resumed(saved.runs) if saved else started())
        self._known = Evaluations([] if saved is None else saved.pending.tolist())  # of that batch
        self._opening = job.opening

    @property
    def pending(self) -> np.ndarray:
        return np.array(self._known.values, float)

    def advance(self, generations: int, deadline: float) -> None:
        self._deadline = deadline
        with self._objective.callers_settings(), callbacks.Service(self._serve) as service:
            self._advance(generations, service)
        if not self._stepper.axis:  # several runs cannot be asynchronous
            self._objective.hint_if_idle()

    def _advance(self, allowance: int, service: callbacks.Service) -> None:
        stepper = self._stepper
        while allowance > 0 and (waiting := self._position.waiting) is not None:
            _, counts, points, keys = unpack(waiting.offer)
            table = stepper.empty_table(self._position.source)
            needed_keys = keys if self._objective.needs_keys else None
            if not service.attempt(self._evaluate, table, counts, points, needed_keys):
                return
            self._known.clear()
            answer = stepper.answer(counts, table)
            position, allowance = stepper.told_within(self._position, answer, allowance)
            self._position = stepper.asked(position)
            if time.perf_counter() > self._deadline:
                return

    def _serve(self, table: np.ndarray, counts: np.ndarray, *batch: np.ndarray) -> bool:
        """Called from inside the loop, which returns with this batch if the answer is False."""
        if time.perf_counter() > self._deadline or not self._evaluate(table, counts, *batch):
            return False
        self._known.clear()
        return True

    def _evaluate(
        self,
        table: np.ndarray,
        counts: np.ndarray,
        points: np.ndarray,
        keys: np.ndarray | None = None,
    ) -> bool:
        """Whether the batch has points, and all of them have their values in `table` in time."""
        known, rows = self._known, _first_of_each(counts, table.shape[-2])
        points = points[rows]
        if not len(points):
            return False
        if self._opening is not None:
            self._opening.hand_over(points, known.values)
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
        stepper, position = self._stepper, self._position
        if not done or position.waiting is None:
            return stepper.result(position)
        asked = unpack(position.waiting.offer).count
        counts = np.clip(done - (asked.cumsum() - asked), 0, asked).astype(np.int32)
        counts, table = counts.reshape(asked.shape), stepper.empty_table(position.source)
        with np.errstate(over="ignore", under="ignore"):
            self._known.write(table, _first_of_each(counts, table.shape[-2]))
        return stepper.result(stepper.told(position, stepper.answer(counts, table)))

    def state(self, part: Callable[[Run], PyTree] | None = None) -> PyTree:
        return self._stepper.state(self._position, part)


def _first_of_each(counts: np.ndarray, width: int) -> tuple[Any, ...]:
    """An index of the points that need values, into arrays [width, ...] or [runs, width, ...]."""
    if counts.ndim == 0:
        return (slice(counts.item()),)
    return np.nonzero(np.arange(width) < counts[:, None])
