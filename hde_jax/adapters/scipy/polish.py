"""SciPy's constraints, and its final polish by a local solver."""

import contextlib
import copy
import dataclasses
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, minimize

from hde_jax.objective.layout import array_module
from hde_jax.objective.space import Space
from hde_jax.trees import AnyArray

ScipyConstraint: TypeAlias = LinearConstraint | NonlinearConstraint | Bounds

EQUALITY_TOLERANCE = 1e-6
Function = Callable[[np.ndarray], ArrayLike]


def on_one_point(fun: Callable[..., ArrayLike], x: AnyArray, *args: object) -> AnyArray:
    """A vectorized function, applied to a single point."""
    return array_module(x).asarray(fun(x[:, None], *args)).ravel()


@dataclasses.dataclass(frozen=True)
class ScipyConstraints:
    given: list[ScipyConstraint]
    vectorized: bool

    def for_one_point(self) -> list[ScipyConstraint]:
        copies = [copy.copy(constraint) for constraint in self.given]
        for constraint in copies:
            if self.vectorized and isinstance(constraint, NonlinearConstraint):
                constraint.fun = Partial(on_one_point, constraint.fun)
        return copies

    def for_engine(self) -> list[ScipyConstraint]:
        """Without `keep_feasible`, which only the polish has a use for."""
        copies = self.for_one_point()
        for constraint in copies:
            if hasattr(constraint, "keep_feasible"):
                constraint.keep_feasible = False
        return copies

    def total_violation(self, x: np.ndarray, tolerance: float = EQUALITY_TOLERANCE) -> np.ndarray:
        """Of a point [N] or of points [N, S], as a row [1, S]. NaN counts as infinite."""
        columns = x.reshape(len(x), -1)
        total = sum(self._violations(each, columns, tolerance).sum(0) for each in self.given)
        return np.where(np.isnan(total), np.inf, total).reshape(1, -1)

    def are_met(self, x: np.ndarray) -> bool:
        return not self.total_violation(x, EQUALITY_TOLERANCE * (1 + 1e-6)).any()

    def reported_on(self, result: OptimizeResult) -> OptimizeResult:
        if self.given:
            result.constr = [self._violations(c, result.x[:, None], 0)[:, 0] for c in self.given]
            result.maxcv = result.constr_violation = np.max(np.concatenate(result.constr))
            if not self.are_met(result.x):
                result.success = False
                result.message = (
                    f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
                )
        return result

    def _violations(
        self, constraint: ScipyConstraint, columns: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """[M, S]: how far each component is from holding. The tolerance is for equalities."""
        values = self._values(constraint, columns).T
        slack = np.where(np.equal(constraint.lb, constraint.ub), tolerance, 0)
        with np.errstate(invalid="ignore"):
            outside = np.fmax(constraint.lb - values, values - constraint.ub)
        return np.maximum(outside - slack, 0).T

    def _values(self, constraint: ScipyConstraint, columns: np.ndarray) -> np.ndarray:
        count = columns.shape[1]
        if isinstance(constraint, Bounds):
            return columns
        if isinstance(constraint, LinearConstraint):
            return np.asarray(constraint.A @ columns)
        if not self.vectorized:
            return np.column_stack([np.ravel(constraint.fun(x.copy())) for x in columns.T])
        values = np.asarray(constraint.fun(columns.copy()))
        if values.shape[-1:] != (count,) and count > 1:
            raise RuntimeError(
                "A vectorized constraint must return an array of shape (M, S) when given an array "
                f"of shape (N, S). It returned shape {values.shape} for S = {count}."
            )
        return values.reshape(-1, count)


def _compiled_with_gradient(fun: Function, x: np.ndarray) -> tuple[Function, Function | None]:
    """A traceable `fun` and its gradient, or None where JAX has none."""
    scalar = jax.jit(lambda x: jnp.asarray(fun(x), float).reshape(()))
    for differentiate in (jax.grad, jax.jacfwd):  # a while_loop, for one, has only forward mode
        gradient = jax.jit(differentiate(scalar))
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):
            gradient.eval_shape(x)
            break
    else:
        return scalar, None
    return scalar, lambda x: np.nan_to_num(np.asarray(gradient(x)), posinf=0, neginf=0)


def refine(
    result: OptimizeResult,
    solver: Callable[..., object] | None,
    objective: Function,
    jit: bool,
    space: Space,
    rules: ScipyConstraints,
) -> None:
    """Updates `result` if the local solver finds a better point that is still allowed."""
    integer = False if space.integer is None else space.integer
    lower, upper = (np.where(integer, result.x, side) for side in (space.lower, space.upper))
    if (lower == upper).all():
        return
    constraints, is_feasible = rules.for_one_point(), rules.are_met
    objective, gradient = _compiled_with_gradient(objective, result.x) if jit else (objective, None)
    method = "trust-constr" if constraints else "L-BFGS-B"
    solver = solver or partial(minimize, method=method, jac=gradient)
    tried: list[tuple[float, np.ndarray]] = []

    def counted(x: np.ndarray) -> float:
        result.nfev += 1
        x = np.where(lower == upper, lower, x)
        tried.append((float(np.reshape(objective(x.copy()), ())), x))
        return tried[-1][0]

    def keep_if_better(fun: float, x: np.ndarray, **more: object) -> bool:
        is_allowed = fun < np.inf and ((x >= lower) & (x <= upper)).all() and is_feasible(x)
        if is_better := is_allowed and (fun < result.fun or not is_feasible(result.x)):
            result.update(x=x, fun=fun, **more)
            result.population[0], result.population_energies[0] = x, fun
        return bool(is_better)

    try:
        start, box = result.x.copy(), Bounds(lower, upper)
        local = solver(counted, start, bounds=box, constraints=constraints)
    except BaseException:
        for fun, x in sorted((pair for pair in tried if pair[0] < result.fun), key=itemgetter(0)):
            if keep_if_better(fun, x):
                break
        raise
    if not isinstance(local, OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function must be an OptimizeResult, not "
            f"{type(local).__name__}."
        )
    keep_if_better(local.fun, np.where(lower == upper, lower, local.x), jac=local.get("jac"))
