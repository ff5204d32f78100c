"""The calls of an objective, as they are kept and shown."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from hde_jax.objective import tables
from hde_jax.objective.auxiliary import Aux, Output, is_numeric, snapshot, stacked
from hde_jax.objective.layout import indexed
from hde_jax.objective.space import Space

VERDICTS = "violation", "failed"  # the last columns
AUX_PREFIX = "aux."  # of a column whose own name is taken
_ROUNDING_STEPS = 8


class Call(NamedTuple):
    point: np.ndarray  # decoded
    output: Output
    violation: float = 0.0
    run: int = 0


class PointIndex:
    """Finds points up to rounding, as a `Log` coordinate has its last digits changed on the way."""

    def __init__(self, space: Space, points: Iterable[np.ndarray]) -> None:
        from scipy.spatial import KDTree  # on demand, to keep the package quick to import

        rows = np.array(list(points), space.dtype).reshape(-1, space.dim)
        self._space, self._rows = space, space.encode(rows, np).astype(float)
        self._exact = {row.tobytes(): index for index, row in enumerate(rows)}
        # By each row's own size, as a search in a wide box refines far below the box's rounding.
        sizes = np.abs(self._rows) + (0 if space.log_scale is None else space.log_scale.mask)
        sizes = sizes if space.integer is None else np.where(space.integer, 0, sizes)
        self._reach = _ROUNDING_STEPS * float(np.finfo(space.dtype).eps)
        self._allowed, self._scales = self._reach * sizes, sizes.max(0, initial=1)
        self._tree = KDTree(self._rows / self._scales)

    def find(self, points: np.ndarray) -> list[int | None]:
        found = [self._exact.get(point.tobytes()) for point in points]
        encoded = self._space.encode(points, np)
        return [
            self._nearest(point) if index is None else index
            for point, index in zip(encoded, found, strict=True)
        ]

    def _nearest(self, point: np.ndarray) -> int | None:
        near = self._tree.query_ball_point(point / self._scales, self._reach, p=np.inf)
        if not near:
            return None
        gaps = np.abs(self._rows[near] - point)
        agrees = (gaps <= self._allowed[near]).all(1)
        distances = np.where(agrees, (gaps / self._scales).max(1), np.inf)
        return near[distances.argmin()] if agrees.any() else None


def as_ranked(violations: Any, costs: Any, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Violations [n] and costs [n, objectives] as `fitness_of` gives them to the search.

    A call without a value ranks last, unless a violation tells how far it is from being feasible.
    """
    with np.errstate(over="ignore", under="ignore"):
        violations, costs = np.array(violations, dtype), np.array(costs, dtype)
    has_value = (costs < np.inf).all(1)
    violations[~has_value & ~(violations > 0)] = costs[~has_value] = np.inf
    return violations, costs


class Record:
    """The calls that a search has made, in the order in which they were taken in.

    It is a result's `evaluations` with `record=True`, and can be passed as `known` to a later
    search. `len` gives the number of calls.
    """

    def __init__(
        self, space: Space, *, has_runs: bool, has_aux: bool, is_whole: bool, sign: int | None
    ) -> None:
        """Unless it is whole, a `sign` lets it keep only the calls that were a run's best."""
        self._space, self._has_runs, self._sign = space, has_runs, None if is_whole else sign
        self.has_aux, self.is_whole = has_aux, is_whole
        names = {parameter.name for parameter in tables.parameters(space.layout)}
        if is_whole and (taken := names & {"fun", *VERDICTS}):
            raise ValueError(f"The record needs the name {taken.pop()!r}. Rename that parameter.")
        self.calls: list[Call] = []
        self.known: list[Call] = []
        self._best: dict[int, tuple[float, float]] = {}  # the violation and cost, for each run

    def __len__(self) -> int:
        return len(self.calls)

    def __repr__(self) -> str:
        failed = sum(call.output.has_failed for call in self.calls)
        return f"Record({len(self)} calls, of which {failed} failed; see to_frame())"

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each call.

        Its columns are the parameters, `fun` (or `fun[0]`, `fun[1]` and so on), the aux values,
        `violation` and `failed`. An array takes a column for each entry. A call has failed if it
        was skipped or gave NaN. Several runs get an index level `run`.
        """
        frame = tables.data_frame(self.columns())
        if self._has_runs:
            runs = np.array([call.run for call in self.calls], int)
            frame = frame.set_index([runs, frame.groupby(runs).cumcount()])
            frame = frame.rename_axis(["run", "call"]).sort_index()
        return frame

    def add(self, call: Call) -> None:
        if self._sign is not None:
            cost = self._sign * call.output.values
            violations, costs = as_ranked([call.violation], [[cost]], self._space.dtype)
            rank = violations.item(), costs.item()
            if rank > self._best.get(call.run, rank):
                return
            self._best[call.run] = rank
        self.calls.append(call)

    def aux_at(self, points: np.ndarray) -> Aux:
        """For points [..., D], of which those that were never evaluated have none."""
        calls, flat = self.known + self.calls, points.reshape(-1, points.shape[-1])
        found = PointIndex(self._space, (call.point for call in calls)).find(flat)
        rows = [{} if index is None else snapshot(calls[index].output.aux) for index in found]
        return rows[0] if points.ndim == 1 else stacked(rows, points.shape[:-1])

    def columns(self) -> tables.Columns:
        calls, space = self.calls, self._space
        points = np.array([call.point for call in calls], float).reshape(-1, space.dim)
        columns = tables.parameter_columns(space.layout, points)
        count = max((np.size(call.output.values) for call in calls), default=1)
        values = np.array([np.full(count, call.output.values) for call in calls], float)
        columns |= dict(zip(value_names(count), values.reshape(-1, count).T, strict=True))
        columns |= aux_columns([call.output.aux for call in calls], [*columns, *VERDICTS])
        failed = np.array([call.output.has_failed for call in calls], bool)
        violations = np.where(failed, np.inf, [call.violation for call in calls])
        return columns | {"violation": violations, "failed": failed}


def value_names(count: int) -> list[str]:
    return ["fun"] if count == 1 else [f"fun[{index}]" for index in range(count)]


def aux_columns(rows: list[Aux], taken: Collection[str]) -> tables.Columns:
    def cells(aux: Aux) -> dict[str, object]:
        found = {}
        for name, value in aux.items():
            if not is_numeric(value):
                found[name] = value
                continue
            for index, entry in np.ndenumerate(value):
                found[indexed(name, index)] = entry
        return found

    expanded = list(map(cells, rows))
    names = dict.fromkeys(name for row in expanded for name in row)
    return {
        AUX_PREFIX * (name in taken) + name: [row.get(name, np.nan) for row in expanded]
        for name in names
    }
