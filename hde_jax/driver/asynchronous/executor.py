"""A run whose workers each get a new point as soon as they are free.

Each call has a thread that waits for its worker. It goes the way of a batch of one point, and so
has the same timeout, cache and handling of failures.
"""

import dataclasses
import math
import queue
import threading
import time
from collections.abc import Callable, Sequence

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
from hde_jax.xla.program import wait_for

_SECONDS_TO_END = 5  # that a thread gets to kill its worker
_CHUNK_SECONDS = 0.1  # the longest that a finished call waits to be shown and saved
_Returned = tuple[object, Evaluations | BaseException, list[record.Call]]  # with its key first


class AsynchronousExecutor(Executor):
    """Its calls run on between chunks, until it is closed."""

    def __init__(self, job: Job, saved: Saved | None) -> None:
        assert isinstance(job.objective, HostObjective)
        assert isinstance(job.objective.fun, External)
        self._objective = dataclasses.replace(job.objective)  # with runners of its own to abandon
        self._external = job.objective.fun
        self._capacity = min(self._external.parallel, job.objective.batch_size or math.inf)
        # A thread has several calls if the cache has spared repeating its point.
        self._running: dict[object, tuple[threading.Thread, list[Call]]] = {}
        self._returned: queue.SimpleQueue[_Returned] = queue.SimpleQueue()
        self._saved_at: tuple[object, int] | None = None
        self.is_mid_generation = True
        self._search = AsynchronousSearch(job.setup, job.seed, job.x0, saved)
        wait_for(self._search.stepper.prepare())
        if saved is not None:
            self._take_pending(saved.pending)

    def advance(self, generations: int, deadline: float, between_calls: Callable[[], None]) -> None:
        """Goes on for a generation at most, so that a callback misses none."""
        search, start = self._search, self._search.lead.position
        until = min(deadline, time.perf_counter() + _CHUNK_SECONDS)
        while not search.has_ended:
            while self._has_free_worker and (call := search.propose()):
                self._start(call)
                # A slow constraint may have run on this thread. A known call has ended already.
                if time.perf_counter() > until or self._is_known(call):
                    break
            if (error := self._take_next(until - time.perf_counter())) is not None:
                raise error
            position = search.lead.position
            self.is_mid_generation = position is start or not position.is_past(start)
            if time.perf_counter() > until or not self.is_mid_generation:
                return

    def take_finished(self) -> None:
        while not self._returned.empty():
            self._take_next(0)

    def result(self) -> Result:
        return self._search.lead.result()

    def state(self, part: Callable[[Run], PyTree]) -> PyTree:
        return self._search.stepper.with_axis(part(self._search.lead.run))

    def save_to(self, checkpoint: Checkpoint) -> None:
        """Writes nothing unless a call has finished since the last time."""
        lead = self._search.lead
        if self._saved_at != (lead, lead.nfev):
            checkpoint.save(self._search.saved())
            self._saved_at = lead, lead.nfev

    def close(self) -> None:
        """Ends the calls in our own workers. Those in the user's pool run on, and are not read."""
        self._objective.abandon()
        if not self._external.has_own_pool:
            for thread, _ in self._running.values():
                if thread.is_alive():
                    thread.join(_SECONDS_TO_END)

    @property
    def _has_free_worker(self) -> bool:
        """Repeats of a running point count too, or a cache could let them use up the budget."""
        return sum(len(calls) for _, calls in self._running.values()) < self._capacity

    def _is_known(self, call: Call) -> bool:
        return self._objective.known is not None and self._objective.known.holds(call.point)

    def _start(self, call: Call) -> None:
        key = (call.point + 0.0).tobytes() if self._external.cache else call
        if key in self._running:
            self._running[key][1].append(call)
            return
        known = Evaluations([], points=call.point[None])
        if self._objective.constraint_workers < self._capacity:
            self._add_constraints(call, known)  # on the caller's thread
        evaluate = versions.with_these_settings(self._evaluate)
        thread = threading.Thread(target=evaluate, args=(key, call, known), daemon=True)
        self._running[key] = thread, [call]
        if is_in_process(self._external) or self._is_known(call):
            thread.run()
        else:
            thread.start()

    def _evaluate(self, key: object, call: Call, known: Evaluations) -> None:
        outcome: Evaluations | BaseException = known
        made: list[record.Call] = []  # to be recorded when it is taken in
        try:
            self._add_constraints(call, known)
            self._objective.add_values(known, 1, made.append)
        except BaseException as error:  # raised again on the caller's thread
            outcome = error
        self._returned.put((key, outcome, made))

    def _add_constraints(self, call: Call, known: Evaluations) -> None:
        if self._objective.constraints and known.violations is None:
            self._objective.add_constraints(call.point[None], known)

    def _take_next(self, seconds: float) -> BaseException | None:
        """Waits so long for a call to end, and returns its exception if it raised one."""
        try:
            key, outcome, made = self._returned.get(timeout=max(seconds, 0))
        except queue.Empty:
            return None
        _, calls = self._running.pop(key)
        if isinstance(outcome, BaseException):
            return outcome
        self._take(calls, outcome, made)
        return None

    def _take_pending(self, pending: Evaluations) -> None:
        """The unfinished batch in a checkpoint of a call without the flag."""
        for row in range(len(pending.values)):
            call, known = self._search.propose(), pending.rows(slice(row, row + 1))
            if call is None:
                return
            if not known.is_for(call.point[None]):
                self._search.withdraw(call)
                return
            known.points = call.point[None]
            self._add_constraints(call, known)
            self._take([call], known)

    def _take(
        self, calls: list[Call], known: Evaluations, made: Sequence[record.Call] = ()
    ) -> None:
        self._objective.batches.add(known, self._objective.known)
        for each in made:
            self._objective.keep(each)
        table = np.empty((1, self._search.stepper.columns))
        known.write(table, (slice(None),))
        for call in calls:
            self._search.report(call, table[0])
