"""What follows the search: the descents, the error bars, the intervals, and the result."""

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
from hde_jax.algorithms.selection import Fitness
from hde_jax.core.job import Job
from hde_jax.core.result import Result, Status
from hde_jax.driver.jobs import attach_result
from hde_jax.driver.monitor import Monitor, Snapshot, progress_bar, snapshot_of
from hde_jax.driver.supervisor import Advancing, Supervisor
from hde_jax.fingerprint import digest
from hde_jax.fitting import minima, multistart, profiles
from hde_jax.fitting.loops import CompiledDescents, PythonDescents, prepare_turn
from hde_jax.fitting.model import Model
from hde_jax.fitting.multistart import FRESH, Descents
from hde_jax.fitting.profiles import Contour
from hde_jax.fitting.result import FitResult, FitSettings
from hde_jax.fitting.task import Task
from hde_jax.fitting.uncertainty import Doubt, Uncertainty
from hde_jax.objective.layout import array_module
from hde_jax.saving.file_format import FileFormat
from hde_jax.saving.identity import another_problem, problem_hash
from hde_jax.saving.migration import released_digest
from hde_jax.trees import by_name, tree_rows
from hde_jax.xla.program import Program, for_single_steps

FORMAT = FileFormat("hde-jax fit descents", 3)
_NO_LIMIT = np.iinfo(np.int32).max
_INTERRUPTED = "The fit was interrupted. The result is the best point so far."


class DescentExecutor(Advancing):
    """`runs` is always the latest state, whatever ends the descents."""

    def __init__(
        self,
        advance: Callable[[Task, Descents, int], Descents],
        task: Task,
        runs: Descents,
        result_of: Callable[[Descents], Result],
    ) -> None:
        self.runs, self._advance, self.task, self._result_of = runs, advance, task, result_of
        self._origin = runs.key, runs.best_point, runs.best, runs.nfev  # the search's outcome

    def advance(self, generations: int, deadline: float, between_calls: Callable[[], None]) -> None:
        self.runs = self._advance(self.task, self.runs, generations)

    def result(self) -> Result:
        return self._result_of(self.runs)

    def snapshot(self, has_runs_axis: bool, result: Result) -> Snapshot:
        """Its population is the points that the descents have reached."""
        current = self.runs.current
        seen: tuple[Any, Any, Any] = (
            result,
            self.task.space.decode(current.point, np),
            current.quadratic.cost,
        )
        return snapshot_of(*(seen if has_runs_axis else tree_rows(seen, 0)))

    def save(self, file: "DescentsFile", is_search_cut: bool) -> None:
        has_ended = bool(np.all(multistart.status(self.task, self.runs) != int(Status.RUNNING)))
        header = {
            "origin": digest(self._origin),
            "is_search_cut": is_search_cut,
            "hashes": [file.hash, problem_hash(file.job)] if has_ended else None,
        }
        FORMAT.write(file.path, header, by_name(self.runs))

    def resume(self, file: "DescentsFile") -> None:
        """A file from after another search is left over from another call, and is replaced."""
        header, arrays = file.header, file.arrays
        hashed = released_digest if header.get("version", 3) < 3 else digest
        if header.get("origin") != hashed(self._origin):
            return
        expected = by_name(self.runs)
        if header["version"] == 1:
            arrays = _from_version_1(arrays, expected)
        arrays = {name: arrays.get(name, fresh) for name, fresh in expected.items()}
        shapes = [{name: a.shape for name, a in named.items()} for named in (arrays, expected)]
        if shapes[0] == shapes[1] and arrays["nfev"].max() <= self.task.budget:
            self.runs = jax.tree.unflatten(jax.tree.structure(self.runs), map(arrays.get, expected))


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


class DescentsFile:
    """The file beside a fit's checkpoint. Finished descents answer only for the same problem."""

    def __init__(self, checkpoint: str | PathLike[str], job: Job) -> None:
        search = Path(checkpoint).expanduser()
        self.path, self.job = Path(f"{search}.descents"), job
        self.hash = problem_hash(job, job.source.first_hash)
        if not search.exists():
            self.path.unlink(missing_ok=True)  # without its search, it cannot be recognised
        self.header, self.arrays = FORMAT.read(self.path) if self.path.exists() else ({}, {})
        if self.hash not in (self.header.get("hashes") or [self.hash]):
            raise another_problem(search, "it holds the finished fit of other code or data")

    def suiting(self, model: Model) -> Model:
        """The model with as many descents at a time as the file holds."""
        kinds = self.arrays.get("kinds")
        return model if kinds is None else dataclasses.replace(model, width=kinds.shape[-1])


