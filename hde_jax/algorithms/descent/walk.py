"""One descent as a state machine, which takes in one batch at a time.

It searches along a direction, measures the slopes at the best trial, and turns. When a search
gains nothing, it widens its differences, then forgets the curvature, and then ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.descent.curvature import Curvature
from hde_jax.algorithms.descent.differences import Stencil
from hde_jax.algorithms.descent.line_search import Line, Verdict, judge
from hde_jax.algorithms.descent.steering import Course, steer
from hde_jax.algorithms.descent.terrain import Sample, Terrain, finite_or_zero
from hde_jax.trees import choose
from hde_jax.xla.products import exact_product

STARTING, SEARCHING, MEASURING, OVER = range(4)

_FIRST_MOVE = 0.3  # of the box
_CHEAP_TOLERANCE = 1.2  # of a line search whose trials cost far less than a gradient
_DEAR_TOLERANCE = 3.0
_FORWARD_RESOLUTION = 10.0  # the shortest move that differences can guide, in their spacings
_CENTRAL_RESOLUTION = 1e-4
_STEPS_PER_REVIEW = 5
_PATIENCE = 30.0  # reviews in which a descent must be set to catch up
_MOST_STEPS_BEHIND = 50  # for each dimension


class Layout(NamedTuple):
    """How one descent uses its rows of a batch."""

    rows: int
    has_gradients: bool
    is_eager: bool  # whether a trial comes with its slopes, before it is known to be good


class Walk(NamedTuple):
    phase: Array
    origin: Sample  # of the line search
    best: Sample  # its best trial, or else the origin
    direction: Array
    line: Line
    curvature: Curvature
    steps: Array
    gained: Array  # since the last review
    is_closing: Array  # whether only the repair of the last point is left
    stencil: Stencil | None
    course: Course | None


def new_walk(terrain: Terrain, layout: Layout, point: Array) -> Walk:
    dim, dtype = len(point), point.dtype
    count = 0 if terrain.limits is None else len(terrain.limits.lower)
    sample = Sample(point, jnp.full(1 + count, jnp.inf, dtype), jnp.zeros((1 + count, dim), dtype))
    direction = jnp.zeros_like(point)
    return Walk(
        phase=jnp.int32(STARTING),
        origin=sample,
        best=sample,
        direction=direction,
        line=Line.along(direction),
        curvature=Curvature.unknown(dim, dtype),
        steps=jnp.int32(0),
        gained=jnp.zeros((), dtype),
        is_closing=jnp.bool(False),
        stencil=None
        if layout.has_gradients
        else Stencil.new(terrain, 1 + count, layout.rows > 2 * dim),
        course=Course.new(dim, count, dtype) if count else None,
    )


def rows_needed(walk: Walk, layout: Layout) -> Array:
    if walk.stencil is None:
        return jnp.int32(1)
    with_trial = 1 + walk.stencil.size if layout.is_eager else 1
    left = jnp.where(walk.phase == MEASURING, walk.stencil.size - walk.stencil.done, with_trial)
    return jnp.minimum(left, layout.rows)


def next_points(walk: Walk, terrain: Terrain, layout: Layout) -> Array:
    """A trial and perhaps its first probes, or else the next probes of the best trial."""
    step = walk.line.step
    move = step * walk.direction
    if walk.course is not None:
        move += step**2 * walk.course.correction
    trial = terrain.moved(walk.origin.point, move)
    if walk.stencil is None:
        return trial[None]
    is_measuring = walk.phase == MEASURING
    numbers = jnp.where(is_measuring, walk.stencil.done, -1) + jnp.arange(
        layout.rows, dtype="int32"
    )
    return walk.stencil.probes(terrain, jnp.where(is_measuring, walk.best.point, trial), numbers)


def advance(
    walk: Walk,
    terrain: Terrain,
    layout: Layout,
    points: Array,
    outputs: Array,
    slopes: Array | None,
    record: Array,
) -> Walk:
    """Takes in the outputs at `next_points`. `record` is the run's best feasible value."""
    is_starting, is_searching = walk.phase == STARTING, walk.phase == SEARCHING
    trial = Sample(points[0], outputs[0], walk.best.slopes if slopes is None else slopes)
    verdict = _judged(walk, terrain, layout, trial)
    is_best = is_starting | (is_searching & verdict.is_best)
    has_ended = is_searching & verdict.is_last
    walk = _with_probes(walk, terrain, layout, points, outputs, is_best)
    walk = walk._replace(
        best=choose(is_best, trial, walk.best), line=choose(is_searching, verdict.line, walk.line)
    )
    walk, is_over = _reviewed(walk, terrain, has_ended, record)
    is_over |= is_starting & ~_can_start(walk, terrain)

    has_arrived = has_ended | ~is_searching
    turns = has_arrived
    if walk.stencil is not None:
        turns &= walk.stencil.done >= walk.stencil.size
        walk = walk._replace(best=walk.best._replace(slopes=walk.stencil.slopes(walk.best.outputs)))
    walk = _turned(walk, terrain, turns, trial, is_searching & ~has_ended & ~is_best)
    phase = jnp.where(has_arrived & ~turns, jnp.int32(MEASURING), SEARCHING)
    return walk._replace(phase=jnp.where(is_over, OVER, phase))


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
    gain = merit - _merit(walk, terrain, trial)
    if walk.course is None:
        promise = -(origin.slopes[0] * terrain.in_widths(trial.point - origin.point)).sum()
        whole = -(origin.slopes[0] * walk.direction).sum()
        tolerance = _DEAR_TOLERANCE if layout.is_eager else _CHEAP_TOLERANCE
    else:
        whole, tolerance = walk.course.promise, jnp.inf
        promise = walk.line.step * whole
    is_tiny = ~(walk.line.step * whole > terrain.epsilon * jnp.abs(merit))
    return judge(
        walk.line, gain, promise, is_tiny | _is_unresolved(walk, terrain, trial), tolerance
    )


