"""How far to go along a direction, judged by values alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.xla.barriers import computed_once

_LEAST_RATIO = 1e-4  # of the gain that the slope promised
_MOST_TRIES = 20
_SHRINKING = 0.1
_STRETCHING = 4.0


class Line(NamedTuple):
    step: Array  # of the next trial
    too_long: Array
    tries: Array
    gain: Array  # of the best trial so far, or 0
    best_step: Array
    has_advanced: Array  # whether that trial is more than a tiny move away

    @classmethod
    def new(cls, dtype: jnp.dtype) -> "Line":
        return cls(
            step=jnp.ones((), dtype),
            too_long=jnp.full((), jnp.inf, dtype),
            tries=jnp.int32(0),
            gain=jnp.zeros((), dtype),
            best_step=jnp.zeros((), dtype),
            has_advanced=jnp.bool(False),
        )


class Verdict(NamedTuple):
    line: Line
    is_best: Array
    is_last: Array


def judge(line: Line, gain: Array, promise: Array, is_tiny: Array, tolerance: float) -> Verdict:
    """Takes in a trial that gained `gain` where the slope promised `promise`.

    The search ends when a parabola puts the minimum within a factor `tolerance` of the trial.
    """
    gain, ratio, is_tiny = computed_once(
        (gain, jnp.where(promise > 0, gain / promise, 0.5), is_tiny)
    )
    is_best = (gain > line.gain) & jnp.isfinite(gain) & (ratio > _LEAST_RATIO)
    is_best, factor = computed_once((is_best, 0.5 / jnp.maximum(1 - ratio, 0.5 / _STRETCHING)))
    shorter = line.step * jnp.where(factor > _SHRINKING, jnp.minimum(factor, 0.5), _SHRINKING)
    closer = jnp.minimum(line.step * factor, (line.step + line.too_long) / 2)
    is_close = (factor < tolerance) & (factor > 1 / tolerance)
    is_close |= (line.gain > 0) & ((factor < 1) | (line.too_long < jnp.inf))
    is_last = jnp.where(is_best, is_close, (line.gain > 0) | is_tiny) | (line.tries >= _MOST_TRIES)
    line = Line(
        step=jnp.where(is_best, closer, shorter),
        too_long=jnp.where(is_best, line.too_long, line.step),
        tries=line.tries + 1,
        gain=jnp.where(is_best, gain, line.gain),
        best_step=jnp.where(is_best, line.step, line.best_step),
        has_advanced=line.has_advanced | (is_best & ~is_tiny),
    )
    return Verdict(line=line, is_best=is_best, is_last=is_last)
