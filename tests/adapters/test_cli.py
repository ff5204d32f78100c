import argparse
import json
import os
import re
import subprocess
import sys
import warnings
from importlib.util import find_spec

import jax
import pytest
from helpers import ROOT

import hde_jax as hde
from hde_jax import checks
from hde_jax.adapters import cli
from hde_jax.adapters.cli import run_command

MODEL = """
import hde_jax as hde
import jax.numpy as jnp

def loss(x):
    return jnp.sum((x - 0.25) ** 2)

def gain(p):
    return 3 - (p["b"] - 1) ** 2 - (p["a"] + 2) ** 2

def broken(x):
    raise ValueError("my own fault")

nowhere = hde.problems.Problem("nowhere", lambda x: jnp.nan * x[0], [(0, 1)])
"""
SMALL = "--algorithm dhde --max-evals 3000 --quiet"

# It is not imported, as iminuit would then fail in this process.
NEEDS_MINIONPY = pytest.mark.skipif(not find_spec("minionpy"), reason="needs minionpy")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs in this process, beside a file model.py. Gives the exit code and all output."""
    (tmp_path / "model.py").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line):
        try:
            code = cli.main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def hde_jax(tmp_path):
    def run(*arguments):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
        del environment["HDE_JAX_CACHE_DIR"]
        command = [sys.executable, "-m", "hde_jax", *arguments]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    return run


def test_main_job(hde_jax, tmp_path):
    output = hde_jax("run", "--algorithm", "dhde", "--function", "rastrigin").stdout
    assert "30 runs, D=25, NP=250, 500,000 evaluations" in output
    figures = {
        k: float(v.replace(",", "")) for k, v in re.findall(r"^(\D+?) {2,}([\d.,]+)", output, re.M)
    }
    assert 0 < figures["best error"] < figures["median error"] < 25
    assert 12 < figures["mean error"] < 25
    assert {"standard deviation", "compile time", "evaluations per second"} < set(figures)
    assert f"JAX {jax.__version__}" in output
    assert "expected to miss" in output
    assert any((tmp_path / "cache" / "hde-jax").iterdir())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --algorithm dhed", "Did you mean 'dhde'"),
        ("run --function rastrign", "--function='rastrign' is unknown. Did you mean 'rastrigin'"),
        ("run --algorithm auto --updating immediate", "does not support updating='immediate'"),
        ("run --algorithm dhde:patients=2", "no setting 'patients'. It has: population_size"),
        ("run --algorithm dhde:0.7", "Write NAME:KEY=VALUE"),
        ("run --CR 1.5", "CR=1.5 is out of range"),
        ("run --runs 0", "at least 1"),
        ("run --runs 1e9", "--runs 1,000,000,000 would need 200 GB"),
        ("run --seed -1", "--seed: '-1' is not a whole number from 0"),
        ("run --shifts nowhere", "--shifts applies to the CEC 2008"),
        ("run --max-evals 3", "--max-evals 3 is too few"),
        ("run --max-evals 30 --population 40", "lower --population"),
        ("run --function rosenbrock --dim 1", "--dim 2 or more"),
        ("run --bounds -1:1", "--bounds applies to your own"),
        ("run --instance 2", "BBOB functions only"),
        ("compare --algorithms jde --functions sphere bbob_f1 --instances 2", "to be BBOB's"),
        ("run --out .", "--out . cannot be written"),
        ("run --function model.py", "Write it as FILE.py:NAME"),
        ("run --function other.py:loss", "no file other.py"),
        ("run --function model.py:los", "It defines: loss, gain, broken"),
        ("run --function model.py:loss", "needs bounds"),
        ("run --function model.py:loss --bounds -1,1", "Write LOW:HIGH"),
        ("run --function model.py:loss --bounds a=0:1 0:1", "its own name, or none"),
        ("run --function model.py:loss --bounds 0:1 0:1 --dim 3", "2 ranges and --dim is 3"),
        ("compare --algorithms dhde --functions clasical", "Did you mean 'classical'"),
        ("compare --algorithms jde --functions cec2022 --dim 30", "Choose from 10, 20"),
        ("run --function cec2017_f1 --shifts nowhere", "no shift_data_1.txt in nowhere"),
        ("reproduce all --shifts nowhere", "sphere_shift_func_data.mat"),
        ("reproduce classical --out model.py", "--out needs model.py to be a folder"),
    ],
)
def test_errors_are_one_clear_message(command, line, message):
    code, output = command(line)
    assert code == 2
    assert message in output


def test_own_function_gives_the_library_result_and_a_versioned_record(command, tmp_path):
    line = f"run --function model.py:loss --bounds -1:1 --dim 2 --runs 2 --F 0.7 {SMALL}"
    code, output = command(f"{line} --out new/run.json")
    assert code == 0
    assert re.search(r"best point +\[0.25, 0.25\]", output)
    record = json.loads((tmp_path / "new" / "run.json").read_text())
    loss = cli.choices.load("model.py:loss")[1]
    result = hde.minimize(loss, [(-1, 1)] * 2, algorithm=hde.HDE(F=0.7), runs=2, max_evals=3000)
    assert [run["x"] for run in record["runs"]] == result.x.tolist()
    assert record["best"]["fun"] == result.fun.min()

    released = json.loads((ROOT / "tests" / "fixtures" / "run-1.json").read_text())
    assert (record["format"], record["version"]) == (released["format"], released["version"])
    assert set(record) >= set(released)
    assert set(record["best"]) >= set(released["best"])


@pytest.mark.slow
def test_named_bounds_and_a_maximum(command):
    code, output = command(
        f"run --function model.py:gain --bounds b=-5:5 a=-5:5 --maximize {SMALL}"
    )
    assert code == 0
    assert re.search(r"best value +3\n", output)
    assert json.loads(output.split("best point")[1]) == pytest.approx({"a": -2, "b": 1}, abs=1e-4)


def test_only_a_problem_with_an_instance_records_one(command, tmp_path):
    (tmp_path / "bbob_mine.py").write_text(MODEL)
    command(f"run --function bbob_mine.py:loss --bounds -1:1 --dim 2 {SMALL} --out run.json")
    record = json.loads((tmp_path / "run.json").read_text())
    assert record["instance"] is None
    assert record["runs"] == [record["best"]]


def test_a_file_may_have_a_capital_suffix(command, tmp_path):
    (tmp_path / "OTHER.PY").write_text(MODEL)
    code, output = command(f"run --function OTHER.PY:loss --bounds -1:1 --dim 2 {SMALL}")
    assert code == 0
    assert re.search(r"best point +\[0.25, 0.25\]", output)


@pytest.mark.parametrize(
    ("words", "functions", "runs", "budgets", "target"),
    [
        ("cec2017", 29, 51, {10: 100_000}, 1e-8),
        ("cec2017_f5 --dim 30 100", 2, 51, {30: 300_000, 100: 1_000_000}, 1e-8),
        ("cec2022 --dim 10 20", 24, 30, {10: 200_000, 20: 1_000_000}, 1e-8),
        ("cec2022_f1 --runs 3 --max-evals 500 --target 0", 1, 3, {10: 500}, 0),
        ("cec2017_f1 cec2022_f1", 2, 30, {10: None}, None),
    ],
)
@NEEDS_MINIONPY
def test_compare_follows_a_contests_protocol(
    command, monkeypatch, words, functions, runs, budgets, target
):
    calls = []

    def stop(algorithms, problems, runs, *, max_evals, target=None, **_):
        dims = {len(problem.bounds) for problem in problems}
        found = {dim: max_evals(dim) if callable(max_evals) else max_evals for dim in dims}
        calls.append((len(problems), runs, found, target))
        raise KeyboardInterrupt

    monkeypatch.setattr(hde, "compare", stop)
    command(f"compare --algorithms jde --functions {words}")
    assert calls == [(functions, runs, budgets, target)]


@pytest.mark.slow
@NEEDS_MINIONPY
def test_a_contests_runs_end_at_its_threshold_and_get_u_scores(command, tmp_path):
    line = "compare --algorithms dhde dhde:CR=0 --functions cec2022_f1 cec2022_f5 --runs 2"
    code, output = command(f"{line} --max-evals 40000 --out study --quiet")
    assert code == 0, output
    study = hde.Study.load(tmp_path / "study")
    assert (study.errors[0, 0] <= 1e-8).all()
    assert (study.curve_nfev[0, 0, :, -1] < 40_000).all()
    assert "CEC 2022: 2 runs, to an error of 1e-08 or 40,000 evaluations at D=10" in output
    assert "| cec2022_f1 | **4.0** | 0.0 |" in output
    for name in ("u-scores", "signed-ranks"):
        assert (tmp_path / "study" / "tables" / f"{name}.md").read_text("utf-8") in output


def test_a_fault_in_the_users_code_shows_its_line(command):
    code, output = command(f"run --function model.py:broken --bounds 0:1 {SMALL}")
    assert code == 1
    assert 'model.py", line 12, in broken' in output
    assert "my own fault" in output


@pytest.mark.slow
def test_a_failed_search_fails_the_command_and_saves_valid_json(command, tmp_path):
    code, output = command(f"run --function model.py:nowhere {SMALL} --out run.json")
    assert code == 2
    assert "NaN or infinite at every point" in output
    assert json.loads((tmp_path / "run.json").read_text())["best"]["fun"] is None


@pytest.mark.filterwarnings("default:Mind the gap")
def test_a_warning_is_one_plain_line(monkeypatch, capsys):
    options = argparse.Namespace(command=lambda _: checks.warn("Mind the gap.", UserWarning))
    monkeypatch.setattr(cli, "parse", lambda _: options)
    before = warnings.showwarning
    assert cli.main([]) == 0
    assert capsys.readouterr() == ("", "warning: Mind the gap.\n")
    assert warnings.showwarning is before


def test_a_lone_run_has_compiled_before_it_is_timed(command, monkeypatch, compilations):
    solve, counts = run_command._solve, []

    def counting(*arguments, **options):
        outcome = solve(*arguments, **options)
        counts.append(len(compilations))
        return outcome

    monkeypatch.setattr(run_command, "_solve", counting)
    command("run --algorithm dhde --function sphere --dim 3 --runs 1 --max-evals 30000")
    assert counts[1] == counts[0]


def test_compare_saves_a_study(command, tmp_path):
    code, output = command(
        "compare --algorithms dhde dhde:F=0.05,CR=0 --functions model.py:loss --bounds -1:1 0:1 "
        "--runs 4 --max-evals 900 --out study --quiet"
    )
    assert code == 0
    study = hde.Study.load(tmp_path / "study")
    assert list(study.average_ranks) == ["dhde", "dhde:F=0.05,CR=0"]
    assert (tmp_path / "study" / "tables" / "means.md").read_text() in output


@pytest.mark.slow
def test_compare_pools_the_instances_of_bbob(command, tmp_path):
    line = "compare --algorithms dhde --functions bbob_f1 --dim 2 --instances 3 --max-evals 3000"
    code, output = command(f"{line} --out study --quiet")
    assert code == 0, output
    study = hde.Study.load(tmp_path / "study")
    assert study.errors.shape == (1, 1, 30)
    assert study.settings[0][0]["instances"] == [1, 2, 3]
    assert study.mean_errors[0, 0] == 0


@pytest.mark.slow
def test_a_quick_report_says_so_and_gives_no_verdict(command, tmp_path):
    code, output = command("reproduce classical --quick --dim 4 --pop 12 --max-evals 300 --runs 1")
    assert code == 0, output
    folder = tmp_path / "hde-jax-report"
    tables = {path.name for path in (folder / "tables").iterdir()}
    assert {"table1.csv", "table4-deferred.tex", "claims.md", "evidence.md"} < tables
    page = (folder / "report.html").read_text()
    assert page.index("This is a quick run") < page.index("300 evaluations, 1 run,")
    assert "Verdict" not in page + output
    assert page.count('src="data:image/png') == page.count("src=") == 4
    assert page.count("<figcaption>") == 4
