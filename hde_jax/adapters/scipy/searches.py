"""SciPy's algorithm: by SciPy itself for a Python objective, and compiled for a traced one.

Both take `settings`, which are keyword arguments of SciPy's function, and show each generation to
a `watcher`, which stops the search by returning True.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from numpy.typing import ArrayLike
from scipy.optimize import NonlinearConstraint, OptimizeResult

from hde_jax.adapters.scipy.polish import EQUALITY_TOLERANCE, ScipyConstraints
from hde_jax.algorithms.base import Number, SearchState
from hde_jax.algorithms.de import DE
from hde_jax.algorithms.strategies import vary_by
from hde_jax.algorithms.turn import Turn
from hde_jax.arguments import with_job
from hde_jax.core.result import Result, Status
from hde_jax.driver.jobs import run_job
from hde_jax.driver.monitor import Monitor, Snapshot
from hde_jax.objective.bounds import Box
from hde_jax.objective.python.host_function import HostFunction
from hde_jax.objective.space import Space
from hde_jax.trees import tree_rows

Watcher = Callable[[OptimizeResult], bool]

MESSAGES = {
    Status.CONVERGED: "Optimization terminated successfully.",
    Status.BUDGET_SPENT: "Maximum number of iterations has been exceeded.",
    Status.STOPPED_BY_CALLBACK: "callback function requested stop early",
    Status.INTERRUPTED: "The run was interrupted; this is the best point so far.",
    Status.NO_FINITE_VALUE: "The objective was NaN or infinite at every point tried.",
}


@dataclasses.dataclass(frozen=True)
class Checked:
    """The objective, with SciPy's errors for a wrong shape. Vectorized, it takes (S, N) here."""

    func: Callable[..., ArrayLike]
    vectorized: bool

    @property
    def __wrapped__(self) -> Callable[..., ArrayLike]:
        return self.func

    def __call__(self, x: np.ndarray, *args: object) -> ArrayLike:
        values = self.func(x.T if self.vectorized else x, *args)
        if isinstance(values, float) and not self.vectorized:
            return values
        if self.vectorized and np.size(values) != len(x):
            raise RuntimeError(
                "The vectorized function must return an array of shape (S,) when given an array "
                f"of shape (N, S). It returned shape {np.shape(values)} for S = {len(x)}."
            )
        if not self.vectorized and np.size(values) != 1:
            raise RuntimeError(
                f"func(x, *args) must return a scalar value. It returned shape {np.shape(values)}."
            )
        return np.ravel(values) if self.vectorized or isinstance(values, tuple) else values


class _ObjectiveError(Exception):
    """Carries the objective's exception through SciPy, which would replace or swallow some."""


def python_search(
    function: HostFunction,
    so_far: OptimizeResult,
    settings: dict[str, Any],
    constraints: ScipyConstraints,
    watcher: Watcher,
) -> OptimizeResult:
    """SciPy's own solver, with our workers. `so_far` gets the best point, however it ends."""
    is_batched, workers = function.external.batched, function.external.workers

    def values_at(points: np.ndarray) -> list[float]:
        """NaN ranks last."""
        values: list[float] = []
        try:
            function.call(points, values)
        except Exception as error:
            raise _ObjectiveError(error) from None
        finally:
            values = [math.inf if math.isnan(value) else value for value in values]
            so_far["nfev"] += bool(values) if is_batched else len(values)
            if values and (least := min(values)) <= so_far["fun"]:
                so_far.update(x=points[values.index(least)].copy(), fun=np.float64(least))
        return values

    def after_generation(intermediate_result: OptimizeResult) -> bool:
        kept = ("nit", "population", "population_energies")
        so_far.update({name: intermediate_result[name] for name in kept})
        intermediate_result.nfev = so_far.nfev
        return watcher(intermediate_result)

    total = NonlinearConstraint(constraints.total_violation, -np.inf, 0)
    try:
        result = scipy.optimize.differential_evolution(
            lambda x: values_at(x.T) if is_batched else values_at(x[None])[0],
            **settings,
            callback=after_generation,
            polish=False,
            constraints=[total] if constraints.given else [],
            vectorized=is_batched,
            workers=1 if workers == 1 else lambda _, points: values_at(np.array(points)),
        )
    except _ObjectiveError as carrier:
        error = carrier.args[0]
    else:
        if so_far.nfev and np.isposinf(result.fun):
            result.message = MESSAGES[Status.NO_FINITE_VALUE]
        result.nfev = so_far.nfev
        return result
    raise error  # outside the handler, so that it gains no context


