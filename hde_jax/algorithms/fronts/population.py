"""Heterogeneous DE for a front: its members, their trials, and how newcomers take their places.

Each trial draws a scheme, by how often that scheme has succeeded. The constants were chosen on the
problems that `experiments/pareto/problems.py` lists as tuned on.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.fronts.survival import Frame, thinned
from hde_jax.algorithms.operators import binomial, by_scheme, into_box
from hde_jax.algorithms.randomness import cauchy
from hde_jax.algorithms.selection import Fitness, best_index, ranking
from hde_jax.algorithms.turn import Turn
from hde_jax.xla.arrays import computed_once, rows

SCHEME_COUNT = 5
_JUMP = 3  # the scheme that changes one coordinate
_TOURNAMENT = 4  # members drawn, of which the best is a parent, or the nearest a neighbour
_SPREAD_OF_F = 0.25
_SHORTEST_JUMP = 0.04  # of the box
_LEAST_SHARE = 0.06  # of all schemes' success, which each is granted so that it can come back
_LEARNING_RATE = 0.01  # for each trial


class Candidates(NamedTuple):
    """Evaluated points, with one row each."""

    points: Array
    values: Array  # [n, objectives]; all infinite where one has failed, or none is known yet
    fitness: Fitness  # of the first objective, and the violation

    @classmethod
    def of(cls, points: Array, values: Array, fitness: Fitness) -> "Candidates":
        return cls(points, jnp.where(fitness.value[:, None] < jnp.inf, values, jnp.inf), fitness)

    def at(self, indices: Array) -> "Candidates":
        return jax.tree.map(lambda array: rows(array, indices), self)

    def joined(self, other: "Candidates") -> "Candidates":
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), self, other)


class Population(NamedTuple):
    members: Candidates
    merits: Array  # higher is better; negative for the members that another beats

    @property
    def on_front(self) -> Array:
        return self.merits >= 0

    @property
    def frame(self) -> Frame:
        return Frame.around(self.members.values.T, self.on_front)

    @property
    def scaled(self) -> Array:
        """The values in the front's frame, [objectives, members]."""
        return self.frame.scaled(self.members.values.T)

    def admitting(self, newcomers: Candidates, exists: Array) -> tuple["Population", Array]:
        """The survivors, and which newcomers are on their front.

        Members keep their places. Of the places with no value, the first are filled first.
        """
        count = len(self.merits)
        everyone, merits = self._thinned_with(newcomers, exists, len(exists))
        is_free, stays = merits[:count] == jnp.inf, merits[count:] < jnp.inf
        # The k-th newcomer that stays takes the k-th free place.
        is_earlier = jnp.cumsum(stays)[None] < jnp.cumsum(is_free)[:, None]
        taker = count + is_earlier.sum(1, dtype=jnp.int32)
        sources = jnp.where(is_free, taker, jnp.arange(count, dtype=jnp.int32))
        survivors = Population(everyone.at(sources), rows(merits, sources))
        return survivors, stays & (merits[count:] >= 0)

    def front_with(self, newcomers: Candidates, exists: Array, size: int) -> Candidates:
        """The best `size` in order of the first objective, with the last repeated if need be."""
        surplus = len(self.merits) + len(exists) - size
        everyone, merits = self._thinned_with(newcomers, exists, surplus)
        is_shown = (merits >= 0) & (merits < jnp.inf)
        order = ranking(Fitness(everyone.fitness.value).worst_unless(is_shown))
        places = jnp.minimum(jnp.arange(size), is_shown.sum() - 1)
        return everyone.at(jnp.where(is_shown.any(), order[places], best_index(everyone.fitness)))

    def _thinned_with(
        self, newcomers: Candidates, exists: Array, surplus: int
    ) -> tuple[Candidates, Array]:
        everyone = self.members.joined(newcomers)
        exists = jnp.concatenate([jnp.ones_like(self.merits, bool), exists])
        return everyone, thinned(everyone.values.T, everyone.fitness.violation, exists, surplus)


class Lineage(NamedTuple):
    scheme_ids: Array
    bases: Array


