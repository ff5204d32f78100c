import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT

import hde_jax as hde

optuna = pytest.importorskip("optuna")
optuna.logging.set_verbosity(optuna.logging.ERROR)
State = optuna.trial.TrialState
SMALL = hde.HDE(population_size=12)


def study_with(seed=0, n_trials=240, algorithm=SMALL, **options):
    from hde_jax.optuna import HDESampler

    sampler = HDESampler(n_trials, algorithm=algorithm, seed=seed)
    return optuna.create_study(sampler=sampler, **options)


def bowl(trial):
    return (trial.suggest_float("x", -5, 5) - 2) ** 2 + (trial.suggest_float("y", -5, 5) + 1) ** 2


SOLVED = 1e-3  # 240 random trials get there with a chance of 0.8%


def test_a_seeded_study_is_solved_and_repeats_in_either_direction():
    lowest, highest, other = study_with(), study_with(direction="maximize"), study_with(seed=1)
    lowest.optimize(bowl, n_trials=240)
    highest.optimize(lambda trial: -bowl(trial), n_trials=240)
    other.optimize(bowl, n_trials=5)
    assert lowest.best_value < SOLVED
    points = [trial.params for trial in lowest.trials]
    assert points == [trial.params for trial in highest.trials]
    assert points[1:5] != [trial.params for trial in other.trials[1:]]
    assert points.count(points[0]) == 1  # the first trial joins the population as it is


def test_pruned_and_failed_trials_rank_last():
    def troubled(trial):
        value = bowl(trial)
        if trial.params["x"] < -1:
            trial.report(-100.0, step=0)  # would lure the search, if it were believed
            raise optuna.TrialPruned
        if trial.params["y"] > 2:
            raise RuntimeError("crashed")
        return math.nan if trial.params["y"] < -4 else value

    study = study_with()
    study.optimize(troubled, n_trials=240, catch=RuntimeError)
    states = [trial.state for trial in study.trials]
    assert {State.PRUNED, State.FAIL} < set(states[:30])
    assert set(states[-60:]) == {State.COMPLETE}
    assert study.best_value < SOLVED


def test_it_goes_on_when_every_trial_is_pruned_at_first():
    def late(trial):
        value = bowl(trial)
        if trial.number < 30:
            raise optuna.TrialPruned
        return value

    study = study_with(n_trials=300)
    study.optimize(late, n_trials=300)
    assert study.best_value < SOLVED


