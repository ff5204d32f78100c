"""One Levenberg-Marquardt descent inside a box, an evaluation at a time.

A step solves (JᵀJ + damping S) step = -Jᵀr. The damping follows Nielsen (1999), and the diagonal
scaling S Moré (1978). Optimistix's solver knows no bounds, and SciPy's cannot be traced.

With constraints, the step is one of sequential quadratic programming with an exact penalty, whose
weights follow Powell (1978). For counts, a second damping holds back only the steps that lead
towards a mean of zero, so that a descent can slide along that limit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hde_jax.algorithms.descent import active_set
from hde_jax.fitting.task import Expansion, LinearisedConstraints, Quadratic, Task
from hde_jax.trees import choose
from hde_jax.xla.linalg import exact_product, solve_unrolled

_PENALTY = 2.0  # times the Lagrange multiplier
_MARGIN = 16.0  # rounding errors by which a step aims inside the limits, which have no tolerance
SLIGHT_DAMPING = 1e-6  # below which a step is practically that of Gauss and Newton
_FIRST_DAMPING = 0.01
_MOST_FAILURES = 9
_MOST_RETURNS = 4  # steps to get back from where a mean of counts is negative


def violations(task: Task, values: Array) -> Array:
    """How far each of the constraints' values [k] lies outside its limits."""
    assert task.limits is not None
    return jnp.maximum(jnp.maximum(task.limits.lower - values, values - task.limits.upper), 0)


def solve(
    task: Task,
    point: Array,
    constraints: LinearisedConstraints,
    penalties: Array,
    free_step: Array,
    inverse: Array,
) -> tuple[Array, Array, Array]:
    """The step, the new penalties, and the fall in Σ penalty · violation that the step promises.

    `free_step` ignores all limits, and `inverse` is that of the damped normal matrix.
    """
    assert task.limits is not None
    space, (values, slopes) = task.space, constraints
    count, eps = len(values), float(jnp.finfo(point.dtype).eps)
    width = jnp.where(space.upper > space.lower, space.upper - space.lower, 1)
    size = jnp.abs(values) + exact_product(jnp.abs(point) / width, jnp.abs(slopes))
    margin = jnp.minimum(_MARGIN * eps * size, (task.limits.upper - task.limits.lower) / 2)
    lower = jnp.concatenate([task.limits.lower - values + margin, (space.floor - point) / width])
    upper = jnp.concatenate([task.limits.upper - values - margin, (space.ceiling - point) / width])

    rows = jnp.concatenate([slopes.T, jnp.eye(space.dim, dtype=point.dtype)])
    images = exact_product(rows, inverse)
    lengths = jnp.sqrt(jnp.sum(rows * images, axis=1))
    scales = jnp.where(lengths > 0, 1 / lengths, 0)  # 0 for a row that no step can change
    program = active_set.QuadraticProgram(
        free=free_step,
        rows=rows * scales[:, None],
        images=images * scales[:, None],
        lower=jnp.where(scales > 0, lower * scales, -1),
        upper=jnp.where(scales > 0, upper * scales, 1),
        softness=jnp.full(len(rows), eps**0.7, point.dtype),
    )
    nothing_held = active_set.ActiveSet.empty(min(len(rows), 2 * space.dim + 2), point.dtype)
    step, active = active_set.solve(program, nothing_held, jnp.bool(True))

    # The quadratic program minimises half the cost.
    multipliers = 2 * scales * jnp.zeros_like(scales).at[active.indices].add(active.multipliers)
    needed = _PENALTY * jnp.abs(multipliers[:count])
    needed = jnp.where(jnp.isfinite(needed), needed, penalties)
    penalties = jnp.maximum(needed, (penalties + needed) / 2)
    left = violations(task, values + exact_product(step, slopes))
    return step, penalties, jnp.sum(penalties * (violations(task, values) - left))


