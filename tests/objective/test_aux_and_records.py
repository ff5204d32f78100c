"""One simulation a point, the record of calls, and starting from earlier ones."""

import io
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import SMALL
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

import hde_jax as hde
from hde_jax.objective import tables
from hde_jax.objective.record import PointIndex
from hde_jax.objective.space import make_space

STRENGTHS = {"007": 100.0, "NA": 250.0, "=steel": 400.0}  # names that a CSV reader would change
BOUNDS = {"grade": hde.Choice(list(STRENGTHS)), "area": hde.Log(0.01, 100), "n": hde.Integer(1, 9)}
OPTIONS = {"has_aux": True, "constraints": {"load": (-np.inf, 1)}, "record": True}
pytestmark = pytest.mark.filterwarnings("ignore:The objective failed")


class Strut:
    def __init__(self, several=False):
        self.calls, self.several, self.buffer = [], several, np.zeros(2)

    def __call__(self, p):
        self.calls.append(tuple(np.asarray(value).item() for value in p.values()))
        if p["area"] > 30:
            raise RuntimeError("The mesh is invalid.")
        self.buffer[:] = p["area"], p["n"]
        load, cost = 500 / (STRENGTHS[p["grade"]] * p["area"] * p["n"]), p["n"] * (p["area"] + 1)
        aux = {"load": load, "sizes": self.buffer, "log": f"0{p['n']}", "area": 1}
        return (cost, load) if self.several else cost, aux


def solve(strut, solver=hde.minimize, bounds=BOUNDS, external=(), **options):
    fun = hde.External(strut, on_error="skip", **dict(external))
    more = {} if solver is hde.pareto else {"algorithm": SMALL}
    return solver(fun, bounds, **OPTIONS | {"max_evals": 100} | more | options)


def through_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv()))


@pytest.mark.parametrize("solver", [hde.minimize, hde.maximize, hde.pareto])
def test_each_point_costs_one_call_and_has_one_row(solver):
    result = solve(strut := Strut(solver is hde.pareto), solver)
    table = result.evaluations.to_frame()
    values = ["fun[0]", "fun[1]"] if strut.several else ["fun"]
    aux = ["load", "sizes[0]", "sizes[1]", "log", "aux.area"]
    assert list(table) == [*BOUNDS, *values, *aux, "violation", "failed"]
    assert list(table[list(BOUNDS)].itertuples(index=False, name=None)) == strut.calls
    assert len(table) <= result.nfev == 100
    assert table.failed.equals(table.area > 30)
    assert 0 < table.failed.sum() == result.failures
    good = table[~table.failed]
    np.testing.assert_array_equal(good.violation, np.maximum(good.load - 1, 0))
    np.testing.assert_array_equal(good["sizes[0]"], good.area)
    np.testing.assert_allclose(result.aux["sizes"][..., 0], result.x["area"], rtol=1e-14)
    assert np.all(result.aux["load"] <= 1)
    if strut.several:
        assert result.to_frame().log.tolist() == [f"0{n}" for n in result.x["n"]]
    else:
        feasible = good.fun[good.violation == 0]
        assert result.fun == (feasible.min() if solver is hde.minimize else feasible.max())


def test_every_run_has_its_aux_without_a_record():
    result = solve(Strut(), record=False, runs=3)
    assert result.evaluations is None
    np.testing.assert_array_equal(result.aux["sizes"][:, 0], result.x["area"])
    assert pickle.loads(pickle.dumps(result.best())).aux["log"] == f"0{result.best().x['n']}"
    assert len(result._record) < 60  # of 300, so large aux values do not fill the memory
    table = solve(Strut(), runs=3).evaluations.to_frame()
    assert table.query("violation == 0").fun.groupby("run").min().tolist() == result.fun.tolist()


def squares(x):
    return jnp.sum(x**2), {"sides": x, "sum": x.sum()}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["traced", "recorded", "python", "batched"])
