import csv
import dataclasses
import io
import itertools
import sys
import threading

import numpy as np
import pytest
from helpers import SMALL, SQUARE, Log, around, python, sphere
from scipy import stats
from scipy.optimize import NonlinearConstraint

import hde_jax as hde
from hde_jax.fingerprint import digest
from hde_jax.problems import Problem
from hde_jax.studies import cells, comparison, tables

HOSTILE = "<b>&_=1+1"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def study_of(errors, algorithms="abc", problems=None):
    errors = np.array(errors, float)
    problems = problems or [f"p{index}" for index in range(len(errors))]
    curves = errors[..., None] * np.array([9.0, 3, 1])
    nfev = np.broadcast_to([10, 20, 30], curves.shape)
    shares = np.full((*errors.shape[:2], 3, 2), 0.5)
    pools, settings = [["x", "y"]] * len(algorithms), [[{}] * len(algorithms)] * len(problems)
    return hde.Study(
        tuple(problems), tuple(algorithms), errors, curves, nfev, shares, pools, 1e-8, settings
    )


def test_statistics_match_scipy():
    errors = np.random.default_rng(0).lognormal(np.array([0, 3, 0])[:, None], size=(6, 3, 20))
    study = study_of(errors)
    assert study.friedman_p_value == pytest.approx(
        stats.friedmanchisquare(*errors.mean(axis=2).T).pvalue
    )
    assert study.average_ranks["b"] == 3
    assert study.wilcoxon("a").rows == [("b", 6, 0, 0), ("c", 0, 6, 0)]
    assert study.wilcoxon("b").rows[0] == ("a", 0, 0, 6)
    first = errors[0, 0]
    assert study.summary().rows[0][2:] == pytest.approx(
        [first.mean(), first.std(ddof=1), np.median(first), 0]
    )


def test_all_tables_apply_the_floor_to_runs_and_not_to_their_mean():
    study = study_of([[[9e-9, 1.1e-8, 1.2e-8, 1.2e-8, 1.23e-8], [9e-9] * 5]], "ab")
    for table in (study, study.means(), study.summary(), study.marks()):
        assert "| 9.46e-09 " in str(table)
        assert "runs that end within 1e-08 count as 0" in str(table)
    assert study.means().bold == study.marks().bold == {(0, 2)}
    assert study.average_ranks == {"b": 1, "a": 2}


def test_holm_correction():
    assert tables.holm(np.array([0.04, 0.01, 0.03, 0.005])) == pytest.approx(
        [0.06, 0.03, 0.06, 0.02]
    )
    separated = np.arange(8.0).reshape(2, 4) + 1  # alone, p = 0.029
    assert study_of([separated], "ab").wilcoxon("a").rows == [("b", 1, 0, 0)]
    assert study_of([separated] * 2, "ab").wilcoxon("a").rows == [("b", 0, 2, 0)]


def test_rounding_noise_decides_nothing_but_negative_errors_count():
    study = study_of(
        [[[1e-30] * 9, [1e-9] * 9, [-1e-12] * 9], [[3.98] * 9, [3.98 + 1e-15] * 9, [3.98] * 9]]
    )
    assert (study.average_ranks, study.friedman_p_value) == ({"a": 2, "b": 2, "c": 2}, 1)
    assert study.wilcoxon("a").rows == [("b", 0, 2, 0), ("c", 0, 2, 0)]
    assert list(study_of([[[-1], [-2], [np.inf]]]).average_ranks) == ["b", "a", "c"]


def test_users_text_stays_text():
    table = study_of([[[1], [2]]], ["=cmd|x", "*$\\x"], [HOSTILE]).means()
    assert "&lt;b&gt;&amp;_=1+1" in table.to_html()
    assert r"| &lt;b&gt;&amp;\_=1+1 | **1** | 2 |" in table.to_markdown()
    assert r"| =cmd\|x | \*\$\\x |" in table.to_markdown()
    assert r"\textless{}b\textgreater{}\&\_=1+1 & \textbf{1} & 2" in table.to_latex()
    assert r"{*}\$\textbackslash{}x" in table.to_latex()
    assert list(csv.reader(io.StringIO(table.to_csv()))) == [
        ["Problem", "'=cmd|x", "*$\\x"],
        [HOSTILE, "1.0", "2.0"],
    ]


