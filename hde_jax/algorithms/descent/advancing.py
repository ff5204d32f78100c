"""One descent as a state machine, which takes in one batch at a time.

It searches along a direction, measures the slopes at the best trial, and turns. When a search
gains nothing, it widens its differences, then forgets the curvature, and then ends.
"""

import jax.numpy as jnp
from jax import Array, lax

from hde_jax.algorithms.descent.line_search import Line, Verdict, judge
from hde_jax.algorithms.descent.steering import steer
from hde_jax.algorithms.descent.terrain import Sample, Terrain, finite_or_zero
from hde_jax.algorithms.descent.walk import (
    MEASURING,
    OVER,
    SEARCHING,
    STARTING,
    Layout,
    Walk,
    aimed,
    cleared,
    first_number,
    rows_needed,
)
from hde_jax.trees import choose
from hde_jax.xla.barriers import computed_once
from hde_jax.xla.products import exact_product

_FIRST_MOVE = 0.3  # of the box
_TRUSTED_STEP = 0.4  # as a share of the one that a survey proposed
_CHEAP_TOLERANCE = 1.2  # of a line search whose trials cost far less than a gradient
_DEAR_TOLERANCE = 3.0
_STEPS_PER_REVIEW = 5
_PATIENCE = 30.0  # reviews in which a descent must be set to catch up
_MOST_STEPS_BEHIND = 50  # for each dimension


def advance(
    walk: Walk,
    terrain: Terrain,
    layout: Layout,
    outputs: Array,
    slopes: Array | None,
    record: Array,
    next_start: Array,
) -> Walk:
    """Takes in the outputs at `next_points`. `record` is the run's best feasible value.

    The barriers stop XLA from repeating each decision in every kernel that follows from it, which
    would double the time to compile.
    """
    is_starting, is_searching = walk.phase >= STARTING, walk.phase == SEARCHING
    trial = Sample(walk.centre, outputs[0], walk.best.slopes if slopes is None else slopes)
    verdict = _judged(walk, terrain, layout, trial)
    is_best = computed_once(is_starting | (is_searching & verdict.is_best))
    has_ended = computed_once(is_searching & verdict.is_last)
    walk = walk._replace(
        best=choose(is_best, trial, walk.best), line=choose(is_searching, verdict.line, walk.line)
    )
    walk = _with_probes(walk, terrain, layout, outputs, is_best)
    if layout.surveys:
        walk, has_surveyed = _after_survey(walk, has_ended)
    else:
        has_surveyed = jnp.bool(False)
    walk, stalls, is_over = _reviewed(walk, terrain, has_ended & ~has_surveyed, record)
    is_over = computed_once(is_over | (is_starting & ~_can_start(walk, terrain)))

    turns = has_arrived = has_ended | ~is_searching
    if walk.stencil is not None:
        turns = computed_once(has_arrived & (walk.stencil.done >= walk.stencil.size))
    learns = turns & ~stalls & (walk.steps > 0)
    walk = _turned(walk, terrain, layout, turns, learns, trial, ~has_arrived & ~is_best)

    move = walk.line.step * walk.direction
    if walk.course is not None:
        move += walk.line.step**2 * walk.course.correction
    measures = has_arrived & ~turns
    walk = walk._replace(
        phase=jnp.where(measures, jnp.int32(MEASURING), SEARCHING),
        centre=jnp.where(measures, walk.best.point, terrain.moved(walk.origin.point, move)),
    )
    following = cleared(walk, terrain, layout, next_start, is_new_ground=False)
    walk = choose(is_over, following._replace(phase=jnp.int32(OVER)), walk)
    return aimed(walk._replace(centre=computed_once(walk.centre)), terrain)


def _merit(walk: Walk, terrain: Terrain, sample: Sample) -> Array:
    return sample.outputs[0] if walk.course is None else walk.course.merit(terrain, sample.outputs)


