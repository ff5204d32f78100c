"""The Python loop: stored programs ask and tell, and the objective is a call between them."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from hde_jax.core.job import Job
from hde_jax.core.result import Result
from hde_jax.core.run import Run
from hde_jax.driver.stepper import Position, Stepper
from hde_jax.driver.supervisor import Executor
from hde_jax.driver.turns import Answer, Request
from hde_jax.objective.objective import Objective
from hde_jax.objective.python.host_function import ShouldStop
from hde_jax.objective.python.host_objective import Evaluations
from hde_jax.saving.checkpoint import Checkpoint, Saved
from hde_jax.trees import AnyArray, PyTree
from hde_jax.xla.packing import Packed, pack, unpack, zeros_like
from hde_jax.xla.program import Executable, Program, wait_for

_MOST_GENERATIONS_AHEAD = 16


class PythonLoop(Executor):
    """With an objective or constraints in Python, whose values are kept one by one as they come.

    Its progress is a position and the known values of that batch. The pair is replaced whole after
    each turn, so that Ctrl-C may strike at any moment.
    """

    def __init__(self, job: Job, indices: np.ndarray, saved: Saved | None, is_timed: bool) -> None:
        self._objective: Any = job.objective
        self._indices = indices
        self._stepper = stepper = Stepper(job.setup, len(indices))
        position = stepper.resume(saved.runs) if saved else stepper.start(job.seed, job.x0, indices)
        sources = list(range(len(stepper.widths))) if is_timed else stepper.likely_sources()
        wait_for(self._prepare(sources))
        position, known = stepper.asked(position), Evaluations([])
        if saved and position.request and saved.pending.is_for(_wanted(position)[1]):
            known = saved.pending
        self._progress = position, known

    def advance(self, generations: int, deadline: float, between_calls: Callable[[], None]) -> None:
        def should_stop() -> bool:
            between_calls()
            return time.perf_counter() > deadline

        position = self._progress[0]
        while generations > 0 and position.batch is not None:
            told = self._take_turns(generations, should_stop)
            if told is None:
                return
            generations -= max(told.generation - position.generation, told.is_past(position))
            position = self._stepper.asked(told)
            self._progress = position, Evaluations([])
            if should_stop():
                return

    def result(self) -> Result:
        """It includes the known values of a batch that was cut short."""
        position, known = self._progress
        if known.values and position.batch is not None:
            asked = _wanted(position)[0]
            counts = np.clip(len(known.values) - (asked.cumsum() - asked), 0, asked)
            position = self._told(counts.astype(np.int32).reshape(asked.shape))
        return self._stepper.result(position.runs)

    def state(self, part: Callable[[Run], PyTree]) -> PyTree:
        return self._stepper.with_axis(part(unpack(self._progress[0].runs)))

    def save_to(self, checkpoint: Checkpoint) -> None:
        checkpoint.save(Saved(self.state(lambda runs: runs), self._progress[1]))

    def _prepare(self, sources: list[int]) -> list[Executable[Any]]:
        return self._stepper.prepare(sources)

    def _take_turns(self, generations: int, should_stop: ShouldStop) -> Position | None:
        """A single one, or None if the time runs out first."""
        objective, (position, known) = self._objective, self._progress
        counts, points, keys = _wanted(position)
        known.runs = self._indices.repeat(counts)
        objective.evaluate(points, keys if objective.needs_keys else None, known, should_stop)
        if not self._stepper.axis:  # several runs cannot be asynchronous
            objective.hint_if_idle()
        return None if len(known.values) < len(points) else self._told(counts)

    def _told(self, counts: AnyArray) -> Position:
        """After a turn with the known values, of which each run has so many."""
        position, known = self._progress
        table = self._stepper.empty_table(position.source)
        with np.errstate(over="ignore", under="ignore"):
            known.write(table, _first_of_each(counts, table.shape[-2]))
        return self._stepper.told(position, counts, table)


class TracedPythonLoop(PythonLoop):
    """With a traced objective, which is compiled on its own for each shape of batch."""

    def __init__(self, job: Job, indices: np.ndarray, saved: Saved | None, is_timed: bool) -> None:
        assert isinstance(job.objective, Objective)
        self._packed = jax.device_put(pack(job.objective.anonymous(), merges=False))
        self._programs: dict[int, Executable[Answer]] = {}
        self._is_built_in = job.setup.is_built_in
        self._streak = 0  # times in a row that the source has gone on
        super().__init__(job, indices, saved, is_timed)

    def _prepare(self, sources: list[int]) -> list[Executable[Any]]:
        return [*super()._prepare(sources), *map(self._program, sources)]

    def _program(self, source: int) -> Executable[Answer]:
        stepper = self._stepper
        if source not in self._programs:
            fixed = stepper.shapes[source].differentiated, stepper.setup.limits is not None
            program = Program("your objective", _evaluate, *fixed)
            request = stepper.turn(source).blank.request
            self._programs[source] = program.prepare(self._packed, request)
        return self._programs[source]

    def _take_turns(self, generations: int, should_stop: ShouldStop) -> Position:
        """Whole generations, which the compiled loop could resume.

        Several are sent off before any is waited for, so that Python and XLA work side by side.
        """
        stepper, position = self._stepper, self._progress[0]
        evaluate = functools.partial(self._program(position.source).call, self._packed)
        ahead = min(generations, 1 + self._streak // 2, _MOST_GENERATIONS_AHEAD)
        count = ahead * stepper.shapes[position.source].turns if self._is_built_in else 1
        told = stepper.after_turns(position, evaluate, count)
        while told.batch is not None and not told.is_past(position):
            told = stepper.after_turns(told, evaluate)
        self._streak = 0 if told.batch is None else self._streak + 1
        return told


def _evaluate(
    differentiated: int, reads_limits: bool, objective: Packed[Objective], packed: Packed[Request]
) -> Answer:
    """An empty batch, of a turn that was sent ahead in vain, costs no evaluation."""
    _, count, points, keys = unpack(packed)
    over = jax.jit(lambda: unpack(objective).over(points, keys, differentiated))
    found = lax.cond(count > 0, over, functools.partial(zeros_like, over.eval_shape()))
    return Answer(count, found if reads_limits else found._replace(constraint_values=None))


def _wanted(position: Position) -> tuple[AnyArray, np.ndarray, np.ndarray]:
    """Each run's count, and the points that need values with their keys, run after run."""
    assert position.request is not None
    _, counts, points, keys = unpack(position.request)
    rows = _first_of_each(counts, points.shape[-2])
    return counts, points[rows], keys[rows]


def _first_of_each(counts: AnyArray, width: int) -> tuple[Any, ...]:
    """An index of the points that need values, into arrays [width, ...] or [runs, width, ...]."""
    if counts.ndim == 0:
        return (slice(counts.item()),)
    return np.nonzero(np.arange(width) < counts[:, None])
