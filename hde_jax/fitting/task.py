"""What a fit's descents are to do, and their share of its budget."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hde_jax import checks
from hde_jax.algorithms.base import Algorithm
from hde_jax.algorithms.names import resolve
from hde_jax.algorithms.turn import Limits
from hde_jax.arguments import EVALUATIONS_PER_DIMENSION
from hde_jax.objective.bounds import FlatBounds
from hde_jax.objective.layout import array_module
from hde_jax.objective.space import Space

_BRIEF_SEARCH = 100  # evaluations for each dimension
_BRIEF_SHARE, _FULL_SHARE = 0.25, 0.8  # of the budget and of max_time


class Task(NamedTuple):
    """What stays fixed during the descents."""

    space: Space  # without the user's names
    limits: Limits | None  # of the constraints
    signal: Array  # the norm of the weighted data
    count: Array  # type: ignore[assignment]  # of the data's real numbers
    model_eps: Array  # the relative rounding error of the model's values
    has_lost_slopes: Array  # whether autodiff has proved wrong, so that differences take its place
    absolute_sigma: Array
    seed: Array
    budget: Array  # for `nfev`, with the error bars' evaluations set aside
    step_cost: Array  # the most evaluations of a step of all descents, and of a second look
    target: Array
    stall_evals: Array
    first_caution: Array | None  # for counts, the weight of their barrier as a descent begins
    first_loss_scale: Array | None  # of a robust loss, if the descents are to estimate it


class Quadratic(NamedTuple):
    """The Gauss-Newton model of the cost: `cost + 2 gradient @ step + step @ normal @ step`.

    For residuals r with the Jacobian J, `gradient` is Jᵀr and `normal` is JᵀJ. Steps are in units
    of the box's widths. For counts, `barrier` is large along the steps that would take a mean
    below zero. Where one is below zero, the cost is infinite, and the rest leads back.
    """

    cost: Array
    gradient: Array
    normal: Array
    barrier: Array | None = None


class LinearisedConstraints(NamedTuple):
    """The k values of all constraints at a point, and their derivatives per width of the box."""

    values: Array  # [k]
    slopes: Array  # [D, k]


class Expansion(NamedTuple):
    """All that an evaluation tells of a point. It may have a leading axis of points."""

    quadratic: Quadratic
    autocorrelation: Array  # of the residuals, at a lag of one
    loss_scale: Array | None  # that the residuals suggest, if it is to be estimated
    violation: Array
    constraints: LinearisedConstraints | None


@dataclasses.dataclass(frozen=True)
class FitBudget:
    algorithm: Algorithm
    search_share: float
    search: ArrayLike
    descents: ArrayLike  # where `nfev` must stand when the error bars begin


def divide(
    given: FlatBounds,
    algorithm: Algorithm | str | None,
    max_evals: ArrayLike | None,
    has_constraints: bool,
) -> FitBudget:
    dim = given.layout.dim
    total: Any = EVALUATIONS_PER_DIMENSION * dim if max_evals is None else max_evals
    reserve = 2 * dim + 2  # for differences on both sides, and for the precision of a Python model
    if not checks.is_traced(total):
        total = checks.whole_number("max_evals", total, low=2 * reserve + 20)
    is_brief = algorithm is None and not has_constraints and given.integer is None
    chosen = resolve(("dhde" if is_brief else "auto") if algorithm is None else algorithm)
    xp, usable = array_module(total), total - reserve
    if is_brief:
        search = xp.minimum(usable // 4, max(_BRIEF_SEARCH * dim, chosen.capacity(dim)))
    else:
        search = usable - usable // 5
    if chosen.population_size and xp is np and search < chosen.population_size:
        raise ValueError(
            f"max_evals={total} leaves the search {search} evaluations, fewer than "
            f"population_size={chosen.population_size}. Raise max_evals or lower population_size."
        )
    return FitBudget(chosen, _BRIEF_SHARE if is_brief else _FULL_SHARE, search, usable + 1)