def test_limits_on_aux_join_other_constraints(kind):
    fun = {
        "python": hde.External(lambda x: (x @ x, {"sides": x, "sum": x.sum()})),
        "batched": hde.External(
            lambda x: ((x**2).sum(1), {"sides": x, "sum": x.sum(1)}), batched=True
        ),
    }.get(kind, squares)
    limits = [{"sides": (1, None), "sum": (7, 7)}, LinearConstraint([0, 0, 1], 4)]
    options = {"constraints": limits, "record": kind == "recorded", "max_evals": 3000}
    result = hde.minimize(fun, [(-5, 5)] * 3, has_aux=True, **options)
    np.testing.assert_allclose(result.x, [1.5, 1.5, 4], atol=1e-3)
    np.testing.assert_array_equal(result.aux["sides"], result.x)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_aux_and_its_limits_have_derivatives():
    def aux_sum(least):
        limits = {"sides": (least, np.inf)}
        options = {"algorithm": SMALL, "max_evals": 1000, "polish": True, "constraints": limits}
        return hde.minimize(squares, [(-5, 5)] * 2, has_aux=True, **options).aux["sum"]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(aux_sum))(1.5), (3, 2), rtol=1e-6)


@pytest.mark.parametrize("read", [lambda r: r, lambda r: through_csv(r.to_frame())])
@pytest.mark.parametrize("solver", [hde.minimize, hde.pareto])
def test_known_calls_count_and_are_not_made_again(solver, read):
    first = solve(earlier := Strut(solver is hde.pareto), solver, max_evals=300)
    second = solve(strut := Strut(earlier.several), solver, known=read(first.evaluations))
    assert second.nfev == 100 >= len(strut.calls) == len(second.evaluations) > 50
    assert not set(strut.calls) & set(earlier.calls)
    assert np.all(np.atleast_2d(second.fun).min(0) <= np.atleast_2d(first.fun).min(0) * (1 + 1e-14))
    np.testing.assert_allclose(second.aux["sizes"][..., 0], second.x["area"], rtol=1e-14)


def test_known_calls_are_judged_by_todays_bounds_and_limits():
    table = solve(Strut(), max_evals=300, constraints=()).evaluations.to_frame()
    table = table.drop(columns="failed")
    table.loc[len(table)] = {"grade": "007", "area": 5, "n": 4, "fun": -1, "load": 0.1}
    table.loc[len(table)] = {"grade": "007", "area": 5, "n": 5, "fun": -2, "load": 1.1}
    table.loc[len(table)] = {"grade": "NA", "area": 5, "n": 4, "fun": -3, "load": 0.1}
    table.loc[len(table)] = {"grade": "007", "area": 5, "n": 10, "fun": -4, "load": 0.1}
    bounds = BOUNDS | {"grade": hde.Choice(["007", "=steel"])}
    assert solve(Strut(), bounds=bounds, known=table, stall_evals=30).fun == -1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda table: table.drop(columns="area"), "no column 'area'"),
        (lambda table: table.drop(columns="fun"), "no column 'fun'"),
        (lambda table: table.drop(columns="load"), "no column 'load'"),
        (lambda table: table.assign(n=2.5), "'n' of known holds 2.5"),
        (lambda table: table.assign(area="1,5"), "'area' of known holds '1,5'"),
        (lambda table: table.assign(area=np.nan), "'area' of known holds nan"),
        (lambda table: table.assign(grade="oak"), "'grade' of known holds 'oak'"),
        (lambda table: "calls.csv", "read_csv"),
    ],
)
def test_a_table_that_does_not_fit_is_refused_before_any_call(change, words):
    table = pd.DataFrame([{"grade": "NA", "area": 1.0, "n": 2, "fun": 4.0, "load": 1.0}])
    with pytest.raises((ValueError, TypeError), match=words):
        solve(strut := Strut(), known=change(table))
    assert not strut.calls


