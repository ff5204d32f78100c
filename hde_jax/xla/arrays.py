"""Indexing and reducing arrays, and barriers to fusion, as XLA compiles them best."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hde_jax.trees import Tree


def rows(array: Array, indices: Array) -> Array:
    """`array[indices]` for indices known to be in range, which spares XLA the checks."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def set_rows(array: Array, indices: Array, values: Array, where: Array) -> Array:
    """Writes the rows that `where` selects, whose indices must differ. The others cost nothing.

    Unless all targets differ, a GPU writes atomically, which halves dHDE's speed at D=500.
    """
    beyond_the_end = len(array) + jnp.arange(len(indices), dtype=indices.dtype)
    return array.at[jnp.where(where, indices, beyond_the_end)].set(
        values, mode="drop", unique_indices=True, wrap_negative_indices=False
    )


def reduced_rows(combine: Any, row_of: Callable[[Array], Tree], count: int) -> Tree:
    """`row_of(0)` to `row_of(count - 1)`, combined leaf by leaf with a ufunc.

    A CPU takes one row at a time. XLA would write the whole matrix, and wake other threads for it.
    """

    def one_by_one() -> Tree:
        def step(index: Array, so_far: Tree) -> Tree:
            return jax.tree.map(combine, so_far, row_of(index))

        return lax.fori_loop(jnp.int32(1), jnp.int32(count), step, row_of(jnp.int32(0)))

    def at_once() -> Tree:
        matrices = jax.vmap(row_of)(jnp.arange(count, dtype=jnp.int32))
        return jax.tree.map(lambda matrix: combine.reduce(matrix, dtype=matrix.dtype), matrices)

    return lax.platform_dependent(cpu=one_by_one, default=at_once)


def computed_once(per_member: Tree) -> Tree:
    """For values with one entry per member, which XLA would recompute for every coordinate.

    It speeds up dHDE by 20%.
    """
    return lax.optimization_barrier(per_member)


def read_before_writing(values: Tree) -> Tree:
    """For what is read from an array that is then written. A GPU would copy the whole array."""
    return lax.optimization_barrier(values)


def own_kernel(values: Tree) -> Tree:
    """For the inputs and outputs of a loop that only vectorises when nothing is fused into it."""
    return lax.optimization_barrier(values)
