"""Files that versions 0.3.0 and 0.4.0 wrote open whole."""

import shutil

import calls_of_0_3_0 as calls
import calls_of_0_4_0 as new_calls
import more_calls_of_0_3_0 as more_calls
import numpy as np
import pytest
from helpers import ROOT

import hde_jax as hde
from hde_jax.fitting import batches
from hde_jax.studies import cells

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture(params=["files-0.3.0", "files-0.4.0"])
def folder(request, tmp_path):
    return shutil.copytree(FIXTURES / request.param, tmp_path / "files")


def only_from(name):
    return pytest.mark.parametrize("folder", [name], indirect=True)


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
def test_a_checkpoint_goes_on(call, folder):
    result = resumed(call, folder)
    assert result.nfev == 600
    np.testing.assert_allclose(result.x, 1.5, atol=0.01)


@pytest.mark.slow
@only_from("more-files-0.3.0")
def test_a_constrained_polish_goes_on(folder):
    seen = []
    result = more_calls.polish(checkpoint=folder / "polish.npz", callback=seen.append)
    assert seen[0].nfev > 163
    np.testing.assert_allclose(result.x, 0.5, atol=1e-3)


@pytest.mark.slow
@only_from("more-files-0.3.0")
def test_a_noisy_default_keeps_its_estimate(folder):
    with np.load(folder / "noisy.npz") as file:
        saved = dict(file)
    result = more_calls.noisy(checkpoint=folder / "noisy.npz")
    assert (result.fun, result.fun_stderr) == (saved["best_fitness/value"][0], saved["stderr"][0])
    with np.load(folder / "noisy.npz") as again:
        assert again["search/memory/others/race/estimate/stderr"] == saved["stderr"]


@pytest.mark.slow
def test_a_front_goes_on(folder):
    front = resumed(calls.front, folder)
    np.testing.assert_allclose(np.sqrt(front.fun).sum(1), np.full(30, 18**0.5), rtol=0.03)


@pytest.mark.slow
def test_descents_go_on(folder):
    np.testing.assert_allclose(resumed(calls.fit, folder, ".descents").x, [3, 0.5], atol=0.01)


def test_a_study_and_its_cells_open(folder, monkeypatch):
    with np.load(folder / "study" / "study.npz") as file:
        saved = dict(file)
    del saved["header"]
    monkeypatch.delattr(cells.Cell, "compute")
    for study in (hde.Study.load(folder / "study"), calls.study(folder / "study")):
        study.save(folder / "again.npz")
        with np.load(folder / "again.npz") as again:
            for name, array in saved.items():
                np.testing.assert_array_equal(again[name], array)


@pytest.mark.slow
@only_from("files-0.4.0")
def test_a_record_goes_on_with_every_call(folder):
    result = resumed(new_calls.recorded, folder)
    table = result.evaluations.to_frame()
    assert len(table) == result.nfev == 600
    np.testing.assert_allclose(table["size"], table[["x[0]", "x[1]"]].abs().sum(axis=1))
    np.testing.assert_allclose(result.aux["sides"], 1, atol=0.01)


@pytest.mark.slow
@only_from("files-0.4.0")
def test_a_finished_batch_of_fits_is_read_and_not_fitted(folder, monkeypatch):
    monkeypatch.delattr(batches.BatchFitter, "_fit_chunk")
    maps = new_calls.batch(checkpoint=folder / "batch.npz")
    assert maps.success.all()
    np.testing.assert_allclose(maps.x, [[3, 0.5], [6, 0.5], [9, 0.5]], rtol=0.01)
