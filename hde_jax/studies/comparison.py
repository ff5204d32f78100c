"""Running every algorithm on every problem."""

import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from jax.typing import ArrayLike

from hde_jax import checks, versions
from hde_jax.algorithms.base import Algorithm
from hde_jax.core.tiling import platform_of
from hde_jax.driver.monitor import progress_bar
from hde_jax.machine import core_count
from hde_jax.problems.catalogue import Problem
from hde_jax.studies import labels
from hde_jax.studies.cell_files import CellFolder
from hde_jax.studies.cells import Cell, Outcome
from hde_jax.studies.peers import Peer
from hde_jax.studies.study import ARRAYS, FILE_NAME, STANDARD_TARGETS, Study

_FLOORS = {"float64": 1e-8, "float32": 1e-4}
_NOTE = (
    "hde-jax: this exception's attribute hde_result is a Study of the work so far, and hde_cells "
    "has one for each finished pair of a problem and an algorithm."
)
Contender = Algorithm[Any] | Peer | str
_Grid = dict[tuple[str, str], list[Cell]]  # the instances, by the labels of problem and algorithm


class IohProblem(Protocol):
    @property
    def meta_data(self) -> object: ...


def compare(
    algorithms: Sequence[Contender] | Mapping[str, Contender | Mapping[str, object]],
    problems: Sequence[Problem | str | IohProblem],
    runs: int = 30,
    *,
    dim: int | Sequence[int] | None = None,
    max_evals: int | Callable[[int], int] | None = None,
    seed: ArrayLike = 0,
    floor: float | None = None,
    folder: str | PathLike[str] | None = None,
    progress: bool = True,
    instances: Iterable[int] | None = None,
    targets: Sequence[float] | np.ndarray | None = None,
    **options: object,
) -> Study:
    """Runs each algorithm on each problem and returns a `Study`.

    An exception, or Ctrl-C's, has a study of the finished problems in its attribute `hde_result`.
    Its `hde_cells` maps each finished pair of a problem and an algorithm to a study of that pair.

    ```python
    study = hde.compare(["dhde"], ["sphere", "rastrigin"], runs=5, dim=2, max_evals=2000)
    print(study.summary())
    ```

    Args:
        algorithms: Names, objects or `Peer`s, or a dict from labels to them. In a dict, a value
            may also hold options of its own, as in `{"algorithm": "jde", "polish": True}`.
        problems: `problems.Problem` objects, names of built-in problems, or problems of `ioh`.
        runs: Independent runs on each problem, or on each of its instances.
        dim: The dimension of the problems that are given by name, or several.
        max_evals: The budget of each run, or a function from the dimension to it. The default is
            10,000 D.
        seed: An int or a JAX key, used for every cell. Each instance derives its own from it.
        floor: Errors within it tie and count as a success. The default is 1e-8 in float64 and
            1e-4 in float32.
        folder: Where to save each finished cell and the whole study. A later call reuses the
            cells whose settings, code and data are unchanged, after checking a few values.
        progress: Show a progress bar with the time left.
        instances: The numbers of the instances of BBOB functions that are given by name.
        targets: The errors for which the first hit of each run is recorded. The default is COCO's
            51 targets from 100 down to 1e-8.
        options: `polish`, `target`, `xtol`, `stall_evals`, `max_time`, `x0`, `dtype`,
            `equality_tolerance`, `batch_size` and `devices`, as in `minimize`. Here `target` is
            an error, so `target=1e-8` ends each run once it has solved its problem.
    """
    runs, progress = checks.whole_number("runs", runs), checks.flag("progress", progress)
    floor = None if floor is None else checks.number("floor", floor, 0)
    targets = STANDARD_TARGETS if targets is None else _easiest_first(targets)
    columns, rows = labels.columns(algorithms, options), labels.rows(problems, dim, instances)
    saved = None if folder is None else CellFolder(Path(folder, "cells"))
    grid: _Grid = {pair: [] for pair in itertools.product(rows, columns)}
    latest: dict[tuple[str, int], Cell] = {}
    for row, column in grid:
        size = labels.dimension(rows[row][0])
        for problem in rows[row]:
            latest[column, size] = Cell(
                label=f"{column} on {row}",
                algorithm=columns[column].algorithm,
                problem=problem,
                runs=runs,
                seed=seed,
                max_evals=max_evals(size) if callable(max_evals) else max_evals,
                targets=targets,
                options=columns[column].options,
                default_dtype="float32" if saved and saved.began_in_float32 else None,
                sibling=latest.get((column, size)),
            )
            grid[row, column].append(latest[column, size])
    cells = list(itertools.chain(*grid.values()))
    if floor is None:
        floor = max(_FLOORS[cell.settings["dtype"]] for cell in cells)
    try:
        _run_all(cells, saved, progress)
    except BaseException as error:
        _attach_finished(error, grid, floor)
        raise
    study = _study_of(grid, list(rows), list(columns), floor)
    for label, errors in zip(rows, study.errors, strict=True):
        if (errors < -study.floor).any():
            checks.warn(
                f"Runs on {label!r} ended below its optimum of {rows[label][0].optimum}, which "
                "counts as success. Give the Problem its true optimum; ranks are not affected.",
                UserWarning,
            )
    if folder is not None:
        study.save(Path(folder, FILE_NAME))
    return study


