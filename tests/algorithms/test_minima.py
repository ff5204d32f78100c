"""The archive of minima: what a result lists, and when the default stops by itself."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sphere
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint

import hde_jax as hde
from hde_jax.algorithms.minima import Ends, Minima, with_ends

SQUARE = [(-5, 5)] * 2
# Himmelblau's four minima, as tabulated to six places
CORNERS = [(3, 2), (-2.805118, 3.131313), (-3.779310, -3.283186), (3.584428, -1.848127)]


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def tilted_wells(x):
    return (x[0] ** 2 - 4) ** 2 + x[0] + x[1] ** 2 + 10


def places(minima):
    return sorted(tuple(np.round(minimum.x, 4)) for minimum in minima)


@pytest.mark.parametrize("wrap", [lambda fun: fun, hde.External], ids=["traced", "external"])
def test_equal_minima_are_each_listed_once(wrap):
    result = hde.minimize(wrap(himmelblau), SQUARE)
    assert result.status == hde.Status.CONFIRMED
    assert "same best minimum" in result.message
    assert result.nfev < 5000
    np.testing.assert_allclose(places(result.minima), sorted(CORNERS), atol=1e-4)


def test_minima_are_best_first_and_keep_the_objectives_sign():
    low, _, high = np.sort(np.roots([4, 0, -16, 1]))
    result = hde.maximize(hde.External(lambda x: -tilted_wells(x)), SQUARE)
    best, other = result.minima
    np.testing.assert_array_equal(best.x, result.x)
    np.testing.assert_allclose([best.x, other.x], [[low, 0], [high, 0]], atol=1e-3)
    assert best.fun == result.fun
    assert other.fun == pytest.approx(-tilted_wells(other.x))


@pytest.mark.parametrize("limit", [{"max_evals": 20_000}, {"target": -1.0}])
def test_a_given_budget_or_target_keeps_the_run_going(limit):
    result = hde.minimize(himmelblau, SQUARE, **limit)
    assert (result.nfev, result.status) == (20_000, hde.Status.BUDGET_SPENT)


def test_a_study_gives_the_default_the_budget_of_the_others():
    study = hde.compare(["auto"], ["sphere"], runs=1, dim=2)
    assert (study.curve_nfev[..., -1] == 20_000).all()


@pytest.mark.slow
@pytest.mark.parametrize("gradients", [True, False])
def test_a_curved_valley_holds_one_minimum(gradients):
    def valley(x):
        return jnp.sum(1e4 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    algorithm = hde.AdaptiveHDE(gradients=gradients)
    result = hde.minimize(valley, [(-2, 2)] * 3, algorithm=algorithm, runs=20)
    assert [len(minima) for minima in result.minima] == [1] * 20
    assert (result.fun < 1e-8).all()


@pytest.mark.slow
def test_a_plateau_does_not_end_the_search_for_a_needle():
    def easom(x):
        return 1 - jnp.cos(x[0]) * jnp.cos(x[1]) * jnp.exp(-jnp.sum((x - jnp.pi) ** 2))

    result = hde.minimize(easom, [(-100, 100)] * 2, runs=20)
    assert (result.fun < 1e-8).all()
    assert all(fun < 1 for minima in result.minima for _, fun in minima)


@pytest.mark.slow
def test_ripples_in_a_wide_box_are_not_taken_for_one_minimum():
    def rastrigin(x):
        return jnp.sum((x - 3) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))

    assert (hde.minimize(rastrigin, [(-1e5, 1e5)] * 3, runs=20).fun < 1e-6).all()


@pytest.mark.slow
def test_only_feasible_minima_are_listed():
    upper_half = NonlinearConstraint(lambda x: x[1], 1, np.inf)
    result = hde.minimize(himmelblau, SQUARE, constraints=upper_half)
    assert all(x[1] >= 1 for x, _ in result.minima)
    np.testing.assert_allclose(places(result.minima[:2]), sorted(CORNERS[:2]), atol=1e-3)


def test_other_algorithms_list_their_best_point_if_it_has_a_value():
    options = {"algorithm": "dhde", "max_evals": 300}
    result = hde.minimize(hde.External(sphere), SQUARE, **options)
    assert [fun for _, fun in result.minima] == [result.fun]
    assert hde.minimize(hde.External(lambda x: np.nan), SQUARE, **options).minima == []


@pytest.mark.slow
def test_a_small_discrete_space_is_tried_out_once():
    metals, seen = ["tin", "lead", "zinc"], []

    def cost(p):
        seen.append((int(p["rows"]), p["metal"], int(p["gap"]), p["fixed"]))
        return hash((seen[-1][0], metals.index(p["metal"]), seen[-1][2])) % 1009

    bounds = {
        "rows": hde.Integer(-2, 4),
        "metal": hde.Choice(metals),
        "gap": hde.Integer(1, 5),
        "fixed": (0.5, 0.5),
    }
    result = hde.minimize(hde.External(cost), bounds)
    assert sorted(seen) == sorted(itertools.product(range(-2, 5), metals, range(1, 6), [0.5]))
    assert (result.nfev, result.status) == (105, hde.Status.EXHAUSTED)
    assert result.success
    assert result.fun == min(cost(dict(zip(bounds, row, strict=True))) for row in seen[:])


def test_a_finished_run_goes_on_when_it_is_given_a_budget(tmp_path):
    path = tmp_path / "run.npz"
    first = hde.minimize(hde.External(himmelblau), SQUARE, checkpoint=path)
    again = hde.minimize(hde.External(himmelblau), SQUARE, checkpoint=path)
    assert (again.nfev, places(again.minima)) == (first.nfev, places(first.minima))
    longer = hde.minimize(hde.External(himmelblau), SQUARE, checkpoint=path, max_evals=8000)
    assert first.nfev < longer.nfev == 8000


@pytest.mark.slow
def test_a_discrete_space_counts_as_used_up_only_once_it_was_listed(tmp_path):
    def solve(name, size, **options):
        bounds = [hde.Integer(0, size - 1)] * 2
        return hde.minimize(hde.External(sphere), bounds, checkpoint=tmp_path / name, **options)

    solve("random", 3, max_evals=12)
    assert solve("random", 3, stall_evals=50).status == hde.Status.STALLED
    solve("listed", 30, callback=lambda seen: seen.nfev > 100)
    assert solve("listed", 30, max_evals=1000).nfev == 1000


@pytest.mark.slow
def test_a_huge_penalty_does_not_make_all_minima_equal():
    def ripples(x):
        bumps = 0.02 * x @ x + 0.3 * jnp.sum(1 - jnp.cos(6 * x))
        return 1 + bumps + 1e30 * jnp.maximum(0, x @ x - 13) ** 2

    assert (hde.minimize(ripples, SQUARE, runs=20).fun < 1 + 1e-9).all()


@pytest.mark.slow
def test_a_kink_is_no_minimum():
    def ridge(x):
        return 100 * jnp.abs(x[1] - x[0] ** 2) + jnp.abs(1 - x[0])

    assert max(map(len, hde.minimize(ridge, SQUARE, runs=10).minima)) == 1


def in_a_thin_slab(x):
    return jnp.where(jnp.abs(x[2]) < 0.1, himmelblau(x) + x[2] ** 2, jnp.nan)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "dim", "limits", "gradients"),
    [
        (himmelblau, 3, NonlinearConstraint(lambda x: x[2] - x[0], 0, 0), True),
        (himmelblau, 2, NonlinearConstraint(lambda x: x @ x, 0, 30), False),
        (in_a_thin_slab, 3, (), True),
    ],
)
def test_minima_of_value_zero_are_all_listed(fun, dim, limits, gradients):
    options = {"algorithm": hde.AdaptiveHDE(gradients=gradients), "constraints": limits, "runs": 8}
    result = hde.minimize(fun, [(-5, 5)] * dim, **options)
    assert [len(minima) for minima in result.minima] == [len(CORNERS)] * 8


def walled_slope(x, weight, power):
    """Convex, so it has one minimum."""
    return x[0] + 2 * x[1] + weight * jnp.maximum(0, x @ x - 4) ** power


@pytest.mark.slow
@pytest.mark.parametrize("limits", [(), NonlinearConstraint(lambda x: x[0], -0.5, 9)])
@pytest.mark.parametrize("gradients", [True, False])
def test_a_descent_that_sticks_to_a_penalty_has_found_no_minimum(gradients, limits):
    options = {"algorithm": hde.AdaptiveHDE(gradients=gradients), "constraints": limits, "runs": 8}
    for penalty in [(1e6, 2.0), (1e9, 2.0), (1e12, 2.0), (1e9, 1.0)]:
        result = hde.minimize(walled_slope, [(-5, 5)] * 3, args=penalty, **options)
        assert [len(minima) for minima in result.minima] == [1] * 8


@pytest.mark.slow
def test_a_penalty_hides_no_minimum_that_lies_clear_of_it():
    def walled(x):
        return himmelblau(x) + 1e-6 * x[0] + 1e9 * jnp.maximum(0, x @ x - 26) ** 2

    for minima in hde.minimize(walled, SQUARE, runs=8).minima:
        np.testing.assert_allclose(places(minima), sorted(CORNERS), atol=1e-4)


@pytest.mark.slow
def test_a_huge_scale_makes_no_minima_of_a_valleys_floor():
    def valley(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    result = hde.minimize(valley, hde.Near(np.zeros(3), 1e6), runs=8)
    assert [len(minima) for minima in result.minima] == [1] * 8


@jax.jit
def add(minima, points, costs):
    ends = Ends(points, costs, jnp.ones(points.shape, bool))
    return with_ends(minima, ends, jnp.full(1, 0.5), jnp.inf)


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 20)), min_size=3, max_size=30))
def test_the_archive_holds_the_lowest_end_of_each_of_the_lowest_places(ends):
    ends, minima = ends[: len(ends) // 3 * 3], Minima.empty(jnp.zeros((4, 1)))
    for batch in np.array(ends, float).reshape(-1, 3, 2):
        minima = add(minima, batch[:, :1], batch[:, 1])
    lowest = {place: min(cost for p, cost in ends if p == place) for place, _ in ends}
    kept = np.isfinite(minima.costs)
    assert minima.costs[kept].tolist() == sorted(lowest.values())[:4]
    assert [lowest[place] for place in minima.points[kept, 0].tolist()] == sorted(lowest.values())[
        :4
    ]
    assert minima.found == min(len(lowest), 5)


@pytest.mark.slow
@pytest.mark.parametrize("argument", ["known", "x0"])
def test_good_points_from_an_earlier_run_hide_no_minima_and_let_it_stop(argument):
    fun = hde.External(lambda x: himmelblau(x) + 0.1 * x[0] + 1)
    table = hde.minimize(fun, SQUARE, record=True, max_evals=300).evaluations.to_frame()
    result = hde.minimize(fun, SQUARE, **{argument: table.nsmallest(20, "fun")})
    assert result.status == hde.Status.CONFIRMED
    assert len(result.minima) == len(CORNERS)
