"""Files that version 0.3.0 wrote open whole."""

import shutil

import calls_of_0_3_0 as calls
import numpy as np
import pytest
from helpers import ROOT

import hde_jax as hde
from hde_jax.studies import cells


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "files-0.3.0", tmp_path, dirs_exist_ok=True)
    return tmp_path


def resumed(call, folder, suffix=""):
    """Checks that the call goes on from the file, and does not start again."""
    path, seen = folder / f"{call.__name__}.npz", []
    with np.load(f"{path}{suffix}") as saved:
        nfev = saved["nfev"][0]
    result = call(checkpoint=path, callback=seen.append, callback_every=1)
    assert min(each.nfev for each in seen if each.nfev > 200 or not suffix) > nfev > 200
    return result


@pytest.mark.slow
@pytest.mark.parametrize("call", [calls.default, calls.named, calls.asynchronous])
def test_a_checkpoint_of_version_4_goes_on(call, folder):
    result = resumed(call, folder)
    assert result.nfev == 600
    np.testing.assert_allclose(result.x, 1.5, atol=0.01)


@pytest.mark.slow
def test_a_front_goes_on(folder):
    front = resumed(calls.front, folder)
    np.testing.assert_allclose(np.sqrt(front.fun).sum(1), np.full(30, 18**0.5), rtol=0.03)


@pytest.mark.slow
def test_descents_of_version_2_go_on(folder):
    np.testing.assert_allclose(resumed(calls.fit, folder, ".descents").x, [3, 0.5], atol=0.01)


def test_a_study_and_its_cells_of_version_3_open(folder, monkeypatch):
    with np.load(folder / "study" / "study.npz") as file:
        saved = dict(file)
    del saved["header"]
    monkeypatch.delattr(cells.Cell, "compute")
    for study in (hde.Study.load(folder / "study"), calls.study(folder / "study")):
        study.save(folder / "again.npz")
        with np.load(folder / "again.npz") as again:
            for name, array in saved.items():
                np.testing.assert_array_equal(again[name], array)
