"""One fit from its search to its result: watched and saved, or whole inside a user's `jit`."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax import checks
from hde_jax.core.derivatives import with_derivatives
from hde_jax.core.job import Job
from hde_jax.core.result import Result, Status
from hde_jax.driver.jobs import attach_result, compare_at_result, run_job
from hde_jax.driver.monitor import Monitor, Snapshot, progress_bar, snapshot_of
from hde_jax.driver.supervisor import Advancing, Supervisor
from hde_jax.fingerprint import digest
from hde_jax.fitting import loops, minima, multistart
from hde_jax.fitting.model import Model
from hde_jax.fitting.multistart import FRESH, Descents
from hde_jax.fitting.problem import Problem
from hde_jax.fitting.profiles import quantiles_for
from hde_jax.fitting.result import FitResult, FitSettings
from hde_jax.fitting.task import Task
from hde_jax.fitting.uncertainty import Doubt, Uncertainty
from hde_jax.objective.external import External
from hde_jax.objective.layout import array_module
from hde_jax.objective.objective import Objective
from hde_jax.optimize import solve_traced
from hde_jax.saving.file_format import FileFormat
from hde_jax.saving.identity import another_problem, problem_hash
from hde_jax.saving.migration import released_digest
from hde_jax.trees import by_name, tree_rows

FORMAT = FileFormat("hde-jax fit descents", 3)
_NO_LIMIT = np.iinfo(np.int32).max


def run_fit(problem: Problem, monitor: Monitor) -> FitResult:
    """The result, in NumPy and with a leading axis of runs."""
    job = problem.job
    file = None if monitor.checkpoint is None else _DescentsFile(monitor.checkpoint, job)
    # Descents that began when the search's time ran out go on from that same search.
    is_search_over = file is not None and bool(file.header.get("is_search_cut"))
    share = 0 if is_search_over else problem.search_share
    seconds = [monitor.max_time and part * monitor.max_time for part in (share, 1 - share)]
    first = dataclasses.replace(monitor, max_time=seconds[0], only_opens=is_search_over)
    with job.failures.reporting():
        model, task = problem.model_and_task(None if file is None else file.width)
        if model.in_python:
            loops.begin_to_compile(model, task, job.run_count)
        search = run_job(job, first)
        if isinstance(job.source.fun, External):
            is_usable = np.isfinite(search.fun[0]) and search.status[0] != Status.INTERRUPTED
            if is_usable:  # the model is called once more, where it is known to work
                model = dataclasses.replace(model, eps=problem.rounding_near(search._point[0]))
                nfev = search.nfev + (np.arange(job.run_count) == 0)
                search = dataclasses.replace(search, nfev=nfev)
            rounding: Any = np.asarray(model.eps, task.space.dtype)
            task = task._replace(model_eps=rounding)
        refinement = _Refinement(model, task, search, problem.settings)
        result = refinement.run(job, dataclasses.replace(monitor, max_time=seconds[1]), file)
        result = job.failures.noted_on(result)
    compare_at_result(job, monitor, result)
    best = np.lexsort((result.fun, result.violation))[0]
    if caveats := " ".join(result._caveats((best,))):
        checks.warn(caveats)
    return result


def trace_fit(problem: Problem, monitor: Monitor) -> FitResult:
    """Inside `jit` or `vmap`, where nothing can watch."""
    search, objective = solve_traced(problem.job, monitor), problem.job.objective
    assert isinstance(objective, Objective)
    model, task, search = jax.lax.stop_gradient((*problem.model_and_task(), search))
    refinement = _Refinement(model, task, search, problem.settings)
    refinement.check_autodiff()
    refinement.advance(_NO_LIMIT)
    refined = refinement.finished(Status.RUNNING)
    if refined.loss_scale is not None and problem.loss.is_estimated:
        objective = problem.objective_at_scale(refined.loss_scale.min())
    result = with_derivatives(refined, problem.job.setup, objective)
    assert isinstance(result, FitResult)
    errors = result._bars.stderr, result._intervals
    stderr, ends = jax.tree.map(partial(_without_derivative, result.fun), errors)
    return dataclasses.replace(result, _bars=result._bars._replace(stderr=stderr), _intervals=ends)


@jax.custom_jvp
def _without_derivative(fun: Array, errors: Array) -> Array:
    """Errors depend on whatever `fun` does. Their derivative is NaN, as 0 would be wrong."""
    return errors


@_without_derivative.defjvp
def _unknown_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    errors, change = primals[1], tangents[0]
    return errors, jnp.full_like(errors, jnp.nan) * change.reshape(-1, *[1] * (errors.ndim - 1))


class _Refinement(Advancing):
    """The descents that follow a search. `_runs` is their latest state, whatever ends them."""

    def __init__(self, model: Model, task: Task, search: Result, settings: FitSettings) -> None:
        self._model, self._task, self._search, self._settings = model, task, search, settings
        self._runs = loops.start(model, task, search)

    def run(self, job: Job, monitor: Monitor, file: "_DescentsFile | None") -> FitResult:
        if np.any(self._search.status == int(Status.INTERRUPTED)):
            return self.result(Status.INTERRUPTED)
        try:
            is_stopped = np.any(self._search.status == int(Status.STOPPED_BY_CALLBACK))
            stop = Status.STOPPED_BY_CALLBACK if is_stopped else self._supervise(job, monitor, file)
            if stop != Status.INTERRUPTED:
                return self.finished(stop)
        except KeyboardInterrupt:
            pass
        except Exception as error:
            attach_result(error, job, self.result(Status.INTERRUPTED))
            raise
        checks.warn("The fit was interrupted. The result is the best point so far.")
        return self.result(Status.INTERRUPTED)

    def check_autodiff(self) -> None:
        if self._model.may_lose_slopes:
            self._runs = self._for_each_run(loops.check_autodiff)

    def advance(
        self, generations: int, deadline: float = math.inf, between_calls: Any = None
    ) -> None:
        self._runs = self._for_each_run(loops.descend, np.int32(generations))

    def result(self, stop: Status = Status.RUNNING) -> FitResult:
        """Without error bars."""
        zeros = np.zeros_like(self._runs.best_point)
        doubts = np.full(zeros.shape, int(Doubt.NO_FIT), np.int32)
        dof = zeros[:, 0] + self._task.count - self._task.space.continuous.sum(dtype=zeros.dtype)
        blank = zeros, zeros[:, None] * zeros[..., None], doubts, dof, zeros[:, 0] + np.nan
        outcome = self._runs, Uncertainty._make(blank), None
        return result_of(self._model, self._task, self._search, self._settings, outcome, stop)

    def finished(self, stop: Status) -> FitResult:
        outcome = self._for_each_run(loops.finish, quantiles_for(self._settings.level))
        return result_of(self._model, self._task, self._search, self._settings, outcome, stop)

    def _for_each_run(self, stage: Callable[..., Any], *more: Any) -> Any:
        return loops.for_each_run(stage, self._model, self._task, self._runs, *more)

    def _supervise(self, job: Job, monitor: Monitor, file: "_DescentsFile | None") -> Status:
        """The reason for an early stop; RUNNING if every run ended by itself."""
        origin = self._runs.key, self._runs.best_point, self._runs.best, self._runs.nfev
        self.check_autodiff()
        if file is not None:
            self._runs = file.resumed(origin, self._task, self._runs)

        def save() -> None:
            assert file is not None
            is_search_cut = bool(np.any(self._search.status == int(Status.TIME_LIMIT)))
            file.save(origin, self._task, self._runs, is_search_cut)

        def snapshot(result: Result) -> Snapshot:
            """Its population is the points that the descents have reached."""
            current = self._runs.current
            seen: Any = result, self._task.space.decode(current.point, np), current.quadratic.cost
            return snapshot_of(*(seen if job.runs else tree_rows(seen, 0)))

        if monitor.max_time is not None:
            self.advance(0)  # compiles, off the clock
        seconds = math.inf if monitor.max_time is None else monitor.max_time
        with progress_bar(int(self._task.budget) * job.run_count, monitor.progress) as bar:
            supervisor = Supervisor(job, monitor, self, snapshot, save if file else None, seconds)
            return supervisor.run(lambda result: bar.update(int(result.nfev.sum()) - bar.n))


def result_of(
    model: Model,
    task: Task,
    search: Result,
    settings: FitSettings,
    outcome: tuple[Descents, Uncertainty, Array | None],
    stop: Status,
) -> FitResult:
    """For one run or several. `stop` is the status of those that have not ended by themselves."""
    (runs, bars, ends), xp = outcome, array_module(task, search, outcome)
    assert runs.best.violation is not None
    is_finite, is_feasible = xp.isfinite(runs.best.value), runs.best.violation == 0
    violation = xp.where(is_finite, runs.best.violation, search.violation)
    status = multistart.status(task, runs)
    has_ended = (status != int(Status.RUNNING)) & (status != int(Status.INVALID_BOUNDS))
    failure = xp.where(violation > 0, int(Status.INFEASIBLE), int(Status.NO_FINITE_VALUE))
    status = xp.where(has_ended & ~is_feasible, failure, status)
    is_stopped = (status == int(Status.RUNNING)) | (stop == Status.INTERRUPTED)
    status = xp.where(is_stopped, int(stop), status)
    is_fitted = is_feasible & task.space.is_valid() & (task.count > 0)
    fun = xp.where(is_finite, runs.best.value, search.fun)
    ran_out = (status == int(Status.BUDGET_SPENT)) | (status == int(Status.STALLED))
    ran_out |= status == int(Status.TIME_LIMIT)
    has_many_minima = runs.minima.found > multistart.MINIMA_BEFORE_HOPS
    is_unconfirmed = ran_out & has_many_minima & minima.is_doubtful(task, runs.minima)
    is_sound = is_fitted & ~is_unconfirmed & (status != int(Status.INTERRUPTED))
    for doubt in (Doubt.UNCONVERGED, Doubt.ONLY_ROUNDING, Doubt.UNDERFLOW):
        is_sound &= (bars.doubts != int(doubt)).all(-1)
    history = search.history
    if history is not None:
        history = history._replace(
            nfev=xp.concatenate([history.nfev[..., :-1], runs.nfev[..., None]], -1),
            fun=xp.concatenate([history.fun[..., :-1], fun[..., None]], -1),
        )
    fields: dict[str, Any] = vars(search) | {
        "_point": xp.where(task.count > 0, runs.best_point, xp.nan),
        "fun": xp.where(task.count > 0, fun, xp.nan),
        "nfev": runs.nfev,
        "nit": search.nit + runs.turn.astype(search.nit.dtype),
        "status": status.astype(search.status.dtype),
        "success": is_sound & (xp.isinf(task.target) | (fun <= task.target)),
        "violation": violation,
        "history": history,
        "_minima": (task.space.decode(runs.minima.points, xp), runs.minima.costs),
    }
    scale = model.loss.scale if runs.loss_scale is None else runs.loss_scale
    return FitResult(
        **fields,
        loss_scale=None if scale is None else xp.broadcast_to(scale, fun.shape),
        _bars=bars,
        _intervals=ends,
        _count=xp.broadcast_to(task.count, fun.shape),
        _is_unconfirmed=is_unconfirmed,
        _settings=settings,
    )


class _DescentsFile:
    """The file beside a fit's checkpoint. Finished descents answer only for the same problem.

    Its `origin` is the outcome of the search.
    """

    def __init__(self, checkpoint: str | PathLike[str], job: Job) -> None:
        search = Path(checkpoint).expanduser()
        self._path, self._job = Path(f"{search}.descents"), job
        self._hash = problem_hash(job, job.source.first_hash)
        if not search.exists():
            self._path.unlink(missing_ok=True)  # without its search, it cannot be recognised
        self.header, self._arrays = FORMAT.read(self._path) if self._path.exists() else ({}, {})
        if self._hash not in (self.header.get("hashes") or [self._hash]):
            raise another_problem(search, "it holds the finished fit of other code or data")
        self.width = self._arrays["kinds"].shape[-1] if self._arrays else None

    def save(self, origin: object, task: Task, runs: Descents, is_search_cut: bool) -> None:
        has_ended = np.all(multistart.status(task, runs) != int(Status.RUNNING))
        hashes = [self._hash, problem_hash(self._job)] if has_ended else None
        header = {
            "origin": digest(origin),
            "is_search_cut": is_search_cut,
            "hashes": hashes,
            "failures": self._job.failures.total,
        }
        FORMAT.write(self._path, header, by_name(runs))

    def resumed(self, origin: object, task: Task, runs: Descents) -> Descents:
        """A file from after another search is left over from another call, and is replaced."""
        version, fresh = self.header.get("version", 3), by_name(runs)
        if self.header.get("origin") != (released_digest if version < 3 else digest)(origin):
            return runs
        saved = _from_version_1(self._arrays, fresh) if version == 1 else fresh | self._arrays
        has_same_shapes = all(saved[name].shape == array.shape for name, array in fresh.items())
        if not has_same_shapes or saved["nfev"].max() > task.budget:
            return runs
        self._job.failures.resumed = self.header.get("failures", 0)
        return jax.tree.unflatten(jax.tree.structure(runs), map(saved.get, fresh))


def _from_version_1(
    saved: dict[str, np.ndarray], fresh: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Version 1 did not count finds or follow constraints."""
    arrays = fresh | saved
    is_fresh = saved["kinds"][..., None] == FRESH
    arrays["redrawn"] = np.broadcast_to(is_fresh, saved["current/point"].shape)
    # Two finds are the fewest that raise no doubt, for which the file holds no grounds.
    arrays["minima/finds"] = np.full_like(fresh["minima/finds"], 2)
    arrays["minima/level"] = np.where(saved["best/violation"] == 0, saved["best/value"], np.inf)
    if "current/penalties" in fresh:  # its descents and their minima may be infeasible
        arrays["current/steps"] = np.zeros_like(saved["current/steps"])
        arrays |= {name: fresh[name] for name in ("minima/costs", "minima/found")}
    return arrays
