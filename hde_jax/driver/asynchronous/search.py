"""One run that hands out points one at a time, and takes their values back in any order.

The *lead* is the ordinary run, whose batches go out first. While it waits for the last values of a
batch, a *filler* makes the points. Their evaluations count towards the lead's budget, and the lead
goes on from any better point among them. With one call at a time, only the lead works.
"""

import numpy as np

from hde_jax.core.result import Status
from hde_jax.core.setup import Setup
from hde_jax.driver.asynchronous.fillers import Filler, OwnTrials, Repeats
from hde_jax.driver.asynchronous.lead import Call, Lead
from hde_jax.driver.asynchronous.steady_gaussian import SteadyGaussian
from hde_jax.driver.stepper import Stepper
from hde_jax.objective.python.host_objective import Evaluations
from hde_jax.saving.checkpoint import Saved
from hde_jax.trees import AnyArray
from hde_jax.xla.packing import unpack


class AsynchronousSearch:
    """It has no clock and no workers, and is not safe to call from two threads at once."""

    def __init__(
        self, setup: Setup, seed: AnyArray, x0: AnyArray | None, saved: Saved | None = None
    ) -> None:
        self.setup, self.stepper = setup, Stepper(setup, 1)
        stepper, index = self.stepper, np.zeros(1, np.int32)
        position = stepper.resume(saved.runs) if saved else stepper.start(seed, x0, index)
        self.lead = Lead(stepper, position)
        arrays = (saved and saved.asynchronous) or {}
        self.lead.restore(arrays)
        rng = np.random.default_rng([*np.asarray(seed).tolist(), self.lead.nfev])
        self._filler = _filler_for(setup)(setup, rng)
        self._filler.restore(arrays)
        self._can_wait = True
        self._running: set[Call] = set()
        self._search_budget = int(setup.search_budget)
        self._move_on()

    @property
    def has_ended(self) -> bool:
        return not self.lead.calls

    def propose(self, *, insists: bool = False) -> Call | None:
        """The next call, or None if none is of use until a running one has finished.

        A caller that cannot wait `insists`, and then gets None only when the budget is spent.
        """
        lead, self._can_wait = self.lead, not insists
        if self.has_ended or not self._has_budget:
            return None
        if lead.unsent:
            call: Call | None = lead.unsent.pop(0)
        else:  # a polish needs the little budget that is left
            call = None if lead.is_polishing else self._filler.propose(lead, self._begun)
        if call is None and insists:
            repeated = lead.calls[self._begun % len(lead.calls)]
            call = Call(repeated.trial, repeated.point)
        if call is not None:
            self._running.add(call)
        return call

    def report(self, call: Call, values: np.ndarray) -> None:
        """Takes the objective's value, followed by any violation and constraint values."""
        self._running.discard(call)
        with np.errstate(over="ignore", under="ignore"):
            values = values[: self.stepper.columns].astype(self.setup.space.dtype)
        self.lead.add(call, values)  # also after the end, as the call is paid for
        if self.has_ended:
            return
        self._filler.learn(self.lead, call, values, len(self._running))
        if (status := self.lead.early_end) != Status.RUNNING:
            self.lead = self.lead.ended(status)
        self._move_on()

    def report_outsider(self, trial: np.ndarray, values: np.ndarray) -> None:
        """Takes a point that this search did not propose."""
        member = self._filler.member_for_outsider(self.lead.run)
        self.report(Call.at(self.setup, trial, member), values)

    def withdraw(self, call: Call) -> None:
        """Takes back a call that was not made."""
        self._running.discard(call)
        if call in self.lead.calls:
            self.lead.unsent.insert(0, call)

    def saved(self) -> Saved:
        runs = self.stepper.with_axis(unpack(self.lead.position.runs))
        return Saved(runs, Evaluations([]), self.lead.arrays() | self._filler.arrays())

    @property
    def _begun(self) -> int:
        return self.lead.nfev + len(self._running)

    @property
    def _has_budget(self) -> bool:
        """Whether another call may begin."""
        budget = int(self.setup.budget) if self.lead.is_polishing else self._search_budget
        return self._begun < budget

    def _move_on(self) -> None:
        """The last turn waits for every running call, so that the budget is met exactly."""
        if self.has_ended:
            return
        is_held = (
            self._can_wait and self._running and self._filler.holds_back(self.lead, self._begun)
        )
        if (self.lead.is_complete and not is_held) if self._has_budget else not self._running:
            self.lead = self.lead.told()
            is_searching = int(self.lead.run.status) == Status.RUNNING
            if is_searching and self.lead.nfev >= self._search_budget:
                self.lead = self.lead.ended(Status.BUDGET_SPENT)  # outsiders have used it up


def _filler_for(setup: Setup) -> type[Filler]:
    if setup.is_noisy and setup.algorithm.estimates_under_noise:
        return Repeats
    has_trial_for_each_member = setup.is_built_in and not setup.algorithm.is_staged
    return OwnTrials if has_trial_for_each_member else SteadyGaussian
