"""One quasi-Newton descent as a state machine, which takes in one batch at a time.

An iteration is a line search, the gradient at its best trial, a BFGS update and a new direction.
When a line search stalls, the descent first widens its finite differences, then resets the BFGS
estimate, and then ends. The fields of the state and its parts name arrays in checkpoints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from hde_jax.algorithms.descent.curvature import Curvature
from hde_jax.algorithms.descent.line_search import LineSearch, assess_trial
from hde_jax.algorithms.descent.sqp import SqpState, sqp_direction
from hde_jax.algorithms.descent.stencil import Stencil, central_spacing
from hde_jax.algorithms.descent.task import Layout, Outputs, Sample, Task, finite_or_zero
from hde_jax.algorithms.turn import Turn
from hde_jax.trees import choose
from hde_jax.xla.arrays import computed_once
from hde_jax.xla.linalg import exact_product

_FIRST_MOVE = 0.3  # of the box
_TRUSTED_STEP = 0.4  # the least step size that confirms the coarse stencil's Hessian
_TIGHT_TOLERANCE = 1.2  # of a line search whose trials cost far less than a gradient
_LOOSE_TOLERANCE = 3.0
_STEPS_PER_CHECK = 5
_PATIENCE = 30.0  # checks within which a descent, at its current rate, must reach the record
_MOST_STEPS_BEHIND = 50  # for each dimension; after these, it ends unless it holds the record
_REDRAWN = 3.0  # the greatest chance of a coordinate to be redrawn, so most restarts redraw all

LINE_SEARCH, DIFFERENCING, STARTING, OVER = range(4)  # OVER also starts the next descent


class QuasiNewton(NamedTuple):
    phase: Array
    centre: Array  # of the next batch: a trial, or the best trial if its gradient is due
    origin: Sample  # of the line search
    best: Sample  # its best trial, or else the origin
    direction: Array
    line: LineSearch
    curvature: Curvature
    steps: Array  # line searches so far
    gained: Array  # the decrease in merit since the last check of progress
    is_closing: Array | None  # whether all that is left is to restore feasibility
    stencil: Stencil | None  # None with exact gradients
    sqp: SqpState | None  # None without constraints


def new_descent(task: Task, point: Array) -> QuasiNewton:
    dim, dtype = len(point), point.dtype
    count = 0 if task.limits is None else len(task.limits.lower)
    sample = Sample(
        point=jnp.zeros(dim, dtype),
        outputs=jnp.full(1 + count, jnp.inf, dtype),
        slopes=jnp.zeros((1 + count, dim), dtype),
    )
    state = QuasiNewton(
        phase=jnp.int32(STARTING),
        centre=point,
        origin=sample,
        best=sample,
        direction=sample.point,
        line=LineSearch.along(sample.point),
        curvature=Curvature.unknown(dim, dtype),
        steps=jnp.int32(0),
        gained=jnp.zeros((), dtype),
        is_closing=jnp.bool(False) if count else None,
        stencil=None if task.layout.traits.has_gradients else Stencil.new(task, 1 + count),
        sqp=SqpState.new(dim, count, dtype) if count else None,
    )
    return restart(state, task, point, is_unexplored=False)


def restart(state: QuasiNewton, task: Task, point: Array, is_unexplored: ArrayLike) -> QuasiNewton:
    """A point is unexplored unless a search has already converged to it."""
    return _place_stencil(_reset(state, task, point, is_unexplored), task)


def restart_points(turn: Turn, count: int) -> Array:
    """As in basin hopping: the run's best point, with a random share of its coordinates redrawn."""
    random = turn.random._replace(members=jnp.arange(count, dtype=jnp.int32))
    share = jnp.minimum(_REDRAWN * random.uniform("share", turn.dtype), 1)
    # Below the share, a draw is still uniform, so it also gives the new value.
    draws = random.row_uniform("hop", turn.dim, turn.dtype) / share[:, None]
    anywhere = turn.lower[None] + draws * (turn.upper - turn.lower)[None]
    return jnp.where(draws < 1, jnp.minimum(anywhere, turn.upper[None]), turn.leader[None])


def rows_needed(state: QuasiNewton, layout: Layout) -> Array:
    if state.stencil is None:
        return jnp.int32(1)
    size, done = state.stencil.size, state.stencil.done
    left = jnp.where(state.phase == DIFFERENCING, size - done, 1 + size if layout.is_eager else 1)
    return jnp.clip(left, 1, layout.rows)


