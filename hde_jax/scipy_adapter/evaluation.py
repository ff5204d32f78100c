"""Calling users' functions the way SciPy does."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hde_jax.calls.host_objective import HostObjective
from hde_jax.inputs.external import External
from hde_jax.inputs.space import Space
from hde_jax.search.run import Batch, Run


@dataclasses.dataclass(frozen=True)
class Checked:
    """The objective, with SciPy's errors for a wrong shape. Vectorized, it takes (S, N) here."""

    func: Callable[..., Any]
    vectorized: bool

    def __call__(self, x: np.ndarray, *args: Any) -> Any:
        values = self.func(x.T if self.vectorized else x, *args)
        if self.vectorized and np.size(values) != len(x):
            raise RuntimeError(
                "The vectorized function must return an array of shape (S,) when given an array "
                f"of shape (N, S). It returned shape {np.shape(values)} for S = {len(x)}."
            )
        if not self.vectorized and np.size(values) != 1:
            raise RuntimeError(
                f"func(x, *args) must return a scalar value. It returned shape {np.shape(values)}."
            )
        return np.reshape(values, -1) if self.vectorized else values


def on_rows(fun: Callable[..., Any], points: np.ndarray) -> np.ndarray:
    """A vectorized constraint, from (N, S) -> (M, S) to (S, N) -> (S, M)."""
    values = np.asarray(fun(points.T))
    if values.shape[-1:] != (len(points),) and len(points) > 1:
        raise RuntimeError(
            "A vectorized constraint must return an array of shape (M, S) when given an array of "
            f"shape (N, S). It returned shape {values.shape} for S = {len(points)}."
        )
    return values.reshape(-1, len(points)).T


def on_one_point(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    """A vectorized function, applied to a single point."""
    return fun(x[:, None], *args)


def best_first(size: int, best: int) -> np.ndarray:
    """The order in which SciPy shows a population: the best member swapped with the first."""
    order = np.arange(size)
    order[[0, best]] = best, 0
    return order


@dataclasses.dataclass
class ScipyObjective(HostObjective):
    """Counts calls, spares infeasible points, and lets a Python strategy make the trials."""

    space: Space
    rng: Any
    strategy: Callable[..., Any] | None
    spares_infeasible: bool
    calls: int = 0

    def is_worth_evaluating(self, violations: np.ndarray) -> np.ndarray:
        return (violations == 0) | (not self.spares_infeasible)

    def call(
        self, role: str, external: External, args: tuple[Any, ...], points: np.ndarray
    ) -> Iterator[np.ndarray]:
        for chunk in super().call(role, external, args, points):
            self.calls += role == "objective"
            yield chunk

    @property
    def revises_trials(self) -> bool:
        return self.strategy is not None

    def revised(self, runs: Run, batch: Batch) -> Batch:
        if runs.generation[0] == 0:
            return batch
        fields = runs.search.population, runs.search.best, runs.cursor
        population, best, first = (np.asarray(field)[0] for field in fields)
        order = best_first(len(population), best)
        members = order[first : first + batch.points.shape[1]]
        trials = np.array([self._trial(int(i), population[order]) for i in members])
        lower, upper = self.space.lower, self.space.upper
        inside = (trials >= lower) & (trials <= upper)
        kept: Any = np.where(inside, trials, self.rng.uniform(lower, upper, trials.shape))[None]
        return batch._replace(points=self.space.decode(kept, np), trials=kept)

    def _trial(self, candidate: int, population: np.ndarray) -> np.ndarray:
        assert self.strategy is not None
        trial = self.strategy(candidate, self.space.decode(population, np), rng=self.rng)
        if np.shape(trial) != (self.space.dim,):
            raise RuntimeError(
                f"strategy returned shape {np.shape(trial)}. It must return one trial of shape "
                f"({self.space.dim},)."
            )
        return np.asarray(trial, float)
