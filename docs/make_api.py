"""Writes api.md from the docstrings: python docs/make_api.py"""

import enum
import inspect
import re
import textwrap
from pathlib import Path

import hde_jax as hde

SECTIONS = {
    "Optimising": "minimize maximize Result Status History Snapshot Box External Noisy",
    "Algorithms": "AdaptiveHDE HDE DE Parents JDE NSDE DEGL ODE MDE JADE LSHADE JSO",
    "Ask and tell": "init ask tell State",
    "SciPy's interface": "differential_evolution",
    "Problems": "problems.get problems.Problem",
    "Studies": "compare Study Table",
    "Plots": "plot.convergence plot.errors plot.scheme_shares plot.ranks",
}
RETURNED_ONLY = {"Result", "Status", "History", "Snapshot", "Parents", "State", "Study", "Table"}
INTRODUCTION = """\
# API reference

Generated from the docstrings by `python docs/make_api.py`. These names, as attributes of `hde_jax`,
are the public API, with `problems.CLASSICAL` and `problems.CEC2008` (tuples of names). The modules
behind them are internal.
"""
ALGORITHM_SETTINGS = """\
Algorithms are immutable settings. Their numbers (`F`, `CR` and the like) are traced; the rest is
structure, and a change to it compiles a new program. All of them take:

- `population_size`: By default 10 D, within 30 to 500, unless the algorithm says otherwise.
- `updating`: `"deferred"` builds all trials of a generation from the old population. With
  `"immediate"`, each member is replaced at once and later members see it.
- `repair`: A coordinate that leaves the box goes to the `"midpoint"` between the bound and its
  parent, to the bound (`"clip"`), or to a random place (`"redraw"`).
"""


def signature(name, thing):
    parameters = inspect.signature(thing).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def description(thing):
    text = re.sub(r"^(Args|Attributes):$", r"\1:\n", inspect.getdoc(thing), flags=re.M)
    return re.sub(r"^ {8}", "  ", re.sub(r"^ {4}(\w+):", r"- `\1`:", text, flags=re.M), flags=re.M)


def entry(name):
    thing = hde
    for part in name.split("."):
        thing = getattr(thing, part)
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