def next_points(state: QuasiNewton, layout: Layout) -> Array:
    """A trial and perhaps its first probes, or else the next probes of the best trial."""
    if state.stencil is None:
        return state.centre[None]
    numbers = _first_probe(state, state.stencil) + jnp.arange(layout.rows, dtype=jnp.int32)
    return state.stencil.probes(state.centre, numbers)


def advance(
    before: QuasiNewton, task: Task, batch: Outputs, evaluated: Array, next_start: Array
) -> QuasiNewton:
    """Takes in what was found at `next_points`, if enough of them were `evaluated`.

    The barriers stop XLA from repeating each decision in every kernel that follows from it, which
    would double the time to compile.
    """
    outputs, slopes = batch
    is_starting, is_searching = before.phase >= STARTING, before.phase == LINE_SEARCH
    trial = Sample(before.centre, outputs[0], before.best.slopes if slopes is None else slopes[0])
    line, is_best, is_last = _assess(before, task, trial)
    is_best = computed_once(is_starting | (is_searching & is_best))
    has_ended = computed_once(is_searching & is_last)
    best, line = choose(is_best, trial, before.best), choose(is_searching, line, before.line)
    state = _record_probes(before._replace(best=best, line=line), task, outputs, is_best)
    state, was_coarse = _end_coarse_step(state, task, has_ended)
    state, stalls, is_over = _check_progress(state, task, has_ended & ~was_coarse)
    is_over = computed_once(is_over | (is_starting & ~_can_start(state, task)))

    has_gradient = has_iterate = has_ended | ~is_searching
    if state.stencil is not None:
        has_gradient = computed_once(has_iterate & (state.stencil.done >= state.stencil.size))
    updates_hessian = has_gradient & ~stalls & (state.steps > 0)
    is_rejected = ~has_iterate & ~is_best
    state = _next_direction(state, task, has_gradient, updates_hessian, trial, is_rejected)

    move = state.line.step * state.direction
    if state.sqp is not None:
        move += state.line.step**2 * state.sqp.correction
    needs_probes = has_iterate & ~has_gradient
    state = state._replace(
        phase=jnp.where(needs_probes, jnp.int32(DIFFERENCING), LINE_SEARCH),
        centre=jnp.where(needs_probes, state.best.point, task.shift(state.origin.point, move)),
    )
    following = _reset(state, task, next_start, is_unexplored=False)
    state = choose(is_over, following._replace(phase=jnp.int32(OVER)), state)
    state = _place_stencil(state._replace(centre=computed_once(state.centre)), task)
    return choose(computed_once(evaluated >= rows_needed(before, task.layout)), state, before)


def _reset(state: QuasiNewton, task: Task, point: Array, is_unexplored: ArrayLike) -> QuasiNewton:
    """Clears the fields that a new descent from `point` would read before it writes them."""
    stencil, sqp = state.stencil, state.sqp
    curvature = state.curvature._replace(is_known=jnp.bool(False))
    if stencil is not None:
        spacing = central_spacing(task) if task.layout.rows > 2 * len(point) else 0
        spacings, bends = jnp.full_like(stencil.spacing, spacing), jnp.zeros_like(point)
        stencil = stencil._replace(spacing=spacings, bends=bends)
        if task.layout.starts_coarse:
            stencil = stencil._replace(is_survey=jnp.asarray(is_unexplored))
            curvature = curvature._replace(shape=jnp.ones_like(point))
    if sqp is not None:
        zeros = jnp.zeros_like(sqp.penalties)
        sqp = sqp._replace(penalties=zeros, multipliers=zeros)
    return state._replace(
        phase=jnp.int32(STARTING),
        centre=point,
        curvature=curvature,
        steps=jnp.int32(0),
        gained=jnp.zeros_like(state.gained),
        is_closing=None if sqp is None else jnp.bool(False),
        stencil=stencil,
        sqp=sqp,
    )


def _place_stencil(state: QuasiNewton, task: Task) -> QuasiNewton:
    if state.stencil is None:
        return state
    return state._replace(
        stencil=state.stencil.around(task, state.centre, state.best, state.origin)
    )


def _first_probe(state: QuasiNewton, stencil: Stencil) -> Array:
    """The number of the probe in the batch's first row, where -1 stands for the trial itself."""
    return jnp.where(state.phase == DIFFERENCING, stencil.done, -1)


