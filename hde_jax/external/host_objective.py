"""Evaluating objectives and constraints in Python."""

import dataclasses
import math
import time
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np

from hde_jax import versions
from hde_jax.external.batch_record import BatchRecord, RecordedBatch
from hde_jax.external.failures import FailureLog
from hde_jax.external.host_constraints import HostConstraints, with_width
from hde_jax.external.host_function import HostFunction
from hde_jax.objectives.constraints import Constraint
from hde_jax.objectives.external import External
from hde_jax.objectives.objective import Objective
from hde_jax.space.layout import Layout


@dataclasses.dataclass(slots=True)
class Evaluations:
    """The results of a batch so far. Values arrive in order, and survive an interruption."""

    values: list[Any]  # floats, or vectors of several objectives
    violations: np.ndarray | None = None  # [n]
    constraint_values: np.ndarray | None = None  # [n, m]

    def write(self, table: np.ndarray, rows: tuple[np.ndarray | slice | int, ...]) -> None:
        """Puts each known point's value, violation and constraint values into a row of `table`."""
        objectives = np.array(self.values, float, ndmin=1).reshape(len(self.values), -1)
        done, count = objectives.shape
        table[*rows, :count] = objectives
        if self.violations is not None and self.constraint_values is not None:
            table[*rows, count] = self.violations[:done]
            if rest := table.shape[-1] - count - 1:
                table[*rows, count + 1 :] = with_width(self.constraint_values[:done], rest)

    def clear(self) -> None:
        self.values, self.violations, self.constraint_values = [], None, None


@dataclasses.dataclass
class HostObjective:
    """An objective and constraints that are evaluated from Python.

    `fun` is an `Objective` when it is traceable and only a constraint needs Python.
    """

    fun: External | Objective
    args: tuple[Any, ...]
    constraints: tuple[Constraint, ...]
    layout: Layout
    batch_size: int | None
    objective_count: int | None = 1  # None for several, until a call has shown how many
    callers_x64: bool = dataclasses.field(default_factory=lambda: jax.config.jax_enable_x64)
    record: BatchRecord = dataclasses.field(default_factory=BatchRecord)  # shared by its copies
    failures: FailureLog = dataclasses.field(default_factory=FailureLog)  # shared by its copies

    def __post_init__(self) -> None:
        shared = self.layout, self.batch_size, self.failures
        self._constraints = HostConstraints(self.constraints, *shared)
        self._objective = None
        if isinstance(self.fun, External):
            is_several = self.objective_count != 1
            self._objective = HostFunction("objective", self.fun, self.args, *shared, is_several)

    @property
    def needs_keys(self) -> bool:
        """Whether the objective is traced, and so may be `Noisy`."""
        return not isinstance(self.fun, External)

    @property
    def is_asynchronous(self) -> bool:
        return isinstance(self.fun, External) and self.fun.asynchronous

    @property
    def constraint_workers(self) -> float:
        """How many threads may evaluate the constraints at once."""
        return min((function.workers for function in self._constraints.functions), default=math.inf)

    def abandon(self) -> None:
        for function in filter(None, [self._objective, *self._constraints.functions]):
            function.abandon()

    def hint_if_idle(self) -> None:
        if self._objective is not None:
            self._objective.occupancy.hint_if_idle()

    def callers_settings(self) -> AbstractContextManager[object]:
        """Restores the caller's precision for their code, whatever the engine computes in."""
        return versions.enable_x64(self.callers_x64)

    def evaluate(
        self,
        points: np.ndarray,
        keys: np.ndarray | None,
        known: Evaluations,
        deadline: float = math.inf,
    ) -> None:
        """Completes `known`, but starts nothing new after the deadline."""
        if self.constraints and known.violations is None:
            self.add_constraints(points, known)
        self.record.add(
            RecordedBatch(points, keys, known.values, known.violations, known.constraint_values)
        )
        if done := len(known.values):
            points, keys = points[done:], None if keys is None else keys[done:]
        self.add_values(points, keys, known.values, deadline)

    def at(self, point: np.ndarray, key: np.ndarray) -> tuple[float, float | None]:
        """The value and, with constraints, the violation of one point."""
        known = Evaluations([])
        with self.callers_settings():
            self.evaluate(point[None], key[None], known)
        return known.values[0], None if known.violations is None else known.violations[0]

    def add_values(
        self, points: np.ndarray, keys: np.ndarray | None, values: list[Any], deadline: float
    ) -> None:
        if self._objective is not None:
            done = len(values)
            try:
                self._objective.call(points, values, deadline)
            finally:
                if self.objective_count not in (1, None):
                    rows, values[done:] = values[done:], []
                    values.extend(map(self.full_row, rows))
            return
        assert isinstance(self.fun, Objective)
        assert keys is not None
        with versions.enable_x64(points.dtype == np.float64):
            for point, key in zip(points, keys, strict=True):
                values.append(self.fun.at(point.copy(), key.copy())[0].tolist())
                if time.perf_counter() > deadline:
                    return

    def full_row(self, values: float | np.ndarray) -> np.ndarray:
        """One point's values of several objectives, where a lone NaN stands for them all."""
        assert self.objective_count is not None
        if np.ndim(values) and np.size(values) != self.objective_count:
            raise ValueError(
                f"The objective returned {self.objective_count} values at one point and "
                f"{np.size(values)} at another. It must return the same number everywhere."
            )
        return np.full(self.objective_count, values)

    def add_constraints(self, points: np.ndarray, known: Evaluations) -> None:
        known.violations, known.constraint_values = self._constraints.evaluate(points)

    def warn_of_failures(self) -> None:
        self.failures.warn()
