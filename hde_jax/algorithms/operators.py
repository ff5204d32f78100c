"""The operators of DE: sampling, mutation, crossover, repair and adaptation.

Mutation schemes are recipes of member indices. A pool's schemes are masked by scheme ID while they
are still indices, so the population's rows are gathered once however many schemes there are.

A crossover mask, bool[n, dim], is true where the trial takes the mutant's coordinate. CR is a
scalar or has one entry per trial.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hde_jax.algorithms.randomness import Stream, cauchy, normal
from hde_jax.algorithms.selection import Fitness, better, ranking
from hde_jax.trees import choose_rows
from hde_jax.xla.arrays import computed_once, rows

# (base, plus, minus, plus, minus, ...) stands for x[base] + F (x[plus] - x[minus]) + ...
Recipe = tuple[Array, ...]
Repair = Literal["midpoint", "clip", "redraw"]
_SPREAD = 0.1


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


class Roles(NamedTuple):
    """The members that a scheme may draw on, one entry per trial."""

    current: Array
    best: Array
    donors: Sequence[Array]
    fitness: Fitness  # of the whole population
    random: Stream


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


def current_to_pbest(roles: Roles) -> Recipe:
    """As in JADE without an archive, towards one of the fittest tenth."""
    elite = max(2, round(len(roles.fitness.value) / 10))
    pbest = rows(ranking(roles.fitness), roles.random.integers("pbest", elite))
    return roles.current, pbest, roles.current, *roles.donors[:2]


MUTATIONS = {
    "rand1": Mutation(donor_count=3, recipe=lambda r: tuple(r.donors[:3])),
    "best1": Mutation(donor_count=2, recipe=lambda r: (r.best, *r.donors[-2:])),
    "currenttobest1": Mutation(
        donor_count=2, recipe=lambda r: (r.current, r.best, r.current, *r.donors[:2])
    ),
    "currenttopbest1": Mutation(donor_count=2, recipe=current_to_pbest),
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


def binomial(random: Stream, dim: int, CR: Array | float) -> Array:
    """A mask, bool[n, dim], that holds each coordinate with probability CR, and one in any case.

    ```python
    class CopyTheBest(hde.Algorithm):
        def ask(self, state, turn):
            mask = hde.algorithms.binomial(turn.random, turn.dim, 0.5)
            return jnp.where(mask, state.population[state.best], turn.take(state.population)), None


    hde.minimize(lambda x: jnp.sum(x**2), [(-1, 1)] * 2, algorithm=CopyTheBest(), max_evals=300)
    ```
    """
    threshold = (jnp.reshape(CR, (-1, 1)) * 2.0**31).astype(jnp.uint32)
    forced = computed_once(random.integers("forced coordinate", dim))
    by_chance = random.row_bits("binomial", dim) >> 1 < threshold
    return by_chance | (jnp.arange(dim, dtype=jnp.int32)[None] == forced[:, None])


def exponential(random: Stream, dim: int, CR: Array | float) -> Array:
    """A cyclic stretch from a random start, continued with probability CR."""
    rate = jnp.asarray(CR)
    continuations = jnp.log(random.uniform("stretch", rate.dtype)) / jnp.log(rate)
    length = jnp.where(rate < 1, jnp.minimum(continuations + 1, dim), dim).astype(jnp.int32)
    start, length = computed_once((random.integers("stretch start", dim), length))
    offset = jnp.arange(dim, dtype=jnp.int32)[None] - start[:, None]
    return jnp.where(offset < 0, offset + dim, offset) < length[:, None]


CROSSOVERS = {"bin": binomial, "exp": exponential}


def into_box(
    method: Repair, random: Stream, points: Array, parents: Array, lower: Array, upper: Array
) -> Array:
    """Repairs every coordinate that is not inside the box, NaN included."""
    inside = (points >= lower[None]) & (points <= upper[None])
    violated = jnp.where(points < lower[None], lower[None], upper[None])
    if method == "midpoint":
        # In this form, neither overflow nor rounding can leave the box.
        return jnp.where(inside, points, parents + 0.5 * (violated - parents))
    if method == "clip":
        return jnp.where(inside, points, violated)
    return jnp.where(inside, points, uniform_points(random, "redraw", lower, upper))


def draw_scale_factor(random: Stream, mean: Array) -> Array:
    """Approximately Cauchy(mean, 0.1), conditioned on being positive and capped at 1."""
    negative_share = 0.5 - jnp.arctan(mean / _SPREAD) / np.pi
    quantile = negative_share + (1 - negative_share) * random.uniform("F", mean.dtype)
    # Rounding near the pole can flip the sign; the absolute value caps such a draw, as it should.
    return jnp.minimum(jnp.abs(mean + _SPREAD * cauchy(quantile)), 1)


def draw_crossover_rate(random: Stream, mean: Array) -> Array:
    """Approximately Normal(mean, 0.1), clipped to [0, 1]."""
    return jnp.clip(mean + _SPREAD * normal(random.uniform("CR", mean.dtype)), 0, 1)


def ratio_or_zero(numerator: Array, denominator: Array) -> Array:
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def lehmer_mean(values: Array, weights: Array) -> Array:
    """sum(w z^2) / sum(w z), which leans towards large values; 0 if nothing has weight."""
    weighted = ratio_or_zero(weights, weights.max()) * values  # scaled, so sums cannot overflow
    return ratio_or_zero((weighted * values).sum(), weighted.sum())