def _is_unresolved(walk: Walk, terrain: Terrain, sample: Sample) -> Array:
    """Whether a sample is too near the origin for the slopes to say anything about it."""
    distances = jnp.abs(sample.point - walk.origin.point)
    if walk.stencil is None:
        return (distances == 0).all()
    lengths = walk.stencil.lengths(terrain, walk.origin.point)
    share = jnp.where(walk.stencil.spacing > 0, _CENTRAL_RESOLUTION, _FORWARD_RESOLUTION)
    return (distances <= share * lengths).all()


def _with_probes(
    walk: Walk, terrain: Terrain, layout: Layout, points: Array, outputs: Array, is_best: Array
) -> Walk:
    if walk.stencil is None:
        return walk
    is_measuring = walk.phase == MEASURING
    first = jnp.where(is_measuring, walk.stencil.done, -1)
    centre = jnp.where(is_measuring, walk.best.point, points[0])
    end = first + rows_needed(walk, layout)
    told = walk.stencil.with_probes(terrain, centre, points, outputs, first, end)
    return walk._replace(stencil=choose(is_measuring | is_best, told, walk.stencil))


def _reviewed(walk: Walk, terrain: Terrain, has_ended: Array, record: Array) -> tuple[Walk, Array]:
    """Decides how to go on if a line search has ended, and whether the descent is over."""
    merit, gain, stencil = _merit(walk, terrain, walk.best), walk.line.gain, walk.stencil
    is_slight = gain <= 4 * terrain.epsilon * jnp.abs(merit)
    stalls = has_ended & (is_slight | _is_unresolved(walk, terrain, walk.best))
    if stencil is not None:
        widens = stalls & stencil.is_too_fine(walk.best.outputs)
        widens &= (stencil.spacing == 0) | (walk.course is None)
        stencil, stalls = choose(widens, stencil.widened(terrain), stencil), stalls & ~widens
    is_over = stalls & ~walk.curvature.is_known
    curvature = walk.curvature._replace(is_known=walk.curvature.is_known & ~stalls)

    steps = walk.steps + has_ended.astype(jnp.int32)
    gained = walk.gained + jnp.where(has_ended, gain, 0)
    is_due = has_ended & (steps % _STEPS_PER_REVIEW == 0)
    gap, is_closing = merit - record, walk.is_closing
    if walk.course is not None:
        gap = jnp.where(walk.course.is_repair, merit, gap)
    is_late = steps > _MOST_STEPS_BEHIND * (len(walk.direction) + 1)
    lags = is_due & (gap > jnp.where(is_late, 0, _PATIENCE * gained))
    if walk.course is not None:
        is_feasible = ~terrain.violations(walk.best.outputs).any()
        closes = ~is_feasible & ~is_closing & (is_over | (is_late & has_ended))
        is_over = (is_over & ~closes) | (has_ended & is_closing & is_feasible)
        is_closing |= closes
    walk = walk._replace(
        stencil=stencil,
        curvature=curvature,
        steps=steps,
        gained=jnp.where(is_due, 0, gained),
        is_closing=is_closing,
        origin=choose(stalls, walk.best, walk.origin),  # so slight a move says nothing of curvature
    )
    return walk, is_over | lags


