"""What the free workers do while the lead waits for the last values of its batch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hde_jax.algorithms.default.under_noise import RACE_STAGE
from hde_jax.core.run import Run
from hde_jax.core.setup import Setup
from hde_jax.driver.asynchronous.lead import NO_PLACE, Call, Lead

_TRIALS_PER_ASK = 8  # more would be built from an older population


class Filler:
    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        self._setup, self._rng = setup, rng

    def propose(self, lead: Lead, begun: int) -> Call | None:
        """The call to follow the `begun` calls of the run so far, or None if none is of use."""
        raise NotImplementedError

    def learn(self, lead: Lead, call: Call, values: np.ndarray, running: int) -> None:
        """Sees every call that finishes, whoever made it."""

    def holds_back(self, lead: Lead, begun: int) -> bool:
        """Whether the lead's next turn should wait for all running calls."""
        return False

    def member_for_outsider(self, run: Run) -> int:
        """The member that a point from outside the search may replace."""
        return NO_PLACE

    def arrays(self) -> dict[str, np.ndarray]:
        """What a checkpoint keeps of it."""
        return {}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Takes back what `arrays` gave."""


class OwnTrials(Filler):
    """More of a named algorithm's trials, each of which meets its parent as soon as it ends."""

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        super().__init__(setup, rng)
        self._ready: list[Call] = []
        self._made = 0

    def propose(self, lead: Lead, begun: int) -> Call:
        if not self._ready:
            self._ready = self._next_calls(lead)
            self._made += len(self._ready)
        return self._ready.pop(0)

    def member_for_outsider(self, run: Run) -> int:
        """The worst one."""
        value, _, excess = run.search.fitness
        keys = [key[: run.search.size] for key in (value, excess) if key is not None]
        return int(np.lexsort(keys)[-1]) if run.generation > 0 else NO_PLACE

    def _next_calls(self, lead: Lead) -> list[Call]:
        run, size = lead.run, int(lead.run.search.size)
        first, is_one_by_one = self._made % size, self._setup.search_width == 1
        # Generation 0 evaluates the members, which would take a lead of width 1 too long.
        opens = is_one_by_one and self._made + 1 < size and int(run.generation) == 0
        first += opens
        changes: dict[str, Any] = {
            "key": self._rng.integers(2**32, size=2, dtype=np.uint32),
            "generation": np.maximum(run.generation, not opens),
            "cursor": np.int32(first * is_one_by_one),
        }
        trials = lead.trials_of(run._replace(**changes))
        if is_one_by_one:
            return [Call.at(self._setup, trials[0], first)]
        members = (first + np.arange(min(_TRIALS_PER_ASK, len(trials)))) % len(trials)
        return [Call.at(self._setup, trials[member], int(member)) for member in members]


class Repeats(Filler):
    """Under noise, more draws at the lead's points. The lead is told their means."""

    def propose(self, lead: Lead, begun: int) -> Call | None:
        # A mean of the draws that end soonest may be biased, which a race's estimate must not be.
        if lead.run.search.memory.stage == RACE_STAGE or self.holds_back(lead, begun):
            return None
        original = lead.calls[begun % len(lead.calls)]
        return Call(original.trial, original.point, original=original)

    def holds_back(self, lead: Lead, begun: int) -> bool:
        """Until it has counted them, the lead would overrun its slot and leave no last race."""
        return bool(begun >= lead.run.search.memory.slot.ends_at)
