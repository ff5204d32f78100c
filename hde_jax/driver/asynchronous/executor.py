"""A run whose workers each get a new point as soon as they are free.

Each call has a thread that waits for its worker. It goes the way of a batch of one point, and so
has the same timeout, cache and handling of failures.
"""

import contextlib
import dataclasses
import math
import queue
import threading
import time
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from hde_jax import versions
from hde_jax.core.job import Job
from hde_jax.core.result import Result
from hde_jax.core.run import Run
from hde_jax.driver.asynchronous.lead import Call
from hde_jax.driver.asynchronous.search import AsynchronousSearch
from hde_jax.driver.supervisor import Executor
from hde_jax.objective import record
from hde_jax.objective.external import External
from hde_jax.objective.python.host_objective import Evaluations, HostObjective
from hde_jax.objective.python.workers import is_in_process
from hde_jax.saving.checkpoint import Checkpoint, Saved
from hde_jax.trees import PyTree

Label = TypeVar("Label")
_SECONDS_TO_END = 5  # that a thread gets to kill its worker
_CHUNK_SECONDS = 0.1  # the longest that a finished call waits to be shown and saved


class Returned(NamedTuple, Generic[Label]):
    labels: list[Label]  # several if the cache has spared repeating a running call
    point: np.ndarray
    outcome: Evaluations | BaseException
    made: Sequence[record.Call] = ()  # to be recorded when it is taken in


class RunningCalls(Generic[Label]):
    def __init__(self, objective: HostObjective) -> None:
        assert isinstance(objective.fun, External)
        self._external = objective.fun
        self._objective = dataclasses.replace(objective)  # with runners of its own to abandon
        self._capacity = min(self._external.parallel, objective.batch_size or math.inf)
        self._running: dict[object, tuple[threading.Thread, list[Label]]] = {}
        self._returned: queue.SimpleQueue[tuple[object, Returned[Label]]] = queue.SimpleQueue()

    @property
    def has_free_worker(self) -> bool:
        """Repeats of a running point count too, or a cache could let them use up the budget."""
        return sum(len(labels) for _, labels in self._running.values()) < self._capacity

    def is_known(self, point: np.ndarray) -> bool:
        return self._objective.known is not None and self._objective.known.holds(point)

    def start(self, label: Label, point: np.ndarray) -> None:
        key = (point + 0.0).tobytes() if self._external.cache else object()
        if key in self._running:
            self._running[key][1].append(label)
            return
        known, labels = Evaluations([], points=point[None]), [label]
        if self._objective.constraints and self._objective.constraint_workers < self._capacity:
            self._objective.add_constraints(point[None], known)  # on the caller's thread
        call = versions.with_these_settings(self._call)
        thread = threading.Thread(target=call, args=(key, labels, point, known), daemon=True)
        self._running[key] = thread, labels
        if is_in_process(self._external) or self.is_known(point):
            thread.run()
        else:
            thread.start()

    def next_returned(self, seconds: float) -> Returned[Label] | None:
        """Waits so long for a call to end."""
        with contextlib.suppress(queue.Empty):
            key, returned = self._returned.get(timeout=max(seconds, 0))
            del self._running[key]
            return returned
        return None

    def abandon(self) -> None:
        """Ends the calls in our own workers. Those in the user's pool run on, and are not read."""
        self._objective.abandon()
        if not self._external.has_own_pool:
            for thread, _ in self._running.values():
                if thread.is_alive():
                    thread.join(_SECONDS_TO_END)

    def _call(
        self, key: object, labels: list[Label], point: np.ndarray, known: Evaluations
    ) -> None:
        objective = self._objective
        outcome: Evaluations | BaseException = known
        made: list[record.Call] = []
        try:
            if objective.constraints and known.violations is None:
                objective.add_constraints(point[None], known)
            objective.add_values(known, 1, made.append)
        except BaseException as error:  # raised again on the caller's thread
            outcome = error
        self._returned.put((key, Returned(labels, point, outcome, made)))


class AsynchronousExecutor(Executor):
    """Its calls run on between chunks, until it is closed."""

    def __init__(self, job: Job, saved: Saved | None) -> None:
        assert isinstance(job.objective, HostObjective)
        self._objective = job.objective
        self._search = AsynchronousSearch(job.setup, job.seed, job.x0, saved and saved.runs)
        self._search.wait_until_compiled()
        self._calls: RunningCalls[Call] = RunningCalls(job.objective)
        self.is_mid_generation = True
        self._saved_at: tuple[object, int] | None = None
        if saved is not None:
            self._resume(saved)

    def advance(self, generations: int, deadline: float, between_calls: Callable[[], None]) -> None:
        """Goes on for a generation at most, so that a callback misses none."""
        search, start = self._search, self._search.lead.position
        until = min(deadline, time.perf_counter() + _CHUNK_SECONDS)
        while not search.has_ended:
            while self._calls.has_free_worker and (call := search.propose()):
                self._calls.start(call, call.point)
                # A slow constraint may have run on this thread. A known call has ended already.
                if time.perf_counter() > until or self._calls.is_known(call.point):
                    break
            if returned := self._calls.next_returned(until - time.perf_counter()):
                self._take(returned)
            position = search.lead.position
            self.is_mid_generation = position is start or not position.is_past(start)
            if time.perf_counter() > until or not self.is_mid_generation:
                return

    def take_finished(self) -> bool:
        while returned := self._calls.next_returned(0):
            if not isinstance(returned.outcome, BaseException):
                self._take(returned)
        return self._saved_at != (self._search.lead, self._search.lead.nfev)

    def result(self) -> Result:
        return self._search.lead.result()

    def state(self, part: Callable[[Run], PyTree] | None = None) -> PyTree:
        run = self._search.stepper.with_axis(self._search.lead.run)
        return jax.tree.map(np.array, part(run) if part else run)

    def save_to(self, checkpoint: Checkpoint) -> None:
        """Writes nothing unless a call has finished since the last time."""
        search, lead = self._search, self._search.lead
        if self._saved_at != (lead, lead.nfev):
            runs = search.stepper.state(lead.position, None)
            checkpoint.save(Saved(runs, Evaluations([]), search.arrays()))
            self._saved_at = lead, lead.nfev

    def close(self) -> None:
        self._calls.abandon()

    def _resume(self, saved: Saved) -> None:
        if saved.asynchronous:
            self._search.restore(saved.asynchronous)
        for row in range(len(saved.pending.values)):  # of a call without the flag
            call, known = self._search.propose(), saved.pending.rows(slice(row, row + 1))
            if call is None:
                return
            if not known.is_for(call.point[None]):
                self._search.withdraw(call)
                return
            if self._objective.constraints:
                self._objective.add_constraints(call.point[None], known)
            self._take(Returned([call], call.point, known))

    def _take(self, returned: Returned[Call]) -> None:
        calls, point, known, made = returned
        if isinstance(known, BaseException):
            self.take_finished()
            raise known
        known.points = point[None]
        self._objective.batches.add(known, self._objective.known)
        for each in made:
            self._objective.keep(each)
        table = np.empty((1, self._search.columns))
        known.write(table, (slice(None),))
        for call in calls:
            self._search.report(call, table[0])
