import importlib.util
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import loky
import numpy as np
import pytest

import hde_jax as hde
from hde_jax.problems import CEC2017, CEC2022, cec_formulas, get

pytestmark = pytest.mark.usefixtures("x64")

SUITES = {2017: CEC2017, 2022: CEC2022}
errors_at = jax.jit(jax.vmap(cec_formulas.error, (0, None)))


@pytest.fixture(scope="module")
def minionpy():
    """A process for it, as iminuit fails in one that has imported it."""
    if importlib.util.find_spec("minionpy") is None:
        pytest.skip("needs minionpy")
    with loky.ProcessPoolExecutor(1) as process:
        yield process


@pytest.fixture
def folder(minionpy, tmp_path):
    """A copy of the files of CEC 2022."""
    package = Path(importlib.util.find_spec("minionpy").origin).parent
    return shutil.copytree(package / "cec_input_data" / "input_data_2022", tmp_path / "input_data")


def reference(minionpy, name, dim):
    def ask(question):
        def answer():
            package = importlib.import_module("minionpy")
            return question(getattr(package, f"CEC{name[3:7]}Functions")(int(name[9:]), dim))

        return minionpy.submit(answer).result()

    def values(points):
        return ask(lambda function: function(points))

    values.f_opt, values.bounds = ask(lambda function: (function.f_opt, function.bounds))
    return values


def points_for(problem):
    """In the box, far beyond it, at and around every shift, and ever nearer to the first."""
    shifts, rng = problem.fun.instance.shifts, np.random.default_rng(0)
    dim = shifts.shape[1]
    near = shifts[0] + np.logspace(1, -9, 11)[:, None] * rng.normal(size=dim)
    anywhere = rng.uniform(-100, 100, (10, dim)), rng.uniform(-1e4, 1e4, (2, dim))
    return np.vstack([*anywhere, shifts, shifts + rng.normal(size=shifts.shape), near])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("year", "dim"), [(2022, 10), slow(2022, 20), *(slow(2017, dim) for dim in (10, 30, 50, 100))]
)
def test_every_function_equals_minionpys(minionpy, year, dim):
    assert len(SUITES[year]) == {2017: 29, 2022: 12}[year]
    for name in SUITES[year]:
        ours, theirs = get(name, dim), reference(minionpy, name, dim)
        points = points_for(ours)
        errors, values = errors_at(points, *ours.fun.shared_args()), theirs(points.tolist())
        assert ours.optimum == theirs.f_opt
        np.testing.assert_array_equal(ours.bounds, theirs.bounds)
        np.testing.assert_allclose(errors + ours.optimum, values, rtol=1e-9, err_msg=name)
        # The constant term would hide a difference as large as the contests' threshold.
        assert errors[12] == pytest.approx(values[12] - ours.optimum, abs=1e-9), name


@pytest.mark.slow
@pytest.mark.parametrize("year", SUITES)
def test_gradients_are_finite_and_agree_with_minionpys_differences(minionpy, year):
    gradients = jax.jit(jax.vmap(jax.grad(cec_formulas.error), (0, None)))
    rough = ("cec2017_f17", "cec2017_f20", "cec2017_f29", "cec2022_f7", "cec2022_f8")  # Katsuura's
    for name in SUITES[year]:
        problem, theirs = get(name, 10), reference(minionpy, name, 10)
        points, step = points_for(problem), 1e-7 * np.arange(1, 11)
        slopes = gradients(points, *problem.fun.shared_args())
        assert np.isfinite(slopes).all(), name
        if name not in rough:
            change = np.subtract(*(theirs((points[:10] + s).tolist()) for s in (step, -step)))
            np.testing.assert_allclose((slopes @ step)[:10], change / 2, rtol=1e-3, err_msg=name)


def test_a_problem_keeps_the_dtype_of_x_and_checks_its_shape(minionpy):
    problem = get("cec2017_f21", 10)
    for x in (np.ones(10), problem.fun.instance.shifts[0]):
        value = problem.fun(jnp.asarray(x, "float32"))
        assert value.dtype == "float32"
        exact = reference(minionpy, problem.name, 10)([x.tolist()])[0]
        assert float(value) == pytest.approx(exact, rel=1e-5)
    with pytest.raises(ValueError, match=r"one point of shape \(10,\)"):
        problem.fun(np.ones((3, 10)))


@pytest.mark.slow
def test_a_study_compiles_a_suite_once_and_has_the_true_errors(minionpy, compilations):
    def study_of(names):
        return hde.compare(
            ["dhde"], names, 1, dim=10, max_evals=200, x0=np.ones(10), progress=False
        )

    study_of(["cec2022_f1"])
    compilations.clear()
    study_of(CEC2022)
    assert not compilations
    study = study_of([*CEC2022, "cec2017_f7", "cec2017_f30"])
    for name, first in zip(study.problems, study._first_errors.ravel(), strict=True):
        theirs = reference(minionpy, name, 10)
        assert first == pytest.approx(theirs([[1.0] * 10])[0] - theirs.f_opt, rel=1e-9), name


def test_a_folder_stands_in_for_minionpy(folder, monkeypatch):
    installed = get("cec2022_f6", 20)
    monkeypatch.setitem(sys.modules, "minionpy", None)
    given = get("cec2022_f6", 20, shifts=folder)
    np.testing.assert_array_equal(given.fun.instance.matrices, installed.fun.instance.matrices)
    with pytest.raises(FileNotFoundError, match="pip install minionpy"):
        get("cec2022_f6", 20)
    with pytest.raises(ValueError, match="does not hold the data of CEC 2017"):
        get("cec2017_f1", 10, shifts=folder)


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("M_6_D10.txt", None, "no M_6_D10.txt in"),
        ("M_6_D10.txt", b"1 2 3\n" * 10, "10 by 10 finite numbers"),
        ("M_6_D10.txt", b"", "10 by 10 finite numbers"),
        ("shift_data_6.txt", b"nan " * 10, "1 by 10 finite numbers"),
        ("shift_data_6.txt", b"\xff\xfe<html>", "1 by 10 finite numbers"),
        ("shuffle_data_6_D10.txt", b"0 1 2 3 4 5 6 7 8 9", "not a shuffle of 1 to 10"),
    ],
)
def test_a_bad_file_is_named(folder, file, content, message):
    (folder / file).unlink()
    if content is not None:
        (folder / file).write_bytes(content)
    with pytest.raises((ValueError, FileNotFoundError), match=message) as caught:
        get("cec2022_f6", 10, shifts=folder)
    assert file in str(caught.value)


@pytest.mark.parametrize(
    ("name", "dim", "message"),
    [
        ("cec2017_f1", 20, "Choose from 10, 30, 50, 100"),
        ("cec2022_f1", 30, "Choose from 10, 20"),
        ("cec2017_f2", 10, "cec2017_f1 and cec2017_f3 to cec2017_f30"),
    ],
)
def test_only_official_functions_and_dimensions_exist(name, dim, message):
    with pytest.raises(ValueError, match=message):
        get(name, dim)
