"""Noticing when float32 cannot tell a Python objective's values apart."""

import math
from typing import Any

import numpy as np

from hde_jax import checks
from hde_jax.arguments.precision import USE_FLOAT64

_SAMPLE_SIZE = 64
_LARGEST = float(np.finfo(np.float32).max)
_SMALLEST = float(np.finfo(np.float32).tiny)  # XLA flushes anything smaller to zero
_FEWEST_LEVELS = 1e5  # on a quadratic, fewer leave x uncertain by over 0.1% of the box


class RoundingWatch:
    """Watches an objective's values before they are rounded to float32, and warns at most once."""

    def __init__(self, sign: int) -> None:
        self._sign, self._has_warned = sign, False
        self._sample: list[float] = []

    def note(self, values: list[float]) -> None:
        if len(self._sample) < _SAMPLE_SIZE:
            self._sample += filter(math.isfinite, values)
            if len(self._sample) >= _SAMPLE_SIZE:
                self._check_sample()
        best = min(values) if self._sign > 0 else max(values)
        if -math.inf < self._sign * best < -_LARGEST:
            self._warn(best)

    def finish(self, best_values: np.ndarray) -> None:
        """Warns if too few float32 numbers lie between a typical value and the best one."""
        self._check_sample()
        distinct, found = np.unique(self._sample), best_values[np.isfinite(best_values)]
        if len(distinct) < 2 or not len(found):
            return
        best = self._sign * float(np.min(self._sign * found))
        step = max(float(np.spacing(np.float32(abs(best)))), _SMALLEST)
        if np.median(np.abs(distinct - best)) < _FEWEST_LEVELS * step:
            self._warn(best)

    def _check_sample(self) -> None:
        distinct = np.unique(self._sample)
        with np.errstate(over="ignore", under="ignore"):
            rounded = np.where(np.abs(distinct) < _SMALLEST, 0, distinct).astype(np.float32)
        levels = np.count_nonzero(np.isfinite(np.unique(rounded)))
        is_flat = len(distinct) == 1 < len(self._sample) and abs(distinct[0]) > 2**24
        if 2 * levels < len(distinct) or is_flat:
            self._warn(distinct[-1])

    def _warn(self, example: float) -> None:
        if not self._has_warned:
            self._has_warned = True
            checks.warn(
                f"The objective's values (such as {example:.9g}) overflow, underflow or tie in "
                f"float32, so the best point may be missed. {USE_FLOAT64}, or shift and rescale "
                "them."
            )


class FrontRoundingWatch(RoundingWatch):
    """Watches each of several objectives."""

    def __init__(self, count: int) -> None:
        self._watches = [RoundingWatch(sign=1) for _ in range(count)]

    def note(self, values: list[Any]) -> None:
        for watch, column in zip(self._watches, np.transpose(values).tolist(), strict=True):
            watch.note(column)

    def finish(self, best_values: np.ndarray) -> None:
        """How finely the front itself is resolved is checked on the result."""
        for watch in self._watches:
            watch.finish(np.zeros(0))
