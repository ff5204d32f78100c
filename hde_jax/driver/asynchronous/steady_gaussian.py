"""An evolution strategy that never waits: it updates from whichever samples finish first.

It is MA-ES (Beyer and Sendhoff 2017) in the unit box. A sample may be from an earlier generation,
so the centre moves to the best points themselves, while the shape and the step size learn from
the draws that made them.

With many workers there are many values and few rounds, so the shape also follows a quadratic that
is fitted to recent samples. That learns an ill-conditioned shape in fewer rounds than ranks do.
HE-ES (Glasmachers and Krause 2020) adapts to curvature likewise.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hde_jax.algorithms.selection import Fitness
from hde_jax.core.setup import Setup
from hde_jax.driver.asynchronous.fillers import Filler
from hde_jax.driver.asynchronous.lead import Call, Lead, fitness_from

_LARGEST_SHAPE = 300  # dimensions; its memory and time grow with their square
_LARGEST_FIT = 20  # dimensions; its cost grows with their sixth power
_SAMPLES_PER_COEFFICIENT = 2
_MOST_UNEXPLAINED = 0.2  # of the values' variance
_LEAST_CURVATURE = 0.01  # of the largest
_RATE = 0.1  # the share of the way to a round quadratic, in logarithms
_BROAD = 0.2  # the step size that covers the box
_NARROWING = 100.0  # every other restart divides that by up to this
_NEGATIVE_WEIGHT = 0.7
_INTEGER_STEP = 0.22  # the least deviation, in whole numbers, so that rounding freezes none
_SETTLED = 1e-3  # a generation's spread of values, as a share of its gap to the run's best
_STALL = 30  # generations without a better point
_GENERATIONS_RUNNING = 4  # the calls that are running make up so many at most
_SAVED = "centre", "transform", "path", "attempt", "record", "idle", "finished", "recent"


def rounder(transform: np.ndarray, offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A transform of equal volume under which the values are rounder, if a quadratic fits them."""
    try:
        with np.errstate(all="raise", under="ignore"):
            hessian = _fitted_hessian(np.linalg.solve(transform, offsets.T).T, values)
            if hessian is None:
                return transform
            curvatures, axes = np.linalg.eigh(hessian)
            sizes = np.abs(curvatures)
            logarithms = np.log(np.maximum(sizes, _LEAST_CURVATURE * sizes.max()))
    except (np.linalg.LinAlgError, FloatingPointError):  # flat values, or a collapsed shape
        return transform
    return transform @ (axes * np.exp(-_RATE / 2 * (logarithms - logarithms.mean()))) @ axes.T


