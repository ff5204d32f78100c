"""The one comparison behind every choice between points: feasibility first, then value."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hde_jax.xla.arrays import rows


class Fitness(NamedTuple):
    """How good points are. Lower is better, also under `maximize`, and no entry is NaN.

    Attributes:
        value: The objective's values.
        violation: The constraints' total violation, or None without constraints.
        excess: The violation, or 0 where it is tolerated for now. Points rank by this first.
    """

    value: Array
    violation: Array | None = None
    excess: Array | None = None

    @property
    def feasible_value(self) -> Array:
        """The value, or infinity for a point that violates a constraint."""
        if self.violation is None:
            return self.value
        return jnp.where(self.violation > 0, jnp.inf, self.value)

    def at(self, indices: Array) -> "Fitness":
        return jax.tree.map(lambda field: rows(field, indices), self)

    def worst_unless(self, keep: Array) -> "Fitness":
        """Keeps the entries that `keep` selects, and makes the others rank last."""
        return jax.tree.map(lambda field: jnp.where(keep, field, jnp.inf), self)

    def tolerating(self, slack: Array | float) -> "Fitness":
        """Ranks violations up to `slack` as feasible."""
        if self.violation is None:
            return self
        return self._replace(excess=jnp.where(self.violation <= slack, 0, self.violation))


def better(a: Fitness, b: Fitness) -> Array:
    """Where `a` beats `b`: by a smaller violation or, if those are equal, by a lower value.

    ```python
    a, b = (hde.algorithms.Fitness(value=jnp.array(v)) for v in ([1.0, 2.0], [2.0, 2.0]))
    assert hde.algorithms.better(a, b).tolist() == [True, False]
    ```
    """
    if a.excess is None or b.excess is None:
        return a.value < b.value
    return (a.excess < b.excess) | ((a.excess == b.excess) & (a.value < b.value))


def not_worse(a: Fitness, b: Fitness) -> Array:
    return ~better(b, a)


def best_index(fitness: Fitness) -> Array:
    """The first of the fittest. Plain minima vectorise, which `argmin` does not."""
    count = len(fitness.value)
    if count == 1:
        return jnp.int32(0)
    if fitness.excess is None:
        leads = fitness.value == fitness.value.min()
    else:
        leads = fitness.excess == fitness.excess.min()
        leads &= fitness.value == jnp.where(leads, fitness.value, jnp.inf).min()
    return jnp.where(leads, jnp.arange(count, dtype=jnp.int32), count - 1).min()


def worst_index(fitness: Fitness, among: Array) -> Array:
    return best_index(jax.tree.map(jnp.negative, fitness).worst_unless(among))


def all_pairs(fitness: Fitness) -> tuple[Fitness, Fitness]:
    """As a column and as a row, so that comparing the two gives a matrix."""
    return jax.tree.map(lambda a: a[:, None], fitness), jax.tree.map(lambda a: a[None], fitness)


def ranks(fitness: Fitness) -> Array:
    """Each entry's place in `ranking`. It compares all pairs, which is faster for a few."""
    column, row = all_pairs(fitness)
    earlier = jnp.tri(len(fitness.value), k=-1, dtype=bool).T
    return jnp.where(earlier, not_worse(column, row), better(column, row)).sum(0, dtype=jnp.int32)


def ranking(fitness: Fitness) -> Array:
    """Indices from the fittest to the least fit; ties keep their order.

    ```python
    fitness = hde.algorithms.Fitness(value=jnp.array([3.0, 1.0, 2.0]))
    assert hde.algorithms.ranking(fitness).tolist() == [1, 2, 0]
    ```
    """
    keys = [fitness.value] if fitness.excess is None else [fitness.excess, fitness.value]
    indices = jnp.arange(len(fitness.value), dtype=jnp.int32)
    return lax.sort([*map(_ordered_integers, keys), indices], num_keys=len(keys))[-1]


def _ordered_integers(numbers: Array) -> Array:
    """Integers in the order of `numbers`, which XLA sorts faster than floats."""
    integer = jnp.int64 if numbers.dtype == jnp.float64 else jnp.int32
    magnitude = lax.bitcast_convert_type(jnp.abs(numbers), integer)
    return jnp.where(numbers < 0, -magnitude, magnitude)


def improvement(parent: Fitness, trial: Fitness) -> Array:
    """How much better the trial is: in violation if that changed, else in value. Finite, >= 0."""
    gain = parent.value - trial.value
    if parent.excess is not None and trial.excess is not None:
        gain = jnp.where(parent.excess == trial.excess, gain, parent.excess - trial.excess)
    return jnp.where(better(trial, parent), jnp.minimum(gain, jnp.finfo(gain.dtype).max / 8), 0)
