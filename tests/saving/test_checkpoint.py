import json
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SMALL, SQUARE, Log, around, assert_identical, python, sphere

import hde_jax as hde


@pytest.mark.parametrize(
    "make", [lambda: sphere, lambda: hde.External(Log())], ids=["traced", "python"]
)
def test_ten_generations_and_ten_more_equal_twenty(make, tmp_path):
    def solve(max_evals, **options):
        return hde.minimize(
            make(), SQUARE, algorithm=SMALL, runs=3, max_evals=max_evals, history=5, **options
        )

    solve(200, checkpoint=tmp_path / "run")
    resumed, straight = solve(400, checkpoint=tmp_path / "run"), solve(400)
    assert_identical(
        (resumed.x, resumed.fun, resumed.nit), (straight.x, straight.fun, straight.nit)
    )
    np.testing.assert_array_equal(resumed.history.nfev, straight.history.nfev)
    assert_identical(solve(400, checkpoint=tmp_path / "run"), resumed)
    assert [file.name for file in tmp_path.iterdir()] == ["run"]


@pytest.mark.filterwarnings("ignore:The objective failed")
def test_failures_are_counted_across_a_resume(tmp_path):
    def solve(max_evals, **options):
        fun = hde.External(lambda x: 1 / 0 if x[0] > 0.5 else x @ x, on_error="skip")
        return hde.minimize(fun, SQUARE, algorithm=SMALL, max_evals=max_evals, **options)

    assert solve(40, checkpoint=tmp_path / "run").failures > 0
    for _ in range(2):
        assert solve(200, checkpoint=tmp_path / "run").failures == solve(200).failures


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .* failed")
def test_a_finished_fit_keeps_its_count_of_failures(tmp_path):
    times = np.linspace(0, 4, 20)
    model = hde.External(lambda p, t: 1 / 0 if p[1] > 5 else p[0] + p[1] * t, on_error="skip")
    first, again = (
        hde.fit(model, times, times + np.cos(9 * times), [(-9, 9)] * 2, checkpoint=tmp_path / "fit")
        for _ in range(2)
    )
    assert again.failures == first.failures > 0


def test_a_crash_in_the_objective_loses_no_finished_turn(tmp_path):
    def solve(crash_at=None, **options):
        log = Log(lambda x: 1 / 0 if len(log.values) == crash_at else np.sum(x**2))
        algorithm = hde.ODE(population_size=10, updating="immediate")
        return hde.minimize(
            hde.External(log), SQUARE, algorithm=algorithm, max_evals=90, **options
        ), log

    with pytest.raises(ZeroDivisionError):
        solve(crash_at=43, checkpoint=tmp_path / "run")
    seen = []
    resumed, log = solve(checkpoint=tmp_path / "run", callback=lambda s: seen.append(int(s.nfev)))
    assert_identical(resumed, solve()[0])
    assert len(log.points) == 90 - 43 + 4  # three early points and the best one are checked
    assert seen == [50, 60, 70, 80, 90]


def test_values_of_a_batch_cut_short_are_kept(tmp_path):
    options, known = {"algorithm": SMALL, "max_evals": 30}, set()
    for call in range(1, 31):
        log = Log()
        result = hde.minimize(
            hde.External(log), SQUARE, max_time=0, checkpoint=tmp_path / "run", **options
        )
        assert result.nfev == call
        is_new = [tuple(point) not in known for point in log.points]
        assert is_new == [False] * (len(is_new) - 1) + [True]  # after a few probes
        assert len(is_new) <= 7
        known.add(tuple(log.points[-1]))
    assert_identical(result, hde.minimize(hde.External(Log()), SQUARE, **options))


def test_values_of_a_noisy_batch_cut_short_are_checked_with_their_own_keys(tmp_path):
    noisy = hde.Noisy(lambda x, key: sphere(x) + jax.random.normal(key))
    options = {"algorithm": SMALL, "record": True, "max_time": 0, "checkpoint": tmp_path / "run"}
    assert [hde.minimize(noisy, SQUARE, **options).nfev for _ in range(3)] == [1, 2, 3]


def test_a_change_that_shows_only_near_the_optimum_is_refused(tmp_path):
    def well(centre):
        return lambda x: -jnp.exp(-1e3 * around(x, centre))

    options = {"algorithm": SMALL, "x0": [0, 0], "checkpoint": tmp_path / "run"}
    hde.minimize(well(0.0), SQUARE, **options)
    with pytest.raises(ValueError, match="give other values"):
        hde.minimize(well(0.1), SQUARE, max_evals=30_000, **options)


