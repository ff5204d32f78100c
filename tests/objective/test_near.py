"""Parameters without limits, and a box that is far too wide round x0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import Log

import hde_jax as hde


def far_bowl(x):
    return ((x - np.array([300.0, -70.0])) ** 2).sum()


def test_the_start_comes_first_and_the_search_goes_far_beyond_it():
    log = Log(far_bowl)
    result = hde.minimize(hde.External(log), hde.Near([0.1, 1e-20], 0.5), max_evals=1000)
    np.testing.assert_array_equal(log.points[0], [0.1, 1e-20])
    assert np.abs(np.array(log.points[:10]) - [0.1, 0]).max() <= 1.25
    np.testing.assert_allclose(result.x, [300, -70], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [
        *(hde.AdaptiveHDE(searches=[name]) for name in ("pool", "gaussian", "coordinates")),
        hde.AdaptiveHDE(width=64),
        "jade",
    ],
)
def test_every_search_can_leave_the_first_points_behind(algorithm):
    near = hde.Near(np.array([295.0, -66.0]), 1.0)
    result = hde.minimize(far_bowl, near, algorithm=algorithm, runs=5, max_evals=10_000)
    assert np.median(result.fun) < 1e-6


@pytest.mark.slow
def test_beside_a_pair_only_the_pair_has_limits():
    def cost(p):
        return (p["free"] - 50) ** 2 + (p["held"] - 50) ** 2 + (p["rate"] - 50) ** 2

    bounds = {"free": hde.Near(0, 1), "held": (-1, 1), "rate": hde.Log(0.1, 10)}
    assert hde.minimize(cost, bounds).x == pytest.approx({"free": 50, "held": 1, "rate": 10})


@pytest.mark.slow
def test_a_structure_has_a_scale_for_each_part():
    start, scale = {"a": np.zeros(2), "b": 0.0}, {"a": np.full(2, 1e-6), "b": 1e6}
    cost = hde.External(lambda p: np.sum((1e6 * p["a"] - 9) ** 2) + (p["b"] / 1e6 + 9) ** 2)
    x = hde.minimize(cost, hde.Near(start, scale), max_evals=500).x
    np.testing.assert_allclose([*x["a"], x["b"]], [9e-6, 9e-6, -9e6], rtol=1e-5)


@pytest.mark.slow
def test_constraints_hold_far_from_the_start():
    line = scipy.optimize.LinearConstraint([1, 1], -np.inf, 200)
    result = hde.minimize(far_bowl, [hde.Near(0, 1)] * 2, constraints=line, x0=[20, 20])
    np.testing.assert_allclose(result.x, [285, -85], atol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_answer_has_derivatives_and_the_start_may_be_traced():
    def answer(shift):
        near = hde.Near(jnp.zeros(1) + shift, 1.0)
        return hde.minimize(lambda x: (x[0] - 30 * shift) ** 2, near, max_evals=300).x[0]

    np.testing.assert_allclose(jax.value_and_grad(answer)(2.0), (60, 30), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_constrained_answer_has_derivatives_at_a_small_scale():
    def answer(a):
        options = {"constraints": scipy.optimize.LinearConstraint([1, 1], -np.inf, 0)}
        options |= {"algorithm": "jde", "max_evals": 6000}
        near = hde.Near(np.zeros(2), 0.1)
        return hde.minimize(lambda x: (x[0] - a) ** 2 + x[1] ** 2, near, **options).x

    np.testing.assert_allclose(jax.jacfwd(answer)(0.2), [0.5, -0.5], rtol=1e-4)


@pytest.mark.slow
def test_a_fit_and_its_error_bars_match_curve_fit():
    t = np.linspace(0, 2, 60)
    y = 40 * np.sin(7 * t) + np.random.default_rng(0).normal(size=60)
    expected, covariance = scipy.optimize.curve_fit(
        lambda t, a, w: a * np.sin(w * t), t, y, [40, 7]
    )
    bounds = {"height": hde.Near(2, 1), "frequency": (0, 30)}
    fit = hde.fit(
        lambda p, t: p["height"] * jnp.sin(p["frequency"] * t), t, y, bounds, intervals=0.95
    )
    np.testing.assert_allclose(list(fit.x.values()), expected, rtol=1e-6)
    np.testing.assert_allclose(list(fit.stderr.values()), np.diag(covariance) ** 0.5, rtol=1e-3)
    assert fit.minima[0].fun == fit.fun
    low, high = (side["height"] for side in fit.intervals)
    assert low < expected[0] < high < low + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrap", "options"),
    [
        (hde.External, {}),
        (jax.jit, {"constraints": scipy.optimize.LinearConstraint([1, 1], 4, 4)}),
    ],
)
def test_slopes_by_differences_are_those_of_a_box(wrap, options):
    t = np.linspace(0, 4, 40)
    y = 3 * np.exp(-1.3 * t) + np.random.default_rng(0).normal(0, 0.05, 40)
    model = wrap(lambda p, t: p[0] * np.e ** (-p[1] * t))
    near, boxed = (hde.fit(model, t, y, [a, (0, 5)], **options) for a in (hde.Near(2, 1), (0, 9)))
    assert near.success
    np.testing.assert_allclose(near.x, boxed.x, rtol=1e-5)
    np.testing.assert_allclose(near.stderr, boxed.stderr, rtol=1e-3, equal_nan=False)


@pytest.mark.slow
def test_a_front_lies_beyond_the_first_points():
    front = hde.pareto(
        lambda x: ((x - 20) @ (x - 20), (x - 21) @ (x - 21)),
        hde.Near(np.zeros(2), 1),
        max_evals=4000,
    )
    assert front.x.min() > 19.5
    assert np.ptp(front.x) > 0.9


@pytest.mark.slow
def test_x0_gives_the_scale_in_a_box_that_is_far_too_wide():
    best = np.random.default_rng(0).normal(size=300)
    noisy = hde.Noisy(lambda x, key: jnp.sum((x - best) ** 2) + jax.random.normal(key))
    result = hde.minimize(noisy, hde.Box(-1e4, 1e4), x0=np.zeros(300), max_evals=12_000, runs=5)
    assert np.median(np.sum((result.x - best) ** 2, axis=1)) < 0.2 * best @ best


def test_a_checkpoint_tells_near_from_its_box(tmp_path):
    options = {"algorithm": "dhde", "max_evals": 60, "checkpoint": tmp_path / "run.npz"}
    hde.minimize(hde.External(far_bowl), hde.Near(np.zeros(2), 2), **options)
    with pytest.raises(ValueError, match="bounds"):
        hde.minimize(hde.External(far_bowl), [(-5, 5)] * 2, **options)


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        (hde.Near([0.0, 0.0], 0), {}, "scale above 0"),
        (hde.Near([0.0, 0.0], -1), {}, "scale above 0"),
        (hde.Near([0.0, 1e30], 1), {}, r"x\[1\].*can change it"),
        (hde.Near([0.0, np.nan], 1), {}, "finite start"),
        (hde.Near([0.0, 0.0], [1, 2, 3]), {}, "scale"),
        ({"a": hde.Near([0.0, 0.0], [1, 2, 3])}, {}, "one for each parameter"),
        ([hde.Near([0.0, 0.0], 1)], {}, "two numbers"),
        (hde.Near([0.0, 0.0], 1), {"integrality": [True, False]}, "both Near and integer"),
    ],
)
def test_bad_starts_and_scales(bounds, options, message):
    with pytest.raises(ValueError, match=message):
        hde.minimize(far_bowl, bounds, **options)
