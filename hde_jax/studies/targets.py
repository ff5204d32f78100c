"""Targets: errors to reach, and the evaluations that runs take to reach them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

STANDARD = np.array([10.0 ** (k / 5) for k in range(10, -41, -1)])  # COCO's 51, from 100 to 1e-8


def checked(targets: ArrayLike | None) -> np.ndarray:
    """From the easiest to the hardest."""
    if targets is None:
        return STANDARD
    given = np.ravel(targets)
    if given.dtype.kind not in "iuf" or given.size == 0 or not np.isfinite(given).all():
        raise ValueError(f"targets={targets!r} is not valid. Pass one or more finite errors.")
    return np.unique(given.astype(float))[::-1]


def as_values(targets: np.ndarray, optimum: float, dtype: np.dtype) -> np.ndarray:
    """The objective's values that reach the targets, rounded so that none is easier."""
    with np.errstate(over="ignore"):
        values = (optimum + targets).astype(dtype)
    is_easier = values.astype(float) - optimum > targets
    return np.where(is_easier, np.nextafter(values, dtype.type(-np.inf)), values)


def first_hits(nfev: np.ndarray, errors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """From samples [..., sample] to [..., target]; infinite where no sample reaches a target."""
    hits = [np.where(errors <= target, nfev, np.inf).min(axis=-1) for target in targets]
    return np.stack(hits, axis=-1)


def expected_running_time(hits: np.ndarray, spent: np.ndarray) -> np.ndarray:
    """Over the last axis: the evaluations of all runs up to their hits, per successful run."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.minimum(hits, spent).sum(axis=-1) / np.isfinite(hits).sum(axis=-1))


def sampled_hits(arrays: Mapping[str, np.ndarray], targets: np.ndarray) -> np.ndarray:
    """Upper bounds on the evaluations to each target, from the samples of the curves."""
    # Under constraints, a curve starts with values of infeasible points, which may be lower.
    settled = np.maximum.accumulate(arrays["curves"][..., ::-1], axis=-1)[..., ::-1]
    errors = np.maximum(settled, arrays["errors"][..., None])
    return first_hits(arrays["curve_nfev"], errors, targets)
