"""Everything that one call asks for."""

import dataclasses
from typing import Any

from jax.sharding import Mesh

from hde_jax.calls.host_objective import HostObjective
from hde_jax.inputs.objective import Objective
from hde_jax.search.setup import Setup


@dataclasses.dataclass(frozen=True)
class Job:
    setup: Setup
    objective: Objective | HostObjective
    seed: Any  # uint32[2]
    x0: Any  # [n, D] or None
    runs: int | None
    mesh: Mesh | None  # the devices that share the runs

    @property
    def run_count(self) -> int:
        return self.runs or 1

    @property
    def any_mesh(self) -> Mesh | None:
        """The devices in use, whether they share the runs or each run's evaluations."""
        return self.mesh or getattr(self.objective, "mesh", None)
