"""Running a job with SciPy's callbacks, messages and polish."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from hde_jax.calls.job import Job
from hde_jax.calls.request import EQUALITY_TOLERANCE
from hde_jax.inputs.objective import Objective
from hde_jax.runtime.driver import run_job
from hde_jax.runtime.monitor import Monitor, Snapshot
from hde_jax.scipy_adapter.outcome import optimize_result, polish_result, violations_at
from hde_jax.search.result import Result, Status
from hde_jax.search.run import Run

_MESSAGES = {
    Status.CONVERGED: "Optimization terminated successfully.",
    Status.BUDGET_SPENT: "Maximum number of iterations has been exceeded.",
    Status.STOPPED_BY_CALLBACK: "callback function requested stop early",
}


@dataclasses.dataclass
class Search:
    job: Job
    callback: Callable[..., Any] | None
    disp: bool
    tol: float
    constraints: list[Any]
    stopped: bool = False
    interrupted: bool = False

    def run(self) -> OptimizeResult:
        is_watched = self.callback is not None or self.disp
        states: list[Run] = []
        monitor = Monitor(self._after_generation, callback_every=1) if is_watched else Monitor()
        batched = run_job(self.job, monitor, states)
        outcome: Result
        outcome, state = jax.tree.map(lambda array: array[0], (batched, states[0]))
        self.interrupted = outcome.status == Status.INTERRUPTED
        status = Status.STOPPED_BY_CALLBACK if self.stopped else Status(int(outcome.status))
        if status == Status.INFEASIBLE:
            status = Status(int(state.status))
        population = self.job.setup.space.decode(state.search.population, np)
        return self._result(
            outcome,
            population,
            state.search.fitness.value,
            message=_MESSAGES.get(status, outcome.message),
            success=status == Status.CONVERGED,
        )

    def _result(self, best: Result | Snapshot, population: Any, values: Any, **fields: Any) -> Any:
        nfev = getattr(self.job.objective, "calls", int(best.nfev))
        counts = {"fun": np.float64(best.fun), "nfev": nfev, "nit": int(best.nit)}
        return optimize_result(population, values, best.x, **counts, **fields)

    def _after_generation(self, seen: Snapshot) -> bool:
        if seen.nit == 0:
            return False
        if self.disp:
            print(f"differential_evolution step {seen.nit}: f(x)= {seen.fun}")
        if self.callback is None:
            return False
        values, tiny = seen.population_fun, np.finfo(float).eps
        with np.errstate(all="ignore"):
            spread = (
                values.std() / (abs(values.mean()) + tiny) if np.isfinite(values).all() else np.inf
            )
        convergence = self.tol / (spread + tiny)
        try:
            if _takes_result(self.callback):
                result = self._result(
                    seen, seen.population, values, message="in progress", success=True
                )
                result.convergence = convergence
                verdict = self.callback(intermediate_result=self.with_constraints(result))
            else:
                verdict = self.callback(seen.x, convergence)
        except StopIteration:
            verdict = True
        self.stopped = bool(verdict)
        return self.stopped

    def polish(self, result: OptimizeResult, polish: Any, fun: Callable[[Any], Any]) -> None:
        if self.disp:
            print("Polishing solution with a local solver")
        gradient = None
        if isinstance(self.job.objective, Objective):
            scalar = jax.jit(lambda x, compiled=fun: jax.numpy.reshape(compiled(x), ()))
            fun, slope = scalar, jax.jit(jax.grad(lambda x: scalar(x) * 1.0))
            gradient = partial(_finite, slope)
        polish_result(
            result,
            polish if callable(polish) else None,
            lambda x: float(np.reshape(fun(x), ())),
            gradient,
            self.job.setup.space,
            self.constraints,
            self._is_feasible,
        )

    def _is_feasible(self, x: np.ndarray) -> bool:
        pairs = zip(violations_at(x, self.constraints), self.constraints, strict=True)
        tolerance = EQUALITY_TOLERANCE["float64"] * (1 + 1e-6)
        return all((v <= np.where(np.equal(c.lb, c.ub), tolerance, 0)).all() for v, c in pairs)

    def with_constraints(self, result: OptimizeResult) -> OptimizeResult:
        if self.constraints:
            result.constr = violations_at(result.x, self.constraints)
            result.maxcv = result.constr_violation = np.max(np.concatenate(result.constr))
            if not self._is_feasible(result.x):
                result.success = False
                result.message = (
                    f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
                )
        return result


def _finite(gradient: Callable[[Any], Any], x: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.asarray(gradient(x)), posinf=0, neginf=0)


def _takes_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        return False
