import os
import re
import subprocess
import sys

import pytest


@pytest.fixture
def hde_jax(tmp_path):
    def run(*arguments):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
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
    assert any((tmp_path / "cache" / "hde-jax").iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --algorithm dhed", "Did you mean 'dhde'"),
        ("run --runs 0", "at least 1"),
        ("reproduce all --out o --shifts nowhere", "sphere_shift_func_data.mat"),
    ],
)
def test_errors_are_one_clear_message(hde_jax, arguments, message):
    finished = hde_jax(*arguments.split())
    assert finished.returncode == 2
    assert message in finished.stderr
    assert "Traceback" not in finished.stderr


@pytest.mark.slow
def test_reproduce_writes_tables_plots_and_a_self_contained_report(hde_jax, tmp_path):
    sizes = ["--dim", "4", "--population", "12", "--max-evals", "300", "--runs", "1"]
    finished = hde_jax("reproduce", "classical", "--quick", "--out", "o", *sizes)
    assert finished.returncode == 0, finished.stderr
    tables = {path.name for path in (tmp_path / "o" / "tables").iterdir()}
    assert {"table1.csv", "table2-deferred.md", "table4-deferred.tex", "claims.md"} < tables
    page = (tmp_path / "o" / "report.html").read_text()
    assert "D = 4, population 12, 300 evaluations, 1 runs" in page
    assert page.count('src="data:image/png') == page.count("src=") == 4