class DitheredDE(DE):
    """Each generation draws its scale factor from `F` to `largest_F`. Equal values end the run."""

    largest_F: Number = 1.0
    tol: Number = 0.01
    atol: Number = 0.0

    def init(self, state: SearchState[Any], turn: Turn) -> SearchState[Any]:
        return state._replace(memory=jnp.bool(False))  # whether a generation has evolved yet

    def ask(self, state: SearchState[Any], turn: Turn) -> tuple[Array, None]:
        F = self.F + (self.largest_F - self.F) * turn.random.shared().uniform("dither", turn.dtype)
        return self.cross(state, turn, *vary_by(self.strategy, state, turn, F, self.CR)), None

    def finish(self, state: SearchState[Any], turn: Turn) -> SearchState[Any]:
        return state._replace(memory=turn.generation > 0)

    def converged(self, state: SearchState[Any]) -> Array:
        values, violations, _ = state.fitness
        has_settled = values.std() <= self.atol + self.tol * abs(values.mean())
        return state.memory & has_settled & (violations is None or (violations == 0).all())


def compiled_search(
    fun: Callable[..., object],
    args: tuple[object, ...],
    space: Space,
    settings: dict[str, Any],
    constraints: ScipyConstraints,
    watcher: Watcher | None,
) -> OptimizeResult:
    population = _first_population(settings)
    scales = np.ravel(settings["mutation"])[:2]
    algorithm = DitheredDE(
        settings["strategy"],
        population_size=len(population),
        updating=settings["updating"],
        repair="redraw",
        F=scales.min(),
        largest_F=scales.max(),
        CR=min(max(settings["recombination"], 0), 1),
        tol=settings["tol"],
        atol=settings["atol"],
    )
    was_stopped = False

    def after_generation(seen: Snapshot) -> bool:
        nonlocal was_stopped
        if watcher is not None and seen.nit > 0:
            result = _in_scipys_form(seen, "in progress", success=True)
            result.convergence = _convergence(seen.population_fun, settings["tol"])
            was_stopped = watcher(result)
        return was_stopped

    monitor = Monitor() if watcher is None else Monitor(after_generation, callback_every=1)
    results = with_job(
        lambda job: run_job(job, monitor),
        fun,
        Box(*np.transpose(settings["bounds"])),
        args=args,
        algorithm=algorithm,
        seed=int.from_bytes(settings["seed"].bytes(7), "little"),
        max_evals=min((settings["maxiter"] + 1) * len(population), 2**62),
        x0=space.decode(np.clip(population, space.lower, space.upper), np),
        integrality=settings["integrality"],
        constraints=constraints.for_engine(),
        equality_tolerance=EQUALITY_TOLERANCE,
        keep_population=True,
        dtype="float64",
        python_fallback=False,
    )
    result = tree_rows(results, 0)
    status = Status.STOPPED_BY_CALLBACK if was_stopped else Status(int(result.status))
    status = Status.CONVERGED if status == Status.TARGET_REACHED else status  # minus infinity
    message = MESSAGES[Status.BUDGET_SPENT if status == Status.INFEASIBLE else status]
    return _in_scipys_form(result, message, success=status == Status.CONVERGED)


def _first_population(settings: dict[str, Any]) -> np.ndarray:
    """SciPy draws it, and checks the settings."""
    only_draws = {"maxiter": 0, "polish": False, "strategy": "best1bin"}
    return scipy.optimize.differential_evolution(lambda x: 0, **settings | only_draws).population


def _convergence(values: np.ndarray, tol: float) -> float:
    tiny = np.finfo(float).eps
    with np.errstate(all="ignore"):
        spread = values.std() / (abs(values.mean()) + tiny) if np.isfinite(values).all() else np.inf
    return float(tol / (spread + tiny))


def _in_scipys_form(seen: Result | Snapshot, message: str, success: bool) -> OptimizeResult:
    """SciPy shows a population with the best member swapped to the front."""
    population, values = np.array(seen.population), np.array(seen.population_fun)
    matches = (population == seen.x).all(axis=1)
    best = int(matches.argmax() if matches.any() else values.argmin())
    for array in (population, values):
        array[[0, best]] = array[[best, 0]]
    return OptimizeResult(
        x=np.array(seen.x),
        population=population,
        population_energies=values,
        fun=np.float64(seen.fun),
        nfev=int(seen.nfev),
        nit=int(seen.nit),
        message=message,
        success=success,
    )
