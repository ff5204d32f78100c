"""Saved values of a problem at a few points, which show changes that no hash can see.

A changed data file is one such. Probes can refute that a problem is the same, but cannot vouch.
"""

import dataclasses
import enum
from collections.abc import Mapping, MutableMapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from hde_jax.algorithms.turn import Evaluation
from hde_jax.core.job import Job
from hde_jax.core.run import Run
from hde_jax.objective.objective import Objective
from hde_jax.objective.python.host_objective import BatchRecord, Evaluations, HostObjective
from hde_jax.objective.python.outcomes import FailureLog
from hde_jax.xla.program import Program

VALUE, VIOLATION = 0, 1  # the first two columns of `Probes.values`
_NOISY_REPEATS = 6
_NOISY_DEVIATIONS = 4
_SPREAD_POINTS = 3
_BEST_POINTS = 4  # of the first runs
_ROUNDING = {"float32": 2e-5, "float64": 1e-10}


class Probes(NamedTuple):
    """Points, and the problem's values at them.

    The columns of `values` are the objective, the violation, each constraint's values, then any
    further objectives. An entry is inf where the function was not finite or failed, and NaN where
    it is not known.
    """

    points: np.ndarray  # [n, D], decoded
    keys: np.ndarray  # [n, 2], for a `Noisy` objective
    values: np.ndarray  # [repeats, n, columns]

    @classmethod
    def of(cls, points: np.ndarray, values: np.ndarray, keys: np.ndarray | None = None) -> "Probes":
        """From one row of values for each point, in which NaN stands for a failure."""
        keys = _fixed_keys(len(points)) if keys is None else keys
        return cls(points, keys, np.where(np.isfinite(values), values, np.inf).astype(float)[None])

    @classmethod
    def take_from(cls, arrays: MutableMapping[str, np.ndarray], name: str) -> "Probes | None":
        """Removes from a file's arrays what `named` put there."""
        if f"{name}/points" not in arrays:
            return None
        return cls(*(arrays.pop(f"{name}/{field}") for field in cls._fields))

    def named(self, name: str) -> Mapping[str, np.ndarray]:
        return {f"{name}/{field}": array for field, array in self._asdict().items()}

    def rows(self, chosen: np.ndarray | slice) -> "Probes":
        return Probes(self.points[chosen], self.keys[chosen], self.values[:, chosen])

    def finite(self) -> "Probes":
        """Drops the points that failed, since they may succeed another time."""
        return self.rows(~np.isinf(self.values[..., : VIOLATION + 1]).any(axis=(0, 2)))

    def magnitudes(self) -> np.ndarray:
        """Returns each column's median absolute value.

        The violation gets the largest among itself and the constraints, whose rounding it inherits.
        """
        sizes = np.where(np.isfinite(self.values), np.abs(self.values), 0)
        typical = np.median(sizes, axis=(0, 1)) if sizes.size else np.zeros(sizes.shape[-1])
        typical[VIOLATION : VIOLATION + 1] = typical[VIOLATION:].max(initial=0)
        return typical


class Tolerance(NamedTuple):
    """Values agree within `relative * (|value| + magnitude)`.

    The magnitudes, one for each column, allow for small values that are differences of large ones.
    """

    relative: float
    magnitudes: np.ndarray

    def around(self, values: np.ndarray) -> np.ndarray:
        sizes = np.where(np.isfinite(values), np.abs(values), 0)
        return self.relative * (sizes + _with_columns(self.magnitudes, values.shape[-1], 0))


class Agreement(enum.Enum):
    SAME = enum.auto()
    WITHIN_NOISE = enum.auto()
    BEYOND_NOISE = enum.auto()
    DIFFERENT = enum.auto()


def random_points(job: Job, count: int) -> np.ndarray:
    space = job.setup.space
    drawn = np.random.default_rng(0).uniform(space.lower, space.upper, (count, space.dim))
    return np.asarray(space.decode(drawn.astype(space.dtype), np))


def measured(job: Job, points: np.ndarray, relative: float) -> Probes:
    """Evaluates the problem at these points, several times if it proves to be noisy.

    An exception counts as an infinite value, so that it cannot prevent finished work being saved.
    """
    keys = _fixed_keys(len(points))
    first = Probes(points, keys, _evaluate(job, points, keys, may_fail=True)[None])
    again = _evaluate(job, points[:1], keys[:1], may_fail=True)
    allowed = Tolerance(relative, first.magnitudes()).around(first.values[0, :1])
    if not _differ(first.values[0, :1], again, allowed).any():
        return first
    return first._replace(values=_repeat(job, first, first.values[0], may_fail=True))


