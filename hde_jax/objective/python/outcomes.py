"""How calls go: those that fail, those that `on_error="skip"` passes over, and idle workers."""

import contextlib
import dataclasses
import threading
import time
import traceback
from collections import Counter
from collections.abc import Generator, Iterator
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

import numpy as np

from hde_jax import checks

LONG_RUN = 60.0  # seconds

AnyResult = TypeVar("AnyResult", bound=Any)
Outcomes = Generator[object, None, None]  # for each input, what was returned or a `Failure`
_COUNTING = threading.Lock()  # asynchronous calls fail on threads of their own


@dataclasses.dataclass(frozen=True)
class Failure:
    description: str
    error: BaseException | None = None  # None if the exception stayed in a worker

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        return cls(description="".join(traceback.format_exception(error)).rstrip(), error=error)


class FailureLog:
    """Counts the skipped failures of one call, in its objective, constraints and any descents."""

    def __init__(self) -> None:
        self.resumed = 0  # the count in the checkpoint that the call goes on from
        self._counts: Counter[str] = Counter()
        self._first = ""
        self._is_open = False

    @property
    def total(self) -> int:
        return self.resumed + self._counts.total()

    def add(self, role: str, x: object, description: str) -> None:
        with _COUNTING:
            if not self._counts:
                self._first = f"x = {x}:\n{description}"
            self._counts[role] += 1

    def noted_on(self, result: AnyResult) -> AnyResult:
        if not self.total:
            return result
        return dataclasses.replace(
            result, _failures=np.full(np.shape(result.fun), self.total, np.int32)
        )

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """Warns when the outermost such block ends without an error."""
        was_open, self._is_open = self._is_open, True
        try:
            yield
        finally:
            self._is_open = was_open
        if not was_open:
            self.warn()

    def warn(self) -> None:
        """Warns of the failures since the last warning, if there were any."""
        counts, self._counts = self._counts, Counter()
        if counts:
            summary = " and the ".join(
                f"{role} failed at {count} point{'s' * (count > 1)}"
                for role, count in counts.items()
            )
            checks.warn(
                f"The {summary}, which on_error='skip' ranked last. The first was {self._first}"
            )


class Occupancy:
    """How much of their time the workers spend waiting for the end of a batch."""

    def __init__(self, workers: int) -> None:
        self._workers, self._has_hinted = workers, False
        self._seconds = self._busy_seconds = 0.0

    @staticmethod
    def now() -> float:
        return time.perf_counter()

    @contextlib.contextmanager
    def submitted(
        self, pool: Executor, calls: list[tuple[Any, ...]]
    ) -> Iterator[list[Future[Any]]]:
        """Gives a future for each function and its arguments. It cancels those left unread."""
        start, ends = self.now(), list[float]()
        futures = [pool.submit(*call) for call in calls]
        for future in futures:
            future.add_done_callback(lambda _: ends.append(self.now()))
        try:
            yield futures
        finally:
            for future in futures:
                future.cancel()
            self._seconds += max(ends, default=start) - start
            # A worker is busy until its last call ends, and those calls are the last to end.
            self._busy_seconds += sum(end - start for end in sorted(ends)[-self._workers :])

    def hint_if_idle(self) -> None:
        if self._has_hinted or self._seconds < LONG_RUN:
            return
        idle = 1 - self._busy_seconds / (self._workers * self._seconds)
        if idle > 0.5:
            self._has_hinted = True
            checks.warn(
                f"The {self._workers} workers have been idle for {idle:.0%} of the time, waiting "
                "for the end of each batch. hde_jax.External(..., asynchronous=True) keeps them "
                "busy, but its results depend on timing."
            )
