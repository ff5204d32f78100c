"""Counts whose best model touches zero, robust losses in any units, and when a fit stops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.special import xlogy

import hde_jax as hde
from experiments.fitting.cases import CASES

X = np.linspace(0, 1, 60)
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


def peak_on_a_line(p, x, xp=jnp):
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / 0.04) ** 2) + p[2] + p[3] * x


@pytest.mark.parametrize("seed", range(4))
def test_counts_that_touch_zero_have_the_minimum_and_intervals_of_minuit(seed):
    iminuit = pytest.importorskip("iminuit")
    truth = peak_on_a_line([20, 0.4, 0, 0], X, np) + 2 * np.exp(-6 * X)
    counts = np.random.default_rng(seed).poisson(truth)

    def deviance(height, centre, left, right):  # the line's ends make the limit a bound
        mean = peak_on_a_line([height, centre, left, right - left], X, np)
        return 2 * np.sum(mean - counts + xlogy(counts, counts) - xlogy(counts, mean))

    minuit = iminuit.Minuit(deviance, 20, 0.4, 1, 0.1)
    minuit.limits, minuit.tol = [(0, 100), (0, 1), (1e-9, 10), (1e-12, 10)], 1e-3
    minuit.migrad().minos("left", cl=0.95)
    bounds = [(0, 100), (0, 1), (0, 10), (-10, 10)]
    result = hde.fit(peak_on_a_line, X, counts, bounds, loss="poisson", intervals=0.95)
    assert result.success
    assert result.fun == pytest.approx(minuit.fval, abs=1e-4)
    assert peak_on_a_line(result.x, X, np).min() >= 0
    ends = minuit.values["left"] + np.array([minuit.merrors[0].lower, minuit.merrors[0].upper])
    np.testing.assert_allclose([end[2] for end in result.intervals], ends, rtol=5e-3)
    assert "touches zero" in result.message
    assert np.isnan(result.stderr).tolist() == [False, False, True, True]


def test_a_stray_count_gives_the_exact_width_or_no_success():
    x = np.linspace(-10, 10, 101)

    def peak(p, x, xp=jnp):
        return 0.2 * p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) / p[2] / np.sqrt(2 * np.pi)

    means = [peak(p, x, np) for p in ([900, 0.5, 0.3], [1e5, 0.5, 0.2])]
    counts = np.random.default_rng(0).poisson(means)
    counts[:, 97] += 1
    width = np.sqrt(np.cov(x, aweights=counts[0], ddof=0))
    bounds = [(0, 1e6), (-10, 10), (0.05, 5)]
    maps = hde.fit(peak, x, counts, bounds, loss="poisson", batch_axes=0)
    assert maps.success.tolist() == [True, False]  # the second's best model underflows in float64
    assert maps.x[0, 2] == pytest.approx(width, rel=1e-4)
    assert "Add a background" in maps[1].message


def falling(p, x, xp=jnp):
    return p[0] * xp.exp(-p[1] * x)


def with_outliers():
    y = falling([3, 6], X, np) + np.random.default_rng(0).normal(0, 0.05, len(X))
    y[[10, 15, 20]] += 20
    return y


@pytest.mark.parametrize(("loss", "constant"), [("huber", 1.345), ("cauchy", 2.385)])
def test_a_robust_loss_finds_the_scale_of_the_noise_in_any_units(loss, constant):
    for unit in (1e-3, 1e4):
        y = unit * with_outliers()
        result = hde.fit(falling, X, y, [(0, 10 * unit), (0, 40)], loss=loss)
        assert result.loss_scale == pytest.approx(constant * 0.05 * unit, rel=0.25)
        options = {"loss": loss, "f_scale": result.loss_scale, "x_scale": "jac", "gtol": None}
        best = least_squares(lambda p, y=y: falling(p, X, np) - y, [3 * unit, 6], **options)
        np.testing.assert_allclose([*result.x, result.fun], [*best.x, 2 * best.cost], rtol=1e-3)
        assert abs(result.x[1] - 6) < 3 * result.stderr[1] < 0.5


@pytest.mark.usefixtures("x64")
def test_a_derivative_is_that_of_the_estimated_scale():
    def rate(y, scale=None):
        result = hde.fit(falling, X, y, [(0, 10), (0, 40)], loss="cauchy", loss_scale=scale)
        return result.x[1], result.loss_scale

    slopes, scale = jax.jit(jax.grad(rate, has_aux=True))(with_outliers())
    step = 1e-3 * np.eye(len(X))[7]
    ahead, behind = (rate(with_outliers() + side * step, float(scale))[0] for side in (1, -1))
    assert slopes[7] == pytest.approx(float(ahead - behind) / 2e-3, rel=1e-2)


def test_a_line_through_noise_keeps_its_error_bars():
    y = np.random.default_rng(0).normal(5, 1, len(X))
    result = hde.fit(lambda p, x: p[0] * jnp.exp(p[1] * x), X, y, [(0, 10), (-3, 3)])
    _, covariance = np.polyfit(X, y, 1, cov=True)
    np.testing.assert_allclose(result.stderr[0], covariance[1, 1] ** 0.5, rtol=0.1)
    assert np.isfinite(result.stderr).all()


def test_a_narrow_minimum_with_a_trend_in_its_residuals_ends_the_fit():
    t = np.sort(np.random.default_rng(0).uniform(0, 200, 100))
    y = np.sin(2.3 * t + 1) + 0.2 * np.sin(t / 20)
    for seed in range(5):
        bounds = [(0, 5), (0.1, 10), (0, 2 * np.pi)]
        result = hde.fit(lambda p, t: p[0] * jnp.sin(p[1] * t + p[2]), t, y, bounds, seed=seed)
        assert result.x[1] == pytest.approx(2.3, abs=1e-3)
        assert result.status == hde.Status.CONVERGED
        assert result.nfev < 20_000


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_zeros_that_a_model_meets_exactly_do_not_shrink_the_scale(loss):
    def peak(p, x, xp=jnp):
        return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2)

    x = np.linspace(-10, 10, 101)
    y = np.random.default_rng(0).poisson(peak([100, 1, 1], x, np))
    result = hde.fit(peak, x, y, [(0, 500), (-10, 10), (0.1, 5)], loss=loss)
    assert result.success
    assert result.loss_scale > 1
    plain = least_squares(lambda p: peak(p, x, np) - y, [100, 1, 1]).x  # there are no outliers
    np.testing.assert_allclose(result.x, plain, rtol=0.06)


def test_a_fill_value_is_an_outlier_like_any_other():
    y = with_outliers()
    y[30] = 1e20
    result = hde.fit(falling, X, y, [(0, 10), (0, 40)], loss="cauchy")
    assert result.success
    assert abs(result.x[1] - 6) < 3 * result.stderr[1] < 0.5


def test_no_counts_at_all_give_a_model_of_zero():
    result = hde.fit(lambda p, x: p[0] + p[1] * x, X, 0 * X, [(-5, 5)] * 2, loss="poisson")
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-6)


def test_a_circular_orbit_on_its_bound_does_not_end_the_search_for_two_planets():
    case = CASES["two planets"]
    ys, _ = case.data_sets(24)
    for seed in (9, 20, 22):  # whose descents often end with an eccentricity of 0
        at_truth = np.sum((ys[seed] - case.model(case.truth, case.x, np)) ** 2)
        with jax.numpy_dtype_promotion("standard"):
            assert hde.fit(case.model, case.x, ys[seed], case.bounds, seed=seed).fun <= at_truth


TIMES = np.linspace(0, 4, 50)
DECAY = 3 * np.exp(-1.5 * TIMES) + np.random.default_rng(0).normal(0, 0.05, 50)
WIDE = [(0, 10), (0, 10)]


def decay(p, t):
    return p[0] * np.e ** (-p[1] * t)


def with_fills(count, value):
    return np.where(np.isin(np.arange(50), 10 + 5 * np.arange(count)), value, DECAY)


@pytest.mark.parametrize(
    ("loss", "count", "value"), [("soft_l1", 4, 1000), ("cauchy", 4, 1000), ("cauchy", 6, 1e20)]
)
def test_outliers_that_first_drive_the_fit_into_a_corner_lose_their_pull(loss, count, value):
    y = with_fills(count, value)
    clean = least_squares(lambda p: (decay(p, TIMES) - y)[y != value], [1, 1]).x
    for seed in range(3):
        result = hde.fit(decay, TIMES, y, WIDE, loss=loss, seed=seed)
        assert result.success
        np.testing.assert_allclose(result.x, clean, atol=0.06)


def test_a_fit_whose_scale_is_still_falling_is_no_success():
    options = {"loss": "soft_l1", "max_evals": 200}
    result = hde.fit(hde.External(decay), TIMES, with_fills(3, 65535), WIDE, **options)
    assert result.loss_scale > 0.2
    assert not result.success


def test_a_fill_value_that_would_drown_the_data_is_refused():
    with pytest.raises(ValueError, match=r"size 1e\+20.*nan_policy"):
        hde.fit(decay, TIMES, with_fills(6, 1e20), WIDE, loss="soft_l1")


def test_a_minimum_in_a_corner_is_confirmed_early():
    result = hde.fit(decay, TIMES, DECAY + 100, zip([0, 0], [10, 10], strict=True))
    np.testing.assert_array_equal(result.x, [10, 0])
    assert result.nfev < 5000


@pytest.mark.parametrize(
    ("bounds", "dtype"), [([hde.Near(1, 1)] * 2, "float64"), ([(-1000, 1000)] * 2, "float32")]
)
def test_intervals_do_not_depend_on_the_room_beyond_them(bounds, dtype):
    y = DECAY + np.random.default_rng(1).normal(0, 0.2, 50)
    wide = hde.fit(decay, TIMES, y, bounds, intervals=0.95, dtype=dtype, x0=[3, 1.5])
    expected = hde.fit(decay, TIMES, y, WIDE, intervals=0.95).intervals
    np.testing.assert_allclose(wide.intervals, expected, rtol=2e-3)


def test_an_interval_without_an_end_reaches_infinity():
    y = 3 * np.exp(-60 * TIMES) + np.random.default_rng(0).normal(0, 0.05, 50)
    near, boxed = (
        hde.fit(decay, TIMES, y, [(0, 10), rate], intervals=0.95).intervals
        for rate in (hde.Near(1, 1), (0, 1000))
    )
    assert (near[1][1], boxed[1][1]) == (np.inf, 1000)
    np.testing.assert_allclose(near[0], boxed[0], rtol=2e-3)
