"""Running a job outside `jit`: its runs in groups, each under a `Supervisor`."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hde_jax import checks
from hde_jax.core.front import Front, front_of
from hde_jax.core.job import Job, bytes_per_run, runs_that_fit
from hde_jax.core.result import Result, Status
from hde_jax.driver.asynchronous.executor import AsynchronousExecutor
from hde_jax.driver.compiled_loop import CompiledLoop
from hde_jax.driver.monitor import Monitor, Snapshot, progress_bar, snapshot_of
from hde_jax.driver.python_loop import PythonLoop, TracedPythonLoop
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
    checkpoint = None if monitor.checkpoint is None else Checkpoint(monitor.checkpoint, job)
    job = checkpoint.job if checkpoint else job  # with the width of the saved batches
    results: dict[int, Result] = {}
    with job.failures.reporting():
        try:
            stop = _run_groups(job, monitor, checkpoint, results)
        except KeyboardInterrupt:  # between two groups
            if not results:
                raise
            stop = Status.INTERRUPTED
        except Exception as error:
            with contextlib.suppress(Exception):  # nothing may take the place of the user's error
                if results:
                    attach_result(error, job, _of_all_runs(job, results, Status.INTERRUPTED))
            has_callbacks = isinstance(job.objective, Objective) and job.objective.fun.has_callbacks
            if has_callbacks and "callback" in str(error).lower():
                error.add_note(_SOLVER_HINT)
            raise
        result = _of_all_runs(job, results, stop)
    if job.is_final:
        compare_at_result(job, monitor, result)
    if stop == Status.INTERRUPTED:
        checks.warn("Interrupted: returning the best points so far.")
    elif stop == Status.TIME_LIMIT and not result.nfev.any() and job.setup.known is None:
        checks.warn(f"max_time={monitor.max_time} ran out before any point had a value. Raise it.")
    elif stop == Status.TIME_LIMIT and (left := np.count_nonzero(result.nfev == 0)):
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


def _run_groups(
    job: Job, monitor: Monitor, checkpoint: Checkpoint | None, results: dict[int, Result]
) -> Status:
    """Keeps each group's latest result in `results`, and returns the reason for an early stop."""
    groups, saved = _groups(job, monitor), checkpoint.load() if checkpoint else None
    if saved is not None and monitor.only_opens:
        results[0] = _executor(job, monitor, groups[0], saved).result()
        return Status.TIME_LIMIT
    deadline = time.perf_counter() + (math.inf if monitor.max_time is None else monitor.max_time)
    with _progress_bar(job, monitor, results) as keep:
        for index, group in enumerate(groups):
            started = time.perf_counter()
            if index and started >= deadline:
                return Status.TIME_LIMIT
            executor = _executor(job, monitor, group, saved)
            if index == 0 and len(groups) > 1:  # a new run stands for all that never begin
                fresh = executor.result()
                results |= enumerate(tree_rows(fresh, np.zeros_like(each)) for each in groups)
            if index == 0 or len(group) != len(groups[index - 1]):
                deadline += time.perf_counter() - started  # it has compiled, which is not counted
            seconds = (deadline - time.perf_counter()) / (len(groups) - index)
            save = partial(executor.save_to, checkpoint) if checkpoint else None
            see = partial(_snapshot, job, executor)
            show = partial(keep, index)
            with contextlib.closing(executor):
                stop = Supervisor(job, monitor, executor, see, save, seconds).run(show)
            del executor, see  # frees this group before the next one is built
            results[index] = _stopped(results[index], stop)
            if stop == Status.INTERRUPTED:
                break
    return stop


def _executor(job: Job, monitor: Monitor, group: np.ndarray, saved: Saved | None) -> Executor:
    if job.is_asynchronous:
        return AsynchronousExecutor(job, saved)
    if not job.takes_python_loop:
        return CompiledLoop(job, group, saved)
    loop = TracedPythonLoop if isinstance(job.objective, Objective) else PythonLoop
    return loop(job, group, saved, is_timed=monitor.max_time is not None)


def _snapshot(job: Job, executor: Executor, result: Result) -> Snapshot | Front:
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
def _progress_bar(
    job: Job, monitor: Monitor, results: dict[int, Result]
) -> Iterator[Callable[[int, Result], None]]:
    """Gives the function that keeps a group's result, and shows it if there is a bar."""
    if not monitor.progress:
        yield results.__setitem__
        return
    with progress_bar(int(job.setup.max_evals) * job.run_count) as bar:

        def keep(index: int, result: Result) -> None:
            results[index] = result
            sign, found = job.setup.sign, results.values()
            if job.setup.objective_count > 1:
                text = f"{max(np.max(Front(each).count) for each in found)} on the front"
            else:
                text = f"best {sign * min(np.min(sign * each.fun) for each in found):.6g}"
            bar.set_postfix_str(text, refresh=False)
            bar.update(sum(int(each.nfev.sum()) for each in found) - bar.n)

        yield keep


def _of_all_runs(job: Job, results: dict[int, Result], stop: Status) -> Result:
    joined = jax.tree.map(lambda *arrays: np.concatenate(arrays), *results.values())
    return job.completed(_stopped(joined, stop))


def _stopped(result: Result, stop: Status) -> Result:
    """With this status for the runs that have not ended."""
    is_running = result.status == Status.RUNNING
    has_failed = stop == Status.INTERRUPTED or (stop == Status.TIME_LIMIT and result.nit == 0)
    status: Any = np.where(is_running, np.int32(stop), result.status)
    success = result.success & ~(is_running & has_failed)
    return dataclasses.replace(result, status=status, success=success)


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
