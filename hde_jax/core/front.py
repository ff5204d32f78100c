"""What `pareto` returns."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hde_jax.checks import is_traced
from hde_jax.core.result import Result
from hde_jax.objective import tables
from hde_jax.objective.auxiliary import unstacked
from hde_jax.objective.layout import real_array
from hde_jax.objective.record import Record, aux_columns, value_names
from hde_jax.trees import PyTree, tree_rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Front:
    """The best trade-offs that `pareto` found, in order of the first objective. It is a pytree.

    With `runs=`, every array has a leading axis of runs. There, and under `jit` or `vmap`, a front
    always has `size` rows, of which those after the first `count` repeat the last point.

    Attributes:
        x: The points, in the structure of the bounds with a leading axis of points.
        fun: Their values, of shape (points, objectives).
        count: The number of distinct points.
        success: False if no finite, feasible point was found. The front then holds the least
            violating one.
        aux: With `has_aux=True`, the aux values, each with a leading axis of points.
        nfev: Points evaluated. This, `status`, `message`, `violation`, `failures` and
            `evaluations` are as in `Result`.
    """

    _result: Result  # whose population is the front

    @property
    def x(self) -> PyTree:
        return self._result.population

    @property
    def fun(self) -> Array:
        assert self._result.population_fun is not None
        return self._result.population_fun

    @property
    def count(self) -> Array:
        return 1 + (self.fun[..., 1:, :] != self.fun[..., :-1, :]).any(-1).sum(-1)

    @property
    def success(self) -> Array:
        return self._result.success

    @property
    def nfev(self) -> Array:
        return self._result.nfev

    @property
    def status(self) -> Array:
        return self._result.status

    @property
    def message(self) -> Any:
        return self._result.message

    @property
    def violation(self) -> Array:
        return self._result.violation

    @property
    def failures(self) -> int:
        return self._result.failures

    @property
    def aux(self) -> dict[str, Any] | None:
        return self._result._aux_at(self._points)

    @property
    def evaluations(self) -> Record | None:
        return self._result.evaluations

    def hypervolume(self, reference: ArrayLike) -> Any:
        """The volume between the front and a `reference`, which has a value for each objective.

        More is better. Points that do not beat the reference in every objective add nothing, and a
        front without a feasible point has 0. Several runs give one number each.
        """
        corner = real_array("reference", reference)
        if corner.shape != self.fun.shape[-1:] or not np.isfinite(corner).all():
            raise ValueError(
                f"reference={reference!r} is not valid. Pass {self.fun.shape[-1]} finite numbers."
            )
        volumes = self._for_each_run(lambda values: hypervolume(values, corner))
        return np.where(np.asarray(self.violation) > 0, 0.0, volumes)[()]

    def knee(self) -> Any:
        """The index of the best compromise, or one for each run.

        With each objective scaled to the range that the front spans, it has the least sum. For two
        objectives, that is the point that bulges furthest from the line between the ends. If no
        point bulges, it is the one whose worst scaled objective is least.
        """
        return self._for_each_run(knee)[()]

    def to_frame(self, names: Sequence[str] | None = None) -> Any:
        """A pandas DataFrame with a row for each point: its parameters, values and any aux.

        The objectives take these `names`. Several runs get an index level `run`.
        """
        labels, aux, frames = self._labels(names), self.aux or {}, []
        for run, rows in self._each_run():
            columns = tables.parameter_columns(self._result._layout, np.asarray(self._points)[rows])
            if len({*columns, *labels}) < len(columns) + len(labels):
                raise ValueError(f"names={labels} repeats a column's name. Choose other names.")
            columns |= dict(zip(labels, np.asarray(self.fun)[rows].T, strict=True))
            own = unstacked(tree_rows(aux, rows), int(np.asarray(self.count)[run]))
            frames.append(tables.data_frame(columns | aux_columns(own, columns)))
        if self.fun.ndim == 2:
            return frames[0]
        import pandas as pd

        return pd.concat(frames, keys=range(len(frames)), names=["run", "point"])

    def __repr__(self) -> str:
        if not isinstance(self.fun, np.ndarray | Array) or is_traced(self.fun):
            return f"Front(fun={self.fun!r}, ...)"
        values = np.asarray(self.fun).reshape(-1, self.fun.shape[-1])
        shown = {name: np.asarray(getattr(self, name)) for name in ("success", "count", "nfev")}
        lines = [f"  message: {message}" for message in np.unique(self.message)]
        with np.printoptions(threshold=12, edgeitems=2):
            lines += [f"{name:>9}: {value}" for name, value in shown.items()]
        for label, column in zip(self._labels(None), values.T, strict=True):
            lines.append(f"{label:>9}: from {column.min():.6g} to {column.max():.6g}")
        return "\n".join(["Front", *lines])

    @property
    def _points(self) -> Array:
        assert self._result._population is not None
        return self._result._population

    def _each_run(self) -> Iterator[tuple[tuple[int, ...], tuple[Any, ...]]]:
        """The index of each run, and that of its points without their repeats."""
        for run, count in np.ndenumerate(self.count):
            yield run, (*run, slice(count))

    def _for_each_run(self, measure: Callable[[np.ndarray], float]) -> np.ndarray:
        found = [measure(np.asarray(self.fun, float)[rows]) for _, rows in self._each_run()]
        return np.reshape(found, self.fun.shape[:-2])

    def _labels(self, names: Sequence[str] | None) -> list[str]:
        count = self.fun.shape[-1]
        if names is None:
            return value_names(count)
        if isinstance(names, str) or len(names) != count:
            raise ValueError(f"names={names!r} is not valid. Pass a list of {count} names.")
        return list(names)


def front_of(result: Result, runs: int | None) -> Front:
    """From a NumPy result with an axis of runs. A lone run loses that axis and its repeats."""
    result = jax.tree.map(np.array, result)
    if runs is not None:
        return Front(result)
    lone = Front(tree_rows(result, 0))
    points, values, aux = tree_rows((lone._points, lone.fun, lone._result._aux), slice(lone.count))
    return Front(
        dataclasses.replace(lone._result, _population=points, population_fun=values, _aux=aux)
    )


def hypervolume(values: np.ndarray, reference: np.ndarray) -> float:
    """Exact, as the sum of what each point adds to those that are better in the last objective.

    This is the recursion of While, Bradstreet and Barone (2012).
    """
    values = values[(values < reference).all(1)]
    values = values[np.argsort(values[:, -1], kind="stable")]
    others, heights = values[:, :-1], reference[-1] - values[:, -1]
    if len(reference) == 2:
        reached = np.minimum.accumulate(np.r_[reference[0], others[:, 0]])
        return float(-np.diff(reached) @ heights)
    total = 0.0
    for row, (point, height) in enumerate(zip(others, heights, strict=True)):
        shared = _undominated(np.maximum(others[:row], point))
        total += height * (np.prod(reference[:-1] - point) - hypervolume(shared, reference[:-1]))
    return total


def _undominated(values: np.ndarray) -> np.ndarray:
    values = values[np.lexsort(values.T)]  # so that only an earlier point can beat a later one
    return values[~np.tril((values[None] <= values[:, None]).all(2), -1).any(1)]


def knee(values: np.ndarray) -> int:
    with np.errstate(invalid="ignore"):
        scaled = np.nan_to_num((values - values.min(0)) / np.ptp(values, axis=0))
    # On a straight or hollow front the ends have the least sum, but are no compromise.
    bulges = scaled.sum(1).min() < scaled.sum(1)[values.argmin(0)].min() - 1e-6
    return int((scaled.sum(1) if bulges else scaled.max(1)).argmin())
