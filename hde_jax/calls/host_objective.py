"""Evaluating objectives and constraints in Python."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from hde_jax.compiled.tiling import core_count
from hde_jax.inputs.constraints import Constraint
from hde_jax.inputs.external import External
from hde_jax.inputs.functions import real_values, thaw
from hde_jax.inputs.layout import Layout
from hde_jax.inputs.objective import Objective
from hde_jax.search.run import Batch, Run


@dataclasses.dataclass
class Evaluations:
    """Filled in order, so that the first `done` survive an interruption."""

    values: np.ndarray
    violations: np.ndarray | None = None
    done: int = 0

    def warn_if_lost_in_float32(self) -> None:
        distinct = np.unique(self.values[np.isfinite(self.values)])
        with np.errstate(over="ignore", under="ignore"):
            rounded = np.unique(distinct.astype(np.float32))
        if 2 * np.count_nonzero(np.isfinite(rounded)) < len(distinct):
            warnings.warn(
                f"The objective's values (such as {distinct[0]}) overflow or tie in float32. Call "
                "jax.config.update('jax_enable_x64', True) first, or rescale them.",
                RuntimeWarning,
                stacklevel=2,
            )


@dataclasses.dataclass
class HostObjective:
    """`fun` is an `Objective` when it is traceable and only a constraint needs Python."""

    fun: External | Objective
    args: tuple[Any, ...]
    constraints: tuple[Constraint, ...]
    layout: Layout
    batch_size: int | None

    def is_worth_evaluating(self, violations: np.ndarray) -> np.ndarray:
        return np.ones(len(violations), bool)

    @property
    def revises_trials(self) -> bool:
        return False

    def revised(self, runs: Run, batch: Batch) -> Batch:
        """If `revises_trials`, the batch with other trials than the algorithm's."""
        return batch

    def evaluate(
        self, points: np.ndarray, keys: Any, into: Evaluations, deadline: float = math.inf
    ) -> None:
        """Fills `into`, but starts nothing new after the deadline. `keys()` gives noise keys."""
        try:
            self._fill(points, keys, into, deadline)
        except RuntimeError as error:  # what a generator turns the user's StopIteration into
            if isinstance(error.__cause__, StopIteration):
                raise error.__cause__ from None
            raise

    def _fill(self, points: np.ndarray, keys: Any, into: Evaluations, deadline: float) -> None:
        todo = np.arange(into.done, len(points))
        if self.constraints:
            into.violations = np.sum(
                [self._violations(c, points) for c in self.constraints], axis=0
            )
            todo = todo[self.is_worth_evaluating(into.violations[todo])]
        if isinstance(self.fun, External):
            chunks = self.call("objective", self.fun, self.args, points[todo])
        else:
            pairs = zip(points[todo], keys()[todo], strict=True)
            chunks = (np.asarray(self.fun.at(*pair)[0]).reshape(1, 1) for pair in pairs)
        filled = 0
        for chunk in chunks:
            into.values[todo[filled : filled + len(chunk)]] = chunk[:, 0]
            filled += len(chunk)
            into.done = todo[filled - 1] + 1
            if filled < len(todo) and time.perf_counter() > deadline:
                return
        into.done = len(points)

    def _violations(self, constraint: Constraint, points: np.ndarray) -> np.ndarray:
        if constraint.fun is None:
            values = constraint.linear_values(points)
        else:
            fun = thaw(constraint.fun)
            external = fun if isinstance(fun, External) else External(fun)
            values = np.concatenate(list(self.call("constraint", external, (), points)))
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(constraint.violation(values, np))

    def call(
        self, role: str, external: External, args: tuple[Any, ...], points: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yields arrays [points in the chunk, values per point], in order."""
        if not len(points):
            return
        pieces: Any = points
        if external.batched:
            count = max(
                _worker_count(external), math.ceil(len(points) / (self.batch_size or 2**62))
            )
            pieces = [points] if count == 1 else np.array_split(points, min(count, len(points)))
        # Copies, because users' functions may write to x or keep it.
        inputs = (self.layout.unflatten(piece.copy()) for piece in pieces)
        call = _WithArgs(external.fn, args) if args else external.fn
        results = _mapped(external, call, inputs, len(pieces), self.batch_size)
        for piece, returned in zip(pieces, results, strict=True):
            rows = len(piece) if external.batched else 1
            values = real_values(role, returned, np, rows if role == "objective" else None)
            if external.batched and np.shape(returned)[:1] != (rows,) and rows > 1:
                raise ValueError(
                    f"The batched {role} returned shape {np.shape(returned)} for {rows} points. "
                    "It must return one row per point."
                )
            yield values.reshape(rows, -1)


@dataclasses.dataclass(frozen=True)
class _WithArgs:
    """A picklable closure."""

    fn: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        return self.fn(x, *self.args)


def _worker_count(external: External) -> int:
    is_count = not callable(external.workers) and not hasattr(external.workers, "map")
    return int(external.workers) if is_count and external.workers > 0 else core_count()


def _mapped(
    external: External,
    call: Callable[[Any], Any],
    inputs: Iterable[Any],
    count: int,
    limit: int | None,
) -> Iterator[Any]:
    workers = external.workers
    if hasattr(workers, "map") or callable(workers):
        listed, step = list(inputs), (not external.batched and limit) or count
        for first in range(0, count, step):
            yield from getattr(workers, "map", workers)(call, listed[first : first + step])
    elif workers == 1:
        for x in inputs:
            yield call(x)
    else:
        import loky  # on demand, to keep the package quick to import

        processes = _worker_count(external)
        precision = {"JAX_ENABLE_X64": str(int(jax.config.jax_enable_x64))}
        pool = loky.get_reusable_executor(processes, timeout=60, env=precision)
        try:
            yield from pool.map(call, inputs, chunksize=math.ceil(count / (4 * processes)))
        except BaseException:  # nobody will read what the workers are still computing
            pool.shutdown(kill_workers=True)
            raise