def test_hyperband_with_threads():
    def reporting(trial):
        value = bowl(trial)
        for step in range(9):
            trial.report(value + 1 / (1 + step), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    pruner = optuna.pruners.HyperbandPruner(max_resource=9)
    study = study_with(n_trials=600, pruner=pruner, study_name="brackets")
    study.optimize(reporting, n_trials=600, n_jobs=2)
    assert any(trial.state == State.PRUNED for trial in study.trials)
    assert np.median([math.dist((2, -1), t.params.values()) for t in study.trials[-100:]]) < 2


def test_enqueued_and_abandoned_trials_do_not_derail_it():
    study = study_with(n_trials=340)
    study.enqueue_trial({"x": 9.0, "y": 0.0})
    with pytest.warns(UserWarning, match="out of range"):
        study.optimize(bowl, n_trials=3)
    bowl(study.ask())  # never told
    study.enqueue_trial({"x": 2.0})
    study.optimize(bowl, n_trials=336)
    assert study.best_value < SOLVED


def test_a_pickled_sampler_starts_from_the_best_trials():
    study = study_with(n_trials=120)
    study.optimize(bowl, n_trials=120)
    before = study.best_value
    study.sampler = pickle.loads(pickle.dumps(study.sampler))
    study.optimize(bowl, n_trials=120)
    assert study.best_value < min(before, SOLVED)
    assert len({tuple(trial.params.values()) for trial in study.trials[:126]}) == 126


def mixed(trial):
    cost = abs(math.log10(trial.suggest_float("rate", 1e-8, 1, log=True)) + 5)
    cost += abs(trial.suggest_int("layers", 1, 9, step=2) - 7)
    cost += abs(math.log2(trial.suggest_int("units", 1, 1024, log=True)) - 3)
    cost += abs(trial.suggest_float("drop", 0, 0.9, step=0.1) - 0.3) + trial.suggest_int(
        "one", 0, 0
    )
    if trial.suggest_categorical("kind", ["a", None, 3.5]) is None:
        return cost
    return cost + 1 + trial.suggest_float("only sometimes", 0, 1)


@pytest.mark.slow
def test_every_kind_of_parameter_with_the_default_algorithm():
    study = study_with(n_trials=1000, algorithm="auto")
    study.optimize(mixed, n_trials=1000)
    expected = {"rate": 1e-5, "layers": 7, "units": 8, "drop": 0.3, "one": 0, "kind": None}
    for name, value in expected.items():
        is_real = isinstance(value, float)
        assert study.best_params[name] == (pytest.approx(value, rel=0.2) if is_real else value)


def test_the_point_whose_categories_are_all_none_is_tried():
    def forest(trial):
        depth = trial.suggest_categorical("depth", [2, 4, 8, None])
        weights = trial.suggest_categorical("weights", ["balanced", "equal", None])
        return (depth is not None) + (weights is not None)

    study = study_with(n_trials=60)
    study.enqueue_trial({"depth": 2, "weights": "equal"})
    study.optimize(forest, n_trials=60)
    assert study.best_value == 0


def test_several_objectives_are_refused():
    with pytest.raises(ValueError, match="one objective"):
        study_with(directions=["minimize"] * 2).optimize(lambda t: (bowl(t), 0), n_trials=1)


def spy_on_random_draws(study):
    """Returns a list that gets the trial's number for each value that is drawn at random."""
    numbers, draw = [], study.sampler.sample_independent

    def noted(study, trial, *parameter):
        numbers.append(trial.number)
        return draw(study, trial, *parameter)

    study.sampler.sample_independent = noted
    return numbers


def test_a_trial_that_is_pruned_before_it_has_all_parameters_changes_nothing():
    def hasty(trial):
        if trial.number == 5:
            trial.suggest_float("x", -5, 5)
        if trial.number in (3, 5):
            raise optuna.TrialPruned
        return bowl(trial)

    study = study_with(n_trials=40)
    random = spy_on_random_draws(study)
    study.optimize(hasty, n_trials=40)
    assert random == [0, 0]


def test_no_trial_is_random_while_many_run_and_are_told_through_another_study():
    shared = {"storage": optuna.storages.InMemoryStorage(), "study_name": "shared"}
    asking, telling = study_with(n_trials=500, **shared), optuna.load_study(**shared)
    random, rng, running = spy_on_random_draws(asking), np.random.default_rng(0), []
    for _ in range(500):
        trial = asking.ask()
        running.append((trial.number, bowl(trial)))
        if len(running) == 16:
            telling.tell(*running.pop(rng.integers(16)))
    assert set(random) == set(range(16))  # until one has finished, the parameters are not known
    assert asking.best_value < SOLVED


def test_a_search_takes_up_what_another_sampler_finds():
    def with_narrow_well(trial):
        value = bowl(trial)
        return value - 1000 * (math.dist(trial.params.values(), (-4, 4)) < 0.3)

    shared = {"storage": optuna.storages.InMemoryStorage(), "study_name": "shared"}
    study = study_with(**shared)
    study.optimize(with_narrow_well, n_trials=30)
    assert study.best_value > 0
    other = optuna.load_study(**shared)
    other.enqueue_trial({"x": -4.0, "y": 4.0})
    other.optimize(with_narrow_well, n_trials=1)
    study.optimize(with_narrow_well, n_trials=200)
    assert np.median([trial.value for trial in study.trials[-24:]]) < 0


def test_a_sampler_starts_afresh_for_another_study_of_the_same_name():
    first = study_with(n_trials=1000, study_name="again")
    first.optimize(lambda trial: -bowl(trial), n_trials=60)
    second = optuna.create_study(sampler=first.sampler, study_name="again")
    second.optimize(bowl, n_trials=240)
    assert second.best_value < SOLVED

    shared = {"storage": optuna.storages.InMemoryStorage(), "study_name": "again"}
    for _ in range(2):
        study = optuna.create_study(sampler=first.sampler, **shared)
        study.optimize(bowl, n_trials=3)
        assert len({trial.value for trial in study.trials}) == 3
        optuna.delete_study(**shared)


def test_integers_beyond_the_precision_of_floats_are_searched():
    def huge(trial):
        shares = [trial.suggest_int(name, 0, 2**63 - 1) / 2**63 for name in "xy"]
        return math.dist(shares, (0.25, 0.75))

    study = study_with()
    study.optimize(huge, n_trials=240)
    assert study.best_value < 0.003


@pytest.mark.slow
def test_parameters_that_only_some_trials_have_are_searched():
    def bands(trial):
        count = trial.suggest_int("count", 2, 5)
        misses = [trial.suggest_int(f"band{i}", 0, 1000) - 150 * (i + 1) for i in range(count)]
        return np.sum(np.square(misses)) / 1e4 + 3 * (5 - count)

    def best(study):
        study.optimize(bands, n_trials=200)
        return study.best_value

    ours = [best(study_with(seed, n_trials=200, algorithm="auto")) for seed in range(5)]
    random = [best(optuna.create_study(sampler=optuna.samplers.RandomSampler(n))) for n in range(5)]
    assert np.mean(ours) < 0.7 * np.mean(random)
    assert min(ours) < 1  # which needs all five bands


def valley(trial):
    x = np.array([trial.suggest_float(f"x{i}", -5, 5) for i in range(4)])
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def journal(path):
    return optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(str(path)))


