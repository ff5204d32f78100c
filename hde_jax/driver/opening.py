"""Learning how many objectives a Python function has, from calls that the search then counts."""

import dataclasses
import math
from typing import Any

import numpy as np

from hde_jax import versions
from hde_jax.arguments.job import Job
from hde_jax.engine.programs import batched
from hde_jax.external.host_objective import HostObjective
from hde_jax.objectives.external import External
from hde_jax.store.program import Program


def with_objectives_counted(job: Job) -> Job:
    """Evaluates the first run's first points, until one of them has values."""
    objective = job.objective
    if not isinstance(objective, HostObjective) or objective.objective_count is not None:
        return job
    assert isinstance(objective.fun, External)
    # A batch of one tells rows from columns, whatever the number of objectives.
    step = 1 if objective.fun.batched else objective.fun.parallel
    points, values = _first_batch(job), list[Any]()
    while not any(map(np.ndim, values)):
        if len(values) == len(points):
            job.failures.warn()
            raise ValueError(
                f"The objective failed or gave a lone NaN at all of its first {len(points)} "
                "points, so the number of objectives is unknown. Pass an x0 at which it works, or "
                "return a NaN for each objective."
            )
        objective.add_values(points[len(values) :][:step], None, values, math.inf)
    count = max(map(np.size, values))
    objective = dataclasses.replace(objective, objective_count=count)
    return dataclasses.replace(
        job,
        setup=dataclasses.replace(job.setup, objective_count=count),
        objective=objective,
        opening=tuple(map(objective.full_row, values)),
    )


def _first_batch(job: Job) -> np.ndarray:
    setup, start = job.setup, Program("the search", batched.start)
    with versions.enable_x64(setup.space.dtype == np.float64):
        runs = start(setup.anonymous(), job.seed, job.x0, np.zeros(1, np.int32))
    count = min(setup.stages[0].width, int(setup.budget))
    return setup.space.decode(np.asarray(runs.search.population)[0, :count], np)
