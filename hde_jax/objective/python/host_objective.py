"""Evaluating objectives and constraints in Python."""

import dataclasses
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from hde_jax.objective.auxiliary import Output, snapshot
from hde_jax.objective.constraints import Constraint, summarise
from hde_jax.objective.external import External
from hde_jax.objective.known import Known
from hde_jax.objective.layout import Layout
from hde_jax.objective.objective import Objective
from hde_jax.objective.python.host_function import HostFunction, Receive, ShouldStop, never
from hde_jax.objective.python.outcomes import FailureLog
from hde_jax.objective.python.workers import is_in_process
from hde_jax.objective.record import Call, Record
from hde_jax.objective.tracing.computation import Traced
from hde_jax.objective.tracing.functions import thaw

_EARLIEST = 3  # batches, as each may hold a single point
_SECONDS_FOR_A_PART = 1.0


@dataclasses.dataclass(slots=True, eq=False)
class Evaluations:
    """The results of a batch so far. They arrive in order, and survive an interruption."""

    values: list[Any]  # floats, or vectors of several objectives
    violations: np.ndarray | None = None  # of at least the points that have values, like the next
    constraint_values: np.ndarray | None = None
    points: np.ndarray | None = None  # [n, D], decoded
    keys: np.ndarray | None = None  # [n, 2]
    runs: np.ndarray | None = None  # [n]: whose each point is, if there are several

    def rows(self, chosen: slice) -> "Evaluations":
        arrays = self.violations, self.constraint_values, self.points, self.keys
        return Evaluations(self.values[chosen], *(a if a is None else a[chosen] for a in arrays))

    def is_for(self, points: np.ndarray) -> bool:
        """Under other limits, a resumed run may ask for another batch."""
        done = len(self.values)
        return self.points is None or np.array_equal(self.points[:done], points[:done])

    def write(self, table: np.ndarray, rows: tuple[np.ndarray | slice | int, ...]) -> None:
        """Puts each known point's value, violation and constraint values into a row of `table`."""
        objectives = np.array(self.values, float, ndmin=1).reshape(len(self.values), -1)
        done, count = objectives.shape
        table[*rows, :count] = objectives
        if self.violations is not None and self.constraint_values is not None:
            table[*rows, count] = self.violations[:done]
            if rest := table.shape[-1] - count - 1:
                table[*rows, count + 1 :] = with_width(self.constraint_values[:done], rest)


class BatchRecord:
    """Keeps the first few batches that need calls."""

    def __init__(self) -> None:
        self.earliest: list[Evaluations] = []

    def add(self, batch: Evaluations, known: Known | None) -> None:
        assert batch.points is not None
        is_early = len(self.earliest) < _EARLIEST and batch not in self.earliest
        if is_early and not (known and known.are_given(batch.points).all()):
            self.earliest.append(batch)

    def first_values(self, runs: int) -> np.ndarray:
        """Returns each run's first value, or NaN where it is infeasible or not known.

        The runs are taken to have equal shares of the first batch.
        """
        batch = self.earliest[0] if self.earliest else Evaluations([])
        is_whole = batch.points is not None and len(batch.values) == len(batch.points)
        if not is_whole or len(batch.values) % runs:
            return np.full(runs, np.nan)
        is_feasible = True if batch.violations is None else batch.violations == 0
        return np.where(is_feasible, batch.values, np.nan).reshape(runs, -1)[:, 0]


