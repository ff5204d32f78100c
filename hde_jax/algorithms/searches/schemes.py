"""The DE schemes of the pool, each of which learns its F, its CR and how often it succeeds."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import Memory, SearchState
from hde_jax.algorithms.turn import Turn
from hde_jax.operators.adaptation import draw_crossover_rate, draw_scale_factor, ratio_or_zero
from hde_jax.operators.crossover import binomial
from hde_jax.operators.mutation import Roles, best_of_random, by_scheme, merge_recipes, mutate
from hde_jax.operators.sampling import distinct_donors
from hde_jax.operators.selection import best_index
from hde_jax.xla.barriers import computed_once
from hde_jax.xla.indexing import rows
from hde_jax.xla.products import exact_product

_TOURNAMENT = 6  # the fittest of so many random members is the p-best, which spares a sort
_CONTROL_RATE = 0.04  # per success
_SUCCESS_RATE = 0.01  # per trial
_SMALLEST_SHARE = 0.05
_LARGEST_UNCROSSED = 64  # dimensions; with more, a scheme without crossover converges too early


class LearningScheme(NamedTuple):
    name: str
    best_of_random: bool  # or else current-to-pbest/1
    crosses: bool  # without crossover, a scheme is rotation-invariant


POOL = (
    LearningScheme("pbest1bin", best_of_random=False, crosses=True),
    LearningScheme("pbest1", best_of_random=False, crosses=False),
    LearningScheme("bor1bin", best_of_random=True, crosses=True),
)


def in_dimension(dim: int) -> list[LearningScheme]:
    return [scheme for scheme in POOL if scheme.crosses or dim <= _LARGEST_UNCROSSED]


class SchemeMeans(NamedTuple):
    """Each scheme's running means of its successful F and CR, and its success rate."""

    F: Array
    CR: Array
    success: Array


class TrialSettings(NamedTuple):
    """One entry per trial."""

    scheme_ids: Array
    F: Array
    CR: Array


def initial_means(pool: Sequence[LearningScheme], state: SearchState[Memory]) -> SchemeMeans:
    """A low CR suits separable problems. Constraints couple the coordinates, and it stalls."""
    CR = 0.2 if state.fitness.violation is None else 0.9
    return SchemeMeans(
        *(jnp.full(len(pool), start, state.population.dtype) for start in (0.5, CR, 0.2))
    )


def choose_controls(
    pool: Sequence[LearningScheme], means: SchemeMeans, ids: Array, turn: Turn
) -> TrialSettings:
    F = draw_scale_factor(turn.random, rows(means.F, ids))
    CR = draw_crossover_rate(turn.random, rows(means.CR, ids))
    CR = by_scheme(ids, [CR if scheme.crosses else jnp.ones_like(CR) for scheme in pool])
    return TrialSettings(ids, F, CR)


def vary(
    pool: Sequence[LearningScheme], state: SearchState[Memory], turn: Turn, choices: TrialSettings
) -> tuple[Array, Array]:
    """Mutants and crossover masks."""
    i, (a, b, c) = turn.members, distinct_donors(turn.random, state.size, 3)
    entrants = turn.random.row_integers("tournament", _TOURNAMENT, state.size)
    pbest = jax.vmap(lambda row: rows(row, best_index(state.fitness.at(row))))(entrants)
    of_random = best_of_random(Roles(i, pbest, (a, b, c), state.fitness))
    recipes = [of_random if scheme.best_of_random else (i, pbest, i, a, b) for scheme in pool]
    mutants = mutate(state.population, merge_recipes(choices.scheme_ids, recipes), choices.F)
    return mutants, binomial(turn.random, turn.dim, choices.CR)


def learn(
    means: SchemeMeans, choices: TrialSettings, turn: Turn, won: Array, tried: Array
) -> tuple[SchemeMeans, Array]:
    """The new means, and the batch's scheme IDs: a member that failed draws another."""
    ids = jnp.where(tried & ~won, _draw_ids(means, turn), choices.scheme_ids)
    return _update_means(means, choices, won, tried), ids


def _update_means(
    means: SchemeMeans, choices: TrialSettings, won: Array, tried: Array
) -> SchemeMeans:
    """Moves F and CR towards the Lehmer mean, sum(z^2) / sum(z), of each scheme's successes."""
    ids, F, CR = choices
    success = won.astype(F.dtype)
    columns = [tried.astype(F.dtype), success, *(success * z for z in (F, F * F, CR, CR * CR))]
    follows = (ids[:, None] == jnp.arange(len(means.F), dtype=ids.dtype)[None]).astype(F.dtype)
    totals = exact_product(*computed_once((jnp.stack(columns), follows)))  # a mask would branch
    trials, wins, F_sum, F_squares, CR_sum, CR_squares = totals
    rate = _CONTROL_RATE * wins / (1 + _CONTROL_RATE * wins)
    return SchemeMeans(
        means.F + rate * (ratio_or_zero(F_squares, F_sum) - means.F),
        means.CR + rate * (ratio_or_zero(CR_squares, CR_sum) - means.CR),
        jnp.maximum(means.success + _SUCCESS_RATE * (wins - trials * means.success), 1e-4),
    )


def _draw_ids(means: SchemeMeans, turn: Turn) -> Array:
    """Scheme IDs by probability matching on the squared success rates, with a floor."""
    merits = list(means.success**2)
    shares = [_SMALLEST_SHARE * sum(merits) + merit for merit in merits]
    draw = turn.random.uniform("scheme", turn.dtype) * sum(shares)
    passed = (draw > sum(shares[:end]) for end in range(1, len(shares)))
    return sum((edge.astype(jnp.int32) for edge in passed), jnp.zeros_like(turn.members))