@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (lambda x: (0.0, {"a": 1}), {}, "pass has_aux=True"),
        (lambda x: 0.0, {"has_aux": True}, "its value and a dict"),
        (lambda x: 0.0, {"constraints": {"a": (0, 1)}}, "Pass has_aux=True"),
        (lambda x: (0.0, {"a": 1}), {"has_aux": True, "constraints": {"b": (0, 1)}}, "limits 'b'"),
        (lambda x: (0.0, {"a": 1}), {"has_aux": True, "constraints": {"a": 1}}, r"\(low, high\)"),
        (lambda x: 0.0, {"constraints": NonlinearConstraint(lambda x: 1 / 0, 0, 1)}, "'skip'"),
    ],
)
def test_mistakes_name_their_remedy(fun, options, words):
    with pytest.raises((ValueError, TypeError, ZeroDivisionError), match=words):
        hde.minimize(hde.External(fun), [(0, 1)] * 2, algorithm=SMALL, max_evals=40, **options)


@pytest.mark.parametrize("algorithm", [SMALL, pytest.param("auto", marks=pytest.mark.slow)])
def test_asynchronous_calls_keep_to_the_budget_beside_known_ones(algorithm):
    first = solve(Strut(), max_evals=200)
    with ThreadPoolExecutor(16) as pool:
        options = {"external": {"workers": pool, "asynchronous": True}, "algorithm": algorithm}
        result = solve(strut := Strut(), known=first.evaluations, max_evals=20, **options)
    assert result.nfev == 20 >= len(strut.calls) == len(result.evaluations) > 10
    assert result.fun <= first.fun


@pytest.mark.parametrize("record", [True, False])
def test_a_checkpoint_keeps_the_calls_and_only_adds_to_their_file(tmp_path, monkeypatch, record):
    def cut_short(p):
        if str(p["area"]) == os.environ.get("CUT_AT"):  # which no hash sees
            raise KeyboardInterrupt
        return Strut()(p)

    path, whole = tmp_path / "run.npz", solve(cut_short)
    monkeypatch.setenv("CUT_AT", str(whole.evaluations.to_frame().area.drop_duplicates().iloc[50]))
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        solve(cut_short, checkpoint=path, record=record)
    calls = tmp_path / "run.npz.calls"
    calls.write_bytes((before := calls.read_bytes()) + b'{"run": 0, "x": [0.')  # a save was killed
    monkeypatch.delenv("CUT_AT")
    resumed = solve(cut_short, checkpoint=path, record=record)
    assert calls.read_bytes().startswith(before)
    np.testing.assert_equal(resumed.aux, whole.aux)
    if record:
        pd.testing.assert_frame_equal(resumed.evaluations.to_frame(), whole.evaluations.to_frame())
    calls.unlink()
    with pytest.raises(ValueError, match="Keep the two files together"):
        solve(cut_short, checkpoint=path, record=record, max_evals=200)


@pytest.mark.parametrize("form", ["frame", "records", "nested"])
def test_x0_takes_tables(form):
    bounds = {"beam": {"width": (0, 1), "ends": [(0, 1)] * 2}, "kind": hde.Choice(["a", None])}
    table = pd.DataFrame([{"beam.width": 0.5, "beam.ends[0]": 0, "beam.ends[1]": 1, "kind": None}])
    x0 = {
        "frame": through_csv(table.assign(fun=3)),
        "records": table.assign(fun=3).to_dict("records"),
        "nested": [{"beam": {"width": 0.5, "ends": [0, 1]}, "kind": None}],
    }[form]
    np.testing.assert_array_equal(make_space(bounds, None, x0)[1], [[0, 1, 0.5, 0, 1]])


SPELLINGS = [None, "NA", True, "true", 1, "01", 0.1, "1e3", "a,b", ' "q" ', (1, 2), "é"]


@given(st.lists(st.sampled_from(SPELLINGS), min_size=2, unique=True))
def test_an_option_comes_back_from_a_csv_file_as_itself_or_is_refused(options):
    layout = make_space({"o": hde.Choice(options), "x": (0, 1)}, None, None)[0].layout
    points = np.c_[np.eye(len(options)), np.zeros(len(options))]
    table = through_csv(tables.data_frame(tables.parameter_columns(layout, points)))
    try:
        read = tables.GivenTable("known", table).points(layout, None, is_strict=False)
    except ValueError as error:
        assert "just one of the options" in str(error)  # noqa: PT017
    else:
        np.testing.assert_array_equal(read, points)


