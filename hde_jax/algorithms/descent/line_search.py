"""How far to go along a direction, judged by values alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_LEAST_RATIO = 1e-4  # of the gain that the slope promised
_MOST_TRIES = 20
_SHRINKING = 0.1
_STRETCHING = 4.0
_REFINEMENTS = 2


class Line(NamedTuple):
    step: Array  # of the next trial
    too_long: Array
    tries: Array
    gain: Array  # of the best trial so far, or 0
    best_step: Array
    refinements: Array

    @classmethod
    def along(cls, direction: Array) -> "Line":
        step, zero = 1 / jnp.maximum(jnp.abs(direction).max(), 1), jnp.zeros((), direction.dtype)
        return cls(
            step=step,
            too_long=zero + jnp.inf,
            tries=jnp.int32(0),
            gain=zero,
            best_step=zero,
            refinements=jnp.int32(0),
        )


class Verdict(NamedTuple):
    line: Line
    is_best: Array
    is_last: Array


def judge(line: Line, gain: Array, promise: Array, is_tiny: Array, tolerance: float) -> Verdict:
    """Takes in a trial that gained `gain` where the slope promised `promise`.

    The search ends when a parabola puts the minimum within a factor `tolerance` of the trial.
    """
    ratio = jnp.where(promise > 0, gain / promise, 0.5)
    is_best = (gain > line.gain) & jnp.isfinite(gain) & (ratio > _LEAST_RATIO)
    factor = 0.5 / jnp.maximum(1 - ratio, 0.5 / _STRETCHING)
    shorter = line.step * jnp.where(factor > _SHRINKING, jnp.minimum(factor, 0.5), _SHRINKING)
    closer = jnp.minimum(line.step * factor, (line.step + line.too_long) / 2)
    is_bracketed = (factor < 1) | (line.too_long < jnp.inf)
    refinements = line.refinements + (is_best & is_bracketed).astype(jnp.int32)
    is_close = ((factor < tolerance) & (factor > 1 / tolerance)) | (refinements > _REFINEMENTS)
    is_last = jnp.where(is_best, is_close, (line.gain > 0) | is_tiny) | (line.tries >= _MOST_TRIES)
    line = Line(
        step=jnp.where(is_best, closer, shorter),
        too_long=jnp.where(is_best, line.too_long, line.step),
        tries=line.tries + 1,
        gain=jnp.where(is_best, gain, line.gain),
        best_step=jnp.where(is_best, line.step, line.best_step),
        refinements=refinements,
    )
    return Verdict(line=line, is_best=is_best, is_last=is_last)
