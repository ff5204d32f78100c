"""Starting a job from earlier calls."""

import dataclasses
import zlib
from typing import Any

import numpy as np

from hde_jax.algorithms.fronts.survival import thinned
from hde_jax.core.job import Job
from hde_jax.objective.known import Known, read_calls
from hde_jax.objective.python.host_objective import HostObjective
from hde_jax.objective.record import as_ranked
from hde_jax.xla.program import Program

_CHUNK = 1024  # points that join a front at a time, as all pairs of them are compared


def with_known(job: Job, table: Any) -> Job:
    """The best of the calls come before `x0`, and the budget grows by their number.

    The search asks for them as for any other points, and is given their values from the table.
    """
    setup, objective, space = job.setup, job.objective, job.setup.space
    assert isinstance(objective, HostObjective)
    if setup.is_noisy:
        raise ValueError(
            "known cannot serve a noisy objective, whose values must be drawn afresh. Pass the "
            "table's best rows as x0."
        )
    calls = read_calls(table, space, objective.objective_count, objective.limit_counts)
    calls = list({call.point.tobytes(): call for call in calls}.values())  # the last of repeats
    if not calls:
        return job
    if objective.record is not None:
        objective.record.known = calls

    points, outputs = np.array([c.point for c in calls]), [c.output for c in calls]
    costs = setup.sign * np.array([output.values for output in outputs]).reshape(len(calls), -1)
    violations, costs = as_ranked(objective.violations(points, outputs), costs, space.dtype)
    x0 = np.zeros((0, space.dim), space.dtype) if job.x0 is None else np.asarray(job.x0)
    room = setup.algorithm.capacity(space.dim) - len(x0)
    if room < 1:
        raise ValueError("x0 fills the population, and leaves no room for known. Pass fewer.")
    if (count := costs.shape[1]) == 1:
        # A converged run's best points are all alike, so half of the members stay random.
        chosen = np.lexsort((costs[:, 0], violations))[: (room + 1) // 2]
    else:
        chosen = _best_front(costs, violations, room)
    given: Any = np.asarray(len(chosen), setup.budget.dtype)
    budget: Any = np.asarray(setup.budget + given)
    # With the earlier search's seed, this one would draw that one's points again.
    salt = np.array([zlib.crc32(points.astype(np.float32).tobytes()), 0], np.uint32)
    job = dataclasses.replace(
        job,
        seed=job.seed ^ salt,
        setup=dataclasses.replace(setup, budget=budget, known=given),
        x0=np.concatenate([space.encode(points[chosen], np), x0]),
    )
    return job.with_objective_count(count, known=Known(space, calls))


def _best_front(costs: np.ndarray, violations: np.ndarray, room: int) -> np.ndarray:
    """The rows that the search itself would keep, with the best first."""
    kept, thin = np.zeros(0, int), Program("the search", _merits, room)
    for first in range(0, len(costs), _CHUNK):
        rows = np.r_[kept, first : min(first + _CHUNK, len(costs))]
        padded, exists = np.resize(rows, room + _CHUNK), np.arange(room + _CHUNK) < len(rows)
        merits = np.asarray(thin(costs[padded].T, violations[padded], exists))[: len(rows)]
        kept = rows[merits < np.inf][np.argsort(-merits[merits < np.inf], kind="stable")]
    return kept


def _merits(room: int, costs: Any, violations: Any, exists: Any) -> Any:
    return thinned(costs, violations, exists, len(exists) - room)
