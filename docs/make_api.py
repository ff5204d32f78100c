"""Writes api.md from the docstrings: python docs/make_api.py"""

import enum
import functools
import inspect
import re
import textwrap
from pathlib import Path

import hde_jax as hde
from hde_jax.fitting.result import FitResult

SECTIONS = {
    "Optimising": "minimize maximize Result Status History Snapshot Record",
    "Bounds and objectives": "Box Near Log Integer Choice External Noisy",
    "Fitting": "fit FitResult",
    "Several objectives": "pareto Front",
    "Algorithms": "AdaptiveHDE HDE DE Parents JDE NSDE DEGL ODE MDE JADE LSHADE JSO",
    "Writing an algorithm": " ".join(
        ["Algorithm", *(f"algorithms.{name}" for name in hde.algorithms.__all__)]
    ),
    "Ask and tell": "init ask tell State",
    "SciPy's interface": "differential_evolution",
    "Problems": "problems.get problems.Problem",
    "Studies": "compare Peer Study Table",
    "Plots": " ".join(f"plot.{name}" for name in hde.plot.__all__),
}
RETURNED_ONLY = {
    *("Result", "Status", "History", "Snapshot", "Parents", "State", "Study", "Table", "Front"),
    "Record",
    *("FitResult", "algorithms.Fitness", "algorithms.SearchState", "algorithms.Turn"),
}
INTRODUCTION = """\
# API reference

This page is generated from the docstrings by `python docs/make_api.py`. These names are the public
API, and all but `FitResult` are attributes of `hde_jax`. So are the tuples of names
`problems.CLASSICAL`, `problems.CEC2008`, `problems.CEC2017`, `problems.CEC2022` and
`problems.BBOB`. The
[sampler for Optuna](guide/optuna.md) is public too, and all other modules are internal.
The examples assume `import hde_jax as hde`, `jax`, `jax.numpy as jnp` and `numpy as np`.
"""
ALGORITHM_SETTINGS = """\
An algorithm is an immutable set of settings. Its numbers, such as `F` and `CR`, are traced. The
rest is structure, and a change to it compiles a new program. All algorithms take
`population_size`, `updating` and `repair`, which are described under [`Algorithm`](#algorithm).
"""


def lookup(name):
    if name == "FitResult":  # which users get from `fit`, and never name
        return FitResult
    return functools.reduce(getattr, name.split("."), hde)


def signature(name, thing):
    parameters = inspect.signature(thing).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def description(thing):
    """The docstring, with its lists of arguments in Markdown and its code as it is."""
    pieces = re.split(r"(^```.*?^```)", inspect.getdoc(thing), flags=re.M | re.S)
    for index in range(0, len(pieces), 2):
        text = re.sub(r"^(Args|Attributes|Returns):$", r"\1:\n", pieces[index], flags=re.M)
        text = re.sub(r"^ {4}(\*{0,2}\w+):", r"- `\1`:", text, flags=re.M)
        pieces[index] = re.sub(r"^ {8}", "  ", text, flags=re.M)
    return "".join(pieces)


def entry(name):
    thing = lookup(name)
    yield f"### `{name}`"
    if name not in RETURNED_ONLY:
        yield (
            "```text\n"
            + textwrap.fill(signature(name, thing), 96, subsequent_indent="    ")
            + "\n```"
        )
    yield description(thing)
    if isinstance(thing, enum.EnumType):
        yield textwrap.fill(", ".join(f"`{member.name}` ({member.value})" for member in thing), 100)
    elif name in RETURNED_ONLY:
        for key, member in vars(thing).items():
            is_method = inspect.isfunction(member) or isinstance(member, classmethod)
            if (
                not key.startswith("_")
                and (is_method or isinstance(member, property))
                and member.__doc__
                and not member.__doc__.startswith("Alias")
            ):
                title = signature(key, getattr(thing, key)) if is_method else key
                yield f"**`{name}.{title}`**: {description(getattr(thing, key))}"


def page():
    parts = [INTRODUCTION.strip()]
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *[ALGORITHM_SETTINGS.strip()] * (title == "Algorithms")]
        parts += [part for name in names.split() for part in entry(name)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page())
