import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from hde_jax.algorithms import operators, selection
from hde_jax.algorithms.operators import distinct_donors, into_box
from hde_jax.algorithms.randomness import Stream, cauchy, normal

pytestmark = pytest.mark.usefixtures("x64")


def stream(members, generation=0, key=(0, 0)):
    return Stream.of(jnp.asarray(key, "uint32"), generation, jnp.arange(members, dtype="int32"))


def over_generations(draw, members, generations):
    return np.asarray(
        jax.jit(jax.vmap(lambda g: draw(stream(members, g))))(jnp.arange(generations))
    )


def test_donors_are_distinct_and_every_ordered_choice_is_equally_likely():
    donors = over_generations(lambda s: jnp.stack(distinct_donors(s, 6, 5), 1), 6, 24_000)
    for member in range(6):
        choices, counts = np.unique(donors[:, member], axis=0, return_counts=True)
        others = set(range(6)) - {member}
        assert set(map(tuple, choices)) == set(itertools.permutations(others))
        assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("bound", [1, 7, 70_001, 2**31 - 1])
def test_integers_match_exact_arithmetic(bound):
    random = stream(1000)
    expected = (np.asarray(random.bits("n"), np.uint64) * bound) >> 32
    np.testing.assert_array_equal(random.integers("n", bound), expected)


@pytest.mark.parametrize("CR", [0.0, 0.1, 0.9, 1.0])
def test_binomial_rate(CR):
    mask = over_generations(lambda s: operators.binomial(s, 10, CR), 100, 200)
    assert mask.any(axis=-1).all()
    assert mask.mean(axis=(0, 1)) == pytest.approx([CR + (1 - CR) / 10] * 10, abs=0.012)
    assert mask.mean() == pytest.approx(CR + (1 - CR) / 10, abs=0.003)


@pytest.mark.parametrize("CR", [0.5, 0.9])
def test_binomial_mask_is_uncorrelated_along_every_axis(CR):
    def masks(seed, generation):
        return operators.binomial(stream(24, generation, jnp.stack([0 * seed, seed])), 400, CR)

    grid = jax.jit(jax.vmap(jax.vmap(masks, (None, 0)), (0, None)))
    mask = np.asarray(grid(jnp.arange(16), jnp.arange(16)), np.float32)
    centred = (mask - mask.mean()) / mask.std()
    for axis, lag in itertools.product(range(4), (1, 2, 3, 5)):
        correlation = (centred * np.roll(centred, lag, axis)).mean()
        assert abs(correlation) < 4.5 / mask.size**0.5, (axis, lag)
    assert mask.sum(axis=-1).var() == pytest.approx(399 * CR * (1 - CR), rel=0.06)


@pytest.mark.parametrize("CR", [0.0, 0.7, 1.0])
def test_exponential_is_one_cyclic_stretch_of_geometric_length(CR):
    mask = np.asarray(operators.exponential(stream(40_000), 8, jnp.float64(CR)))
    assert ((mask != np.roll(mask, 1, axis=1)).sum(axis=1) <= 2).all()
    for length in range(1, 9):
        assert (mask.sum(axis=1) >= length).mean() == pytest.approx(CR ** (length - 1), abs=0.01)
    assert np.ptp(mask.mean(axis=0)) < 0.015


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_distributions(dtype):
    uniform = stream(50_000).uniform("u", dtype)
    rows = stream(500).row_uniform("u", 100, dtype).ravel()
    samples = [
        (uniform, "uniform"),
        (rows, "uniform"),
        (normal(uniform), "norm"),
        (cauchy(uniform), "cauchy"),
    ]
    for sample, name in samples:
        assert sample.dtype == dtype
        assert stats.kstest(np.asarray(sample), name).pvalue > 1e-3


def test_scale_factor_matches_rejection_sampling():
    drawn = operators.draw_scale_factor(stream(50_000), jnp.float64(0.2))
    reference = 0.2 + 0.1 * np.random.default_rng(0).standard_cauchy(60_000)
    assert stats.ks_2samp(drawn, np.minimum(reference[reference > 0], 1)).pvalue > 1e-3


def test_mutations_follow_their_formulas():
    x = np.random.default_rng(0).normal(size=(7, 3))
    fitness = selection.Fitness(jnp.array([9.0, 5, 3, 4, 8, 7, 0]))
    current, *donors, best = (jnp.array([index], "int32") for index in range(7))
    expected = {
        "rand1": x[1] + 0.7 * (x[2] - x[3]),
        "best1": x[6] + 0.7 * (x[4] - x[5]),
        "currenttobest1": x[0] + 0.7 * (x[6] - x[0] + x[1] - x[2]),
        "randtobest1": x[1] + 0.7 * (x[6] - x[1] + x[2] - x[3]),
        "rand2": x[1] + 0.7 * (x[2] - x[3] + x[4] - x[5]),
        "best2": x[6] + 0.7 * (x[1] - x[2] + x[3] - x[4]),
        "bor1": x[2] + 0.7 * (x[1] - x[3]),
    }
    roles = operators.Roles(current, best, donors, fitness, random=None)
    recipes = [operators.MUTATIONS[name].recipe(roles) for name in expected]
    for scheme_id, mutant in enumerate(expected.values()):
        recipe = operators.merge_recipes(jnp.array([scheme_id]), recipes)
        np.testing.assert_allclose(operators.mutate(jnp.asarray(x), recipe, 0.7)[0], mutant)


def test_repairs():
    points = jnp.tile(jnp.array([-3.0, 0.25, 7.0, jnp.nan]), (2000, 1))
    box = jnp.zeros(4), jnp.ones(4)
    midpoint, clipped, redrawn = (
        np.asarray(into_box(method, stream(2000), points, jnp.full_like(points, 0.5), *box))
        for method in ("midpoint", "clip", "redraw")
    )
    assert midpoint[0].tolist() == [0.25, 0.25, 0.75, 0.75]
    assert clipped[0].tolist() == [0, 0.25, 1, 1]
    assert (redrawn[:, 1] == 0.25).all()
    assert stats.kstest(redrawn[:, [0, 2, 3]].ravel(), "uniform").pvalue > 1e-3


@given(
    arrays(float, 6, elements=st.sampled_from([-2.5, -0.0, 0.0, 1e-300, 3.0, np.inf])),
    arrays(float, 6, elements=st.sampled_from([0.0, 0.5, 2.0, np.inf])),
)
def test_every_comparison_agrees_with_sorting_by_violation_then_value(values, violations):
    fitness = selection.Fitness(*map(jnp.asarray, (values, violations, violations)))
    keys = list(zip(violations, values, strict=True))
    order = sorted(range(6), key=keys.__getitem__)
    assert selection.ranking(fitness).tolist() == order
    assert selection.best_index(fitness) == order[0]
    first = fitness.at(jnp.zeros(6, int))
    assert selection.better(fitness, first).tolist() == [key < keys[0] for key in keys]
    gain = np.asarray(selection.improvement(first, fitness))
    assert np.isfinite(gain).all()
    assert (gain > 0).tolist() == [key < keys[0] for key in keys]