def recorded(batches: Sequence[Evaluations]) -> Probes:
    """Returns the finished evaluations of these batches as probes."""
    parts = []
    for batch in (batch.rows(slice(len(batch.values))) for batch in batches):
        assert batch.points is not None
        parts.append(Probes.of(batch.points, _table(batch), batch.keys))
    columns = max(part.values.shape[-1] for part in parts)
    return Probes(
        points=np.concatenate([part.points for part in parts]),
        keys=np.concatenate([part.keys for part in parts]),
        values=np.concatenate([_with_columns(part.values, columns) for part in parts], axis=1),
    )


def agreement(
    job: Job, saved: Probes | None, tolerance: Tolerance, may_fail: bool = False
) -> Agreement:
    """Evaluates the probes again. If they `may_fail`, an exception counts as an infinite value."""
    if saved is None or not len(saved.points):
        return Agreement.SAME
    first = _evaluate(job, saved.points, saved.keys, may_fail)
    rounding = tolerance.around(saved.values[0])
    if len(saved.values) == 1 and not _differ(saved.values[0], first, rounding).any():
        return Agreement.SAME
    found = _with_columns(_repeat(job, saved, first, may_fail), saved.values.shape[-1], np.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        variances = found.var(axis=0) + (saved.values if len(saved.values) > 1 else found).var(0)
        noise = np.nan_to_num(_NOISY_DEVIATIONS * np.sqrt(variances), posinf=0)
        differs = _differ(saved.values.mean(axis=0), found.mean(axis=0), rounding + noise)
    if not differs.any():
        return Agreement.WITHIN_NOISE
    is_noisy = _differ(found[0], found, rounding).any(axis=(0, 1))
    return Agreement.DIFFERENT if differs[:, ~is_noisy].any() else Agreement.BEYOND_NOISE


def _differ(saved: np.ndarray, found: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    found = _with_columns(found, saved.shape[-1], np.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        return ~(np.isnan(saved) | (saved == found) | (np.abs(saved - found) <= allowed))


def _repeat(job: Job, probes: Probes, first: np.ndarray, may_fail: bool) -> np.ndarray:
    more = [_evaluate(job, probes.points, probes.keys, may_fail) for _ in range(_NOISY_REPEATS - 1)]
    return _stack([first, *more])


def _evaluate(job: Job, points: np.ndarray, keys: np.ndarray, may_fail: bool) -> np.ndarray:
    """Returns a table with a row for each point, and the columns of `Probes.values`."""
    objective, points = job.objective, points.astype(job.setup.space.dtype)
    try:
        if isinstance(objective, HostObjective):
            # A copy, so that the search's cache, record and count of failures stay its own.
            objective = dataclasses.replace(
                objective, record=None, postponed=[], batches=BatchRecord(), failures=FailureLog()
            )
            objective.evaluate(points, keys, found := Evaluations([]))
            return _table(found)
        if len(points) == 1:  # so that one program serves any number of them
            objective = dataclasses.replace(objective, mesh=None).anonymous()
            program = Program("your function", Objective.over)
            return _table(jax.device_get(program(objective, points, keys)))
    except Exception:
        if not may_fail:
            raise
        if len(points) == 1:
            return np.full((1, 1), np.inf)
    pairs = zip(points, keys, strict=True)
    return _stack([_evaluate(job, point[None], key[None], may_fail)[0] for point, key in pairs])


def _table(found: Evaluations | Evaluation) -> np.ndarray:
    known = [part for part in (found.violations, found.constraint_values) if part is not None]
    objectives = np.array(found.values, float)
    if objectives.ndim > 1:
        known = [*(known or [np.zeros(len(objectives))]), objectives[:, 1:]]
        objectives = objectives[:, 0]
    table = np.column_stack([objectives, *known])
    return np.where(np.isfinite(table), table, np.inf)


def _stack(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Stacks tables, padding those of failed evaluations, which lack the constraints' columns."""
    columns = max(table.shape[-1] for table in tables)
    return np.stack([_with_columns(table, columns, np.inf) for table in tables])


def _with_columns(table: np.ndarray, columns: int, fill: float = np.nan) -> np.ndarray:
    missing = np.full((*table.shape[:-1], max(0, columns - table.shape[-1])), fill)
    return np.concatenate([table[..., :columns], missing], axis=-1)


def _fixed_keys(count: int) -> np.ndarray:
    return np.zeros((count, 2), np.uint32)


class RunProbes(NamedTuple):
    """The probes in a checkpoint. A Python function's are evaluations that the search made."""

    spread: Probes | None = None  # anywhere in the box, and the same for the life of the file
    best: Probes | None = None

    @classmethod
    def take_from(cls, arrays: MutableMapping[str, np.ndarray]) -> "RunProbes":
        return cls(*(Probes.take_from(arrays, f"probes/{name}") for name in cls._fields))

    def named(self) -> Mapping[str, np.ndarray]:
        groups = [group.named(f"probes/{name}") for name, group in self._asdict().items() if group]
        return {name: array for group in groups for name, array in group.items()}

    def update(self, job: Job, runs: Run) -> "RunProbes":
        """Returns the probes to save with these runs."""
        spread, best = self.spread, best_of(job, runs)
        if not isinstance(job.objective, HostObjective):
            rounding = _ROUNDING[job.setup.space.dtype.name]
            spread = spread or measured(job, random_points(job, _SPREAD_POINTS), rounding)
            # Evaluate again: the search's program may round otherwise, which a jump or chaos shows.
            if len(best.points):
                best = measured(job, best.points, rounding).finite()
            return RunProbes(spread, best)
        if not job.objective.batches.earliest:  # nothing has been called since the file was read
            return RunProbes(spread, self.best or best)
        calls = recorded(job.objective.batches.earliest)
        if (known := job.objective.known) is not None:
            calls = calls.rows(~known.are_given(calls.points))
        if not len(best.points) and not job.setup.is_noisy:  # every value so far was infinite
            best = calls.rows(slice(1))
        found = calls.finite().rows(slice(_SPREAD_POINTS))
        is_better = spread is None or len(found.points) > len(spread.points)
        return RunProbes(found if is_better else spread, best)

    def still_hold(self, job: Job, is_unchanged: bool) -> bool:
        """Whether the job gives the saved values. `is_unchanged` is what its hash says."""
        tolerance = self._tolerance(job, is_unchanged)
        found = agreement(job, self.spread, tolerance)
        if found is Agreement.SAME:  # under noise, the best value is a lucky draw
            found = agreement(job, self.best, tolerance)
        if found is Agreement.BEYOND_NOISE:  # which a few draws can be by chance
            return is_unchanged
        return found is not Agreement.DIFFERENT

    def are_reproduced(self, job: Job, pending: Probes) -> bool:
        """Whether calls that the runs do not count yet can be trusted. A crash may spoil them.

        The last is tried, and the best, which a result could return. Feasible points come first.
        """
        pending = pending.finite()
        if not len(pending.points):
            return True
        values = pending.values[0]
        best = np.lexsort((job.setup.sign * values[:, VALUE], *values.T[VIOLATION:][:1]))[0]
        tried = pending.rows(np.unique([best, len(values) - 1]))
        tolerance = self._tolerance(job, is_unchanged=True)
        return agreement(job, tried, tolerance) is not Agreement.DIFFERENT

    def _tolerance(self, job: Job, is_unchanged: bool) -> Tolerance:
        magnitudes = np.zeros(1) if self.spread is None else self.spread.magnitudes()
        # Huge values far from the optimum must not hide an edit that matters near it.
        magnitudes = magnitudes if is_unchanged else np.minimum(magnitudes, 1)
        return Tolerance(_ROUNDING[job.setup.space.dtype.name], magnitudes)


def best_of(job: Job, runs: Run) -> Probes:
    """The best points, with the values that the runs hold for them."""
    if job.setup.objective_count > 1:
        return _ends_of_front(job, runs)
    fitness = runs.best_fitness
    columns = [job.setup.sign * np.asarray(fitness.value, float)]
    columns += [] if fitness.violation is None else [np.asarray(fitness.violation, float)]
    best = Probes.of(np.asarray(runs.best_point), np.column_stack(columns)).finite()
    return best.rows(slice(0 if job.setup.is_noisy else _BEST_POINTS))


def _ends_of_front(job: Job, runs: Run) -> Probes:
    """The first run's best member in each objective."""
    search, setup = runs.search, job.setup
    values = np.asarray(search.memory.values[0], float)
    violations = (
        np.zeros(len(values)) if search.fitness.violation is None else search.fitness.violation[0]
    )
    rows = np.unique([np.lexsort((column, violations))[0] for column in values.T])
    not_kept = np.full((len(values), setup.traits.constraint_count), np.nan)
    table = np.column_stack([values[:, 0], violations, not_kept, values[:, 1:]])
    points = setup.space.decode(np.asarray(search.population[0]), np)
    return Probes(points[rows], _fixed_keys(len(rows)), table[None, rows]).finite()
