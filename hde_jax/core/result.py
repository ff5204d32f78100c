"""What a run returns, with the record of its convergence."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hde_jax.algorithms.selection import Fitness, best_index
from hde_jax.checks import is_traced
from hde_jax.objective.layout import Layout
from hde_jax.objective.record import Record
from hde_jax.trees import AnyArray, PyTree


class History(NamedTuple):
    """Samples of a run, evenly spaced over its budget.

    The first is the initial population, the last the result. Each other one is the last
    generation to end by its share of the budget, so samples repeat where generations are long.

    Attributes:
        nfev: Evaluations spent, shape (samples,).
        fun: The best value so far, shape (samples,).
        scheme_shares: Each scheme's share of the population, shape (samples, schemes), in the
            order of `Result.scheme_names`; None for an algorithm without a pool.
    """

    nfev: Array
    fun: Array
    scheme_shares: Array | None


def empty_history(samples: int, schemes: int, dtype: np.dtype) -> History:
    shares = jnp.zeros((samples, schemes), dtype) if schemes else None
    return History(jnp.zeros(samples, int), jnp.full(samples, jnp.inf, dtype), shares)


def _slot(nfev: Array, budget: Array, samples: int) -> Array:
    position = nfev.astype(float) * (samples - 1) / budget.astype(float)
    return jnp.clip(jnp.ceil(position - 1e-4), 1, samples - 1).astype(jnp.int32)


def with_sample(history: History, sample: History, budget: Array, generation: Array) -> History:
    slot = jnp.where(generation == 0, 0, _slot(sample.nfev, budget, history.nfev.shape[0]))
    return jax.tree.map(lambda record, new: record.at[slot].set(new), history, sample)


def without_gaps(history: History, nfev: Array, fun: Array) -> History:
    """Repeats samples over the slots that no generation ended in, and ends with the result."""
    slots = jnp.arange(history.nfev.shape[0])
    latest = lax.cummax(jnp.where(history.nfev > 0, slots, 0))
    full = jax.tree.map(lambda record: record[latest], history)
    return full._replace(nfev=full.nfev.at[-1].set(nfev), fun=full.fun.at[-1].set(fun))


def respaced(history: History, budget: Array) -> History:
    """The same samples in the slots of a larger budget."""
    samples = history.nfev.shape[0]
    slots = jnp.arange(samples, dtype=jnp.int32)
    target = jnp.where(history.nfev > 0, _slot(history.nfev, budget, samples), samples).at[0].set(0)
    source = jnp.full(samples, -1, jnp.int32).at[target].max(slots, mode="drop")
    moved = jax.tree.map(lambda record: record[source], history)
    return moved._replace(nfev=jnp.where(source < 0, 0, moved.nfev))


class Minimum(NamedTuple):
    x: PyTree
    fun: float


class Status(enum.IntEnum):
    """Why a run ended. `Result.status` holds these as integers."""

    RUNNING = 0
    BUDGET_SPENT = 1
    TARGET_REACHED = 2
    CONVERGED = 3
    STOPPED_BY_CALLBACK = 4
    TIME_LIMIT = 5
    INTERRUPTED = 6
    NO_FINITE_VALUE = 7
    INFEASIBLE = 8
    INVALID_BOUNDS = 9
    STALLED = 10
    CONFIRMED = 11
    EXHAUSTED = 12

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Lets `Status(result.status)` take an array."""
        return cls(value.item()) if isinstance(value, np.ndarray | Array) else None


