"""Products and solutions that are exact on every device, and quick for small matrices."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hde_jax.xla.arrays import computed_once, own_kernel

_LONGEST_UNROLLED = 32
_LARGEST_BY_HAND = 16


def exact_product(left: Array, right: Array) -> Array:
    """`left @ right` at full precision. By default, a GPU rounds float32 factors to 10 bits."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def small_product(left: Array, right: Array) -> Array:
    """The same for two matrices. It is written out, as a library call splits its loop's kernel."""
    left, right = own_kernel((left, right))
    if len(right) > _LONGEST_UNROLLED:
        return exact_product(left, right)
    columns, lines = lax.split(left, [1] * len(right), 1), lax.split(right, [1] * len(right), 0)
    return own_kernel(functools.reduce(lax.add, map(lax.mul, columns, lines)))


def solve_positive_definite(matrix: Array, vector: Array) -> Array:
    """NaN if rounding has spoilt the matrix.

    A call to LAPACK takes longer than a small one's arithmetic, and splits its loop's kernel.
    """
    if len(matrix) > _LARGEST_BY_HAND:
        return _by_library(matrix, vector)
    return lax.platform_dependent(matrix, vector, cpu=_by_elimination, default=_by_library)


def solve_unrolled(matrix: Array, right: Array) -> Array:
    """The same by Gauss and Jordan, with no loop or library call for a batch of small matrices."""
    size = len(matrix)
    if size > _LARGEST_BY_HAND:
        return _by_library(matrix, right)
    table = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1)
    for pivot in range(size):  # each step leaves out the column that it has cleared
        column, rest = computed_once((table[:, :1], table[:, 1:]))
        row = rest[pivot : pivot + 1] / jnp.where(column[pivot, 0] > 0, column[pivot, 0], jnp.nan)
        table = jnp.where((np.arange(size) == pivot)[:, None], row, rest - column * row)
    return computed_once(table).reshape(right.shape)


def _by_library(matrix: Array, vector: Array) -> Array:
    from jax.scipy.linalg import cho_solve  # on demand, as it is slow to import

    return cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), vector)


def _by_elimination(matrix: Array, vector: Array) -> Array:
    """For the Cholesky factor L, Gaussian elimination turns [L L' | I] into [L' | inverse of L]."""
    size = len(matrix)
    numbers = jnp.arange(size, dtype=jnp.int32)

    def eliminate(table: Array, pivot: Array) -> tuple[Array, None]:
        row = lax.dynamic_index_in_dim(table, pivot, keepdims=False, allow_negative_indices=False)
        row *= lax.rsqrt(row[pivot])
        below = table - jnp.where(numbers > pivot, row[:size], 0)[:, None] * row[None]
        return jnp.where((numbers == pivot)[:, None], row[None], below), None

    table = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    inverse = lax.scan(eliminate, table, numbers)[0][:, size:]
    return exact_product(inverse.T, exact_product(inverse, vector))
