"""One asynchronous search, whose calls are Optuna's trials."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState

from hde_jax.algorithms.base import Algorithm
from hde_jax.algorithms.turn import Limits
from hde_jax.driver.asynchronous.lead import Call
from hde_jax.driver.asynchronous.search import AsynchronousSearch
from hde_jax.objective.bounds import Choice, Integer, Log
from hde_jax.objective.space import read_flat_bounds
from hde_jax.settings import make_setup, seed_words

Distributions = Mapping[str, BaseDistribution]
Params = dict[str, Any]  # as in Optuna, where a value's type depends on its distribution
_MOST_STEPS = 2**51  # a range with more is searched as a real number, and then rounded
_MOST_REPEATS = 100  # in a row, after which the space may have nothing new to offer
_PATIENCE = 50  # later trials that may finish, for each that is running, before one is given up


def bound(kind: Any) -> Choice | Log | Integer | tuple[float, float]:
    if isinstance(kind, CategoricalDistribution):
        return Choice(range(len(kind.choices)))
    if kind.log:
        margin = 0.5 if isinstance(kind, IntDistribution) else 0
        return Log(kind.low - margin, kind.high + margin)
    if kind.step is None:
        return kind.low, kind.high
    steps = round((kind.high - kind.low) / kind.step)
    return Integer(0, steps) if steps < _MOST_STEPS else (0.0, float(steps))


def value_at(kind: Any, coordinate: float) -> object:
    if isinstance(kind, CategoricalDistribution):
        return kind.choices[int(coordinate)]
    value = kind.low + int(coordinate) * kind.step if _is_counted(kind) else float(coordinate)
    value = round(value) if isinstance(kind, IntDistribution) else value
    return min(max(value, kind.low), kind.high)


def coordinate_of(kind: Any, value: float) -> float:
    if isinstance(kind, CategoricalDistribution):
        return int(kind.to_internal_repr(value))
    return float(round((value - kind.low) / kind.step) if _is_counted(kind) else value)


def lies_in(distributions: Distributions, trial: FrozenTrial) -> bool:
    """Whether the trial has all these parameters in range, which an enqueued one may not."""

    def contains(kind: Any, value: float) -> bool:
        return isinstance(kind, CategoricalDistribution) or bool(kind.low <= value <= kind.high)

    return all(
        trial.distributions.get(name) == kind and contains(kind, trial.params[name])
        for name, kind in distributions.items()
    )


def has_used(distributions: Distributions, trial: FrozenTrial, proposed: Params) -> bool:
    """Whether those that the trial asked for have the proposed values, up to rounding."""
    return all(
        trial.distributions[name] == kind
        and math.isclose(
            kind.to_internal_repr(trial.params[name]),
            kind.to_internal_repr(proposed[name]),
            rel_tol=1e-13,
        )
        for name, kind in distributions.items()
        if name in trial.params
    )


def _is_counted(kind: Any) -> bool:
    return kind.step is not None and not kind.log


class StudyLog:
    """It reads the storage, because a trial may be told through another `Study` or process.

    Attributes:
        finished: The trials, in the order in which they were seen to have finished.
        constraint_names: Of all constraints that a complete trial has.
    """

    def __init__(self, study: optuna.Study, trials: list[FrozenTrial]) -> None:
        self.finished: list[FrozenTrial] = []
        self.constraint_names: tuple[str, ...] = ()
        self._identity = _identity(study, trials)
        self._sign = -1 if study.direction == optuna.study.StudyDirection.MAXIMIZE else 1
        self._seen = 0
        self._unfinished: list[int] = []
        self._common: dict[str, BaseDistribution] | None = None
        self._fullest_pruned: dict[str, BaseDistribution] = {}
        self._sets_of_names: set[frozenset[str]] = set()  # of the complete trials' parameters

    @property
    def search_space(self) -> dict[str, BaseDistribution]:
        """What all complete trials have. A pruned one may have stopped short of some of it.

        Where trials differ in their parameters, any discrete one may be what decides that. It is
        left out, as a search would settle on it before the parameters that it brings are tuned.
        """
        kinds = self._fullest_pruned if self._common is None else self._common
        if len(self._sets_of_names) > 1:
            kinds = {n: kind for n, kind in kinds.items() if isinstance(kind, FloatDistribution)}
        return {name: kinds[name] for name in sorted(kinds) if not kinds[name].single()}

    def is_of(self, study: optuna.Study, trials: list[FrozenTrial]) -> bool:
        return _identity(study, trials) == self._identity and len(trials) >= self._seen

    def unread(self, count: int) -> list[int]:
        """The places, among so many trials, of those that are not in `finished`."""
        return [*self._unfinished, *range(self._seen, count)]

    def update(self, trials: list[FrozenTrial]) -> None:
        places = self.unread(len(trials))
        self._unfinished, self._seen = [], len(trials)
        for place in places:
            if trials[place].state.is_finished():
                self._add(trials[place])
            else:
                self._unfinished.append(place)

    def values_of(self, trial: FrozenTrial | None) -> np.ndarray:
        """The value to minimise, then any violation and constraint values. NaN ranks last."""
        is_complete = trial is not None and trial.state == TrialState.COMPLETE
        value = self._sign * trial.values[0] if trial and is_complete else math.nan
        if not self.constraint_names:
            return np.array([value])
        given = _constraints_of(trial) if trial and is_complete else {}
        # As in Optuna, a complete trial meets a constraint that it does not report.
        missing = 0.0 if is_complete else math.nan
        constraints = np.array([given.get(name, missing) for name in self.constraint_names])
        violation = np.where(np.isnan(constraints), np.inf, np.maximum(constraints, 0)).sum()
        return np.array([value, violation, *constraints])

    def _add(self, trial: FrozenTrial) -> None:
        self.finished.append(trial)
        kinds = trial.distributions
        if trial.state == TrialState.PRUNED and len(kinds) >= len(self._fullest_pruned):
            self._fullest_pruned = kinds
        if trial.state == TrialState.COMPLETE and kinds:
            self._sets_of_names.add(frozenset(kinds))
            common = kinds if self._common is None else self._common
            self._common = {name: kind for name, kind in common.items() if kinds.get(name) == kind}
            self.constraint_names = tuple(sorted({*self.constraint_names, *_constraints_of(trial)}))


def all_trials(study: optuna.Study) -> list[FrozenTrial]:
    """Hyperband passes a subclass whose own method shows the trials of one bracket only."""
    return optuna.Study.get_trials(study, deepcopy=False)


def _identity(study: optuna.Study, trials: list[FrozenTrial]) -> object:
    """A name and an ID can both be used again, by another storage or after a deletion."""
    return study.study_name, study.direction, trials[0].datetime_start if trials else None


def _constraints_of(trial: FrozenTrial) -> dict[str, float]:
    """An Optuna without `Trial.set_constraint` has none."""
    return getattr(trial, "constraints", {})


class _Running(NamedTuple):
    number: int  # of the trial, which may be another sampler's
    call: Call
    params: Params
    began_after: int  # so many finished trials


class TrialSearch:
    """It starts from the study's best trials, and learns from every one that finishes later."""

    def __init__(
        self,
        log: StudyLog,
        distributions: Distributions,
        algorithm: Algorithm[Any],
        budget: int,
        is_noisy: bool,
        seed: int,
    ) -> None:
        self._log, self._read = log, len(log.finished)
        self._distributions, self._constraint_names = dict(distributions), log.constraint_names
        self._running: list[_Running] = []
        self._is_noisy = is_noisy
        self._made = {self._key(trial.params): trial for trial in log.finished}  # by others
        bounds = {name: bound(kind) for name, kind in distributions.items()}
        dim = read_flat_bounds(bounds, None, None).layout.dim
        self._known = self._best_trials()[: min(algorithm.capacity(dim), budget) // 2]
        setup, _, x0 = make_setup(
            bounds,
            algorithm=algorithm,
            max_evals=budget + len(self._known),
            x0=self._coordinates(self._known) if self._known else None,
            is_noisy=is_noisy,
        )
        if count := len(self._constraint_names):  # Optuna's are met by values up to 0
            sides: Any = np.full(count, -np.inf), np.zeros(count), np.zeros(count, bool)
            limits = Limits(*sides) if setup.algorithm.reads_slopes else None
            setup = dataclasses.replace(setup, constrained=True, limits=limits)
        self._search = AsynchronousSearch(setup, seed_words(seed), x0)

    def serves(self, distributions: Distributions) -> bool:
        return (
            self._distributions == distributions
            and self._constraint_names == self._log.constraint_names
        )

    def assign(self, study: optuna.Study, number: int) -> Params | None:
        """The parameters of a new trial, or None if the search has no more to give.

        Samplers that share a study descend from the same best trial, and so ask for the same
        points. A point that another has tried, or is trying, takes that trial's values.
        """
        self._catch_up()
        kinds = self._distributions
        for repeats in itertools.count():
            if (call := self._search.propose(insists=True)) is None:
                return None
            point = self._search.setup.space.layout.unflatten(call.point)
            params = {name: value_at(kind, point[name]) for name, kind in kinds.items()}
            twin = next((trial for trial in self._known if has_used(kinds, trial, params)), None)
            self._known = [trial for trial in self._known if trial is not twin]
            if twin is None and not self._is_noisy and repeats < _MOST_REPEATS:
                twin = self._twin(study, params)
            if twin is not None and twin.state.is_finished():
                self._search.report(call, self._log.values_of(twin))
                continue
            owner = twin.number if twin else number
            self._running.append(_Running(owner, call, params, self._read))
            if twin is None:
                break
        return params

    def _twin(self, study: optuna.Study, params: Params) -> FrozenTrial | None:
        """A trial with these parameters. One that has others too could turn out otherwise."""
        made = self._made.get(self._key(params))
        if made is not None and made.state == TrialState.COMPLETE:
            has_others = sum(not k.single() for k in made.distributions.values()) > len(params)
            return None if has_others else made
        latest = all_trials(study)  # as late as can be, since other processes go on meanwhile
        for trial in map(latest.__getitem__, self._log.unread(len(latest))):
            if self._key(trial.params) == self._key(params):
                return trial
        return None

    def _key(self, params: Params) -> tuple[str, ...]:
        """Samplers differ in the last digits of a logarithmic parameter."""
        values = (params.get(name, ...) for name in self._distributions)  # None may be a category
        return tuple(f"{v:.13g}" if isinstance(v, float) else repr(v) for v in values)

    def _catch_up(self) -> None:
        for trial in self._log.finished[self._read :]:
            self._read += 1
            self._learn(trial)
        patience = _PATIENCE * len({running.number for running in self._running})
        for running in self._take(lambda running: self._read - running.began_after > patience):
            self._search.report(running.call, self._log.values_of(None))

    def _take(self, is_due: Callable[[_Running], bool]) -> list[_Running]:
        due = list(filter(is_due, self._running))
        self._running = list(itertools.filterfalse(is_due, self._running))
        return due

    def _learn(self, trial: FrozenTrial) -> None:
        values, is_outsider = self._log.values_of(trial), True
        for running in self._take(lambda running: running.number == trial.number):
            if has_used(self._distributions, trial, running.params):
                self._search.report(running.call, values)
                is_outsider = False
            else:
                self._search.withdraw(running.call)  # the user fixed some of its parameters
        if is_outsider and lies_in(self._distributions, trial):
            self._made[self._key(trial.params)] = trial
            space = self._search.setup.space
            point = space.layout.flatten_points("trial", self._coordinates([trial]))[0]
            self._search.report_outsider(space.encode(np.asarray(point), np), values)

    def _best_trials(self) -> list[FrozenTrial]:
        found = [
            (self._log.values_of(trial), trial)
            for trial in self._log.finished
            if trial.state == TrialState.COMPLETE and lies_in(self._distributions, trial)
        ]
        found.sort(key=lambda pair: (*pair[0][1:2], pair[0][0]))  # by any violation first
        return [trial for values, trial in found if np.isfinite(values[0])]

    def _coordinates(self, trials: list[FrozenTrial]) -> dict[str, np.ndarray]:
        return {
            name: np.array([coordinate_of(kind, trial.params[name]) for trial in trials])
            for name, kind in self._distributions.items()
        }