class MarquardtState(NamedTuple):
    point: Array
    quadratic: Quadratic  # at the point; its cost is infinite before the first evaluation
    trial: Array  # the point to evaluate next
    promised: Array  # the fall in merit that is predicted for the trial
    damping: Array
    scale: Array  # the largest curvature seen along each coordinate
    failures: Array  # in a row
    steps: Array
    constraints: LinearisedConstraints | None  # at the point
    penalties: Array | None  # the weights of their violations in the merit
    caution: Array | None  # for counts, the weight of the barrier


def start(task: Task, point: Array, damping: float = _FIRST_DAMPING) -> MarquardtState:
    zeros, infinity = jnp.zeros_like(point), jnp.full((), jnp.inf, point.dtype)
    barrier = None if task.first_caution is None else jnp.diag(zeros)
    constraints = penalties = None
    if task.limits is not None:
        penalties = jnp.zeros(len(task.limits.lower), point.dtype)
        constraints = LinearisedConstraints(penalties, jnp.outer(zeros, penalties))
    return MarquardtState(
        point=point,
        quadratic=Quadratic(infinity, zeros, jnp.diag(zeros), barrier),
        trial=point,
        promised=infinity,
        damping=jnp.full((), damping, point.dtype),
        scale=zeros,
        failures=jnp.int32(0),
        steps=jnp.int32(0),
        constraints=constraints,
        penalties=penalties,
        caution=task.first_caution,
    )


def resolution(cost: Array, signal: Array) -> Array:
    """The rounding error of a cost. `signal` is the norm of the weighted data."""
    eps = jnp.finfo(cost.dtype).eps
    return 2 * eps * (cost + cost**0.5 * signal) + (2 * eps * signal) ** 2


def advance(task: Task, movable: Array, state: MarquardtState, found: Expansion) -> MarquardtState:
    """Takes in the evaluation of the trial, and chooses the next one along the movable axes."""
    cost = state.quadratic.cost
    is_first = (state.steps == 0) | jnp.isinf(cost)
    before = _merit(task, state.penalties, cost, state.constraints)
    after = _merit(task, state.penalties, found.quadratic.cost, found.constraints)
    accepted = is_first | (after < before)
    gain_ratio = (before - after) / state.promised
    on_success = jnp.clip(1 - (2 * gain_ratio - 1) ** 3, 1 / 3, 2)
    on_failure = jnp.exp2(1 + state.failures.astype(cost.dtype))
    # A step too short to be judged says nothing against a longer one.
    is_too_short = ~is_first & (state.promised <= resolution(cost, task.signal))
    factor = jnp.where(is_too_short, 1e-3, jnp.where(accepted, on_success, on_failure))
    caution, eps = state.caution, jnp.finfo(cost.dtype).eps
    if caution is not None:
        is_outside = jnp.isinf(found.quadratic.cost)
        change = jnp.where(is_outside, 2 * on_failure, jnp.minimum(factor, 1))
        # A first step over the limit is the barrier's fault. It takes up where it was too weak.
        caution = jnp.maximum(
            caution * jnp.where(is_first, 1, change), jnp.where(is_outside, 1, eps)
        )
        factor = jnp.where(is_outside & (state.failures < 2), 1, factor)
    damping = jnp.maximum(state.damping * jnp.where(is_first, 1, factor), eps)
    point, quadratic, constraints = choose(
        accepted,
        (state.trial, found.quadratic, found.constraints),
        (state.point, state.quadratic, state.constraints),
    )
    moved = state._replace(
        point=point,
        quadratic=quadratic,
        constraints=constraints,
        damping=damping,
        caution=caution,
        scale=jnp.maximum(jnp.where(is_first, 0, state.scale), jnp.diagonal(quadratic.normal)),
        failures=jnp.where(accepted & ~is_too_short, 0, state.failures + 1),
        steps=state.steps + 1,
    )
    return _with_trial(task, movable, moved)


def is_undamped(state: MarquardtState) -> Array:
    """Whether a small promised fall shows that the minimum is near."""
    most = state.damping if state.caution is None else jnp.maximum(state.damping, state.caution)
    return most <= SLIGHT_DAMPING


