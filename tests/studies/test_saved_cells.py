import dataclasses
import json
import shutil

import numpy as np
import pytest
from helpers import ROOT, SMALL, SQUARE
from scipy.optimize import NonlinearConstraint

import hde_jax as hde
from hde_jax.problems import Problem, classical
from hde_jax.studies import cells

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def computed(monkeypatch):
    """A list of the cells that are computed, and not read from a file."""
    found, compute = [], cells.Cell.compute
    monkeypatch.setattr(cells.Cell, "compute", lambda c, r: found.append(c) or compute(c, r))
    return found


def corner(fun, bounds, max_evals, seed):
    fun(bounds[:, 0])


def test_a_change_that_no_hash_sees_is_noticed_and_both_cells_are_kept(tmp_path, computed):
    def error(offset):
        (tmp_path / "offset").write_text(str(offset))
        fun = hde.External(lambda x: x[0] + float((tmp_path / "offset").read_text()))
        study = hde.compare([hde.Peer(corner)], [Problem("p", fun, SQUARE)], 1, folder=tmp_path)
        return study.errors.item()

    assert [error(6), error(7), error(6), error(7)] == [1, 2, 1, 2]
    assert len(computed) == 2


def test_the_cell_of_a_noisy_simulator_is_reused_until_its_mean_moves(tmp_path, computed):
    noise = np.random.default_rng(0).normal
    for offset, count in [(20, 1), (20, 1), (40, 2)]:
        (tmp_path / "offset").write_text(str(offset))
        fun = hde.External(lambda x: noise() + float((tmp_path / "offset").read_text()))
        hde.compare([hde.Peer(corner)], [Problem("p", fun, SQUARE)], 1, folder=tmp_path)
        assert len(computed) == count


@pytest.mark.slow
def test_a_cell_is_reused_on_a_processor_that_rounds_otherwise(tmp_path, computed):
    problem, targets = hde.problems.get("bbob_f16", 3), np.logspace(2, -8, 51)

    def cells_computed(matrix_factor, targets):
        instance = problem.fun.instance._replace(first=problem.fun.instance.first * matrix_factor)
        fun = dataclasses.replace(problem.fun, instance=instance)
        problems = [dataclasses.replace(problem, fun=fun)]
        hde.compare([hde.Peer(corner)], problems, 1, targets=targets, folder=tmp_path)
        return len(computed)

    assert cells_computed(1, targets) == 1
    assert cells_computed(1 + 1e-14, np.nextafter(targets, 0)) == 1
    assert cells_computed(1.1, targets) == 2
    assert cells_computed(1, 1.000001 * targets) == 3


def released_study(folder):
    return hde.compare(["dhde"], ["rastrigin"], 3, dim=2, max_evals=600, folder=folder)


@pytest.mark.slow
def test_a_cell_of_version_1_is_reused_only_while_its_values_hold(tmp_path, computed):
    shutil.copytree(FIXTURES / "cells-v1", tmp_path / "cells")
    (path,) = (tmp_path / "cells").iterdir()
    with np.load(path) as file:
        saved = dict(file)
    old = released_study(tmp_path)
    assert not computed
    np.testing.assert_array_equal(old.curves[0, 0], saved["curves"])
    assert "at most" in released_study(tmp_path).ert().title  # from the cell's new file
    (set((tmp_path / "cells").iterdir()) - {path}).pop().unlink()
    np.savez(path, **saved | {"curves": saved["curves"] + 1})
    new = released_study(tmp_path)
    assert len(computed) == 1
    assert (old.target_nfev >= new.target_nfev).all()
    assert ["at most" in study.ert().title for study in (old, new)] == [True, False]


@pytest.mark.parametrize("version", [pytest.param("v1", marks=pytest.mark.slow), "v3"])
def test_released_cells_of_jade_lshade_and_jso_are_reused_whole(version, tmp_path, computed):
    """Releases 0.1.0 and 0.3.0 wrote them, in float64."""
    shutil.copytree(FIXTURES / "cells-of-pbest" / version, tmp_path / "cells")
    saved = {}
    for path in (tmp_path / "cells").iterdir():
        with np.load(path) as file:
            saved[json.loads(file["header"].item())["settings"]["algorithm"]["class"]] = dict(file)
    algorithms = [hde.JADE(), hde.LSHADE(), hde.JSO()]
    for _ in ("from the released files", "from the new ones"):
        study = hde.compare(algorithms, ["rastrigin"], 2, dim=2, max_evals=400, folder=tmp_path)
        for name in ("errors", "curves", "curve_nfev"):
            expected = [saved[label][name] for label in study.algorithms]
            np.testing.assert_array_equal(getattr(study, name)[0], expected)
    assert not computed


