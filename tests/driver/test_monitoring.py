"""Callbacks, progress, time limits and Ctrl-C."""

import re

import numpy as np
import pytest
from helpers import SMALL, SQUARE, Log, assert_identical, python, sphere

import hde_jax as hde
from hde_jax.driver.monitor import Monitor


def last_share_shown(capsys):
    return int(re.findall(r"(\d+)%\|", capsys.readouterr().err)[-1]) / 100


@pytest.mark.parametrize("fun", [sphere, hde.External(Log())], ids=["traced", "python"])
@pytest.mark.parametrize("stop", [{}, {"target": 0.01}, {"callback": lambda s: s.nfev > 200}])
def test_the_bar_ends_at_the_evaluations_that_were_made(fun, stop, capsys):
    result = hde.minimize(fun, SQUARE, algorithm=SMALL, max_evals=2000, progress=True, **stop)
    assert (result.nfev < 1000) == bool(stop)
    assert last_share_shown(capsys) == pytest.approx(result.nfev / 2000, abs=0.005)


@pytest.mark.parametrize("algorithm", ["auto", "lshade"])
@pytest.mark.slow
def test_watching_does_not_change_the_result(algorithm, tmp_path, capsys):
    options = {"algorithm": algorithm, "runs": 3, "max_evals": 4000, "polish": True, "history": 20}
    seen = []
    watching = {
        "callback": seen.append,
        "progress": True,
        "max_time": 600,
        "checkpoint": tmp_path / "c",
    }
    result = hde.minimize(sphere, SQUARE, **options)
    assert_identical(hde.minimize(sphere, SQUARE, **options, **watching), result)
    assert last_share_shown(capsys) == pytest.approx(result.nfev.sum() / 12_000, abs=0.005)
    assert len(seen) > 10
    np.testing.assert_array_equal(seen[-1].x, result.x)


@pytest.mark.parametrize("fun", [sphere, hde.External(Log())], ids=["traced", "python"])
@pytest.mark.parametrize("updating", ["deferred", "immediate"])
def test_callback_sees_the_run_and_can_stop_it(fun, updating):
    seen = []

    def callback(snapshot):
        seen.append(snapshot)
        return snapshot.nit == 6

    algorithm = hde.HDE(population_size=20, updating=updating)
    result = hde.minimize(fun, SQUARE, algorithm=algorithm, callback=callback, callback_every=3)
    assert [(s.nit, s.nfev) for s in seen] == [(0, 20), (3, 80), (6, 140)]
    assert (result.status, result.nfev, result.success) == (
        hde.Status.STOPPED_BY_CALLBACK,
        140,
        True,
    )
    for snapshot in seen:
        np.testing.assert_allclose((snapshot.population**2).sum(axis=1), snapshot.population_fun)
        assert snapshot.fun == snapshot.population_fun.min()


def test_stop_iteration_stops_and_other_exceptions_come_out():
    result = hde.minimize(sphere, SQUARE, algorithm=SMALL, callback=lambda _: next(iter([])))
    assert result.status == hde.Status.STOPPED_BY_CALLBACK
    with pytest.raises(ZeroDivisionError):
        hde.minimize(sphere, SQUARE, algorithm=SMALL, callback=lambda _: 1 / 0)


@pytest.mark.parametrize("fun", [sphere, hde.External(Log())], ids=["traced", "python"])
def test_time_limit_ends_an_endless_run(fun):
    for seconds in (0, 0.05):
        result = hde.minimize(fun, SQUARE, algorithm=SMALL, max_evals=1e15, max_time=seconds)
        assert (result.status, result.success) == (hde.Status.TIME_LIMIT, result.nit > 0)


def test_interrupt_inside_a_batch_keeps_the_points_already_evaluated():
    def falling(x):
        if len(log.values) == 47:
            raise KeyboardInterrupt
        return -len(log.values)

    log = Log(falling)
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        result = hde.minimize(hde.External(log), SQUARE, algorithm=SMALL)
    assert (result.status, result.nfev, result.fun) == (hde.Status.INTERRUPTED, 47, -46)


@pytest.mark.slow
def test_real_ctrl_c_returns_the_best_so_far_of_every_run():
    """Large populations advance one after another, so Ctrl-C finds some of them waiting."""
    script = """
import os, signal, threading, hde_jax as hde
signal.signal(signal.SIGINT, signal.default_int_handler)
sphere = lambda x: (x**2).sum()
def solve(max_evals, runs=6, **options):
    return hde.minimize(sphere, [(-5, 5)] * 100, algorithm="dhde", runs=runs, max_evals=max_evals,
                        **options)
first = solve(500)
signal.signal(signal.SIGTERM, signal.default_int_handler)  # a user's own, as for Slurm
solve(500, runs=1)
for number, options in (
    (signal.SIGINT, {}), (signal.SIGINT, {"callback": lambda seen: False}),
    (signal.SIGTERM, {}), (signal.SIGTERM, {"runs": 1}),
):
    threading.Timer(0.5, os.kill, (os.getpid(), number)).start()
    r = solve(2e9, **options)
    is_consistent = abs(r.fun / (r.x**2).sum(1) - 1).max() < 1e-5
    is_kept = (r.fun <= first.fun[: len(r.fun)]).all()
    print(*{hde.Status(s).name for s in r.status}, is_kept, is_consistent)
"""
    with python(script) as process:
        try:
            assert process.communicate(timeout=90)[0].splitlines() == ["INTERRUPTED True True"] * 4
        finally:
            process.kill()


@pytest.mark.filterwarnings("error")
def test_only_booleans_stop_a_run():
    def stops(verdict):
        return Monitor(callback=lambda _: verdict).asks_to_stop(None)

    assert all(map(stops, [True, np.True_, np.ones(2, bool), [True, True]]))
    assert not any(map(stops, [None, False, np.arange(2) > 0, [], 17, 0.5, "text", {1: 2, "a": 3}]))
    with pytest.warns(RuntimeWarning, match="Return True"):
        assert not stops(1)
