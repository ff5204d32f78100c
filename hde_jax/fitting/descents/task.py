"""What the descents know of a fit. They never see the model or the data, only these."""

from typing import NamedTuple

from jax import Array

from hde_jax.algorithms.evaluation import Limits
from hde_jax.space.search_space import Space


class Task(NamedTuple):
    """What stays fixed during the descents."""

    space: Space  # without the user's names
    limits: Limits | None  # of the constraints
    signal: Array  # the norm of the weighted data
    count: Array  # type: ignore[assignment]  # of the data's real numbers
    is_ordered: Array  # whether neighbouring data are alike, so that a misfit shows as a trend
    model_eps: Array  # the relative rounding error of the model's values
    has_lost_slopes: Array  # whether autodiff has proved wrong, so that differences take its place
    absolute_sigma: Array
    seed: Array
    budget: Array  # for `nfev`, with the error bars' evaluations set aside
    step_cost: Array  # the most evaluations of a step of all descents, and of a second look
    target: Array
    stall_evals: Array


class Quadratic(NamedTuple):
    """The Gauss-Newton model of the cost: `cost + 2 gradient @ step + step @ normal @ step`.

    For residuals r with the Jacobian J, `gradient` is Jᵀr and `normal` is JᵀJ. Steps are in units
    of the box's widths.
    """

    cost: Array
    gradient: Array
    normal: Array


class LinearisedConstraints(NamedTuple):
    """The k values of all constraints at a point, and their derivatives per width of the box."""

    values: Array  # [k]
    slopes: Array  # [D, k]


class Expansion(NamedTuple):
    """All that an evaluation tells of a point. It may have a leading axis of points."""

    quadratic: Quadratic
    autocorrelation: Array  # of the residuals, at a lag of one
    violation: Array
    constraints: LinearisedConstraints | None
