"""The run itself, at one batch whose values arrive in any order, among those of other calls."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from hde_jax.algorithms.base import SearchState
from hde_jax.algorithms.selection import Fitness, better
from hde_jax.core.result import Result, Status
from hde_jax.core.run import Run
from hde_jax.core.setup import Setup
from hde_jax.driver.stepper import Position, Stepper
from hde_jax.trees import tree_rows
from hde_jax.xla.packing import pack, unpack

NO_PLACE = -1
_SAVED = "trials", "points", "values", "rows", "members"


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """A point to evaluate."""

    trial: np.ndarray  # in search coordinates
    point: np.ndarray  # as the objective sees it
    row: int = NO_PLACE  # in the lead's batch, if it is one of the lead's
    member: int = NO_PLACE  # that it replaces if it is no worse
    original: "Call | None" = None  # of which it is another draw, under noise
    notes: object = None  # for the filler that made it

    @classmethod
    def at(
        cls, setup: Setup, trial: np.ndarray, member: int = NO_PLACE, notes: object = None
    ) -> "Call":
        space = setup.space
        trial = np.clip(trial.astype(space.dtype), space.floor, space.ceiling)
        return cls(trial, space.decode(trial, np), member=member, notes=notes)


def fitness_from(setup: Setup, values: np.ndarray) -> Fitness:
    """Of one row of a table of values. NaN ranks last, as in `fitness_of`."""
    value, worst = setup.sign * values[0], values.dtype.type(np.inf)
    is_usable = value < worst
    if not setup.constrained:
        return Fitness(value if is_usable else worst)
    violation = values[1] if values[1] > 0 or (is_usable and values[1] == 0) else worst
    return Fitness(value if is_usable else worst, violation, excess=violation)


def _with_call(setup: Setup, run: Run, call: Call, values: np.ndarray) -> Run:
    """What `record` does, in NumPy, as a program would cost five times the rest of the search."""
    fitness, nfev = fitness_from(setup, values), run.nfev + 1
    changes: dict[str, Any] = {"nfev": nfev}
    if run.reached is not None and setup.milestones is not None and not fitness.violation:
        is_new = (run.reached == 0) & (fitness.value <= setup.sign * setup.milestones)
        changes["reached"] = np.where(is_new, nfev, run.reached)
    if better(fitness, run.best_fitness) and (run.stderr is None or np.isnan(run.stderr)):
        changes |= {"best_point": call.point, "best_fitness": fitness}
        if run.improved_at is not None:
            changes["improved_at"] = np.maximum(nfev, run.improved_at)
    if 0 <= call.member < run.search.size:
        changes["search"] = _selected(run, call, fitness)
    return run._replace(**changes)


def _selected(run: Run, call: Call, fitness: Fitness) -> SearchState[Any]:
    search, member = run.search, call.member
    if run.slack is not None and fitness.violation is not None and fitness.violation <= run.slack:
        fitness = fitness._replace(excess=0 * fitness.violation)
    if better(tree_rows(search.fitness, member), fitness):
        return search
    leads = better(fitness, tree_rows(search.fitness, search.best))
    population, kept = jax.tree.map(np.array, (search.population, search.fitness))
    for array, new in zip((population, *kept), (call.trial, *fitness), strict=True):
        if array is not None:
            array[member] = new
    best: Any = np.int32(member) if leads else search.best
    return search._replace(population=population, fitness=kept, best=best)


class Lead:
    """Each batch has a new one, so that an interruption never leaves a turn half taken.

    Attributes:
        position: The run as it was when it asked for the batch.
        run: That run in NumPy, with every call counted that has finished since.
        calls: The batch; empty once the run has ended.
        unsent: Those of them that no worker has had.
    """

    def __init__(self, stepper: Stepper, position: Position) -> None:
        self._stepper, self._setup = stepper, stepper.setup
        self.position = position = stepper.asked(position)
        self.run = self._asked = unpack(position.runs)
        self.calls = _calls_of(position)
        self.unsent = list(self.calls)
        self._finished: dict[Call, np.ndarray] = {}  # with their rows of a table of values

    @property
    def nfev(self) -> int:
        return int(self.run.nfev)

    @property
    def is_complete(self) -> bool:
        return all(call in self._finished for call in reversed(self.calls))

    @property
    def is_polishing(self) -> bool:
        return bool(self.calls) and int(self.run.status) != Status.RUNNING

    @property
    def early_end(self) -> Status:
        """By the rules that must not wait for a slow call of the batch; RUNNING if by none."""
        run, setup = self.run, self._setup
        if run.stderr is not None:  # a single draw proves nothing
            return Status.RUNNING
        if run.best_fitness.value <= float(setup.target) and not run.best_fitness.violation:
            return Status.TARGET_REACHED
        patience = math.inf if setup.stall_evals is None else int(setup.stall_evals)
        has_stalled = self.nfev - int(run.improved_at or 0) >= patience
        return Status.STALLED if has_stalled and not self.is_polishing else Status.RUNNING

    def add(self, call: Call, values: np.ndarray) -> None:
        self.run, self._finished[call] = _with_call(self._setup, self.run, call, values), values

    def told(self) -> "Lead":
        """After the turn of this batch, of which the budget may have cut off the end."""
        stepper, run = self._stepper, self._asked
        count = [*(call in self._finished for call in self.calls), False].index(False)
        table = stepper.empty_table(self.position.source)
        draws: dict[Call | None, list[float]] = {call: [] for call in self.calls[:count]}
        for call, values in self._finished.items():
            if (sampled := call.original or call) in draws:
                draws[sampled].append(float(values[0]))
            if call in draws:
                table[call.row] = values
            else:
                run = _with_call(self._setup, run, call, values)
        table[:count, 0] = [sum(each) / len(each) for each in draws.values()]
        position = self.position if run is self._asked else self.position._replace(runs=pack(run))
        return Lead(stepper, stepper.told(position, np.asarray(count, np.int32), table))

    def ended(self, status: Status) -> "Lead":
        """With the search ended before its batch is."""
        code: Any = np.int32(status)
        return Lead(self._stepper, self._stepper.resume(self.run._replace(status=code)))

    def trials_of(self, run: Run) -> np.ndarray:
        """The trials that another run of the same stage asks for."""
        unasked = self.position._replace(runs=pack(run), batch=None)
        return np.array([call.trial for call in _calls_of(self._stepper.asked(unasked))])

    def result(self) -> Result:
        """With every finished call, and a leading axis of one run."""
        return self._stepper.result(pack(self.run))

    def arrays(self) -> dict[str, np.ndarray]:
        """The finished calls, which a checkpoint needs besides the run of `position`."""
        space, calls = self._setup.space, self._finished
        columns = (
            np.array([call.trial for call in calls], space.dtype).reshape(-1, space.dim),
            np.array([call.point for call in calls], space.dtype).reshape(-1, space.dim),
            np.array(list(calls.values()), space.dtype).reshape(-1, self._stepper.columns),
            np.array([call.row for call in calls], np.int32),
            np.array([call.member for call in calls], np.int32),
        )
        return dict(zip(_SAVED, columns, strict=True))

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        columns = (arrays.get(name, ()) for name in _SAVED)
        for trial, point, values, row, member in zip(*columns, strict=True):
            # Under other limits, the run may have asked for another batch.
            if 0 <= row < len(self.calls) and np.array_equal(self.calls[row].trial, trial):
                self.unsent.remove(self.calls[row])
                self.add(self.calls[row], values)
            else:
                self.add(Call(trial, point, member=int(member)), values)


def _calls_of(position: Position) -> list[Call]:
    if position.batch is None:
        return []
    batch = unpack(position.batch)
    trials, points = np.asarray(batch.trials), np.asarray(batch.points)
    return [Call(trials[row], points[row], row) for row in range(batch.count)]