_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.BUDGET_SPENT: "The budget of max_evals evaluations is spent.",
    Status.TARGET_REACHED: "The target was reached.",
    Status.CONVERGED: "The population collapsed to within xtol.",
    Status.STALLED: "The last stall_evals evaluations brought no improvement.",
    Status.CONFIRMED: (
        "Independent attempts kept finding the same best minimum. Pass max_evals to search longer."
    ),
    Status.EXHAUSTED: "Every point of the discrete space was evaluated.",
    Status.STOPPED_BY_CALLBACK: "The callback stopped the run.",
    Status.TIME_LIMIT: "max_time ran out.",
    Status.INTERRUPTED: "The run was interrupted; this is the best point so far.",
    Status.NO_FINITE_VALUE: (
        "The objective was NaN or infinite at every point tried. Check it and its data, narrow "
        "the bounds, or pass an x0 where it is finite."
    ),
    Status.INFEASIBLE: (
        "No point met the constraints; x is the least violating one. Check them, or raise "
        "max_evals or equality_tolerance."
    ),
    Status.INVALID_BOUNDS: (
        "The traced bounds are reversed, not finite, or hold no integer where one is needed. "
        "Call minimize outside jit and vmap to see the coordinate."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run. A pytree; with `runs=`, every array has a leading axis of runs.

    Attributes:
        x: The best point evaluated, in the structure of the bounds.
        fun: The objective's value there.
        nfev: Points evaluated.
        nit: Generations after the initial population.
        status: Why the run ended; see `Status`.
        success: False if no finite, feasible point was found, a given target was missed, the run
            was interrupted, or its time ran out in the first generation.
        message: The status in words; a list of them for several runs.
        violation: The sum of the constraints' violations at `x`; 0 when it is feasible.
        history: A `History` if one was asked for, else None.
        scheme_names: The algorithm's pool, in the order of `history.scheme_shares`.
        fun_stderr: The standard error of `fun` where that is a mean over fresh evaluations, as
            with the default algorithm on a noisy objective. Otherwise None.
        population: With `keep_population=True`, the last population, in the structure of the
            bounds with a leading axis of members. Otherwise None.
        population_fun: Its values; infinite for a member that is not evaluated or not in use.
        minima: The distinct minima that were found, best first, each with its `x` and `fun`. The
            default lists up to 32, and other algorithms only the best point. With `runs=`, it
            holds a list for each run.
        failures: How many calls `on_error="skip"` passed over, in all runs together.
        aux: With `has_aux=True`, the dict that the objective returned at `x`. Otherwise None.
        evaluations: With `record=True`, the `Record` of all calls. Otherwise None.
    """

    _point: Array
    fun: Array
    nfev: Array
    nit: Array
    status: Array
    success: Array
    violation: Array
    history: History | None
    scheme_names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    _layout: Layout = dataclasses.field(metadata={"static": True})
    _sign: int = dataclasses.field(metadata={"static": True})
    fun_stderr: Array | None = None
    population_fun: Array | None = None
    _population: Array | None = None
    _minima: tuple[Array, Array] | None = None  # other points [k, D]; their values, inf if spare
    _reached: Array | None = None  # the evaluations to each of `Setup.milestones`
    _failures: AnyArray | None = None  # the whole call's count, for each run; None for none
    _aux: PyTree = None  # of a traced objective; that of any other is in the record
    _record: Record | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def aux(self) -> dict[str, Any] | None:
        return self._aux_at(self._point)

    def _aux_at(self, points: Any) -> dict[str, Any] | None:
        if self._record is None or not self._record.has_aux:
            return self._aux
        return self._record.aux_at(np.asarray(points))

    @property
    def evaluations(self) -> Record | None:
        return self._record if self._record is not None and self._record.is_whole else None

    @property
    def failures(self) -> int:
        return 0 if self._failures is None else int(np.asarray(self._failures).max())

    @property
    def x(self) -> PyTree:
        return self._layout.unflatten(_own(self._point))

    @property
    def population(self) -> PyTree:
        return None if self._population is None else self._layout.unflatten(_own(self._population))

    @property
    def minima(self) -> list[Any]:
        return self._for_each_run("minima", type(self)._own_minima)

    def _own_minima(self) -> list[Minimum]:
        if not self._sign * self.fun < np.inf or self.violation > 0:
            return []
        points, costs = self._minima or ((), ())
        others = (
            Minimum(self._layout.unflatten(point.copy()), self._sign * float(cost))
            for point, cost in zip(points, costs, strict=True)
            if cost < np.inf
        )
        return [Minimum(self.x, float(self.fun)), *others]

    def _for_each_run(self, name: str, listed: Callable[[Self], list[Minimum]]) -> list[Any]:
        if is_traced(self.fun):
            raise TypeError(f"The number of {name} varies, so read them outside jit and vmap.")
        on_host = jax.tree.map(np.asarray, self)
        found = np.empty(on_host.fun.shape, object)
        for index in np.ndindex(found.shape):
            found[index] = listed(jax.tree.map(lambda array, i=index: array[i], on_host))
        return found.tolist()

    @property
    def message(self) -> Any:
        if is_traced(self.status):
            return "The status is traced. Read the message outside jit and vmap."
        least = self._sign * np.asarray(self.fun)
        stderr = 0.0 if self.fun_stderr is None else self.fun_stderr
        fields = self.status, self.success, least, self.violation, stderr, self.nit
        return np.vectorize(describe, otypes=[object])(*map(np.asarray, fields)).tolist()

    def best(self) -> "Result":
        """The best run, as a Result without the axis of runs."""
        if self.fun.ndim == 0:
            return self
        if self.fun.ndim > 1:
            return jax.vmap(Result.best)(self)
        if not any(map(is_traced, jax.tree.leaves(self))):  # NumPy keeps float64 whatever JAX does
            first = np.lexsort((self._sign * np.asarray(self.fun), np.asarray(self.violation)))[0]
            return jax.tree.map(lambda array: array[first], self)
        index = best_index(Fitness(self._sign * self.fun, self.violation, self.violation))
        return jax.tree.map(lambda array: jnp.asarray(array)[index], self)

    def __repr__(self) -> str:
        if not isinstance(self.fun, np.ndarray | np.generic | Array) or is_traced(self.fun):
            return f"Result(fun={self.fun!r}, ...)"
        shown = {name: getattr(self, name) for name in ("success", "fun", "nfev", "nit")}
        if self.fun_stderr is not None:
            shown["stderr"] = self.fun_stderr
        if self._failures is not None:
            shown["failures"] = self.failures
        if np.any(np.asarray(self.violation) > 0):
            shown["violation"] = self.violation
        shown["x"] = self._layout.unflatten(np.asarray(self._point))
        if aux := self.aux:
            shown["aux"] = ", ".join(f"{name}={_short(value)}" for name, value in aux.items())
        messages, counts = np.unique(np.ravel(self.message), return_counts=True)
        lines = [
            f"  message: {message}"
            + (f" ({count} of {self.fun.size} runs)" if self.fun.ndim else "")
            for message, count in zip(messages, counts, strict=True)
        ]
        with np.printoptions(precision=6, threshold=12, edgeitems=2, linewidth=88):
            for name, value in shown.items():
                text = str(np.asarray(value) if isinstance(value, Array) else value)
                lines.append(f"{name:>9}: " + text.replace("\n", "\n" + " " * 11))
        return "\n".join(["Result", *lines])


def _short(value: object) -> str:
    with np.printoptions(precision=6, threshold=6, edgeitems=2):
        return f"{value:.6g}" if isinstance(value, float) else f"{value!s:.80}"


def _own(array: AnyArray) -> AnyArray:
    """So that `x = result.x` and then `x *= 2` leave the result as it is."""
    return array.copy() if isinstance(array, np.ndarray) else array


def describe(
    status: int, success: bool, least: float, violation: float, stderr: float, nit: float
) -> str:
    """`least` is the best value, negated if it is a maximum."""
    if status == Status.TARGET_REACHED and least == -np.inf:
        return "The objective reached an infinite value, which nothing can beat."
    message = _MESSAGES[Status(status)]
    if np.isnan(stderr) and np.isfinite(least):
        message += " There was no time to estimate the mean, so fun is the best single draw."
    if success or status in (Status.NO_FINITE_VALUE, Status.INFEASIBLE, Status.INVALID_BOUNDS):
        return message
    if violation > 0 or least == np.inf:
        return message + " No finite, feasible point was found."
    if status == Status.TIME_LIMIT and nit == 0:
        return message + " The search had only drawn its first points. Raise max_time."
    if status == Status.INTERRUPTED:
        return message
    return message + " The target was not reached: allow more evaluations or relax it."
