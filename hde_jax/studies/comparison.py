"""Running every algorithm on every problem."""

import collections
import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from tqdm.auto import tqdm

from hde_jax import checks
from hde_jax.algorithms.base import Algorithm
from hde_jax.algorithms.names import resolve
from hde_jax.problems.catalogue import Problem, get
from hde_jax.studies.cells import Cell
from hde_jax.studies.study import ARRAYS, FILE_NAME, Study

_FLOORS = {"float64": 1e-8, "float32": 1e-4}


def compare(
    algorithms: Sequence[Algorithm | str] | Mapping[str, Algorithm | str],
    problems: Sequence[Problem | str],
    runs: int = 30,
    *,
    dim: int | None = None,
    max_evals: int | None = None,
    seed: ArrayLike = 0,
    floor: float | None = None,
    folder: str | PathLike[str] | None = None,
    progress: bool = True,
) -> Study:
    """Runs each algorithm on each problem and returns a `Study`.

    Args:
        algorithms: Names or objects, or a dict from labels to them.
        problems: `problems.Problem` objects, or names of built-in problems.
        runs: Independent runs in each cell.
        dim: The dimension of the problems that are given by name.
        max_evals: The budget of each run. The default is 10,000 D.
        seed: An int or a JAX key, used for every cell.
        floor: Errors within it tie and count as a success. The default is 1e-8 in float64 and
            1e-4 in float32.
        folder: Where to save each finished cell and the whole study. A later call reuses the
            cells whose settings, code and data are unchanged.
        progress: Show a progress bar with the time left.
    """
    runs = checks.whole_number("runs", runs)
    floor = None if floor is None else checks.number("floor", floor, 0)
    by_label, listed = _labelled_algorithms(algorithms), _labelled_problems(problems, dim)
    grid = [[Cell(a, p, runs, seed, max_evals) for a in by_label.values()] for p in listed.values()]
    cells = [cell for row in grid for cell in row]
    cell_folder = None if folder is None else Path(folder, "cells")
    if cell_folder is not None:
        cell_folder.mkdir(parents=True, exist_ok=True)
    results = [cell.results(cell_folder) for cell in tqdm(cells, unit="cell", disable=not progress)]

    schemes = max(result["scheme_shares"].shape[1] for result in results)
    for result in results:
        padding = (0, 0), (0, schemes - result["scheme_shares"].shape[1])
        result["scheme_shares"] = np.pad(result["scheme_shares"], padding, constant_values=np.nan)
    stacked = {name: np.stack([result[name] for result in results]) for name in ARRAYS}
    study = Study(
        tuple(listed),
        tuple(by_label),
        **{
            name: a.reshape(len(listed), len(by_label), *a.shape[1:]) for name, a in stacked.items()
        },
        scheme_names=[list(algorithm.scheme_names) for algorithm in by_label.values()],
        floor=_FLOORS[cells[0].settings["dtype"]] if floor is None else floor,
        settings=[[cell.settings for cell in row] for row in grid],
    )
    for label, errors in zip(listed, study.errors, strict=True):
        if (errors < -study.floor).any():
            warnings.warn(
                f"Runs on {label!r} ended below its optimum of {listed[label].optimum}, which "
                "counts as success. Give the Problem its true optimum; ranks are not affected.",
                stacklevel=2,
            )
    if folder is not None:
        study.save(Path(folder, FILE_NAME))
    return study


def _labelled_algorithms(algorithms: Any) -> dict[str, Algorithm]:
    if isinstance(algorithms, Mapping):
        pairs = [(str(label), algorithm) for label, algorithm in algorithms.items()]
    else:
        listed = [algorithms] if isinstance(algorithms, str | Algorithm) else algorithms
        pairs = [(a if isinstance(a, str) else _label(resolve(a)), a) for a in listed]
    return _unique("algorithms", [(label, resolve(algorithm)) for label, algorithm in pairs])


def _label(algorithm: Algorithm) -> str:
    """The class, with the settings that are not its defaults."""
    changed = []
    for field in dataclasses.fields(algorithm):
        value = getattr(algorithm, field.name)
        if value != field.default:
            shown = "+".join(algorithm.scheme_names) if field.name == "pool" else value
            changed.append(f"{field.name}={getattr(shown, '__name__', shown)}")
    return type(algorithm).__name__ + (f"({', '.join(changed)})" if changed else "")


def _labelled_problems(problems: Any, dim: int | None) -> dict[str, Problem]:
    given, listed = [problems] if isinstance(problems, str | Problem) else list(problems), []
    if dim is not None and not any(isinstance(problem, str) for problem in given):
        raise ValueError(f"dim={dim} applies to problems given by name, and none is. Leave it out.")
    for problem in given:
        if not isinstance(problem, str | Problem):
            raise TypeError(
                f"problems holds {problem!r}. Pass names, or objects made by "
                "hde_jax.problems.Problem(name, fun, bounds)."
            )
        if isinstance(problem, str) and dim is None:
            raise ValueError(f"The problem {problem!r} is given by name. Pass dim as well.")
        listed.append(get(problem, dim or 0) if isinstance(problem, str) else problem)
    names = collections.Counter(problem.name for problem in listed)
    labels = [
        f"{p.name} (D={len(p.bounds)})"
        if names[p.name] > 1 and hasattr(p.bounds, "__len__")
        else p.name
        for p in listed
    ]
    return _unique("problems", list(zip(labels, listed, strict=True)))


def _unique(name: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if not pairs:
        raise ValueError(f"{name} is empty. Pass at least one.")
    label, count = collections.Counter(label for label, _ in pairs).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{name} has the label {label!r} {count} times. Give each its own.")
    return dict(pairs)