def new_trials(population: Population, success: Array, turn: Turn) -> tuple[Array, Lineage]:
    random, points = turn.random, population.members.points
    has_value = population.members.fitness.value < jnp.inf
    numbers = jnp.arange(1, len(points) + 1, dtype=jnp.int32)
    known = jnp.where(has_value | ~has_value.any(), numbers, 0).max()
    scaled = computed_once(population.scaled.T)

    def winner(name: str, cost: Callable[[Array], Array]) -> Array:
        best, *others = (random.integers(f"{name} {draw}", known) for draw in range(_TOURNAMENT))
        for other in others:
            best = jnp.where(cost(other) < cost(best), other, best)
        return computed_once(best)

    def neighbour(name: str, other_than: Array) -> Array:
        def distance(members: Array) -> Array:
            squares = ((rows(scaled, members) - rows(scaled, bases)) ** 2).sum(1)
            return jnp.where(members == other_than, jnp.inf, squares)

        return winner(name, distance)

    bases, mates = (
        winner(name, lambda i: -rows(population.merits, i)) for name in ("base", "mate")
    )
    nearby = neighbour("near", bases)
    donors = (
        neighbour("next", nearby),
        random.integers("plus", known),
        random.integers("minus", known),
    )
    base, mate, near, near_too, plus, minus = (
        rows(points, indices) for indices in computed_once((bases, mates, nearby, *donors))
    )
    spread = _SPREAD_OF_F * cauchy(random.uniform("F", turn.dtype))
    short, long = (jnp.minimum(jnp.abs(mean + spread), 1)[:, None] for mean in (0.5, 0.95))
    schemes = [  # each is a mutant and a crossover rate
        (base + short * (near - near_too), 1.0),  # along the front
        (base + long * (plus - minus), 1 / turn.dim),  # a few coordinates, into other basins
        (mate, 0.7),  # what two members have each got right
        (base + _jumps(turn), 0.0),  # one coordinate, to a value that no member has
        ((base + mate + near + near_too) / 4 + long * (plus - minus) / 2, 1.0),  # down a funnel
    ]
    mutants, rates = zip(*schemes, strict=True)
    scheme_ids = _drawn_schemes(success, turn)
    mutant = into_box(
        "clip", random, by_scheme(scheme_ids, mutants), base, turn.floor, turn.ceiling
    )
    mask = binomial(random, turn.dim, rows(jnp.array(rates, turn.dtype), scheme_ids))
    trials = jnp.where(mask, mutant, base)
    if turn.traits.has_integers:
        trials = turn.rounded(trials)
        is_repeat = (trials[:, None] == turn.rounded(points)[None]).all(2).any(1)
        is_jump = (scheme_ids == _JUMP) & (mask & (turn.least_move > 0)[None]).any(1)
        moves = (is_repeat | is_jump) & (turn.least_move > 0).any()
        trials = jnp.where(moves[:, None], _flipped_or_swapped(turn.rounded(base), turn), trials)
    return trials, Lineage(scheme_ids, bases)


def _flipped_or_swapped(points: Array, turn: Turn) -> Array:
    """One integer goes up by 1, or one down, or both, which keeps the size of a subset."""
    numbers, kinds = jnp.arange(turn.dim, dtype=jnp.int32), turn.random.integers("move", 4)

    def one_of(name: str, has_room: Array) -> Array:
        can_move = has_room & (turn.least_move > 0)[None]
        draws = jnp.where(can_move, turn.random.row_uniform(name, turn.dim, turn.dtype), 0)
        return can_move & (numbers[None] == jax.vmap(best_index)(Fitness(-draws))[:, None])

    up = one_of("up", points + 1 < turn.upper[None]) & (kinds != 0)[:, None]
    down = one_of("down", (points - 1 > turn.lower[None]) & ~up) & (kinds != 1)[:, None]
    return points + up.astype(turn.dtype) - down.astype(turn.dtype)


def updated_success(success: Array, scheme_ids: Array, counts: Array, won: Array) -> Array:
    """Each scheme's recent share of trials that reached the front."""
    follows = scheme_ids[None] == jnp.arange(SCHEME_COUNT, dtype=jnp.int32)[:, None]
    tried, wins = ((follows & flags[None]).sum(1, dtype=success.dtype) for flags in (counts, won))
    return (success + _LEARNING_RATE * wins) / (1 + _LEARNING_RATE * tried)


def _drawn_schemes(success: Array, turn: Turn) -> Array:
    success = success + 1e-4  # all schemes are equal once none succeeds
    edges = jnp.cumsum(success + _LEAST_SHARE * success.sum())
    draws = turn.random.uniform("scheme", turn.dtype) * edges[-1]
    return computed_once((draws[:, None] > edges[None, :-1]).sum(1, dtype=jnp.int32))


def _jumps(turn: Turn) -> Array:
    """Steps of either sign, whose lengths are spread evenly on a logarithmic scale."""
    draws = 2 * turn.random.uniform("jump", turn.dtype) - 1
    lengths = (
        computed_once(_SHORTEST_JUMP ** jnp.abs(draws))[:, None] * (turn.upper - turn.lower)[None]
    )
    return jnp.sign(draws)[:, None] * jnp.maximum(lengths, turn.least_move[None])