def test_files_of_version_2_open(tmp_path, computed):
    shutil.copytree(FIXTURES / "study-v2", tmp_path, dirs_exist_ok=True)
    saved = hde.Study.load(tmp_path)
    np.testing.assert_array_equal(released_study(tmp_path).target_nfev, saved.target_nfev)
    assert not computed
    assert np.isfinite(saved.target_nfev).any()


@pytest.mark.slow
def test_instances_are_pooled_with_their_own_random_numbers(tmp_path, computed):
    def study(instances):
        problems = [Problem("p", classical.sphere, SQUARE, instance=i) for i in instances]
        return hde.compare([SMALL], problems, 1, max_evals=100, folder=tmp_path).errors.ravel()

    first, more = study([1, 2, 3]), study([3, 4])
    assert len({*first, *more}) == len(computed) == 4
    assert more[0] == first[2]


@pytest.mark.slow
def test_bbob_by_name_and_through_ioh_agree():
    ioh = pytest.importorskip("ioh")
    settings = {"runs": 1, "max_evals": lambda dim: 10 * dim}
    peers = [hde.Peer(corner)]
    ours = hde.compare(peers, ["bbob_f15"], dim=[2, 3], instances=[1, 4], **settings)
    problems = [ioh.get_problem(15, instance, dim) for dim in (2, 3) for instance in (1, 4)]
    np.testing.assert_allclose(ours.errors, hde.compare(peers, problems, **settings).errors)
    assert ours.problems == ("bbob_f15 (D=2)", "bbob_f15 (D=3)")
    assert ours.select(dim=3).settings[0][0]["max_evals"] == 30
    mixed = hde.compare(peers, ["bbob_f1", "bbob_f15"], dim=2, instances=[4, 1], **settings)
    np.testing.assert_allclose(mixed.errors[1, 0], ours.errors[0, 0, ::-1])
    one_max = ioh.get_problem("OneMax", 1, 5, ioh.ProblemClass.PBO)
    zeros = hde.Peer(lambda fun, *_, integrality: fun(np.zeros(5)))
    assert hde.compare([zeros], [one_max], 1).errors.item() == 5


def test_a_file_that_a_constraint_reads_is_noticed(tmp_path, computed):
    def error(limit):
        (tmp_path / "limit").write_text(str(limit))
        fun = hde.External(lambda x: x[0] - float((tmp_path / "limit").read_text()))
        limited = NonlinearConstraint(fun, 0, np.inf)
        problem = Problem("p", hde.External(lambda x: x @ x), SQUARE, constraints=limited)
        peer = hde.Peer(lambda fun, *_, constraints: fun(np.array([[1.0, 0], [3, 0]])))
        return hde.compare([peer], [problem], 1, folder=tmp_path).errors.item()

    assert [error(1), error(3), error(1)] == [1, 9, 1]
    assert len(computed) == 2


def test_a_file_that_the_noiseless_function_reads_is_noticed(tmp_path, computed):
    def error(offset):
        def noiseless(x):
            return x[0] + float((tmp_path / "offset").read_text())

        (tmp_path / "offset").write_text(str(offset))
        problem = Problem("p", hde.External(lambda x: x[0]), SQUARE, noiseless=noiseless)
        return hde.compare([hde.Peer(corner)], [problem], 1, folder=tmp_path).errors.item()

    assert [error(6), error(7), error(6)] == [1, 2, 1]
    assert len(computed) == 2


@pytest.mark.slow
def test_an_edit_of_an_algorithms_base_class_is_noticed(tmp_path, computed):
    def error(corner):
        class Base(hde.Algorithm):
            def ask(self, state, turn):
                return 0 * state.population + corner, None

        algorithm = type("Mine", (Base,), {})(population_size=10)
        problem = Problem("p", lambda x: x[0] + 5, SQUARE)
        return hde.compare([algorithm], [problem], 1, max_evals=20, folder=tmp_path).errors.item()

    np.testing.assert_allclose([error(-4.99), error(-4.999), error(-4.99)], [0.01, 0.001, 0.01])
    assert len(computed) == 2