def _can_start(walk: Walk, terrain: Terrain) -> Array:
    """The objective may be undefined where the constraints can lead the way."""
    is_finite = jnp.isfinite(walk.best.outputs)
    if walk.course is None:
        return is_finite[0]
    return is_finite[1:].all() & (is_finite[0] | terrain.violations(walk.best.outputs).any())


def _judged(walk: Walk, terrain: Terrain, layout: Layout, trial: Sample) -> Verdict:
    origin, merit = walk.origin, _merit(walk, terrain, walk.origin)
    move = terrain.in_widths(trial.point - origin.point)
    if walk.course is None:
        promise = -(origin.slopes[0] * move).sum()
        tolerance = _DEAR_TOLERANCE if layout.is_eager else _CHEAP_TOLERANCE
    else:
        promise, tolerance = walk.line.step * walk.course.promise, jnp.inf
    resolution = 0 if walk.stencil is None else walk.stencil.resolution()
    is_tiny = (jnp.abs(move) <= resolution).all()
    is_tiny |= ~(jnp.abs(promise) > 4 * terrain.epsilon * jnp.abs(merit))
    return judge(walk.line, merit - _merit(walk, terrain, trial), promise, is_tiny, tolerance)


def _with_probes(
    walk: Walk, terrain: Terrain, layout: Layout, outputs: Array, is_best: Array
) -> Walk:
    if walk.stencil is None:
        return walk
    first = first_number(walk, walk.stencil)
    count = jnp.where(is_best | (walk.phase == MEASURING), rows_needed(walk, layout), 0)
    first, end = computed_once((first, first + count))
    stencil = computed_once(walk.stencil.with_probes(terrain, walk.best, outputs, first, end))
    slopes = computed_once(stencil.slopes())
    return walk._replace(stencil=stencil, best=walk.best._replace(slopes=slopes))


def _after_survey(walk: Walk, has_ended: Array) -> tuple[Walk, Array]:
    """The shape from a survey is kept if its step was about right. Then the descent looks close."""
    assert walk.stencil is not None
    has_surveyed = computed_once(has_ended & walk.stencil.is_survey)
    is_misleading = has_surveyed & (walk.line.best_step < _TRUSTED_STEP)
    curvature = walk.curvature._replace(shape=jnp.where(is_misleading, 1, walk.curvature.shape))
    closer = walk.stencil._replace(is_survey=jnp.bool(False), done=jnp.int32(0))
    stencil = choose(has_surveyed, closer, walk.stencil)
    return walk._replace(curvature=curvature, stencil=stencil), has_surveyed


def _reviewed(
    walk: Walk, terrain: Terrain, has_ended: Array, record: Array
) -> tuple[Walk, Array, Array]:
    """Decides how to go on if a line search has ended, whether it stalled, and if all is over."""
    merit, stencil = _merit(walk, terrain, walk.best), walk.stencil
    stalls = gives_up = computed_once(has_ended & ~walk.line.has_advanced)
    if stencil is not None:
        widens = stencil.spacing == 0
        if walk.course is None:
            widens |= stencil.is_rough()
        widens = computed_once(stalls & widens)
        stencil, gives_up = choose(widens, stencil.widened(terrain), stencil), stalls & ~widens
    is_over = gives_up & ~walk.curvature.is_known

    steps = walk.steps + has_ended.astype(jnp.int32)
    gained = walk.gained + jnp.where(has_ended, walk.line.gain, 0)
    is_due = computed_once(has_ended & (lax.rem(steps, jnp.int32(_STEPS_PER_REVIEW)) == 0))
    is_late = steps > _MOST_STEPS_BEHIND * (len(walk.direction) + 1)
    gap, is_closing = merit - record, walk.is_closing
    if walk.course is not None and is_closing is not None:
        gap = jnp.where(walk.course.is_repair, merit, gap)
        is_feasible = ~terrain.violations(walk.best.outputs).any()
        closes = ~is_feasible & ~is_closing & (is_over | (is_late & has_ended))
        is_over = (is_over & ~closes) | (has_ended & is_closing & is_feasible)
        is_closing |= closes
    is_over |= is_due & (gap > jnp.where(is_late, 0, _PATIENCE * gained))
    # After so slight a move, new differences would tell nothing true about the curvature.
    origin = walk.origin
    if stencil is not None:
        origin = origin._replace(point=jnp.where(stalls, walk.best.point, origin.point))
    walk = walk._replace(
        origin=origin,
        stencil=stencil,
        curvature=walk.curvature._replace(is_known=walk.curvature.is_known & ~gives_up),
        steps=steps,
        gained=jnp.where(is_due, 0, gained),
        is_closing=is_closing,
    )
    return walk, stalls, is_over


