"""`pareto` against fronts that are known exactly, with moocore as the measure."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from helpers import Log, assert_identical
from scipy.optimize import LinearConstraint, NonlinearConstraint

import hde_jax as hde

BOX = [(-2, 2)] * 3
SMALL = {"size": 30, "max_evals": 1500}


def two_spheres(x, scale=1.0):
    """On its front, the square roots of the two add up to 1."""
    return (x @ x) / 3, scale * ((x - 1) @ (x - 1)) / 3


def octant(x, count):
    """Its front is the unit sphere's positive part."""
    angles = x[: count - 1] * jnp.pi / 2
    cosines = jnp.cumprod(jnp.append(1.0, jnp.cos(angles)))
    return (1 + ((x[count - 1 :] - 0.3) ** 2).sum()) * cosines * jnp.append(jnp.sin(angles), 1.0)


def assert_is_front(front, fun, size):
    assert front.success == (front.status != hde.Status.INTERRUPTED)
    assert 1 <= len(front.fun) == front.count <= size
    assert moocore.is_nondominated(front.fun).all()
    assert (np.diff(front.fun[:, 0]) >= 0).all()
    np.testing.assert_allclose(front.fun, [fun(x) for x in front.x], rtol=1e-12, atol=1e-14)


def assert_covers_two_spheres(values):
    roots = np.sqrt(values)
    np.testing.assert_allclose(roots.sum(1), 1, atol=0.02)
    assert values.min(0).max() < 1e-3
    steps = np.linalg.norm(np.diff(values, axis=0), axis=1)
    assert steps.max() < 5 * steps.mean()


@pytest.mark.parametrize("scale", [1.0, 1e-12, 1e12])
def test_a_python_function_gives_an_even_front_in_any_units(scale):
    log = Log(two_spheres)
    front = hde.pareto(hde.External(log), BOX, args=(scale,), **SMALL)
    assert_is_front(front, lambda x: two_spheres(x, scale), 30)
    assert front.count == 30
    assert_covers_two_spheres(front.fun / [[1, scale]])
    assert front.nfev == len(log.points) == 1500
    assert np.abs(log.points).max() <= 2


@pytest.mark.slow
def test_runs_come_within_a_percent_of_an_even_exact_front():
    front = hde.pareto(two_spheres, BOX, runs=8, size=30, max_evals=3000)
    assert front.fun.shape == (8, 30, 2)
    assert len(np.unique(front.fun[:, 15, 0])) == 8
    shares = np.linspace(0, 1, 30)
    even = moocore.hypervolume(np.column_stack([shares**2, (1 - shares) ** 2]), ref=[1, 1])
    for values in front.fun:
        assert_covers_two_spheres(values)
        assert moocore.hypervolume(values, ref=[1, 1]) > 0.99 * even
    assert front.to_frame().loc[7].shape == (30, 5)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 5])
@pytest.mark.usefixtures("x64")
def test_a_concave_front_is_covered_to_its_corners(count):
    front = hde.pareto(octant, [(0, 1)] * 7, args=(count,), max_evals=10_000)
    assert_is_front(front, lambda x: octant(x, count), 100)
    assert np.median(np.linalg.norm(front.fun, axis=1)) < 1.01
    assert front.fun.min(0).max() < 1e-3
    assert front.fun.max(0).min() > 0.9
    draws = np.abs(np.random.default_rng(0).normal(size=(100, count)))
    scattered, corner = draws / np.linalg.norm(draws, axis=1)[:, None], [1.1] * count
    assert moocore.hypervolume(front.fun, ref=corner) > moocore.hypervolume(scattered, ref=corner)


@pytest.mark.slow
def test_it_works_under_jit_and_vmap_and_has_no_derivative():
    def solve(scale):
        return hde.pareto(two_spheres, BOX, args=(scale,), **SMALL)

    scales = jnp.array([1.0, 1e6])
    fronts = jax.jit(jax.vmap(solve))(scales)
    assert fronts.x.shape == (2, 30, 3)
    for values, scale in zip(np.asarray(fronts.fun), scales.tolist(), strict=True):
        assert_covers_two_spheres(values / [[1, scale]])
    with pytest.raises(TypeError, match="no derivatives"):
        jax.make_jaxpr(jax.grad(lambda scale: solve(scale).fun.sum()))(1.0)


