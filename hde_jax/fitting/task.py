"""What a fit's descents are to do, and what an evaluation tells them."""

from typing import NamedTuple

from jax import Array

from hde_jax.algorithms.turn import Limits
from hde_jax.objective.space import Space


class Task(NamedTuple):
    """What stays fixed during the descents."""

    space: Space  # without the user's names
    limits: Limits | None  # of the constraints
    signal: Array  # the norm of the weighted data
    count: Array  # type: ignore[assignment]  # of the data's real numbers
    model_eps: Array  # the relative rounding error of an `External` model's values, or else 0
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
