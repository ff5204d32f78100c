"""Saved cells. One is reused only if its settings match and the objective still agrees with it."""

from pathlib import Path
from typing import Any

import numpy as np

from hde_jax.algorithms.base import Algorithm
from hde_jax.inputs.fingerprint import digest
from hde_jax.problems import bbob
from hde_jax.storage import FileFormat
from hde_jax.studies.cells import Arrays, Cell
from hde_jax.studies.evaluator import Evaluator
from hde_jax.studies.targets import sampled_hits

_FORMAT = FileFormat("hde-jax study cell", 2)
_RANDOM_PROBES = 3
_NOISY_REPEATS = 6
_NOISY_DEVIATIONS = 4
_BBOB_TOLERANCE = 1e-3  # its rugged functions magnify the rounding of another processor


def load(cell: Cell, folder: Path) -> tuple[Arrays, dict[str, Any]] | None:
    """The arrays and settings of a saved cell that is still valid."""
    for path in sorted(folder.glob(f"{digest(cell.settings)}-*.npz")):
        header, arrays = _FORMAT.read(path)
        points, values = arrays.pop("probe_points"), arrays.pop("probe_values")
        if header["settings"] == cell.settings and _still_gives(cell, points, values):
            return arrays, cell.settings
    return _load_version_1(cell, folder)


def save(cell: Cell, folder: Path, arrays: Arrays, returned_points: np.ndarray) -> None:
    evaluator = Evaluator(cell.job)
    lower, upper = evaluator.bounds.T
    size = _RANDOM_PROBES, len(lower)
    drawn = evaluator.decode(np.random.default_rng(0).uniform(lower, upper, size))
    points = np.vstack([returned_points[np.argmin(arrays["errors"])], drawn]).astype(drawn.dtype)
    values = _probe(evaluator, points, 1)
    if not np.array_equal(values[:, :1], _probe(evaluator, points[:1], 1), equal_nan=True):
        values = _probe(evaluator, points, _NOISY_REPEATS)
    # The values are part of the name, so that the cell of another objective is kept beside it.
    path = folder / f"{digest(cell.settings)}-{digest(values)[:8]}.npz"
    probes = {"probe_points": points, "probe_values": values}
    _FORMAT.write(path, {"settings": cell.settings}, arrays | probes)


def _probe(evaluator: Evaluator, points: np.ndarray, repeats: int) -> np.ndarray:
    """[repeat, point]. A `Noisy` objective gets the same keys each time."""
    rows = []
    for _ in range(repeats):
        try:
            rows.append(
                [evaluator(point[None], np.random.default_rng(0))[0][0] for point in points]
            )
        except Exception:  # a failure at these extra points must not cost the finished runs
            rows.append([np.nan] * len(points))
    return np.array(rows)


def _still_gives(cell: Cell, points: np.ndarray, saved: np.ndarray) -> bool:
    found = _probe(Evaluator(cell.job), points, len(saved))
    with np.errstate(invalid="ignore", over="ignore"):
        noise = np.sqrt(saved.var(axis=0) + found.var(axis=0))
        allowed = np.where(np.isfinite(noise), _NOISY_DEVIATIONS * noise, 0)
        if isinstance(cell.problem.fun, bbob.Function):
            allowed = _BBOB_TOLERANCE * (1 + np.abs(saved[0]))
        return _are_close(cell, found.mean(axis=0), saved.mean(axis=0), allowed)


def _are_close(cell: Cell, found: np.ndarray, saved: np.ndarray, allowed: Any = 0.0) -> bool:
    rounding = 100 * float(np.finfo(cell.job.setup.space.dtype).eps)
    return bool(np.isclose(found, saved, rtol=rounding, atol=allowed, equal_nan=True).all())


def _load_version_1(cell: Cell, folder: Path) -> tuple[Arrays, dict[str, Any]] | None:
    """Such a cell holds no probes, so its initial populations are evaluated again instead."""
    settings, problem = cell.version_1_settings, cell.problem
    path = folder / f"{digest(settings)}.npz"
    is_plain = not cell.options and problem.noiseless is None and problem.instance is None
    if not (is_plain and isinstance(cell.algorithm, Algorithm) and path.exists()):
        return None
    header, arrays = _FORMAT.read(path)
    if header["settings"] != settings:
        return None
    if not _are_close(cell, cell.first_errors(), arrays["curves"][:, 0]):
        return None
    return arrays | {"target_nfev": sampled_hits(arrays, cell.targets)}, settings
