"""What is minimised is the function that the user wrote, with the arguments that they gave."""

import collections
import contextlib
import dataclasses
import math
import random

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SMALL, SQUARE, around
from scipy.optimize import NonlinearConstraint

import hde_jax as hde
from hde_jax.objective.objective import Objective
from hde_jax.objective.python.host_objective import Evaluations
from hde_jax.precision import precision

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error")
POINT = np.array([0.75, -2.5])


@pytest.fixture(autouse=True)
def _users_settings():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def job_of(fun, *args, bounds=SQUARE, **options):
    return helpers.job_of(fun, bounds, args=args, **options)


def value_of(job, point=POINT):
    """The value that the search would see."""
    point = point.astype(job.setup.space.dtype)
    with precision(point.dtype):
        if isinstance(job.objective, Objective):
            return float(job.objective.at(point, np.zeros(2, np.uint32))[0])
        job.objective.call(point[None], None, values := [])
    return values[0]


def guarded(fun, otherwise=1e10):
    def safe(*arguments):
        try:
            return fun(*arguments)
        except Exception:
            return otherwise

    return safe


def with_suppressed_term(x):
    total = around(x, 1)
    with contextlib.suppress(TypeError):
        total += math.sin(x[0])
    return total


def with_logging(x):
    with contextlib.suppress(Exception):
        float(x[0])
    return around(x, 1)


