"""Data as people bring it: in float64, with gaps, with other columns, and in several sets."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from decays import BOUNDS, TRUTH, T, Y, decay, fit, noise
from scipy.optimize import curve_fit

import hde_jax as hde

GAP = np.arange(40) % 9 == 4
COVARIANCE = 0.01 * 0.5 ** np.abs(np.subtract.outer(range(40), range(40)))


def assert_is_curve_fit(result, x, y, model=decay, start=TRUTH, **options):
    best, covariance = curve_fit(lambda x, *p: model(p, x), x, y, start, **options)
    stderr = np.diag(covariance) ** 0.5
    np.testing.assert_allclose((np.asarray(result.x) - best) / stderr, 0, atol=1e-2)
    np.testing.assert_allclose(result.stderr, stderr, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"x": np.where(GAP, np.nan, T), "nan_policy": "omit"},
        {"x": np.where(GAP, np.nan, T), "y": np.where(GAP, np.nan, Y), "nan_policy": "omit"},
        {"x": np.ma.array(T, mask=GAP)},
        {"y": np.ma.array(np.where(GAP, 50, Y), mask=GAP)},
        {"y": np.where(GAP, 50, Y), "sigma": np.where(GAP, np.inf, 1)},
    ],
)
def test_every_kind_of_gap_is_left_out(options):
    result = fit(**options)
    assert_is_curve_fit(result, T[~GAP], Y[~GAP])
    assert result.dof == (~GAP).sum() - 3


@pytest.mark.parametrize("name", ["x", "y"])
def test_a_covariance_matrix_loses_the_omitted_rows(name):
    gappy = {name: np.where(GAP, np.nan, {"x": T, "y": Y}[name])}
    result = fit(sigma=COVARIANCE, nan_policy="omit", **gappy)
    assert_is_curve_fit(result, T[~GAP], Y[~GAP], sigma=COVARIANCE[~GAP][:, ~GAP])


def test_only_the_columns_that_the_model_reads_must_be_sound():
    pandas = pytest.importorskip("pandas")
    dates = pandas.date_range("2024-01-01", periods=40)
    frame = pandas.DataFrame({"t": T, "when": dates, "gappy": np.where(GAP, np.nan, T)})
    assert_is_curve_fit(fit(lambda p, d: decay(p, d["t"]), frame, nan_policy="omit"), T, Y)
    for model in (lambda p, d: decay(p, d["gappy"]), lambda p, d: decay(p, sum(d.values()))):
        with pytest.raises(ValueError, match=r"xdata\['gappy'\]\[4\] is nan"):
            fit(model, frame[["t", "gappy"]])


def test_data_sets_of_different_lengths_are_fitted_like_one():
    xs, ys = {"a": T[:15], "b": T[15:]}, {"a": Y[:15], "b": Y[15:]}
    sigma = {"a": COVARIANCE[:15, :15], "b": 0.2}
    result = fit(lambda p, x: {name: decay(p, x[name]) for name in x}, xs, ys, sigma=sigma)
    joined = np.diag(np.full(40, 0.04))
    joined[:15, :15] = sigma["a"]
    assert_is_curve_fit(result, T, Y, sigma=joined)
    as_lists = fit(lambda p, x: [decay(p, t) for t in x], [*xs.values()], [*ys.values()])
    assert_is_curve_fit(as_lists, T, Y)


def test_a_gap_in_an_x_that_data_sets_share_costs_each_a_row():
    def model(p, t):
        return {"a": decay(p, t), "b": decay(p, t)}

    gappy, other = np.where(T[3] == T, np.nan, T), Y[::-1] * 0.01 + Y
    result = fit(model, gappy, {"a": Y, "b": other}, nan_policy="omit")
    t, a, b = (np.delete(column, 3) for column in (T, Y, other))
    assert_is_curve_fit(result, np.tile(t, 2), np.concatenate([a, b]))


@pytest.mark.slow
def test_a_fixed_integer_is_not_a_parameter_of_the_criteria():
    def fitted(last):
        return fit(lambda p, t: decay(p[:3], t) * p[3], bounds=[*BOUNDS, last], algorithm="dhde")

    whole, real = fitted(hde.Integer(1, 1)), fitted((1, 1))
    assert whole.stderr[3] == 0
    assert whole.aic == pytest.approx(float(real.aic))


def test_a_step_is_called_rough_and_not_without_effect():
    def step(p, t):
        return p[2] + p[0] * (t > p[1])

    y = step([2, 2.2, 1], T) + noise(0.1)
    with pytest.warns(RuntimeWarning, match=r"smoothly with x\[1\]") as seen:
        result = fit(step, y=y, bounds=[(0, 10), (2, 2.5), (-5, 5)], intervals=0.95)
    assert "do not determine" not in str(seen[0].message)
    gap = T[T < 2.2][-1], T[T > 2.2][0]
    np.testing.assert_allclose([end[1] for end in result.intervals], gap, atol=1e-3)


@pytest.mark.slow
def test_float64_data_needs_no_flag():
    def model(p, x, xp=jnp):
        dates, kelvin = x
        return p[0] * xp.sin(2 * np.pi * (dates - p[1]) / 0.7365) + p[2] * kelvin**7 / 1e21

    x = 2455000 + 700 * T, np.arange(300, 1300, 25)
    truth, real = [10, 2455000.2, 3], (x[0], 1.0 * x[1])
    y = model(truth, real, np) + noise(1)
    bounds = [(0, 30), (2455000, 2455000.7), (0, 10)]
    result = hde.fit(model, x, y, bounds)
    shifted = lambda p, x: model([p[0], 2455000 + p[1], p[2]], x, np)  # noqa: E731
    best, _ = curve_fit(lambda x, *p: shifted(p, x), real, y, [10, 0.2, 3], epsfcn=1e-8)
    np.testing.assert_allclose(result.x - np.array([0, 2455000, 0]), best, rtol=1e-4)
    assert type(result.x) is type(result.stderr) is np.ndarray
    assert jax.jit(lambda fitted: fitted.x[0])(result) == pytest.approx(best[0], rel=1e-4)


@pytest.mark.slow
def test_a_model_for_float32_alone_stays_in_float32():
    def model(p, t):
        return decay(p, t, jnp) + jax.lax.add(p[0], np.float32(0)) * 0

    assert hde.fit(model, T, Y, BOUNDS).x.dtype == np.float32


@pytest.mark.slow
def test_a_jitted_model_that_has_run_in_float32_is_fitted_in_float64():
    gain = np.ones(40)
    model = jax.jit(lambda p, t: p[0] * gain * jnp.exp(-p[1] * t) + p[2])
    times = T.copy()  # JAX may hold T itself in float64, for a jitted function of another test
    model(TRUTH, times)
    result = hde.fit(model, times, Y, BOUNDS)
    assert result.x.dtype == np.float64
    assert_is_curve_fit(result, T, Y)
    np.testing.assert_allclose(model(TRUTH, times), decay(TRUTH, T), rtol=1e-5)
    assert hde.plot.fit(result, model, times, Y).axes[0].lines


@pytest.mark.slow
def test_a_period_among_thousands_is_found_or_doubted():
    t = np.sort(np.random.default_rng(0).uniform(0, 1000, 120))
    y = np.sin(2 * np.pi * t / 1.37 + 1) + noise(0.5, 1, 120)
    bounds = [(0, 5), hde.Log(0.5, 100), (-np.pi, np.pi), (-2, 2)]

    def wave(p, t):
        return p[0] * jnp.sin(2 * np.pi * t / p[1] + p[2]) + p[3]

    result = hde.fit(wave, t, y, bounds, runs=10)
    np.testing.assert_allclose(np.asarray(result.x)[:, 1], 1.37, rtol=1e-3)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There are many minima")  # only the best run warns
        hurried = hde.fit(wave, t, y, bounds, runs=10, max_evals=1500)
    is_missed = np.abs(np.asarray(hurried.x)[:, 1] - 1.37) > 0.002
    assert is_missed.any()
    assert not hurried.success[is_missed].any()
    assert all("may have been missed" in text for text in np.array(hurried.message)[is_missed])


def test_lists_that_are_ragged_further_down_are_a_joint_fit():
    xs = [[part.tolist(), part.tolist()] for part in (T[:15], T[15:])]
    ys = [Y[:15].tolist(), Y[15:].tolist()]
    assert_is_curve_fit(fit(lambda p, xs: [decay(p, x[1]) for x in xs], xs, ys), T, Y)
    columns = {"parts": xs, "gain": [1.0, [1.0, 1.0]]}
    result = fit(lambda p, x: [x["gain"][0] * decay(p, t[1]) for t in x["parts"]], columns, ys)
    assert_is_curve_fit(result, T, Y)


def test_columns_reach_the_model_in_the_users_order():
    pandas = pytest.importorskip("pandas")
    orders = set()

    def model(p, x):
        orders.add(tuple(x))
        return decay(p, next(iter(x.values())))

    columns = {"t": np.where(GAP, np.nan, T), "count": np.arange(40), "a": 0 * T}
    for x in (columns, pandas.DataFrame(columns)):
        assert_is_curve_fit(fit(model, x, nan_policy="omit"), T[~GAP], Y[~GAP])

    def joint(p, sets):
        return dict(zip("ba", (model(p, x) for x in sets.values()), strict=True))

    frame = pandas.DataFrame(columns | {"t": T})
    result = fit(joint, {"b": frame[:15], "a": frame[15:]}, {"a": Y[15:], "b": Y[:15]})
    assert_is_curve_fit(result, T, Y)
    assert orders == {tuple(columns)}


@pytest.mark.parametrize(
    "total",
    [
        lambda x: sum(x.values()),
        lambda x: sum(jax.tree.leaves(x)),
        lambda x: x["t"] + x.get("gappy", 0),
        lambda x: x["t"] + x.pop("gappy", 0),
    ],
)
@pytest.mark.parametrize("wrap", [jax.jit, lambda model: model])
def test_a_column_that_the_model_could_do_without_is_still_read(total, wrap):
    model = wrap(lambda p, x: p[0] * total(x))
    with pytest.raises(ValueError, match=r"xdata\['gappy'\]\[4\] is nan"):
        hde.fit(model, {"t": T, "gappy": np.where(GAP, np.nan, T)}, Y, BOUNDS)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [jax.jit, lambda model: model])
@pytest.mark.parametrize("second", [lambda x: list(x.values())[1], lambda x: x[list(x.keys())[1]]])
def test_a_model_that_reads_a_column_by_its_place_gets_that_column(second, wrap):
    model = wrap(lambda p, x: decay(p, second(x), jnp))
    x = {"a": np.where(GAP, np.nan, T), "b": T, "c": 2 * T}
    assert_is_curve_fit(hde.fit(model, x, Y, BOUNDS, nan_policy="omit"), T[~GAP], Y[~GAP])


@pytest.mark.slow
def test_a_model_that_is_mapped_over_the_rows_leaves_dates_unread():
    model = jax.vmap(lambda p, row: decay(p, row["t"], jnp), (None, 0))
    x = {"when": np.arange(40).astype("datetime64[D]"), "t": np.where(GAP, np.nan, T)}
    assert_is_curve_fit(hde.fit(model, x, Y, BOUNDS, nan_policy="omit"), T[~GAP], Y[~GAP])


@pytest.mark.parametrize("kind", ["None", "NaN", "NA", "category", "list", "masked"])
def test_a_missing_label_is_a_gap(kind):
    pandas = pytest.importorskip("pandas")

    def labels(gap):
        plain = np.where(gap, None, "on")
        return {
            "None": plain,
            "NaN": [np.nan if missing else "on" for missing in gap],
            "NA": pandas.Series(plain, dtype="string"),
            "category": pandas.Series(plain, dtype="category"),
            "list": plain.tolist(),
            "masked": np.ma.array(["on"] * 40, mask=gap),
        }[kind]

    def model(p, x):
        return decay(p, x["t"]) * [{"on": 1}[label] for label in x["state"]]

    x = {"t": T, "state": labels(GAP), "unread": labels(T > 2)}
    assert_is_curve_fit(fit(model, x, nan_policy="omit"), T[~GAP], Y[~GAP])
    if kind != "masked":
        with pytest.raises(ValueError, match=r"xdata\['state'\]\[4\] is .*nan_policy"):
            fit(model, x)


@pytest.mark.parametrize(
    ("times", "shares_rows"),
    [
        (lambda x: (x["a"], x["b"]), False),
        (lambda x: (x["b"], x["a"]), True),
        (lambda x: (x["a"], (x["a"] + x["b"]) / 2), True),
    ],
)
def test_data_sets_with_the_keys_of_x_lose_the_rows_that_they_read(times, shares_rows):
    def model(p, x):
        return {name: decay(p, t) for name, t in zip("ab", times(x), strict=True)}

    gaps = np.array([GAP, np.roll(GAP, 3)])
    x = dict(zip("ab", np.where(gaps, np.nan, T), strict=True))
    ys = np.array([Y, decay(TRUTH, T) + noise(0.05, 1)])
    result = fit(model, x, dict(zip("ab", ys, strict=True)), nan_policy="omit")
    kept = ~(gaps | gaps[::-1]) if shares_rows else ~gaps
    assert_is_curve_fit(result, np.array([T, T])[kept], ys[kept])