@pytest.mark.slow
def test_a_lattice_gives_exactly_its_undominated_points():
    prices = {"oak": 3.0, "pine": 1.0, None: 7.0}

    def design(p):
        return p["beams"] * prices[p["kind"]], 1 / (p["beams"] * prices[p["kind"]] ** 1.2)

    bounds = {"kind": hde.Choice(list(prices)), "beams": hde.Integer(1, 9)}
    front = hde.pareto(hde.External(design, cache=True), bounds, max_evals=1500)
    every = np.array([design({"beams": n, "kind": k}) for n in range(1, 10) for k in prices])
    np.testing.assert_allclose(front.fun, np.unique(moocore.filter_dominated(every), axis=0))
    frame = front.to_frame(["cost", "sag"])
    assert list(frame) == ["kind", "beams", "cost", "sag"]
    with pytest.raises(ValueError, match="repeats a column"):
        front.to_frame(["kind", "sag"])
    assert frame.beams.dtype.kind == "i"
    np.testing.assert_allclose([design(row) for _, row in frame.iterrows()], front.fun)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrap", "upper"),
    [(hde.External, np.inf), (lambda fun: fun, 1)],
    ids=["inequality in Python", "traced equality"],
)
def test_a_curved_constraint_becomes_the_front(wrap, upper):
    circle = NonlinearConstraint(lambda x: x @ x, 1, upper)
    front = hde.pareto(wrap(lambda x: x), [(0, 2)] * 2, constraints=circle, size=20, max_evals=6000)
    assert_is_front(front, lambda x: x, 20)
    radii = (front.x**2).sum(1)
    assert radii.min() >= 1 - 1.01e-6 * (upper == 1)
    assert radii.max() < 1.02
    assert np.diff([0, *np.arctan2(*front.x.T), np.pi / 2]).max() < 0.3


@pytest.mark.slow
def test_it_says_so_when_nothing_is_feasible():
    beyond = LinearConstraint([1, 1, 1], 7, np.inf)
    with pytest.warns(RuntimeWarning, match="There is no front. No point met the constraints"):
        front = hde.pareto(hde.External(two_spheres), BOX, constraints=beyond, **SMALL)
    assert (front.success, front.status) == (False, hde.Status.INFEASIBLE)
    np.testing.assert_allclose(front.x, [[2, 2, 2]], atol=1e-3)
    with pytest.raises(ValueError, match="no front to draw"):
        hde.plot.front(front)


@pytest.mark.parametrize(
    "failure", [np.array(np.nan), (np.nan, -1.0), (-1.0, np.inf), ZeroDivisionError]
)
@pytest.mark.filterwarnings("ignore:The objective failed at")
def test_failures_rank_last(failure):
    def fragile(x):
        if x[0] < 0.5 and failure is ZeroDivisionError:
            raise failure
        return failure if x[0] < 0.5 else two_spheres(x)

    log = Log(fragile)
    front = hde.pareto(hde.External(log, on_error="skip"), BOX, x0=[0, 0, 0], **SMALL)
    assert_is_front(front, two_spheres, 30)
    assert 0.5 <= front.x[:, 0].min() < 0.52
    assert front.nfev == len(log.points)
    assert front.failures == len(log.points) - len(log.values)


def test_nothing_finite_gives_a_warning_or_an_error():
    with pytest.warns(RuntimeWarning, match="There is no front. The objective was NaN"):
        assert not hde.pareto(hde.External(lambda x: (1, np.nan)), BOX, **SMALL).success
    with pytest.raises(ValueError, match="number of objectives is unknown"):
        hde.pareto(hde.External(lambda x: np.nan), BOX, **SMALL)


@pytest.mark.filterwarnings("ignore:The objective failed at")
def test_the_search_goes_on_after_whole_batches_have_failed():
    seen = []

    def late(x):
        seen.append(x)
        return two_spheres(x) if len(seen) > 45 else np.nan

    front = hde.pareto(hde.External(late), BOX, size=30, max_evals=300)
    assert_is_front(front, two_spheres, 30)
    assert front.nfev == len(seen) == 300
    assert len(np.unique(seen[:48], axis=0)) == 48


@pytest.mark.slow
def test_an_error_among_the_first_calls_loses_none_before_it(tmp_path):
    x0, calls = np.linspace([0, 0, 0], [1, 1, 1], 4), []

    def solve(is_broken):
        def fun(x):
            calls.append(x)
            if is_broken and x[0] == 1:
                raise OSError("The disk is full.")
            return two_spheres(x)

        with ThreadPoolExecutor(4) as pool:
            external = hde.External(fun, workers=pool)
            return hde.pareto(external, BOX, x0=x0, checkpoint=tmp_path / "front.npz", **SMALL)

    with pytest.raises(OSError, match="disk") as caught:
        solve(is_broken=True)
    np.testing.assert_array_equal(caught.value.hde_result.x, x0[:3])
    assert solve(is_broken=False).nfev == 1500
    before = len(calls)
    assert solve(is_broken=False).nfev == 1500
    assert (
        np.array(calls[before:]).tolist().count(x0[1].tolist()) == 1
    )  # as a probe, and not to count again