def _merit(state: QuasiNewton, task: Task, sample: Sample) -> Array:
    return sample.outputs[0] if state.sqp is None else state.sqp.merit(task, sample.outputs)


def _can_start(state: QuasiNewton, task: Task) -> Array:
    """The constraints must be finite, and so must the objective if the point is feasible."""
    is_finite = jnp.isfinite(state.best.outputs)
    if state.sqp is None:
        return is_finite[0]
    return is_finite[1:].all() & (is_finite[0] | task.violations(state.best.outputs).any())


def _assess(state: QuasiNewton, task: Task, trial: Sample) -> tuple[LineSearch, Array, Array]:
    origin, merit = state.origin, _merit(state, task, state.origin)
    move = task.in_widths(trial.point - origin.point)
    if state.sqp is None:
        predicted_gain = -(origin.slopes[0] * move).sum()
        tolerance = _LOOSE_TOLERANCE if task.layout.is_eager else _TIGHT_TOLERANCE
    else:
        predicted_gain, tolerance = state.line.step * state.sqp.promise, jnp.inf
    resolution = 0 if state.stencil is None else state.stencil.resolution()
    is_tiny = (jnp.abs(move) <= resolution).all()
    is_tiny |= ~(jnp.abs(predicted_gain) > 4 * task.epsilon * jnp.abs(merit))
    gain = merit - _merit(state, task, trial)
    return assess_trial(state.line, gain, predicted_gain, is_tiny, tolerance)


def _record_probes(state: QuasiNewton, task: Task, outputs: Array, is_best: Array) -> QuasiNewton:
    if state.stencil is None:
        return state
    first = _first_probe(state, state.stencil)
    count = jnp.where(is_best | (state.phase == DIFFERENCING), rows_needed(state, task.layout), 0)
    first, end = computed_once((first, first + count))
    stencil = computed_once(state.stencil.record(task, state.best, outputs, first, end))
    slopes = computed_once(stencil.slopes())
    return state._replace(stencil=stencil, best=state.best._replace(slopes=slopes))


def _end_coarse_step(state: QuasiNewton, task: Task, has_ended: Array) -> tuple[QuasiNewton, Array]:
    """Goes on to the fine stencil. The coarse Hessian is kept if its step was about right."""
    if state.stencil is None or not task.layout.starts_coarse:
        return state, jnp.bool(False)
    was_coarse = computed_once(has_ended & state.stencil.is_survey)
    is_misleading = was_coarse & (state.line.best_step < _TRUSTED_STEP)
    curvature = state.curvature._replace(shape=jnp.where(is_misleading, 1, state.curvature.shape))
    fine = state.stencil._replace(is_survey=jnp.bool(False), done=jnp.int32(0))
    stencil = choose(was_coarse, fine, state.stencil)
    return state._replace(curvature=curvature, stencil=stencil), was_coarse


def _check_progress(
    state: QuasiNewton, task: Task, has_ended: Array
) -> tuple[QuasiNewton, Array, Array]:
    """The state after a line search, whether that search stalled, and whether the descent is over.

    A descent also ends when it gains too slowly to reach the record. One that would end at an
    infeasible point first restores feasibility.
    """
    merit, stencil = _merit(state, task, state.best), state.stencil
    stalls = gives_up = computed_once(has_ended & ~state.line.has_advanced)
    if stencil is not None:
        widens = stencil.spacing == 0
        if state.sqp is None:
            widens |= stencil.is_rough()
        widens = computed_once(stalls & widens)
        stencil, gives_up = choose(widens, stencil.widen(task), stencil), stalls & ~widens
    is_over = gives_up & ~state.curvature.is_known

    steps = state.steps + has_ended.astype(jnp.int32)
    gained = state.gained + jnp.where(has_ended, state.line.gain, 0)
    is_due = computed_once(has_ended & (lax.rem(steps, jnp.int32(_STEPS_PER_CHECK)) == 0))
    is_late = steps > _MOST_STEPS_BEHIND * (len(state.direction) + 1)
    gap, is_closing = merit - task.record, state.is_closing
    if state.sqp is not None and is_closing is not None:
        gap = jnp.where(state.sqp.is_repair, merit, gap)
        is_feasible = ~task.violations(state.best.outputs).any()
        closes = ~is_feasible & ~is_closing & (is_over | (is_late & has_ended))
        is_over = (is_over & ~closes) | (has_ended & is_closing & is_feasible)
        is_closing |= closes
    is_over |= is_due & (gap > jnp.where(is_late, 0, _PATIENCE * gained))
    # After so short a step, the change of gradient would be mostly error.
    origin = state.origin
    if stencil is not None:
        origin = origin._replace(point=jnp.where(stalls, state.best.point, origin.point))
    state = state._replace(
        origin=origin,
        stencil=stencil,
        curvature=state.curvature._replace(is_known=state.curvature.is_known & ~gives_up),
        steps=steps,
        gained=jnp.where(is_due, 0, gained),
        is_closing=is_closing,
    )
    return state, stalls, is_over


