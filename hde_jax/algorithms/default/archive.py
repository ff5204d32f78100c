"""The default's archive: where its attempts have ended, where the next start, and when to stop."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms import minima
from hde_jax.algorithms.minima import Ends, Minima
from hde_jax.algorithms.operators import uniform_points
from hde_jax.algorithms.randomness import Stream
from hde_jax.algorithms.selection import Fitness, better
from hde_jax.algorithms.turn import Turn
from hde_jax.xla.arrays import computed_once, rows

KEPT = 32
_SAME_PLACE = 0.01  # of the box, in every coordinate
_SAME_POINT = 1e-5
_SAME_DIGITS = 1e-10  # of a value
_BLUR_AT_POINT, _BLUR_ELSEWHERE = 1e-13, 1e-20  # of the way down from the first batch
_CLEARLY_ABOVE = 100  # times the blur
_LEVEL = 0.1  # of the gap to the best value, which the slope at another minimum may account for
_ALL_FRESH = 0.45  # of the budget
_LATE_FRESH = 0.2  # of the starts after that
_MIXED = 8  # of the best minima
_JITTER = 0.2  # of their spread
_SHORTEST_REACH = 1e-3  # of the box
_LAST_NARROWING = 30.0


class Archive(NamedTuple):
    minima: Minima
    fresh_ended: Array  # attempts from a random point that ended in a minimum
    typical: Array  # the median and the lowest feasible value of a first batch,
    lowest: Array  # which give the objective a scale
    is_settled: Array

    @classmethod
    def empty(cls, turn: Turn) -> "Archive":
        """Its empty rows hold random points, with which a lone minimum is recombined."""
        points = uniform_points(_rows_of(turn, KEPT), "archive", turn.lower, turn.upper)
        return cls(
            minima=Minima.empty(points)._replace(rises=jnp.full(KEPT, jnp.inf, turn.dtype)),
            fresh_ended=jnp.int32(0),
            typical=jnp.full((), jnp.inf, turn.dtype),
            lowest=jnp.full((), jnp.inf, turn.dtype),
            is_settled=jnp.bool(False),
        )

    def with_scale(self, first_batch: Fitness) -> "Archive":
        values = jnp.sort(first_batch.feasible_value)
        return self._replace(typical=values[jnp.isfinite(values).sum() // 2], lowest=values[0])

    def with_ends(self, turn: Turn, ends: Ends) -> "Archive":
        ends = ends._replace(points=turn.rounded(ends.points))
        assert ends.rises is not None
        best, widths = turn.leader_fitness.feasible_value, turn.upper - turn.lower
        depth = self._depth(best)
        blur, tight = (last_digits(best) + b * depth for b in (_BLUR_AT_POINT, _BLUR_ELSEWHERE))
        hits = minima.matches(ends, turn.leader[None], best[None], _SAME_POINT * widths, blur)[:, 0]
        hits |= (jnp.abs(ends.costs - best) <= tight) & jnp.isfinite(best)  # a copy of it
        # On a plateau, an attempt comes to rest where it starts, which proves nothing.
        hits &= best + blur < self.typical
        is_repeat = hits & (best + blur >= self.minima.level)
        # It is at rest however steep the slope, as on a kink.
        rises = jnp.where(is_repeat, jnp.nan_to_num(ends.rises), ends.rises)
        at_rest, is_apart = jnp.isfinite(rises), are_apart(turn, ends.points, turn.leader[None])
        # Attempts from random starts do not stall in one same point, so the slope there is error.
        known = self.minima
        meets = minima.matches(ends, known.points, known.costs, _SAME_POINT * widths, jnp.inf).any(
            1
        )
        is_found_again = meets & at_rest & is_apart & ends.redrawn.any(1)
        ends = ends._replace(rises=computed_once(jnp.where(is_found_again, 0, rises)))
        known = minima.with_ends(known, ends, _SAME_PLACE * widths, jnp.inf)
        known = minima.with_finds(known, ends, hits, best, blur)
        # Minima that share the best one's place cannot be counted, as in a box that is too wide.
        is_crowding = at_rest & ~is_apart
        is_crowding &= jnp.isfinite(ends.costs) & (ends.costs > best + _CLEARLY_ABOVE * blur)
        known = known._replace(found=jnp.where(is_crowding.any(), KEPT + 1, known.found))
        is_fresh = (ends.redrawn | (widths == 0)[None]).all(1)
        fresh_ended = self.fresh_ended + (at_rest & is_fresh & jnp.isfinite(ends.costs)).sum(
            dtype=jnp.int32
        )
        is_settled = minima.is_settled(known, fresh_ended, minima.ENOUGH_FINDS, widths > 0)
        return self._replace(minima=known, fresh_ended=fresh_ended, is_settled=is_settled)

    def others(self, turn: Turn) -> tuple[Array, Array]:
        """The minima besides the run's best point. The other rows cost infinity.

        A descent also comes to rest against a steep wall, such as a penalty. So a point is listed
        only if its slope is too small to lead down to the best value, or if it has that value. In
        a convex function, no other point does either.
        """
        points, costs, *_, rises = self.minima
        assert rises is not None
        best, widths = turn.leader_fitness.feasible_value, turn.upper - turn.lower
        steps = jnp.abs(points - turn.leader[None]) / jnp.where(widths > 0, widths, 1)[None]
        is_level = rises * steps.max(1) <= _LEVEL * (costs - best)
        # A penalty can make the depth huge, so this allows no more than a descent's own rounding.
        blur = last_digits(best) + float(jnp.finfo(turn.dtype).eps) ** 1.25 * self._depth(best)
        is_minimum = is_level | (jnp.isfinite(rises) & (costs <= best + blur))
        is_listed = is_minimum & are_apart(turn, points, turn.leader[None])
        return points, jnp.where(is_listed, costs, jnp.inf)

    def starts(
        self, turn: Turn, count: int, progress: Array, is_last: Array
    ) -> tuple[Array, Array]:
        """A population for a new attempt, and whether it is fresh: uniform in the box.

        As the run's `progress` grows, fresh starts give way to recombinations of the two kinds
        below. The last attempt starts with the best point, in a small box round it.
        """
        random = _rows_of(turn, count)
        draw = partial(random.shared().uniform, dtype=turn.dtype)
        known = jnp.isfinite(self.minima.costs).sum(dtype=jnp.int32)
        is_fresh = ~is_last & ((progress < _ALL_FRESH) | (draw("fresh") < _LATE_FRESH))
        mixes = ~is_fresh & ~is_last & (known > 1) & (draw("mixes") < 0.5)

        lower, higher = self._pair(turn, known)
        centre = jnp.where(is_last, turn.leader, lower)
        reach = jnp.maximum(jnp.abs(centre - higher), _SHORTEST_REACH * (turn.upper - turn.lower))
        reach *= jnp.where(is_last, _LAST_NARROWING ** -draw("reach"), 1 + 2 * draw("reach"))
        low = jnp.where(is_fresh, turn.lower, jnp.maximum(centre - reach, turn.floor))
        high = jnp.where(is_fresh, turn.upper, jnp.minimum(centre + reach, turn.ceiling))
        in_box = uniform_points(random, "start", *computed_once((low, high)))

        points = jnp.where(mixes, self._mixed(turn, random, known), in_box)
        is_leader = is_last & (random.members == 0)
        return computed_once((jnp.where(is_leader[:, None], turn.leader[None], points), is_fresh))

    def _depth(self, best: Array) -> Array:
        """A scale for values near zero, which have no digits to compare.

        A first batch of equal values gives none, as they may all be a penalty for failing.
        """
        return jnp.where(self.lowest < self.typical, self.lowest - best, 0)

    def _pair(self, turn: Turn, known: Array) -> tuple[Array, Array]:
        """Two minima, to search a box round the better that reaches past the worse.

        Each is drawn with a probability of about one over its rank.
        """
        draws = _rows_of(turn, 2).uniform("rank", turn.dtype)
        places = (jnp.maximum(known, 2).astype(turn.dtype) ** draws).astype(jnp.int32) - 1
        points = self.minima.points
        return rows(points, places.min()), rows(points, jnp.minimum(places.max() + 1, KEPT - 1))

    def _mixed(self, turn: Turn, random: Stream, known: Array) -> Array:
        """Points that take each coordinate from one of the best minima."""
        best, count = self.minima.points[:_MIXED], jnp.clip(known, 1, _MIXED)
        donors = random.row_integers("donor", turn.dim, count)
        mixed = jnp.take_along_axis(best, donors, axis=0, mode="promise_in_bounds")
        is_known = jnp.arange(_MIXED, dtype=jnp.int32) < count
        gaps = jnp.where(is_known[:, None], jnp.abs(best - best[:1]), 0)
        spread = computed_once(gaps.sum(0) / count.astype(turn.dtype))
        mixed += _JITTER * spread[None] * random.row_bell("jitter", turn.dim, turn.dtype)
        return jnp.clip(mixed, turn.floor[None], turn.ceiling[None])


def last_digits(value: Array) -> Array:
    """By how much the values of one minimum may differ."""
    return max(_SAME_DIGITS, 16 * float(jnp.finfo(value.dtype).eps)) * jnp.abs(value)


def clearly_beats(fitness: Fitness, other: Fitness) -> Array:
    """By more than the last digits."""
    margin = jnp.nan_to_num(last_digits(fitness.value), posinf=0)
    return better(fitness._replace(value=fitness.value + margin), other)


def are_apart(turn: Turn, points: Array, others: Array) -> Array:
    reach = _SAME_PLACE * (turn.upper - turn.lower)
    return (jnp.abs(points - others) > jnp.broadcast_to(reach, points.shape)).any(-1)


def _rows_of(turn: Turn, count: int) -> Stream:
    return turn.random._replace(members=jnp.arange(count, dtype=jnp.int32))