@pytest.mark.parametrize("budget", [41, 99, 150])
def test_the_ends_are_the_best_of_all_the_points_seen(budget):
    log = Log(two_spheres)
    front = hde.pareto(hde.External(log), BOX, size=30, max_evals=budget)
    np.testing.assert_array_equal(front.fun.min(0), np.min(log.values, axis=0))


@pytest.mark.slow
def test_a_surface_grows_from_an_edge_to_which_most_of_the_box_leads():
    front = hde.pareto(
        lambda x: octant(x.at[:2].power(50), 3), [(0, 1)] * 7, runs=12, max_evals=8000
    )
    assert ((front.fun > 0.2).all(2).sum(1) > 30).all()


@pytest.mark.slow
def test_a_penalty_does_not_flatten_a_surface():
    def penalised(x, penalty):
        values = ((x[None] - jnp.eye(3, 5)) ** 2).sum(1) / 2
        return jnp.where(x[1] > 0.95, penalty, values[0]), values[1], values[2]

    def volume(penalty):
        front = hde.pareto(penalised, [(0, 1)] * 5, args=(penalty,), max_evals=10_000)
        return moocore.hypervolume(front.fun, ref=[1.1] * 3)

    assert min(map(volume, (10.0, 1e6))) > 0.97 * volume(np.inf)


def test_every_point_of_x0_is_evaluated_first():
    x0, log = np.linspace([0, 0, 0], [1, 1, 1], 27), Log(two_spheres)
    front = hde.pareto(hde.External(log), BOX, x0=x0, size=30, max_evals=27)
    np.testing.assert_array_equal(log.points, x0)
    np.testing.assert_array_equal(front.x, x0)


def test_a_batched_function_gives_the_same_front():
    rows = hde.External(lambda points: np.array([two_spheres(x) for x in points]), batched=True)
    assert_identical(*(hde.pareto(f, BOX, **SMALL) for f in (rows, hde.External(two_spheres))))


@pytest.mark.slow
def test_workers_share_the_batches():
    front = hde.pareto(hde.External(lambda x: two_spheres(x), workers=2), BOX, **SMALL)
    assert_covers_two_spheres(front.fun)


def test_a_run_resumes_after_an_error_as_if_it_had_not_stopped(tmp_path):
    calls, settings = [], {"scale": 1.0}

    def crashes_once(x):
        calls.append(x)
        if len(calls) == 703:
            raise OSError("The disk is full.")
        return two_spheres(x, settings["scale"])

    options = {"bounds": BOX, "checkpoint": tmp_path / "front.npz", **SMALL}
    with pytest.raises(OSError, match="disk") as caught:
        hde.pareto(hde.External(crashes_once), **options)
    assert caught.value.hde_result.nfev == 702
    assert_is_front(caught.value.hde_result, two_spheres, 30)
    settings["scale"] = 1.01
    with pytest.raises(ValueError, match="give other values"):
        hde.pareto(hde.External(crashes_once), **options)
    settings["scale"] = 1.0
    resumed = hde.pareto(hde.External(crashes_once), **options)
    assert_identical(resumed, hde.pareto(hde.External(two_spheres), BOX, **SMALL))


@pytest.mark.lowest
def test_a_callback_sees_fronts_and_progress_shows_their_size(capsys):
    seen = []

    def watch(front):
        seen.append(front)
        return front.nfev > 300

    front = hde.pareto(hde.External(two_spheres), BOX, callback=watch, progress=True, **SMALL)
    assert front.status == hde.Status.STOPPED_BY_CALLBACK
    for each in seen[::10]:
        assert_is_front(each, two_spheres, 30)
    assert f"{front.count} on the front" in capsys.readouterr().err
    assert "fun[1]: from" in repr(front)