class HostConstraints:
    def __init__(
        self,
        constraints: Sequence[Constraint],
        layout: Layout,
        batch_size: int | None = None,
        failures: FailureLog | None = None,
    ) -> None:
        def in_python(fun: Callable[..., object]) -> HostFunction:
            external = fun if isinstance(fun, External) else External(fun)
            return HostFunction("constraint", external, (), layout, batch_size, failures)

        self._constraints = [each for each in constraints if not each.is_on_aux]
        self._on_aux = [each for each in constraints if each.is_on_aux]
        self._if_nonlinear = [
            None if each.fun is None else in_python(thaw(each.fun)) for each in self._constraints
        ]
        self.functions = [function for function in self._if_nonlinear if function is not None]

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The violations [n] and values [n, m] at decoded points [n, D], without the aux."""
        room_for_aux = np.zeros((len(points), sum(each.lower.size for each in self._on_aux)))
        if not self._constraints:
            return np.zeros(len(points)), room_for_aux
        pairs = zip(self._constraints, self.evaluate_each(points), strict=True)
        found = [
            np.full((len(points), constraint.lower.size), np.nan) if values is None else values
            for constraint, values in pairs
        ]
        with np.errstate(invalid="ignore", over="ignore"):
            violations, values = summarise(self._constraints, found, np)
        return violations, np.hstack([values, room_for_aux])

    def on_aux(self, output: Output) -> tuple[float, np.ndarray]:
        """The violation of the limits on aux, and a value for each limit."""
        violation, found = 0.0, [np.zeros(0)]
        for constraint in self._on_aux:
            values = np.full(constraint.lower.size, np.nan)
            is_due = np.isfinite(output.values).all() or constraint.fun.name in output.aux
            if is_due and not output.has_failed:
                values = constraint.values_in(output.aux, np).astype(float)
            with np.errstate(invalid="ignore", over="ignore"):
                violation += float(constraint.violation(values, np))
                if len(values) != constraint.lower.size:  # their number was not known in time
                    excess = np.fmax(constraint.lower - values, values - constraint.upper)
                    values = values[[excess.argmax()]] if len(values) else np.full(1, np.nan)
            found.append(values)
        return violation, np.concatenate(found)

    def evaluate_each(self, points: np.ndarray) -> list[np.ndarray | None]:
        """Each constraint's values [n, size], or None if it has only ever failed."""
        pairs = zip(self._constraints, self._if_nonlinear, strict=True)
        return [
            np.array(constraint.linear_values(points)) if fun is None else fun.table(points)
            for constraint, fun in pairs
        ]


def sample(constraint: Constraint, layout: Layout, points: np.ndarray) -> np.ndarray | None:
    """Evaluates one constraint before the run. Its failures are not counted."""
    return HostConstraints([constraint], layout).evaluate_each(points)[0]


def with_width(values: np.ndarray, width: int) -> np.ndarray:
    """Returns all NaN in `width` columns if a failed constraint left `values` too narrow."""
    return values if values.shape[1] >= width else np.full((len(values), width), np.nan)


