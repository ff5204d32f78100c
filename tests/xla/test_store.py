"""The store saves time, and nothing that happens to it changes a result or ends a run."""

import errno
import io
import json
import logging
import os
import signal
import stat
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SMALL, SQUARE, assert_identical, python, sphere

import hde_jax as hde
from hde_jax.xla import program, store

CHILD = """
import json, sys, jax, jax.numpy as jnp, numpy as np, hde_jax as hde
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append(1) if "backend_compile" in event else None
)
{before}
result = {call}
print(json.dumps([np.asarray(result.x).tolist(), len(compiled)]))
"""
IN_PYTHON = hde.External(np.linalg.norm)
NAMED = (
    "hde.minimize(hde.External(lambda x: x @ x), [(-5, 5)] * 2, algorithm='dhde', max_evals=300)"
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty store, which child processes share."""
    monkeypatch.setenv(store.VARIABLE, str(tmp_path / "programs"))
    forget()
    return tmp_path / "programs"


def forget():
    """Leaves only what a new process would find."""
    program.wait_until_saved()
    program._kept.clear()


def solve(fun=IN_PYTHON, **options):
    result = hde.minimize(fun, SQUARE, algorithm=SMALL, max_evals=200, **options)
    forget()
    return result


def child(call=NAMED, before=""):
    return python(CHILD.format(call=call, before=before))


def outcome(process):
    printed, _ = process.communicate(timeout=240)
    assert process.returncode == 0
    return json.loads(printed)


@pytest.mark.lowest
def test_result_is_the_same_with_the_store_empty_full_or_off(folder, compilations, monkeypatch):
    empty = solve()
    assert compilations
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    compilations.clear()
    assert_identical(solve(), empty)
    assert not compilations
    monkeypatch.setenv(store.VARIABLE, "off")
    assert_identical(solve(), empty)
    assert compilations


def test_damaged_and_exchanged_entries_are_compiled_again(folder, compilations):
    expected = solve()
    first, second, third, *_ = entries = sorted(folder.iterdir())
    third.write_bytes(second.read_bytes())
    first.write_bytes(first.read_bytes()[:-9])
    second.write_bytes(b"")
    assert_identical(solve(), expected)
    compilations.clear()
    solve()
    assert not compilations
    assert sorted(folder.iterdir()) == entries


@pytest.mark.parametrize("part", range(8))
def test_another_installation_has_other_entries(part, monkeypatch):
    ours, installation = store.file_name(("program",)), list(store._installation())
    installation[part] += "."
    monkeypatch.setattr(store, "_installation", lambda: tuple(installation))
    assert store.file_name(("program",)) != ours


@pytest.mark.parametrize(
    ("step", "number"), [("tempfile.mkstemp", errno.EROFS), ("os.replace", errno.ENOSPC)]
)
def test_a_read_only_or_full_disk_keeps_nothing(folder, monkeypatch, step, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(step, refuse)
    store.write("a" * 64, b"code")
    assert not list(folder.iterdir())
    assert store.read("a" * 64) is None


def test_a_run_goes_on_where_the_folder_cannot_be_made(folder):
    folder.write_text("a file")
    assert solve().nfev == 200


def test_nothing_is_loaded_that_others_could_have_written(folder, caplog):
    store.write("a" * 64, b"code")
    (entry,) = folder.iterdir()
    assert store.read("a" * 64) == b"code"
    entry.chmod(0o666)
    assert store.read("a" * 64) is None
    entry.chmod(0o600)
    folder.chmod(0o777)
    with caplog.at_level(logging.WARNING):
        assert store.read("a" * 64) is None
    assert "chmod 700" in caplog.text


def test_the_entries_used_longest_ago_give_way_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(store, "SIZE_LIMIT", 2500)
    for age, letter in [(300, "a"), (200, "b")]:
        store.write(letter * 64, bytes(1000))
        os.utime(folder / f"{letter * 64}.program", (time.time() - age,) * 2)
    (folder / "thesis.program").write_bytes(bytes(5000))
    assert store.read("a" * 64)
    store.write("c" * 64, bytes(1000))
    assert sorted(path.name[0] for path in folder.iterdir()) == ["a", "c", "t"]


@pytest.mark.parametrize("algorithm", [SMALL, pytest.param("auto", marks=pytest.mark.slow)])
def test_users_arrays_and_numbers_stay_off_the_disk(folder, algorithm):
    secret = np.random.default_rng(0).uniform(size=(3, 40))
    inner = jax.jit(lambda x: jnp.sum(jnp.cos(secret[0] * x[0])) + secret[0, 0] * x[1])

    def fun(x, given):
        looped, _ = jax.lax.scan(lambda c, _: (c + jnp.sum(secret[1] * x[1]), None), 0.0, length=2)
        return 0.7310585786300049 * inner(x) + looped + jnp.sum(given * x[0])

    hde.minimize(fun, SQUARE, args=(secret[2],), algorithm=algorithm, max_evals=200)
    forget()
    stored = b"".join(path.read_bytes() for path in folder.iterdir())
    assert stored
    assert not any(number.tobytes() in stored for number in np.append(secret, 0.7310585786300049))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda x: jnp.sum(x**2), lambda x: jnp.sum(x**4)),
        (lambda x: x[0] - x[1], lambda x: x[1] - x[0]),
        (lambda x: jnp.sum(jnp.floor(x) // 2), lambda x: jnp.sum(jnp.ceil(x) // 2)),
        (jax.jit(lambda x: 2.0 * x[0]), jax.jit(lambda x: 3.0 * x[0])),
        (lambda x: x.astype(int).sum() % 3, lambda x: x.astype(int).sum() % 4 - 9),
    ],
)
def test_a_kept_program_never_answers_for_another(first, second):
    _, result = (hde.minimize(f, SQUARE, algorithm=SMALL, max_evals=200) for f in (first, second))
    assert result.fun == pytest.approx(float(second(result.x)))


def test_small_edits_compile_nothing(compilations):
    options = {"algorithm": SMALL, "max_evals": 200}
    hde.minimize(lambda p: 2.0 * p["a"] ** 2 + p["b"], {"a": (-1, 1), "b": (0, 1)}, **options)
    compilations.clear()
    renamed = {"u": (-1, 2), "v": (0, 1)}
    x0 = {"u": 2.0, "v": 1.0}
    result = hde.maximize(lambda p: 3.0 * p["u"] ** 2 + p["v"], renamed, x0=x0, **options)
    assert not compilations
    assert float(result.fun) == 13
    assert float(result.x["u"]) == 2


@pytest.mark.slow
def test_another_formula_does_not_compile_the_default_again():
    def programs_of_the_search():
        return {key for key, kept in program._kept.items() if kept._what == "the search"}

    hde.minimize(sphere, SQUARE)
    before = programs_of_the_search()
    assert hde.minimize(lambda x: jnp.sum(jnp.abs(x)), SQUARE).fun < 1e-6
    assert set() < programs_of_the_search() <= before  # an earlier test's may have been dropped


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "os.environ['XLA_FLAGS'] = '--xla_cpu_enable_fast_math=true'",
        "jax.config.update('jax_default_matmul_precision', 'bfloat16')",
    ],
)
def test_other_flags_or_settings_load_no_program(folder, change):
    _, compiled = outcome(child())
    assert outcome(child(before=f"import os; {change}"))[1] == compiled > 0


@pytest.mark.slow
def test_ctrl_c_does_not_wait_for_the_compiler(folder):
    endless = (
        "import os, signal, time; signal.signal(2, signal.default_int_handler); "
        "jax.stages.Lowered.compile = lambda *_: "
        "[os.kill(os.getpid(), 2), setattr(os, 'kill', lambda *_: None), time.sleep(1000)]"
    )
    process = python(CHILD.format(call=NAMED, before=endless), stderr=subprocess.DEVNULL)
    try:
        process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == -signal.SIGINT


@pytest.mark.slow
def test_a_new_process_loads_a_program_that_factorises(folder):
    """JAX sets LAPACK up only when it compiles, and without that the program would crash."""
    call = "hde.fit(lambda p, t: p[0] + p[1] * t, np.arange(5.0), np.arange(5.0), [(-5, 5)] * 2)"
    x, compiled = outcome(child(call))
    again, still_compiled = outcome(child(call))  # those that hold the model
    assert again == x
    assert still_compiled < compiled


@pytest.mark.slow
def test_eight_processes_that_start_together_agree(folder):
    results = [outcome(process)[0] for process in [child() for _ in range(8)]]
    assert outcome(child()) == [results[0], 0]
    assert results == results[:1] * 8
    assert {path.suffix for path in folder.iterdir()} == {".program"}


@pytest.mark.slow
def test_a_writer_that_is_killed_leaves_no_entry(folder):
    killed = child(before="import os; os.replace = lambda *_: os.kill(os.getpid(), 9)")
    killed.communicate(timeout=240)
    assert killed.returncode == -signal.SIGKILL
    left = list(folder.iterdir())
    assert {path.suffix for path in left} == {".partial"}
    for path in left:
        os.utime(path, (0, 0))
    x, _ = outcome(child())
    assert outcome(child()) == [x, 0]
    assert {path.suffix for path in folder.iterdir()} == {".program"}


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_wait_shows_a_line_in_a_terminal_and_clears_it(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(program, "PATIENCE", 0)
    line = "hde-jax is compiling your objective ..."
    with program.compiling("your objective"):
        for _ in range(1000 * is_terminal):
            time.sleep(0 if screen.getvalue() else 0.01)
    assert screen.getvalue() == (f"\r{line}\r{' ' * len(line)}\r" if is_terminal else "")
