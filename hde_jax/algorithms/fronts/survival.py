"""Which points stay: the undominated ones, and of those the ones that add most hypervolume.

This is the selection of SMS-EMOA (Beume, Naujoks and Emmerich 2007), with a cheaper measure of what
a point adds. Values are arrays [objectives, points]. A failed point is infinite in all of them.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hde_jax.algorithms.selection import Fitness, best_index
from hde_jax.xla.arrays import computed_once, reduced_rows, rows

_MARGIN = 0.3  # volumes end this far behind the front's worst values, so that its edges count
_BULK = 2.5  # times the upper quartile, which holds all of a front that has no outliers
_TAIL = 0.5  # the room behind the frame that outliers share
_EXTREME = 2.0**100  # the merit of the best point of an objective, which no volume reaches


class Frame(NamedTuple):
    """The box that a front spans, in which all objectives have the same scale."""

    ideal: Array
    widths: Array

    @classmethod
    def around(cls, values: Array, among: Array) -> "Frame":
        """An objective in which those points agree takes its width from all the points.

        Outliers, such as penalties, lie outside the frame of a surface, which they would flatten
        to one of its edges. A curve's volumes do not depend on its frame.
        """

        def span(counts: Array) -> tuple[Array, Array]:
            low = jnp.where(counts, values, jnp.inf).min(1)
            return low, jnp.where(counts, values, -jnp.inf).max(1) - low

        is_finite = jnp.isfinite(values)
        (ideal, widths), (_, of_all) = span(is_finite & among[None]), span(is_finite)
        if len(values) > 2:
            quartiles = _upper_quartiles(values - ideal[:, None], is_finite[0] & among)
            widths = jnp.where(quartiles > 0, jnp.minimum(widths, _BULK * quartiles), widths)
        widths = jnp.where(widths > 0, widths, jnp.where(of_all > 0, of_all, 1))
        return cls(jnp.where(jnp.isfinite(ideal), ideal, 0), widths)

    def scaled(self, values: Array) -> Array:
        scaled = (values - self.ideal[:, None]) / self.widths[:, None]
        return jnp.where(jnp.isneginf(values), -1, scaled)


def _upper_quartiles(values: Array, among: Array) -> Array:
    """Of each row of values that are not negative. Counting is faster than XLA's sort."""
    numbers = computed_once([*jnp.where(among[None], values, jnp.inf)])

    def is_above(other: Array) -> list[Array]:
        return [(rows(row, other) < row).astype(jnp.int32) for row in numbers]

    places = jnp.stack(reduced_rows(jnp.add, is_above, len(among)))
    is_lower = among[None] & (places <= among.sum(dtype=jnp.int32) * 3 // 4)
    return jnp.where(is_lower, values, 0).max(1)


def dominators(values: Array, violation: Array | None) -> Array:
    """How many points beat each one. Of equal points, the later beats the earlier."""
    numbers = jnp.arange(values.shape[1], dtype=jnp.int32)

    def beaten_by(rival: Array) -> Array:
        is_better, is_no_worse = rival > numbers, jnp.bool(True)
        for row in values:
            is_better |= rows(row, rival) < row
            is_no_worse &= rows(row, rival) <= row
        beats = is_better & is_no_worse
        if violation is not None:
            rivals = rows(violation, rival)
            beats = jnp.where(rivals == violation, beats, rivals < violation)
        return beats.astype(jnp.int32)

    return reduced_rows(jnp.add, beaten_by, len(numbers))


def _limits(behind: list[Array], counts: Array) -> list[Array]:
    """How far the box that only a point dominates can reach, given how far a rival is behind it.

    The rival limits it in the objective in which it is furthest behind. With two objectives, the
    box is exactly what the point adds to the hypervolume.
    """
    furthest = functools.reduce(jnp.maximum, behind)
    return [jnp.where(counts & (gaps == furthest), gaps, jnp.inf) for gaps in behind]


def _volume(limits: list[Array], point: list[Array]) -> Array:
    sides = (
        jnp.minimum(limit, 1 + _MARGIN - own) for limit, own in zip(limits, point, strict=True)
    )
    return functools.reduce(jnp.multiply, sides)


def _with_outliers_near(framed: Array, on_front: Array) -> Array:
    """In the unit box. Outliers stay spread out, as the rest of a front may grow from them."""
    beyond = jnp.maximum(framed - 1, 0)
    furthest = jnp.where(on_front[None], beyond, 0).max(1, keepdims=True)
    squeezed = jnp.minimum(framed, 1) + beyond * jnp.minimum(_TAIL / furthest, 1)
    return squeezed / (1 + jnp.minimum(furthest, _TAIL))


def thinned(values: Array, violation: Array | None, exists: Array, surplus: int) -> Array:
    """Each point's merit, after the `surplus` worst have been dropped.

    A few rounds do that, and with two objectives they drop the same points as going one by one.
    The merit is negative for a point that is beaten, and infinite for one that was dropped.
    """
    values = jnp.where(exists[None], values, jnp.inf)
    violation = None if violation is None else jnp.where(exists, violation, jnp.inf)
    beaten_by, numbers = dominators(values, violation), jnp.arange(len(exists), dtype=jnp.int32)
    on_front = computed_once((beaten_by == 0) & (values[0] < jnp.inf))
    framed = _with_outliers_near(Frame.around(values, on_front).scaled(values), on_front)
    # Volumes only choose among undominated points, for which single precision is enough.
    scaled = computed_once([*framed.astype(jnp.float32)])

    total, is_extreme = functools.reduce(jnp.add, scaled), jnp.zeros_like(on_front)
    for row in values:
        is_extreme |= numbers == best_index(
            Fitness(total, excess=jnp.where(on_front, row, jnp.inf))
        )
    off_front = jnp.where(exists, -1 - beaten_by.astype(jnp.float32), -jnp.inf)

    def limits_set_by(rival: Array, is_kept: Array) -> list[Array]:
        behind = [rows(row, rival) - row for row in scaled]
        return _limits(behind, rows(on_front & is_kept, rival) & (numbers != rival))

    def measured(is_kept: Array) -> tuple[Array, list[Array]]:
        of_each = functools.partial(limits_set_by, is_kept=is_kept)
        limits = reduced_rows(jnp.minimum, of_each, len(numbers))
        volumes = jnp.where(is_extreme, _EXTREME, jnp.fmax(_volume(limits, scaled), 0))
        return jnp.where(is_kept, jnp.where(on_front, volumes, off_front), jnp.inf), limits

    def still_to_drop(merits: Array) -> Array:
        return surplus - (merits == jnp.inf).sum(dtype=jnp.int32)

    def drop_round(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        """Drops those of the worst whose volumes cannot grow before it is their turn."""
        merits, limits = carry
        is_kept = merits < jnp.inf

        def goes_before(rival: Array) -> tuple[Array, Array]:
            is_worse = jnp.where(
                rival < numbers, rows(merits, rival) <= merits, rows(merits, rival) < merits
            )
            pairs = zip(limits_set_by(rival, is_kept), limits, strict=True)
            binds = functools.reduce(
                jnp.logical_or, ((own == least) & (own < jnp.inf) for own, least in pairs)
            )
            return is_worse.astype(jnp.int32), (is_worse & binds & on_front).astype(jnp.int32)

        places, blockers = reduced_rows(jnp.add, goes_before, len(numbers))
        return measured(is_kept & ~((places < still_to_drop(merits)) & (blockers == 0)))

    start = measured(jnp.ones_like(exists))
    return lax.while_loop(lambda carry: still_to_drop(carry[0]) > 0, drop_round, start)[0]
