"""The covariance of fitted parameters, and the reasons to give none."""

import enum
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array

from hde_jax.algorithms.turn import Limits
from hde_jax.fitting.losses import Loss
from hde_jax.fitting.task import LinearisedConstraints, Task
from hde_jax.objective.layout import array_module
from hde_jax.xla.linalg import exact_product

_TOUCHING = 0.1  # standard errors from a limit that the fit pushes against
_NEAR_BOUND = 1e-3  # of the box's width
_FEW_INLIERS = 0.2  # of the data
_INVOLVED = 1e-6  # a parameter's least weight in a direction that the data cannot see
_NO_MEAN = 1e-3  # counts in all bins together
_UNDERFLOW = 0.8  # the power of the least float, below which a factor of a mean may have been 0


class CheckedSlopes(NamedTuple):
    values: Array  # [m]
    slopes: Array  # [D, m]
    is_rough: Array  # [D]
    noise: Array  # [D]: a bound on the share of each slope that is rounding
    accuracy: Array  # a bound on their relative error


class Doubt(enum.IntEnum):
    """Why a parameter has no error bar."""

    NONE = 0
    NO_FIT = 1
    DISCRETE = 2
    TOO_FEW_POINTS = 3
    UNDETERMINED = 4
    ROUGH = 5
    ON_BOUND = 6
    ON_CONSTRAINT = 7
    UNCONVERGED = 8
    MOSTLY_OUTLIERS = 9
    ONLY_ROUNDING = 10
    ONLY_NOISE = 11
    TOUCHES_ZERO = 12
    UNDERFLOW = 13


class Uncertainty(NamedTuple):
    stderr: Array  # [D]
    root: Array  # [D, D]: R, where RᵀR is the correlation, which itself would lose half the digits
    doubts: Array  # [D]
    dof: Array  # the data's count less the free parameters, plus the equalities
    unit: Array  # the rise in cost at one standard error; NaN if the scatter is unknown

    @property
    def correlation(self) -> Array:
        return exact_product(self.root.mT, self.root)

    def reported_stderr(self, xp: ModuleType) -> Array:
        """With NaN or infinity in place of an error bar that would mislead."""
        is_infinite = self.doubts == int(Doubt.TOO_FEW_POINTS)
        is_infinite |= self.doubts == int(Doubt.UNDETERMINED)
        is_infinite |= self.doubts == int(Doubt.ONLY_NOISE)
        missing = xp.where(is_infinite, np.inf, xp.full_like(self.stderr, np.nan))
        return xp.where(self.doubts == int(Doubt.NONE), self.stderr, missing)


def estimate(
    task: Task,
    loss: Loss,
    point: Array,
    found: CheckedSlopes,
    constraints: LinearisedConstraints | None,
) -> Uncertainty:
    """The covariance s² (JᵀJ)⁻¹, as in `curve_fit`, at one point and in search coordinates.

    Directions that are weaker than the accuracy of J, or than its noise, count as undetermined.
    """
    xp, space = array_module(task, point, found), task.space
    is_free, width = space.continuous, space.upper - space.lower
    slopes = xp.where(is_free[:, None] & xp.isfinite(found.slopes), found.slopes, 0)
    moves = _allowed_moves(is_free, _row_norms(slopes, xp), constraints, task.limits, xp)
    spare = task.count - xp.round(xp.trace(moves))
    residuals, slopes, curvature = loss.as_least_squares(found.values, slopes, task.count, spare)
    slopes = xp.where(xp.isfinite(slopes), slopes, 0)
    norms = _row_norms(slopes, xp)
    slopes = slopes / norms[:, None]  # from here on, each parameter is in units of its own effect
    allowed = _allowed_moves(is_free, norms, constraints, task.limits, xp)
    root, is_unseen = _root_of_inverse(slopes, allowed, found.accuracy, found.noise, xp)
    inverse = exact_product(root.T, root)

    cost = xp.sum(residuals**2)
    rounding = (np.finfo(cost.dtype).eps * task.signal) ** 2 / task.count
    scatter = xp.maximum(cost / xp.maximum(spare, 1), rounding)
    variance = xp.where(task.absolute_sigma, 1, scatter)
    spread = xp.sqrt(xp.maximum(xp.diagonal(inverse), 0))
    stderr = xp.sqrt(variance) * spread / norms * width

    # Where the Gauss-Newton step would go shows what holds the fit back.
    gradient = exact_product(slopes, xp.where(xp.isfinite(residuals), residuals, 0))
    step = -exact_product(inverse, gradient)
    on_bound = _presses(point, step / norms * width, stderr, space.floor, space.ceiling, xp)
    # Far from its bounds, only a parameter with a huge error can seem to press on one.
    is_inside = xp.minimum(point - space.floor, space.ceiling - point) > _NEAR_BOUND * width
    on_constraint = xp.zeros_like(is_free)
    if constraints is not None and task.limits is not None:
        on_constraint = _held_by(constraints, task.limits, norms, step, variance * inverse, xp)
    touches_zero = underflows = xp.zeros_like(is_free)
    if loss.counts is not None:
        is_zero = (loss.counts == 0) & (found.values < _NO_MEAN / task.count)
        touches_zero = xp.where(is_zero[None], slopes**2, 0).sum(1) > 0.5
        least = float(np.finfo(point.dtype).tiny) ** _UNDERFLOW
        underflows = ((loss.counts > 0) & (found.values < least)).any()
    is_held = (is_free & (on_bound | on_constraint)).any()
    noise = (found.accuracy * task.signal) ** 2
    is_short = -xp.sum(gradient * step) > xp.maximum(variance, noise)

    is_scatter_unknown = (spare < 1) & ~task.absolute_sigma
    # A robust fit passes through as many points as it has parameters, which says nothing of noise.
    inliers = curvature * task.count
    lacks_inliers = (inliers < _FEW_INLIERS * task.count) & (inliers < 10 * (task.count - spare))
    # In float64, such residuals are those of an exact fit. In float32, the data's noise is lost.
    is_only_rounding = (cost.dtype == np.float32) & (cost <= task.count * rounding) & (spare > 0)
    has_several_values = space.upper - space.lower > 1
    reasons = {
        Doubt.NO_FIT: ~xp.isfinite(loss.cost(found.values)),
        Doubt.DISCRETE: space.integer is not None and space.integer & has_several_values,
        Doubt.NONE: ~is_free,
        Doubt.ONLY_ROUNDING: is_only_rounding,
        Doubt.UNDERFLOW: underflows,
        Doubt.ON_BOUND: on_bound & ~is_inside & ((slopes != 0).any(1) | found.is_rough),
        Doubt.TOUCHES_ZERO: touches_zero,
        Doubt.TOO_FEW_POINTS: is_scatter_unknown,
        Doubt.MOSTLY_OUTLIERS: lacks_inliers,
        Doubt.ROUGH: found.is_rough,
        Doubt.UNDETERMINED: is_unseen | on_bound,
        Doubt.ON_CONSTRAINT: on_constraint,
        Doubt.UNCONVERGED: (is_short & ~is_held) | xp.isnan(variance),
    }
    conditions = [xp.broadcast_to(condition, is_free.shape) for condition in reasons.values()]
    doubts = xp.select(conditions, list(map(np.int32, reasons)), np.int32(Doubt.NONE))
    unit = xp.where(is_scatter_unknown | lacks_inliers, xp.nan, variance * curvature)
    return Uncertainty(
        stderr, root / xp.where(spread > 0, spread, 1)[None], doubts, dof=spare, unit=unit
    )