@pytest.mark.lowest
def test_plots_show_the_data_and_any_label():
    study = study_of([[[1, 2, 3], [0, 5, np.inf]]] * 2, ["_a", "$\\bad$"], [HOSTILE, "$^$"])
    result = hde.minimize(sphere, SQUARE, algorithm=SMALL, runs=3, history=True, max_evals=400)
    names = [name for name in hde.plot.__all__ if name not in ("fit", "front")]
    figures = [getattr(hde.plot, name)(study) for name in names]
    figures += [hde.plot.convergence(result), hde.plot.scheme_shares(result.best())]
    for figure in figures:
        figure.savefig(io.BytesIO())
    assert figures[0].axes[0].lines[0].get_ydata().tolist() == [18, 6, 2]
    assert len(figures[0].legends[0].texts) == 2
    assert figures[-2].axes[0].lines[0].get_ydata()[-1] == np.median(result.fun)


def test_the_median_curve_is_the_true_median():
    figure = hde.plot.convergence(study_of([[[1e-9, 1e-9, 1, 1]]], "a"))
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(0.5)


def test_colours_differ_and_survive_selection(tmp_path):
    def colours(study):
        lines = hde.plot.convergence(study).axes[0].lines
        return dict(zip(study.algorithms, (line.get_color() for line in lines), strict=True))

    study = study_of(np.ones((1, 5, 2)), ["mine", "jDE", "dHDE", "dhde", "yours"])
    whole = colours(study)
    study.select(algorithms=["yours", "dHDE"]).save(tmp_path / "part.npz")
    assert len(set(whole.values())) == 5
    assert colours(hde.Study.load(tmp_path / "part.npz")).items() <= whole.items()
    assert colours(study_of(np.ones((1, 1, 2)), ["dHDE"])).items() <= whole.items()


def test_no_two_of_many_algorithms_share_a_colour():
    labels = ["dhde", "jade", *map(str, range(58))]
    lines = hde.plot.ecdf(study_of(np.ones((1, 60, 1)), labels)).axes[0].lines
    assert len({line.get_color() for line in lines}) == 60


@pytest.mark.parametrize("name", ["convergence", "ecdf", "ranks", "critical_difference", "errors"])
def test_plots_highlight_only_what_is_named(name):
    study, draw = study_of([[[1], [2], [3]]], ["dhde", "mine", "auto"]), getattr(hde.plot, name)
    lines = hde.plot.ecdf(study).axes[0].lines
    labels = {line.get_color(): label for line, label in zip(lines, study.algorithms, strict=True)}

    def boldest(**options):
        drawn = [
            line for line in draw(study, **options).axes[0].lines if line.get_color() in labels
        ]
        sizes = {labels[each.get_color()]: each.get_lw() * each.get_markersize() for each in drawn}
        return [label for label, size in sizes.items() if size > min(sizes.values())]

    assert boldest() == []
    assert boldest(highlight="mine") == ["mine"]
    assert boldest(highlight=["dhde", "auto"]) == ["dhde", "auto"]
    with pytest.raises(ValueError, match="highlight='yours' is not in the study"):
        draw(study, highlight="yours")


def test_tied_ranks_get_a_bar_with_a_length():
    study = study_of(np.tile([[1.0], [1], [3]], (30, 1, 1)))
    (bar,) = hde.plot.critical_difference(study).axes[0].lines[3:]
    assert np.mean(bar.get_xdata()) == pytest.approx(1.5)
    assert 0.05 < np.ptp(bar.get_xdata()) < 0.2


