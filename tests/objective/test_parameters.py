"""`Log`, `Integer` and `Choice`, and bounds in the forms that users try first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SMALL
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.stats import chisquare

import hde_jax as hde
from hde_jax import versions
from hde_jax.fingerprint import digest
from hde_jax.objective.constraints import evaluate_constraints
from hde_jax.objective.space import make_space
from hde_jax.settings import make_setup

MIXED = {
    "gain": (0, 2),
    "rate": hde.Log(1e-9, 1e3),
    "row": hde.Integer(0, 3),
    "width": hde.Choice([64, 8, 32]),
}
COSTS = np.array([3.0, 2.0, 0.0, 1.0])


def mixed_loss(p):
    smooth = (p["gain"] - 1.5) ** 2 + (p["rate"] / 2e-6 - 1) ** 2
    return smooth + jnp.asarray(COSTS)[p["row"]] + jnp.where(p["width"] == 8, 0.0, 1.0)


def space_of(bounds, x0=None):
    return make_space(bounds, None, x0)[0]


@pytest.mark.slow
def test_each_kind_arrives_and_returns_in_the_users_units():
    seen = []
    start = {"gain": 1.0, "rate": 1e-6, "row": 1, "width": 32}
    options = {"algorithm": SMALL, "max_evals": 4000, "runs": 3, "polish": True}
    result = hde.minimize(mixed_loss, MIXED, x0=start, callback=seen.append, **options)
    best = result.best().x
    assert (best["row"], type(best["row"]), best["width"]) == (2, int, 8)
    np.testing.assert_allclose([best["gain"], best["rate"]], [1.5, 2e-6], rtol=1e-6)
    assert result.x["width"].shape == (3,)
    assert np.isin(seen[0].population["width"], [64, 8, 32]).all()
    assert (seen[0].population["rate"] > 0).all()


def test_python_objective_gets_the_objects_themselves_and_x0_first():
    oak, steel = object(), {"density": 7.8}
    bounds = [hde.Choice([oak, steel, None]), hde.Integer(1, 3), hde.Log(1e-3, 1e3)]
    seen = []

    def cost(x):
        seen.append(x)
        return (x[0] is not steel) + [5, 0, 5][x[1] - 1] + np.log(x[2]) ** 2

    options = {"algorithm": SMALL, "max_evals": 600}
    result = hde.minimize(hde.External(cost), bounds, x0=(oak, 3, 1e-3), **options)
    assert seen[0] == [oak, 3, 1e-3]
    assert type(seen[0][1]) is int
    assert result.x[0] is steel
    assert result.x[1] == 2


@pytest.mark.slow
def test_kinds_work_under_jit_and_vmap_with_traced_bounds():
    def solve(most):
        rule = NonlinearConstraint(lambda p: p["gain"], 0, 1)
        bounds = MIXED | {"rate": hde.Log(1e-9, most)}
        return hde.minimize(mixed_loss, bounds, constraints=rule, algorithm=SMALL, max_evals=6000).x

    x = jax.jit(jax.vmap(solve))(jnp.array([1e-6, 1.0]))
    np.testing.assert_allclose(x["rate"], [1e-6, 2e-6], rtol=1e-3)
    np.testing.assert_allclose(x["gain"], 1, rtol=1e-3)
    assert x["width"].tolist() == [8, 8]


@pytest.mark.slow
def test_kinds_resume_from_a_checkpoint_that_knows_their_options(tmp_path):
    def solve(options, **more):
        bounds = {"name": hde.Choice(options), "rate": hde.Log(1e-6, 1)}
        fun = hde.External(lambda p: len(p["name"]) + p["rate"])
        return hde.minimize(fun, bounds, algorithm=SMALL, max_evals=200, **more)

    path = tmp_path / "saved.npz"
    solve(["abc", "a"], checkpoint=path, callback=lambda seen: seen.nfev >= 60)
    with pytest.raises(ValueError, match="its bounds"):
        solve(["abc", "b"], checkpoint=path)
    assert solve(["abc", "a"], checkpoint=path).x == solve(["abc", "a"]).x


@given(st.floats(-30, 30), st.floats(0, 5), st.booleans())
def test_log_stays_inside_its_bounds_and_round_trips(exponent, decades, is_double):
    low, high = 10.0**exponent, 10.0 ** (exponent + decades)
    with versions.enable_x64(is_double):
        space = space_of([hde.Log(low, high)])
    points = np.linspace(space.lower, space.upper, 9, dtype=space.dtype)
    decoded = space.decode(points, np).astype(float)
    tolerance = 200 * np.finfo(space.dtype).eps
    np.testing.assert_allclose(decoded[:, 0], np.geomspace(low, high, 9), rtol=tolerance)
    assert decades < 1e-6 or low <= decoded.min() <= decoded.max() <= high
    np.testing.assert_allclose(space.encode(space.decode(points, np), np), points, atol=tolerance)


def test_log_has_its_slope_on_the_bounds_too():
    space = space_of([hde.Log(1e-3, 10), (0, 1), hde.Integer(0, 3)])
    points = np.stack([space.lower, space.upper])
    _, slopes = jax.jit(lambda p: jax.jvp(space.decode, (p,), (jnp.ones_like(p),)))(points)
    np.testing.assert_allclose(slopes, [[1e-3, 1, 0], [10, 1, 0]])
    assert space.continuous.tolist() == [True, True, False]


@pytest.mark.parametrize("reach", [1, 6], ids=["inside", "clipped"])
def test_no_option_is_favoured_by_its_place(reach):
    space = space_of({"a": hde.Choice(range(4)), "b": (-9, 9)})
    points = 0.5 + reach * np.random.default_rng(0).uniform(-1, 1, (8000, 5))
    decoded = space.decode(np.clip(points, space.lower, space.upper), np)
    assert (decoded[:, :4].sum(1) == 1).all()
    assert chisquare(decoded[:, :4].sum(0)).pvalue > 0.01
    np.testing.assert_array_equal(space.decode(space.encode(decoded, np), np), decoded)


@pytest.mark.slow
def test_a_hidden_option_is_found_as_often_wherever_it_stands():
    def loss(p, costs):
        return costs[p["option"]] + jnp.sum(p["x"] ** 2)

    bounds = {"option": hde.Choice(range(7)), "x": (-np.ones(3), np.ones(3))}
    found = []
    for place in range(7):
        costs = np.where(np.arange(7) == place, 0, 0.05)
        options = {"algorithm": SMALL, "max_evals": 200, "runs": 300, "seed": place}
        found.append(
            (hde.minimize(loss, bounds, args=(costs,), **options).x["option"] == place).sum()
        )
    assert 60 < np.mean(found) < 270
    assert chisquare(found).pvalue > 0.01


def test_linear_constraint_gives_a_choice_one_column():
    bounds = [hde.Choice([10, 30, 20]), (0, 5), hde.Choice(["a", "b"])]
    rule = LinearConstraint([2, 1, 0], 0, 50)
    setup, rules, x0 = make_setup(bounds, algorithm=SMALL, constraints=rule, x0=[30, 4, "b"])
    violations, values = evaluate_constraints(rules, setup.space.layout, x0)
    assert (violations[0], values[0, 0]) == (14, 64)
    with pytest.raises(ValueError, match="not numbers"):
        make_setup(bounds, algorithm=SMALL, constraints=LinearConstraint([0, 0, 1], 0, 1))


@pytest.mark.usefixtures("x64")
def test_identity_is_as_released_for_pairs_and_tells_kinds_apart():
    plain = space_of([(1, 2)])
    assert digest(*plain.identity()) == digest(np.array([1.0]), np.array([2.0]), None)
    kinds = (1, 2), hde.Log(1, 2), hde.Log(1, 3), hde.Integer(1, 2), hde.Choice([1, 2])
    kinds += (hde.Choice([1, 3]),)
    assert len({digest(space_of([kind]).identity()) for kind in kinds}) == len(kinds)


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ({"k": hde.Log(0, 1)}, {}, r"x\['k'\] are not positive"),
        ({"k": hde.Log(2, 1)}, {}, r"x\['k'\] are reversed"),
        ([hde.Log(1, 9)], {"integrality": True}, "both Log and integer"),
        ({"n": hde.Integer(0.2, 0.8)}, {}, "hold no integer"),
        ({"c": hde.Choice(["a", "b"])}, {"x0": {"c": "z"}}, r"x0\['c'\] is 'z'"),
        ({"a": {"b": 3}}, {}, r"x\['a'\]\['b'\] are 3"),
    ],
)
def test_bad_kinds_are_named(bounds, options, message):
    with pytest.raises(ValueError, match=message):
        hde.minimize(hde.External(lambda x: 0.0), bounds, **options)


@pytest.mark.parametrize("options", ["oak", {"oak", "ash"}, [], 3])
def test_choice_needs_a_list(options):
    with pytest.raises((TypeError, ValueError), match="options"):
        hde.Choice(options)


def test_nested_dicts_lists_of_kinds_and_arrays_of_kinds():
    bounds = {"a": {"b": (0, 1), "k": [hde.Log(1, 100)] * 3}, "n": hde.Integer(np.zeros(2), 4)}
    space = space_of(bounds)
    x = space.layout.unflatten(space.decode((space.lower + space.upper) / 2, np))
    assert (x["a"]["b"], x["n"].tolist(), x["n"].dtype) == (0.5, [2, 2], np.int64)
    np.testing.assert_allclose(x["a"]["k"], [10] * 3)


def test_scalar_box_takes_the_structure_of_x0():
    start = {"w": np.ones((2, 3)), "b": 0.5, "activation": np.tanh}
    space, points = make_space(hde.Box(-2, 2), None, start)
    x = space.layout.unflatten(points[0])
    assert (space.dim, x["b"], x["w"].shape, x["activation"]) == (7, 0.5, (2, 3), np.tanh)
    assert (space.upper == 2).all()
    assert space_of(hde.Box(-2, 2), np.ones(3)).dim == 3


@pytest.mark.slow
def test_equinox_model_is_a_parameter():
    equinox = pytest.importorskip("equinox")
    model = equinox.nn.MLP(1, 1, 2, 1, key=jax.random.key(0))

    def loss(model):
        return (model(jnp.ones(1))[0] - 3) ** 2

    result = hde.minimize(loss, hde.Box(-2, 2), x0=model, algorithm=SMALL, max_evals=2000)
    assert loss(result.x) < 1e-6
    upper = jax.tree.map(lambda a: jnp.abs(a) if equinox.is_array(a) else a, model)
    assert space_of(hde.Box(model, upper)).dim == 7


def test_lower_and_upper_arrays_in_two_dimensions_are_refused():
    for pairs in ([(0, 1), (10, 20)], [[0, 1], [10, 20]], [np.array([0, 1])] * 2):
        space_of(pairs)
    for ambiguous in (([0, 1], [10, 20]), (np.array([0, 1]), np.array([10, 20]))):
        with pytest.raises(ValueError, match=r"may be \(lower, upper\)"):
            space_of(ambiguous)
