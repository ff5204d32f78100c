"""What the default algorithm and the shrinking populations promise beyond the contract."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sphere
from scipy.stats import special_ortho_group

import hde_jax as hde

ROTATION = special_ortho_group.rvs(8, random_state=0)


def landscape(x, kind, scale, offset):
    z = (x - offset) / scale - 1
    ellipsoid = jnp.sum(np.logspace(0, 6, 8) * (ROTATION @ z) ** 2)
    rastrigin = jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z))
    return jnp.where(kind == 0, ellipsoid, rastrigin)


@pytest.mark.parametrize("kind", [0, 1], ids=["rotated ellipsoid", "rastrigin"])
@pytest.mark.parametrize(("scale", "offset"), [(np.ones(8), 0.0), (np.logspace(-2, 9, 8), 7.0)])
def test_default_solves_hard_landscapes_in_any_units(kind, scale, offset):
    box = hde.Box(offset - 5 * scale, offset + 5 * scale)
    result = hde.minimize(
        landscape, box, args=(kind, scale, offset), runs=10, target=1e-8, history=True
    )
    assert result.success.all()
    np.testing.assert_allclose(result.history.scheme_shares.sum(axis=-1), 1)


@pytest.mark.parametrize(("name", "allowed"), [("auto", 1.01), ("lshade", 1.7)])
@pytest.mark.slow
def test_few_points_are_evaluated_that_do_not_count(name, allowed):
    batches = []

    @jax.custom_batching.custom_vmap
    def counted(x):
        return sphere(x)

    @counted.def_vmap
    def _(size, batched, points):
        jax.debug.callback(lambda: batches.append(size))
        return (points**2).sum(axis=1), True

    result = hde.minimize(counted, [(-5, 5)] * 10, algorithm=name, max_evals=20_000)
    jax.effects_barrier()
    assert result.nfev <= sum(batches) <= allowed * int(result.nfev)


def test_lshade_shrinks_linearly_and_drops_the_worst():
    seen = []
    hde.minimize(
        sphere,
        [(-5, 5)] * 2,
        algorithm="lshade",
        max_evals=1000,
        callback=seen.append,
        callback_every=1,
    )
    for snapshot in seen:
        assert abs(len(snapshot.population) - (36 - 32 * snapshot.nfev / 1000)) <= 0.5 + 1e-9
        assert snapshot.population_fun[0] == snapshot.fun
        assert (np.diff(snapshot.population_fun) >= 0).all()


def test_high_dimensions_need_no_dimension_squared_array():
    state = jax.eval_shape(lambda: hde.init([(-1, 1)] * 2000))
    assert max(leaf.size for leaf in jax.tree.leaves(state)) == 600 * 2000


@pytest.mark.parametrize(("dim", "names"), [(64, {"pbest1"}), (65, set())])
def test_the_scheme_without_crossover_is_for_low_dimensions(dim, names):
    ids = np.asarray(hde.init([(-1, 1)] * dim).scheme_ids)
    assert {hde.AdaptiveHDE().scheme_names[i] for i in ids} == {"pbest1bin", "bor1bin", *names}
