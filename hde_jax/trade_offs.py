"""`pareto`."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from hde_jax import checks, versions
from hde_jax.algorithms.fronts.front_search import FrontSearch
from hde_jax.core import loop
from hde_jax.core.front import Front, front_of
from hde_jax.core.job import Job
from hde_jax.core.result import Status
from hde_jax.driver.jobs import run_job
from hde_jax.driver.monitor import Monitor
from hde_jax.objective.bounds import Bounds
from hde_jax.objective.constraints import Constraints
from hde_jax.objective.external import External
from hde_jax.objective.known import Known
from hde_jax.objective.python.host_function import full_row
from hde_jax.objective.python.host_objective import HostObjective, as_output
from hde_jax.objective.record import Call
from hde_jax.optimize import solve_traced, with_monitor
from hde_jax.saving.checkpoint import saved_objective_count
from hde_jax.trees import PyTree, tree_rows
from hde_jax.xla.program import Program

_MOST_PYTHON_TURNS = 300  # a front's turns are several times as dear as the default's


def pareto(
    fun: Callable[..., Any],
    bounds: Bounds,
    *,
    size: int = 100,
    args: PyTree = (),
    seed: ArrayLike = 0,
    runs: int | None = None,
    max_evals: ArrayLike | None = None,
    max_time: float | None = None,
    x0: PyTree = None,
    known: Any = None,
    has_aux: bool = False,
    record: bool = False,
    integrality: PyTree = None,
    constraints: Constraints = (),
    equality_tolerance: float | None = None,
    callback: Callable[[Front], Any] | None = None,
    callback_every: int | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    batch_size: int | None = None,
    devices: int | jax.Device | Sequence[jax.Device] | None = None,
    dtype: DTypeLike | None = None,
) -> Front:
    """Finds the best trade-offs between several objectives, all of which are minimised.

    The arguments that are not listed are those of `minimize`, and a callback sees the `Front` so
    far. It works inside `jax.jit` and `jax.vmap`, but the front has no derivatives.

    ```python
    front = hde.pareto(lambda x: (x @ x, (x - 1) @ (x - 1)), [(-2, 2)] * 3, max_evals=3000)
    print(front.x.shape, front.fun.shape)
    ```

    Args:
        fun: A `fun(x, *args)` that gives two or more numbers, or an `External` one that is neither
            noisy nor asynchronous. A point with any value of NaN or +inf ranks last.
        size: The most points to return. Time and memory grow with its square.
    """
    options = dict(locals())  # every argument, by name
    search = FrontSearch(size=checks.whole_number("size", options.pop("size"), 2))
    work = functools.partial(_find_front, search.size)
    return with_monitor(work, algorithm=search, is_several=True, keep_population=True, **options)


def _find_front(size: int, job: Job, monitor: Monitor) -> Front:
    if job.setup.is_noisy:
        raise ValueError(
            "pareto cannot take a noisy objective, as its front would be the luckiest draws. "
            "Average several draws with fixed seeds inside a plain function."
        )
    if job.is_asynchronous:
        raise ValueError(
            "pareto cannot take asynchronous=True. Leave it out, and the workers share each batch."
        )
    job = dataclasses.replace(job, most_python_turns=_MOST_PYTHON_TURNS)
    is_transformed = versions.is_inside_transformation()
    if not is_transformed:
        job, monitor = _with_objectives_counted(job, monitor)
    if size < (count := job.setup.objective_count):
        raise ValueError(f"size={size} cannot hold the best point of {count} objectives. Raise it.")
    if is_transformed:
        result = _without_derivatives(job.completed(solve_traced(job, monitor)), job.objective)
        return Front(result if job.runs else tree_rows(result, 0))
    front = front_of(run_job(job, monitor), job.runs)
    has_failed = np.isin(front.status, (Status.INFEASIBLE, Status.NO_FINITE_VALUE))
    if has_failed.any():
        runs = f" in {has_failed.sum()} of {has_failed.size} runs" if has_failed.ndim else ""
        checks.warn(f"There is no front{runs}. {np.asarray(front.message)[has_failed][0]}")
    return front


@jax.custom_jvp
def _without_derivatives(result: PyTree, objective: PyTree) -> PyTree:
    """The front depends on the objective's data, so a derivative of 0 would be wrong."""
    return result


@_without_derivatives.defjvp
def _refuse_derivatives(primals: PyTree, tangents: PyTree) -> PyTree:
    raise TypeError(
        "A front has no derivatives. Differentiate minimize on a weighted sum of the objectives."
    )


def _with_objectives_counted(job: Job, monitor: Monitor) -> tuple[Job, Monitor]:
    """Evaluates the first run's first points until one has values, within the monitor's time."""
    objective = job.objective
    if not isinstance(objective, HostObjective) or objective.objective_count is not None:
        return job, monitor
    if (count := saved_objective_count(monitor.checkpoint)) is not None:
        return job.with_objective_count(count), monitor
    setup, start = job.setup, Program("the search", loop.start_runs)
    runs = start(setup.anonymous(), job.seed, job.x0, np.zeros(1, np.int32))
    points = setup.space.decode(np.asarray(runs.search.population)[0, : int(setup.budget)], np)
    values: list[Any] = []
    deadline = time.perf_counter() + (math.inf if monitor.max_time is None else monitor.max_time)
    error = _call_until_one_works(job, objective, points, values, deadline)
    outputs = list(map(as_output, values))
    count = max(np.size(output.values) for output in outputs)
    calls = [
        Call(point, output._replace(values=full_row(output.values, count)))
        for point, output in zip(points, outputs, strict=False)
    ]
    # The search asks for the same points first. An error waits until they can be saved.
    known, postponed = Known(setup.space, calls, are_new=True), [error] if error else []
    if monitor.max_time is not None:
        monitor = dataclasses.replace(monitor, max_time=max(deadline - time.perf_counter(), 0))
    return job.with_objective_count(count, known=known, postponed=postponed), monitor


def _call_until_one_works(
    job: Job, objective: HostObjective, points: np.ndarray, values: list[Any], deadline: float
) -> BaseException | None:
    """Appends to `values`. An error that comes after such a call is returned."""
    assert isinstance(objective.fun, External)
    # A batch of one tells rows from columns, whatever the number of objectives.
    step, width = 1 if objective.fun.batched else objective.fun.parallel, job.setup.stages[0].width

    def one_has_worked() -> bool:
        return any(np.ndim(as_output(each).values) for each in values)

    while not one_has_worked():
        done = len(values)
        if done == len(points) or (done and time.perf_counter() > deadline):
            job.failures.warn()
            raise ValueError(
                f"The objective failed or gave a lone NaN at all of its first {done} points, so "
                "the number of objectives is unknown. Pass an x0 at which it works, or return a "
                "NaN for each objective."
            )
        in_this_batch = points[done:][: min(step, width - done % width)]
        try:
            objective.call(in_this_batch, None, values, lambda: time.perf_counter() > deadline)
        except (Exception, KeyboardInterrupt) as error:
            if not one_has_worked():
                raise
            return error
    return None