def in_square(fun, **options):
    defaults = {"has_aux": True, "algorithm": SMALL, "max_evals": 100}
    return hde.minimize(hde.External(fun), [(-5, 5)] * 2, **defaults | options)


@pytest.mark.parametrize("cache", [False, True])
def test_only_a_cache_saves_the_calls_at_repeated_points(cache):
    solve(strut := Strut(), bounds=BOUNDS | {"area": (1, 1)}, external={"cache": cache})
    assert (len(set(strut.calls)) == len(strut.calls)) == cache


def test_points_agree_by_their_own_size_and_not_by_that_of_the_box():
    space = make_space([(0, 1e9), hde.Log(1e-3, 1e3), hde.Integer(0, 5e6)], None, None)[0]
    rows = np.array([[1e-6, 1, 4e6], [2e-6, 1, 4e6], [1e9, 1, 4e6]], space.dtype)
    index, nudge = PointIndex(space, rows), 1 + 2 * np.finfo(space.dtype).eps
    assert index.find(rows * np.array([nudge, nudge, 1], space.dtype)) == [0, 1, 2]
    for factors in ([1.001, 1, 1], [1, 1.001, 1], [1, 1, 1 + 1 / 4e6]):
        assert index.find((rows * factors).astype(space.dtype)) == [None] * 3


@pytest.mark.parametrize("grade", ["=Steel", " =STEEL"])
def test_a_misspelt_option_is_refused(grade):
    rows = [{"grade": each, "area": 1, "n": 2, "fun": 4, "load": 1} for each in ("NA", grade)]
    with pytest.raises(ValueError, match=f"'grade' of known holds '{grade}'.*Spell it"):
        solve(Strut(), known=rows)


def test_a_known_row_may_have_decomposed_accents_and_a_rounded_bound():
    bounds = {"kind": hde.Choice(["a", "\u00e9"]), "angle": (0, np.pi)}
    rows = [{"kind": "e\u0301", "angle": float(f"{np.pi:.10g}"), "fun": -1}]
    rows += [{"kind": "a", "angle": 3.1416, "fun": -2}]
    fun = hde.External(lambda p: 0.0)
    result = hde.minimize(fun, bounds, known=rows, algorithm=SMALL, max_evals=20)
    assert (result.fun, result.x["kind"], result.x["angle"]) == (-1, "\u00e9", np.pi)


@pytest.mark.parametrize("argument", ["x0", "known"])
@pytest.mark.parametrize("bounds", [[(0, 1)] * 2, {"a ": (0, 1), "b": (0, 1)}])
def test_a_record_and_its_table_serve_alike(argument, bounds):
    def run(**options):
        fun = hde.External(lambda p: sum(jax.tree.leaves(p)).sum())
        return hde.minimize(fun, bounds, algorithm=SMALL, max_evals=20, **options)

    first = run(record=True)
    for table in (first.evaluations, first.evaluations.to_frame()):
        assert run(seed=1, **{argument: table}).fun <= first.fun


def test_the_aux_survives_a_resume_that_drops_the_best_call(tmp_path):
    calls = []

    def spoilt(x):
        calls.append(x)
        if len(calls) == 47:
            raise RuntimeError("The licence was lost.")
        return 0.0 if len(calls) == 46 else x @ x + 1, {"first": x[0]}

    with pytest.raises(RuntimeError, match="licence"):
        in_square(spoilt, checkpoint=tmp_path / "run.npz", max_evals=200)
    mended = lambda x: (x @ x + 1, {"first": x[0]})  # noqa: E731
    result = in_square(mended, checkpoint=tmp_path / "run.npz", max_evals=200)
    assert result.fun >= 1
    assert result.aux == {"first": result.x[0]}