@pytest.mark.slow
def test_a_fixed_cost_does_not_hide_the_front():
    offset = hde.External(lambda x: np.array(two_spheres(x)) + np.array([0, 1e8]))
    values = hde.pareto(offset, BOX, **SMALL).fun - [[0, 1e8]]
    np.testing.assert_allclose(np.sqrt(values).sum(1), np.ones(30), atol=0.07)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda x: x[0], {}, "use hde_jax.minimize"),
        (lambda x: (), {}, "two or more numbers"),
        (lambda x: {"cost": x[0], "mass": x[1]}, {}, "tuple, list or vector"),
        (lambda x: (x[0], x[1:]), {}, r"index 1 returned an array of shape \(2,\)"),
        (lambda x: x, {"size": 2}, "size=2 cannot hold"),
        (lambda x: x, {"x0": np.zeros((101, 3))}, "more than size=30"),
        (hde.Noisy(lambda x, key: x), {}, "luckiest"),
        (hde.External(lambda x: x, asynchronous=True), {}, "Leave it out"),
        (hde.External(lambda x: 1.0), {}, "use hde_jax.minimize"),
        (hde.External(lambda x: x[: 2 + (x[0] > 1.5)]), {"x0": [0, 0, 0]}, "2 values at one point"),
        (hde.External(lambda xs: (xs[:, 0], xs[:, 1]), batched=True), {}, "column_stack"),
    ],
)
def test_bad_input_names_the_remedy(fun, options, message):
    with pytest.raises(ValueError, match=message):
        hde.pareto(fun, BOX, **SMALL | options)


@pytest.mark.parametrize("fun", [two_spheres, lambda x: x, hde.External(lambda x: [1.0, 2.0])])
def test_minimize_points_to_pareto(fun):
    with pytest.raises((TypeError, ValueError), match=r"use hde_jax\.pareto"):
        hde.minimize(fun, BOX, algorithm="dhde", max_evals=60)


@pytest.mark.parametrize("count", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 4))])
def test_the_plot_shows_every_point_and_keeps_names_as_text(count):
    fun = hde.External(lambda x: [*two_spheres(x), x[0], -x[0]][:count])
    front, names = hde.pareto(fun, BOX, **SMALL), ["$ a $", "b", "c", "d"][:count]
    figure = hde.plot.front(front, names)
    figure.canvas.draw()
    axes = figure.axes[0]
    if count == 4:
        shown = np.array([line.get_ydata() for line in axes.lines[:30]])
        np.testing.assert_array_equal(shown.argmin(0), front.fun.argmin(0))
    else:
        shown = axes.lines[0].get_xydata() if count == 2 else axes.collections[0].get_offsets()
        np.testing.assert_array_equal(shown, front.fun[:, :2])
        assert axes.get_xlabel() == r"\$ a \$"


@pytest.mark.parametrize("count", [2, 3, 4])
def test_hypervolume_is_moocores(count):
    fun = hde.External(lambda x: np.abs(x) / np.linalg.norm(x))
    front = hde.pareto(fun, [(0.1, 1)] * count, size=30, max_evals=100)
    for reference in ([1.1] * count, [0.8] * count):  # the second leaves some points out
        expected = moocore.hypervolume(front.fun, ref=reference)
        assert front.hypervolume(reference) == pytest.approx(expected, rel=1e-12)
    with pytest.raises(ValueError, match=f"Pass {count} finite numbers"):
        front.hypervolume([1.0])


@pytest.mark.parametrize(
    ("second", "expected"), [([90, 10, 6, 3, 0], 1), ([90, 85, 75, 45, 0], 3), ([8, 6, 4, 2, 0], 2)]
)
def test_the_knee_bulges_most_or_else_is_the_most_even(second, expected):
    fun = hde.External(lambda p: (p["n"] + 0.0 * p["x"], second[p["n"]]))
    bounds = {"n": hde.Integer(0, 4), "x": (0, 1)}
    assert hde.pareto(fun, bounds, max_evals=100).knee() == expected


def share_of_volume(values, exact):
    low, high = exact.min(0), exact.max(0)
    found, whole = ((points - low) / (high - low) for points in (values, exact))
    return moocore.hypervolume(found, ref=[1.1] * 2) / moocore.hypervolume(whole, ref=[1.1] * 2)


@pytest.mark.slow
def test_the_front_of_subsets_of_one_size_is_found():
    costs = np.random.default_rng(1).integers(10, 100, (2, 40))
    exact = [np.zeros((1, 2)), *[np.empty((0, 2))] * 8]  # by the size of the subset
    for item in costs.T:
        for size in range(8, 0, -1):
            sums = np.concatenate([exact[size - 1] + item, exact[size]])
            exact[size] = moocore.filter_dominated(sums) if len(sums) else sums
    fun = hde.External(lambda x: x @ costs.T, batched=True)
    options = {"constraints": LinearConstraint(np.ones(40), 8, 8), "max_evals": 20_000}
    for seed in range(3):
        front = hde.pareto(fun, [hde.Integer(0, 1)] * 40, seed=seed, **options)
        assert share_of_volume(front.fun, exact[8]) > 0.98