def lorenz(x, steps=3000):
    def step(_, s):
        slope = [10 * (s[1] - s[0]), s[0] * (28 + x[0] - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]
        return s + 0.005 * jnp.array(slope)

    return jax.lax.fori_loop(0, steps, step, jnp.ones(3) + x[1] / 7)[0]


def driven_pendulum(x):
    """The last digits of x are lost in sums, and its other numbers are inside the loop."""

    def step(state, time):
        angle, speed = state
        force = -(0.5 + x[0]) * speed - jnp.sin(angle) + (1.2 + x[1]) * jnp.cos(2 * time / 3)
        speed += 0.02 * force
        return (angle + 0.02 * speed, speed), angle

    return jax.lax.scan(step, (0.2, 0.0), 0.02 * jnp.arange(4000))[1][-1]


def logistic_map(x, rates=np.linspace(3.9, 3.99, 60)):  # noqa: B008
    state = 0.5 + x[0] / 11
    for rate in rates:  # NumPy goes on in float64, and the trace in float32
        state = rate * state * (1 - state)
    return state


@dataclasses.dataclass
class Config:
    weight: float
    centre = 0.0

    def __post_init__(self):
        self.centre = 2 * self.weight


SERIES = pd.Series([1.0, 3.0, 8.0], index=[2, 1, 0])
GAPS = pd.Series([1.0, np.nan, 8.0])
COMPILED = {
    "column": (lambda x, t: around(x, t[0].mean()), pd.DataFrame([[1.0, 3.0], [2.0, 5.0]])),
    "label": (lambda x, s: around(x, s[0]), SERIES),
    "std": (lambda x, s: around(x, s.std()), SERIES),
    "series as data": (lambda x, s: ((x[0] * s - x[1]) ** 2).sum(), SERIES),
    "attribute": (lambda x, c: around(x, c.centre + c.weight), Config(1.5)),
    "integer": (lambda x, n: around(x, n * n / 1e10), 100_000),
    "integers": (lambda x, n: around(x, n @ n / 1e10), np.array([100_000, 7])),
    "power": (lambda x, n: around(x, 2**n / 1e12), 40),
    "timestamps": (lambda x, t: around(x, t[1] - t[0]), (1.7e9, 1.7e9 + 2)),
    "NumPy integer": (lambda x, n: around(x, (n + n) / 1e9), np.int64(2e9)),
    "unsigned": (lambda x, n: around(x, (n * n).sum() / 1e10), np.array([100_000], np.uint64)),
    "array of timestamps": (lambda x, t: around(x, t - t.mean()), 1.7e9 + np.arange(2)),
    "huge squares": (lambda x, a: around(x, a * a / a[0] ** 2), np.array([1e30, 2e30])),
    "NumPy float": (lambda x, w: around(x, w if isinstance(w, float) else 0), np.float64(2)),
    "type of array": (lambda x, w: around(x, w if isinstance(w, np.ndarray) else 0), np.ones(2)),
    "type of integer": (lambda x, n: around(x, n if isinstance(n, int) else 0), 2),
    "type": (lambda x, w: around(x, w if isinstance(w, float) else 0), 2.0),
    "order": (lambda x, d: x @ jnp.array(list(d.values())), {"b": 1.0, "a": 5.0}),
    "mixed keys": (lambda x, d: around(x, d[1] + d["a"]), {1: 1.0, "a": 5.0}),
    "guarded size": (guarded(lambda x, n: jnp.sum(x[:n])), 1),
    "at": (lambda x, _: x.at[0].set(2).sum(), None),
    "guarded index": (lambda x, a: jnp.where(x[0] < 1, jnp.array(a)[5 * (x[0] > 1)], x[1]), [3.0]),
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("fun", "argument"), COMPILED.values(), ids=COMPILED)
def test_arguments_keep_their_meaning_in_a_compiled_objective(fun, argument, dtype):
    job = job_of(fun, argument, dtype=dtype)
    assert isinstance(job.objective, Objective)
    try:
        expected = fun(POINT, argument)
    except AttributeError:
        expected = fun(jnp.asarray(POINT), argument)
    assert value_of(job) == pytest.approx(float(expected), rel=1e-5)


def valid_near_a_corner(x, _):
    return around(x, 0) + guarded(lambda: -math.sqrt(0.01 - around(x, 3)))()


def in_a_corner(prepare):
    """Its penalty is right in all but a corner of the box, and hides what `prepare` raises."""
    term = guarded(lambda x: [prepare(x), math.log(x[1] - 4.9)][1], 1e6)
    return lambda x, _: around(x, 0) + term(x)


IN_PYTHON = {
    "guarded write": (in_a_corner(lambda x: x.copy().__setitem__(0, 0)), None),
    "guarded format": (in_a_corner(lambda x: f"{x[0]:.3f}"), None),
    "guard": (guarded(lambda x, _: math.hypot(*x)), None),
    "infinite guard": (guarded(lambda x, _: math.hypot(*x), np.inf), None),
    "guard that is right nearly everywhere": (valid_near_a_corner, None),
    "harmless guard": (lambda x, _: with_logging(x), None),
    "term": (lambda x, _: with_suppressed_term(x), None),
    "look-up": (guarded(lambda x, _: {x[0]: around(x, 1)}[x[0]]), None),
    "gaps": (lambda x, s: ((x[0] * s) ** 2).mean(), GAPS),
    "std of a product": (lambda x, s: (x[0] * s).std(), SERIES),
    "type of x": (lambda x, _: x[0] + (type(x) is np.ndarray), None),
    "text": (lambda x, _: len(str(x)), None),
    "constant": (lambda x, _: 3.0, None),
}


@pytest.mark.parametrize(("fun", "argument"), IN_PYTHON.values(), ids=IN_PYTHON)
def test_an_unfaithful_trace_of_numpy_code_gives_way_to_python_in_silence(fun, argument):
    job = job_of(fun, argument)
    assert not isinstance(job.objective, Objective)
    assert not job.setup.is_noisy
    assert value_of(job) == fun(POINT, argument)


def into_numpy(x):
    np.zeros(1)[0] = x[0]


@pytest.mark.parametrize("prepare", [lambda x: math.hypot(*x), into_numpy])
def test_jax_code_that_runs_in_python_gets_one_warning_with_the_cause(prepare):
    term = in_a_corner(prepare)
    with pytest.warns(UserWarning, match=r"its own `except`.*runs it in Python") as seen:
        job_of(lambda x: jnp.sum(x) + term(x, None))
    assert [warning.filename for warning in seen] == [helpers.__file__]


@pytest.mark.parametrize(("dtype", "power"), [("float32", 5), ("float64", 7)])
def test_an_integer_parameter_does_not_wrap_round(dtype, power):
    job = job_of(
        lambda p: p["n"] ** power / 1e3**power, bounds={"n": hde.Integer(1, 1000)}, dtype=dtype
    )
    assert value_of(job, np.array([1000.0])) == 1


@pytest.mark.parametrize(
    "draw",
    [np.random.normal, np.random.default_rng(0).normal, lambda: random.randrange(2)],
    ids=["global", "generator", "coin"],
)
@pytest.mark.parametrize("total", [lambda value: value, float], ids=["traces", "does not trace"])
def test_a_random_function_runs_as_noisy(draw, total):
    random.seed(0)
    job = job_of(lambda x: total(around(x, 1)) + draw())
    assert job.setup.is_noisy
    assert len({value_of(job) for _ in range(20)}) > 1


@pytest.mark.parametrize("seed", range(4))
def test_a_generator_is_noticed_when_two_draws_are_equal(seed):
    generator = np.random.default_rng(seed)
    assert job_of(lambda x: around(x, generator.integers(2))).setup.is_noisy


class Recorder:
    def __init__(self):
        self.log, self.total = ["before"], 0.0

    def __call__(self, x):
        self.log.append({"value": (value := around(x, 1))})
        self.total += value
        return value


@pytest.mark.parametrize("total", [lambda value: value, float], ids=["traces", "does not trace"])
def test_a_log_holds_every_value_and_no_tracer(total):
    recorder = Recorder()
    result = hde.minimize(lambda x: total(recorder(x)), SQUARE, algorithm=SMALL, max_evals=100)
    first, *entries = recorder.log
    values = [entry["value"] for entry in entries]
    assert (first, min(values)) == ("before", result.fun)
    assert 100 < len(values) <= 108  # with the calls that look for noise
    assert recorder.total == pytest.approx(sum(values))


@pytest.mark.parametrize("log", [[], [1.0], collections.deque()], ids=["empty", "begun", "deque"])
def test_a_log_in_args_is_filled(log):
    def fun(x, centre, log):
        log.append(around(x, centre))
        return log[-1]

    hde.minimize(fun, SQUARE, args=(np.ones(2), log), algorithm=SMALL, max_evals=40)
    assert len(log) >= 40
    assert all(isinstance(value, float) for value in log)


def test_the_callers_array_is_not_written_to():
    def in_hours(x, times):
        times -= times[0]
        times /= 3600
        return around(x, times)

    times = 1.7e9 + np.array([0, 36.0])
    assert value_of(job_of(in_hours, times)) == pytest.approx(around(POINT, np.array([0, 0.01])))
    assert times[0] == 1.7e9


@pytest.mark.parametrize(
    ("read", "held"),
    [(lambda s: s.std(), SERIES), (lambda c: c.centre, Config(1.5)), (np.log, np.int64(1e12))],
    ids=["series", "dataclass", "integer"],
)
def test_a_python_constraint_keeps_what_its_partial_holds(read, held):
    rule = jax.tree_util.Partial(lambda held, x: x[0] + read(held), held)
    job = job_of(hde.External(np.sum), constraints=NonlinearConstraint(rule, -np.inf, 0))
    job.objective.add_constraints(POINT[None], known := Evaluations([]))
    assert known.violations == pytest.approx(rule(POINT))


def test_seeded_random_numbers_stay_compiled():
    def fun(x):
        np.random.seed(3)
        return around(x, np.random.normal(size=2))

    assert isinstance(job_of(fun).objective, Objective)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("model", [lorenz, logistic_map, lambda x: (1e6 + around(x, 1)) - 1e6])
def test_chaos_and_rounding_raise_no_false_alarm(model, dtype):
    (comparison,) = job_of(model, dtype=dtype).comparisons
    with precision(dtype):
        comparison.check(np.random.default_rng(1).uniform(-5, 5, (4, 2)).astype(dtype))


@pytest.mark.optimised
def test_chaos_raises_no_false_alarm_where_the_last_digits_of_x_have_no_effect():
    (comparison,) = job_of(jax.jit(driven_pendulum), bounds=[(-0.05, 0.05)] * 2).comparisons
    with precision("float64"):
        comparison.check(np.random.default_rng(1).uniform(-1e-3, 1e-3, (4, 2)))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_small_difference_from_a_steep_trace_is_noticed(dtype):
    offset = 1000 * np.finfo(dtype).eps ** (2 / 3)
    job = job_of(
        lambda x: 100 * x[0] + offset * (type(x) is np.ndarray), bounds=[(-1, 1)], dtype=dtype
    )
    assert not isinstance(job.objective, Objective)


def test_a_python_integer_does_not_wrap_round_in_float64():
    job = job_of(lambda x, n: around(x, n**5 / 1e20), 10_000)
    assert value_of(job) == pytest.approx(around(POINT, 1))


def test_new_numbers_for_a_loop_need_no_new_search():
    def loss(x, rate):
        step = rate / 3
        return jax.lax.fori_loop(0, 3, lambda _, total: total + step * rate * x[0], 0.0)

    first, second = (jax.tree.structure(job_of(loss, rate).objective) for rate in (0.5, 0.7))
    assert first == second


@pytest.mark.parametrize(
    ("fun", "bounds"),
    [
        (lambda x: x[1] + x[2], SQUARE),
        (lambda x: x[0] + x[-3], SQUARE),
        (jax.jit(lambda x: x[np.arange(3)].sum()), SQUARE),
        (lambda p: jnp.array([4.0, 2.0, 3.0])[p["row"]], {"row": hde.Integer(0, 3)}),
        (lambda p: jnp.array([4, 2, 3])[p["row"]], {"row": hde.Integer(1, 3)}),
        (lambda x: jax.lax.fori_loop(0, 3, lambda i, total: total + x[i], 0.0), SQUARE),
    ],
)
def test_an_index_out_of_range_is_an_error(fun, bounds):
    with pytest.raises(IndexError, match=r"out of range.*number of bounds"):
        job_of(fun, bounds=bounds)


def test_no_check_writes_to_the_callers_arrays():
    def loss(x, y):
        y -= x[np.array([0, 1, 0, 1])]
        return jnp.sum(y**2)

    y = np.array([1.0, 2.0, 3.0, 2.0])
    hde.minimize(loss, [(-2, 8)] * 2, args=(y,), algorithm="dhde", max_evals=30)
    assert y.tolist() == [1, 2, 3, 2]


def test_integers_that_wrap_round_in_an_inner_jit_are_noticed():
    bounds = {"n": hde.Integer(np.ones(3), np.full(3, 2000))}
    options = {"algorithm": "dhde", "max_evals": 600, "dtype": "float32"}
    result = hde.maximize(lambda p: 1.0 * p["n"].cumprod()[-1], bounds, **options)
    assert result.fun == np.float32(np.prod(np.asarray(result.x["n"], float))) > 2**31


def test_a_trace_that_is_wrong_only_near_its_result_gives_way_to_python(tmp_path):
    def fun(x):
        is_near = isinstance(x, np.ndarray) and abs(x[0] - 1) < 0.05
        return around(x, 1) + 9.0 * is_near

    for _ in range(2):  # the second call finds the checkpoint of the run in Python
        result = hde.minimize(
            fun, SQUARE, algorithm=SMALL, max_evals=900, checkpoint=tmp_path / "f"
        )
        assert result.fun == fun(result.x) == pytest.approx(0.05**2, rel=0.1)


@pytest.mark.parametrize(
    "fun", [guarded(lambda x: math.hypot(*x)), lambda x: x[0] + np.random.rand()]
)
def test_inside_jit_an_unfaithful_trace_is_an_error(fun):
    with pytest.raises(TypeError, match=r"cannot be traced.*hde_jax\.External"):
        jax.eval_shape(lambda: job_of(fun).seed)


def test_inside_jit_a_random_function_is_an_error_also_with_traced_data():
    with pytest.raises(TypeError, match=r"cannot be traced.*hde_jax\.External"):
        jax.eval_shape(lambda c: job_of(lambda x: c * x[0] + np.random.rand()).seed, 1.0)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
def test_a_guard_that_hides_a_traced_closure_is_an_error(transform):
    def solve(c):
        return job_of(guarded(lambda x: math.hypot(*x) + c.sum())).seed

    with pytest.raises(TypeError, match="except"):
        transform(solve)(jnp.ones(2))


def test_a_guarded_constraint_is_refused_where_python_cannot_run():
    rule = NonlinearConstraint(guarded(lambda x: math.sqrt(x[0]), 0.0), 0, 1)
    _, state = hde.ask(hde.init(SQUARE, algorithm=SMALL, constraints=rule))
    with pytest.raises(TypeError, match=r"constraint cannot be traced.*except"):
        jax.eval_shape(hde.tell, state, jnp.zeros(20))
    with pytest.raises(TypeError, match=r"constraint cannot be traced.*except"):
        hde.differential_evolution(jnp.sum, SQUARE, constraints=rule, jit=True)


@pytest.mark.skipif("jax_custom_jvp3" not in jax.config.values, reason="this JAX is too old")
def test_a_derivative_rule_of_the_coming_kind_needs_no_new_search():
    jax.config.update("jax_custom_jvp3", True)
    try:
        first, second = (job_of(lambda x: jax.nn.relu(x).sum(), polish=True) for _ in range(2))
    finally:
        jax.config.update("jax_custom_jvp3", False)
    assert first.objective.fun.computation == second.objective.fun.computation