@dataclasses.dataclass
class HostObjective:
    """An objective and constraints that are evaluated from Python.

    `fun` is an `Objective` when it is traceable, and Python is needed for something else.
    """

    fun: External | Objective
    args: tuple[Any, ...]
    constraints: tuple[Constraint, ...]
    layout: Layout
    batch_size: int | None
    objective_count: int | None = 1  # None for several, until a call has shown how many
    has_aux: bool = False
    record: Record | None = None  # this and all that follows is shared by its copies
    known: Known | None = None
    postponed: list[BaseException] = dataclasses.field(default_factory=list)  # until a new call
    batches: BatchRecord = dataclasses.field(default_factory=BatchRecord)
    failures: FailureLog = dataclasses.field(default_factory=FailureLog)

    def __post_init__(self) -> None:
        shared = self.layout, self.batch_size, self.failures
        self._constraints = HostConstraints(self.constraints, *shared)
        self._objective = None
        if isinstance(self.fun, External):
            returns = self.objective_count, self.has_aux
            self._objective = HostFunction("objective", self.fun, self.args, *shared, *returns)
        self.functions = list(filter(None, [self._objective, *self._constraints.functions]))
        externals = [function.external for function in self.functions]
        is_batched = any(external.batched for external in externals)
        # Slow constraints go in parts of a batch, so that finished points are saved on time.
        self._has_parts = bool(self._constraints.functions) and not is_batched
        self._round, self._rounds_in_a_part = max((e.parallel for e in externals), default=1), 1

    @property
    def needs_keys(self) -> bool:
        """Whether the objective is traced, and so may be `Noisy`."""
        return not isinstance(self.fun, External)

    @property
    def is_asynchronous(self) -> bool:
        return isinstance(self.fun, External) and self.fun.asynchronous

    @property
    def limit_counts(self) -> dict[str, int]:
        """For each aux value that has limits, the size of the largest array of them."""
        sizes = [(each.fun.name, each.lower.size) for each in self.constraints if each.is_on_aux]
        return dict(sorted(sizes))

    @property
    def constraint_workers(self) -> float:
        """How many threads may evaluate the constraints at once."""
        externals = [function.external for function in self._constraints.functions]
        if any(is_in_process(each) or not each.takes_single_calls for each in externals):
            return 0
        return min((each.parallel for each in externals), default=math.inf)

    def abandon(self) -> None:
        for function in self.functions:
            function.runner.abandon()

    def hint_if_idle(self) -> None:
        if self._objective is not None:
            self._objective.runner.occupancy.hint_if_idle()

    def evaluate(
        self,
        points: np.ndarray,
        keys: np.ndarray | None,
        known: Evaluations,
        should_stop: ShouldStop = never,
    ) -> None:
        """Completes `known`, unless it should stop after one of the calls."""
        known.points, known.keys = points, keys
        while True:
            part = self._round * self._rounds_in_a_part if self._has_parts else len(points)
            end = min(len(points), len(known.values) + part)
            if self.constraints:
                self.add_constraints(points[:end], known)
            self.batches.add(known, self.known)
            self.add_values(known, end, self.keep, should_stop)
            if end == len(points) or len(known.values) < end or should_stop():
                return

    def add_values(
        self,
        known: Evaluations,
        end: int,
        keep: Callable[[Call], None],
        should_stop: ShouldStop = never,
    ) -> None:
        """For the points up to `end`, which have their constraints. It hands `keep` the calls."""
        assert known.points is not None
        first = len(known.values)
        points = known.points[first:end]
        keys = None if known.keys is None else known.keys[first:end]
        if not self.has_aux and self.record is None and self.known is None:
            self._stream(points, keys, known.values.extend, should_stop)
            return
        recalled = self.known.recall(points) if self.known else {}
        new = [row for row in range(len(points)) if row not in recalled]

        def take_in(made: list[Any]) -> None:
            waiting = deque(made)
            while (row := len(known.values) - first) in recalled or waiting:
                output, is_new = recalled.get(row) or (as_output(waiting.popleft()), True)
                call = self._judged(known, first + row, output)
                known.values.append(output.values)
                if is_new:
                    keep(call)

        take_in([])
        if new and self.postponed:
            raise self.postponed.pop()
        self._stream(points[new], None if keys is None else keys[new], take_in, should_stop)

    def keep(self, call: Call) -> None:
        if self.record is not None:
            self.record.add(call)

    def call(
        self,
        points: np.ndarray,
        keys: np.ndarray | None,
        into: list[Any],
        should_stop: ShouldStop = never,
    ) -> None:
        """Appends what the objective gives, which nothing judges or records."""
        self._stream(points, keys, into.extend, should_stop)

    def _stream(
        self, points: np.ndarray, keys: np.ndarray | None, receive: Receive, should_stop: ShouldStop
    ) -> None:
        if self._objective is not None:
            self._objective.stream(points, receive, should_stop)
            return
        assert isinstance(self.fun, Objective)
        assert keys is not None
        for point, key in zip(points, keys, strict=True):
            value, aux = _with_aux(self.fun.fun, point.copy(), key.copy())
            receive([Output(value.tolist(), snapshot(aux)) if self.has_aux else value.tolist()])
            if should_stop():
                return

    def violations(self, points: np.ndarray, outputs: Sequence[Output]) -> np.ndarray:
        """Of earlier calls, under today's constraints."""
        on_aux = [self._constraints.on_aux(output)[0] for output in outputs]
        return self._constraints.evaluate(points)[0] + on_aux

    def _judged(self, known: Evaluations, row: int, output: Output) -> Call:
        """Adds the limits on aux to the row's other constraints."""
        assert known.points is not None
        violation = 0.0
        if known.violations is not None and known.constraint_values is not None:
            on_aux, values = self._constraints.on_aux(output)
            known.violations[row] = violation = float(known.violations[row]) + on_aux
            known.constraint_values[row, known.constraint_values.shape[1] - len(values) :] = values
        run = 0 if known.runs is None else int(known.runs[row])
        return Call(known.points[row].copy(), output, violation, run)

    def add_constraints(self, points: np.ndarray, known: Evaluations) -> None:
        """For the points that lack them. Their time decides how many are taken at once."""
        done = 0 if known.violations is None else len(known.violations)
        if done >= len(points):
            return
        started = time.perf_counter()
        violations, values = self._constraints.evaluate(points[done:])
        rounds = len(violations) / self._round * _SECONDS_FOR_A_PART
        self._rounds_in_a_part = max(1, int(rounds / max(time.perf_counter() - started, 1e-6)))
        if known.violations is not None and known.constraint_values is not None:
            violations = np.concatenate([known.violations, violations])
            parts = known.constraint_values, values
            width = max(part.shape[1] for part in parts)
            values = np.concatenate([with_width(part, width) for part in parts])
        known.violations, known.constraint_values = violations, values


def as_output(given: Any) -> Output:
    return given if isinstance(given, Output) else Output(given, {})


_with_aux = jax.jit(Traced.with_aux)
