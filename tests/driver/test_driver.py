"""No work is lost, and limits hold, however a call ends."""

import errno
import os

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SMALL, SQUARE, Log, assert_identical, sphere

import hde_jax as hde
from hde_jax.driver import jobs


def test_checkpoint_that_cannot_be_written_warns_and_keeps_the_last(tmp_path, monkeypatch):
    def solve(max_evals, **options):
        return hde.minimize(
            hde.External(lambda x: x @ x), SQUARE, algorithm=SMALL, max_evals=max_evals, **options
        )

    def disk_full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "c.npz"
    solve(100, checkpoint=path)
    saved = path.read_bytes()
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.warns(RuntimeWarning, match="checkpoint=.*No space left"):
        assert_identical(solve(400, checkpoint=path), solve(400))
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == saved


def test_error_in_a_compiled_run_carries_the_result_so_far():
    with pytest.raises(ZeroDivisionError) as caught:
        hde.minimize(
            sphere,
            SQUARE,
            algorithm=SMALL,
            callback=lambda s: not 1 / int(s.nit - 3),
            callback_every=1,
        )
    result = caught.value.hde_result
    assert (result.nfev, result.status) == (80, hde.Status.INTERRUPTED)
    assert result.fun == pytest.approx(np.sum(result.x**2))


def test_runs_that_max_time_leaves_no_room_for_are_not_started(monkeypatch):
    monkeypatch.setattr(jobs, "_TIMED_GROUP_BYTES", 1)
    log = Log()
    with pytest.warns(RuntimeWarning, match="before 999 of runs=1000"):
        result = hde.minimize(hde.External(log), SQUARE, algorithm=SMALL, runs=1000, max_time=0)
    assert result.nfev.sum() == result.nfev[0] == len(log.values)
    assert not result.success.any()
    assert (result.status == hde.Status.TIME_LIMIT).all()
    assert result.best().fun == min(log.values)


def test_ctrl_c_between_groups_keeps_the_finished_runs(monkeypatch):
    def interrupted_after_one(*arguments):
        if log.values:
            raise KeyboardInterrupt
        return executor(*arguments)

    log, executor = Log(), jobs._executor
    monkeypatch.setattr(jobs, "_executor", interrupted_after_one)
    monkeypatch.setattr(jobs, "runs_that_fit", lambda setup, runs: 1)
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        result = hde.minimize(hde.External(log), SQUARE, algorithm=SMALL, runs=2, max_evals=100)
    assert result.nfev.tolist() == [100, 0]
    assert result.status.tolist() == [hde.Status.BUDGET_SPENT, hde.Status.INTERRUPTED]


def test_compiled_runs_that_never_begin_have_no_values(monkeypatch):
    monkeypatch.setattr(jobs, "_TIMED_GROUP_BYTES", 1)
    options = {"algorithm": SMALL, "runs": 3, "history": 4, "keep_population": True}
    with pytest.warns(RuntimeWarning, match="before 2 of runs=3"):
        result = hde.maximize(sphere, SQUARE, max_time=0, **options)
    assert result.nfev.tolist() == [20, 0, 0]
    for values in (result.fun, result.history.fun, result.population_fun):
        assert np.isfinite(values[0]).all()
        assert np.isneginf(values[1:]).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_callback_and_objective_run_in_the_calls_precision(dtype):
    def note(_):
        seen.add(jnp.zeros(1).dtype.name)
        return 0.0

    seen = set()
    options = {"algorithm": SMALL, "max_evals": 60, "callback": note}
    assert hde.minimize(hde.External(note), SQUARE, dtype=dtype, **options).fun.dtype == dtype
    assert seen == {dtype}


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("history=1000000000000", {"history": 10**12}),
        ("population_size=", {"algorithm": hde.DE(population_size=2 * 10**9), "max_evals": 1e10}),
        ("runs=100000000000", {"runs": 10**11}),
    ],
)
def test_refusal_for_memory_names_its_cause(cause, options, monkeypatch):
    monkeypatch.setattr("hde_jax.core.job.memory_limit", lambda: 1e10)
    with pytest.raises(ValueError, match=cause):
        hde.minimize(sphere, SQUARE, **{"algorithm": SMALL, **options})
