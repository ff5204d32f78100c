"""Every example in the README, the docs and the docstrings runs, and the pages match the code."""

import inspect
import pkgutil
import re
import shlex

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT

import hde_jax as hde
from hde_jax.adapters.cli.parser import parse

# The examples of on_error="skip" fail on purpose, and so do the fits of an image's background.
pytestmark = [
    pytest.mark.filterwarnings("ignore:The objective failed at:RuntimeWarning"),
    pytest.mark.filterwarnings("ignore:Of 4,096 fits:RuntimeWarning"),
]

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("**/*.md"))]
REFERENCE = "".join(page.read_text() for page in PAGES if page.parent.name == "reference")
ENTRIES = dict(re.findall(r"^## `(.+)`\n\n::: (.+)$", REFERENCE, re.M))  # name -> where it is
SAMPLER = "optuna.HDESampler"  # which cannot be imported without Optuna
PUBLIC = {name: pkgutil.resolve_name(path) for name, path in ENTRIES.items() if name != SAMPLER}


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the examples of a text in one namespace, with JAX's settings as a new user has them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)

    def run_examples(text, **names):
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            names["__name__"] = "example"
            for block in blocks(text, "python"):
                exec(compile(block, "example", "exec"), names)

    yield run_examples
    plt.close("all")  # matplotlib warns of more than 20 open figures
    jax.config.update("jax_enable_x64", False)  # which an example may have turned on


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page.read_text(), "python")],
    ids=lambda page: page.name,
)
def test_python_blocks_run(page, run):
    if page.stem == "optuna":
        pytest.importorskip("optuna")
    run(page.read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in PUBLIC if blocks(inspect.getdoc(PUBLIC[n]), "python")])
def test_docstring_examples_run(name, run):
    run(inspect.getdoc(PUBLIC[name]), hde=hde, jax=jax, jnp=jnp, np=np)


def test_public_functions_have_an_example_or_point_to_one():
    functions = {name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing)}
    docs = {name: inspect.getdoc(f) for name, f in functions.items() if "algorithms." not in name}
    assert [n for n, doc in docs.items() if not re.search(r"```python|an example", doc)] == []


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_scripts_and_commands_exist(page):
    text = page.read_text()
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor
    for script in re.findall(r"(?:experiments|docs|tests)/[\w/]+\.py", text):
        assert (ROOT / script).exists(), script
    for module in re.findall(r"-m (experiments[\w.]*\w)", text):
        path = ROOT / module.replace(".", "/")
        assert path.with_suffix(".py").exists() or (path / "__main__.py").exists(), module
    shell = "".join(blocks(text, "sh")).replace("\\\n", "")
    for command in re.findall(r"hde-jax ((?:run|compare|reproduce) [^&\n]*)", shell):
        assert parse(shlex.split(command, comments=True)).command


def test_reference_has_every_public_name_and_no_other():
    modules = ("algorithms", "plot", "problems")
    exported = {name: getattr(hde, name) for name in hde.__all__ if name not in modules}
    for prefix in modules:
        module = getattr(hde, prefix)
        exported |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    suites = {name for name, thing in exported.items() if isinstance(thing, tuple)}
    assert [name for name in suites if f"`{name}`" not in REFERENCE] == []
    assert set(ENTRIES) == set(exported) - suites | {"FitResult", SAMPLER}
    assert [name for name in set(exported) - suites if PUBLIC[name] is not exported[name]] == []
    assert REFERENCE.count("\n::: ") == len(ENTRIES)