@pytest.mark.filterwarnings("ignore:.*feasible")
@pytest.mark.parametrize("failure", [np.inf, np.nan])
@pytest.mark.parametrize("limit", [{"first": (3.1, None)}, LinearConstraint([1, 0], 3.1)])
def test_calls_without_a_value_rank_as_in_the_search(failure, limit):
    def fun(x):
        return failure if x[0] > 2 else x @ x, {"first": x[0]}

    result = in_square(fun, constraints=limit)
    assert result.aux == {"first": result.x[0]}
    known = in_square(fun, constraints=limit, record=True).evaluations
    again = in_square(fun, constraints=limit, known=known, max_evals=20)
    assert again.violation <= result.violation


def test_arrays_of_any_kind_are_copied_and_come_back_from_a_checkpoint(tmp_path):
    kinds = {
        "complex": 1 + 2j,
        "spectrum": np.array([1j, 2], np.complex64),
        "half": np.float16(2),
        "long": np.longdouble(1) / 3,
        "structured": np.ones(2, [("u", float), ("v", int)]),
        "duration": np.timedelta64(3, "s"),
        "bytes": np.array([b"ab"]),
        "empty": np.zeros((0, 3)),
    }
    series = pd.Series([0.0, 0.0])

    def fun(x):
        series[:] = x
        return x @ x, kinds | {"series": series, "masked": np.ma.array([1, 2], mask=[0, 1])}

    for _ in range(2):
        series[:] = 0
        result = in_square(fun, checkpoint=tmp_path / "run.npz", record=True, max_evals=40)
        table = result.evaluations.to_frame()
        np.testing.assert_array_equal(table["series[0]"], table["x[0]"])
        for name, value in kinds.items():
            np.testing.assert_array_equal(result.aux[name], value, strict=name != "half")
    assert result.aux["masked"] == [1, None]


def test_a_known_aux_array_keeps_its_own_length_and_its_own_nan():
    def fun(x):
        return x @ x, {"sides": [x[1], x[1] if x[1] < 2 else np.nan] + [x[1]] * int(x[0] > 0)}

    rows = np.array([[-1, 1], [1, 1.5], [-1, 3]])
    options = {"constraints": {"sides": (1, None)}, "max_evals": 20}
    table = through_csv(in_square(fun, x0=rows, record=True, **options).evaluations.to_frame())
    result = in_square(fun, known=table[:3].assign(fun=[-1, 0, -2]), **options)
    assert (result.fun, result.violation, result.aux["sides"].tolist()) == (-1, 0, [1, 1])


def test_an_infinite_value_needs_none_of_the_limited_aux():
    def fun(x):
        return (np.inf, {"why": "mesh"}) if x[0] > 3 else (x @ x, {"first": x[0]})

    limits = {"first": (1, None)}
    known = [{"x[0]": 4, "x[1]": 0, "fun": np.inf, "why": "mesh"}]
    assert 1 <= in_square(fun, constraints=limits, known=known).aux["first"] <= 3


@pytest.mark.parametrize("external", [{}, {"workers": 1, "asynchronous": True}])
def test_a_resume_with_known_calls_notices_a_changed_function(tmp_path, monkeypatch, external):
    def fun(x):
        return x @ x + float(os.environ.get("SHIFT", "0"))  # which no hash sees

    def run(**options):
        known = [{"x[0]": first, "x[1]": 0, "fun": first**2} for first in range(5)]
        options |= {"known": known, "algorithm": SMALL, "checkpoint": tmp_path / "run.npz"}
        return hde.minimize(hde.External(fun, **external), [(-5, 5)] * 2, **options)

    run(max_evals=40)
    assert run(max_evals=60).nfev == 60
    monkeypatch.setenv("SHIFT", "100")
    with pytest.raises(ValueError, match="other values"):
        run(max_evals=80)


def test_changing_the_aux_leaves_the_record_alone():
    result = in_square(lambda x: (x @ x, {"sides": x}), record=True)
    result.aux["sides"][:] = 0
    np.testing.assert_array_equal(result.aux["sides"], result.x)
