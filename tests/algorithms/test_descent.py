import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Log
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import hde_jax as hde
from hde_jax.algorithms.descent import active_set
from hde_jax.algorithms.descent.curvature import LARGEST_FULL, Curvature
from hde_jax.algorithms.descent.local_search import Descent

BOX = np.array([(-2.0, 2.0)] * 4)


def with_gradients(fun):
    return fun


@jax.custom_jvp
def without_slope(value):
    return value


@without_slope.defjvp
def _(primals, tangents):
    raise NotImplementedError


def by_differences(fun):
    return lambda *args: without_slope(fun(*args))


EITHER_WAY = pytest.mark.parametrize(
    "way", [with_gradients, pytest.param(by_differences, marks=pytest.mark.slow)]
)
DESCENT = Descent()


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def disguised(x, stretch, scale, offset):
    """Not a number beyond x[0] = 1.5."""
    return jnp.where(x[0] / stretch > 1.5, jnp.nan, offset + scale * valley(x / stretch))


def descend(way, box=BOX, stretch=1.0, scale=1.0, offset=0.0, algorithm=DESCENT):
    args = tuple(map(np.float64, (stretch, scale, offset)))
    result = hde.minimize(
        way(disguised), stretch * box, args=args, algorithm=algorithm, max_evals=3000, runs=4
    )
    return np.asarray(result.x) / stretch


@EITHER_WAY
class TestOneProgram:
    @pytest.mark.parametrize(
        ("stretch", "scale"), [(1, 1), (1, 1e-12), (1, 1e200), (1e-9, 1), (1e9, 1e-200)]
    )
    def test_the_units_do_not_matter(self, way, stretch, scale):
        np.testing.assert_allclose(descend(way, stretch=stretch, scale=scale), 1, atol=1e-6)

    def test_a_large_offset_costs_only_the_digits_that_it_hides(self, way):
        np.testing.assert_allclose(descend(way, offset=1e6), 1, atol=1e-3)

    def test_bounds_and_a_fixed_coordinate_agree_with_scipy(self, way):
        box = np.array([(0, 0.7), (0, 2), (0.3, 0.3), (0.2, 2)])
        expected = optimize.minimize(optimize.rosen, box.mean(1), bounds=box, tol=1e-14).x
        for x in descend(way, box):
            np.testing.assert_allclose(x, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("width", [4, 20])
def test_any_width_finds_the_optimum(width):
    algorithm = hde.AdaptiveHDE(searches=["descent"], width=width, gradients=False)
    np.testing.assert_allclose(descend(with_gradients, algorithm=algorithm), 1, atol=1e-6)


def test_points_stay_in_the_box_and_integers_get_no_differences():
    log = Log(lambda x: np.sum((x - [3, 0.4, -3]) ** 2))
    result = hde.minimize(
        hde.External(log),
        [(-1, 1), (-2, 2), (-1, 1)],
        integrality=[False, True, False],
        x0=[1, 2, 0],
        algorithm=Descent(),
        max_evals=200,
    )
    points = np.array(log.points)
    assert result.nfev == len(points) == 200
    assert np.abs(points[:, [0, 2]]).max() == 1
    np.testing.assert_array_equal(points[1:3] != points[0], [[1, 0, 0], [0, 0, 1]])
    np.testing.assert_array_equal(points[:6, 1], 2)
    np.testing.assert_array_equal(result.x, [1, 0, -1])


class OneDescent(Descent):
    def converged(self, state):
        return self.is_over(state)


def useless(x, kind):
    noise = jnp.sum(x**2) + jnp.sin(1e15 * jnp.sum(x * jnp.arange(1.0, 5.0)))
    return jnp.stack([0 * x[0], jnp.sum(jnp.floor(3 * x) ** 2), noise, jnp.nan * x[0]])[kind]


@pytest.mark.slow
@pytest.mark.parametrize("kind", range(4), ids=["plateau", "steps", "noise", "nan"])
def test_a_descent_soon_ends_where_slopes_are_of_no_use(kind):
    fun, args = by_differences(useless), (jnp.int32(kind),)
    result = hde.minimize(fun, BOX, args=args, algorithm=OneDescent(), runs=20)
    assert np.median(result.nfev) <= 40 * len(BOX)


@pytest.mark.usefixtures("x64")
def test_limited_memory_is_bfgs_over_the_last_ten_steps():
    random, dim = np.random.default_rng(0), LARGEST_FULL + 1
    moves = random.normal(size=(13, dim))
    changes = moves * random.uniform(1, 9, dim)
    curvature, updated = Curvature.unknown(dim, jnp.float64), jax.jit(Curvature.update)
    for move, change in zip(moves, changes, strict=True):
        curvature = updated(curvature, move, change, True, 1.0)
    root = float(curvature.scale) ** 0.5  # SciPy starts from the identity
    expected = (
        root**2 * optimize.LbfgsInvHessProduct(moves[3:] / root, changes[3:] * root).todense()
    )
    np.testing.assert_allclose(
        jax.jit(Curvature.times)(curvature, np.eye(dim)), expected, atol=1e-12
    )
    assert max(leaf.size for leaf in jax.tree.leaves(curvature)) == 10 * dim


@jax.jit
def projected(free, rows, lower, upper):
    programme = active_set.QuadraticProgram(
        free, rows, rows, lower, upper, jnp.full(len(rows), 1e-10)
    )
    return active_set.solve(programme, active_set.ActiveSet.empty(8, free.dtype), jnp.bool(True))


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.integers(0, 2**31))
@pytest.mark.usefixtures("x64")
def test_the_quadratic_programme_meets_the_conditions_for_an_optimum(seed):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(9, 4))
    rows[1] = rows[0]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    inside, free = rows @ random.normal(size=4), 3 * random.normal(size=4)
    lower, upper = inside - random.choice([0, 1, np.inf], 9), inside + random.choice([0, 1], 9)
    move, active = jax.device_get(projected(free, rows, lower, upper))
    values = rows @ move
    assert (np.maximum(lower - values, values - upper) < 1e-8).all()
    np.testing.assert_allclose(free - move, active.multipliers @ rows[active.indices], atol=1e-8)
    pushes, held = active.multipliers != 0, active.indices
    limits = np.where(active.multipliers > 0, upper[held], lower[held])
    np.testing.assert_allclose(values[held][pushes], limits[pushes], atol=1e-8)


