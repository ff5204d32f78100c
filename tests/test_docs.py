"""Every Python block in the README and the docs runs, and the pages match the code."""

import re
import runpy
import shlex

import jax
import pytest
from helpers import ROOT

from hde_jax.cli.parser import parse

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("**/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    if page.stem == "optuna":
        pytest.importorskip("optuna")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    names = {"__name__": "example"}
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        for block in blocks(page, "python"):
            exec(compile(block, page.name, "exec"), names)
    assert {"hde", "hde_jax", "differential_evolution", "optuna"} & set(names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_scripts_and_commands_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for script in re.findall(r"(?:experiments|docs|tests)/[\w/]+\.py", text):
        assert (ROOT / script).exists(), script
    for command in re.findall(
        r"hde-jax ((?:run|compare|reproduce) .*)", "".join(blocks(page, "sh"))
    ):
        assert parse(shlex.split(command, comments=True)).command


def test_api_reference_is_current():
    generator = runpy.run_path(ROOT / "docs" / "make_api.py")
    assert (ROOT / "docs" / "api.md").read_text() == generator["page"](), "run docs/make_api.py"