@pytest.mark.lowest
@pytest.mark.parametrize("floor", [1e-8, 0])
def test_zero_is_drawn_at_a_tick_of_its_own(floor):
    study = dataclasses.replace(study_of([[[0], [2e-8], [100]]]), floor=floor)
    for draw in (hde.plot.convergence, hde.plot.errors):
        axes = draw(study).axes[0]
        assert axes.lines[0].get_ydata()[-1] == 0
        assert 0 in axes.get_yticks()
        to_axes = axes.transData + axes.transAxes.inverted()
        zero, small, middle, large = to_axes.transform([(0, y) for y in (0, 2e-8, 1e-3, 100)])[:, 1]
        assert 0 < zero < small - 0.08 < large < 1
        assert middle == pytest.approx((small + large) / 2, abs=0.03)
    assert hde.plot.errors(study.select(algorithms=["b", "c"])).axes[0].get_yscale() == "log"


def test_u_scores_count_the_pairs_that_runs_win():
    rng = np.random.default_rng(0)
    errors = rng.choice([0, 1e-9, 1, 2, np.inf], (4, 3, 25))
    hits = np.where(errors < 1, rng.integers(1, 9, errors.shape), np.inf)
    study = dataclasses.replace(
        study_of(errors), targets=np.array([1e-8]), target_nfev=hits[..., None]
    )
    outcomes = np.stack([hits, np.where(errors < 1, 0, errors)], axis=-1).tolist()
    expected = np.zeros((4, 3))
    for problem, ours, theirs in np.ndindex(4, 3, 3):
        pairs = itertools.product(outcomes[problem][ours], outcomes[problem][theirs])
        expected[problem, ours] += (ours != theirs) * sum((a < b) + (a == b) / 2 for a, b in pairs)
    table, totals = study.u_scores(), expected.sum(axis=0)
    assert [row[1:] for row in table.rows] == [*expected.tolist(), totals.tolist()]
    assert f"**{totals.max():.1f}**" in str(table).splitlines()[-1]


def test_u_scores_prefer_speed_to_accuracy_beyond_the_target():
    study = study_of([[[0.1], [0.01]]], "ab")
    study.target_nfev[0, 1] += 5
    assert study.u_scores(1).rows[0] == ["p0", 1, 0]
    assert study.u_scores().rows[0] == ["p0", 0, 1]


@pytest.mark.lowest
def test_signed_ranks_match_scipy():
    errors = np.random.default_rng(0).lognormal(np.array([0, 1, 0])[:, None], size=(15, 3, 4))
    errors[:2] = 1e-9 * np.arange(3)[:, None]  # ties, by the floor
    ours, worse, alike = errors[2:].mean(axis=2).T
    rows = study_of(errors).signed_ranks("a").rows
    for row, theirs in zip(rows, (worse, alike), strict=True):
        plus = stats.wilcoxon(theirs, ours, alternative="greater").statistic
        assert row[1:4] == pytest.approx((plus, 91 - plus, stats.wilcoxon(ours, theirs).pvalue))
    assert [row[4] for row in rows] == pytest.approx([2 * rows[0][3], rows[1][3]])
    failures = study_of([[[np.inf]] * 3, [[1], [np.inf], [1]], [[2], [1], [2]]])
    assert failures.signed_ranks("a").rows == [("b", 2, 1, 1, 1), ("c", 0, 0, 1, 1)]


def test_critical_difference_is_demsars():
    assert tables.critical_difference(4, 14, 0.05) == pytest.approx(1.25, abs=0.005)
    study = study_of(np.tile([[1.0], [2], [3], [4]], (14, 1, 1)), "abcd")
    bars = hde.plot.critical_difference(study).axes[0].lines[4:]
    assert [tuple(bar.get_xdata()) for bar in bars] == [(1, 2), (2, 3), (3, 4)]


def test_marks_say_who_wins():
    runs = np.arange(1.0, 11)
    table = study_of([[runs, runs + 20, runs], [runs + 20, runs, runs + 20]]).marks("a")
    assert table.rows[0] == (
        "p0",
        "5.50e+00 ± 3.03e+00",
        "2.55e+01 ± 3.03e+00 +",
        "5.50e+00 ± 3.03e+00 =",
    )
    assert table.rows[1][2].endswith("\N{MINUS SIGN}")
    assert table.rows[2][1:] == ("", "1/0/1", "0/2/0")
    assert table.to_latex().isascii()


