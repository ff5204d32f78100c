"""What has been released keeps working: names, signatures and stored files.

No line of a public_api file ever changes. A release adds its new lines in a file of its own.
"""

import ast
import dataclasses
import enum
import inspect
import re
import shutil

import numpy as np
import pytest
from helpers import ROOT, SQUARE, around

import hde_jax as hde

FIXTURES = ROOT / "tests" / "fixtures"
RETURNED_ONLY = {  # whose members are pinned, in place of their arguments
    *("Result", "Status", "History", "Snapshot", "Parents", "State", "Study", "Table", "Front"),
    *("Record", "algorithms.Fitness", "algorithms.SearchState", "algorithms.Turn"),
}
CHANGED_DEFAULTS = {
    ("searches", "('pool', 'gaussian', 'coordinates', 'descent')")
}  # see CHANGELOG.md
INTERNAL = {  # fields that only built-in algorithms use
    "algorithms.Turn": [
        *("start", "evaluated", "must_converge", "traits", "continuous", "limits"),
        *("rounded", "least_move"),
        *("leader", "leader_fitness", "stage", "evaluation"),
    ],
    "algorithms.Fitness": ["excess", "tolerating"],
    "Record": ["add", "aux_at", "columns"],
}


def signature(name, thing):
    parameters = inspect.signature(thing).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def public_api():
    for prefix in ("", "problems.", "plot.", "algorithms."):
        module = getattr(hde, prefix[:-1]) if prefix else hde
        for short in module.__all__:
            name, thing = prefix + short, getattr(module, short)
            if isinstance(thing, enum.EnumType):
                yield from (f"{name}.{member.name} = {member.value}" for member in thing)
            elif name in RETURNED_ONLY:
                is_record = dataclasses.is_dataclass(thing)
                fields = [f.name for f in dataclasses.fields(thing)] if is_record else []
                for member in sorted({m for m in [*vars(thing), *fields] if m[0] != "_"}):
                    value = getattr(thing, member, None)
                    is_method = inspect.isfunction(value) or inspect.ismethod(value)
                    if member not in INTERNAL.get(name, ()):
                        member = f"{name}.{member}"
                        yield signature(member, value) if is_method else member
            elif not inspect.ismodule(thing):
                yield signature(name, thing) if callable(thing) else f"{name} = {thing}"


def parts(line):
    """A line's name, what must stay as it is, and the defaults and keywords, which may grow."""
    name, rest = re.fullmatch(r"([\w.]+)(.*)", line).groups()
    if not rest.startswith("("):
        return name, (rest, set(), set())
    arguments = ast.parse(f"def f{rest}: ...").body[0].args
    keywords = {
        (argument.arg, default and ast.unparse(default))
        for argument, default in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    }
    from_last = reversed([*arguments.posonlyargs, *arguments.args])
    defaults = {
        (argument.arg, ast.unparse(default))
        for argument, default in zip(from_last, reversed(arguments.defaults), strict=False)
    }
    arguments.kwonlyargs, arguments.kw_defaults, arguments.kwarg = [], [], None
    arguments.defaults = []
    return name, (ast.unparse(arguments), defaults, keywords)


def keeps(line, pinned_line):
    """Whether every call that the pinned line allows still means the same."""
    fixed, defaults, keywords = parts(line)[1]
    old_fixed, old_defaults, old_keywords = parts(pinned_line)[1]
    return (
        fixed == old_fixed
        and defaults >= old_defaults
        and keywords >= old_keywords - CHANGED_DEFAULTS
        and all(default for _, default in keywords - old_keywords)
    )


def test_a_signature_may_only_gain_defaults_and_optional_keywords():
    pinned = "f(a, b=1, *, c=2)"
    for line in (pinned, "f(a=0, b=1, *, c=2)", "f(a, b=1, *, c=2, d=3)"):
        assert keeps(line, pinned), line
    for arguments in ("a, b, *, c=2", "a, b=2, *, c=2", "b, a=1, *, c=2", "a, b=1, *, c=2, d"):
        assert not keeps(f"f({arguments})", pinned), arguments


def test_released_names_and_signatures_hold_and_new_ones_are_pinned():
    present = list(public_api())
    files = sorted(FIXTURES.glob("public_api*.txt"))
    pinned = [line for file in files for line in file.read_text().splitlines()]
    assert not set(present) - set(pinned)
    today = {parts(line)[0]: line for line in present}
    assert [line for line in pinned if not keeps(today[parts(line)[0]], line)] == []


def fixture_call(path, **options):
    return hde.minimize(
        around,
        SQUARE,
        args=(1.5,),
        runs=2,
        max_evals=2000,
        history=8,
        polish=True,
        checkpoint=path,
        **options,
    )


@pytest.mark.lowest
def test_checkpoint_of_version_1_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-v1.npz", tmp_path)
    with np.load(path) as saved:
        nfev, first_sample = saved["nfev"], saved["history/fun"][:, 0]
    seen = []
    result = fixture_call(path, callback=seen.append)
    assert (seen[0].nfev > nfev).all()
    assert (nfev > 400).all()
    np.testing.assert_array_equal(result.history.fun[:, 0], first_sample)
    np.testing.assert_allclose(result.x, 1.5, atol=1e-9)


def test_study_of_version_1_loads():
    study = hde.Study.load(FIXTURES / "study-v1.npz")
    assert (study.problems, study.algorithms) == (("sphere", "rastrigin"), ("dhde", "jde"))
    assert study.curves.shape == study.curve_nfev.shape == (2, 2, 3, 101)
    assert study.settings[1][0]["max_evals"] == 600
    assert study.scheme_names == [["rand1bin", "best1bin", "bor1bin"], []]
    np.testing.assert_array_equal(study.errors, study.curves[..., -1])
    assert study.means().bold >= {(0, 1)}