WORKER = """
import random, sys, time
import optuna
from hde_jax.optuna import HDESampler
from adapters.test_optuna import journal, valley

def slow_valley(trial):
    value = valley(trial)
    time.sleep(random.uniform(0.05, 0.15))
    return value

sampler = HDESampler(n_trials=300, seed=0)
study = optuna.load_study(study_name="shared", storage=journal(sys.argv[1]), sampler=sampler)
study.optimize(slow_valley, n_trials=75)
"""


@pytest.mark.slow
def test_processes_that_share_a_storage_do_not_repeat_each_others_trials(tmp_path):
    study = optuna.create_study(study_name="shared", storage=journal(tmp_path / "log"))
    command = [sys.executable, "-c", WORKER, tmp_path / "log"]
    workers = [subprocess.Popen(command, cwd=ROOT / "tests") for _ in range(4)]
    assert [worker.wait() for worker in workers] == [0] * 4
    assert len(study.trials) == 300
    assert len({tuple(trial.params.values()) for trial in study.trials}) > 240


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="needs a newer Optuna")
def test_violations_lead_to_a_small_feasible_region():
    def in_ball(trial):
        x = np.array([trial.suggest_float(name, -5, 5) for name in "abcd"])
        trial.set_constraint("ball", float(np.sum((x - 3) ** 2) - 0.25))
        return float(np.sum(x**2))

    for seed in range(3):
        study = study_with(seed, n_trials=300, algorithm="auto")
        study.optimize(in_ball, n_trials=300)
        assert study.best_value == pytest.approx(5.5**2, rel=1e-3)
        assert study.best_trial.constraints["ball"] <= 0


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="needs a newer Optuna")
def test_a_named_algorithm_follows_constraints():
    def above_a_line(trial):
        x, y = (trial.suggest_float(name, -5, 5) for name in "xy")
        trial.set_constraint("line", 1 - x - y)
        return x**2 + y**2

    study = study_with(n_trials=400, algorithm="jade")
    study.optimize(above_a_line, n_trials=400)
    assert 0.5 <= study.best_value < 0.6
