"""Derivatives by finite differences, for models and constraints that JAX cannot differentiate."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array

from hde_jax.fitting.descents.task import LinearisedConstraints
from hde_jax.space.layout import array_module
from hde_jax.space.search_space import Space

Evaluate: TypeAlias = Callable[[Array], Array]  # from points [n, D] to values [n, m]

SINGLE_EPS = float(np.finfo(np.float32).eps)


class Slopes(NamedTuple):
    """A function's m values at n points, and their derivatives per width of the box."""

    values: Array  # [n, m]
    slopes: Array  # [n, D, m]
    kinks: Array  # [n, D]: by how much the slopes on the two sides differ; 0 if that is unknown
    evaluations: Array


def accuracy(eps: float, is_exact: Array | bool) -> Array:
    """A bound on the slopes' relative error, by autodiff or central differences, at a precision."""
    return array_module(is_exact).where(is_exact, 10 * eps**0.9, eps**0.5)


def linearised(evaluate: Evaluate, space: Space, points: Array) -> LinearisedConstraints:
    """The constraints at points [n, D], by central differences."""
    xp, eps = array_module(space, points), float(np.finfo(space.dtype).eps)
    values = evaluate(points)
    steps = step_sizes(space, points, xp.zeros_like(points), eps, is_central=True)
    slopes, _ = differentiate(evaluate, space, points, values, steps, is_central=True)
    return LinearisedConstraints(values, slopes.astype(space.dtype))


def step_sizes(
    space: Space, points: Array, sensitivity: Array, eps: float, is_central: bool
) -> Array:
    """Steps [n, D] that change the model by a fixed small share of itself.

    `sensitivity` is that share per width of the box, or 0 where it is not known yet. `eps` is the
    relative rounding error of the model's values.
    """
    xp = array_module(space, points, sensitivity)
    share = eps ** (1 / 3 if is_central else 0.4)
    width = (space.upper - space.lower)[None]
    longest = share * xp.maximum(xp.abs(points), xp.where(sensitivity > 0, 0.1, 1e-3) * width)
    steps = xp.fmin(share * width / xp.where(sensitivity > 0, sensitivity, 1e-30), longest)
    # The model may hold its parameters in single precision, but hardly in less.
    steps = xp.maximum(steps, 16 * min(eps, SINGLE_EPS) * xp.abs(points))
    return xp.where(space.continuous[None], xp.minimum(steps, width / 2), 0)


def differentiate(
    evaluate: Evaluate, space: Space, points: Array, values: Array, steps: Array, is_central: bool
) -> tuple[Array, Array]:
    """The slopes [n, D, m], and the kinks [n, D]: by how much those on the two sides differ."""
    xp = array_module(space, points, values, steps)
    lower, upper = space.lower[None], space.upper[None]
    diagonal = xp.eye(space.dim, dtype=bool)[None]

    def probe(moved: Array) -> tuple[Array, Array]:
        """The rise of the values, and the run in widths, with one coordinate moved at a time."""
        moved = xp.clip(moved, lower, upper)
        run = ((moved - points) / xp.where(upper > lower, upper - lower, 1))[..., None]
        probes = xp.where(diagonal, moved[:, None], points[:, None]).reshape(-1, space.dim)
        rise = evaluate(probes).reshape(*points.shape, -1) - values[:, None]
        is_usable = (run != 0) & xp.isfinite(rise).all(-1, keepdims=True)
        return xp.where(is_usable, rise, 0), xp.where(is_usable, run, 0)

    def slope(rise: Array, run: Array) -> Array:
        return rise / xp.where(run == 0, 1, run)

    if not is_central:
        moved = xp.where(points + steps <= upper, points + steps, points - steps)
        return slope(*probe(moved)), xp.zeros_like(points)
    (rise, run), (fall, back) = probe(points + steps), probe(points - steps)
    slopes = slope(rise - fall, run - back)
    kinks = xp.linalg.norm(slope(rise, run) - slope(fall, back), axis=-1)
    has_both_sides = (run[..., 0] != 0) & (back[..., 0] != 0)
    return slopes, xp.where(has_both_sides, kinks, 0)