def test_ert_shares_and_ecdf_of_known_runs():
    # The errors at 10, 20 and 30 evaluations are 9, 3 and 1 times the final one.
    study = study_of([[[0.1, 1, 5], [1000] * 3]], "ab")
    assert study.ert(1).rows == [["p0", (10 + 30 + 30) / 2, np.inf]]
    assert "at most" in study.ert(1).title
    share = (16 + 11 + 7) / 3 / 51
    assert study.target_shares().rows == [["a", pytest.approx(share)], ["b", 0]]
    assert hde.plot.ecdf(study).axes[0].lines[0].get_ydata()[-1] == pytest.approx(share)
    with pytest.raises(ValueError, match="not recorded"):
        study.ert(0.3)


def test_plot_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        hde.plot.ranks(study_of([[[1], [2], [3]]]))


@pytest.mark.slow
def test_compare_gives_what_minimize_gives_and_survives_saving(tmp_path):
    own = Problem(HOSTILE, hde.External(lambda x: np.sum(x**2) + 2), SQUARE, 2)
    study = hde.compare([SMALL, "jde"], ["griewank", own], 3, dim=2, max_evals=300, folder=tmp_path)
    assert study.algorithms == ("HDE(population_size=20)", "jde")
    for row, problem in enumerate([hde.problems.get("griewank", 2), own]):
        result = hde.minimize(problem.fun, problem.bounds, algorithm="jde", runs=3, max_evals=300)
        np.testing.assert_allclose(study.errors[row, 1], result.fun - problem.optimum, rtol=1e-6)
    np.testing.assert_array_equal(study.curves[..., -1], study.errors)
    np.testing.assert_equal(dataclasses.asdict(hde.Study.load(tmp_path)), dataclasses.asdict(study))


@pytest.mark.slow
def test_a_study_resolves_a_timestamp_unless_it_is_given_float32():
    problem = Problem("p", lambda x: (x[0] - 1.7e9 - 300.25) ** 2, [(1.7e9, 1.7e9 + 600)])
    study = hde.compare([SMALL], [problem], 2, max_evals=2000)
    assert study.errors.max() < study.floor == 1e-8
    assert hde.compare([SMALL], [problem], 2, max_evals=2000, dtype="float32").floor == 1e-4


@pytest.mark.slow
def test_only_an_unchanged_cell_is_reused(tmp_path, monkeypatch):
    computed = []
    compute = cells.Cell.compute
    monkeypatch.setattr(cells.Cell, "compute", lambda *a: computed.append(a) or compute(*a))

    def is_computed(fun=around, bounds=SQUARE, centre=1.0, algorithm=SMALL, **options):
        computed.clear()
        problem = Problem("mine", fun, bounds, args=(centre,))
        hde.compare(
            {"it": algorithm}, [problem], **{"runs": 2, "max_evals": 60, **options}, folder=tmp_path
        )
        return bool(computed)

    assert is_computed()
    assert not is_computed()
    assert not is_computed(floor=1e-3)
    assert is_computed(seed=1)
    assert is_computed(xtol=0.5)
    assert is_computed(runs=3)
    assert is_computed(max_evals=80)
    assert is_computed(centre=2.0)
    assert is_computed(bounds=[(-5, 6)] * 2)
    assert is_computed(algorithm=hde.HDE(population_size=20, CR=0.8))
    assert is_computed(fun=lambda x, centre: around(x, centre) + 1)


