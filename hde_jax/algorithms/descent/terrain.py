"""Where a descent moves, and what it knows of one point.

Points are in search coordinates. Moves and slopes are in units of the box's widths.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.evaluation import Limits


class Sample(NamedTuple):
    point: Array
    outputs: Array  # [1 + m]: the objective, then the constraints' values
    slopes: Array  # [1 + m, D], always finite


class Terrain(NamedTuple):
    lower: Array
    upper: Array
    widths: Array  # 0 for the coordinates that are held fixed
    limits: Limits | None

    @property
    def epsilon(self) -> float:
        return float(jnp.finfo(self.lower.dtype).eps)

    def in_widths(self, lengths: Array) -> Array:
        return jnp.where(self.widths > 0, lengths / self.widths, 0)

    def moved(self, point: Array, move: Array) -> Array:
        target = point + move * self.widths
        return jnp.clip(jnp.where(jnp.isnan(target), point, target), self.lower, self.upper)

    def violations(self, outputs: Array) -> Array:
        assert self.limits is not None
        values = outputs[1:]
        return jnp.maximum(jnp.maximum(self.limits.lower - values, values - self.limits.upper), 0)


def finite_or_zero(numbers: Array) -> Array:
    return jnp.where(jnp.isfinite(numbers), numbers, 0)
