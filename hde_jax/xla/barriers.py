"""Barriers, which stop XLA from fusing across them. Each returns its argument unchanged."""

import jax.numpy as jnp
from jax import Array, lax

from hde_jax import versions
from hde_jax.trees import Tree


def computed_once(per_member: Tree) -> Tree:
    """For values with one entry per member, which XLA would recompute for every coordinate."""
    return lax.optimization_barrier(per_member)


def read_before_writing(values: Tree) -> Tree:
    """For values that depend on an array which is then updated in place.

    If a read could come after the write, XLA would copy the whole array.
    """
    return lax.optimization_barrier(values)


def own_kernel(values: Tree) -> Tree:
    """For the inputs and outputs of a loop that only vectorises when nothing is fused into it."""
    return lax.optimization_barrier(values)


def in_several_kernels(count: Array) -> Array:
    """For a scalar that a loop over other loops carries, so that those compile side by side.

    XLA would make one kernel of them all, on one core. It makes none of a loop that sorts.
    """
    if not versions.HAS_SINGLE_KERNEL_LOOPS:
        return count
    return jnp.sort(lax.optimization_barrier(jnp.stack([count, count])))[0]
