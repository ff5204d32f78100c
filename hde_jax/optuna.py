"""A sampler for Optuna. It needs the `optuna` extra."""

import threading
from typing import Any

import jax
import numpy as np

try:
    import optuna
except ImportError as error:
    raise ImportError("hde_jax.optuna needs Optuna. Run `pip install optuna`.") from error
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial

from hde_jax import checks
from hde_jax.adapters.optuna_trials import Distributions, StudyLog, TrialSearch, all_trials
from hde_jax.algorithms.base import Algorithm
from hde_jax.algorithms.names import resolve
from hde_jax.precision import precision

__all__ = ["HDESampler"]

_SMALLEST_BUDGET = 20


class HDESampler(optuna.samplers.BaseSampler):
    """Lets Optuna draw its trials from any algorithm of this library.

    If only some trials have a parameter, Optuna's TPE chooses it, and also the study's integers
    and categories. A pruned or failed trial ranks below every complete one. Any number of trials
    may run at once, in threads or in processes that share a storage.

    ```python
    import optuna
    from hde_jax.optuna import HDESampler

    study = optuna.create_study(sampler=HDESampler(n_trials=100, seed=0))
    study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 2) ** 2, n_trials=100)
    ```

    Args:
        n_trials: How many trials the study is to have, in all processes together, so that the
            search can pace itself. If it goes on beyond them, a new search starts from the best
            trials.
        algorithm: As in `minimize`.
        noisy: Whether the same parameters can give different values.
        seed: An int that makes a study repeatable, as long as its trials run one at a time.
    """

    _log: StudyLog | None = None
    _search: TrialSearch | None = None

    def __init__(
        self,
        n_trials: int,
        *,
        algorithm: Algorithm[Any] | str = "auto",
        noisy: bool = False,
        seed: int | None = None,
    ) -> None:
        self._n_trials = checks.whole_number("n_trials", n_trials)
        self._algorithm, self._noisy = resolve(algorithm), checks.flag("noisy", noisy)
        seed = None if seed is None else checks.whole_number("seed", seed, low=0)
        self._seeds = np.random.SeedSequence(seed)
        self._tpe = optuna.samplers.TPESampler(
            seed=int(self._seeds.generate_state(1)[0]), multivariate=False
        )
        self._lock = threading.Lock()

    def infer_relative_search_space(
        self, study: optuna.Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        with self._lock:
            return self._log_of(study).search_space

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock, jax.core.eval_context(), precision("float64"):  # even in a user's `jit`
            log, search = self._log or self._log_of(study), self._search
            serves = search is not None and search.serves(search_space)
            params = search.assign(study, trial.number) if search and serves else None
            if params is None:
                self._search = self._new_search(log, trial.number, search_space)
                params = self._search.assign(study, trial.number) or {}
            return params

    def sample_independent(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        _check_one_objective(study)
        return self._tpe.sample_independent(study, trial, param_name, param_distribution)

    def reseed_rng(self) -> None:
        self._tpe.reseed_rng()

    def _log_of(self, study: optuna.Study) -> StudyLog:
        _check_one_objective(study)
        trials, log = all_trials(study), self._log
        if log is None or not log.is_of(study, trials):
            log = StudyLog(study, trials)
            self._log, self._search = log, None
        log.update(trials)
        return log

    def _new_search(self, log: StudyLog, number: int, distributions: Distributions) -> TrialSearch:
        left = self._n_trials - len(log.finished) if number < self._n_trials else self._n_trials
        budget = max(left, _SMALLEST_BUDGET, self._algorithm.population_size or 0)
        # The trial's number keeps apart the searches of processes that share a study and a seed.
        seed = np.random.SeedSequence(self._seeds.entropy, spawn_key=[number]).generate_state(1)[0]
        return TrialSearch(log, distributions, self._algorithm, budget, self._noisy, int(seed))

    def __getstate__(self) -> dict[str, object]:
        """A copy starts a new search from the study's best trials."""
        kept = ("_n_trials", "_algorithm", "_noisy", "_seeds", "_tpe")
        return {name: vars(self)[name] for name in kept}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())


def _check_one_objective(study: optuna.Study) -> None:
    if len(study.directions) > 1:
        raise ValueError(
            "HDESampler has one objective. Combine yours, or use another sampler or hde_jax.pareto."
        )
