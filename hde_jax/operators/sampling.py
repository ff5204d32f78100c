"""Random members and random points."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from hde_jax.operators.randomness import Stream


def index_other_than(random: Stream, name: str, size: ArrayLike, taken: list[Array]) -> Array:
    """Uniform below `size`, avoiding the distinct indices `taken`, in time independent of size."""
    ascending: list[Array] = []
    for largest in taken:
        for position, smaller in enumerate(ascending):
            ascending[position], largest = lax.min(smaller, largest), lax.max(smaller, largest)
        ascending.append(largest)
    index = random.integers(name, size - len(taken))
    for skipped in ascending:
        index += (index >= skipped).astype(index.dtype)
    return index


def distinct_donors(random: Stream, size: ArrayLike, count: int) -> list[Array]:
    """`count` arrays of rows below `size`: uniform, distinct, and not the member's own row.

    ```python
    class Midpoints(hde.Algorithm):
        def ask(self, state, turn):
            a, b = hde.algorithms.distinct_donors(turn.random, state.size, 2)
            return (state.population[a] + state.population[b]) / 2, None


    hde.minimize(lambda x: jnp.sum(x**2), [(-1, 1)] * 2, algorithm=Midpoints(), max_evals=300)
    ```
    """
    taken = [random.members]
    for number in range(count):
        taken.append(index_other_than(random, f"donor {number}", size, taken))
    return taken[1:]


def uniform_points(random: Stream, name: str, lower: Array, upper: Array) -> Array:
    """One point of the box for each member."""
    share = random.row_uniform(name, lower.shape[0], lower.dtype)
    return jnp.minimum(lower[None] + share * (upper - lower)[None], upper[None])
