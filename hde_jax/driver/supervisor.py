"""One group of runs, advanced in chunks with Python in between.

Chunk lengths follow the clock. They cannot change the result, because a run's state holds
everything that its next generation depends on.
"""

import contextlib
import math
import time
from collections.abc import Callable

import numpy as np

from hde_jax import checks
from hde_jax.core.job import Job
from hde_jax.core.result import Result, Status
from hde_jax.core.run import Run
from hde_jax.driver.monitor import Monitor
from hde_jax.objective.python.host_objective import Evaluations, HostObjective
from hde_jax.saving.checkpoint import Checkpoint, Saved
from hde_jax.trees import PyTree

_CHUNK_SECONDS = 0.6  # bounds the wait after Ctrl-C
_CHUNK_GROWTH = 64
_CALLBACKS_PER_RUN = 16
_CALLBACKS_PER_LARGE_RUN = 2  # every call copies the populations
_LARGE_POPULATIONS = 2**16  # coordinates over all runs
_SECONDS_BETWEEN_SAVES = 1.0
_SHARE_OF_TIME_SAVING = 0.03
_LONGEST_PAUSE = 300  # seconds, since one save may have been slow by chance


class Advancing:
    """Work that goes on in chunks. Everything returned is NumPy, with a leading axis of runs."""

    is_mid_generation = False  # whether the last chunk ended within one

    def advance(
        self, generations: int, deadline: float, between_calls: Callable[[], None]
    ) -> float | None:
        """Returns the longest that Ctrl-C could have waited, in seconds, if it measures that.

        It calls `between_calls` wherever it holds a value from Python that a save would keep.
        """
        raise NotImplementedError

    def result(self) -> Result:
        raise NotImplementedError

    def take_finished(self) -> None:
        """Takes in the calls that have ended since the last chunk."""


class Executor(Advancing):
    """The runs of a search."""

    def state(self, part: Callable[[Run], PyTree]) -> PyTree:
        raise NotImplementedError

    def save_to(self, checkpoint: Checkpoint) -> None:
        checkpoint.save(Saved(self.state(lambda runs: runs), Evaluations([])))

    def close(self) -> None:
        """Gives up any calls that are still running."""


class Supervisor:
    """Advances one executor until its runs end or something stops them."""

    def __init__(
        self,
        job: Job,
        monitor: Monitor,
        executor: Advancing,
        snapshot: Callable[[Result], object],
        save: Callable[[], None] | None,
        seconds: float,
    ) -> None:
        self._job, self._monitor, self._executor = job, monitor, executor
        self._snapshot, self._write_checkpoint = snapshot, save
        self._deadline = time.perf_counter() + seconds
        self._least_pause = 0 if job.is_asynchronous else _SECONDS_BETWEEN_SAVES
        self._next_save = time.perf_counter() + (self._least_pause if save else math.inf)
        self._generations = 1
        self._last_nit = -1
        self._has_warned_of_save = False
        self._every = monitor.callback_every or int(isinstance(job.objective, HostObjective))

    def run(self, show: Callable[[Result], object]) -> Status:
        """The reason for an early stop; RUNNING if every run ended by itself.

        `show` gets the result after each chunk, and the last one that can be had, whatever happens.
        """
        try:
            stop = self._take_chunks(show)
        except KeyboardInterrupt:
            stop, _ = self._agreed(Status.INTERRUPTED, save=True)
        except BaseException:
            with contextlib.suppress(Exception):  # a compiled chunk that failed has left no state
                if self._job.any_mesh is None:
                    self._finish(show)
            raise
        self._finish(show)
        return stop

    def _finish(self, show: Callable[[Result], object]) -> None:
        self._executor.take_finished()  # they are paid for already
        self._save()
        show(self._executor.result())

    def _take_chunks(self, show: Callable[[Result], object]) -> Status:
        while True:
            result = self._advance()
            # In Python 3.11, NumPy loses a Ctrl-C that comes while it inspects an enum.
            ended = not (result.status == int(Status.RUNNING)).any()
            show(result)
            stop = self._reason_to_stop(result, ended)
            stop, save = self._agreed(stop, time.perf_counter() >= self._next_save)
            if ended or stop != Status.RUNNING:
                return stop
            if save:
                self._save()

    def _advance(self) -> Result:
        started = time.perf_counter()
        longest_wait = self._executor.advance(self._generations, self._deadline, self._save_if_due)
        result, now = self._executor.result(), time.perf_counter()
        # Unwatched, only Ctrl-C limits a chunk, and each run can stay in the cache for longer.
        took = now - started if self._monitor.in_use or longest_wait is None else longest_wait
        seconds = min(_CHUNK_SECONDS, self._deadline - now)
        limits = [self._generations * min(_CHUNK_GROWTH, seconds / took), 2**30]
        if self._monitor.callback is not None:
            limits.append(self._generations_to_callback(result))
        self._generations = max(1, int(min(limits)))
        return result

    def _generations_to_callback(self, result: Result) -> float:
        nit = int(result.nit.max())
        if self._every:
            return self._every - nit % self._every
        generation_size = max(1, int(result.nfev.max()) / (nit + 1))
        setup, dim = self._job.setup, self._job.setup.space.dim
        is_large = self._job.run_count * setup.algorithm.capacity(dim) * dim > _LARGE_POPULATIONS
        calls = _CALLBACKS_PER_LARGE_RUN if is_large else _CALLBACKS_PER_RUN
        return int(setup.budget) / generation_size / calls

    def _reason_to_stop(self, result: Result, ended: bool) -> Status:
        calls_back = self._monitor.callback is not None and (ended or self._is_callback_due(result))
        if calls_back and self._monitor.asks_to_stop(self._snapshot(result)):
            return Status.STOPPED_BY_CALLBACK
        return Status.TIME_LIMIT if time.perf_counter() >= self._deadline else Status.RUNNING

    def _is_callback_due(self, result: Result) -> bool:
        if self._executor.is_mid_generation:
            return False
        nit, last_nit = int(result.nit.max()), self._last_nit
        self._last_nit = nit
        if not self._every:
            return True
        return self._job.setup.polish if nit == last_nit else nit % self._every == 0

    def _agreed(self, stop: Status, save: bool) -> tuple[Status, bool]:
        """Hosts have their own clocks and callbacks, but must all take the same next step."""
        mesh = self._job.any_mesh
        if mesh is None or not mesh.is_multi_process:
            return stop, save
        from jax.experimental import multihost_utils

        own_votes = np.array([stop, save, self._generations], "int32")
        stops, saves, generations = np.transpose(multihost_utils.process_allgather(own_votes))
        self._generations = int(generations.min())
        return Status(stops.max()), bool(saves.any())

    def _save_if_due(self) -> None:
        if time.perf_counter() >= self._next_save:
            self._save()

    def _save(self) -> None:
        if self._write_checkpoint is None:
            return
        started = time.perf_counter()
        try:
            self._write_checkpoint()
        except OSError as error:
            if not self._has_warned_of_save:
                self._has_warned_of_save = True
                checks.warn(
                    f"checkpoint={str(self._monitor.checkpoint)!r} could not be written: {error}. "
                    "The run goes on and will keep trying, and any earlier checkpoint there is "
                    "whole. Free some space, or make the folder writable."
                )
        now = time.perf_counter()
        pause = max(self._least_pause, (now - started) / _SHARE_OF_TIME_SAVING)
        self._next_save = now + min(pause, _LONGEST_PAUSE)
