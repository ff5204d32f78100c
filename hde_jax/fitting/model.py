"""A model as the descents evaluate it: its slopes, by autodiff or differences, and its cost nearby.

The same code runs on JAX's arrays inside a program, and on NumPy's in Python. Points are in search
coordinates, and slopes are per width of the box.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from hde_jax.checks import is_traced
from hde_jax.fitting.losses import Loss
from hde_jax.fitting.task import Expansion, LinearisedConstraints, Task
from hde_jax.objective.layout import array_module
from hde_jax.objective.space import Space
from hde_jax.trees import Tree
from hde_jax.xla.lockstep import update_if

SINGLE_EPS = float(np.finfo(np.float32).eps)
_STATIC = {"static": True}
_Evaluate: TypeAlias = Callable[[Array], Array]  # from points [n, D] to values [n, m]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """Its functions take points [n, D]. For the compiled loop, they are pytrees themselves."""

    values: _Evaluate  # what the loss takes
    autodiff: Callable[[Array], tuple[Array, Array]] | None  # those, and their slopes [n, D, m]
    constraints: Callable[[Array], tuple[Array, Array]] | None  # violations [n] and values [n, k]
    loss: Loss
    constant: Array  # [m]: the values of the best model that is one number
    eps: float = dataclasses.field(metadata=_STATIC)  # the relative rounding error of the values
    width: int = dataclasses.field(metadata=_STATIC)  # descents at a time
    in_python: bool = dataclasses.field(metadata=_STATIC)  # whether it takes the Python loop
    may_lose_slopes: bool = dataclasses.field(default=False, metadata=_STATIC)

    def expand(
        self, task: Task, points: Array, sensitivity: Array, scale: Array | None, is_lost: Array
    ) -> tuple[Expansion, Array]:
        """All that a descent needs at these points, and the number of evaluations.

        `scale` is the loss's, if it is estimated. `is_lost` says that autodiff has proved wrong.
        """
        space, (values, exact, is_spoilt) = task.space, self.at(points)
        if self.may_lose_slopes:
            is_spoilt |= is_lost

        def by_differences() -> tuple[Array, Array, Array]:
            steps = step_sizes(space, points, sensitivity, self.eps, is_central=False)
            return self.differences(space, points, values, steps, is_central=False)

        by_autodiff: Any = exact, 0 * points, np.int32(0)
        slopes, _, probes = only_if(is_spoilt, by_differences, by_autodiff)
        violation = 0 * points[:, 0] if self.constraints is None else self.constraints(points)[0]
        loss = self.loss.at_scale(scale)
        suggested = loss.suggested_scale(values, space.continuous.sum())
        constraints = self.linearised_constraints(space, points)
        found = Expansion(*loss.expand(values, slopes), suggested, violation, constraints)
        return found, probes + len(points)

    def at(self, points: Array) -> tuple[Array, Array, Any]:
        """The values, autodiff's slopes, and whether it lacks any, as for (x / a) ** 0.5 at 0."""
        xp = array_module(points)
        if self.autodiff is None:
            values = self.values(points)
            return values, xp.zeros((*points.shape, values.shape[1]), points.dtype), np.True_
        values, slopes = self.autodiff(points)
        return values, slopes, (xp.isfinite(values.sum(1)) & ~xp.isfinite(slopes.sum((1, 2)))).any()

    def differences(
        self, space: Space, points: Array, values: Array, steps: Array, is_central: bool
    ) -> tuple[Array, Array, Array]:
        """The slopes [n, D, m], the kinks [n, D], and the evaluations. A step of 0 is not taken."""
        xp = array_module(points)
        moves = (xp.isfinite(values).all(1)[:, None] & (steps > 0)).ravel()

        def where_needed(probes: Array) -> Any:
            """A program evaluates every place of a batch, but Python can spare the others."""
            found = np.zeros((len(probes), values.shape[1]), values.dtype)
            if moves.any():
                found[moves] = self.values(probes[moves])
            return found

        evaluate = where_needed if xp is np else self.values
        slopes, kinks = _differentiate(evaluate, space, points, values, steps, is_central)
        return slopes.astype(space.dtype), kinks, (1 + is_central) * moves.sum(dtype=np.int32)

    def linearised_constraints(self, space: Space, points: Array) -> LinearisedConstraints | None:
        if (constraints := self.constraints) is None:
            return None
        values, eps = constraints(points)[1], float(np.finfo(space.dtype).eps)
        steps = step_sizes(space, points, 0 * points, eps, is_central=True)
        slopes, _ = _differentiate(lambda x: constraints(x)[1], space, points, values, steps, True)
        return LinearisedConstraints(values, slopes.astype(space.dtype))


def only_if(flag: Array, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`update_if`, which also serves in Python."""
    if is_traced(flag):
        return update_if(flag, work, otherwise)
    return work() if flag else otherwise


def step_sizes(
    space: Space, points: Array, sensitivity: Array, eps: float, is_central: bool
) -> Array:
    """Steps [..., D] that change the model by a fixed small share of itself.

    `sensitivity` is that share per width of the box, or 0 where it is not known yet. `eps` is the
    relative rounding error of the model's values.
    """
    xp = array_module(space, points, sensitivity)
    share = eps ** (1 / 3 if is_central else 0.4)
    width = xp.broadcast_to(space.upper - space.lower, points.shape)
    longest = share * xp.maximum(xp.abs(points), xp.where(sensitivity > 0, 0.1, 1e-3) * width)
    steps = xp.fmin(share * width / xp.where(sensitivity > 0, sensitivity, 1e-30), longest)
    # The model may hold its parameters in single precision, but hardly in less.
    steps = xp.maximum(steps, 16 * min(eps, SINGLE_EPS) * xp.abs(points))
    return xp.where(xp.broadcast_to(space.continuous, steps.shape), xp.minimum(steps, width / 2), 0)


def _differentiate(
    evaluate: _Evaluate, space: Space, points: Array, values: Array, steps: Array, is_central: bool
) -> tuple[Array, Array]:
    """The slopes [n, D, m], and the kinks [n, D]: by how much those on the two sides differ."""
    xp = array_module(space, points, values, steps)
    lower, upper = space.floor[None], space.ceiling[None]
    diagonal, width = xp.eye(space.dim, dtype=bool)[None], (space.upper - space.lower)[None]

    def probe(moved: Array) -> tuple[Array, Array]:
        """The rise of the values, and the run in widths, with one coordinate moved at a time."""
        moved = xp.clip(moved, lower, upper)
        run = ((moved - points) / xp.where(width > 0, width, 1))[..., None]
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
