"""A model as the descents evaluate it: its slopes, its cost nearby, and its error bars.

The same code runs on JAX's arrays inside a program, and on NumPy's in Python. Points are in search
coordinates.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from hde_jax.checks import is_traced
from hde_jax.fitting import differences, uncertainty
from hde_jax.fitting.differences import Slopes
from hde_jax.fitting.losses import Loss
from hde_jax.fitting.multistart import Descents
from hde_jax.fitting.task import Expansion, LinearisedConstraints, Task
from hde_jax.fitting.uncertainty import Look, Uncertainty
from hde_jax.objective.layout import array_module
from hde_jax.objective.space import Space
from hde_jax.trees import Tree, choose
from hde_jax.xla.lockstep import any_run

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """Its functions take points [n, D]. For the compiled loop, they are pytrees themselves."""

    values: Callable[[Array], Array]  # [n, m]: what the loss takes
    autodiff: Callable[[Array], tuple[Array, Array]] | None  # those, and their slopes [n, D, m]
    constraints: Callable[[Array], tuple[Array, Array]] | None  # violations [n] and values [n, k]
    loss: Loss
    constant: Array  # [m]: the values of the best model that is one number
    eps: float = dataclasses.field(metadata=_STATIC)  # the relative rounding error of the values
    width: int = dataclasses.field(metadata=_STATIC)  # descents at a time
    may_lose_slopes: bool = dataclasses.field(default=False, metadata=_STATIC)

    def expand(
        self, task: Task, points: Array, sensitivity: Array, loss_scale: Array | None
    ) -> tuple[Expansion, Array]:
        """All that a descent needs at these points, and the number of evaluations."""
        space, (exact, is_spoilt) = task.space, self._by_autodiff(points)
        if self.may_lose_slopes:
            is_spoilt |= task.has_lost_slopes

        def by_differences() -> Slopes:
            steps = differences.step_sizes(space, points, sensitivity, self.eps, is_central=False)
            return self._by_differences(space, points, steps, exact, is_central=False)

        found = _branch(is_spoilt, by_differences, lambda: exact)
        violation = 0 * points[:, 0] if self.constraints is None else self.constraints(points)[0]
        constraints = self._linearised(space, points)
        loss = self._loss_at(loss_scale)
        suggested = loss.suggested_scale(found.values, space.continuous.sum())
        return Expansion(*loss.expand(found), suggested, violation, constraints), found.evaluations

    def error_bars(self, task: Task, run: Descents) -> tuple[Uncertainty, Array, Array]:
        """At the best point, with the evaluations they took and whether autodiff proved wrong."""
        space, xp = task.space, array_module(task, run)
        points = space.encode(run.best_point, xp)[None]
        first, is_flat, is_exact = self._first_look(space, points, run)
        steps = self._second_steps(task, points, run, first, is_flat, is_exact)

        def look_again() -> Slopes:
            return self._by_differences(space, points, steps, first.found, is_central=True)

        second = Look(_branch(steps.any(), look_again, lambda: first.found), steps)
        found = uncertainty.checked(space, points, first, second, is_flat, self.eps)
        accuracy = differences.accuracy(self.eps, is_exact & ~found.has_lost_slopes)
        constraints = self._linearised(space, points)
        loss = self._loss_at(run.loss_scale)
        bars = uncertainty.estimate(
            task, loss, points[0], found, constraints, accuracy.astype(space.dtype)
        )

        gain = loss.cost(self.constant) - loss.cost(found.values)
        has_room = run.nfev + 4 * space.dim <= task.budget
        wide = xp.where(has_room, uncertainty.steps_if_faint(space, points, bars, gain), 0)

        def look_wide() -> Slopes:
            return self._by_differences(space, points, wide, second.found, is_central=True)

        third = Look(_branch(wide.any(), look_wide, lambda: second.found), wide)
        bars = uncertainty.without_noise(space, bars, gain, found, third)
        return bars, third.found.evaluations, found.has_lost_slopes

    def _loss_at(self, scale: Array | None) -> Loss:
        return self.loss if scale is None else dataclasses.replace(self.loss, scale=scale)

    def _first_look(self, space: Space, points: Array, run: Descents) -> tuple[Look, Array, Array]:
        """With the coordinates that have no slope, and whether autodiff gave the slopes."""
        xp, (exact, is_spoilt) = array_module(points), self._by_autodiff(points)

        def by_autodiff() -> tuple[Look, Array]:
            return Look(exact, 0 * points), uncertainty.flat_in(space, exact)

        def by_differences() -> tuple[Look, Array]:
            sensitivity = run.best_sensitivity
            is_flat = space.continuous & (sensitivity == 0) & (run.turn > 0)
            steps = differences.step_sizes(space, points, sensitivity[None], self.eps, True)
            steps = xp.where(is_flat[None], uncertainty.long_steps(space, is_flat), steps)
            return Look(self._by_differences(space, points, steps, exact, True), steps), is_flat

        return *_branch(is_spoilt, by_differences, by_autodiff), ~is_spoilt

    def _second_steps(
        self, task: Task, points: Array, run: Descents, first: Look, is_flat: Array, is_exact: Array
    ) -> Array:
        """For the coordinates whose first slope is in doubt, and 0 for the others."""
        space, xp = task.space, array_module(points)
        after_autodiff = uncertainty.long_steps(space, is_flat)
        if self.may_lose_slopes:
            cost = self.loss.cost(first.found.values[0])
            checks = uncertainty.steps_against_autodiff(task, points, first.found, cost, self.eps)
            after_autodiff = xp.where(is_flat[None], after_autodiff, checks)
        longer = uncertainty.steps_against_rounding(space, points, first, self.eps)
        has_room = run.nfev + 2 * (longer > 0).sum(dtype=run.nfev.dtype) <= task.budget
        return xp.where(is_exact, after_autodiff, xp.where(is_flat[None] | ~has_room, 0, longer))

    def _by_autodiff(self, points: Array) -> tuple[Any, Any]:
        """With whether any slope is missing, as at such harmless places as (x / a) ** 0.5 at 0."""
        if self.autodiff is None:
            return None, np.True_
        xp, (values, slopes) = array_module(points), self.autodiff(points)
        is_spoilt = xp.isfinite(values.sum(1)) & ~xp.isfinite(slopes.sum((1, 2)))
        return Slopes(values, slopes, 0 * points, xp.int32(len(points))), is_spoilt.any()

    def _by_differences(
        self, space: Space, points: Array, steps: Array, known: Slopes | None, is_central: bool
    ) -> Slopes:
        """The values at the points, and their evaluations, are those `known` if there are any."""
        xp = array_module(points)
        values = self.values(points) if known is None else known.values
        moves = (xp.isfinite(values).all(1)[:, None] & (steps > 0)).ravel()
        at_probes = self.values if xp is not np else partial(self._where_needed, moves, values)
        slopes, kinks = differences.differentiate(
            at_probes, space, points, values, steps, is_central
        )
        evaluations = len(points) if known is None else known.evaluations
        evaluations += (1 + is_central) * moves.sum(dtype=np.int32)
        return Slopes(values, slopes.astype(space.dtype), kinks, xp.int32(evaluations))

    def _where_needed(self, is_needed: Array, like: Array, probes: Array) -> Any:
        """A program evaluates every place of a batch, but Python can spare the others."""
        values = np.zeros((len(probes), like.shape[1]), like.dtype)
        if is_needed.any():
            values[is_needed] = self.values(probes[is_needed])
        return values

    def _linearised(self, space: Space, points: Array) -> LinearisedConstraints | None:
        if (constraints := self.constraints) is None:
            return None
        return differences.linearised(lambda points: constraints(points)[1], space, points)


def _branch(flag: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    if is_traced(flag):  # under `vmap`, the first is skipped unless a fit of the batch needs it
        return lax.cond(any_run(flag), lambda: choose(flag, if_true(), if_false()), if_false)
    return if_true() if flag else if_false()
