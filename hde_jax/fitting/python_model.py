"""Evaluating a model or constraints in Python. Slopes come from differences."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from hde_jax.algorithms.evaluation import Limits
from hde_jax.fitting import descents, differences, uncertainty
from hde_jax.fitting.descents import Descents, Task
from hde_jax.fitting.differences import Slopes
from hde_jax.fitting.marquardt import Quadratic
from hde_jax.fitting.uncertainty import Uncertainty
from hde_jax.search.result import Status


@dataclasses.dataclass(frozen=True)
class PythonModel:
    """Its functions take decoded points [n, D], and it has the methods of `TracedModel`."""

    residuals: Callable[[np.ndarray], np.ndarray]  # [n, m]
    constraints: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # violations, values
    limits: Limits | None
    eps: float  # of the numbers that the model returns
    width: int

    def advance(self, task: Task, runs: Descents, steps: int) -> Descents:
        return _stacked([self._descend(task, run, steps) for run in _unstacked(runs)])

    def finish(self, task: Task, runs: Descents) -> tuple[Uncertainty, Array]:
        return _stacked([self._error_bars(task, run) for run in _unstacked(runs)])

    def _descend(self, task: Task, run: Descents, steps: int) -> Descents:
        on_device = jax.device_put(task)
        status, sensitivity = _status(on_device, run), _sensitivity(on_device, run)
        for _ in range(steps):
            if int(status) != Status.RUNNING:
                break
            trials = np.asarray(run.current.trial)
            found = self._slopes(task, trials, np.asarray(sensitivity), is_central=False)
            violations = np.zeros(len(trials), trials.dtype)
            if self.limits is not None:
                violations[:] = self.constraints(task.space.decode(trials, np))[0]
            run, status, sensitivity = _tell(on_device, run, found, violations)
        return run

    def _error_bars(self, task: Task, run: Descents) -> tuple[Uncertainty, Any]:
        space, constraints = task.space, None
        point = space.encode(np.asarray(run.best_point), np)
        found = self._slopes(task, point[None], run.best_sensitivity[None], is_central=True)
        if self.limits is not None:

            def values(points: np.ndarray) -> np.ndarray:
                return self.constraints(space.decode(points, np))[1].astype(space.dtype)

            constraints = differences.constraint_slopes(values, self.limits, space, point, np)
        accuracy = differences.accuracy(self.eps)
        return _estimate(task, point, found, constraints, accuracy), found.evaluations

    def _slopes(self, task: Task, points: Any, sensitivity: Any, is_central: bool) -> Slopes:
        space, evaluations = task.space, 0

        def evaluate(probes: np.ndarray, is_needed: np.ndarray) -> np.ndarray:
            nonlocal evaluations
            evaluations += int(is_needed.sum())
            found = self.residuals(space.decode(probes[is_needed], np))
            values = np.zeros((len(probes), found.shape[1]), space.dtype)
            with np.errstate(over="ignore"):
                values[is_needed] = found
            return values

        values = evaluate(points, np.ones(len(points), bool))
        moves = (np.isfinite(values).all(1)[:, None] & space.continuous[None]).ravel()
        with np.errstate(all="ignore"):
            steps = differences.step_sizes(space, points, sensitivity, self.eps, is_central, np)
            slopes, is_rough = differences.differentiate(
                lambda probes: evaluate(probes, moves), space, points, values, steps, is_central, np
            )
        return Slopes(
            values=values,
            slopes=slopes.astype(space.dtype),
            is_rough=is_rough,
            evaluations=np.int32(evaluations),
        )


@jax.jit
def _tell(task: Task, run: Descents, found: Slopes, violations: Array) -> Any:
    quadratics = jax.vmap(Quadratic.of)(found.values, found.slopes)
    run = descents.tell(task, run, quadratics, violations, found.evaluations)
    return run, descents.status(task, run), descents.sensitivity(task, run)


_status, _sensitivity = jax.jit(descents.status), jax.jit(descents.sensitivity)
_estimate = jax.jit(uncertainty.estimate)


def _unstacked(runs: Descents) -> list[Descents]:
    leaves, structure = jax.tree.flatten(jax.device_get(runs))
    return [jax.tree.unflatten(structure, run) for run in zip(*leaves, strict=True)]


def _stacked(runs: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
