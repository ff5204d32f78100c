"""What the driver needs of whatever holds a set of runs and advances it by a chunk."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from hde_jax.search.result import Result
from hde_jax.search.run import Run


class Saved(NamedTuple):
    runs: Run
    pending: np.ndarray  # the values of the first points of a batch that was cut short


class Executor(Protocol):
    """Everything returned is NumPy, with a leading axis of runs."""

    @property
    def pending(self) -> np.ndarray: ...

    def advance(self, generations: int, deadline: float) -> float | None:
        """Returns the longest that Ctrl-C could have waited, in seconds, if it measures that."""

    def result(self) -> Result: ...

    def state(self, part: Callable[[Run], Any] | None = None) -> Any: ...
