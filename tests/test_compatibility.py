"""What has been released keeps working: names, signatures and stored files.

Lines may be added to public_api.txt, and keyword arguments to a line. The fixtures never change.
"""

import dataclasses
import enum
import inspect
import runpy
import shutil

import numpy as np
from helpers import ROOT, SQUARE, around

import hde_jax as hde

FIXTURES = ROOT / "tests" / "fixtures"
GENERATOR = runpy.run_path(ROOT / "docs" / "make_api.py")


def public_api():
    signature, returned_only = GENERATOR["signature"], GENERATOR["RETURNED_ONLY"]
    for prefix, module in (("", hde), ("problems.", hde.problems), ("plot.", hde.plot)):
        for name in module.__all__:
            thing = getattr(module, name)
            if isinstance(thing, enum.EnumType):
                yield from (f"{name}.{member.name} = {member.value}" for member in thing)
            elif name in returned_only:
                fields = (
                    [f.name for f in dataclasses.fields(thing)]
                    if dataclasses.is_dataclass(thing)
                    else []
                )
                for member in sorted({m for m in [*vars(thing), *fields] if m[0] != "_"}):
                    value = getattr(thing, member, None)
                    is_method = inspect.isfunction(value) or inspect.ismethod(value)
                    yield signature(f"{name}.{member}", value) if is_method else f"{name}.{member}"
            elif not inspect.ismodule(thing):
                yield (
                    signature(prefix + name, thing)
                    if callable(thing)
                    else f"{prefix}{name} = {thing}"
                )


def test_public_names_and_signatures_are_pinned():
    assert list(public_api()) == (FIXTURES / "public_api.txt").read_text().splitlines()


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
