"""A drop-in for `scipy.optimize.differential_evolution`."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from hde_jax import checks, versions
from hde_jax.calls.host_objective import HostObjective
from hde_jax.calls.request import make_job
from hde_jax.inputs.external import External
from hde_jax.inputs.space import make_space
from hde_jax.scipy_adapter.algorithm import DitheredDE
from hde_jax.scipy_adapter.evaluation import Checked, ScipyObjective, on_one_point, on_rows
from hde_jax.scipy_adapter.population import draw_seed, initial_population, random_source
from hde_jax.scipy_adapter.search import Search


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: str | Callable[..., Any] = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | Sequence[float] = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., Any] = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
    jit: bool = False,
) -> OptimizeResult:
    """SciPy's `differential_evolution` on this engine, always in float64.

    The arguments mean what they do in SciPy; docs/from-scipy.md lists the differences.

    Args:
        jit: Compile `func` and the constraints, which must then be written with `jax.numpy`.
    """
    updating, vectorized = _evaluation_mode(updating, workers, vectorized)
    if checks.flag("jit", jit) and (workers != 1 or callable(strategy)):
        raise ValueError("jit=True cannot be combined with workers or a callable strategy.")
    args = () if args is None else tuple(args) if np.iterable(args) else (args,)
    constraints = list(constraints) if isinstance(constraints, Sequence) else [constraints]
    random = random_source(rng, seed)
    generations = 1000 if maxiter is None else checks.whole_number("maxiter", maxiter, 0)
    smallest_F, largest_F = _mutation_range(mutation)

    with versions.enable_x64(True):
        integrality = None if integrality is None else np.squeeze(np.asarray(integrality, bool))[()]
        space, start = make_space(bounds, integrality, x0)
        population = initial_population(init, popsize, start, space, random)
        algorithm = DitheredDE(
            "best1bin" if callable(strategy) else strategy,
            population_size=len(population),
            updating=updating,  # type: ignore[arg-type]
            repair="redraw",
            F=smallest_F,
            largest_F=largest_F,
            CR=checks.number("recombination", recombination, 0, 1),
            tol=checks.number("tol", tol),
            atol=checks.number("atol", atol),
        )
        pointwise = Partial(on_one_point, func) if vectorized else func
        job = make_job(
            pointwise
            if jit
            else External(Checked(func, vectorized), batched=vectorized, workers=workers),
            bounds,
            args=args,
            algorithm=algorithm,
            seed=draw_seed(random),
            max_evals=min((generations + 1) * len(population), 2**62),
            x0=population,
            integrality=integrality,
            constraints=[_for_engine(c, vectorized, batched=not jit) for c in constraints],
        )
        # SciPy's users return inf as a penalty.
        job = dataclasses.replace(job, setup=dataclasses.replace(job.setup, gives_up=False))
        if isinstance(job.objective, HostObjective):
            objective = ScipyObjective(
                **vars(job.objective),
                space=space,
                rng=random,
                strategy=strategy if callable(strategy) else None,
                spares_infeasible=not job.setup.has_equality,
            )
            job = dataclasses.replace(job, objective=objective)
        search = Search(job, callback, disp, tol, [_for_engine(c, vectorized) for c in constraints])
        result = search.run()
        if polish and not search.interrupted and np.isfinite(result.x).all():
            search.polish(result, polish, lambda x: pointwise(x, *args))
        return search.with_constraints(result)


def _evaluation_mode(updating: str, workers: Any, vectorized: bool) -> tuple[str, bool]:
    """Resolves conflicts as SciPy does, with a warning for each."""

    def warn(keyword: str, overridden: str) -> None:
        message = f"differential_evolution: the '{keyword}' keyword overrides {overridden}"
        warnings.warn(message, UserWarning, stacklevel=4)

    updating = checks.one_of("updating", updating, ("immediate", "deferred"))
    if vectorized and workers != 1:
        warn("workers", "vectorized=True")
        vectorized = False
    if updating == "immediate" and (vectorized or workers != 1):
        warn("vectorized" if vectorized else "workers", "updating='immediate' with 'deferred'")
        updating = "deferred"
    return updating, bool(vectorized)


def _mutation_range(mutation: Any) -> tuple[float, float]:
    ends = [checks.number("mutation", end, 0, 2) for end in np.ravel(mutation)]
    if len(ends) not in (1, 2) or max(ends) == 2:
        raise ValueError(
            f"mutation={mutation!r} is not valid. Pass F or (min, max), within [0, 2)."
        )
    return min(ends), max(ends)


def _for_engine(constraint: Any, vectorized: bool, batched: bool = False) -> Any:
    """A copy that takes one point, or rows of points. SciPy's DE has no use for `keep_feasible`."""
    if isinstance(constraint, NonlinearConstraint):
        fun = constraint.fun
        if vectorized and batched:
            fun = External(partial(on_rows, fun), batched=True)
        elif vectorized:
            fun = Partial(_flat, Partial(on_one_point, fun))
        return NonlinearConstraint(
            fun, constraint.lb, constraint.ub, constraint.jac, constraint.hess
        )
    if isinstance(constraint, LinearConstraint):
        return LinearConstraint(constraint.A, constraint.lb, constraint.ub)
    return Bounds(constraint.lb, constraint.ub) if isinstance(constraint, Bounds) else constraint


def _flat(fun: Callable[..., Any], x: Any) -> Any:
    return (jax.numpy if checks.is_traced(x) else np).asarray(fun(x)).ravel()