def has_converged(task: Task, state: MarquardtState) -> Array:
    """Whether it has gone as far as rounding allows, or cannot move at all."""
    cost = state.quadratic.cost
    is_level = (state.promised <= resolution(cost, task.signal)) & is_undamped(state)
    is_level |= state.promised == 0  # as in a corner of the box, where no damping would help
    if state.constraints is not None:  # only a point that is strictly feasible can be the result
        is_level &= (violations(task, state.constraints.values) == 0).all()
    may_return = (state.trial != state.point).any() & (state.steps <= _MOST_RETURNS)
    may_return &= state.caution is not None
    return jnp.where(jnp.isinf(cost), ~may_return, is_level | (state.failures > _MOST_FAILURES))


def step_in_sight(task: Task, state: MarquardtState) -> tuple[Array, Array]:
    """The fall that a step promises without damping and its aim, unless the last step has failed.

    Along a narrow valley, a damped step promises little however far the minimum is.
    """
    damped = state.promised, state.trial
    if state.constraints is not None:  # solving for a second step would double the work
        return damped
    damping = jnp.minimum(state.damping, SLIGHT_DAMPING)
    bold = _with_trial(task, task.space.continuous, state._replace(damping=damping))
    is_sound = (state.failures == 0) & jnp.isfinite(bold.promised)
    return choose(is_sound, (bold.promised, bold.trial), damped)


def feasible_cost(task: Task, state: MarquardtState) -> Array:
    """The cost at the point if that is feasible to within a tiny step, and otherwise infinity."""
    cost = state.quadratic.cost
    if state.constraints is None:
        return cost
    values, slopes = state.constraints
    allowed = jnp.finfo(cost.dtype).eps ** 0.5 * jnp.abs(slopes).sum(0)
    return jnp.where((violations(task, values) <= allowed).all(), cost, jnp.inf)


def _merit(
    task: Task, penalties: Array | None, cost: Array, constraints: LinearisedConstraints | None
) -> Array:
    """The exact penalty function, cost + Σ penalty · violation."""
    if constraints is None or penalties is None:
        return cost
    return cost + jnp.sum(penalties * violations(task, constraints.values))


def _with_trial(task: Task, movable: Array, state: MarquardtState) -> MarquardtState:
    space, point, (cost, gradient, normal, barrier) = task.space, state.point, state.quadratic
    is_free = movable & jnp.isfinite(state.scale)
    if state.constraints is None:  # with constraints, the bounds are among them
        is_held = jnp.where(gradient > 0, point <= space.floor, point >= space.ceiling)
        is_free &= ~is_held & (state.scale > 0)
    normal = jnp.where(is_free[:, None] & is_free[None], normal, 0)
    gradient = jnp.where(is_free, gradient, 0)
    # Adding the cost keeps a parameter that has little effect from leaping across the box.
    least = jnp.where(jnp.isinf(cost), jnp.where(is_free, state.scale, 0).max(), cost)
    unit = jnp.where(is_free, lax.rsqrt(state.scale + least), 0)
    identity = jnp.eye(space.dim, dtype=point.dtype)
    damped = unit[:, None] * normal * unit[None] + state.damping * identity
    if barrier is not None and state.caution is not None:
        damped += state.caution * unit[:, None] * barrier * unit[None]
    step = -unit * solve_unrolled(damped, unit * gradient)
    relief: Array | int = 0
    if state.constraints is not None and state.penalties is not None:
        inverse = unit[:, None] * solve_unrolled(damped, jnp.diag(unit))
        step, penalties, relief = solve(
            task, point, state.constraints, state.penalties, step, inverse
        )
        state = state._replace(penalties=penalties)
    trial = jnp.clip(point + step * (space.upper - space.lower), space.floor, space.ceiling)
    promised = relief - jnp.sum(step * (2 * gradient + jnp.sum(normal * step[None], axis=1)))
    # Rounding can spoil the factorisation. The trial then fails, and the damping grows.
    is_sound = jnp.isfinite(step).all()
    return state._replace(
        trial=jnp.where(is_sound, trial, point), promised=jnp.where(is_sound, promised, jnp.inf)
    )
