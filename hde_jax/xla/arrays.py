"""Indexing, sorting and reducing arrays, and barriers to fusion, as XLA compiles them best."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hde_jax.trees import Tree
from hde_jax.xla.lockstep import update_if

_FEWEST_PACKED = 128  # keys; with fewer, the check costs what the sort saves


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


def over_rows(combine: Callable[[Array, Array], Array], array: Array) -> Array:
    """The minimum or maximum of each column. Halving speeds up the default by 15%."""
    while len(array) > 1:
        half = (len(array) + 1) // 2  # an odd middle row meets itself
        array = combine(array[:half], array[-half:])
    return array[0]


def stable_order(keys: list[Array]) -> Array:
    """The indices that sort these integers, by the first array and then by the next.

    JAX 0.7.2 sorts one array far sooner than a pair on a CPU, which speeds up L-SHADE by 16%.
    """
    if len(keys) > 1 or keys[0].dtype != jnp.int64 or len(keys[0]) < _FEWEST_PACKED:
        return _beside_indices(*keys)
    return lax.platform_dependent(keys[0], cpu=_with_indices_packed, default=_beside_indices)


def _beside_indices(*keys: Array) -> Array:
    return lax.sort([*keys, jnp.arange(len(keys[0]), dtype=jnp.int32)], num_keys=len(keys))[-1]


def _with_indices_packed(keys: Array) -> Array:
    """The indices take the keys' lowest bits. If those bits mattered, it sorts again."""
    low_bits = 2 ** len(keys).bit_length() - 1
    packed = (keys & ~low_bits) | jnp.arange(len(keys), dtype=keys.dtype)
    order = (lax.sort(packed, is_stable=False) & low_bits).astype(jnp.int32)
    in_order = rows(keys, order)
    return update_if((in_order[1:] < in_order[:-1]).any(), lambda: _beside_indices(keys), order)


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

    It speeds up the default and dHDE by 20%.
    """
    return lax.optimization_barrier(per_member)


def read_before_writing(values: Tree) -> Tree:
    """For what is read from an array that is then written. A GPU would copy the whole array."""
    return lax.optimization_barrier(values)


def own_kernel(values: Tree) -> Tree:
    """For the inputs and outputs of a loop that only vectorises when nothing is fused into it."""
    return lax.optimization_barrier(values)
