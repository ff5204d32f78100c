"""Fits against SciPy's `curve_fit`, started at the truth. Most share one compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import shared
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint, curve_fit

import hde_jax as hde

T = np.linspace(0, 4, 40)
TRUTH = np.array([2.5, 1.3, 0.5])
BOUNDS = [(0, 10), (0, 10), (-5, 5)]
SIGMA = np.linspace(0.02, 0.1, 40)


def decay(p, t, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) + p[2]


def in_numpy(p, t):
    return decay(p, t, np)


def noisy(seed, count=None):
    shape = T.shape if count is None else (count, len(T))
    return in_numpy(TRUTH, T) + SIGMA * np.random.default_rng(seed).normal(size=shape)


Y = noisy(0)


def reference(model=in_numpy, start=TRUTH, x=T, y=Y, **options):
    return curve_fit(lambda x, *p: model(p, x), x, y, start, xtol=1e-14, ftol=1e-14, **options)


def assert_agrees(result, x, covariance):
    stderr = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((np.asarray(result.x) - x) / stderr, 0, atol=1e-3)
    np.testing.assert_allclose(result.stderr, stderr, rtol=1e-3)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"sigma": 3 * SIGMA}, {"sigma": 3 * SIGMA, "absolute_sigma": True}]
)
def test_it_follows_curve_fit(options):
    result = hde.fit(decay, T, Y, BOUNDS, **options)
    assert_agrees(result, *reference(**options))
    residuals = (in_numpy(np.asarray(result.x), T) - Y) / options.get("sigma", 1)
    assert result.fun == pytest.approx(np.sum(residuals**2), rel=1e-12)
    assert result.success
    assert result.message == "The descents stopped finding new minima."
    assert "stderr" in repr(result)


@given(budget=st.integers(200, 900), seed=st.integers(0, 99))
def test_the_budget_holds_and_the_point_is_in_the_box(budget, seed):
    result = hde.fit(decay, T, noisy(seed), BOUNDS, max_evals=budget, seed=seed)
    assert result.nfev <= budget
    assert all(low <= x <= high for x, (low, high) in zip(result.x, BOUNDS, strict=True))


def test_new_data_and_a_new_closure_compile_nothing(compilations):
    def fit_with(offset):
        return hde.fit(lambda p, t: decay(p, t) + offset, T, Y, BOUNDS).x[2]

    first = np.asarray(fit_with(1.0))
    compilations.clear()
    assert np.asarray(fit_with(2.0)) == pytest.approx(first - 1)
    assert not compilations


def test_a_parameter_on_a_bound_or_fixed():
    with pytest.warns(RuntimeWarning, match=r"ends on the bounds of x\[1\]"):
        pressed = hde.fit(decay, T, Y, [(0, 10), (0, 1), (-5, 5)])
    assert pressed.x[1] == 1
    assert np.isnan(pressed.stderr).tolist() == [False, True, False]
    assert np.isnan(pressed.covariance[1]).all()

    fixed = hde.fit(decay, T, Y, [(0, 10), (1, 1), (-5, 5)])
    _, covariance = reference(lambda p, t: in_numpy([p[0], 1, p[1]], t), [2.5, 0.5])
    np.testing.assert_allclose(fixed.stderr, np.insert(np.diag(covariance) ** 0.5, 1, 0), rtol=1e-4)


def test_a_parameter_without_effect_has_no_error_bar_even_in_an_exact_fit():
    with pytest.warns(RuntimeWarning, match=r"do not determine x\[1\]"):
        result = hde.fit(decay, T, np.ones(40), [(0, 0), (0, 10), (-5, 5)], max_evals=2000)
    assert result.x[2] == pytest.approx(1)
    assert result.stderr[1] == np.inf


def test_a_fit_that_stops_short_has_no_error_bars():
    with pytest.warns(RuntimeWarning, match="short of a minimum"):
        result = hde.fit(decay, T, Y, BOUNDS, target=1e3)
    assert result.status == hde.Status.TARGET_REACHED
    assert np.isnan(result.stderr).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ydata": np.where(T > 3.9, np.nan, Y)}, r"ydata\[39\] is nan. .*nan_policy"),
        ({"xdata": np.where(T > 3.9, np.nan, T)}, r"xdata\[39\] is nan"),
        ({"xdata": np.arange(40).astype("datetime64[D]")}, "days since the first"),
        ({"sigma": T}, r"sigma\[0\] is 0.0"),
        ({"sigma": SIGMA[1:]}, r"sigma has shape \(39,\)"),
        ({"sigma": np.ones((40, 40))}, "positive definite"),
        ({"ydata": Y[:, None]}, r"returned shape \(40,\) and ydata has shape \(40, 1\)"),
        ({"ydata": Y + 0j}, "both real or both complex"),
        ({"ydata": []}, "ydata is empty"),
        ({"ydata": 1e-30 * Y, "dtype": "float32"}, "float32 cannot work with"),
        ({"p0": TRUTH}, "pass it as x0"),
        ({"sigmas": 1}, "Did you mean 'sigma'"),
        ({"max_evals": 10}, "max_evals=10"),
        ({"loss": "hubert"}, "Did you mean 'huber'"),
        ({"loss_scale": 2}, "no meaning for loss='squares'"),
        ({"loss": "huber", "loss_scale": 0}, "above 0"),
        ({"loss": "huber", "absolute_sigma": True}, "Leave absolute_sigma out"),
        ({"loss": "poisson", "sigma": 1}, "Leave sigma out"),
        ({"loss": "poisson", "ydata": -Y}, "needs counts"),
        ({"intervals": 95}, "between 0 and 1"),
        ({"ydata": {"a": Y, "b": Y}}, "Return an array for each"),
        ({"ydata": {"a": Y, "b": Y}, "sigma": SIGMA}, "Pass sigma in that structure"),
        ({"args": (1, 2)}, r"as curve_fit takes, pass lambda p, x: f\(x, \*p\)"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hde.fit(decay, **{"xdata": T, "ydata": Y, "bounds": BOUNDS} | changes)


def test_a_python_model_agrees_and_every_call_is_counted():
    points = []

    def logged(p, t):
        points.append(p.copy())
        return in_numpy(p, t)

    result = hde.fit(hde.External(logged), T, Y, BOUNDS, max_evals=700)
    assert_agrees(result, *reference())
    assert result.nfev == len(points) <= 700
    assert ((np.array(BOUNDS)[:, 0] <= points) & (points <= np.array(BOUNDS)[:, 1])).all()
    with pytest.warns(UserWarning, match=r"External\(in_numpy\)"):
        assert hde.fit(in_numpy, T, Y, BOUNDS, max_evals=700).fun == result.fun


def test_parameters_that_cannot_be_told_apart():
    model = hde.External(lambda p, t: in_numpy([p[0] * p[2], p[1], 0.5], t))
    with pytest.warns(RuntimeWarning, match=r"do not determine x\[0\], x\[2\]"):
        result = hde.fit(model, T, Y, BOUNDS, max_evals=700)
    _, covariance = reference(lambda p, t: in_numpy([*p, 0.5], t), TRUTH[:2])
    expected = [np.inf, np.sqrt(covariance[1, 1] * 38 / 37), np.inf]
    np.testing.assert_allclose(result.stderr, expected, rtol=1e-3)


@pytest.mark.parametrize(
    "rounded", [lambda values: values.round(4), lambda values: [float(f"{v:.4g}") for v in values]]
)
def test_a_model_that_rounds_its_values_is_fitted_all_the_same(rounded):
    model = hde.External(lambda p, t: rounded(in_numpy(p, t)))
    result, (x, covariance) = hde.fit(model, T, Y, BOUNDS, max_evals=1500), reference()
    np.testing.assert_allclose((result.x - x) / np.diag(covariance) ** 0.5, 0, atol=0.5)
    np.testing.assert_allclose(result.stderr, np.diag(covariance) ** 0.5, rtol=0.05)


def test_a_python_model_in_single_precision():
    model = hde.External(lambda p, t: in_numpy(p, t).astype(np.float32))
    result = hde.fit(model, T, Y, BOUNDS, max_evals=700)
    np.testing.assert_allclose(result.stderr, np.diag(reference()[1]) ** 0.5, rtol=1e-3)


def test_correlated_errors_and_omitted_values():
    model, options = hde.External(in_numpy), {"bounds": BOUNDS, "max_evals": 700}
    covariance = 0.01 * 0.5 ** np.abs(np.subtract.outer(range(40), range(40)))
    assert_agrees(hde.fit(model, T, Y, sigma=covariance, **options), *reference(sigma=covariance))
    gappy = np.where(T > 3, np.nan, Y)
    result = hde.fit(model, T, gappy, nan_policy="omit", **options)
    assert_agrees(result, *reference(x=T[T <= 3], y=Y[T <= 3]))


def test_pandas_columns_and_complex_data_are_the_same_fit():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"early": T[:20], "late": T[20:], "a": Y[:20], "b": Y[20:]})

    def columns(p, x):
        return np.column_stack([in_numpy(p, x["early"]), in_numpy(p, x["late"])])

    xdata, options = frame[["early", "late"]], {"bounds": BOUNDS, "max_evals": 700}
    weighted = reference(sigma=np.repeat([1.0, 3.0], 20))
    result = hde.fit(hde.External(columns), xdata, frame[["a", "b"]], sigma=[1, 3], **options)
    assert_agrees(result, *weighted)
    model = hde.External(lambda p, x: columns(p, x) @ [1, 1j])
    assert_agrees(hde.fit(model, xdata, frame.a + 1j * frame.b, sigma=1 + 3j, **options), *weighted)


class Failing:
    def __init__(self, error, at):
        self.error, self.at, self.calls = error, at, 0

    def __call__(self, p, t):
        self.calls += 1
        if self.calls == self.at:
            raise self.error
        return in_numpy(p, t)


def test_work_in_the_descents_survives_an_exception_and_ctrl_c(tmp_path, monkeypatch):
    # The chunk under way is done again, and its length would depend on the machine's speed.
    monkeypatch.setattr("hde_jax.driver.supervisor._CHUNK_SECONDS", 0)
    options = {"bounds": BOUNDS, "max_evals": 700, "checkpoint": tmp_path / "fit.npz"}
    with pytest.raises(OSError, match="licence") as raised:
        hde.fit(hde.External(Failing(OSError("licence"), at=300)), T, Y, **options)
    so_far = raised.value.hde_result
    assert 174 < so_far.nfev < 300
    with pytest.warns(RuntimeWarning, match="interrupted"):
        stopped = hde.fit(hde.External(Failing(KeyboardInterrupt, at=150)), T, Y, **options)
    assert stopped.status == hde.Status.INTERRUPTED
    assert stopped.nfev > so_far.nfev
    model = Failing(None, at=0)
    resumed = hde.fit(hde.External(model), T, Y, **options)
    straight = hde.fit(hde.External(in_numpy), T, Y, BOUNDS, max_evals=700)
    assert (resumed.fun, resumed.nfev) == (straight.fun, straight.nfev)
    assert model.calls < straight.nfev - 300


def test_a_callback_sees_the_descents_and_can_stop_them():
    with pytest.warns(RuntimeWarning, match="short of a minimum"):
        result = hde.fit(decay, T, Y, BOUNDS, callback=lambda seen: seen.nfev > 300)
    assert result.status == hde.Status.STOPPED_BY_CALLBACK
    assert 300 < result.nfev < 340  # one step of 32 descents


def test_the_chunks_of_a_callback_do_not_change_the_result():
    plain = hde.fit(decay, T, Y, BOUNDS)
    for every in (1, 7):
        watched = hde.fit(decay, T, Y, BOUNDS, callback=lambda _: False, callback_every=every)
        assert (watched.fun, watched.nfev) == (plain.fun, plain.nfev)


def test_plot_shows_data_curve_and_residuals():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result = hde.fit(decay, T, Y, BOUNDS, sigma=SIGMA)
    figure = hde.plot.fit(result, in_numpy, T, Y, sigma=SIGMA)
    (points, curve), (residuals, _) = (axes.lines for axes in figure.axes)
    np.testing.assert_array_equal(points.get_ydata(), Y)
    assert len(curve.get_xdata()) > 400
    np.testing.assert_allclose(curve.get_ydata(), in_numpy(np.asarray(result.x), curve.get_xdata()))
    assert np.sum(residuals.get_ydata() ** 2) == pytest.approx(result.fun)
    band = figure.axes[0].collections[-1].get_paths()[0].vertices
    at_zero = np.array([1, 0, 1]) @ np.asarray(result.covariance) @ [1, 0, 1]
    assert np.ptp(band[band[:, 0] == 0, 1]) == pytest.approx(2 * at_zero**0.5, rel=1e-3)
    pyplot.close(figure)


@pytest.mark.slow
def test_intervals_cover_the_truth_under_vmap_and_bad_data_fails_alone():
    ys = noisy(1, count=801)
    ys[-1, 7] = np.nan
    result = jax.jit(jax.vmap(lambda y: hde.fit(decay, T, y, BOUNDS, sigma=SIGMA)))(ys)
    covered = np.abs(np.asarray(result.x) - TRUTH) < np.asarray(result.stderr)
    np.testing.assert_allclose(covered[:-1].mean(axis=0), 0.68, atol=0.05)
    assert result.success.tolist() == [True] * 800 + [False]
    assert "Check the data for NaN" in result.message[-1]
    assert np.isnan(result.stderr[-1]).all()


@pytest.mark.slow
def test_named_parameters_of_every_kind_over_several_runs():
    def model(p, t):
        power = p["power"].astype(float)
        return p["sign"] * p["ends"][0] * jnp.exp(-p["rate"] * t**power) + p["ends"][1]

    bounds = {
        "rate": hde.Log(1e-6, 1e6),
        "ends": ([0, -5], [10, 5]),
        "power": hde.Integer(1, 3),
        "sign": hde.Choice([-1.0, 1.0]),
    }
    result = hde.fit(model, T, Y, bounds, algorithm="jde", runs=2, max_evals=9000, history=True)
    x, covariance = reference()
    assert result.x["power"].tolist() == result.x["sign"].tolist() == [1, 1]
    np.testing.assert_array_equal(result.history.fun[:, -1], result.fun)
    best = result.best()
    assert best.x["rate"] == pytest.approx(x[1], rel=1e-6)
    assert best.stderr["rate"] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-4)
    assert np.isnan([best.stderr["power"], best.stderr["sign"]]).all()
    np.testing.assert_allclose(best.covariance["ends"]["rate"], covariance[::2, 1], rtol=1e-3)
    assert result.covariance["ends"]["ends"].shape == (2, 2, 2)


@pytest.mark.slow
def test_an_equality_narrows_the_error_bars_and_an_inequality_removes_them():
    start = LinearConstraint([[1, 0, 1]], 3, 3)
    result = hde.fit(decay, T, Y, BOUNDS, constraints=start, algorithm="jde")
    x, covariance = reference(lambda p, t: in_numpy([*p, 3 - p[0]], t), TRUTH[:2])
    np.testing.assert_allclose(result.x[:2], x, rtol=1e-4)
    np.testing.assert_allclose(result.stderr, np.diag(covariance)[[0, 1, 0]] ** 0.5, rtol=1e-3)

    slow = NonlinearConstraint(hde.External(lambda p: p[1] ** 2), 0, 1)
    with pytest.warns(RuntimeWarning, match=r"inequality constraint on x\[1\],"):
        result = hde.fit(decay, T, Y, BOUNDS, constraints=slow, algorithm="jde", max_evals=4000)
    x, _ = reference(lambda p, t: in_numpy([p[0], 1, p[1]], t), [2.5, 0.5])
    np.testing.assert_allclose(result.x, np.insert(x, 1, 1), rtol=1e-7)
    assert result.violation == 0


@pytest.mark.slow
def test_slopes_that_autodiff_spoils_in_float32():
    def stretched(p, t, xp=jnp):
        return p[0] * xp.exp(-((t / p[1]) ** p[2]))

    y = stretched([2, 1, 0.5], T, np) + Y - in_numpy(TRUTH, T)
    result = hde.fit(stretched, T, y, [(0, 10), (0.1, 10), (0.1, 0.9)], dtype="float32")
    x, covariance = reference(lambda p, t: stretched(p, t, np), [2, 1, 0.5], y=y)
    np.testing.assert_allclose(result.x, x, rtol=1e-3)
    np.testing.assert_allclose(result.stderr, np.diag(covariance) ** 0.5, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_fit_can_be_differentiated_but_its_error_bars_cannot():
    def scaled(factor):
        result = hde.fit(decay, T, factor * Y, BOUNDS)
        return result.x, result.stderr

    (x, _), (slopes, unknown) = jax.jvp(scaled, (1.0,), (1.0,))
    np.testing.assert_allclose(slopes, np.asarray(x) * [1, 0, 1], atol=1e-6)
    assert np.isnan(unknown).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MGH10", "Thurber"])
@pytest.mark.filterwarnings("ignore:There are many minima")  # a run may find MGH10's only once
def test_hard_nist_fits_have_their_certified_deviations(name):
    from experiments.fitting.nist import outcome

    _, agrees, _ = outcome(shared(f"nist/{name}.dat"), runs=3, in_python=False)
    assert agrees.all()


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_an_ode_that_has_no_forward_mode():
    pytest.importorskip("diffrax")
    from experiments.fitting.cases import CASES

    case = CASES["ode"]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        (y,), _ = case.data_sets(1)
        result = hde.fit(case.model, case.x, y, [(0.5, 2)] * 4, max_evals=1200)
        model = jax.jit(lambda p: case.model(p, case.x).ravel())
        x, covariance = curve_fit(
            lambda _, *p: np.asarray(model(np.array(p))),
            None,
            np.ravel(y),
            case.truth,
            epsfcn=1e-10,
        )
    np.testing.assert_allclose(result.x, x, rtol=1e-3)
    np.testing.assert_allclose(result.stderr, np.diag(covariance) ** 0.5, rtol=0.02)
