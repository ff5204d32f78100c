"""The settings of JADE and its heirs, current-to-pbest in a pool, and normal draws."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hde_jax as hde
from hde_jax.algorithms.operators import MUTATIONS, Roles
from hde_jax.algorithms.randomness import Stream
from hde_jax.saving.identity import describe_algorithm


def stream(count):
    return Stream.of(jnp.array([3, 4], "uint32"), 1, jnp.arange(count, dtype="int32"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [hde.LSHADE, hde.JSO])
def test_the_archive_and_the_memory_have_the_sizes_that_were_asked_for(kind, tmp_path):
    algorithm = kind(population_size=20, memory_size=6, archive_rate=2.6)
    options = {"algorithm": algorithm, "max_evals": 2000, "checkpoint": tmp_path / "run.npz"}
    assert hde.minimize(lambda x: x @ x, [(-5, 5)] * 3, **options).fun < 1e-8
    with np.load(tmp_path / "run.npz") as saved:
        assert saved["search/memory/archive"].shape == (1, 52, 3)
        assert saved["search/memory/archived"] == round(2.6 * saved["search/size"][0])
        assert len(np.unique(saved["search/memory/means/means"][0, :, 0])) == 6


@pytest.mark.slow
def test_jade_is_greedier_with_a_small_p_and_without_an_archive():
    def median_error(**settings):
        options = {"algorithm": hde.JADE(**settings), "runs": 15, "max_evals": 3000}
        return np.median(hde.minimize(lambda x: x @ x, [(-5, 5)] * 10, **options).fun)

    assert 3 * median_error(archive_rate=0) < median_error() < median_error(p=1) / 3


def test_saved_work_lists_a_setting_only_if_it_is_not_the_default():
    described = describe_algorithm(hde.LSHADE(p=0.11, memory_size=6), 2)
    assert described.keys() & {"p", "archive_rate", "memory_size"} == {"memory_size"}


@pytest.mark.parametrize("setting", [{"p": 2}, {"archive_rate": -1}, {"memory_size": 0}])
def test_a_setting_out_of_range_is_refused(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        hde.LSHADE(**setting)


def test_pbest_is_drawn_evenly_from_the_fittest_tenth():
    values, random = np.random.default_rng(0).permutation(50).astype("float32"), stream(5000)
    members = random.members % 50
    roles = Roles(members, members, [members] * 2, hde.algorithms.Fitness(values), random)
    places = values[MUTATIONS["currenttopbest1"].recipe(roles)[1]].astype(int)
    assert len(counts := np.bincount(places)) == 5
    assert stats.chisquare(counts).pvalue > 0.01


def test_normal_draws_are_normal():
    for draws in (
        stream(20_000).normal("a", "float32"),
        stream(200).row_normal("a", 99, "float32"),
    ):
        assert stats.kstest(np.ravel(draws), "norm").pvalue > 0.01
