"""What follows the search: the descents, the error bars, and the result that joins all three."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.fitting import descents
from hde_jax.fitting.descents import Descents, Task
from hde_jax.fitting.python_model import PythonModel
from hde_jax.fitting.result import FitResult
from hde_jax.fitting.traced_model import TracedModel
from hde_jax.fitting.uncertainty import Doubt, Uncertainty
from hde_jax.fitting.watching import Watcher, statuses
from hde_jax.operators.selection import Fitness
from hde_jax.runtime.monitor import Monitor
from hde_jax.search.result import Result, Status

_NO_LIMIT = np.iinfo(np.int32).max


def refine_traced(model: TracedModel, task: Task, search: Result) -> FitResult:
    """Inside `jit` or `vmap`, where nothing can watch."""
    runs = model.advance(task, _start(task, search, model.width), _NO_LIMIT)
    return _joined(task, search, runs, *model.finish(task, runs), int(Status.RUNNING))


def refine(
    model: TracedModel | PythonModel, task: Task, search: Result, monitor: Monitor, has_runs: bool
) -> FitResult:
    watcher = Watcher(task, _start(task, search, model.width), monitor, search.nit, has_runs)
    stops = (Status.INTERRUPTED, Status.STOPPED_BY_CALLBACK)
    stop = next((status for status in stops if np.any(search.status == int(status))), None)

    def without_error_bars() -> FitResult:
        count, space = len(search.fun), task.space
        nothing = Uncertainty(
            stderr=jnp.zeros((count, space.dim), space.dtype),
            correlation=jnp.zeros((count, space.dim, space.dim), space.dtype),
            doubts=jnp.full((count, space.dim), int(Doubt.NO_FIT), np.int32),
        )
        evaluations = np.zeros(count, np.int32)
        return _joined(task, search, watcher.runs, nothing, evaluations, int(Status.INTERRUPTED))

    try:
        stop = stop or watcher.descend(model)
        if stop == Status.INTERRUPTED:
            return without_error_bars()
        bars, evaluations = model.finish(task, watcher.runs)
    except Exception as error:
        so_far = jax.device_get(without_error_bars())
        vars(error)["hde_result"] = so_far if has_runs else jax.tree.map(lambda a: a[0], so_far)
        raise
    return _joined(task, search, watcher.runs, bars, evaluations, int(stop or Status.RUNNING))


@partial(jax.jit, static_argnames="width")
def _start(task: Task, search: Result, width: int) -> Descents:
    is_finite = jnp.isfinite(search.fun)
    violation = jnp.where(is_finite, search.violation, jnp.inf)
    value = jnp.where(is_finite, search.fun, jnp.inf)
    best = Fitness(value=value, violation=violation, excess=violation)
    indices = jnp.arange(len(value), dtype=jnp.int32)
    return jax.vmap(partial(descents.start, task, width))(indices, search._point, best, search.nfev)


@jax.jit
def _joined(
    task: Task, search: Result, runs: Descents, bars: Uncertainty, evaluations: Array, stop: Any
) -> FitResult:
    """`stop` is the status of the runs that have not ended by themselves."""
    assert runs.best.violation is not None
    is_finite, is_feasible = jnp.isfinite(runs.best.value), runs.best.violation == 0
    violation = jnp.where(is_finite, runs.best.violation, search.violation)
    status = statuses(task, runs)
    has_ended = (status != int(Status.RUNNING)) & (status != int(Status.INVALID_BOUNDS))
    failure = jnp.where(violation > 0, int(Status.INFEASIBLE), int(Status.NO_FINITE_VALUE))
    status = jnp.where(has_ended & ~is_feasible, failure, status)
    status = jnp.where(
        (status == int(Status.RUNNING)) | (stop == int(Status.INTERRUPTED)), stop, status
    )
    is_fitted = is_feasible & task.space.is_valid()
    fun = jnp.where(is_finite, runs.best.value, search.fun)
    nfev = runs.nfev + evaluations.astype(runs.nfev.dtype)
    history = search.history
    if history is not None:
        history = history._replace(
            nfev=history.nfev.at[:, -1].set(nfev), fun=history.fun.at[:, -1].set(fun)
        )
    fields: dict[str, Any] = {
        field.name: getattr(search, field.name) for field in dataclasses.fields(search)
    }
    changes: dict[str, Any] = {
        "_point": runs.best_point,
        "fun": fun,
        "nfev": nfev,
        "nit": search.nit + runs.turn.astype(search.nit.dtype),
        "status": status.astype(search.status.dtype),
        "success": is_fitted & (jnp.isinf(task.target) | (fun <= task.target)),
        "violation": violation,
        "history": history,
    }
    return FitResult(
        **(fields | changes),
        _stderr=bars.stderr,
        _correlation=bars.correlation,
        _doubts=jnp.where(is_fitted[:, None], bars.doubts, int(Doubt.NO_FIT)),
    )
