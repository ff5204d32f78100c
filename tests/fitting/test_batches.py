"""Fits with `batch_axes`, against SciPy's fits of single pixels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, curve_fit

import hde_jax as hde
from hde_jax.fitting import batches

TIMES = np.linspace(10, 320, 16)
BOUNDS = {"height": (0, 3000), "life": (5, 1000), "level": (-200, 200)}
SHAPE = 6, 10
pytestmark = pytest.mark.filterwarnings("ignore:Of .* fits")


def decay(p, t, xp=jnp):
    return p["height"] * xp.exp(-t / p["life"]) + p["level"]


def image():
    """Its first three rows are tissue, and the others are noise."""
    random = np.random.default_rng(0)
    height = random.uniform(500, 1500, SHAPE) * (np.arange(SHAPE[0]) < 3)[:, None]
    p = {"height": height[..., None], "life": random.uniform(40, 200, (*SHAPE, 1)), "level": 30}
    return decay(p, TIMES, np) + random.normal(0, 10, (*SHAPE, len(TIMES)))


def fit(cube, bounds=BOUNDS, batch_axes=(0, 1), **options):
    return hde.fit(decay, TIMES, cube, bounds, batch_axes=batch_axes, **options)


def assert_is_scipys(result, y, **options):
    def model(t, *p):
        return decay(dict(zip(BOUNDS, p, strict=True)), t, np)

    used = np.isfinite(y)
    best, covariance = curve_fit(model, TIMES[used], y[used], [1000, 100, 0], xtol=1e-13, **options)
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_array_less(np.abs([result.x[name] for name in BOUNDS] - best), errors / 100)
    np.testing.assert_allclose([result.stderr[name] for name in BOUNDS], errors, rtol=1e-3)


@pytest.fixture(scope="module")
def masked():
    cube = np.ma.array(image())
    cube[0, 0], cube[0, 1], cube[0, 2, :3] = np.nan, np.ma.masked, np.ma.masked
    with pytest.warns(RuntimeWarning, match="Of 60 fits, 2 had no data") as caught:
        maps = fit(cube)
    assert len(caught) == 1
    return cube, maps


@pytest.mark.slow
@pytest.mark.lowest
def test_an_image_without_gaps_has_scipys_values_and_errors():
    tissue = image()[:2]
    assert_is_scipys(fit(tissue)[1, 4], tissue[1, 4])


@pytest.mark.slow
def test_tissue_has_scipys_values_and_errors_in_float64(masked):
    cube, maps = masked
    assert maps.x["life"].dtype == np.float64
    for place in list(np.ndindex(3, SHAPE[1]))[2:]:
        assert_is_scipys(maps[place], cube[place].filled(np.nan))
    assert maps.dof[0, 2:4].tolist() == [10, 13]


@pytest.mark.slow
def test_noise_ends_early_and_empty_pixels_fail(masked):
    _, maps = masked
    assert np.isnan([maps.x["life"][0, :2], maps.fun[0, :2]]).all()
    assert maps.success.sum() == 58
    assert "nothing to fit" in maps[0, 0].message
    assert np.median(maps.nfev[3:]) < 2 * np.median(maps.nfev[1:3])
    assert np.isinf(maps.stderr["life"][3:]).mean() > 0.9
    assert sum("do not determine" in text for text in maps[3].message) >= 9


@pytest.mark.slow
def test_a_batch_is_indexed_printed_and_drawn(masked):
    _, maps = masked
    assert maps[..., 4].fun.tolist() == maps.fun[:, 4].tolist()
    assert maps[maps.success].covariance["life"]["life"].shape == (58,)
    assert "6 x 10" in str(maps)
    assert "chi-square" in str(maps[1, 1])
    panels = {axes.get_title(): axes for axes in hde.plot.fit(maps).axes}
    np.testing.assert_array_equal(panels["life"].images[0].get_array()[1], maps.x["life"][1])
    with pytest.raises(TypeError, match="one fit"):
        maps[1, 1][0]


@pytest.mark.slow
def test_a_derived_map_has_the_errors_of_each_pixel(masked):
    _, maps = masked
    for convert in (jnp.asarray, np.asarray):  # by autodiff and by differences
        value, error = maps.propagate(lambda p, convert=convert: 2 * convert(p["life"]))
        np.testing.assert_allclose(value, 2 * maps.x["life"])
        np.testing.assert_allclose(error, 2 * maps.stderr["life"], rtol=1e-6)


@pytest.mark.slow
def test_sigma_and_bounds_differ_by_pixel_and_follow_xarrays_names():
    xarray = pytest.importorskip("xarray")
    cube, sigma = image()[:3], np.random.default_rng(1).uniform(5, 20, (3, 10))
    most = np.where(np.arange(10) == 7, 20.0, 1000)
    maps = fit(
        xarray.DataArray(np.moveaxis(cube, 2, 0), dims=["t", "row", "column"]),
        BOUNDS | {"life": (5, xarray.DataArray(most, dims="column"))},
        ["row", "column"],
        sigma=xarray.DataArray(sigma.T, dims=["column", "row"]),
        absolute_sigma=True,
    )
    assert (maps.x["life"] == 20).tolist() == [(most == 20).tolist()] * 3
    for place in np.ndindex(3, 7):
        errors = np.full(len(TIMES), sigma[place])
        assert_is_scipys(maps[place], cube[place], sigma=errors, absolute_sigma=True)


@pytest.mark.slow
def test_a_stopped_batch_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_GROUPS_IN_A_CHUNK", 1)
    cube, path = np.tile(image(), (6, 1, 1)), tmp_path / "maps.npz"
    first = fit(cube, checkpoint=path, max_time=0)
    done = int(first.success.sum())
    assert 0 < done < 360
    assert first[-1, -1].status == hde.Status.TIME_LIMIT
    assert np.isnan(first.x["life"][-1, -1])

    fitted, fit_chunk = [], batches.BatchFitter._fit_chunk
    monkeypatch.setattr(
        batches.BatchFitter, "_fit_chunk", lambda s, rows: fitted.extend(rows) or fit_chunk(s, rows)
    )
    maps = fit(cube, checkpoint=path)
    assert sorted(fitted) == list(range(done, 360))
    np.testing.assert_array_equal(maps.fun, np.tile(maps.fun[:6], (6, 1)))
    np.testing.assert_array_equal(fit(cube, checkpoint=path).stderr["life"], maps.stderr["life"])
    cube[-1, -1, -1] += 1
    for change in ({"cube": cube}, {"cube": np.tile(image(), (6, 1, 1)), "seed": 1}):
        with pytest.raises(ValueError, match="other code, data or settings"):
            fit(checkpoint=path, **change)


def with_value(value):
    cube = image()
    cube[2, 3, 4] = value
    return cube


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"batch_axes": None}, "pass batch_axes="),
        ({"batch_axes": (0, 1, 2)}, "leave out those of the values"),
        ({"batch_axes": "row"}, "batch_axes='row' is not valid"),
        ({"cube": with_value(np.nan)}, r"ydata\[2, 3, 4\] is nan.*omit"),
        ({"cube": with_value(np.inf)}, r"ydata\[2, 3, 4\] is inf"),
        ({"cube": np.full((*SHAPE, 16), np.nan)}, "Every value"),
        ({"loss": "Poisson"}, r"ydata\[.*needs raw counts"),
        ({"sigma": np.zeros(SHAPE)}, "above 0"),
        ({"sigma": np.ones((6, 2, 16))}, "does not broadcast"),
        ({"cube": np.ones((16, 16)), "batch_axes": 0, "sigma": np.ones(16)}, "for each fit or"),
        ({"runs": 2}, "runs cannot be used with batch_axes"),
    ],
)
def test_mistakes_name_their_remedy(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fit(**{"cube": image()} | options)


def test_a_numpy_model_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"jax\.numpy in place of numpy"):
        hde.fit(lambda p, t: decay(p, t, np), TIMES, image(), BOUNDS, batch_axes=(0, 1))


@pytest.mark.slow
def test_a_checkpoint_knows_the_code_of_the_constraints(tmp_path):
    options = {"checkpoint": tmp_path / "maps.npz", "max_evals": 200, "algorithm": "dhde"}
    fit(image(), constraints=NonlinearConstraint(lambda p: p["life"], 0, 900), **options)
    with pytest.raises(ValueError, match="other code, data or settings"):
        fit(image(), constraints=NonlinearConstraint(lambda p: p["height"], 0, 900), **options)


@pytest.mark.slow
def test_a_checkpoint_notices_a_change_in_a_file_that_the_model_reads(tmp_path):
    name = str(tmp_path / "gain.npy")

    def fit_with(gain):
        np.save(name, gain)
        options = {"batch_axes": (0, 1), "checkpoint": tmp_path / "maps.npz"}
        return hde.fit(lambda p, t: np.load(name) * decay(p, t), TIMES, image(), BOUNDS, **options)

    np.testing.assert_array_equal(fit_with(1.0).fun, fit_with(1.0).fun)
    with pytest.raises(ValueError, match="other code, data or settings"):
        fit_with(1.001)


@pytest.mark.slow
def test_a_first_pixel_without_sigma_or_bounds_fails_alone():
    sigma, most = np.ones(SHAPE), np.full(SHAPE, 1000.0)
    sigma[0, 0], most[0, 1] = np.inf, np.nan
    bounds = BOUNDS | {"life": (5, most), "level": hde.Integer(0, 60)}
    with jax.numpy_dtype_promotion("standard"):  # for the model's integer
        maps = fit(image(), bounds, sigma=sigma, algorithm="dhde", max_evals=3000)
    assert not maps.success[0, :2].any()
    assert (maps.fun[0, 2:] < 16 * 20**2).all()  # the others are fitted down to their noise
    assert "nothing to fit" in str(maps[0, 0]).replace("\n", " ")
    assert maps.x["level"].min() >= 0


@pytest.mark.slow
def test_bounds_as_long_as_the_batch_are_shared_or_else_in_doubt():
    def line(p, t):
        return p[0] + p[1] * t

    ys, box = np.stack([1 + TIMES / 100, 2 - TIMES / 100]), hde.Box(np.full(2, -5), np.full(2, 5))
    maps = hde.fit(line, TIMES, ys, box, batch_axes=0)
    np.testing.assert_allclose(maps.x, [[1, 0.01], [2, -0.01]])
    with pytest.raises(ValueError, match="another batch axis of length 1"):
        hde.fit(lambda p, t: jnp.sum(p) * t, TIMES, ys, box, batch_axes=0)
