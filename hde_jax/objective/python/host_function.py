"""Calling one `External` function on points: its batches, its cache and its failures."""

import contextlib
import itertools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hde_jax import checks
from hde_jax.fingerprint import holds_float32_or_keys
from hde_jax.objective.auxiliary import Aux, Output, is_lone_failure, snapshot, split, unstacked
from hde_jax.objective.external import External
from hde_jax.objective.layout import Layout
from hde_jax.objective.python import workers
from hde_jax.objective.python.outcomes import Failure, FailureLog, Occupancy
from hde_jax.objective.tracing.functions import real_values, several_values
from hde_jax.precision import precision
from hde_jax.trees import PyTree

ShouldStop = Callable[[], bool]  # asked between calls, once their values can be saved

_REPEATS = 4  # of a call that differs in a worker, as two draws of a noise may be equal
_PLAIN_NUMBERS = frozenset({float, np.float64, np.float32})
_SKIPPING_HINT = (
    "hde-jax: a constraint raised this. To rank such points last and go on, pass "
    "NonlinearConstraint(hde_jax.External(fn, on_error='skip'), lb, ub)."
)


def never() -> bool:
    return False


class HostFunction:
    """Calls an objective, which gives a float per point, or a constraint, which gives a vector.

    Several objectives give a vector too. A point that has failed has a lone NaN, unless their
    `objective_count` is known. With `has_aux`, each point has an `Output`.
    """

    def __init__(
        self,
        role: str,
        external: External,
        args: tuple[object, ...],
        layout: Layout,
        batch_size: int | None,
        failures: FailureLog | None = None,
        objective_count: int | None = 1,
        has_aux: bool = False,
    ) -> None:
        self._role, self.external, self._batch_size = role, external, batch_size
        self._objective_count, self._has_aux = objective_count, has_aux
        self._is_several = is_several = objective_count != 1
        # Always a copy, because users' functions may write to x or keep it.
        self._user_input: Callable[[np.ndarray], PyTree] = (
            np.ndarray.copy if layout.is_vector else lambda x: layout.unflatten(x.copy())
        )
        self._fn, self._args = external.fn, args
        self._task = workers.Task(external.fn, args, jax.config.jax_enable_x64)
        self._is_checked = external.noisy or workers.is_in_process(external)
        self.occupancy = Occupancy(min(external.parallel, batch_size or external.parallel))
        has_workers = not workers.is_in_process(external) and external.takes_single_calls
        self.workers = external.parallel if has_workers else 0
        self._runner = workers.runner_for(external, self._task, layout, batch_size, self.occupancy)
        self._parallel = external.parallel if external.batched else 1
        self._cache: dict[bytes, Any] = {}
        self._failures = failures or FailureLog()
        is_simple = not (external.cache or external.on_error == "skip" or is_several or has_aux)
        is_plain = is_simple and role == "objective" and workers.is_in_process(external)
        self._is_plain_by_point = is_plain and not external.batched
        self._is_plain_batch = is_plain and external.batched and batch_size is None

    def call(self, points: np.ndarray, into: list[Any], should_stop: ShouldStop = never) -> None:
        """Appends the points' values in order, and starts nothing new once it should stop."""
        if self._is_plain_by_point:
            self._call_by_point(points, into, should_stop)
        elif self._is_plain_batch and len(points):
            into += self._rows(self._fn(self._user_input(points), *self._args), len(points))
        elif self.external.cache:
            self._call_uncached(points, into, should_stop)
        else:
            self._call_all(points, into, should_stop)

    def needs_float32(self, points: np.ndarray) -> bool:
        """Whether it holds JAX code that fails in float64, or draws other fixed numbers there.

        Only calls at a point can tell. They may be dear, so they are made only where it could be.
        """
        if self.external.timeout or not holds_float32_or_keys(self._fn, self._args):
            return False

        def value(dtype: type) -> Any:
            with precision(dtype, self._fn, self._args):
                given = self._user_input(self._split(points.astype(dtype))[0])
                return self._first_row(self._fn(given, *self._args), 1)

        with contextlib.suppress(Exception):  # a fault of its own shows again in the run
            try:
                first = value(np.float64)
            except TypeError:
                return value(np.float32) is not None
            if self.external.noisy:
                return False
            # This setting changes JAX's draws, and nothing else.
            with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
                if checks.are_close(first, value(np.float64)):
                    return False
            return checks.are_close(first, value(np.float64))
        return False

    def abandon(self) -> None:
        """Ends the calls that other threads wait for, if they run in our own workers."""
        getattr(self._runner, "abandon", lambda: None)()

    def _call_by_point(
        self, points: np.ndarray, into: list[float], should_stop: ShouldStop
    ) -> None:
        """The fast path for a plain objective, where each microsecond of overhead counts."""
        for index in range(len(points)):
            returned = self._fn(self._user_input(points[index]), *self._args)
            if type(returned) not in _PLAIN_NUMBERS:
                returned = real_values(self._role, returned, np)[0]
            into.append(float(returned))
            if should_stop():
                return

    def _call_uncached(self, points: np.ndarray, into: list[Any], should_stop: ShouldStop) -> None:
        keys = [point.tobytes() for point in points + 0.0]  # adding 0.0 turns -0.0 into 0.0
        new = {key: row for row, key in enumerate(keys) if key not in self._cache}
        found: list[Any] = []
        first = len(into)

        def pass_on() -> None:
            self._cache.update(zip(new, found, strict=False))
            known = itertools.takewhile(self._cache.__contains__, keys[len(into) - first :])
            into.extend(map(self._cache.__getitem__, known))

        def between_calls() -> bool:
            pass_on()
            return should_stop()

        try:
            self._call_all(points[list(new.values())], found, between_calls)
        finally:
            pass_on()

    def _call_all(self, points: np.ndarray, into: list[Any], should_stop: ShouldStop) -> None:
        if not len(points):
            return
        pieces = self._split(points)
        inputs = [self._user_input(piece) for piece in pieces]
        with contextlib.closing(self._runner(inputs)) as outcomes:
            for index, (piece, outcome) in enumerate(zip(pieces, outcomes, strict=True)):
                if isinstance(outcome, Failure):
                    self._handle_failure(outcome, piece, into)
                else:
                    values, aux = split(outcome) if self._has_aux else (outcome, None)
                    rows = self._rows(values, len(piece) if piece.ndim == 2 else 1)
                    outputs = rows if aux is None else self._with_aux(rows, snapshot(aux))
                    if not self._is_checked:
                        self._check_workers(piece, rows)
                    into.extend(outputs)
                if index + 1 < len(pieces) and should_stop():
                    return

    def _check_workers(self, piece: np.ndarray, rows: list[Any]) -> None:
        """Repeats in this process the first call that has gone well in another."""
        if not np.isfinite(rows[0]).all():
            return
        self._is_checked = True
        # A function with a timeout is kept out of this process, unless there is reason for doubt.
        runner: Any = self._runner
        if self._task.has_run_here or (self.external.timeout and not runner.reads_own_modules()):
            return

        from unittest import mock  # on demand, as it is slow to import

        def here() -> Any:
            return self._first_row(self._fn(self._user_input(piece), *self._args), len(rows))

        try:
            if checks.are_close(own := here(), rows[0]):
                return
            # It may be noisy, or follow the workers' limits on threads.
            for _ in range(_REPEATS):
                with mock.patch.dict(os.environ, getattr(runner, "environment", {})):
                    if not checks.are_close(own, here()):
                        return
            outcomes = runner([self._user_input(piece)] * _REPEATS)
            if not all(
                checks.are_close(rows[0], self._first_row(o, len(rows))) for o in list(outcomes)
            ):
                return
        except Exception:  # it may need what only the workers have
            return
        raise ValueError(
            f"At x = {self._user_input(np.atleast_2d(piece)[0])}, the {self._role} gives {own} in "
            f"this process and {rows[0]} in a worker, which has imported some of its modules "
            "afresh. Pass what you have changed in them through args, or use workers=1."
        )

    def _split(self, points: np.ndarray) -> np.ndarray | list[np.ndarray]:
        """Returns the input of each call: one point, or several if the function is batched."""
        if not self.external.batched:
            return points
        count = max(self._parallel, math.ceil(len(points) / (self._batch_size or len(points))))
        return [points] if count == 1 else np.array_split(points, min(count, len(points)))

    def _with_aux(self, rows: list[Any], aux: Aux) -> list[Output]:
        return list(
            map(Output, rows, unstacked(aux, len(rows)) if self.external.batched else [aux])
        )

    def _first_row(self, returned: Any, count: int) -> Any:
        return self._rows(split(returned)[0] if self._has_aux else returned, count)[0]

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
        if not self.external.batched:
            returned = [returned]
        elif not hasattr(returned, "__len__") or len(returned) != count:
            raise ValueError(
                f"The batched objective returned {returned!r:.200} for {count} points. It must "
                "return one row per point, as np.column_stack([f1, f2]) does."
            )
        elif hasattr(returned, "to_numpy"):
            returned = returned.to_numpy()
        return [
            self._filled(math.nan if is_lone_failure(row) else several_values(row, np))
            for row in returned
        ]

    def _handle_failure(self, failure: Failure, piece: np.ndarray, into: list[Any]) -> None:
        if self.external.on_error == "raise":
            assert failure.error is not None
            if self._role == "constraint":
                failure.error.add_note(_SKIPPING_HINT)
            raise failure.error
        if piece.ndim == 2 and len(piece) > 1:  # one bad point must not take its batch with it
            for point in piece:
                self._call_all(point[None], into, never)
            return
        self._failures.add(self._role, self._user_input(piece.reshape(-1)), failure.description)
        values = self._filled(math.nan)
        into.append(Output(values, {}) if self._has_aux else values)

    def _filled(self, values: Any) -> Any:
        count = self._objective_count
        return values if count is None or count == 1 else full_row(values, count)


def full_row(values: float | np.ndarray, count: int) -> np.ndarray:
    """One point's values of several objectives, where a lone NaN stands for them all."""
    if np.ndim(values) and np.size(values) != count:
        raise ValueError(
            f"The objective returned {count} values at one point and {np.size(values)} at "
            "another. It must return the same number everywhere."
        )
    return np.full(count, values, float)
