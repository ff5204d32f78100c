"""A line search by quadratic interpolation, which needs no derivatives at its trials.

See Nocedal and Wright (2006), Numerical Optimization, sections 3.1 and 3.5.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.xla.arrays import computed_once

_ARMIJO = 1e-4  # the least ratio of the actual to the predicted decrease
_MOST_TRIES = 20
_SHRINKING = 0.1
_STRETCHING = 4.0


class LineSearch(NamedTuple):
    step: Array  # the step size of the next trial
    too_long: Array  # the last step size that was rejected
    tries: Array
    gain: Array  # the decrease in merit at the best trial so far, or 0
    best_step: Array
    has_advanced: Array  # whether that trial is more than a tiny move away

    @classmethod
    def along(cls, direction: Array) -> "LineSearch":
        """Its first trial is at most one width of the box away."""
        step, zero = 1 / jnp.maximum(jnp.abs(direction).max(), 1), jnp.zeros((), direction.dtype)
        return cls(step, zero + jnp.inf, jnp.int32(0), zero, zero, has_advanced=jnp.bool(False))


def assess_trial(
    line: LineSearch, gain: Array, predicted_gain: Array, is_tiny: Array, tolerance: float
) -> tuple[LineSearch, Array, Array]:
    """The search after its trial at step size t, and whether that was its best, and its last.

    With r = gain / predicted_gain, the Armijo condition is r > 1e-4, and the interpolating
    parabola has its minimum at t / (2 (1 - r)). The search ends when that is within a factor
    `tolerance` of t, or when it has both a gain and a trial that went too far.
    """
    gain, ratio, is_tiny = computed_once(
        (gain, jnp.where(predicted_gain > 0, gain / predicted_gain, 0.5), is_tiny)
    )
    is_best = (gain > line.gain) & jnp.isfinite(gain) & (ratio > _ARMIJO)
    is_best, factor = computed_once((is_best, 0.5 / jnp.maximum(1 - ratio, 0.5 / _STRETCHING)))
    shorter = line.step * jnp.where(factor > _SHRINKING, jnp.minimum(factor, 0.5), _SHRINKING)
    closer = jnp.minimum(line.step * factor, (line.step + line.too_long) / 2)
    is_close = (factor < tolerance) & (factor > 1 / tolerance)
    is_close |= (line.gain > 0) & ((factor < 1) | (line.too_long < jnp.inf))
    is_last = jnp.where(is_best, is_close, (line.gain > 0) | is_tiny) | (line.tries >= _MOST_TRIES)
    line = LineSearch(
        step=jnp.where(is_best, closer, shorter),
        too_long=jnp.where(is_best, line.too_long, line.step),
        tries=line.tries + 1,
        gain=jnp.where(is_best, gain, line.gain),
        best_step=jnp.where(is_best, line.step, line.best_step),
        has_advanced=line.has_advanced | (is_best & ~is_tiny),
    )
    return line, is_best, is_last
