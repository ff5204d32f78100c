"""Running a job outside `jit`: its runs in groups, each under a `Supervisor`."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from hde_jax import checks
from hde_jax.core.front import Front, front_of
from hde_jax.core.job import Job, bytes_per_run, runs_that_fit
from hde_jax.core.result import Result, Status
from hde_jax.driver.asynchronous.executor import AsynchronousExecutor
from hde_jax.driver.compiled_loop import CompiledLoop
from hde_jax.driver.monitor import Monitor, Snapshot, progress_bar, snapshot_of
from hde_jax.driver.python_loop import PythonLoop
from hde_jax.driver.supervisor import Executor, Supervisor
from hde_jax.objective.objective import Objective
from hde_jax.objective.tracing.faithful import POINTS
from hde_jax.saving.checkpoint import Checkpoint, Saved
from hde_jax.trees import PyTree, tree_rows

_TIMED_GROUP_BYTES = 2**27  # of state, whose generation takes a fraction of a second
_SOLVER_HINT = (
    "If a solver inside the objective raised this, it failed at one of the points tried, and a "
    "global search tries extreme ones. Let the objective return NaN there, which ranks last. With "
    "diffrax, optimistix or lineax, pass throw=False and check the solution's `result`."
)
_NOTE = "hde-jax: the result so far is this exception's attribute hde_result."


def run_job(job: Job, monitor: Monitor) -> Result:
    """The result, in NumPy and with a leading axis of runs."""
    call = _Call(job, monitor)
    with job.failures.reporting():
        try:
            result = call.run()
        except Exception as error:
            has_callbacks = isinstance(job.objective, Objective) and job.objective.fun.has_callbacks
            if has_callbacks and "callback" in str(error).lower():
                error.add_note(_SOLVER_HINT)
            raise
    if job.is_final:
        compare_at_result(job, monitor, result)
    if call.stop == Status.INTERRUPTED:
        checks.warn("Interrupted: returning the best points so far.")
    elif call.stop == Status.TIME_LIMIT and not result.nfev.any() and job.setup.known is None:
        checks.warn(f"max_time={monitor.max_time} ran out before any point had a value. Raise it.")
    elif call.stop == Status.TIME_LIMIT and (left := np.count_nonzero(result.nfev == 0)):
        checks.warn(
            f"max_time={monitor.max_time} ran out before {left} of runs={job.run_count} had begun. "
            "Those have nfev 0 and success False. Lower runs or raise max_time."
        )
    return result


def compare_at_result(job: Job, monitor: Monitor, result: Result) -> None:
    """Raises `UntraceableError` if the result is not one of the functions that the user wrote."""
    if np.any(result.status == Status.INTERRUPTED) or not np.any(result.nfev):
        return
    try:
        for comparison in job.comparisons:
            comparison.check(_returned_points(job, result))
    except (checks.UntraceableError, IndexError) as error:
        attach_result(error, job, dataclasses.replace(result, success=result.success & False))
        if isinstance(error, checks.UntraceableError) and monitor.checkpoint is not None:
            path = Path(monitor.checkpoint).expanduser()
            with contextlib.suppress(FileNotFoundError):
                path.replace(f"{path}.traced")  # to make way for the function's own run
        raise


def _returned_points(job: Job, result: Result) -> np.ndarray:
    """Each run's best point, or else points from all along the first run's front."""
    if job.setup.objective_count == 1:
        return np.asarray(result._point)
    front = np.asarray(result._population)[0, : Front(result).count[0]]
    return front[np.linspace(0, len(front) - 1, min(len(front), POINTS), dtype=int)]


class _Call:
    def __init__(self, job: Job, monitor: Monitor) -> None:
        self.stop = Status.RUNNING
        self._job, self._monitor = job, monitor
        self._results: list[Result] = []
        self._seconds_left = math.inf if monitor.max_time is None else monitor.max_time

    def run(self) -> Result:
        monitor, checkpoint = self._monitor, None
        if monitor.checkpoint is not None:
            checkpoint = Checkpoint(monitor.checkpoint, self._job)
            self._job = checkpoint.job  # with the width of the saved batches
        groups = _groups(self._job, monitor)
        saved = checkpoint.load() if checkpoint else None
        if saved is not None and monitor.only_opens:
            self.stop, opened = Status.TIME_LIMIT, self._executor(groups[0], saved).result()
            return self._of_all_runs([stopped(opened, self.stop)], self.stop)
        with _progress_bar(self._job, monitor) as show:
            for index, group in enumerate(groups):
                started = time.perf_counter()
                executor = self._executor(group, saved)
                if index == 0 or len(group) != len(groups[index - 1]):
                    started = time.perf_counter()  # it has compiled, which is not counted
                seconds = self._seconds_left / (len(groups) - index)
                self._supervise(executor, checkpoint, seconds, show)
                del executor  # frees this group before the next one is built
                self._seconds_left -= time.perf_counter() - started
                if self.stop == Status.INTERRUPTED:
                    break
                if self._seconds_left <= 0 and index + 1 < len(groups):
                    self.stop = Status.TIME_LIMIT
                    break
        return self._of_all_runs(self._results, self.stop)

    def _executor(self, group: np.ndarray, saved: Saved | None) -> Executor:
        job = self._job
        if job.is_asynchronous:
            return AsynchronousExecutor(job, saved)
        if job.takes_python_loop:
            return PythonLoop(job, group, saved, self._monitor.max_time is not None)
        return CompiledLoop(job, group, saved)

    def _supervise(
        self,
        executor: Executor,
        checkpoint: Checkpoint | None,
        seconds: float,
        show: Callable[[list[Result]], None],
    ) -> None:
        save = functools.partial(executor.save_to, checkpoint) if checkpoint else None
        see = functools.partial(snapshot, self._job, executor)
        supervisor = Supervisor(self._job, self._monitor, executor, see, save, seconds)
        try:
            self.stop = supervisor.run(lambda result: show([*self._results, result]))
            if executor.take_finished():  # they are paid for already
                supervisor.save()
        except Exception as error:
            with contextlib.suppress(Exception):  # nothing may take the place of the user's error
                latest = supervisor.result_after_error()
                known = [] if latest is None else [stopped(latest, Status.INTERRUPTED)]
                if results := self._results + known:
                    attach_result(error, self._job, self._of_all_runs(results, Status.INTERRUPTED))
            raise
        finally:
            executor.close()
        self._results.append(stopped(executor.result(), self.stop))

    def _of_all_runs(self, results: list[Result], stop: Status) -> Result:
        left = self._job.run_count - sum(len(result.fun) for result in results)
        rest = [unstarted(self._job, results[0], left, stop)] if left else []
        return self._job.completed(joined(results + rest))


def snapshot(job: Job, executor: Executor, result: Result) -> Snapshot | Front:
    if job.setup.objective_count > 1:
        return front_of(job.completed(result), job.runs)
    space = job.setup.space
    population, values, size = executor.state(
        lambda run: (run.search.population, run.search.fitness.value, run.search.size)
    )
    in_use = slice(size.max())
    seen = result, space.decode(population[:, in_use], np), job.setup.sign * values[:, in_use]
    return snapshot_of(*(seen if job.runs else tree_rows(seen, 0)))


def _groups(job: Job, monitor: Monitor) -> list[np.ndarray]:
    """The indices of the runs, in groups that are taken one after another."""
    runs, needs_all = job.run_count, monitor.callback or monitor.checkpoint
    at_once = runs if job.mesh else runs_that_fit(job.setup, runs)
    if at_once < runs and needs_all:
        raise ValueError(
            f"A callback or checkpoint needs all runs in memory, and only {at_once} of runs={runs} "
            "fit. Lower runs, or make several calls with different seeds."
        )
    if monitor.max_time is not None and not job.any_mesh:
        in_time = max(1, _TIMED_GROUP_BYTES // bytes_per_run(job.setup))
        at_once = at_once if needs_all else min(at_once, in_time)
    return np.array_split(np.arange(runs, dtype=np.int32), math.ceil(runs / at_once))


@contextlib.contextmanager
def _progress_bar(job: Job, monitor: Monitor) -> Iterator[Callable[[list[Result]], None]]:
    if not monitor.progress:
        yield lambda results: None
        return
    budget, sign = int(job.setup.max_evals), job.setup.sign
    with progress_bar(budget * job.run_count) as bar:

        def show(results: list[Result]) -> None:
            spent = (
                np.where(r.status == int(Status.RUNNING), r.nfev, budget).sum() for r in results
            )
            if job.setup.objective_count > 1:
                text = f"{max(np.max(Front(result).count) for result in results)} on the front"
            else:
                text = f"best {sign * min(np.min(sign * result.fun) for result in results):.6g}"
            bar.set_postfix_str(text, refresh=False)
            bar.update(int(sum(spent)) - bar.n)

        yield show


def joined(results: list[Result]) -> Result:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *results)


def stopped(result: Result, stop: Status) -> Result:
    """With this status for the runs that have not ended."""
    is_running = result.status == Status.RUNNING
    has_failed = stop == Status.INTERRUPTED or (stop == Status.TIME_LIMIT and result.nit == 0)
    changes: dict[str, Any] = {
        "status": np.where(is_running, np.int32(stop), result.status),
        "success": result.success & ~(is_running & has_failed),
    }
    return dataclasses.replace(result, **changes)


def unstarted(job: Job, like: Result, count: int, stop: Status) -> Result:
    """Runs that evaluated nothing. Their point is the box's lower corner."""
    space, worst = job.setup.space, job.setup.sign * np.inf
    corner = space.decode(np.asarray(space.lower)[None], np)[0]

    def filled(array: Any, value: ArrayLike) -> Any:
        if array is None:
            return None
        return np.broadcast_to(np.asarray(value, array.dtype), (count, *array.shape[1:]))

    blank = jax.tree.map(lambda array: filled(array, 0), like)
    return dataclasses.replace(
        blank,
        _point=filled(like._point, corner),
        fun=filled(like.fun, worst),
        status=filled(like.status, int(stop)),
        violation=filled(like.violation, np.inf if job.setup.constrained else 0),
        history=like.history and blank.history._replace(fun=filled(like.history.fun, worst)),
        fun_stderr=filled(like.fun_stderr, np.nan),
        _population=filled(like._population, corner),
        population_fun=filled(like.population_fun, worst),
    )


def attach_result(error: BaseException, job: Job, result: Result) -> None:
    if job.setup.objective_count > 1:
        vars(error)["hde_result"] = front_of(result, job.runs)
        error.add_note(_NOTE)
        return
    if job.runs is None:
        result = tree_rows(result, 0)
    best = result.best()
    attach(error, result, float(best.fun), best._layout.unflatten(np.asarray(best._point)))


def attach(error: BaseException, result: object, best_value: float, best_x: PyTree) -> None:
    """Makes the work so far reachable from an exception, and visible in its traceback."""
    vars(error)["hde_result"] = result
    if np.isfinite(best_value):
        notes = [note for note in getattr(error, "__notes__", []) if not note.startswith(_NOTE)]
        with np.printoptions(threshold=50):
            notes.append(f"{_NOTE} Its best value is {best_value}, at x = {best_x}.")
        vars(error)["__notes__"] = notes
