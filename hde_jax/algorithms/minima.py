"""The distinct minima in which attempts have ended, and the rule for when there have been enough.

The default and `fit` both keep such an archive. Each says how close two ends must be to be one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from hde_jax.algorithms.selection import Fitness, ranks
from hde_jax.xla.arrays import computed_once, rows

ENOUGH_FINDS = 15
_FEWEST_FRESH = 10


class Ends(NamedTuple):
    """Where attempts have ended. A row without a feasible end costs infinity."""

    points: Array  # [n, D]
    costs: Array
    redrawn: Array  # [n, D]: the coordinates that started at random
    # The slopes times the box's widths, summed. It is infinite for an attempt that is not at rest.
    rises: Array | None = None  # None if all are


class Minima(NamedTuple):
    """The fields name arrays in saved files."""

    points: Array  # [K, D]: the lowest of the different places where attempts have ended
    costs: Array  # [K], rising; infinite in an empty row
    found: Array  # how many minima there were, up to K + 1
    finds: Array  # [D]: how often the best was reached from a new random value of each coordinate
    level: Array  # the cost of the minimum that `finds` is about
    rises: Array | None = None  # [K]: the least of any end in that place

    @classmethod
    def empty(cls, points: Array) -> "Minima":
        return cls(
            points=points,
            costs=jnp.full(len(points), jnp.inf, points.dtype),
            found=jnp.int32(0),
            finds=jnp.zeros(points.shape[1], jnp.int32),
            level=jnp.full((), jnp.inf, points.dtype),
        )


def matches(ends: Ends, points: Array, costs: Array, reach: Array, blur: ArrayLike) -> Array:
    """[n, k]: which ends lie within `reach` [..., D] and `blur` of which of k other points."""
    distances = jnp.abs(ends.points[:, None] - points[None])
    is_near = (distances <= jnp.broadcast_to(reach, distances.shape)).all(-1)
    gaps = jnp.abs(ends.costs[:, None] - costs[None])
    return is_near & (gaps <= jnp.reshape(blur, (-1, 1))) & jnp.isfinite(gaps)


def with_ends(minima: Minima, ends: Ends, reach: Array, blur: ArrayLike) -> Minima:
    """Keeps the lowest end in each place, and of those the lowest."""
    kept, count = len(minima.costs), len(ends.costs)
    points = jnp.concatenate([minima.points, ends.points])
    costs = jnp.concatenate([minima.costs, ends.costs])
    # Each end meets the archive and the ends before it.
    meets = matches(ends, points, costs, reach, blur) & jnp.tri(count, kept + count, kept - 1, bool)
    meets = computed_once(meets)
    is_lower = ends.costs[:, None] < costs[None]
    is_beaten = jnp.pad((meets & ~is_lower).any(1), (kept, 0)) | (meets & is_lower).any(0)
    costs = jnp.where(is_beaten, jnp.inf, costs)
    places = computed_once(ranks(Fitness(computed_once(costs))))
    numbers = jnp.arange(kept + count, dtype=jnp.int32)
    order = jnp.where(places[None] == numbers[:kept, None], numbers[None], 0).sum(1, jnp.int32)
    order, is_new = computed_once(order), jnp.isfinite(ends.costs)
    if minima.rises is None or ends.rises is None:
        is_new &= ~meets.any(1)
    else:
        rises = jnp.concatenate([minima.rises, ends.rises])
        earlier = jnp.where(meets, rises[None], jnp.inf).min(1)
        later = jnp.where(meets, ends.rises[:, None], jnp.inf).min(0)
        is_new &= jnp.isfinite(ends.rises) & jnp.isinf(earlier)
        rises = jnp.concatenate([minima.rises, jnp.minimum(ends.rises, earlier)])
        minima = minima._replace(rises=rows(jnp.minimum(rises, later), order))
    found = jnp.minimum(minima.found + is_new.sum(dtype=jnp.int32), kept + 1)
    return minima._replace(points=rows(points, order), costs=rows(costs, order), found=found)


def with_finds(minima: Minima, ends: Ends, hits: Array, best: Array, blur: Array) -> Minima:
    """Counts the ends that hit the best minimum, and starts again if `best` is a lower one."""
    is_another = best + blur < minima.level
    finds = jnp.where(is_another, 0, minima.finds)
    finds += (hits[:, None] & ends.redrawn).sum(0, dtype=jnp.int32)
    return minima._replace(
        finds=jnp.where(hits.any(), jnp.maximum(finds, 1), finds),  # the first counts for all
        level=jnp.where(is_another, best, minima.level),
    )


def was_found(minima: Minima, times: ArrayLike, among: Array) -> Array:
    """Whether so often, along the coordinates `among`. The minima may have an axis of runs."""
    return ((minima.finds >= times) | ~among).all(-1)


def is_settled(minima: Minima, fresh_ended: Array, enough: ArrayLike, among: Array) -> Array:
    """Whether the best minimum was found `enough` times, or twice if all minima seem to be known.

    After n finds, a better minimum with as large a basin has been missed with a probability of
    2**-n. By Boender and Rinnooy Kan's rule (1987), under half a minimum is expected to be missing
    once 2 w² + 3 w + 3 descents from uniform starts have found w minima.
    """
    needed = 2 * minima.found**2 + 3 * minima.found + 3
    is_complete = (minima.found <= len(minima.costs)) & (fresh_ended >= needed)
    times = jnp.where(is_complete, 2, enough)
    return (fresh_ended >= _FEWEST_FRESH) & was_found(minima, times, among)
