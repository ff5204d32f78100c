"""Workers end when they should, and share the cores."""

import contextlib
import importlib
import os
import signal
import subprocess
import sys
import time

import jax.numpy as jnp
import loky
import numpy as np
import psutil
import pytest
from helpers import SMALL, SQUARE, python

import hde_jax as hde
from hde_jax.objective.python import processes

HANGS = """
import os, re, subprocess, sys
import hde_jax as hde

def hang(x):
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(120)"])
    print(os.getpid(), child.pid, flush=True)
    re.match("(a*)*b", "a" * 50)  # which holds the GIL

try:
    hde.minimize(hde.External(hang, timeout=float(sys.argv[1])), [(0, 1)], algorithm="dhde")
except TimeoutError:
    sys.stdin.read()
"""


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")
@pytest.mark.parametrize("ending", ["timeout", "SIGTERM", "SIGKILL"])
def test_a_hung_call_and_what_it_started_are_ended(ending, tmp_path):
    without_pgrep = os.environ | {"PATH": str(tmp_path)}
    timeout = 2 if ending == "timeout" else 1000
    with python(HANGS, timeout, env=without_pgrep, stdin=subprocess.PIPE) as parent:
        hung = [psutil.Process(int(pid)) for pid in parent.stdout.readline().split()]
        started = hung + hung[0].children()
        try:
            if ending != "timeout":
                parent.send_signal(getattr(signal, ending))
            give_up = time.monotonic() + 60
            while any(map(is_running, started)) and time.monotonic() < give_up:
                time.sleep(0.05)
            assert not any(map(is_running, started))
            assert ending != "timeout" or parent.poll() is None
        finally:
            for process in filter(is_running, started):
                process.kill()
            parent.kill()


@pytest.mark.parametrize(
    ("own_limit", "expected"), [(None, 1), pytest.param("2", 2, marks=pytest.mark.slow)]
)
@pytest.mark.lowest
def test_workers_share_the_cores_unless_the_user_sets_a_limit(own_limit, expected, monkeypatch):
    pytest.importorskip("threadpoolctl")
    if loky.cpu_count() < 2:
        pytest.skip("one core cannot be shared")

    def most_threads(x):
        import threadpoolctl

        return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    for name in processes._THREAD_LIMITS:
        monkeypatch.delenv(name, raising=False)
    if own_limit:
        monkeypatch.setenv("OMP_NUM_THREADS", own_limit)
    monkeypatch.setattr(loky, "cpu_count", lambda: 2)
    objective = hde.External(most_threads, workers=2, noisy=True)  # so it is not called here
    assert hde.maximize(objective, SQUARE, algorithm=SMALL, max_evals=20).fun == expected