def hock_schittkowski_71(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


@EITHER_WAY
def test_curved_constraints_are_followed_to_a_strictly_feasible_optimum(way):
    constraint = NonlinearConstraint(lambda x: jnp.stack([x.prod(), x @ x]), [25, 40], [np.inf, 40])
    result = hde.minimize(
        way(hock_schittkowski_71),
        [(1, 5)] * 4,
        constraints=constraint,
        equality_tolerance=1e-9,
        algorithm=DESCENT,
        max_evals=1000,
        runs=5,
    )
    assert result.success.all()
    assert (result.violation == 0).all()
    # NumPy multiplies in another order than XLA, which can change the last digit.
    assert (np.prod(np.asarray(result.x), axis=1) >= np.nextafter(25, 0)).all()
    np.testing.assert_allclose(result.fun, 17.0140173, atol=1e-7)


def portfolio(dim):
    random = np.random.default_rng(dim)
    factors = random.normal(0.1, 0.05, (dim, 3))
    covariance = factors @ factors.T + np.diag(random.uniform(0.1, 0.3, dim) ** 2)
    constraint = LinearConstraint([np.ones(dim), random.uniform(0, 0.2, dim)], [1, 0.15], [1, 0.15])
    optimum = optimize.minimize(
        lambda w: (w @ covariance @ w, 2 * covariance @ w),
        np.full(dim, 1 / dim),
        jac=True,
        bounds=[(0, 1)] * dim,
        constraints=constraint,
        tol=1e-14,
    )
    return covariance, constraint, optimum.fun


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "dtype", "error"), [(30, "float32", 1e-4), (130, "float64", 1e-6)])
def test_a_portfolio_agrees_with_slsqp(dim, dtype, error):
    covariance, constraint, optimum = portfolio(dim)
    result = hde.minimize(
        lambda w: w @ covariance.astype(dtype) @ w,
        [(0, 1)] * dim,
        constraints=constraint,
        equality_tolerance=error / 100 if dtype == "float32" else 1e-10,
        algorithm=Descent(),
        max_evals=500,
        dtype=dtype,
    )
    assert result.success
    assert result.fun == pytest.approx(optimum, rel=error)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_constraints_lead_to_where_the_objective_is_defined_or_as_near_as_they_can():
    def solve(radius):
        ball = NonlinearConstraint(lambda x: jnp.sum((x - 1) ** 2), -np.inf, radius)
        return hde.minimize(
            lambda x: x.sum() + 0 * jnp.sqrt(0.02 - jnp.sum((x - 1) ** 2)),
            BOX,
            constraints=ball,
            algorithm=Descent(),
            max_evals=300,
        )

    possible, impossible = jax.device_get([jax.jit(solve)(radius) for radius in (0.01, -1.0)])
    assert possible.success
    assert possible.fun == pytest.approx(3.8, abs=1e-9)
    assert not impossible.success
    assert impossible.violation == pytest.approx(1, abs=1e-3)
