"""Derivatives of a result's `x` and `fun`, by implicit differentiation at the optimum.

At a minimum, the gradient of the Lagrangian L = f + λ·c vanishes in the free coordinates, and the
active constraints equal their limits. For a change of the data that moves that gradient by dg and
those constraints, less their limits, by dc, differentiating these KKT conditions gives

    H dx + Jᵀ dλ = -dg
    J dx = -dc

where H is the Hessian of L and J the Jacobian of the active constraints. The system is solved by
the null-space method. The value changes by df + λ·dc (the envelope theorem). Derivatives are scaled
by the box's widths, so that thresholds do not depend on units.

See Pirnay, López-Negrete and Biegler (2012), "Optimal sensitivity based on IPOPT", Mathematical
Programming Computation 4(4), 307-331.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from hde_jax import checks
from hde_jax.core.result import Result
from hde_jax.core.setup import Setup
from hde_jax.objective.constraints import Constraint
from hde_jax.objective.objective import Objective
from hde_jax.objective.space import Space
from hde_jax.objective.tracing.computation import with_jacobian
from hde_jax.trees import PyTree
from hde_jax.xla.linalg import exact_product
from hde_jax.xla.lockstep import any_run

_NEAR = 1e-2  # the farthest that a result may be from a minimum, or from what is active there
_THIN = 1e-3  # limits that lie closer together make an equality
_REFUSAL = "minimize cannot be differentiated here"
_NO_MINIMUM = (
    "the result is not a smooth, feasible minimum. The search has not converged, or the objective "
    "has a kink there. Raise max_evals, or pass polish=True."
)
_FLAT = (
    "The objective is flat in some direction at the minimum, so the derivative of x is NaN. That "
    "of fun holds. Fix the parameters that make no difference."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NonlinearProgram:
    """Minimise `sign * objective` in the space, under the objective's constraints."""

    objective: Objective
    space: Space
    sign: int = dataclasses.field(metadata={"static": True})

    def value(self, x: Array) -> Array:
        return self.sign * self.objective.fun(x, jnp.zeros(2, jnp.uint32))

    def constraint_at(self, constraint: Constraint, x: Array) -> Array:
        return self.objective.constraint_at(constraint, x, jnp.zeros(2, jnp.uint32))

    def constraints(self, x: Array) -> Array:
        """Returns the constraints' values, lower limits and upper limits, as an array [3, m]."""
        rows = [jnp.zeros((3, 0), x.dtype)]
        for constraint in self.objective.constraints:
            values = self.constraint_at(constraint, x)
            rows.append(jnp.stack(jnp.broadcast_arrays(values, constraint.lower, constraint.upper)))
        return jnp.concatenate(rows, axis=1)

    def lagrangian(self, x: Array, multipliers: Array) -> Array:
        terms = jnp.where(multipliers == 0, 0, self.constraints(x)[0])
        return self.value(x) + exact_product(multipliers, terms)

    def lagrangian_gradient(self, x: Array, multipliers: Array) -> Array:
        return with_jacobian(lambda x: self.lagrangian(x, multipliers), x)[0]


class ActiveLimits(NamedTuple):
    """The bounds and constraints that are active at a point."""

    widths: Array  # [D]: the box's widths, in the user's units at the point
    free: Array  # [D]
    on_upper_bound: Array  # [D], for a coordinate that is not free
    active: Array  # [m]
    on_upper_limit: Array  # [m]


class Sensitivity(NamedTuple):
    """The multipliers and the factors of the KKT system at a minimum."""

    multipliers: Array  # [m]
    hessian: Array  # [D, D]
    jacobian_inverse: Array  # [D, m]: the pseudo-inverse of the active constraints' Jacobian
    reduced_inverse: Array  # [D, D]: the inverse of the Hessian on that Jacobian's null space
    is_stationary: Array
    is_isolated: Array