@pytest.mark.skipif(os.name != "posix", reason="it sends a POSIX signal")
def test_ctrl_c_ends_the_call_in_a_worker_and_keeps_those_before_it(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    caller, calls = os.getpid(), []

    def hangs_in_the_third(x):
        calls.append(x)
        if len(calls) == 3:
            time.sleep(1)
            os.kill(caller, signal.SIGINT)
            time.sleep(120)
        return os.getpid()

    objective = hde.External(hangs_in_the_third, timeout=3600, noisy=True)
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        result = hde.minimize(objective, SQUARE, algorithm=SMALL)
    assert result.nfev == 2
    assert not psutil.pid_exists(int(result.fun))


def test_batch_size_limits_the_workers_at_work():
    own_id = hde.External(lambda x: os.getpid(), workers=2, noisy=True)
    options = {"max_evals": 20, "batch_size": 1, "keep_population": True}
    assert len(set(hde.minimize(own_id, SQUARE, algorithm=SMALL, **options).population_fun)) == 1


@pytest.mark.slow
def test_a_worker_that_was_killed_while_idle_is_replaced():
    def worker_id():
        own_id = hde.External(lambda x: os.getpid(), timeout=60, noisy=True)
        return int(hde.minimize(own_id, SQUARE, algorithm=SMALL, max_evals=20).fun)

    worker = psutil.Process(worker_id())
    worker.kill()
    while worker.is_running():  # until its pool has noticed, and collected it
        time.sleep(0.05)
    assert worker_id() != worker.pid


MODEL = """
import dataclasses, enum, functools, random, threading, time, types
import jax
import numpy as np
TARGET, settings, noise = 0.0, types.SimpleNamespace(shift=0.0), np.random.default_rng(0)
lock = threading.Lock()

class Scale:
    factor = 1.0

def cost(x):
    return Scale.factor * float((x[0] - TARGET - settings.shift) ** 2 + 1)

class Kind(enum.Enum):
    LEAD, TIN = 1, 2

@functools.cache
def target():
    return TARGET

def by_kind(p):
    return (p["size"] - target()) ** 2 + (p["kind"] is not Kind.TIN)

@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Point:
    x: float

def jitted(x):
    return jax.jit(lambda point: point.x**2)(Point(x[0]))

def coin(x):
    return random.SystemRandom().randrange(3)

def imports_late(x):
    import changed_model
    return changed_model.cost(x)

def imports_late_and_waits(x):
    time.sleep(0.05)  # so that no worker is idle when the first value arrives
    return imports_late(x)

def locks(x):
    with lock:
        return cost(x)

def noisy(x):
    return noise.normal()
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    (tmp_path / "changed_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("changed_model")
    del sys.modules["changed_model"]


def in_workers(fun, max_evals=400, **options):
    objective = hde.External(fun, **{"workers": 2} | options)
    return hde.minimize(
        objective, [(-5, 5)], algorithm=SMALL, max_evals=max_evals, keep_population=True
    )


def test_workers_run_the_modules_as_the_caller_has_changed_them(model):
    assert in_workers(model.cost).x == pytest.approx(0, abs=1e-3)
    model.TARGET, model.settings.shift, model.Scale.factor = 1.0, 2.0, 5.0
    result = in_workers(model.cost)
    assert (*result.x, result.fun) == pytest.approx((3, 5), abs=1e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("imports_late", {}),
        ("imports_late", {"timeout": 60}),
        ("imports_late_and_waits", {"timeout": 60}),
        ("locks", {}),
    ],
)
def test_a_worker_that_misses_a_change_is_an_error(model, name, options):
    assert in_workers(getattr(model, name), 20, **options).success
    model.TARGET = 3.0
    with pytest.raises(ValueError, match=r"in this process and .* in a worker.*through args"):
        in_workers(getattr(model, name), **options)


@pytest.mark.lowest
def test_workers_know_the_callers_options_and_cached_functions(model):
    model.TARGET, bounds = 0.5, {"size": (0, 1), "kind": hde.Choice(list(model.Kind))}
    objective = hde.External(model.by_kind, workers=2)
    result = hde.minimize(objective, bounds, algorithm=SMALL, max_evals=400)
    assert result.x == {"size": pytest.approx(0.5, abs=0.01), "kind": model.Kind.TIN}
    assert result.fun < 1e-4


@pytest.mark.slow
def test_workers_can_use_a_registered_pytree(model):
    assert in_workers(model.jitted, 60).fun < 0.1


@pytest.mark.slow
def test_a_pool_of_the_users_keeps_every_digit_of_a_jax_result():
    with loky.ProcessPoolExecutor(1) as pool:
        result = in_workers(jnp.sum, 20, workers=pool, noisy=True)
    np.testing.assert_array_equal(result.population_fun, result.population[:, 0])


def test_noise_that_was_not_declared_is_not_blamed_on_the_workers(model):
    assert all(in_workers(model.coin, 20).success for _ in range(5))


def test_workers_do_not_share_their_noise(model):
    assert len(set(in_workers(model.noisy, 20, noisy=True).population_fun)) == 20


@pytest.mark.slow
@pytest.mark.lowest
def test_a_worker_with_a_timeout_keeps_a_large_model(tmp_path):
    kept = {}

    def simulate(x):
        if not kept:
            kept["mesh"] = np.ones(50_000_000)
            (tmp_path / str(os.getpid())).touch()
        time.sleep(1.1)  # loky looks for a leak once a second
        return 0.0

    hde.minimize(hde.External(simulate, timeout=60), SQUARE, algorithm="dhde", max_evals=3)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.slow
def test_dask_draws_fresh_noise_at_a_repeated_point(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "dashboard_address": None, "local_directory": tmp_path}
    with distributed.Client(n_workers=1, threads_per_worker=2, **local) as client:
        draw = hde.External(
            lambda x: np.random.default_rng().normal(), workers=client.get_executor(), noisy=True
        )
        result = hde.minimize(draw, [(1, 1)], algorithm=SMALL, max_evals=20, keep_population=True)
    assert len(set(result.population_fun)) == 20


FORKS = """
import multiprocessing, hde_jax as hde
def work(_):
    return float(hde.minimize(hde.External(sum), [(0, 1)], algorithm="dhde", max_evals=30).fun)
for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.map_async(work, [0]).get(120) == [work(0)])
        except RuntimeError as error:
            print("spawn" in str(error))
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it forks")
def test_a_forked_child_works_until_its_parent_has_used_jax_and_then_names_the_remedy():
    printed, _ = python(FORKS, stderr=subprocess.DEVNULL).communicate(timeout=300)
    assert printed.split() == ["True", "True"]