def test_another_mutation_function_of_the_same_name_is_refused(tmp_path):
    def solve(weight):
        algorithm = hde.DE(lambda p: p.best + weight * p.donors[0], population_size=10)
        options = {"algorithm": algorithm, "max_evals": 20, "checkpoint": tmp_path / "run"}
        return hde.minimize(sphere, SQUARE, **options)

    solve(0.1)
    with pytest.raises(ValueError, match="algorithm code"):
        solve(0.2)


def test_a_noisy_simulator_with_state_resumes(tmp_path):
    random = np.random.default_rng(0)
    noisy, options = hde.External(Log(lambda x: random.random())), {"checkpoint": tmp_path / "run"}
    hde.minimize(noisy, SQUARE, algorithm=SMALL, max_evals=40, **options)
    assert hde.minimize(noisy, SQUARE, algorithm=SMALL, max_evals=60, **options).nfev == 60


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": [(-5, 6)] * 2}, "bounds"),
        ({"bounds": [(-5, 5)] * 3}, "dimension is 2, not 3"),
        ({"args": (1.0 + 1e-9,)}, "other code or data"),
        ({"fun": lambda x, centre: around(x, centre) + 1, "max_evals": 200}, "give other values"),
        ({"algorithm": hde.HDE(population_size=20, F=0.6)}, "F is 0.5, not 0.6"),
        ({"seed": 1}, "seed"),
        ({"max_evals": 40}, "raised but not lowered"),
    ],
)
@pytest.mark.parametrize("wrap", [lambda fun: fun, hde.External], ids=["traced", "python"])
def test_checkpoint_of_other_work_is_refused_and_kept(changes, message, wrap, tmp_path):
    def solve(fun=around, **changes):
        options = {
            "bounds": SQUARE,
            "args": (1.0,),
            "algorithm": SMALL,
            "max_evals": 100,
            **changes,
        }
        return hde.minimize(wrap(fun), checkpoint=tmp_path / "run", **options)

    solve()
    saved = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=message):
        solve(**changes)
    assert (tmp_path / "run").read_bytes() == saved


def test_damaged_or_newer_files_are_refused_and_kept(tmp_path):
    path = tmp_path / "run.npz"
    hde.minimize(sphere, SQUARE, algorithm=SMALL, checkpoint=path)
    whole = path.read_bytes()
    with np.load(path) as file:
        arrays = dict(file)
    np.savez(
        path,
        **arrays | {"header": json.dumps(json.loads(arrays["header"].item()) | {"version": 99})},
    )
    flipped = whole[:3000] + bytes([whole[3000] ^ 1]) + whole[3001:]
    cases = [
        (path.read_bytes(), "version 99"),
        *((c, "damaged") for c in (whole[:-99], flipped, b"", b"notes")),
    ]
    for content, message in cases:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            hde.minimize(sphere, SQUARE, algorithm=SMALL, checkpoint=path)
        assert path.read_bytes() == content


KILLED = """
import sys, time, jax, hde_jax as hde
from hde_jax.driver import supervisor as s
jax.config.update("jax_compilation_cache_dir", sys.argv[3])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
s._SECONDS_BETWEEN_SAVES, s._SHARE_OF_TIME_SAVING = 0, 1e9  # kills land inside saves
def report(seen):
    if sys.argv[2] == "slow": print(seen.nit[0], flush=True); time.sleep(0.002)
p = hde.problems.get("quartic_noise", 4)
r = hde.minimize(p.fun, p.bounds, algorithm="dhde", runs=2, max_evals=4000, history=9,
                 checkpoint=sys.argv[1], callback=report, callback_every=1)
print([leaf.tolist() for leaf in jax.tree.leaves(r)])
"""


@pytest.mark.slow
def test_process_killed_three_times_ends_with_the_same_bits(tmp_path):
    cache, firsts = tmp_path / "cache", []
    straight = python(KILLED, tmp_path / "straight", "fast", cache).communicate()[0]
    for delay in (0.003, 0.005, 0.008):
        with python(KILLED, tmp_path / "killed", "slow", cache) as process:
            firsts.append(min(int(process.stdout.readline()) for _ in range(10)))
            time.sleep(delay)
            process.kill()
    assert firsts[0] == 0 < firsts[1] < firsts[2]
    assert straight.startswith("[[[")
    assert python(KILLED, tmp_path / "killed", "fast", cache).communicate()[0] == straight