def _fitted_hessian(points: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    count, dim = points.shape
    rows, columns = np.triu_indices(dim)
    terms = np.column_stack([np.ones(count), points, points[:, rows] * points[:, columns]])
    heights = values - values.min()
    weights = 1 / (heights + np.median(heights))  # or the worst few would decide the fit
    weighted = weights * heights
    coefficients, unexplained, *_ = np.linalg.lstsq(weights[:, None] * terms, weighted)
    if not len(unexplained) or unexplained[0] > _MOST_UNEXPLAINED * count * weighted.var():
        return None
    upper = np.zeros((dim, dim))
    upper[rows, columns] = coefficients[1 + dim :]
    return upper + upper.T


class Rank(NamedTuple):
    """Compares as `selection.better` does: the lower tuple is the better point."""

    violation: float
    value: float

    @classmethod
    def of(cls, fitness: Fitness) -> "Rank":
        return cls(float(fitness.violation or 0), float(fitness.value))


class Sample(NamedTuple):
    attempt: int
    draw: np.ndarray


class SteadyGaussian(Filler):
    """The lead goes on from any best point that it finds."""

    transform: np.ndarray  # from a draw to a step; with too many dimensions, only its diagonal
    record: np.ndarray  # the attempt's best rank
    idle: int  # generations since then
    finished: np.ndarray  # this generation's samples, each as its rank, its point and its draw
    recent: np.ndarray  # those of earlier generations, the latest first

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        super().__init__(setup, rng)
        space, self._dim = setup.space, setup.space.dim
        self._lower = np.asarray(space.lower, float)
        spans = np.asarray(space.upper, float) - self._lower
        self._spans = np.where(spans > 0, spans, 1)
        is_integer = False if space.integer is None else np.asarray(space.integer)
        self._least_steps = _INTEGER_STEP * is_integer / self._spans
        self._has_shape = self._dim <= _LARGEST_SHAPE
        coefficients = math.comb(self._dim + 2, 2) if self._dim <= _LARGEST_FIT else 0
        self._samples_to_fit = _SAMPLES_PER_COEFFICIENT * coefficients
        self.attempt = 0
        self._start(np.full(self._dim, 0.5), _BROAD)

    def propose(self, lead: Lead, begun: int) -> Call:
        draw = self._rng.standard_normal(self._dim)
        step = self.transform @ draw if self._has_shape else self.transform[:, 0] * draw
        trial = self._lower + (self.centre + step) * self._spans
        return Call.at(self._setup, trial, notes=Sample(int(self.attempt), draw))

    def learn(self, lead: Lead, call: Call, values: np.ndarray, running: int) -> None:
        """A generation is larger when more calls are running."""
        sample = call.notes
        if not isinstance(sample, Sample) or sample.attempt != self.attempt:
            return
        rank = Rank.of(fitness_from(self._setup, values))
        row = np.concatenate([rank, self._in_unit_box(call.trial), sample.draw])
        self.finished = np.vstack([self.finished, row])
        if len(self.finished) >= max(4 + 3 * math.log(self._dim), running / _GENERATIONS_RUNNING):
            self._finish(lead)

    def arrays(self) -> dict[str, np.ndarray]:
        return {f"gaussian/{name}": np.array(getattr(self, name)) for name in _SAVED}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        for name in _SAVED:
            setattr(self, name, arrays.get(f"gaussian/{name}", getattr(self, name)))

    def _in_unit_box(self, trial: np.ndarray) -> np.ndarray:
        return (trial - self._lower) / self._spans

    def _start(self, centre: np.ndarray, step_size: float) -> None:
        self.centre, self.path = centre, np.zeros(self._dim)
        deviations = np.maximum(step_size, self._least_steps)
        self.transform = np.diag(deviations) if self._has_shape else deviations[:, None]
        self.record, self.idle = np.full(2, np.inf), 0
        self.finished = self.recent = np.zeros((0, 2 + 2 * self._dim))

    def _finish(self, lead: Lead) -> None:
        """Adapts to the generation, or restarts at the run's best point if no more is to gain."""
        rows = self.finished[np.lexsort(self.finished[:, 1::-1].T)]
        self.recent = np.vstack([self.finished[::-1], self.recent])[: self._samples_to_fit]
        self.finished = rows[:0]
        best, median = Rank(*rows[0, :2].tolist()), Rank(*rows[len(rows) // 2, :2].tolist())
        self.idle = 0 if best < tuple(self.record) else self.idle + 1
        self.record = np.array(self.record if self.idle else best)
        leading = Rank.of(lead.run.best_fitness)
        gap = max(best.value - leading.value, 0)
        is_settled = best.violation == median.violation == leading.violation and (
            median.value - best.value <= _SETTLED * gap
        )
        if is_settled or self.idle > _STALL + self._dim:
            self.attempt = self.attempt + 1
            narrowing = _NARROWING ** self._rng.random() if self.attempt % 2 else 1
            leader = self._setup.space.encode(np.asarray(lead.run.best_point), np)
            self._start(self._in_unit_box(leader), _BROAD / narrowing)
        else:
            self._adapt(*np.hsplit(rows[:, 2:], 2))
            self._follow_curvature()

    def _follow_curvature(self) -> None:
        violations, values = self.recent[:, :2].T
        has_enough = 0 < len(values) == self._samples_to_fit
        if has_enough and not violations.any() and np.isfinite(values).all():
            offsets = self.recent[:, 2 : 2 + self._dim] - self.centre
            self.transform = rounder(self.transform, offsets, values)

    def _adapt(self, points: np.ndarray, draws: np.ndarray) -> None:
        """From samples in the order of their ranks, at Hansen's default rates."""
        count, dim = draws.shape
        weights = np.log((count + 1) / 2 / np.arange(1, count + 1))
        good, bad = (np.maximum(w, 0) / np.maximum(w, 0).sum() for w in (weights, -weights))
        mu_eff = 1 / (good**2).sum()
        path_rate = (mu_eff + 2) / (dim + mu_eff + 5)
        move = math.sqrt(path_rate * (2 - path_rate) * mu_eff) * good @ draws
        self.path = path = (1 - path_rate) * self.path + move

        transform = self.transform
        if self._has_shape:
            rank_one_rate = 1 / ((dim + 1.3) ** 2 + mu_eff)
            rank_mu_rate = min(0.4, (mu_eff - 2 + 1 / mu_eff) / ((dim + 2) ** 2 + mu_eff))
            signed, steps = good - _NEGATIVE_WEIGHT * bad, draws @ transform.T
            transform = (1 - rank_one_rate - rank_mu_rate * signed.sum()) * transform
            transform += rank_one_rate * np.outer(self.transform @ path, path)
            transform += rank_mu_rate * (steps.T * signed) @ draws
        damping = 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (dim + 1)) - 1) + path_rate
        growth = min(path_rate / damping * (math.sqrt(path @ path / dim) - 1), 0.5)
        deviations = np.maximum(np.linalg.norm(transform, axis=1), np.finfo(float).tiny)
        allowed = np.clip(math.exp(growth) * deviations, self._least_steps, 2 * _BROAD)
        self.centre, self.transform = good @ points, transform * (allowed / deviations)[:, None]
