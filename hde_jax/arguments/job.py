"""Everything that one call asks for."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from jax.sharding import Mesh

from hde_jax.engine.steps.setup import Setup
from hde_jax.external.failures import FailureLog
from hde_jax.external.host_objective import HostObjective
from hde_jax.external.opening import Opening
from hde_jax.objectives.constraints import Constraint
from hde_jax.objectives.objective import Objective
from hde_jax.tracing.literals import written_numbers
from hde_jax.tracing.plain_check import SuspectTrace
from hde_jax.trees import AnyArray


class Originals(NamedTuple):
    """The user's own functions and data, which checkpoints and studies hash."""

    fun: Callable[..., object]
    args: tuple[Any, ...]
    constraints: tuple[Constraint, ...]  # their functions frozen, not traced


@dataclasses.dataclass(frozen=True)
class Job:
    setup: Setup
    objective: Objective | HostObjective
    source: Originals
    seed: Array  # uint32[2]
    x0: AnyArray | None  # [n, D] in search coordinates, or None
    runs: int | None
    mesh: Mesh | None  # the devices that share the runs
    suspects: tuple[SuspectTrace, ...] = ()  # to be compared with their functions at the result
    opening: Opening | None = None

    @property
    def failures(self) -> FailureLog:
        objective = self.objective
        return objective.failures if isinstance(objective, HostObjective) else FailureLog()

    @property
    def is_asynchronous(self) -> bool:
        return isinstance(self.objective, HostObjective) and self.objective.is_asynchronous

    @property
    def run_count(self) -> int:
        return self.runs or 1

    def objective_for_long_loop(self) -> Objective:
        """The traced objective, with the numbers that are written in its code compiled in."""
        assert isinstance(self.objective, Objective)
        fun = self.objective.fun.with_constants(written_numbers(self.source.fun))
        return dataclasses.replace(self.objective, fun=fun)

    @property
    def any_mesh(self) -> Mesh | None:
        """The devices in use, whether they share the runs or each run's evaluations."""
        return self.mesh or getattr(self.objective, "mesh", None)
