"""The results of a comparison, and the tables drawn from them."""

import dataclasses
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hde_jax import checks
from hde_jax.saving.file_format import FileFormat
from hde_jax.studies import iohanalyzer, tables
from hde_jax.studies.cells import Outcome, sampled_hits
from hde_jax.studies.tables import Entry, Score, Table

_FORMAT = FileFormat("hde-jax study", 3)
FILE_NAME = "study.npz"
STANDARD_TARGETS = np.array([10.0 ** (k / 5) for k in range(10, -41, -1)])  # COCO's
# The arrays that come from the cells: their names in files, and the fields that hold them.
ARRAYS = {
    **{name: name for name in ("errors", "curves", "curve_nfev", "scheme_shares", "target_nfev")},
    "first_errors": "_first_errors",
}
_MARKS = {1: "+", 0: "=", -1: "\N{MINUS SIGN}"}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """What `compare` returns. Arrays are indexed by [problem, algorithm, ...].

    The runs of a problem's instances follow one another along the axis of runs.

    Attributes:
        problems: Their labels.
        algorithms: Their labels.
        errors: Each run's final error, [problem, algorithm, run].
        curves: Each run's error so far, [problem, algorithm, run, sample].
        curve_nfev: The evaluations spent at those samples, in the same shape.
        scheme_shares: The mean over runs, [problem, algorithm, sample, scheme]; NaN-padded.
        scheme_names: Each algorithm's pool; empty if it has none.
        floor: Errors within it count as 0 and as a success, and so tie in every statistic.
        settings: The settings of each cell, `[problem][algorithm]`.
        targets: The errors whose first hits are recorded, from the easiest to the hardest.
        target_nfev: The evaluations after which each run first reached each target,
            [problem, algorithm, run, target]; infinite if it never did.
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
    targets: np.ndarray = dataclasses.field(default_factory=STANDARD_TARGETS.copy)
    target_nfev: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    _lineup: tuple[str, ...] = ()  # the algorithms before any `select`, which decide the colours
    # The error of each run's first point, for the export; NaN if it is infeasible or not known.
    _first_errors: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if self.target_nfev.size == 0:
            object.__setattr__(self, "target_nfev", sampled_hits(vars(self), self.targets))
        object.__setattr__(self, "_lineup", tuple(self._lineup or self.algorithms))
        if self._first_errors.shape != np.shape(self.errors):
            object.__setattr__(self, "_first_errors", np.full(np.shape(self.errors), np.nan))

    @property
    def dims(self) -> tuple[int, ...]:
        """Each problem's dimension."""
        return tuple(row[0].get("dimension", 0) for row in self.settings)

    @property
    def mean_errors(self) -> np.ndarray:
        """[problem, algorithm], after the floor: what the ranks are taken from."""
        # The floor is for runs. A mean below it still holds runs that failed, so it is not 0.
        return tables.tied(self._tied.mean(axis=2), 0.0)

    @property
    def average_ranks(self) -> dict[str, float]:
        """Each algorithm's Friedman rank, best first."""
        ranks = zip(self.algorithms, tables.average_ranks(self.mean_errors).tolist(), strict=True)
        return dict(sorted(ranks, key=lambda pair: pair[1]))

    @property
    def friedman_p_value(self) -> float:
        """The p-value for "all rank alike"; for two algorithms, the sign test's."""
        return tables.friedman_p_value(self.mean_errors)

    def summary(self) -> Table:
        """Mean, sample standard deviation, median and success rate of every cell."""
        rows: list[list[Entry]] = []
        for p, a in np.ndindex(self.errors.shape[:2]):
            errors = self._tied[p, a]
            numbers = errors.mean(), _deviation(errors), np.median(errors), (errors <= 0).mean()
            rows.append([self.problems[p], self.algorithms[a], *map(float, numbers)])
        header = ["Problem", "Algorithm", "Mean", "SD", "Median", "Success rate"]
        return Table(f"Final error {self._conditions}", header, rows)

    def means(self) -> Table:
        """Mean errors side by side, with each problem's best in bold."""
        return self._side_by_side(f"Mean error {self._conditions}", self.mean_errors)

    def marks(self, control: str | None = None, alpha: float = 0.05) -> Table:
        """Mean ± deviation side by side, with each algorithm marked against `control`.

        A plus says that `control` is significantly better, and a minus that it is worse, by the
        tests of `wilcoxon`. The last row counts the marks.
        """
        control, alpha = self._control(control), checks.number("alpha", alpha, 0, 1)
        verdicts, columns = self._verdicts(control, alpha), []
        for label, errors in zip(self.algorithms, self._tied.swapaxes(0, 1), strict=True):
            texts = [f"{runs.mean():.2e} ± {_deviation(runs):.2e}" for runs in errors]
            if label == control:
                columns.append([*texts, ""])
                continue
            found = verdicts[label]
            marked = [f"{text} {_MARKS[v]}" for text, v in zip(texts, found, strict=True)]
            columns.append([*marked, "/".join(str(found.count(verdict)) for verdict in _MARKS)])
        names = [*self.problems, f"Total {'/'.join(_MARKS.values())}"]
        title = (
            f"Mean error ± standard deviation {self._conditions}. {control} is better (+), no "
            f"different (=) or worse ({_MARKS[-1]}): Wilcoxon rank-sum, Holm-corrected, "
            f"alpha = {alpha}"
        )
        rows = list(zip(names, *columns, strict=True))
        return Table(title, ["Problem", *self.algorithms], rows, _least_of_rows(self.mean_errors))

    def ert(self, target: float | None = None) -> Table:
        """The expected running time: the evaluations of all runs, per run that reached `target`.

        A run counts up to its hit. `target` is one of `targets`; by default it is the hardest
        that is not below the floor.
        """
        index = self._target_index(target)
        hits, spent = self.target_nfev[..., index], self.curve_nfev[..., -1]
        with np.errstate(divide="ignore"):
            times = np.minimum(hits, spent).sum(axis=-1) / np.isfinite(hits).sum(axis=-1)
        title = f"Expected evaluations to an error of {self.targets[index]:.3g}{self._caveat}"
        return self._side_by_side(title, times)

    def target_shares(self) -> Table:
        """The share of the targets that each algorithm's runs reach, in each dimension."""
        dims, is_hit = sorted(set(self.dims)), np.isfinite(self.target_nfev)
        shares = np.array([is_hit[np.equal(self.dims, d)].mean(axis=(0, 2, 3)) for d in dims])
        rows = [[name, *row] for name, row in zip(self.algorithms, shares.T.tolist(), strict=True)]
        bold = frozenset((column - 1, row + 1) for row, column in _least_of_rows(-shares))
        span = f"{len(self.targets)} targets from {self.targets[0]:g} to {self.targets[-1]:g}"
        header = ["Algorithm", *(f"D={dim}" for dim in dims)]
        return Table(f"Share of {span} that runs reach", header, rows, bold)

    def ranks(self) -> Table:
        """The Friedman ranks, with the p-value in the title."""
        title = f"Average ranks (Friedman p = {self.friedman_p_value:.2g})"
        return Table(title, ["Algorithm", "Average rank"], list(self.average_ranks.items()))

    def wilcoxon(self, control: str | None = None, alpha: float = 0.05) -> Table:
        """On how many problems `control` (by default the best ranked) beats each other algorithm.

        Two-sided rank-sum tests on the runs, Holm-corrected over the problems of each pair.
        """
        control, alpha = self._control(control), checks.number("alpha", alpha, 0, 1)
        verdicts = self._verdicts(control, alpha)
        rows: list[Sequence[Entry]] = [
            (rival, *map(found.count, _MARKS)) for rival, found in verdicts.items()
        ]
        title = f"{control} against the others (Wilcoxon rank-sum, Holm-corrected, alpha = {alpha})"
        return Table(title, ["Rival", "Win", "Tie", "Loss"], rows)

    def signed_ranks(self, control: str | None = None) -> Table:
        """Wilcoxon's signed-rank test of `control` (by default the best ranked) across problems.

        It is two-sided, takes the mean errors, and leaves out problems on which the two tie. R+ is
        the sum of the ranks where `control` is better. Holm's correction is over the rivals.
        """
        control = self._control(control)
        means = dict(zip(self.algorithms, self.mean_errors.T, strict=True))
        ours = means.pop(control)
        tests = [tables.signed_rank_test(ours, theirs) for theirs in means.values()]
        corrected = tables.holm(np.array([p_value for _, _, p_value in tests])).tolist()
        rows = [
            (rival, Score(plus), Score(minus), p_value, holm)
            for rival, (plus, minus, p_value), holm in zip(means, tests, corrected, strict=True)
        ]
        title = (
            f"{control} against the others across problems (Wilcoxon signed-rank on mean errors; "
            f"R+ favours {control})"
        )
        return Table(title, ["Rival", "R+", "R\N{MINUS SIGN}", "p", "p (Holm)"], rows)

    def u_scores(self, target: float | None = None) -> Table:
        """The U-scores of Price, Kumar and Suganthan (2023), with their total. Higher is better.

        On each problem, an algorithm gets a point for each pair of its own run and a rival's that
        it wins, and a half for a tie. The run that reaches `target` sooner wins or, if neither
        does, the one with the lower final error. `target` is as in `ert`.
        """
        index = self._target_index(target)
        scores = np.array(list(map(tables.u_scores, self.target_nfev[..., index], self._tied)))
        scores = np.vstack([scores, scores.sum(axis=0)])
        names = [*self.problems, "Total"]
        rows: list[list[Entry]] = [
            [name, *map(Score, row)] for name, row in zip(names, scores, strict=True)
        ]
        title = (
            f"U-scores (higher is better), by the evaluations to an error of "
            f"{self.targets[index]:.3g}{self._caveat}, and then by the final error"
        )
        return Table(title, ["Problem", *self.algorithms], rows, _least_of_rows(-scores))

    def select(
        self,
        *,
        algorithms: Sequence[str] | None = None,
        problems: Sequence[str] | None = None,
        dim: int | None = None,
    ) -> "Study":
        """The study of some of these algorithms and problems, or of one dimension."""
        rows = [position("problem", p, self.problems) for p in problems or self.problems]
        rows = [row for row in rows if dim in (None, self.dims[row])]
        if not rows:
            raise ValueError(
                f"dim={dim!r} leaves no problem. Choose from {sorted(set(self.dims))}."
            )
        columns = [position("algorithm", a, self.algorithms) for a in algorithms or self.algorithms]
        return dataclasses.replace(
            self,
            problems=tuple(self.problems[row] for row in rows),
            algorithms=tuple(self.algorithms[column] for column in columns),
            scheme_names=[self.scheme_names[column] for column in columns],
            settings=[[self.settings[row][column] for column in columns] for row in rows],
            **{name: getattr(self, name)[rows][:, columns] for name in ARRAYS.values()},
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Writes one `.npz` file, atomically."""
        header = dict(vars(self))
        arrays = {name: header.pop(field) for name, field in ARRAYS.items()}
        arrays["targets"] = header.pop("targets")
        header["lineup"] = header.pop("_lineup")
        _FORMAT.write(Path(path), header, arrays)

    def to_iohanalyzer(self, folder: str | PathLike[str]) -> None:
        """Writes every run's errors into a new folder, in the format that IOHanalyzer reads."""
        outcomes: dict[str, dict[str, Outcome]] = {label: {} for label in self.algorithms}
        for p, a in np.ndindex(self.errors.shape[:2]):
            arrays = {name: getattr(self, field)[p, a] for name, field in ARRAYS.items()}
            outcomes[self.algorithms[a]][self.problems[p]] = Outcome(arrays, self.settings[p][a])
        iohanalyzer.export(outcomes, self.targets, Path(folder))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Study":
        """Reads a file of `save`, or the folder of a finished `compare`."""
        file = Path(path, FILE_NAME) if Path(path).is_dir() else Path(path)
        header, arrays = _FORMAT.read(file)
        arrays = {ARRAYS.get(name, name): array for name, array in arrays.items()}
        fields: dict[str, Any] = header | arrays | {"_lineup": header.get("lineup", ())}
        fields |= {name: tuple(header[name]) for name in ("problems", "algorithms")}
        known = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: value for name, value in fields.items() if name in known})

    def _control(self, label: str | None) -> str:
        if label is None:
            return next(iter(self.average_ranks))
        return self.algorithms[position("control", label, self.algorithms)]

    def _verdicts(self, control: str, alpha: float) -> dict[str, list[int]]:
        errors = dict(zip(self.algorithms, self._tied.swapaxes(0, 1), strict=True))
        ours = errors.pop(control)
        return {rival: tables.verdicts(ours, theirs, alpha) for rival, theirs in errors.items()}

    def _side_by_side(self, title: str, numbers: np.ndarray) -> Table:
        rows = [[name, *row] for name, row in zip(self.problems, numbers.tolist(), strict=True)]
        return Table(title, ["Problem", *self.algorithms], rows, _least_of_rows(numbers))

    def _target_index(self, target: float | None) -> int:
        if target is None:
            target = self.targets.min(where=self.targets >= self.floor, initial=self.targets[0])
        matches = np.isclose(self.targets, checks.number("target", target), rtol=1e-2, atol=0)
        if not matches.any():
            raise ValueError(
                f"target={target} was not recorded. Choose one of Study.targets, which run from "
                f"{self.targets[0]:g} to {self.targets[-1]:g}, or pass targets to compare."
            )
        return int(np.argmin(np.abs(self.targets - target)))

    @property
    def _caveat(self) -> str:
        is_exact = all("targets" in settings for row in self.settings for settings in row)
        return "" if is_exact else " (at most: some hits are read from the curves' samples)"

    @property
    def _tied(self) -> np.ndarray:
        return tables.tied(self.errors, self.floor)

    @property
    def _conditions(self) -> str:
        return f"over {self.errors.shape[2]} runs (runs that end within {self.floor:g} count as 0)"

    def __repr__(self) -> str:
        return f"{self.means()}\n{self.ranks()}"

    def _repr_html_(self) -> str:
        return self.means().to_html() + self.ranks().to_html()


def _deviation(errors: np.ndarray) -> float:
    with np.errstate(invalid="ignore", over="ignore"):
        return float(errors.std(ddof=1)) if len(errors) > 1 else np.nan


def _least_of_rows(numbers: np.ndarray) -> frozenset[tuple[int, int]]:
    """Their places in a table whose first column holds labels."""
    least = np.argwhere((numbers == numbers.min(axis=1, keepdims=True)) & np.isfinite(numbers))
    return frozenset((int(row), int(column) + 1) for row, column in least)


def position(name: str, label: str, labels: Sequence[str]) -> int:
    if label not in labels:
        raise ValueError(f"{name}={label!r} is not in the study. Choose from: {', '.join(labels)}.")
    return labels.index(label)
