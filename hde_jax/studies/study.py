"""The results of a comparison, and the tables drawn from them."""

import dataclasses
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hde_jax import checks
from hde_jax.storage import FileFormat
from hde_jax.studies import statistics
from hde_jax.studies.tables import Cell, Table

_FORMAT = FileFormat("hde-jax study", 1)
FILE_NAME = "study.npz"
ARRAYS = ("errors", "curves", "curve_nfev", "scheme_shares")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """What `compare` returns. Arrays are indexed by [problem, algorithm, ...].

    Attributes:
        problems: Their labels.
        algorithms: Their labels.
        errors: Each run's final error, [problem, algorithm, run].
        curves: Each run's error so far, [problem, algorithm, run, sample].
        curve_nfev: The evaluations spent at those samples, in the same shape.
        scheme_shares: The mean over runs, [problem, algorithm, sample, scheme]; NaN-padded.
        scheme_names: Each algorithm's pool; empty if it has none.
        floor: Errors within it count as 0 and as a success, and so tie in every statistic.
        settings: The settings of each cell, [problem][algorithm].
    """

    problems: tuple[str, ...]
    algorithms: tuple[str, ...]
    errors: np.ndarray
    curves: np.ndarray
    curve_nfev: np.ndarray
    scheme_shares: np.ndarray
    scheme_names: Sequence[Sequence[str]]
    floor: float
    settings: Sequence[Sequence[dict[str, Any]]]

    @property
    def mean_errors(self) -> np.ndarray:
        """[problem, algorithm], after the floor: what the ranks are taken from."""
        return statistics.tied(self._tied.mean(axis=2), self.floor)

    @property
    def average_ranks(self) -> dict[str, float]:
        """Each algorithm's Friedman rank, best first."""
        ranks = zip(
            self.algorithms, statistics.average_ranks(self.mean_errors).tolist(), strict=True
        )
        return dict(sorted(ranks, key=lambda pair: pair[1]))

    @property
    def friedman_p_value(self) -> float:
        """The p-value for "all rank alike"; for two algorithms, the sign test's."""
        return statistics.friedman_p_value(self.mean_errors)

    def summary(self) -> Table:
        """Mean, sample standard deviation, median and success rate of every cell."""
        rows: list[list[Cell]] = []
        for p, a in np.ndindex(self.errors.shape[:2]):
            errors = self._tied[p, a]
            with np.errstate(invalid="ignore", over="ignore"):
                deviation = errors.std(ddof=1) if len(errors) > 1 else np.nan
            numbers = errors.mean(), deviation, np.median(errors), (errors <= 0).mean()
            rows.append([self.problems[p], self.algorithms[a], *map(float, numbers)])
        header = ["Problem", "Algorithm", "Mean", "SD", "Median", "Success rate"]
        return Table(f"Final error {self._conditions}", header, rows)

    def means(self) -> Table:
        """Mean errors side by side, with each problem's best in bold."""
        means = self.mean_errors
        rows = [[name, *row] for name, row in zip(self.problems, means.tolist(), strict=True)]
        best = np.argwhere(means == means.min(axis=1, keepdims=True))
        bold = frozenset((int(row), int(column) + 1) for row, column in best)
        return Table(f"Mean error {self._conditions}", ["Problem", *self.algorithms], rows, bold)

    def ranks(self) -> Table:
        """The Friedman ranks, with the p-value in the title."""
        title = f"Average ranks (Friedman p = {self.friedman_p_value:.2g})"
        return Table(title, ["Algorithm", "Average rank"], list(self.average_ranks.items()))

    def wilcoxon(self, control: str | None = None, alpha: float = 0.05) -> Table:
        """On how many problems `control` (by default the best ranked) beats each other algorithm.

        Two-sided rank-sum tests on the runs, Holm-corrected over the problems of each pair.
        """
        control = next(iter(self.average_ranks)) if control is None else control
        alpha = checks.number("alpha", alpha, 0, 1)
        ours = self._tied[:, position("control", control, self.algorithms)]
        rows = [
            (rival, *statistics.win_tie_loss(ours, self._tied[:, index], alpha))
            for index, rival in enumerate(self.algorithms)
            if rival != control
        ]
        title = f"{control} against the others (Wilcoxon rank-sum, Holm-corrected, alpha = {alpha})"
        return Table(title, ["Rival", "Win", "Tie", "Loss"], rows)

    def select(
        self, *, algorithms: Sequence[str] | None = None, problems: Sequence[str] | None = None
    ) -> "Study":
        """The study of some of these algorithms and problems."""
        rows = [position("problem", p, self.problems) for p in problems or self.problems]
        columns = [position("algorithm", a, self.algorithms) for a in algorithms or self.algorithms]
        return dataclasses.replace(
            self,
            problems=tuple(self.problems[row] for row in rows),
            algorithms=tuple(self.algorithms[column] for column in columns),
            scheme_names=[self.scheme_names[column] for column in columns],
            settings=[[self.settings[row][column] for column in columns] for row in rows],
            **{name: getattr(self, name)[rows][:, columns] for name in ARRAYS},
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Writes one `.npz` file, atomically."""
        header = {name: value for name, value in vars(self).items() if name not in ARRAYS}
        _FORMAT.write(Path(path), header, {name: getattr(self, name) for name in ARRAYS})

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Study":
        """Reads a file of `save`, or the folder of a finished `compare`."""
        file = Path(path, FILE_NAME) if Path(path).is_dir() else Path(path)
        header, arrays = _FORMAT.read(file)
        fields: dict[str, Any] = header | arrays
        fields |= {name: tuple(header[name]) for name in ("problems", "algorithms")}
        return cls(**{field.name: fields[field.name] for field in dataclasses.fields(cls)})

    @property
    def _tied(self) -> np.ndarray:
        return statistics.tied(self.errors, self.floor)

    @property
    def _conditions(self) -> str:
        return f"over {self.errors.shape[2]} runs (errors up to {self.floor:g} count as 0)"

    def __repr__(self) -> str:
        return f"{self.means()}\n{self.ranks()}"

    def _repr_html_(self) -> str:
        return self.means().to_html() + self.ranks().to_html()


def position(name: str, label: str, labels: Sequence[str]) -> int:
    if label not in labels:
        raise ValueError(f"{name}={label!r} is not in the study. Choose from: {', '.join(labels)}.")
    return labels.index(label)
