"""What watches a call between chunks: the callback, the progress bar, the clock, the checkpoint."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np

from hde_jax import checks
from hde_jax.core.result import Result
from hde_jax.trees import PyTree


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """What a callback sees, as NumPy arrays. With `runs=`, each has a leading axis of runs.

    Attributes:
        x: The best point so far.
        fun: Its value.
        violation: Its total constraint violation.
        nfev: Points evaluated.
        nit: Generations after the initial population.
        population: The members, in the structure of the bounds with a leading axis of members.
        population_fun: Their values; infinite for a member that is not evaluated or not in use.
    """

    x: PyTree
    fun: np.ndarray
    violation: np.ndarray
    nfev: np.ndarray
    nit: np.ndarray
    population: PyTree
    population_fun: np.ndarray


def snapshot_of(result: Result, population: np.ndarray, values: np.ndarray) -> Snapshot:
    """With copies, which the callback is free to change."""
    scalars = map(np.asarray, (result.fun, result.violation, result.nfev, result.nit))
    fun, violation, nfev, nit = (array.copy()[()] for array in scalars)
    x, members = (result._layout.unflatten(np.array(a)) for a in (result._point, population))
    return Snapshot(x, fun, violation, nfev, nit, members, values.copy())


@dataclasses.dataclass(frozen=True)
class Monitor:
    callback: Callable[[Any], object] | None = None  # of a `Snapshot` or a `Front`
    callback_every: int | None = None
    progress: bool = False
    max_time: float | None = None
    checkpoint: str | PathLike[str] | None = None
    only_opens: bool = False  # whether the checkpoint's runs are to stay as they are

    def __post_init__(self) -> None:
        set_field = functools.partial(object.__setattr__, self)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback={self.callback!r} is not callable. Pass a function.")
        if self.callback_every is not None:
            set_field("callback_every", checks.whole_number("callback_every", self.callback_every))
            if self.callback is None:
                raise ValueError(f"callback_every={self.callback_every} needs a callback.")
        if self.max_time is not None:
            set_field("max_time", checks.number("max_time", self.max_time, 0))
        checks.flag("progress", self.progress)

    @property
    def in_use(self) -> list[str]:
        """The names of the arguments that need Python between chunks."""
        names = ("callback", "max_time", "checkpoint")
        given = [name for name in names if getattr(self, name) is not None]
        return [*given, "progress"] if self.progress else given

    def asks_to_stop(self, seen: object) -> bool:
        assert self.callback is not None
        try:
            verdict = self.callback(seen)
        except StopIteration:
            return True
        if isinstance(verdict, numbers.Real) and not isinstance(verdict, bool) and verdict == 1:
            checks.warn("The callback returned 1, and the run goes on. Return True to stop it.")
        return _is_true(verdict)


def _is_true(verdict: object) -> bool:
    """Only booleans count, since a lambda that logs returns whatever `file.write` does."""
    if isinstance(verdict, list | tuple):
        return bool(verdict) and all(map(_is_true, verdict))
    flags = np.asarray(verdict)
    return bool(flags.dtype == bool and flags.size and flags.all())


def progress_bar(total: int, is_shown: bool = True, unit: str = "evaluations") -> Any:
    """tqdm is imported on demand, and its notebook bar, which may warn, only if it is shown."""
    if is_shown:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(total=total, unit=f" {unit}", unit_scale=True, disable=not is_shown)