def find_active_set(problem: NonlinearProgram, x: Array) -> ActiveLimits:
    """Estimates which bounds and constraints are active at x.

    A search only comes close to them, so each one's distance is weighed against its multiplier.
    """
    space = problem.space
    encoded = space.encode(x)
    _, widths = jax.jvp(space.decode, (encoded,), (space.upper - space.lower,))
    widths = jnp.where(space.continuous, widths, 1)
    low, high = space.decoded_bounds()
    _, lower, upper = limits = problem.constraints(x)
    gradient, jacobian = _gradient_and_jacobian(problem, x, widths, space.continuous)
    norms = _row_norms(jacobian)
    normals = jacobian / norms[:, None]

    # Least-squares multipliers, weighted to prefer the nearest limits (affine scaling).
    room = jnp.minimum(jnp.minimum(x - low, high - x) / widths, 1)  # a Near has no end of it
    slack = jnp.clip(jnp.minimum(limits[0] - lower, upper - limits[0]) / norms, 0, 1)
    system = jnp.concatenate([room[:, None] * normals.T, jnp.diag(slack)])
    target = jnp.concatenate([jnp.where(room > 0, -room * gradient, 0), jnp.zeros_like(slack)])
    sizes = _row_norms(system.T)
    multipliers = exact_product(_pseudo_inverse(system / sizes[None]), target) / sizes
    bound_multipliers = gradient + exact_product(multipliers, normals)
    hessian = _hessian(problem, x, multipliers / norms, widths, space.continuous)

    is_inside = space.continuous & (room > 0)
    on_upper_bound = jnp.where(is_inside, bound_multipliers < 0, high - x < x - low)
    distance = jnp.where(on_upper_bound, high - x, x - low) / widths
    total = jnp.abs(gradient) + exact_product(jnp.abs(multipliers), jnp.abs(normals))
    is_held = _is_active(bound_multipliers, distance, jnp.diag(hessian), total)
    is_held |= (room == 0) & ~jnp.isfinite(bound_multipliers)
    free = space.continuous & ~is_held

    on_upper_limit = multipliers > 0
    distance = jnp.where(on_upper_limit, upper - limits[0], limits[0] - lower) / norms
    curvatures = (exact_product(normals, _mask_matrix(hessian, free)) * normals).sum(1)
    total = jnp.linalg.norm(jnp.where(free, gradient, 0))
    active = _is_active(multipliers, distance, curvatures, total)
    active |= (upper - lower) / norms < _THIN
    return ActiveLimits(widths, free, on_upper_bound, active, on_upper_limit)


def _is_active(multiplier: Array, distance: Array, curvature: Array, gradient_size: Array) -> Array:
    """Whether a limit is near, has a large enough multiplier, and a Newton step would cross it."""
    size = jnp.abs(multiplier)
    falls_short = (size < distance * jnp.abs(curvature)) | (size < distance * gradient_size)
    return (distance < _NEAR) & (size > 0) & ~falls_short


def find_sensitivity(problem: NonlinearProgram, x: Array, active_set: ActiveLimits) -> Sensitivity:
    gradient, jacobian = _gradient_and_jacobian(problem, x, active_set.widths, active_set.free)
    jacobian = jnp.where(active_set.active[:, None], jacobian, 0)
    norms = _row_norms(jacobian)
    jacobian_inverse = _pseudo_inverse(jacobian / norms[:, None]) / norms[None]
    multipliers = jnp.where(active_set.active, -exact_product(gradient, jacobian_inverse), 0)
    hessian = _hessian(problem, x, multipliers, active_set.widths, active_set.free)

    free = jnp.diag(active_set.free.astype(x.dtype))
    projector = free - exact_product(jacobian_inverse, jacobian)
    # Any curvature will do outside the null space. One of the Hessian's size keeps rounding small.
    typical = jnp.maximum(jnp.abs(hessian).max(), jnp.abs(gradient).max())
    normal = jnp.where(typical > 0, typical, 1) * (jnp.eye(len(x), dtype=x.dtype) - projector)
    reduced = exact_product(projector, exact_product(hessian, projector)) + normal
    is_stationary, is_isolated = _check_minimum(
        *jax.lax.stop_gradient((reduced, exact_product(projector, gradient)))
    )
    invertible = jnp.where(is_isolated, reduced, jnp.eye(len(x), dtype=x.dtype))
    inverse = jnp.linalg.solve(invertible, projector)
    return Sensitivity(multipliers, hessian, jacobian_inverse, inverse, is_stationary, is_isolated)


def _check_minimum(hessian: Array, gradient: Array) -> tuple[Array, Array]:
    """Whether a Newton step is short, and whether the function curves up in every direction."""
    scales = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    scales = jnp.where(scales > 0, scales, 1)
    curvatures, axes = jnp.linalg.eigh(hessian / jnp.outer(scales, scales))
    flat = 4 * len(gradient) * jnp.finfo(gradient.dtype).eps
    steps = exact_product(gradient / scales, axes) / jnp.maximum(jnp.abs(curvatures), flat)
    return jnp.abs(exact_product(axes, steps) / scales).max() < _NEAR, curvatures[0] > flat


def differentiate_minimum(
    problem: NonlinearProgram,
    tangents: dict[int, Array],
    x: Array,
    active_set: ActiveLimits,
    is_found: Array,
) -> tuple[tuple[Array, Array], Array, Array]:
    """Returns the tangents of x and `fun`, and whether x is stationary and isolated.

    Only the problem's leaves that have a tangent are differentiated, since an infinite slope in
    another would give NaN.
    """
    found = find_sensitivity(problem, x, active_set)
    leaves, structure = jax.tree.flatten(problem)
    widths, free, on_upper_bound, active, on_upper_limit = active_set

    def bounds(space: Space) -> Array:
        low, high = space.decoded_bounds()
        is_carried = ~free if space.integer is None else ~free & ~space.integer
        return jnp.where(is_carried, jnp.where(on_upper_bound, high, low), 0)

    def conditions(inputs: dict[int, Array]) -> tuple[Array, Array, Array, Array]:
        changed = [inputs.get(index, leaf) for index, leaf in enumerate(leaves)]
        moved = jax.tree.unflatten(structure, changed)
        # A coordinate on a bound moves with it.
        point = x + (bounds(moved.space) - bounds(problem.space))
        values, lower, upper = moved.constraints(point)
        gaps = jnp.where(active, values - jnp.where(on_upper_limit, upper, lower), 0)
        slope = jnp.where(free, moved.lagrangian_gradient(point, found.multipliers), 0)
        return point, moved.value(point), gaps, slope * widths

    inputs = {index: leaves[index] for index in tangents}
    _, (point, value, gaps, slope) = jax.jvp(conditions, (inputs,), (tangents,))
    step = -exact_product(found.jacobian_inverse, gaps)
    step -= exact_product(found.reduced_inverse, slope + exact_product(found.hessian, step))
    point += jnp.where(free, step * widths, 0)
    value += exact_product(found.multipliers, gaps)
    is_stationary = is_found & found.is_stationary
    point *= jnp.where(is_stationary & found.is_isolated, 1, jnp.nan)
    value *= jnp.where(is_stationary, problem.sign, jnp.nan)
    return (point, value), is_stationary, found.is_isolated


