"""Calling one `External` function on points: its batches, its cache and its failures."""

import contextlib
import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from hde_jax import checks
from hde_jax.fingerprint import holds_float32_or_keys
from hde_jax.objective.auxiliary import Output, is_lone_failure, snapshot, split, unstacked
from hde_jax.objective.external import External
from hde_jax.objective.layout import Layout
from hde_jax.objective.python.outcomes import Failure, FailureLog
from hde_jax.objective.python.workers import Args, PoolRunner, Runner, is_in_process
from hde_jax.objective.tracing.functions import real_values, several_values
from hde_jax.precision import precision
from hde_jax.trees import PyTree

Receive = Callable[[list[Any]], None]  # takes the values of the next few points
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

    Several objectives give a vector too. A point that has failed has NaN for each value, or a lone
    one while their number is not known. With `has_aux`, each point has an `Output`.
    """

    def __init__(
        self,
        role: str,
        external: External,
        args: Args,
        layout: Layout,
        batch_size: int | None,
        failures: FailureLog | None = None,
        objective_count: int | None = 1,
        has_aux: bool = False,
    ) -> None:
        self._role, self.external, self._args = role, external, args
        self._batch_size, self._has_aux = batch_size, has_aux
        self._size = objective_count if role == "objective" else None  # until a call shows it
        self._is_scalar = self._size == 1
        # Always a copy, because users' functions may write to x or keep it.
        self._user_input: Callable[[np.ndarray], PyTree] = (
            np.ndarray.copy if layout.is_vector else lambda x: layout.unflatten(x.copy())
        )
        self.runner = _runner_for(external, args, batch_size, layout)
        self._is_checked = external.noisy
        self._calls_in_a_batch = external.parallel if external.batched else 1  # at least
        self._cache: dict[bytes, Any] = {}
        self._failures = failures or FailureLog()

    def call(self, points: np.ndarray, into: list[Any]) -> None:
        """Appends the points' values in order, so that those before an error are kept."""
        self.stream(points, into.extend)

    def table(self, points: np.ndarray) -> np.ndarray | None:
        """A constraint's values [n, size], or None if it has failed at every point so far."""
        self.call(points, rows := list[Any]())
        if self._size is None:
            return None
        return np.reshape(list(map(self._filled, rows)), (len(points), self._size))

    def stream(self, points: np.ndarray, receive: Receive, should_stop: ShouldStop = never) -> None:
        """Hands over the points' values in order as they come, until it should stop."""
        if not self.external.cache:
            self._call_all(points, receive, should_stop)
            return
        keys = deque(point.tobytes() for point in points + 0.0)  # adding 0.0 turns -0.0 into 0.0
        new = {key: row for row, key in enumerate(keys) if key not in self._cache}
        awaited = iter(new)

        def remember(values: list[Any]) -> None:
            self._cache.update((next(awaited), value) for value in values)
            while keys and keys[0] in self._cache:
                receive([self._cache[keys.popleft()]])

        remember([])
        self._call_all(points[list(new.values())], remember, should_stop)

    def needs_float32(self, points: np.ndarray) -> bool:
        """Whether it holds JAX code that fails in float64, or draws other fixed numbers there.

        Only calls at a point can tell. They may be dear, so they are made only where it could be.
        """
        if self.external.timeout or not holds_float32_or_keys(self.external.fn, self._args):
            return False

        def value(dtype: type) -> Any:
            with precision(dtype, self.external.fn, self._args):
                return self._value_here(self._split(points.astype(dtype))[0])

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

    def _call_all(self, points: np.ndarray, receive: Receive, should_stop: ShouldStop) -> None:
        if not len(points):
            return
        pieces = self._split(points)
        with contextlib.closing(self.runner(list(map(self._user_input, pieces)))) as outcomes:
            for done, (piece, outcome) in enumerate(zip(pieces, outcomes, strict=True), 1):
                if isinstance(outcome, Failure):
                    self._handle_failure(outcome, piece, receive)
                else:
                    rows = self._rows(outcome, piece)
                    outputs = self._with_aux(rows, outcome) if self._has_aux else rows
                    if not self._is_checked and np.isfinite(rows[0]).all():
                        self._is_checked = True
                        self._check_workers(piece, rows[0])
                    receive(outputs)
                if done < len(pieces) and should_stop():
                    return

    def _split(self, points: np.ndarray) -> np.ndarray | list[np.ndarray]:
        """Returns the input of each call: one point, or several if the function is batched."""
        if not self.external.batched:
            return points
        needed = math.ceil(len(points) / (self._batch_size or len(points)))
        count = min(max(self._calls_in_a_batch, needed), len(points))
        return [points] if count == 1 else np.array_split(points, count)

    def _check_workers(self, piece: np.ndarray, theirs: Any) -> None:
        """Repeats in this process the first call that has gone well in another."""
        if not self.runner.needs_check():
            return
        try:
            if checks.are_close(own := self._value_here(piece), theirs):
                return
            # It may be noisy, or follow the workers' limits on threads.
            with _environment_with(self.runner.environment):
                if not all(checks.are_close(own, self._value_here(piece)) for _ in range(_REPEATS)):
                    return
            repeats = list(self.runner([self._user_input(piece)] * _REPEATS))
            if not all(checks.are_close(theirs, self._rows(each, piece)[0]) for each in repeats):
                return
        except Exception:  # it may need what only the workers have
            return
        raise ValueError(
            f"At x = {self._user_input(np.atleast_2d(piece)[0])}, the {self._role} gives {own} in "
            f"this process and {theirs} in a worker, which has imported some of its modules "
            "afresh. Pass what you have changed in them through args, or use workers=1."
        )

    def _value_here(self, piece: np.ndarray) -> Any:
        """That of the first point of one call, which is made in this process."""
        return self._rows(self.external.fn(self._user_input(piece), *self._args), piece)[0]

    def _with_aux(self, rows: list[Any], returned: Any) -> list[Output]:
        aux = snapshot(split(returned)[1])
        each = unstacked(aux, len(rows)) if self.external.batched else [aux]
        return list(map(Output, rows, each))

    def _rows(self, returned: Any, piece: np.ndarray) -> list[Any]:
        """Checks what one call has returned, and gives each point's values."""
        count = len(piece) if piece.ndim == 2 else 1
        returned = split(returned)[0] if self._has_aux else returned
        if self._is_scalar and count == 1 and type(returned) in _PLAIN_NUMBERS:
            return [float(returned)]  # the checks would take longer than a cheap function
        if self._role == "objective" and not self._is_scalar:
            return self._rows_of_several(returned, count)
        values = real_values(self._role, returned, np, count if self._is_scalar else None)
        if count > 1 and np.shape(returned)[:1] != (count,):
            raise ValueError(
                f"The batched {self._role} returned shape {np.shape(returned)} for {count} "
                "points. It must return one row per point."
            )
        if self._is_scalar:
            return values.astype(float).tolist()
        return list(map(self._filled, values.reshape(count, -1)))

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

    def _handle_failure(self, failure: Failure, piece: np.ndarray, receive: Receive) -> None:
        if self.external.on_error == "raise":
            assert failure.error is not None
            if self._role == "constraint":
                failure.error.add_note(_SKIPPING_HINT)
            raise failure.error
        if piece.ndim == 2 and len(piece) > 1:  # one bad point must not take its batch with it
            for point in piece:
                self._call_all(point[None], receive, never)
            return
        self._failures.add(self._role, self._user_input(piece.reshape(-1)), failure.description)
        values = self._filled(math.nan)
        receive([Output(values, {}) if self._has_aux else values])

    def _filled(self, values: float | np.ndarray) -> Any:
        """The first vector sets the size of all later ones."""
        if self._size is None and isinstance(values, np.ndarray):
            self._size = len(values)
        if self._size is None or self._is_scalar:
            return values
        return full_row(values, self._size, self._role)


def full_row(values: float | np.ndarray, count: int, role: str = "objective") -> np.ndarray:
    """One point's `count` values, where a lone NaN stands for them all."""
    row = np.array(values, float)
    if row.ndim and len(row) != count:
        raise ValueError(
            f"The {role} returned {count} values at one point and {len(row)} at another. It must "
            "return the same number everywhere."
        )
    return row if row.ndim else np.full(count, row)


@contextlib.contextmanager
def _environment_with(defaults: dict[str, str]) -> Iterator[None]:
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


def _runner_for(external: External, args: Args, batch_size: int | None, layout: Layout) -> Runner:
    if is_in_process(external):
        return Runner(external, args, batch_size)
    if external.has_own_pool:
        return PoolRunner(external, args, batch_size)
    from hde_jax.objective.python import processes  # on demand, as loky is slow to import

    return processes.ProcessRunner(external, args, batch_size, layout)