def _row_norms(matrix: Array, xp: ModuleType) -> Array:
    """Without overflow or underflow, and 1 for a row of zeros."""
    largest = xp.abs(matrix).max(axis=1)
    largest = xp.where(largest > 0, largest, 1)
    return largest * xp.maximum(xp.linalg.norm(matrix / largest[:, None], axis=1), 1)


def _allowed_moves(
    is_free: Array,
    norms: Array,
    constraints: LinearisedConstraints | None,
    limits: Limits | None,
    xp: ModuleType,
) -> Array:
    """The projection on the moves that keep the fixed parameters and the equalities."""
    allowed = xp.diag(is_free.astype(norms.dtype))
    if constraints is None or limits is None:
        return allowed
    normals = xp.where(limits.is_equality[:, None], constraints.slopes.T / norms[None], 0)
    normals = xp.where(xp.isfinite(normals), normals, 0)
    normals = normals / _row_norms(normals, xp)[:, None]
    strengths, directions = _singular_directions(normals, xp)
    directions = xp.where(strengths[:, None] > np.finfo(norms.dtype).eps ** 0.5, directions, 0)
    return allowed - exact_product(directions.T, directions)


def _root_of_inverse(
    slopes: Array, allowed: Array, accuracy: Array, noise: Array, xp: ModuleType
) -> tuple[Array, Array]:
    """R with RᵀR = (JᵀJ)⁺ over the allowed moves, and the parameters that it misses."""
    forbidden = xp.eye(len(allowed), dtype=allowed.dtype) - allowed
    # The extra rows keep the forbidden moves from looking like ones that the data cannot see.
    stacked = xp.concatenate([exact_product(slopes.T, allowed), forbidden])
    strengths, directions = _singular_directions(stacked, xp)
    blur = xp.linalg.norm(directions * noise[None], axis=1)
    is_seen = (strengths > xp.maximum(accuracy * xp.maximum(strengths[0], 1), blur))[:, None]
    root = exact_product(xp.where(is_seen, directions / strengths[:, None], 0), allowed)
    is_unseen = xp.where(is_seen, 0, directions**2).sum(axis=0) > _INVOLVED
    return root, is_unseen


def _singular_directions(matrix: Array, xp: ModuleType) -> tuple[Array, Array]:
    """The singular values and right singular vectors, which the triangle of its QR shares.

    For the tall matrix itself, a GPU would make a square of its height for every fit of a batch.
    """
    _, strengths, directions = xp.linalg.svd(xp.linalg.qr(matrix, mode="r"), full_matrices=False)
    return strengths, directions


def _presses(
    value: Array, step: Array, stderr: Array, lower: Array, upper: Array, xp: ModuleType
) -> Array:
    """Whether a value is on a limit, or just short of one that its step would cross."""
    room = xp.where(step > 0, upper - value, value - lower)
    is_stopped = room <= xp.minimum(xp.abs(step), _TOUCHING * stderr)
    return is_stopped | (value <= lower) | (value >= upper)


def _held_by(
    constraints: LinearisedConstraints,
    limits: Limits,
    norms: Array,
    step: Array,
    covariance: Array,
    xp: ModuleType,
) -> Array:
    """The parameters that take part in an inequality which the fit presses against."""
    slopes = constraints.slopes / norms[:, None]
    stderr = xp.sqrt(xp.abs(xp.sum(slopes * exact_product(covariance, slopes), axis=0)))
    change = exact_product(step, slopes)
    lower, upper, is_equality = limits
    presses = _presses(constraints.values, change, stderr, lower, upper, xp)
    return ((slopes != 0) & (presses & ~is_equality)[None]).any(axis=1)