def test_digest_sees_code_closures_globals_and_attributes():
    def digests(source, **names):
        names["__name__"] = "__main__"
        exec(source, names)
        return digest(names["f"])

    model = "class M:\n  def __init__(s): s.a = {}\n  def __call__(s, x): return s.a * {}\nf = M()"
    found = [
        *(digests(f"f = lambda x: x {tail}") for tail in ("+ 1", "+ 2", "- 1")),
        *(digests(f"f = (lambda a: lambda x: x + a)({a})") for a in (1, 2)),
        *(digests("g = lambda: data\nf = lambda x: g()", data=np.arange(n)) for n in (2, 3)),
        *(digests(model.format(*numbers)) for numbers in ((1, 1), (2, 1), (1, 2))),
        *(digests(f"f = lambda x: np.{name}(x)", np=np) for name in ("sin", "cos")),
    ]
    assert len(set(found)) == len(found)
    assert found[0] == digests("\n\nf = lambda x: x + 1")


@pytest.mark.slow
def test_study_resumes_after_a_kill(tmp_path):
    script = """
import os, sys, hde_jax as hde
def dies(x):
    return os._exit(9) if os.environ.get("DIE") else x[0]
problems = [hde.problems.Problem(f.__name__, hde.External(f), [(0, 1)]) for f in (sum, dies)]
print(hde.compare(["dhde"], problems, 2, max_evals=60, folder=sys.argv[1]).errors.shape)
"""
    with python("import os; os.environ['DIE'] = '1'" + script, tmp_path) as dying:
        assert dying.wait() == 9
    (finished,) = (tmp_path / "cells").iterdir()
    written = finished.stat().st_mtime_ns
    assert python(script, tmp_path).communicate()[0].strip() == "(2, 1, 2)"
    assert finished.stat().st_mtime_ns == written
    assert len(list((tmp_path / "cells").iterdir())) == 2


@pytest.mark.parametrize(
    ("algorithms", "problems", "message"),
    [
        (["jde", "jde"], [Problem("p", sphere, SQUARE)], "'jde' 2 times"),
        (["jde"], ["sphere"], "Pass dim"),
        (["jde"], [Problem("p", sphere, SQUARE)] * 2, "own instance number"),
        ([sphere], [Problem("p", sphere, SQUARE)], "hde_jax.Peer"),
        ({"a": {"algorithm": hde.Peer(print), "polish": True}}, [], "to the peer 'print'"),
        ({"a": {"checkpoint": "file"}}, [], "no option 'checkpoint'"),
        (
            ["jde"],
            [Problem(name, sphere, SQUARE, instance=i) for i, name in enumerate("ppq")],
            "same number of instances",
        ),
        (["jde"], [], "problems is empty"),
        (["jde"], [sphere], r"Problem\(name, fun, bounds\)"),
        (["jde"], [hde.problems.get("sphere", 2), Problem("q", sphere, [(1, 0)])], "reversed"),
    ],
)
def test_bad_studies_fail_before_any_run(algorithms, problems, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        hde.compare(algorithms, problems)
    assert not compilations


def test_a_peer_on_a_problem_without_limits_fails_before_any_run():
    log = Log()
    problem = Problem("p", hde.External(log), hde.Near(np.zeros(2), 1))
    with pytest.raises(ValueError, match="A peer needs limits"):
        hde.compare([SMALL, hde.Peer(print)], [problem], 1, max_evals=40)
    assert not log.values


def test_a_python_constraint_on_a_built_in_problem_stays_in_the_callers_thread(monkeypatch):
    monkeypatch.setattr(comparison, "core_count", lambda: 4)
    threads = set()

    def first(x):
        threads.add(threading.current_thread())
        return x[0]

    limit, plain = NonlinearConstraint(hde.External(first), 0, 9), hde.problems.get("sphere", 2)
    problems = [dataclasses.replace(plain, name=name, constraints=limit) for name in "abc"]
    hde.compare([SMALL], problems, 1, max_evals=40)
    assert threads == {threading.current_thread()}


def test_a_changed_closure_is_recompiled_and_a_wrong_optimum_is_flagged():
    offset = [1.0]
    problem = Problem("mine", lambda x: sphere(x) + offset[0], SQUARE)
    assert hde.compare([SMALL], [problem], 2).errors.min() == 1
    offset[0] = -7.0
    with pytest.warns(UserWarning, match="below its optimum"):
        assert hde.compare([SMALL], [problem], 2).errors.min() == -7
