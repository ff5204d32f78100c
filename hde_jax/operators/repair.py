"""Bringing coordinates that left the box back into it."""

from typing import Literal

import jax.numpy as jnp
from jax import Array

from hde_jax.operators.randomness import Stream
from hde_jax.operators.sampling import uniform_points

Repair = Literal["midpoint", "clip", "redraw"]


def into_box(
    method: Repair, random: Stream, points: Array, parents: Array, lower: Array, upper: Array
) -> Array:
    """Repairs every coordinate that is not inside the box, NaN included."""
    inside = (points >= lower[None]) & (points <= upper[None])
    violated = jnp.where(points < lower[None], lower[None], upper[None])
    if method == "midpoint":
        # In this form, neither overflow nor rounding can leave the box.
        return jnp.where(inside, points, parents + 0.5 * (violated - parents))
    if method == "clip":
        return jnp.where(inside, points, violated)
    return jnp.where(inside, points, uniform_points(random, "redraw", lower, upper))
