"""Saved cells. One is reused only if its settings match and the problem still agrees with it."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from hde_jax.algorithms.base import Algorithm
from hde_jax.fingerprint import digest
from hde_jax.problems import bbob
from hde_jax.saving import probes
from hde_jax.saving.file_format import FileFormat
from hde_jax.saving.migration import released_digest
from hde_jax.saving.probes import VIOLATION, Agreement, Probes, Tolerance
from hde_jax.studies.cells import (
    Arrays,
    Cell,
    Outcome,
    plain_options,
    rounded_targets,
    sampled_hits,
)

_FORMAT = FileFormat("hde-jax study cell", 4)
_RANDOM_PROBES = 3
_PLAIN_SETTINGS = (
    *("algorithm", "problem", "dimension", "optimum"),
    *("runs", "seed", "max_evals", "dtype"),
)
_BBOB_TOLERANCE = 1e-3  # its rugged functions magnify the rounding of another processor


class CellFolder:
    """The saved cells of a study, among which may be those of earlier releases."""

    def __init__(self, path: Path) -> None:
        path.mkdir(parents=True, exist_ok=True)
        self._path = path
        headers = {file: _FORMAT.read(file)[0] for file in sorted(path.glob("[!.]*.npz"))}
        adopted = {header.get("adopted") for header in headers.values()}
        released = {file: header for file, header in headers.items() if header["version"] < 4}
        self._unclaimed = {file: released[file] for file in released if file.name not in adopted}
        settings = [header["settings"] for header in released.values()]
        by_default = {each["dtype"] for each in settings if "dtype" not in each.get("options", {})}
        self.began_in_float32 = by_default == {"float32"}

    def load(self, cell: Cell) -> Outcome | None:
        """A saved cell that is still valid."""
        for path in sorted(self._path.glob(f"{digest(cell.settings)}-*.npz")):
            header, arrays = _FORMAT.read(path)
            saved = Probes.take_from(arrays, "probes")
            if header["settings"] == cell.settings and saved and _still_holds(cell, saved, arrays):
                return _completed(cell, arrays)
        for path, header in self._unclaimed.items():
            if _has_settings(cell, header) and (arrays := self._adopt(cell, path)):
                return _completed(cell, arrays)
        return None

    def save(
        self, cell: Cell, arrays: Arrays, best_point: np.ndarray, adopted: str | None = None
    ) -> None:
        """`adopted` names a released file, which from now on answers only through this one."""
        drawn = probes.random_points(cell.job, _RANDOM_PROBES)
        points = np.vstack([best_point, drawn]).astype(drawn.dtype)
        found = probes.measured(cell.job, points, _rounding(cell))
        least = None if cell.problem.noiseless is None else arrays["errors"].min()
        # The values are part of the name, so that the cell of another problem is kept beside it.
        path = self._path / f"{digest(cell.settings)}-{digest(found.values, least)[:8]}.npz"
        header = {"settings": cell.settings, "adopted": adopted}
        _FORMAT.write(path, header, {**arrays, **found.named("probes")})

    def _adopt(self, cell: Cell, path: Path) -> Arrays:
        """Versions up to 3 hash code as bytecode, so their values have to speak for them."""
        header, arrays = _FORMAT.read(path)
        drawn = probes.random_points(cell.job, _RANDOM_PROBES)
        are_close = functools.partial(np.allclose, rtol=_rounding(cell), atol=0, equal_nan=True)
        if header["version"] == 1:  # which holds no probes
            best_point, holds = drawn[0], are_close(cell.initial_errors(), arrays["curves"][:, 0])
        else:
            saved = Probes.take_from(arrays, "probes") or _probes_of_version_2(arrays)
            best_point = saved.points[0]
            holds = are_close(saved.points[1:], drawn) and _still_holds(cell, saved, arrays)
            holds = holds and _is_still_feasible(cell, best_point, arrays["errors"])
        if holds and cell.users_code:  # which only its first run can show
            first, _ = dataclasses.replace(cell, runs=1, sibling=None).compute(None)
            holds = np.allclose(first["curves"], arrays["curves"][:1], 1e-6, _rounding(cell))
        if not holds:
            return {}
        self.save(cell, arrays, best_point, adopted=path.name)
        return arrays


def _rounding(cell: Cell) -> float:
    return 100 * float(np.finfo(cell.job.setup.space.dtype).eps)


def _completed(cell: Cell, arrays: Arrays) -> Outcome:
    """Older files lack the first errors, and those of version 1 the hits."""
    arrays = {"first_errors": np.full(cell.runs, np.nan)} | arrays
    if "target_nfev" in arrays:
        return Outcome(arrays, cell.settings)
    # By the missing setting, a study knows that its hits are upper bounds.
    settings = {name: value for name, value in cell.settings.items() if name != "targets"}
    return Outcome(arrays | {"target_nfev": sampled_hits(arrays, cell.targets)}, settings)


def _still_holds(cell: Cell, saved: Probes, arrays: Arrays) -> bool:
    """The first probe is at the point of the least error, which also checks `noiseless`."""
    least, tolerance = arrays["errors"].min(), Tolerance(_rounding(cell), saved.magnitudes())
    if cell.problem.noiseless is not None and np.isfinite(least):
        size = abs(least) + abs(cell.problem.optimum) + saved.magnitudes()[0]
        if not abs(cell.noiseless_errors(saved.points[:1])[0] - least) <= _rounding(cell) * size:
            return False
    if isinstance(cell.problem.fun, bbob.Function):
        tolerance = Tolerance(_BBOB_TOLERANCE, np.ones(1))
    expected = Agreement.SAME if len(saved.values) == 1 else Agreement.WITHIN_NOISE
    return probes.agreement(cell.job, saved, tolerance, may_fail=True) is expected


def _is_still_feasible(cell: Cell, best_point: np.ndarray, errors: np.ndarray) -> bool:
    """Version 2 holds no probes of the constraints, so its best point is checked instead."""
    is_returned = cell.problem.noiseless is not None
    if not cell.job.source.constraints or is_returned or not np.isfinite(errors).any():
        return True
    found = probes.measured(cell.job, best_point[None], _rounding(cell))
    return bool((found.values[..., VIOLATION:][..., :1] <= np.sqrt(_rounding(cell))).all())


def _has_settings(cell: Cell, header: dict[str, Any]) -> bool:
    """Whether a released file has the cell's settings, apart from the hashes of code."""
    saved, problem = header["settings"], cell.problem
    if any(saved[name] != cell.settings[name] for name in _PLAIN_SETTINGS):
        return False
    if header["version"] == 1:
        is_plain = not cell.options and problem.noiseless is None and problem.instance is None
        return is_plain and isinstance(cell.algorithm, Algorithm)
    hashed = released_digest if header["version"] == 2 else digest
    has_no_noiseless = saved["noise"] == hashed(None, getattr(problem.fun, "noisy", False))
    return (
        saved["instance"] == problem.instance
        and saved["options"] == plain_options(cell.options, hashed)
        and saved["targets"] == hashed(rounded_targets(cell.targets))
        and has_no_noiseless == (problem.noiseless is None)
    )


def _probes_of_version_2(arrays: Arrays) -> Probes:
    """It probes the objective alone, with one key for all points."""
    points, values = arrays.pop("probe_points"), arrays.pop("probe_values")
    key = np.random.default_rng(0).integers(2**32, size=(1, 2), dtype=np.uint32)
    values = np.where(np.isinf(values), np.inf, values)
    return Probes(points, np.repeat(key, len(points), axis=0), values[..., None])
