"""Reading and writing rows, without the work that NumPy's indexing rules would add."""

import jax.numpy as jnp
from jax import Array


def rows(array: Array, indices: Array) -> Array:
    """`array[indices]` for indices known to be in range, which spares XLA the checks."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def set_rows(array: Array, indices: Array, values: Array, where: Array) -> Array:
    """Writes only the rows selected by `where`; the others cost no memory traffic."""
    targets = jnp.where(where, indices, array.shape[0])
    return array.at[targets].set(values, mode="drop", wrap_negative_indices=False)
