"""Mutation schemes, written as recipes of member indices.

A pool's schemes are masked by scheme ID while they are still indices, so the population's rows
are gathered once however many schemes there are.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.operators.selection import Fitness, better
from hde_jax.trees import choose_rows
from hde_jax.xla.barriers import computed_once
from hde_jax.xla.indexing import rows

# (base, plus, minus, plus, minus, ...) stands for x[base] + F (x[plus] - x[minus]) + ...
Recipe = tuple[Array, ...]


class Roles(NamedTuple):
    """The members that a scheme may draw on, one entry per trial."""

    current: Array
    best: Array
    donors: Sequence[Array]
    fitness: Fitness  # of the whole population


class Mutation(NamedTuple):
    donor_count: int
    recipe: Callable[[Roles], Recipe]


def best_of_random(roles: Roles) -> Recipe:
    """The fittest of three donors is the base; the other two, unsorted, give the difference."""
    a, b, c = roles.donors[:3]
    fit_a, fit_b, fit_c = (roles.fitness.at(donor) for donor in (a, b, c))
    c_leads = better(fit_c, fit_a) & better(fit_c, fit_b)
    b_leads = better(fit_b, fit_a) & ~c_leads
    base = jnp.where(c_leads, c, jnp.where(b_leads, b, a))
    return base, jnp.where(b_leads, a, b), jnp.where(c_leads, a, c)


MUTATIONS = {
    "rand1": Mutation(donor_count=3, recipe=lambda r: tuple(r.donors[:3])),
    "best1": Mutation(donor_count=2, recipe=lambda r: (r.best, *r.donors[-2:])),
    "currenttobest1": Mutation(
        donor_count=2, recipe=lambda r: (r.current, r.best, r.current, *r.donors[:2])
    ),
    "randtobest1": Mutation(donor_count=3, recipe=lambda r: (r.donors[0], r.best, *r.donors[:3])),
    "rand2": Mutation(donor_count=5, recipe=lambda r: tuple(r.donors[:5])),
    "best2": Mutation(donor_count=4, recipe=lambda r: (r.best, *r.donors[:4])),
    "bor1": Mutation(donor_count=3, recipe=best_of_random),
}


def by_scheme(scheme_ids: Array, options: Sequence[Array]) -> Array:
    """`options[scheme_ids[i]][i]` for every i, as a mask."""
    chosen = options[0]
    for scheme_id, option in enumerate(options[1:], start=1):
        if option is not options[0]:
            chosen = choose_rows(scheme_ids == scheme_id, option, chosen)
    return chosen


def merge_recipes(scheme_ids: Array, recipes: Sequence[Recipe]) -> Recipe:
    """Each member's own recipe. Shorter ones are padded with differences that are zero."""
    length = max(map(len, recipes))
    padded = [recipe + recipe[:1] * (length - len(recipe)) for recipe in recipes]
    return tuple(by_scheme(scheme_ids, options) for options in zip(*padded, strict=True))


def mutate(population: Array, recipe: Recipe, F: Array | float) -> Array:
    """The mutants of a recipe. F is a scalar or has one entry per trial."""
    base, *terms = (rows(population, indices) for indices in computed_once(recipe))
    difference = terms[0] - terms[1]
    for plus, minus in zip(terms[2::2], terms[3::2], strict=True):
        difference += plus - minus
    return base + jnp.reshape(F, (-1, 1)) * difference