def _turned(walk: Walk, terrain: Terrain, turns: Array, trial: Sample, is_refused: Array) -> Walk:
    """If it `turns`, the walk learns from its last move and starts a line search from there."""
    best, course, stencil = walk.best, walk.course, walk.stencil
    move, changes = (
        terrain.in_widths(best.point - walk.origin.point),
        best.slopes - walk.origin.slopes,
    )
    learns = turns & (walk.steps > 0)
    if course is None:
        change = changes[0]
        if stencil is not None:
            stencil = choose(learns, stencil.adapted(terrain, best, move, change), stencil)
        gradient = best.slopes[0]
        is_held = jnp.where(gradient > 0, best.point <= terrain.lower, best.point >= terrain.upper)
        gradient = jnp.where(is_held, 0, gradient)
    else:
        change = course.damped(move, course.lagrangian(changes), walk.line.best_step)
        learns &= ~course.is_repair
        gradient = best.slopes[0]
    curvature = walk.curvature.updated(move, jnp.where(move != 0, change, 0), learns)
    cautious = _FIRST_MOVE / jnp.abs(gradient).max()
    cautious = jnp.where(jnp.isfinite(cautious), cautious, 1)
    curvature = curvature._replace(
        scale=jnp.where(turns & ~curvature.is_known, cautious, curvature.scale)
    )
    walk = walk._replace(
        curvature=curvature, stencil=stencil, origin=choose(turns, best, walk.origin)
    )
    if course is None:
        direction = jnp.where(is_held, 0, -curvature.times(gradient))
    else:
        walk, direction = _steered(walk, terrain, turns, trial, is_refused)
    return walk._replace(
        direction=jnp.where(turns, direction, walk.direction),
        line=choose(turns, Line.along(direction), walk.line),
    )


def _steered(
    walk: Walk, terrain: Terrain, turns: Array, trial: Sample, is_refused: Array
) -> tuple[Walk, Array]:
    """A new direction, or else a correction for the constraints' curvature after a first trial."""
    course, origin = walk.course, walk.origin
    assert course is not None
    corrects = is_refused & (walk.line.tries == 1) & terrain.violations(trial.outputs).any()
    shifted = finite_or_zero(trial.outputs - exact_product(origin.slopes, walk.direction))
    direction, steered = steer(
        course,
        terrain,
        origin._replace(outputs=jnp.where(turns, origin.outputs, shifted)),
        walk.curvature,
        must_repair=walk.is_closing | ~jnp.isfinite(origin.outputs[0]),
        is_needed=turns | corrects,
    )
    correction = direction - walk.direction
    size = jnp.abs(correction).max()
    corrects &= (size > 0) & (size < jnp.abs(walk.direction).max())
    course = course._replace(correction=jnp.where(corrects, correction, course.correction))
    line = walk.line._replace(step=jnp.where(corrects, walk.line.too_long, walk.line.step))
    return walk._replace(course=choose(turns, steered, course), line=line), direction
