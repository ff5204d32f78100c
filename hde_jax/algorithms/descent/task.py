"""What a descent works on: its rows of a batch, and the feasible region.

Points are in search coordinates. Steps and derivatives are scaled by the widths of the box.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import Stage
from hde_jax.algorithms.descent.curvature import LARGEST_FULL
from hde_jax.algorithms.turn import Limits, Traits, Turn
from hde_jax.xla.arrays import computed_once

_LARGEST_DIFFERENCED = 100  # dimensions; with more, a gradient by differences costs too much


class Layout(NamedTuple):
    """How descents use a batch. The default is one that spends as few evaluations as it can."""

    traits: Traits
    width: int | None = None  # it holds as many as fit, each with a trial and its differences
    reads_digits: bool = False  # whether to widen differences for values that have few digits

    @property
    def rows(self) -> int:
        """Of each descent."""
        if self.traits.has_gradients:
            return 1
        if self.width is None:
            return min(self.traits.dim, LARGEST_FULL)
        central, forward = 2 * self.traits.dim + 1, self.traits.dim + 1
        return central if central <= self.width else min(forward, self.width)

    @property
    def descents(self) -> int:
        return 1 if self.width is None else self.width // self.rows

    @property
    def stage(self) -> Stage:
        width = self.descents * self.rows
        return Stage(width=width, differentiated=width if self.traits.has_gradients else 0)

    @property
    def is_eager(self) -> bool:
        """Whether a trial's gradient is computed before the trial is accepted."""
        return self.traits.has_gradients or self.width is not None

    @property
    def starts_coarse(self) -> bool:
        """Whether a start in an unexplored place uses the coarse stencil."""
        traits = self.traits
        return traits.dim <= LARGEST_FULL and not (traits.has_gradients or traits.is_constrained)


def can_descend(traits: Traits) -> bool:
    return traits.has_gradients or traits.dim <= _LARGEST_DIFFERENCED


class Sample(NamedTuple):
    point: Array
    outputs: Array  # [1 + m]: the objective, then the constraints' values
    slopes: Array  # [1 + m, D]: the gradient, then the Jacobian; always finite


Outputs = tuple[Array, Array | None]  # a `Sample`'s outputs and slopes for each point of a batch


class Task(NamedTuple):
    layout: Layout
    lower: Array
    upper: Array
    widths: Array  # 0 for the coordinates that are held fixed
    limits: Limits | None
    record: Array  # the run's best feasible value

    @classmethod
    def of(cls, turn: Turn, layout: Layout) -> "Task":
        widths = computed_once(jnp.where(turn.continuous, turn.upper - turn.lower, 0))
        record = turn.leader_fitness.feasible_value
        return cls(layout, turn.floor, turn.ceiling, widths, turn.limits, record)

    @property
    def epsilon(self) -> float:
        return float(jnp.finfo(self.lower.dtype).eps)

    def in_widths(self, lengths: Array) -> Array:
        return jnp.where(self.widths > 0, lengths / self.widths, 0)

    def shift(self, point: Array, move: Array) -> Array:
        """`point + move * widths`, projected onto the box."""
        target = point + move * self.widths
        return jnp.clip(jnp.where(jnp.isnan(target), point, target), self.lower, self.upper)

    def violations(self, outputs: Array) -> Array:
        assert self.limits is not None
        values = outputs[1:]
        return jnp.maximum(jnp.maximum(self.limits.lower - values, values - self.limits.upper), 0)

    def active_bounds(self, point: Array, gradient: Array) -> Array:
        """The coordinates that the gradient pushes against their bound."""
        return jnp.where(gradient > 0, point <= self.lower, point >= self.upper)

    def outputs_and_slopes(self, turn: Turn) -> Outputs:
        def joined(of_objective: Array | None, of_constraints: Array | None) -> Array:
            assert of_objective is not None
            if self.limits is None:
                return of_objective[:, None]
            assert of_constraints is not None
            return jnp.concatenate([of_objective[:, None], of_constraints], axis=1)

        assert turn.evaluation is not None
        values, _, constraint_values, gradients, jacobians = turn.evaluation
        outputs = joined(values, constraint_values)
        if not self.layout.traits.has_gradients:
            return outputs, None
        return outputs, finite_or_zero(joined(gradients, jacobians) * self.widths[None, None])


def finite_or_zero(numbers: Array) -> Array:
    return jnp.where(jnp.isfinite(numbers), numbers, 0)
