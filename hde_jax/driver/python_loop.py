"""The Python loop: stored programs ask and tell, and the objective is a call between them."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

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
from hde_jax.objective.python.host_objective import Evaluations, HostObjective
from hde_jax.saving.checkpoint import Checkpoint, Saved
from hde_jax.trees import AnyArray, PyTree
from hde_jax.xla.packing import Packed, pack, unpack, zeros_like
from hde_jax.xla.program import Executable, Program, wait_for

_MOST_GENERATIONS_AHEAD = 16


class _Progress(NamedTuple):
    """Replaced whole after each turn, so that Ctrl-C may strike at any moment."""

    position: Position
    known: Evaluations  # of its batch


class PythonLoop(Executor):
    def __init__(
        self,
        job: Job,
        indices: np.ndarray,
        saved: Saved | None,
        is_timed: bool,
    ) -> None:
        self._stepper = stepper = Stepper(job.setup, len(indices))
        self._calls: _TracedCalls | _PythonCalls
        if isinstance(job.objective, Objective):
            self._calls = _TracedCalls(job.objective, stepper)
        else:
            self._calls = _PythonCalls(job.objective, stepper, indices)
        started = stepper.starting(job.seed, job.x0, indices)
        sources = list(range(len(stepper.widths))) if is_timed else stepper.likely_sources()
        wait_for([*stepper.prepare(sources), *self._calls.prepare(sources)])
        position = stepper.asked(stepper.resumed(saved.runs) if saved else started())
        is_kept = saved and position.request and saved.pending.is_for(_wanted(position)[1])
        self._progress = _Progress(
            position, saved.pending if saved and is_kept else Evaluations([])
        )

    def advance(self, generations: int, deadline: float, between_calls: Callable[[], None]) -> None:
        def should_stop() -> bool:
            between_calls()
            return time.perf_counter() > deadline

        position, known = self._progress
        while generations > 0 and position.batch is not None:
            told = self._calls.take_turns(position, known, generations, should_stop)
            if told is None:
                return
            generations -= max(told.generation - position.generation, told.is_past(position))
            position, known = self._progress = _Progress(self._stepper.asked(told), Evaluations([]))
            if should_stop():
                return

    def save_to(self, checkpoint: Checkpoint) -> None:
        position, known = self._progress
        checkpoint.save(Saved(self._stepper.state(position, None), known))

    def result(self) -> Result:
        """It includes the known values of a batch that was cut short."""
        stepper, (position, known) = self._stepper, self._progress
        if known.values and position.batch is not None:
            position = stepper.told(position, _answer_so_far(stepper, position, known))
        return stepper.result(position)

    def state(self, part: Callable[[Run], PyTree] | None = None) -> PyTree:
        return self._stepper.state(self._progress.position, part)


class _TracedCalls:
    """A traced objective, compiled on its own for each shape of batch."""

    def __init__(self, objective: Objective, stepper: Stepper) -> None:
        self._stepper = stepper
        self._objective = jax.device_put(pack(objective.anonymous(), merges=False))
        self._programs: dict[int, Executable[Answer]] = {}
        self._streak = 0  # times in a row that the source has gone on

    def prepare(self, sources: list[int]) -> list[Executable[Answer]]:
        stepper = self._stepper
        for source in set(sources) - self._programs.keys():
            fixed = stepper.shapes[source].differentiated, stepper.setup.limits is not None
            program = Program("your objective", _evaluate, *fixed)
            self._programs[source] = program.prepare(self._objective, stepper.blank_request(source))
        return list(self._programs.values())

    def take_turns(
        self, position: Position, known: Evaluations, generations: int, should_stop: ShouldStop
    ) -> Position:
        """Whole generations, which the compiled loop could resume.

        Several are sent off before any is waited for, so that Python and XLA work side by side.
        """
        stepper, source = self._stepper, position.source
        self.prepare([source])
        evaluate = functools.partial(self._programs[source].call, self._objective)
        ahead = min(generations, 1 + self._streak // 2, _MOST_GENERATIONS_AHEAD)
        count = ahead * stepper.shapes[source].turns if stepper.is_built_in else 1
        told = stepper.after_turns(position, evaluate, count)
        while told.batch is not None and not told.is_past(position):
            told = stepper.after_turns(told, evaluate, 1)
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


class _PythonCalls:
    """An objective or constraints in Python, whose values are kept one by one as they come."""

    def __init__(self, objective: HostObjective, stepper: Stepper, indices: np.ndarray) -> None:
        self._objective, self._stepper, self._indices = objective, stepper, indices

    def prepare(self, sources: list[int]) -> list[Executable[Any]]:
        return []

    def take_turns(
        self, position: Position, known: Evaluations, generations: int, should_stop: ShouldStop
    ) -> Position | None:
        """A single one, or None if the time runs out first."""
        counts, points, keys = _wanted(position)
        known.runs = self._indices.repeat(counts)
        self._objective.evaluate(
            points, keys if self._objective.needs_keys else None, known, should_stop
        )
        if not self._stepper.axis:  # several runs cannot be asynchronous
            self._objective.hint_if_idle()
        if len(known.values) < len(points):
            return None
        return self._stepper.told(position, _answer(self._stepper, position, counts, known))


def _wanted(position: Position) -> tuple[AnyArray, np.ndarray, np.ndarray]:
    """Each run's count, and the points that need values with their keys, run after run."""
    assert position.request is not None
    _, counts, points, keys = unpack(position.request)
    rows = _first_of_each(counts, points.shape[-2])
    return counts, points[rows], keys[rows]


def _answer_so_far(stepper: Stepper, position: Position, known: Evaluations) -> Answer:
    asked = _wanted(position)[0]
    counts = np.clip(len(known.values) - (asked.cumsum() - asked), 0, asked).astype(np.int32)
    return _answer(stepper, position, counts.reshape(asked.shape), known)


def _answer(stepper: Stepper, position: Position, counts: AnyArray, known: Evaluations) -> Answer:
    table = stepper.empty_table(position.source)
    with np.errstate(over="ignore", under="ignore"):
        known.write(table, _first_of_each(counts, table.shape[-2]))
    return stepper.answer(counts, table)


def _first_of_each(counts: AnyArray, width: int) -> tuple[Any, ...]:
    """An index of the points that need values, into arrays [width, ...] or [runs, width, ...]."""
    if counts.ndim == 0:
        return (slice(counts.item()),)
    return np.nonzero(np.arange(width) < counts[:, None])