def _turned(
    walk: Walk,
    terrain: Terrain,
    layout: Layout,
    turns: Array,
    learns: Array,
    trial: Sample,
    is_refused: Array,
) -> Walk:
    """If it `turns`, the walk learns from its last move and starts a line search from there."""
    best, course, stencil = walk.best, walk.course, walk.stencil
    move = terrain.in_widths(best.point - walk.origin.point)
    changes, gradient = best.slopes - walk.origin.slopes, best.slopes[0]
    if course is None:
        change = changes[0]
        is_held = jnp.where(gradient > 0, best.point <= terrain.lower, best.point >= terrain.upper)
        gradient = jnp.where(is_held, 0, gradient)
    else:
        change = course.damped(move, course.lagrangian(changes), walk.line.best_step)
        learns &= ~course.is_repair
    move, change, gradient = computed_once((move, jnp.where(move != 0, change, 0), gradient))
    if stencil is not None and course is None:
        stencil = choose(learns, stencil.adapted(move, change), stencil)
    curvature = walk.curvature.updated(move, change, learns, walk.line.best_step)
    cautious = _FIRST_MOVE / jnp.abs(gradient * curvature.shape).max()
    cautious = jnp.where(jnp.isfinite(cautious), cautious, 1)
    scale = jnp.where(turns & ~curvature.is_known, cautious, curvature.scale)
    curvature = curvature._replace(scale=scale)
    if stencil is not None and layout.surveys:
        surveyed = curvature._replace(scale=jnp.ones_like(scale), shape=stencil.flatness(gradient))
        curvature = choose(turns & stencil.is_survey, surveyed, curvature)
    curvature = computed_once(curvature)
    origin = choose(turns, best, walk.origin)
    walk = walk._replace(curvature=curvature, stencil=stencil, origin=origin)
    if course is None:
        direction = jnp.where(is_held, 0, -curvature.times(gradient))
    else:
        walk, direction = _steered(walk, terrain, turns, trial, is_refused)
    direction = computed_once(jnp.where(turns, direction, walk.direction))
    line = Line.new(move.dtype)._replace(step=1 / jnp.maximum(jnp.abs(direction).max(), 1))
    return walk._replace(direction=direction, line=computed_once(choose(turns, line, walk.line)))


def _steered(
    walk: Walk, terrain: Terrain, turns: Array, trial: Sample, is_refused: Array
) -> tuple[Walk, Array]:
    """A new direction, or else a correction for the constraints' curvature after a first trial."""
    course, origin = walk.course, walk.origin
    assert course is not None
    assert walk.is_closing is not None
    corrects = is_refused & (walk.line.tries == 1) & terrain.violations(trial.outputs).any()
    shifted = finite_or_zero(trial.outputs - exact_product(origin.slopes, walk.direction))
    direction, steered = steer(
        course,
        terrain,
        computed_once(origin._replace(outputs=jnp.where(turns, origin.outputs, shifted))),
        walk.curvature,
        must_repair=computed_once(walk.is_closing | ~jnp.isfinite(origin.outputs[0])),
        is_needed=turns | corrects,
    )
    correction = direction - walk.direction
    size = jnp.abs(correction).max()
    corrects = computed_once(corrects & (size > 0) & (size < jnp.abs(walk.direction).max()))
    course = course._replace(correction=jnp.where(corrects, correction, course.correction))
    line = walk.line._replace(step=jnp.where(corrects, walk.line.too_long, walk.line.step))
    return walk._replace(course=choose(turns, steered, course), line=line), direction
