"""The error bars at the best point, from slopes that are checked by differences where in doubt.

A coordinate is in doubt if it has no slope, if terms that cancel drown its step in rounding, or if
autodiff may have lost a part of its slope.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from hde_jax.fitting.model import SINGLE_EPS, Model, only_if, step_sizes
from hde_jax.fitting.multistart import Descents
from hde_jax.fitting.task import Task
from hde_jax.fitting.uncertainty import CheckedSlopes, Doubt, Uncertainty, estimate
from hde_jax.objective.layout import array_module
from hde_jax.objective.space import Space
from hde_jax.trees import tree_rows

_ROUGH = 0.2  # the share by which the slopes on the two sides of a point may differ
_LONG_STEP = 0.25  # of the box's width; it tells a parameter without effect from one that jumps
_LOST = 0.02  # the share by which autodiff may be off, as an adaptive solver's is
_OF_SCATTER = 0.3  # the change in the model with which autodiff is checked
_WORTHWHILE = 4  # times as long as the first step
_FAINT = 9.0  # in chi-square; by this and one for each parameter, noise can beat a constant
_WIDE = 2.0  # standard errors
_BENT = 0.5  # the share by which a slope may change within that, if the error bar is to hold


class _Look(NamedTuple):
    slopes: Array  # [D, m]
    kinks: Array  # [D]: by how much the slopes on the two sides differ
    steps: Array  # [D]; 0 where none was taken
    evaluations: Array


def error_bars(model: Model, task: Task, run: Descents) -> tuple[Descents, Uncertainty]:
    """In search coordinates. The run counts the evaluations, and notes if autodiff proved wrong.

    Noise gives a decay some lifetime and a peak some place, with error bars that mean nothing.
    The slope of such a parameter changes within its error bar, unlike that of a line's.
    """
    space, xp = task.space, array_module(task, run)
    point, loss = space.encode(run.best_point, xp), model.loss.at_scale(run.loss_scale)
    checked, found = checked_slopes(model, task, run)
    constraints = tree_rows(model.linearised_constraints(space, point[None]), 0)
    bars = estimate(task, loss, point, found, constraints)

    gain = loss.cost(model.constant) - loss.cost(found.values)
    is_faint = gain < (_FAINT + space.continuous.sum(dtype=gain.dtype)) * bars.unit
    may_mislead = (bars.doubts == int(Doubt.NONE)) | (bars.doubts == int(Doubt.ON_BOUND))
    is_suspect = is_faint & may_mislead & space.continuous & xp.isfinite(bars.stderr)
    has_room = run.nfev + 4 * space.dim <= task.budget
    steps = xp.where(is_suspect & has_room, _WIDE * bars.stderr, 0)
    wide = _look(model, space, point, found.values, steps)
    bend = _norm(wide.slopes - found.slopes) + wide.kinks
    is_noise = (steps > 0) & (bend > _BENT * _norm(found.slopes))
    is_noise |= is_faint & (bars.doubts == int(Doubt.UNDETERMINED))
    doubts = xp.where(is_noise, np.int32(Doubt.ONLY_NOISE), bars.doubts)
    return checked.after(wide.evaluations), bars._replace(doubts=doubts)


def checked_slopes(model: Model, task: Task, run: Descents) -> tuple[Descents, CheckedSlopes]:
    """For each coordinate, the better of two looks."""
    space, xp, eps = task.space, array_module(task, run), model.eps
    point, width = space.encode(run.best_point, xp), space.upper - space.lower
    (values,), (exact,), is_spoilt = model.at(point[None])
    is_level = (run.best_sensitivity == 0) & (run.turn > 0)
    is_flat = space.continuous & xp.where(is_spoilt, is_level, (exact == 0).all(1))
    short = step_sizes(space, point, run.best_sensitivity, eps, is_central=True)
    steps = xp.where(is_flat, _LONG_STEP * width, short)
    first = _look(model, space, point, values, xp.where(is_spoilt, steps, 0))
    first = first._replace(slopes=xp.where(is_spoilt, first.slopes, exact))
    sizes = _norm(first.slopes)
    rounding = _rounding(space, point, sizes, eps)

    # Steps whose rise dwarfs the rounding, where that of the first ones did not.
    longer = (
        xp.minimum(rounding / eps**0.5 / xp.where(sizes > 0, sizes, xp.inf), _LONG_STEP) * width
    )
    is_longer = (first.steps > 0) & (longer > _WORTHWHILE * first.steps)
    has_room = run.nfev + 2 * is_longer.sum(dtype=run.nfev.dtype) <= task.budget
    after_differences = xp.where(is_longer & has_room & ~is_flat, longer, 0)
    checks = _against_autodiff(model, task, point, values, sizes) if model.may_lose_slopes else 0
    steps = xp.where(is_spoilt, after_differences, xp.where(is_flat, steps, checks))
    second = _look(model, space, point, values, steps)

    def noise(look: _Look) -> Array:
        """The kink holds the rounding errors as well as the curvature, so it bounds them too."""
        runs = look.steps / xp.where(space.continuous, width, 1)
        return xp.minimum(rounding / xp.where(runs > 0, runs, xp.inf), look.kinks)

    # A long step is no good where the model curves, as with the position of a peak in time.
    gap = _norm(second.slopes - first.slopes)
    # A lone jump or a bend parts the two sides by more than it moves their mean.
    allowed = _LOST * _norm(second.slopes) + second.kinks + 2 * noise(second)
    has_both_sides = (space.floor < point) & (point < space.ceiling)
    is_lost = (first.steps == 0) & (steps > 0) & (gap > allowed) & has_both_sides & ~is_flat
    is_better = is_lost | ((steps > 0) & (gap < noise(first)))
    slopes = xp.where(is_better[:, None], second.slopes, first.slopes)
    kinks, sizes = xp.where(is_better, second.kinks, first.kinks), _norm(slopes)
    share = xp.where(is_better, noise(second), noise(first)) / xp.where(sizes > 0, sizes, xp.inf)
    jumps = ((first.slopes != 0) | (second.slopes != 0)).any(1)
    found = CheckedSlopes(
        values=values,
        slopes=xp.where(is_flat[:, None], 0, slopes),
        is_rough=xp.where(is_flat, jumps, kinks > _ROUGH * sizes),
        noise=xp.where(is_flat | ~xp.isfinite(share), 0, share),
        accuracy=xp.where(is_spoilt | is_lost.any(), eps**0.5, 10 * eps**0.9).astype(space.dtype),
    )
    run = run._replace(has_lost_slopes=run.has_lost_slopes | is_lost.any())
    return run.after(1 + first.evaluations + second.evaluations), found


def _look(model: Model, space: Space, point: Array, values: Array, steps: Array) -> _Look:
    xp = array_module(point, steps)

    def by_differences() -> _Look:
        (slopes,), (kinks,), evaluations = model.differences(
            space, point[None], values[None], steps[None], is_central=True
        )
        return _Look(slopes, kinks, steps, evaluations)

    zeros = xp.zeros((space.dim, len(values)), space.dtype)
    return only_if(steps.any(), by_differences, _Look(zeros, zeros[:, 0], steps, xp.int32(0)))


def _against_autodiff(model: Model, task: Task, point: Array, values: Array, sizes: Array) -> Array:
    """Steps towards the size of the errors, which reach over the fine jumps of a bisection."""
    xp, space, cost = array_module(task, point), task.space, model.loss.cost(values)
    sensitivity = sizes / (task.signal + cost**0.5)
    shortest = step_sizes(space, point, sensitivity, model.eps, is_central=True)
    longest = step_sizes(space, point, 0 * point, SINGLE_EPS, is_central=True)
    rise = _OF_SCATTER * (cost / task.count) ** 0.5
    steps = xp.fmax(xp.fmin(rise / sizes * (space.upper - space.lower), longest), shortest)
    return xp.where(space.continuous & xp.isfinite(cost), steps, 0)


def _rounding(space: Space, point: Array, slope_sizes: Array, eps: float) -> Array:
    """The rounding error of the model's terms, each about a parameter times its slope."""
    xp, sizes = array_module(space, point, slope_sizes), abs(point)
    if space.log_scale is not None:
        sizes = xp.where(space.log_scale.mask, sizes + 1, sizes)
    widths = xp.where(space.continuous, space.upper - space.lower, np.inf)
    # The model may compute in single precision, but hardly in less.
    return min(eps, SINGLE_EPS) * (sizes / widths * slope_sizes).sum()


def _norm(slopes: Array) -> Array:
    return array_module(slopes).linalg.norm(slopes, axis=-1)
