"""Calling one `External` function on points: its batches, its cache and its failures."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from hde_jax.external import workers
from hde_jax.external.failures import Failure, FailureLog
from hde_jax.external.occupancy import Occupancy
from hde_jax.objectives.external import External
from hde_jax.space.layout import Layout
from hde_jax.tracing.functions import real_values, several_values
from hde_jax.trees import PyTree

_PLAIN_NUMBERS = frozenset({float, np.float64, np.float32})


class HostFunction:
    """Calls an objective, which gives a float per point, or a constraint, which gives a vector.

    With `is_several`, the objective gives a vector too. A point that has failed has a lone NaN.
    """

    def __init__(
        self,
        role: str,
        external: External,
        args: tuple[object, ...],
        layout: Layout,
        batch_size: int | None,
        failures: FailureLog | None = None,
        is_several: bool = False,
    ) -> None:
        self._role, self._external, self._batch_size = role, external, batch_size
        self._is_several = is_several
        # Always a copy, because users' functions may write to x or keep it.
        self._user_input: Callable[[np.ndarray], PyTree] = (
            np.ndarray.copy if layout.is_vector else lambda x: layout.unflatten(x.copy())
        )
        self._fn, self._args = external.fn, args
        self.occupancy = Occupancy(min(external.parallel, batch_size or external.parallel))
        has_workers = not workers.is_in_process(external) and external.takes_single_calls
        self.workers = external.parallel if has_workers else 0
        self._runner = workers.runner_for(external, args, batch_size, self.occupancy)
        self._parallel = external.parallel if external.batched else 1
        self._cache: dict[bytes, float | np.ndarray] = {}
        self._failures = failures or FailureLog()
        is_simple = not (external.cache or external.on_error == "skip" or is_several)
        is_plain = is_simple and role == "objective" and workers.is_in_process(external)
        self._is_plain_by_point = is_plain and not external.batched
        self._is_plain_batch = is_plain and external.batched and batch_size is None

    def call(self, points: np.ndarray, into: list[Any], deadline: float = math.inf) -> None:
        """Appends the points' values in order, but starts nothing new after the deadline."""
        if self._is_plain_by_point:
            self._call_by_point(points, into, deadline)
        elif self._is_plain_batch and len(points):
            into += self._rows(self._fn(self._user_input(points), *self._args), len(points))
        elif self._external.cache:
            self._call_uncached(points, into, deadline)
        else:
            self._call_all(points, into, deadline)

    def abandon(self) -> None:
        """Ends the calls that other threads wait for, if they run in our own workers."""
        getattr(self._runner, "abandon", lambda: None)()

    def _call_by_point(self, points: np.ndarray, into: list[float], deadline: float) -> None:
        """The fast path for a plain objective, where each microsecond of overhead counts."""
        for index in range(len(points)):
            returned = self._fn(self._user_input(points[index]), *self._args)
            if type(returned) not in _PLAIN_NUMBERS:
                returned = real_values(self._role, returned, np)[0]
            into.append(float(returned))
            if time.perf_counter() > deadline:
                return

    def _call_uncached(
        self, points: np.ndarray, into: list[float | np.ndarray], deadline: float
    ) -> None:
        keys = [point.tobytes() for point in points + 0.0]  # adding 0.0 turns -0.0 into 0.0
        new = {key: row for row, key in enumerate(keys) if key not in self._cache}
        found: list[float | np.ndarray] = []
        try:
            self._call_all(points[list(new.values())], found, deadline)
        finally:
            self._cache.update(zip(new, found, strict=False))
            for key in keys:
                if key not in self._cache:
                    break
                into.append(self._cache[key])

    def _call_all(
        self, points: np.ndarray, into: list[float | np.ndarray], deadline: float
    ) -> None:
        if not len(points):
            return
        pieces = self._split(points)
        inputs = [self._user_input(piece) for piece in pieces]
        with contextlib.closing(self._runner(inputs)) as outcomes:
            for index, (piece, outcome) in enumerate(zip(pieces, outcomes, strict=True)):
                if isinstance(outcome, Failure):
                    self._handle_failure(outcome, piece, into)
                else:
                    into.extend(self._rows(outcome, len(piece) if piece.ndim == 2 else 1))
                if index + 1 < len(pieces) and time.perf_counter() > deadline:
                    return

    def _split(self, points: np.ndarray) -> np.ndarray | list[np.ndarray]:
        """Returns the input of each call: one point, or several if the function is batched."""
        if not self._external.batched:
            return points
        count = max(self._parallel, math.ceil(len(points) / (self._batch_size or len(points))))
        return [points] if count == 1 else np.array_split(points, min(count, len(points)))

    def _rows(self, returned: Any, count: int) -> list[float] | list[np.ndarray]:
        if self._is_several:
            return self._rows_of_several(returned, count)
        is_objective = self._role == "objective"
        is_vector = type(returned) is np.ndarray and returned.shape == (count,)
        if is_objective and is_vector and returned.dtype.type in _PLAIN_NUMBERS:
            return returned.tolist()
        values = real_values(self._role, returned, np, count if is_objective else None)
        if count > 1 and np.shape(returned)[:1] != (count,):
            raise ValueError(
                f"The batched {self._role} returned shape {np.shape(returned)} for {count} "
                "points. It must return one row per point."
            )
        values = values.astype(float)
        return values.tolist() if is_objective else list(values.reshape(count, -1))

    def _rows_of_several(self, returned: Any, count: int) -> list[Any]:
        if not self._external.batched:
            returned = [returned]
        elif not hasattr(returned, "__len__") or len(returned) != count:
            raise ValueError(
                f"The batched objective returned {returned!r:.200} for {count} points. It must "
                "return one row per point, as np.column_stack([f1, f2]) does."
            )
        elif hasattr(returned, "to_numpy"):
            returned = returned.to_numpy()
        return [
            math.nan if _is_lone_failure(row) else several_values(row, np).astype(float)
            for row in returned
        ]

    def _handle_failure(
        self, failure: Failure, piece: np.ndarray, into: list[float | np.ndarray]
    ) -> None:
        if self._external.on_error == "raise":
            assert failure.error is not None
            raise failure.error
        if piece.ndim == 2 and len(piece) > 1:  # one bad point must not take its batch with it
            for point in piece:
                self._call_all(point[None], into, math.inf)
            return
        self._failures.add(self._role, self._user_input(piece.reshape(-1)), failure.description)
        into.append(math.nan)


def _is_lone_failure(returned: Any) -> bool:
    is_lone = isinstance(returned, float) or getattr(returned, "ndim", None) == 0
    return is_lone and not np.isfinite(returned)
