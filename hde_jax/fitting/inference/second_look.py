"""The slopes at the best point, checked by a second round of differences where they are in doubt.

A coordinate is in doubt if it has no slope, if terms that cancel drown its step in rounding, or if
autodiff may have lost a part of its slope. Points and steps have a leading axis of 1.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from hde_jax.fitting.descents.differences import SINGLE_EPS, Slopes, step_sizes
from hde_jax.fitting.descents.task import Task
from hde_jax.space.layout import array_module
from hde_jax.space.search_space import Space

_ROUGH = 0.2  # the share by which the slopes on the two sides of a point may differ
_LONG_STEP = 0.25  # of the box's width
_LOST = 0.02  # the share by which autodiff may be off, as an adaptive solver's is
_OF_SCATTER = 0.3  # the change in the model with which autodiff is checked
_WORTHWHILE = 4  # times as long as the first step


class CheckedSlopes(NamedTuple):
    values: Array  # [m]
    slopes: Array  # [D, m]
    is_rough: Array  # [D]
    noise: Array  # [D]: a bound on the share of each slope that is rounding
    has_lost_slopes: Array  # whether autodiff proved wrong


class Look(NamedTuple):
    """The slopes, and the steps [1, D] that gave them, which are 0 for autodiff."""

    found: Slopes
    steps: Array


def long_steps(space: Space, is_flat: Array) -> Array:
    """Steps [1, D] that tell a parameter without effect from one that acts in jumps."""
    xp = array_module(space, is_flat)
    return xp.where(is_flat, _LONG_STEP * (space.upper - space.lower), 0)[None]


def flat_in(space: Space, found: Slopes) -> Array:
    return space.continuous & (found.slopes[0] == 0).all(1)


def steps_against_rounding(space: Space, points: Array, first: Look, eps: float) -> Array:
    """Steps whose rise dwarfs the rounding of the model's terms; 0 where the first ones did."""
    xp, width = array_module(space, points, first), (space.upper - space.lower)[None]
    sizes = _norm(first.found.slopes)
    rise = _rounding(space, points, first.found, eps) / eps**0.5
    steps = xp.minimum(rise / xp.where(sizes > 0, sizes, xp.inf), _LONG_STEP) * width
    return xp.where((first.steps > 0) & (steps > _WORTHWHILE * first.steps), steps, 0)


def steps_against_autodiff(
    task: Task, points: Array, exact: Slopes, cost: Array, eps: float
) -> Array:
    """Steps towards the size of the errors, which reach over the fine jumps of a bisection."""
    xp, space, sizes = array_module(task, points, exact, cost), task.space, _norm(exact.slopes)
    shortest = step_sizes(space, points, sizes / (task.signal + cost**0.5), eps, is_central=True)
    longest = step_sizes(space, points, xp.zeros_like(points), SINGLE_EPS, is_central=True)
    rise = _OF_SCATTER * (cost / task.count) ** 0.5
    steps = xp.fmax(xp.fmin(rise / sizes * (space.upper - space.lower)[None], longest), shortest)
    return xp.where(space.continuous[None] & xp.isfinite(cost), steps, 0)


def checked(
    space: Space, points: Array, first: Look, second: Look, is_flat: Array, eps: float
) -> CheckedSlopes:
    """The better of the two slopes for each coordinate. A second step of 0 was not taken."""
    xp = array_module(space, points, first, second)
    rounding = _rounding(space, points, first.found, eps)

    def noise(look: Look) -> Array:
        """The kink holds the rounding errors as well as the curvature, so it bounds them too."""
        runs = look.steps / xp.where(space.continuous, space.upper - space.lower, 1)[None]
        return xp.minimum(rounding / xp.where(runs > 0, runs, xp.inf), look.found.kinks)

    # A long step is no good where the model curves, as with the position of a peak in time.
    gap = _norm(second.found.slopes - first.found.slopes)
    # A lone jump or a bend parts the two sides by more than it moves their mean.
    allowed = _LOST * _norm(second.found.slopes) + second.found.kinks + 2 * noise(second)
    has_both_sides = (space.lower < points[0]) & (points[0] < space.upper)
    is_lost = (first.steps == 0) & (second.steps > 0) & (gap > allowed)
    is_lost &= (has_both_sides & ~is_flat)[None]
    is_better = is_lost | ((second.steps > 0) & (gap < noise(first)))
    slopes = xp.where(is_better[..., None], second.found.slopes, first.found.slopes)
    kinks = xp.where(is_better, second.found.kinks, first.found.kinks)
    sizes = _norm(slopes)
    share = xp.where(is_better, noise(second), noise(first)) / xp.where(sizes > 0, sizes, xp.inf)
    jumps = ((first.found.slopes != 0) | (second.found.slopes != 0)).any(-1)
    return CheckedSlopes(
        values=first.found.values[0],
        slopes=xp.where(is_flat[:, None], 0, slopes[0]),
        is_rough=xp.where(is_flat, jumps[0], (kinks > _ROUGH * sizes)[0]),
        noise=xp.where(is_flat | ~xp.isfinite(share[0]), 0, share[0]),
        has_lost_slopes=is_lost.any(),
    )


def _rounding(space: Space, points: Array, found: Slopes, eps: float) -> Array:
    """The rounding error of the model's terms, each about a parameter times its slope."""
    xp = array_module(space, points, found)
    sizes = xp.abs(points[0])
    if space.log_scale is not None:
        sizes = xp.where(space.log_scale.mask, sizes + 1, sizes)
    widths = xp.where(space.continuous, space.upper - space.lower, np.inf)
    # The model may compute in single precision, but hardly in less.
    return min(eps, SINGLE_EPS) * (sizes / widths * _norm(found.slopes[0])).sum()


def _norm(slopes: Array) -> Array:
    return array_module(slopes).linalg.norm(slopes, axis=-1)
