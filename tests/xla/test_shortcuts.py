"""The quicker forms of common operations, against NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hde_jax.algorithms import Fitness, ranking
from hde_jax.xla.linalg import solve_positive_definite

pytestmark = pytest.mark.usefixtures("x64")

order_of = jax.jit(ranking)
solve = jax.jit(solve_positive_definite)
seeds = st.integers(0, 1000)


@given(seeds, st.sampled_from([0, 3, 9, 12, 50]), st.sampled_from([0.0, -1.0, 1e300]))
def test_a_ranking_is_a_stable_sort_however_close_the_values(seed, bits, centre):
    steps = np.random.default_rng(seed).integers(-(2**bits), 2**bits, 256)
    values = centre + steps * np.spacing(centre or 1.0)
    np.testing.assert_array_equal(order_of(Fitness(values)), np.argsort(values, kind="stable"))


@given(seeds, st.sampled_from([1, 5, 17]), st.integers(0, 12))
def test_a_solution_is_as_good_as_the_condition_allows(seed, size, decades):
    rng = np.random.default_rng(seed)
    rotation, _ = np.linalg.qr(rng.normal(size=(size, size)))
    matrix = rotation * np.logspace(0, -decades, size) @ rotation.T
    truth = rng.normal(size=(size, 2))
    found = solve((matrix + matrix.T) / 2, matrix @ truth)
    np.testing.assert_allclose(found, truth, rtol=0, atol=1e-14 * 10**decades)


def test_a_matrix_that_is_not_positive_definite_gives_nan():
    assert np.isnan(solve(np.array([[1.0, 2.0], [2.0, 1.0]]), np.ones(2))).all()