def _next_direction(
    state: QuasiNewton,
    task: Task,
    has_gradient: Array,
    updates_hessian: Array,
    trial: Sample,
    is_rejected: Array,
) -> QuasiNewton:
    """Once the gradient g at the new iterate is known, updates H and starts a line search.

    Without constraints, the direction is -H g in the coordinates whose bounds are not active.
    """
    best, sqp, stencil = state.best, state.sqp, state.stencil
    move = task.in_widths(best.point - state.origin.point)
    changes, gradient = best.slopes - state.origin.slopes, best.slopes[0]
    if sqp is None:
        change, is_active = changes[0], task.active_bounds(best.point, gradient)
        gradient = jnp.where(is_active, 0, gradient)
    else:
        change = sqp.damp(move, sqp.lagrangian(changes), state.line.best_step)
        updates_hessian &= ~sqp.is_repair
    move, change, gradient = computed_once((move, jnp.where(move != 0, change, 0), gradient))
    if stencil is not None and sqp is None:
        stencil = choose(updates_hessian, stencil.update_bends(move, change), stencil)
    curvature = state.curvature.update(move, change, updates_hessian, state.line.best_step)
    first_scale = _FIRST_MOVE / jnp.abs(gradient * curvature.shape).max()
    first_scale = jnp.where(jnp.isfinite(first_scale), first_scale, 1)
    scale = jnp.where(has_gradient & ~curvature.is_known, first_scale, curvature.scale)
    curvature = curvature._replace(scale=scale)
    if stencil is not None and task.layout.starts_coarse:
        one, shape = jnp.ones_like(scale), stencil.inverse_diagonal(gradient)
        diagonal = curvature._replace(scale=one, shape=shape)
        curvature = choose(has_gradient & stencil.is_survey, diagonal, curvature)
    curvature = computed_once(curvature)
    origin = choose(has_gradient, best, state.origin)
    state = state._replace(curvature=curvature, stencil=stencil, origin=origin)
    if sqp is None:
        direction = jnp.where(is_active, 0, -curvature.times(gradient))
    else:
        state, direction = _constrained_direction(state, task, has_gradient, trial, is_rejected)
    direction = computed_once(jnp.where(has_gradient, direction, state.direction))
    line = computed_once(choose(has_gradient, LineSearch.along(direction), state.line))
    return state._replace(direction=direction, line=line)


def _constrained_direction(
    state: QuasiNewton, task: Task, has_gradient: Array, trial: Sample, is_rejected: Array
) -> tuple[QuasiNewton, Array]:
    """The SQP direction, or a second-order correction if the first trial left the constraints.

    The correction counters the Maratos effect (Nocedal and Wright 2006, section 15.6). Both come
    from the same subproblem, so that it is compiled only once.
    """
    sqp, origin = state.sqp, state.origin
    assert sqp is not None
    assert state.is_closing is not None
    corrects = is_rejected & (state.line.tries == 1) & task.violations(trial.outputs).any()
    shifted = finite_or_zero(trial.outputs - exact_product(origin.slopes, state.direction))
    direction, solved = sqp_direction(
        sqp,
        task,
        computed_once(origin._replace(outputs=jnp.where(has_gradient, origin.outputs, shifted))),
        state.curvature,
        must_restore=computed_once(state.is_closing | ~jnp.isfinite(origin.outputs[0])),
        is_needed=has_gradient | corrects,
    )
    correction = direction - state.direction
    size = jnp.abs(correction).max()
    corrects = computed_once(corrects & (size > 0) & (size < jnp.abs(state.direction).max()))
    sqp = sqp._replace(correction=jnp.where(corrects, correction, sqp.correction))
    line = state.line._replace(step=jnp.where(corrects, state.line.too_long, state.line.step))
    return state._replace(sqp=choose(has_gradient, solved, sqp), line=line), direction
