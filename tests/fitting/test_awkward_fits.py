"""Large offsets, uncentred x and wrong scales, on which a fit could be wrong without a sign."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from decays import BOUNDS, TRUTH, T, Y, decay, fit, noise

import hde_jax as hde
from hde_jax.fitting.jumps import may_lose_slopes


def line(p, x):
    return p[0] + p[1] * x


@pytest.mark.slow
def test_a_period_is_found_on_top_of_a_large_offset():
    t = np.sort(np.random.default_rng(0).uniform(0, 100, 100))
    y = 1e9 + np.sin(17.3 * t + 1) + noise(0.3, shape=100)
    bounds = [(1e9 - 5, 1e9 + 5), (0.1, 40), (-4, 4)]
    result = hde.fit(lambda p, t: p[0] + jnp.sin(p[1] * t + p[2]), t, y, bounds, max_evals=60_000)
    assert result.x[1] == pytest.approx(17.3, abs=0.01)


@pytest.mark.slow
def test_a_robust_loss_whose_scale_is_far_below_the_noise_gives_no_error_bars():
    with pytest.warns(RuntimeWarning, match="beyond loss_scale"):
        result = fit(loss="huber", loss_scale=1e-4)
    assert np.isnan(result.stderr).all()


@pytest.mark.slow
def test_an_interval_does_not_depend_on_where_x_begins():
    years = np.linspace(2000, 2020, 100)
    counts = np.random.default_rng(1).poisson(3 + 0.05 * (years - 2000))
    options = {"bounds": [(-1000, 1000), (-1, 1)], "loss": "poisson", "intervals": 0.95}
    far, near = (fit(line, x, counts, **options) for x in (years, years - 2010))
    slopes = [np.array(result.intervals)[:, 1] for result in (far, near)]
    np.testing.assert_allclose(*slopes, atol=1e-3)
    assert far.status == hde.Status.CONVERGED  # the narrow valley is one minimum


@pytest.mark.slow
def test_a_band_keeps_its_digits_far_from_the_origin():
    x = 1.7e9 + np.linspace(0, 10, 100)
    result = hde.fit(line, x, noise(0.1, shape=100), [(-1e9, 1e9), (-1, 1)])
    _, error = result.propagate(lambda p: line(p, x.mean()))
    assert error == pytest.approx(np.sqrt(result.fun / 98 / 100), rel=1e-3)


@pytest.mark.slow
def test_a_model_with_a_fixed_key_keeps_its_random_numbers():
    def model(p, x):
        return p[0] * jax.random.normal(jax.random.key(0), x.shape) + p[1] * x

    y = np.asarray(model([2, 1], T), float) + noise(0.01)
    np.testing.assert_allclose(hde.fit(model, T, y, [(-5, 5)] * 2).x, [2, 1], atol=0.01)


def test_masks_count_in_a_list_of_data_sets():
    spoilt = np.ma.masked_equal(np.where(T > 3, -999, Y), -999)
    result = fit(lambda p, t: [decay(p, t)] * 2, y=[Y, spoilt])
    assert result.dof == len(T) + spoilt.count() - 3
    np.testing.assert_allclose(result.x, TRUTH, atol=0.1)


@pytest.mark.slow
def test_gaps_in_a_column_that_a_jitted_model_does_not_read_cost_no_rows():
    model = jax.jit(lambda p, x: decay(p, x["t"], jnp))
    columns = {"t": np.where(T == 0, np.nan, T), "other": np.where(T > 1, np.nan, T)}
    result = hde.fit(model, columns, Y, BOUNDS, nan_policy="omit")
    assert result.dof == len(T) - 1 - 3
    scaled = result.x
    scaled *= 1000
    np.testing.assert_allclose(result.x, TRUTH, atol=0.2)


@pytest.mark.slow
def test_plain_lists_of_different_lengths_are_a_joint_fit():
    xs, ys = [[0, 1, 2, 3], [4, 5, 6]], [[1.1, 2.9, 5.2, 7.0], [8.8, 11.1, 13.0]]
    result = hde.fit(lambda p, xs: [line(p, x) for x in xs], xs, ys, [(-9, 9)] * 2)
    expected = np.polyfit(np.concatenate(xs), np.concatenate(ys), 1)[::-1]
    np.testing.assert_allclose(result.x, expected, rtol=1e-6)


def linear_errors(slopes, fun):
    norms = np.linalg.norm(slopes, axis=0)
    spread = np.linalg.norm(np.linalg.pinv(slopes / norms), axis=1) / norms
    return spread * np.sqrt(float(fun) / np.subtract(*slopes.shape))


@pytest.mark.filterwarnings("ignore:There are many minima", "ignore:The data do not determine")
@pytest.mark.parametrize("start", [2e6, 1e9])
def test_differences_allow_for_terms_that_cancel(start):
    terms = np.column_stack([T**0, start + T, np.cos(3 * T)])
    y = 2 * T + noise(0.1)
    slope, last = np.linalg.lstsq(terms - [0, start, 0], y)[0][1:]
    best = np.array([np.mean(y - terms[:, 1:] @ [slope, last]), slope, last])
    bounds = [(-9 * start, 9 * start), (-5, 5), (-5, 5)]
    result = fit(lambda p, x: x @ p, terms, y, bounds, x0=best, max_evals=400)
    expected = linear_errors(terms, result.fun)
    if start == 1e9:  # beyond what differences can resolve
        expected[:2] = np.inf
    np.testing.assert_allclose(result.stderr, expected, rtol=0.02)
    assert result.nfev <= 400


def test_differences_stay_short_for_a_peak_far_from_the_origin():
    def peak(p, t):
        return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2))

    y = peak([3, 2, 0.5], T) + noise(0.05)
    far, near = (fit(peak, s + T, y, [(0, 9), (s, s + 4), (0.1, 2)]) for s in (1.7e9, 0))
    np.testing.assert_allclose(far.stderr, near.stderr, rtol=1e-3)


def by_bisection(p, t, xp=jnp):
    """A decay whose rate reaches autodiff only in part."""

    def halve(_, ends):
        middle = sum(ends) / 2
        is_low = xp.log(middle) < -p[1] * t / 2
        return xp.where(is_low, middle, ends[0]), xp.where(is_low, ends[1], middle)

    root, _ = jax.lax.fori_loop(0, 45, halve, (0 * t, 0 * t + 2))
    return p[0] * root * xp.exp(-p[1] * t / 2) + p[2]


def test_only_a_model_with_jumps_in_its_parameters_is_suspected():
    def is_suspected(model):
        return may_lose_slopes(jax.make_jaxpr(lambda t, p: model(p, t))(T, TRUTH))

    assert is_suspected(by_bisection)
    assert is_suspected(lambda p, t: p[0] * t[p[1].astype(int)])
    assert is_suspected(lambda p, t: p[0] * jax.lax.stop_gradient(p[0]))
    assert not is_suspected(lambda p, t: jnp.where(t > 1, decay(p, t, jnp), p[0]))


@pytest.mark.slow
@pytest.mark.parametrize("route", ["alone", "runs", "vmap"])
@pytest.mark.usefixtures("x64")
def test_slopes_that_autodiff_partly_loses_come_from_differences(route):
    def fitted(y):
        runs = 2 if route == "runs" else None
        result = hde.fit(by_bisection, T, y, BOUNDS, intervals=0.95, runs=runs).best()
        return (
            result.x,
            result.stderr,
            result.intervals,
            result.propagate(lambda p: by_bisection(p, T))[1],
        )

    found = (
        jax.tree.map(lambda a: a[0], jax.vmap(fitted)(Y[None])) if route == "vmap" else fitted(Y)
    )
    right = fit(intervals=0.95)
    band = right.propagate(lambda p: decay(p, T))[1]
    np.testing.assert_allclose(found[0], right.x, rtol=1e-5)
    np.testing.assert_allclose(found[1], right.stderr, rtol=1e-3)
    np.testing.assert_allclose(found[2], right.intervals, rtol=1e-3)
    np.testing.assert_allclose(found[3], band, rtol=0.15)
