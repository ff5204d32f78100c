"""Keeps clear of XLA's arctangent in 512-bit vectors, which some versions of JAX get wrong.

Their loops pass its argument in a register, and the function reads it from the stack. The result
is arbitrary, or the process crashes. Narrower vectors and the other functions are right.
"""

import re

import jax.numpy as jnp
from jax import Array
from jax.stages import Lowered

from hde_jax import versions
from hde_jax.xla import elementary

# XLA turns atan2(y, 1) into atan(y), and complex logarithms and powers are made of atan2.
_MAY_BECOME_ATAN = re.compile(r"hlo\.atan2?\b|complex<")


def arctan(x: Array) -> Array:
    """For the library's own use. It is right with any options, so also in a user's `jit`."""
    return elementary.atan(x) if versions.HAS_BROKEN_WIDE_ATAN else jnp.arctan(x)


def widest_safe_vector(program: Lowered) -> int:
    """In bits. Only a program with a user's arctangent gives up the speed of the widest."""
    is_at_risk = versions.HAS_BROKEN_WIDE_ATAN and _MAY_BECOME_ATAN.search(program.as_text())
    return 256 if is_at_risk else 512