def _easiest_first(targets: Sequence[float] | np.ndarray) -> np.ndarray:
    given = np.ravel(targets)
    if given.dtype.kind not in "iuf" or given.size == 0 or not np.isfinite(given).all():
        raise ValueError(f"targets={targets!r} is not valid. Pass one or more finite errors.")
    return np.unique(given.astype(float))[::-1]


def _run_all(cells: Sequence[Cell], folder: CellFolder | None, progress: bool) -> None:
    """Gives each cell its outcome."""
    lock, shown = threading.Lock(), dict.fromkeys(cells, 0)

    def report(cell: Cell, share: float) -> None:
        with lock:
            done = round(share * cell.evaluations)
            bar.set_postfix_str(cell.label, refresh=False)
            bar.update(done - shown[cell])
            shown[cell] = done

    @versions.with_these_settings
    def run(cell: Cell) -> None:
        with cell.in_its_precision():
            cell.outcome = folder.load(cell) if folder else None
            if cell.outcome is None:
                arrays, points = cell.compute(functools.partial(report, cell) if progress else None)
                cell.outcome = Outcome(arrays, cell.settings)
                if folder:
                    folder.save(cell, arrays, points[np.argmin(arrays["errors"])])
        report(cell, 1)

    # A cell keeps a core busy with each of its runs, so cells of few runs go side by side.
    threads = max(1, core_count() // cells[0].runs) if platform_of(None) == "cpu" else 1
    with progress_bar(sum(cell.evaluations for cell in cells), progress) as bar:
        for cell in cells:
            if threads == 1 or not cell.suits_a_thread:
                run(cell)
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(run, [cell for cell in cells if cell.outcome is None]))


def _attach_finished(error: BaseException, grid: _Grid, floor: float) -> None:
    """Makes the finished cells reachable from an exception, or from Ctrl-C's."""
    pairs = [pair for pair, cells in grid.items() if all(cell.outcome for cell in cells)]
    if not pairs:
        return
    columns = [column for row, column in pairs if row == pairs[0][0]]
    rows = dict.fromkeys(row for row, _ in pairs)
    whole = [row for row in rows if all((row, column) in pairs for column in columns)]
    vars(error)["hde_result"] = _study_of(grid, whole, columns, floor)
    vars(error)["hde_cells"] = {pair: _study_of(grid, pair[:1], pair[1:], floor) for pair in pairs}
    notes = [note for note in getattr(error, "__notes__", []) if not note.startswith("hde-jax:")]
    vars(error)["__notes__"] = [*notes, _NOTE]


def _study_of(grid: _Grid, rows: Sequence[str], columns: Sequence[str], floor: float) -> Study:
    first_row = [grid[rows[0], column][0] for column in columns]
    pools = [list(getattr(cell.algorithm, "scheme_names", ())) for cell in first_row]
    schemes = max(map(len, pools))
    outcomes = [[_pooled(grid[row, column], schemes) for column in columns] for row in rows]
    arrays: dict[str, Any] = {
        field: np.array([[each.arrays[name] for each in row] for row in outcomes])
        for name, field in ARRAYS.items()
    }
    return Study(
        problems=tuple(rows),
        algorithms=tuple(columns),
        scheme_names=pools,
        floor=floor,
        settings=[[each.settings for each in row] for row in outcomes],
        targets=first_row[0].targets,
        **arrays,
    )


def _pooled(instances: Sequence[Cell], schemes: int) -> Outcome:
    """The runs of all instances, one instance after another, with the shares of so many schemes."""
    outcomes = [cell.outcome for cell in instances if cell.outcome]
    arrays = {name: np.concatenate([each.arrays[name] for each in outcomes]) for name in ARRAYS}
    shares = np.mean([each.arrays["scheme_shares"] for each in outcomes], axis=0)
    padding = (0, 0), (0, schemes - shares.shape[1])
    arrays["scheme_shares"] = np.pad(shares, padding, constant_values=np.nan)
    numbers = [cell.problem.instance for cell in instances]
    pooling = {} if numbers == [None] else {"instances": numbers}
    return Outcome(arrays, outcomes[0].settings | pooling)
