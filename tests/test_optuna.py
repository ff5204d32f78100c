import math
import pickle

import numpy as np
import pytest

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


def test_several_objectives_are_refused():
    with pytest.raises(ValueError, match="one objective"):
        study_with(directions=["minimize"] * 2).optimize(lambda t: (bowl(t), 0), n_trials=1)