@dataclasses.dataclass(frozen=True)
class Refinement:
    """Everything here has a leading axis of runs."""

    loop: CompiledDescents | PythonDescents
    task: Task
    search: Result
    settings: FitSettings

    def run_traced(self) -> FitResult:
        """Inside `jit` or `vmap`, where nothing can watch."""
        task, runs = self.with_slopes_checked(self.start())
        return self.finished(task, self.loop.advance(task, runs, _NO_LIMIT), Status.RUNNING)

    def run(self, job: Job, monitor: Monitor, file: DescentsFile | None) -> FitResult:
        executor = DescentExecutor(self.loop.advance, self.task, self.start(), self._so_far)
        stops = (Status.INTERRUPTED, Status.STOPPED_BY_CALLBACK)
        stop = next((each for each in stops if np.any(self.search.status == int(each))), None)
        try:
            if not stop:
                executor.task, executor.runs = self.with_slopes_checked(executor.runs)
            stop = stop or self._descend(job, executor, monitor, file)
            if stop == Status.INTERRUPTED:
                return self._so_far(executor.runs, stop)
            return self.finished(executor.task, executor.runs, stop)
        except KeyboardInterrupt:
            checks.warn(_INTERRUPTED)
            return self._so_far(executor.runs, Status.INTERRUPTED)
        except Exception as error:
            attach_result(error, job, self._so_far(executor.runs, Status.INTERRUPTED))
            raise

    def _descend(
        self, job: Job, executor: DescentExecutor, monitor: Monitor, file: DescentsFile | None
    ) -> Status:
        """The reason for an early stop; RUNNING if every run ended by itself."""
        save = None
        if file is not None:
            executor.resume(file)
            is_search_cut = bool(np.any(self.search.status == int(Status.TIME_LIMIT)))
            save = partial(executor.save, file, is_search_cut)
        seconds = math.inf if monitor.max_time is None else monitor.max_time
        see = partial(executor.snapshot, job.runs is not None)
        if monitor.max_time is not None:
            executor.advance(0, math.inf, lambda: None)  # compiles, off the clock
        with progress_bar(int(self.task.budget) * job.run_count, monitor.progress) as bar:
            supervisor = Supervisor(job, monitor, executor, see, save, seconds)
            stop = supervisor.run(lambda result: bar.update(int(result.nfev.sum()) - bar.n))
        if stop == Status.INTERRUPTED:
            checks.warn(_INTERRUPTED)
        return stop

    def start(self) -> Descents:
        search, xp = self.search, array_module(self.search)
        is_finite = xp.isfinite(search.fun)
        violation = xp.where(is_finite, search.violation, xp.inf)
        best = Fitness(xp.where(is_finite, search.fun, xp.inf), violation, excess=violation)
        start = _starter(self.loop.model.width)
        return jax.device_get(start(self.task, search._point, best, search.nfev))

    def with_slopes_checked(self, runs: Descents) -> tuple[Task, Descents]:
        """Descents that followed wrong slopes would stop short of the minimum."""
        task = self.task
        if not self.loop.model.may_lose_slopes:
            return task, runs
        _, evaluations, is_lost = self.loop.finish(task, runs)
        nfev = runs.nfev + evaluations.astype(runs.nfev.dtype)
        nfev = array_module(task, nfev).minimum(nfev, task.budget)
        return task._replace(has_lost_slopes=is_lost.any()), runs._replace(nfev=nfev)

    def _so_far(self, runs: Descents, stop: Status = Status.RUNNING) -> FitResult:
        """Without error bars."""
        zeros = np.zeros_like(runs.best_point)
        doubts = np.full(zeros.shape, int(Doubt.NO_FIT), np.int32)
        dof = zeros[:, 0] + self.task.count - self.task.space.continuous.sum(dtype=zeros.dtype)
        bars = zeros, zeros[:, None] * zeros[..., None], doubts, dof, zeros[:, 0] + np.nan
        return self._result(runs, Uncertainty._make(bars), stop)

    def finished(self, task: Task, runs: Descents, stop: Status) -> FitResult:
        """With the error bars and the intervals."""
        bars, evaluations, is_lost = self.loop.finish(task, runs)
        nfev = runs.nfev + evaluations.astype(runs.nfev.dtype)
        if self.loop.model.may_lose_slopes:
            task = task._replace(has_lost_slopes=task.has_lost_slopes | is_lost.any())
        return self._with_intervals(task, runs, self._result(runs, bars, stop, nfev))

    def _with_intervals(self, task: Task, runs: Descents, result: FitResult) -> FitResult:
        if self.settings.level is None:
            return result
        bars, xp = result._bars, array_module(task, result)
        space, point, stderr = task.space, result._point, bars.stderr
        if space.log_scale is not None:
            stderr = stderr / xp.where(space.log_scale.mask[None], point, 1)
        contours = Contour(
            centre=space.encode(point, xp),
            cost=xp.where(bars.doubts[:, 0] == int(Doubt.NO_FIT), xp.nan, result.fun),
            unit=bars.unit,
            height=xp.asarray(
                profiles.height_for(self.settings.level, bars.dof, task.absolute_sigma)
            ),
            stderr=stderr,
            loss_scale=runs.loss_scale,
        )
        ends, evaluations = self.loop.profile(task, contours)
        ends = xp.where(bars.doubts[:, None] == int(Doubt.DISCRETE), xp.nan, ends)
        nfev = result.nfev + evaluations.astype(result.nfev.dtype)
        return dataclasses.replace(result, _intervals=ends, nfev=nfev)

    def _result(
        self, runs: Descents, bars: Uncertainty, stop: Status, nfev: Array | None = None
    ) -> FitResult:
        """`stop` is the status of the runs that have not ended by themselves."""
        assert runs.best.violation is not None
        task, search = self.task, self.search
        xp, nfev = array_module(task, search, runs, bars), runs.nfev if nfev is None else nfev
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
        doubts = xp.where(is_fitted[:, None], bars.doubts, int(Doubt.NO_FIT))
        is_sound = is_fitted & ~is_unconfirmed & (status != int(Status.INTERRUPTED))
        for doubt in (Doubt.UNCONVERGED, Doubt.ONLY_ROUNDING, Doubt.UNDERFLOW):
            is_sound &= (doubts != int(doubt)).all(-1)
        history = search.history
        if history is not None:
            history = history._replace(
                nfev=xp.column_stack([history.nfev[:, :-1], nfev]),
                fun=xp.column_stack([history.fun[:, :-1], fun]),
            )
        fields: dict[str, Any] = {
            field.name: getattr(search, field.name) for field in dataclasses.fields(search)
        }
        fields |= {
            "_point": xp.where(task.count > 0, runs.best_point, xp.nan),
            "fun": xp.where(task.count > 0, fun, xp.nan),
            "nfev": nfev,
            "nit": search.nit + runs.turn.astype(search.nit.dtype),
            "status": status.astype(search.status.dtype),
            "success": is_sound & (xp.isinf(task.target) | (fun <= task.target)),
            "violation": violation,
            "history": history,
            "_minima": (task.space.decode(runs.minima.points, xp), runs.minima.costs),
        }
        scale = self.loop.model.loss.scale if runs.loss_scale is None else runs.loss_scale
        return FitResult(
            **fields,
            loss_scale=None if scale is None else xp.broadcast_to(scale, fun.shape),
            _bars=bars._replace(doubts=doubts),
            _count=xp.broadcast_to(task.count, fun.shape),
            _is_unconfirmed=is_unconfirmed,
            _settings=self.settings,
        )


def prepare_lone_run(task: Task, width: int) -> None:
    """Begins to compile the Python loop's steps, which can go on during the search."""
    points, nfev = np.zeros((1, task.space.dim), task.space.dtype), np.zeros(1, task.budget.dtype)
    best = Fitness._make([points[:, 0]] * 3)
    start = _starter(width).prepare(task, points, best, nfev)
    prepare_turn(task, jax.tree.map(lambda a: np.zeros(a.shape[1:], a.dtype), start.shapes))


def _starter(width: int) -> Program[Descents]:
    return Program("the descents", _start_each, width, compiler_options=for_single_steps())


def _start_each(width: int, task: Task, points: Array, best: Fitness, nfev: Array) -> Descents:
    indices = jnp.arange(len(points), dtype=jnp.int32)
    return jax.vmap(partial(multistart.start, task, width))(indices, points, best, nfev)
