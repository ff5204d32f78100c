"""The run itself, at one batch whose values arrive in any order, among those of other calls.

Those other calls are added to the run here, in NumPy.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hde_jax.algorithms.selection import Fitness
from hde_jax.core.result import Result, Status
from hde_jax.core.run import Run
from hde_jax.core.setup import Setup
from hde_jax.driver.stepper import Position, Stepper
from hde_jax.xla.packing import pack, unpack

NO_PLACE = -1


class Rank(NamedTuple):
    """Compares as `selection.better` does: the lower tuple is the better point."""

    violation: float
    value: float


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """A point to evaluate."""

    trial: np.ndarray  # in search coordinates
    point: np.ndarray  # as the objective sees it
    row: int = NO_PLACE  # in the lead's batch, if it is one of the lead's
    member: int = NO_PLACE  # that it replaces if it is no worse
    notes: object = None  # for the filler that made it

    @classmethod
    def at(
        cls, setup: Setup, trial: np.ndarray, member: int = NO_PLACE, notes: object = None
    ) -> "Call":
        space = setup.space
        trial = np.clip(trial.astype(space.dtype), space.floor, space.ceiling)
        return cls(trial, space.decode(trial, np), member=member, notes=notes)


class Finished(NamedTuple):
    call: Call
    values: np.ndarray  # the objective's, then any violation and constraint values


def rank_of(setup: Setup, values: np.ndarray) -> Rank:
    """NaN ranks last, as in `fitness_of`."""
    value, violation = setup.sign * float(values[0]), float(values[1]) if setup.constrained else 0.0
    is_usable = value < math.inf
    if math.isnan(violation) or (setup.constrained and not violation and not is_usable):
        violation = math.inf
    return Rank(violation, value if is_usable else math.inf)


def best_rank(run: Run) -> Rank:
    value, violation, _ = run.best_fitness
    return Rank(0.0 if violation is None else float(violation), float(value))


def with_call(setup: Setup, run: Run, finished: Finished) -> Run:
    """Counts the call, and keeps its point where that is an improvement, as `record` does."""
    call, rank = finished.call, rank_of(setup, finished.values)
    nfev: Any = run.nfev + 1
    run = run._replace(nfev=nfev)
    if run.reached is not None and setup.milestones is not None and not rank.violation:
        is_new = (run.reached == 0) & (rank.value <= setup.sign * setup.milestones)
        reached: Any = np.where(is_new, nfev, run.reached)
        run = run._replace(reached=reached)
    has_estimate = run.stderr is not None and not math.isnan(run.stderr)
    if rank < best_rank(run) and not has_estimate:
        point: Any = call.point
        run = run._replace(
            best_point=point,
            best_fitness=_fitness(setup, rank, slack=0),
            improved_at=None if run.improved_at is None else np.maximum(nfev, run.improved_at),
        )
    return _selected(setup, run, call, rank) if 0 <= call.member < run.search.size else run


def member_ranks(run: Run) -> list[Rank]:
    """Of the members in use, with the violations that are tolerated for now left out."""
    value, _, excess = run.search.fitness
    excesses = np.zeros(len(value)) if excess is None else excess
    return list(map(Rank, excesses.tolist(), value.tolist()))[: run.search.size]


def _selected(setup: Setup, run: Run, call: Call, rank: Rank) -> Run:
    search, members = run.search, member_ranks(run)
    fitness = _fitness(setup, rank, slack=0 if run.slack is None else float(run.slack))
    ranked = Rank(float(fitness.excess or 0), rank.value)
    if members[call.member] < ranked:
        return run

    def put(array: Any, new: Any) -> Any:
        if array is not None:
            array = np.array(array)
            array[call.member] = new
        return array

    best: Any = np.int32(call.member if ranked < members[search.best] else int(search.best))
    population, kept = put(search.population, call.trial), map(put, search.fitness, fitness)
    return run._replace(
        search=search._replace(population=population, fitness=Fitness(*kept), best=best)
    )


def _fitness(setup: Setup, rank: Rank, slack: float) -> Fitness:
    number = setup.space.dtype.type
    if not setup.constrained:
        return Fitness(number(rank.value))
    excess = 0 if rank.violation <= slack else rank.violation
    return Fitness(number(rank.value), number(rank.violation), number(excess))


class Lead:
    """Each batch has a new one, so that an interruption never leaves a turn half taken.

    Attributes:
        position: The run as it was when it asked for the batch.
        run: That run in NumPy, with the calls from outside the batch that have finished since.
        calls: The batch; empty once the run has ended.
        unsent: Those of them that no worker has had.
        finished: All calls that `position` does not count.
    """

    def __init__(self, stepper: Stepper, position: Position) -> None:
        self._stepper, self._setup = stepper, stepper.setup
        self.position = position = stepper.asked(position)
        self.run: Run = unpack(position.runs)
        self.calls = _calls_of(position)
        self.unsent = list(self.calls)
        self.finished: list[Finished] = []
        self._own: dict[int, Finished] = {}
        self._more_draws: dict[int, list[float]] = {}

    @property
    def nfev(self) -> int:
        return int(self.run.nfev) + len(self._own)

    @property
    def is_complete(self) -> bool:
        return len(self._own) == len(self.calls)

    @property
    def is_polishing(self) -> bool:
        return bool(self.calls) and int(self.run.status) != Status.RUNNING

    @property
    def has_stalled(self) -> bool:
        """By `stall_evals`, which must not wait for a slow call of the batch."""
        patience = self._setup.stall_evals
        if patience is None or self.is_polishing or self.run.stderr is not None:
            return False
        run = self._with(self._own.values())
        return run.improved_at is not None and bool(run.nfev - run.improved_at >= patience)

    def add(self, finished: Finished) -> None:
        if finished.call.row == NO_PLACE:
            self.run = with_call(self._setup, self.run, finished)
        else:
            self._own[finished.call.row] = finished
        self.finished.append(finished)

    def add_draw(self, call: Call, values: np.ndarray) -> None:
        """Another draw of a noisy objective, which is of no use if the call's batch is past."""
        if call in self.calls:
            self._more_draws.setdefault(call.row, []).append(float(values[0]))

    def told(self) -> "Lead":
        """After the turn of this batch, of which the budget may have cut off the end."""
        count = next(row for row in range(len(self.calls) + 1) if row not in self._own)
        table = self._stepper.empty_table(self.position.source)
        for row in range(count):
            table[row] = self._own[row].values
            if draws := self._more_draws.get(row):
                table[row, 0] = sum(draws, float(table[row, 0])) / (len(draws) + 1)
        position = self.position
        if len(self.finished) > count:
            rest = (finished for row, finished in self._own.items() if row > count)
            position = position._replace(runs=pack(self._with(rest)))
        answer = self._stepper.answer(np.asarray(count, np.int32), table)
        return Lead(self._stepper, self._stepper.told(position, answer))

    def ended(self, status: Status) -> "Lead":
        """With the search ended before its batch is."""
        code: Any = np.int32(status)
        run = self._with(self._own.values())._replace(status=code)
        return Lead(self._stepper, self._stepper.resumed(run))

    def trials_of(self, run: Run) -> np.ndarray:
        """The trials that another run of the same stage asks for."""
        unasked = self.position._replace(runs=pack(run), batch=None)
        return np.array([call.trial for call in _calls_of(self._stepper.asked(unasked))])

    def result(self) -> Result:
        """With every finished call, and a leading axis of one run."""
        runs = pack(self._with(self._own.values()))
        return self._stepper.result(self.position._replace(runs=runs))

    def _with(self, calls: Iterable[Finished]) -> Run:
        run = self.run
        for finished in calls:
            run = with_call(self._setup, run, finished)
        return run


def _calls_of(position: Position) -> list[Call]:
    if position.batch is None:
        return []
    batch = unpack(position.batch)
    trials, points = np.asarray(batch.trials), np.asarray(batch.points)
    return [Call(trials[row], points[row], row) for row in range(batch.count)]
