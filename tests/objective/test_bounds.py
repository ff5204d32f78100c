"""Boxes, starting points, integers and structured parameters."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SMALL, SQUARE, Log, assert_identical, job_of, sphere
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import Bounds

import hde_jax as hde
from hde_jax import versions


@pytest.mark.parametrize("dim", [1, 2])
def test_every_form_of_bounds_gives_the_same_result(dim):
    pairs = [(-1, 2)] * dim
    forms = [
        tuple(map(list, pairs)),
        zip([-1.0] * dim, [2.0] * dim, strict=True),
        np.array(pairs),
        jnp.array(pairs, "float32"),
        Bounds([-1] * dim, [2] * dim),
        hde.Box([-1] * dim, 2),
    ]
    expected = hde.minimize(sphere, pairs, algorithm=SMALL, max_evals=200)
    for bounds in forms:
        assert_identical(hde.minimize(sphere, bounds, algorithm=SMALL, max_evals=200), expected)


@pytest.mark.slow
def test_equal_bounds_fix_a_parameter():
    log = Log()
    hde.minimize(hde.External(log), [(1, 1), (0, 2)], max_evals=3000, polish=True)
    assert {point[0] for point in log.points} == {1}
    result = hde.minimize(hde.External(Log()), [(1, 1), (0.1, 0.1)], max_evals=3000, polish=True)
    assert (result.x.tolist(), result.success) == ([1, 0.1], True)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (2, 1)], r"\(2.0, 1.0\) for x\[1\] are reversed"),
        ([(0, np.nan)], r"x\[0\] are not finite"),
        ([(0, 1), (-np.inf, 0)], r"x\[1\] are not finite"),
        ([(0, 1), (0, None)], r"x\[1\] are \(0, None\)"),
        ([], "empty"),
        ([(0, 1), (0, 1, 2)], r"x\[1\] are \(0, 1, 2\)"),
        ((0, 1), r"x\[0\] are 0"),
        ([(-1e308, 1e308)], r"x\[0\] are too wide"),
        (hde.Box({"a": np.array([0, 2])}, {"a": 1}), r"x\['a'\]\[1\] are reversed"),
        (hde.Box({"a": 0}, {"b": 1}), "does not match"),
        (hde.Box([0, 0], [1, 1, 1]), r"shape \(2,\) and upper \(3,\)"),
        (None, "bounds=None"),
        ({(5, 6), (0, 1)}, "Pass a list of"),
        ({"width": {16, 64}}, r"x\['width'\] are \{"),
        ([{0: 5, 1: 7}], r"x\[0\] are \{0: 5"),
        ({"w": [(0, 1), (10, 20)]}, r"x\['w'\].*may be \(lower, upper\)"),
        ({"w": [[0, 5], [1, 5]]}, r"x\['w'\].*may be \(lower, upper\)"),
    ],
)
def test_bad_bounds_name_the_coordinate(bounds, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        hde.minimize(sphere, bounds)
    assert not compilations


def test_bounds_beyond_float32_are_an_error():
    with pytest.raises(ValueError, match="too wide for float32"):
        hde.minimize(sphere, [(-3e38, 3e38)], dtype="float32")


def test_bad_traced_bounds_fail_only_their_own_run():
    solve = jax.vmap(lambda high: hde.minimize(sphere, [(-1.0, high)], algorithm=SMALL))
    result = solve(jnp.array([1.0, -2.0, jnp.inf]))
    assert result.success.tolist() == [True, False, False]
    assert (result.status[1:] == hde.Status.INVALID_BOUNDS).all()


SIDES = st.floats(-1e37, 1e37) | st.floats(-10, 10)


@given(
    st.lists(st.tuples(SIDES, SIDES), min_size=1, max_size=3),
    st.booleans(),
    st.integers(1, 400),
)
@pytest.mark.slow
def test_every_point_is_in_the_box_and_counted(pairs, x64, budget):
    algorithm = "auto" if len(pairs) == 3 else "nsde"
    lower, upper = np.sort(pairs, axis=1).T
    log = Log(lambda x: float(x[0]))
    with versions.enable_x64(x64):
        result = hde.minimize(
            hde.External(log), hde.Box(lower, upper), max_evals=budget, algorithm=algorithm
        )
    points = np.array(log.points)
    assert len(points) == int(result.nfev) == budget
    assert float(result.fun) == min(log.values)
    # Only a box with no normal number of this precision in it may be left, by rounding.
    spacing = np.spacing(np.abs(lower).astype(points.dtype)) + np.finfo(points.dtype).tiny
    margin = np.where(upper - lower < spacing, spacing, 0)
    assert ((points >= lower - margin) & (points <= upper + margin)).all()


def test_float32_rounds_the_box_inward():
    for optimize, edge in ((hde.minimize, 0.1), (hde.maximize, 0.7)):
        x = float(optimize(lambda x: x[0], [(0.1, 0.7)], algorithm=SMALL, dtype="float32").x[0])
        assert 0.1 <= x <= 0.7
        assert x == pytest.approx(edge, abs=1e-6)


@pytest.mark.slow
def test_each_coordinate_is_found_to_its_own_scale():
    scales = np.array([1e-9, 1e-3, 1.0, 1e9])
    result = hde.minimize(lambda x: sphere(x / scales - 0.3), hde.Box(0, scales))
    np.testing.assert_allclose(result.x, 0.3 * scales, rtol=1e-7)


@pytest.mark.parametrize("algorithm", [pytest.param("auto", marks=pytest.mark.slow), "ode"])
def test_starting_points_are_evaluated_as_given(algorithm):
    for x0 in ([0.2], [[0.2], [0.9], [0.37]], np.linspace(0.2, 0.9, 17)[:, None]):
        log = Log(lambda x: 1.0 if x[0] != 0.2 else 0.0)
        result = hde.minimize(
            hde.External(log), [(0.2, 0.9)], x0=x0, max_evals=100, algorithm=algorithm
        )
        np.testing.assert_array_equal(log.points[: len(x0)], np.reshape(x0, (-1, 1)))
        assert result.fun == 0


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        ([0, 6], r"x\[1\] = 6.0, outside"),
        ([0, np.nan], r"x\[1\] = nan"),
        ([0, 0, 0], r"shape \(3,\)"),
        ([0], r"shape \(1,\)"),
        (np.zeros((21, 2)), "21 points, more than population_size=20"),
    ],
)
def test_bad_starting_points(x0, message):
    with pytest.raises(ValueError, match=message):
        hde.minimize(sphere, SQUARE, x0=x0, algorithm=SMALL)


def test_integers():
    log = Log(lambda x: (x**2).sum(axis=1))
    options = {"algorithm": hde.HDE(population_size=6000), "max_evals": 12_000}
    hde.minimize(hde.External(log, batched=True), [(0, 5), (0.5, 1.5)], integrality=True, **options)
    assert stats.chisquare(np.bincount(log.points[0][:, 0].astype(int))).pvalue > 1e-3
    assert set(np.concatenate(log.points)[:, 0]) == {0, 1, 2, 3, 4, 5}
    assert set(np.concatenate(log.points)[:, 1]) == {1}
    with pytest.raises(ValueError, match=r"\(0.2, 0.8\) for x\[0\] hold no integer"):
        hde.minimize(sphere, [(0.2, 0.8)], integrality=[True])


@dataclasses.dataclass(frozen=True)
class Plain:
    a: object
    b: object


class Named(NamedTuple):
    a: object
    b: object


@pytest.mark.parametrize(
    ("build", "parts"),
    [
        (lambda a, b: {"a": a, "b": b}, lambda x: (x["a"], x["b"])),
        (lambda a, b: [a, b], tuple),
        (Plain, lambda x: (x.a, x.b)),
        (Named, tuple),
    ],
    ids=["dict", "list", "dataclass", "namedtuple"],
)
@pytest.mark.parametrize("wrap", [lambda fun: fun, hde.External], ids=["traced", "python"])
def test_parameters_keep_their_structure(build, parts, wrap):
    def loss(x):
        assert type(x) is type(build(0, 0))
        a, b = parts(x)
        return ((a - np.array([[1.0, -2.0]])) ** 2).sum() + (b - 2.6) ** 2

    result = hde.minimize(
        wrap(loss),
        hde.Box(build(np.full((1, 2), -5), 0), build(np.full((1, 2), 5), 9)),
        integrality=build(False, True),
        x0=build(np.zeros((1, 2)), 4),
        algorithm=SMALL,
        max_evals=1500,
        runs=2,
    )
    assert [part.shape for part in parts(result.x)] == [(2, 1, 2), (2,)]
    a, b = parts(result.best().x)
    np.testing.assert_allclose(a, [[1, -2]], atol=1e-3)
    assert b == 3


def test_a_dict_of_pairs():
    result = hde.minimize(
        lambda x: x["up"] - x["down"], {"up": (1, 2), "down": (3, 4)}, algorithm=SMALL
    )
    assert result.x == pytest.approx({"up": 1, "down": 4})


@pytest.mark.parametrize(
    ("entry", "upper"),
    [
        ([(0, 1), (0, 1)], [1, 1]),
        ([[0, 5], [0, 1]], [5, 1]),
        ([[0, 0], [0, 2]], [0, 2]),
        ([(0, 1), (0, 2), (0, 3)], [1, 2, 3]),
        ([[0, 0], [1, 2]], [1, 2]),
        ([[0, 0, 0], [1, 2, 3]], [1, 2, 3]),
        (([0, 0], [0, 2]), [0, 2]),
    ],
)
def test_a_dict_takes_a_list_of_pairs_or_a_pair_of_arrays(entry, upper):
    space = job_of(hde.External(lambda p: 0.0), {"w": entry}).setup.space
    assert (space.lower.tolist(), space.upper.tolist()) == ([0] * len(upper), upper)


@pytest.mark.parametrize(
    "option", [{"integrality": [True, False]}, {"constraints": Bounds([0, 1], 2)}]
)
def test_positions_are_refused_where_jax_would_reorder_the_keys(option):
    with pytest.raises(ValueError, match="JAX sorts the bounds' keys"):
        hde.minimize(lambda x: x["n"], {"n": (0, 5), "alpha": (0, 5)}, **option)
