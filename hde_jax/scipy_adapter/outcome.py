"""SciPy's `OptimizeResult`, and its final polish by a local solver."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from hde_jax.inputs.space import Space
from hde_jax.scipy_adapter.evaluation import best_first


def optimize_result(
    population: np.ndarray, values: np.ndarray, x: np.ndarray, **fields: Any
) -> Any:
    """A result whose population starts with its best member, as SciPy's does."""
    matches = (population == x).all(axis=1)
    order = best_first(len(values), int(matches.argmax() if matches.any() else values.argmin()))
    return OptimizeResult(
        x=np.array(x), population=population[order], population_energies=values[order], **fields
    )


def violations_at(x: np.ndarray, constraints: Sequence[Any]) -> list[np.ndarray]:
    """How far each component of each constraint is from holding exactly."""
    found = []
    for constraint in constraints:
        if hasattr(constraint, "fun"):
            values = np.ravel(constraint.fun(x.copy()))
        else:
            values = np.ravel(constraint.A @ x) if hasattr(constraint, "A") else x
        with np.errstate(invalid="ignore"):
            found.append(np.maximum(np.maximum(constraint.lb - values, values - constraint.ub), 0))
    return found


def polish_result(
    result: Any,
    solver: Callable[..., Any] | None,
    objective: Callable[[np.ndarray], Any],
    gradient: Callable[[np.ndarray], Any] | None,
    space: Space,
    constraints: Sequence[Any],
    is_feasible: Callable[[np.ndarray], bool],
) -> None:
    """Updates `result` if the local solver finds a better point that is still allowed."""
    integer = False if space.integer is None else space.integer
    lower, upper = (np.where(integer, result.x, side) for side in (space.lower, space.upper))
    if (lower == upper).all():
        return
    if solver is None:
        solver = partial(
            minimize, method="trust-constr" if constraints else "L-BFGS-B", jac=gradient
        )

    def counted(x: np.ndarray) -> Any:
        result.nfev += 1
        return objective(np.where(lower == upper, lower, x))

    local = solver(counted, result.x.copy(), bounds=Bounds(lower, upper), constraints=constraints)
    if not isinstance(local, OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function must be an OptimizeResult, not "
            f"{type(local).__name__}."
        )
    x = np.where(lower == upper, lower, local.x)
    is_allowed = ((x >= lower) & (x <= upper)).all() and is_feasible(x)
    if (
        is_allowed
        and np.isfinite(local.fun)
        and (local.fun < result.fun or not is_feasible(result.x))
    ):
        result.update(x=x, fun=local.fun, jac=local.get("jac"))
        result.population[0], result.population_energies[0] = x, local.fun
