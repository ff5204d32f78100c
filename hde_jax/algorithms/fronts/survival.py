"""Which points stay: the undominated ones, and of those the ones that add most hypervolume.

This is the selection of SMS-EMOA (Beume, Naujoks and Emmerich 2007), with a cheaper measure of what
a point adds. Values are arrays [objectives, points]. A failed point is infinite in all of them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hde_jax.operators.selection import Fitness, best_index
from hde_jax.xla.barriers import computed_once
from hde_jax.xla.indexing import rows

_MARGIN = 0.3  # volumes end this far behind the front's worst values, so that its edges count
_EXTREME = 2.0**100  # the merit of the best point of an objective, which no volume reaches


class Frame(NamedTuple):
    """The box that a front spans, in which all objectives have the same scale."""

    ideal: Array
    widths: Array

    @classmethod
    def around(cls, values: Array, among: Array) -> "Frame":
        """An objective in which those points agree takes its width from all the points."""

        def span(counts: Array) -> tuple[Array, Array]:
            low = jnp.where(counts, values, jnp.inf).min(1)
            return low, jnp.where(counts, values, -jnp.inf).max(1) - low

        is_finite = jnp.isfinite(values)
        (ideal, widths), (_, of_all) = span(is_finite & among[None]), span(is_finite)
        widths = jnp.where(widths > 0, widths, jnp.where(of_all > 0, of_all, 1))
        return cls(jnp.where(jnp.isfinite(ideal), ideal, 0), widths)

    def scaled(self, values: Array) -> Array:
        return (values - self.ideal[:, None]) / self.widths[:, None]


def dominators(values: Array, violation: Array | None) -> Array:
    """How many points beat each one. Of equal points, the later beats the earlier."""
    is_better = jnp.tri(values.shape[1], k=-1, dtype=bool).T
    is_no_worse = jnp.ones_like(is_better)
    for row in values:
        is_no_worse &= row[None] <= row[:, None]
        is_better |= row[None] < row[:, None]
    beats = is_no_worse & is_better
    if violation is not None:
        other, own = violation[None], violation[:, None]
        beats = jnp.where(other == own, beats, other < own)
    return beats.sum(1, dtype=jnp.int32)


def own_volume(scaled: Array, is_rival: Array, point: Array) -> Array:
    """The volume of a box that only this point dominates.

    Each rival limits the box in the objective in which it is furthest behind. With two objectives,
    this is exactly what the point adds to the hypervolume.
    """
    behind = [row - own for row, own in zip(scaled, point, strict=True)]
    furthest = jnp.where(is_rival, functools.reduce(jnp.maximum, behind), jnp.inf)
    volume = jnp.ones((), scaled.dtype)
    for gaps, own in zip(behind, point, strict=True):
        volume *= jnp.minimum(jnp.where(gaps == furthest, gaps, jnp.inf).min(), 1 + _MARGIN - own)
    return volume


def thinned(values: Array, violation: Array | None, exists: Array, surplus: int) -> Array:
    """Each point's merit, after the `surplus` worst have been dropped one by one.

    The merit is negative for a point that is beaten, and infinite for one that was dropped.
    """
    values = jnp.where(exists[None], values, jnp.inf)
    violation = None if violation is None else jnp.where(exists, violation, jnp.inf)
    beaten_by, numbers = dominators(values, violation), jnp.arange(len(exists), dtype=jnp.int32)
    on_front = computed_once((beaten_by == 0) & jnp.isfinite(values[0]))
    scaled = computed_once(Frame.around(values, on_front).scaled(values))

    def volume(index: Array, is_kept: Array) -> Array:
        return own_volume(scaled, on_front & is_kept & (numbers != index), rows(scaled.T, index))

    merits = jax.vmap(volume, (0, None))(numbers, on_front)
    for row in scaled:
        best = best_index(Fitness(scaled.sum(0), excess=jnp.where(on_front, row, jnp.inf)))
        merits = jnp.where(numbers == best, _EXTREME, merits)
    merits = jnp.where(on_front, jnp.fmax(merits, 0), -1 - beaten_by.astype(values.dtype))

    def drop_or_update(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # A volume only grows as rivals go, so only the smallest needs to be up to date.
        merits, dropped = carry
        worst = best_index(Fitness(merits))
        old, new = rows(merits, worst), volume(worst, merits < jnp.inf)
        has_grown = (old >= 0) & (new > old)
        merits = jnp.where(numbers == worst, jnp.where(has_grown, new, jnp.inf), merits)
        return merits, dropped + (~has_grown).astype(jnp.int32)

    start = jnp.where(exists, merits, -jnp.inf), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] < surplus, drop_or_update, start)[0]