def _gradient_and_jacobian(
    problem: NonlinearProgram, x: Array, widths: Array, mask: Array
) -> tuple[Array, Array]:
    gradient, _ = with_jacobian(problem.value, x)
    jacobians = [
        with_jacobian(partial(problem.constraint_at, constraint), x)[0]
        for constraint in problem.objective.constraints
    ]
    jacobian = jnp.concatenate([jnp.zeros((0, len(x)), x.dtype), *jacobians])
    return jnp.where(mask, gradient * widths, 0), jnp.where(mask[None], jacobian * widths[None], 0)


def _hessian(
    problem: NonlinearProgram, x: Array, multipliers: Array, widths: Array, mask: Array
) -> Array:
    hessian = jax.jacfwd(problem.lagrangian_gradient)(x, multipliers)
    return _mask_matrix(hessian * jnp.outer(widths, widths), mask)


def _mask_matrix(matrix: Array, mask: Array) -> Array:
    return jnp.where(mask[:, None] & mask[None], matrix, 0)


def _row_norms(matrix: Array) -> Array:
    squares = (matrix**2).sum(1)
    return jnp.sqrt(jnp.where(squares > 0, squares, 1))


def _pseudo_inverse(matrix: Array) -> Array:
    return jnp.linalg.pinv(matrix) if matrix.size else matrix.T


def with_derivatives(results: Result, setup: Setup, objective: Objective) -> Result:
    """Returns the results, which have an axis of runs, with derivative rules attached."""
    problem = NonlinearProgram(objective=objective, space=setup.space, sign=setup.sign)
    is_found = jnp.isfinite(results.fun) & (results.violation == 0)
    points, values = _optima(setup.is_noisy, problem, results._point, results.fun, is_found)
    return dataclasses.replace(results, _point=points, fun=values)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optima(
    is_noisy: bool, problem: NonlinearProgram, points: Array, values: Array, is_found: Array
) -> tuple[Array, Array]:
    return points, values


def _optima_jvp(
    is_noisy: bool, primals: tuple[NonlinearProgram, Array, Array, Array], tangents: PyTree
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    problem, _, _, is_found = primals
    points, values = _optima(is_noisy, *primals)  # so that higher derivatives are right too
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    if not moving:
        return (points, values), (jnp.zeros_like(points), jnp.zeros_like(values))
    if is_noisy:
        raise TypeError(
            f"{_REFUSAL}: a Noisy objective has no exact minimum. Pass a fixed key in args, or "
            "wrap the call's inputs in jax.lax.stop_gradient."
        )
    try:
        active_sets = _find_active_sets(*lax.stop_gradient((problem, points)))
        derivatives, is_stationary, is_isolated = _differentiate_minima(
            problem, moving, points, active_sets, is_found
        )
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"{_REFUSAL}: that needs second derivatives of the objective and constraints in "
            "forward mode, which JAX cannot take. With diffrax, pass adjoint=diffrax.ForwardMode()."
        ) from error
    _report(is_stationary, is_isolated)
    return (points, values), derivatives


_optima.defjvp(_optima_jvp, symbolic_zeros=True)
_find_active_sets = jax.jit(jax.vmap(find_active_set, (None, 0)))
_differentiate_minima = jax.jit(jax.vmap(differentiate_minimum, (None, None, 0, 0, 0)))


def _report(is_stationary: Array, is_isolated: Array) -> None:
    """Raises or warns if a derivative is NaN.

    Under `jit` and `vmap` it can only warn, as the program runs. The other problems of a batch keep
    their derivatives.
    """
    if checks.is_traced(is_stationary) or checks.is_traced(is_isolated):
        _warn_if(~is_stationary, f"A derivative of minimize is NaN, because {_NO_MINIMUM}")
        _warn_if(is_stationary & ~is_isolated, _FLAT)
    elif not is_stationary.all():
        raise ValueError(f"{_REFUSAL}: {_NO_MINIMUM}")
    elif not is_isolated.all():
        checks.warn(_FLAT)


def _warn_if(flags: Array, message: str) -> None:
    warn = partial(jax.debug.callback, partial(checks.warn, message))
    lax.cond(any_run(flags.any()), warn, lambda: None)
