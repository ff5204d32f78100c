"""Everything that one call asks for, and how much of it fits in memory at once."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from hde_jax.algorithms.default.adaptive_hde import AdaptiveHDE
from hde_jax.algorithms.default.archive import KEPT
from hde_jax.algorithms.fronts.front_search import FrontSearch
from hde_jax.checks import is_traced
from hde_jax.core.result import Result
from hde_jax.core.setup import Setup
from hde_jax.core.sources import expected_turns
from hde_jax.machine import default_device
from hde_jax.objective.constraints import Constraint
from hde_jax.objective.objective import Objective
from hde_jax.objective.python.host_objective import HostObjective
from hde_jax.objective.python.outcomes import FailureLog
from hde_jax.objective.record import Record
from hde_jax.objective.tracing.computation import Traced
from hde_jax.objective.tracing.faithful import Comparison
from hde_jax.trees import AnyArray, PyTree
from hde_jax.xla.program import Program

MOST_PYTHON_TURNS = 25_000  # which take a quarter of the time that the default's loop compiles for
_LARGEST_COPIED_POPULATION = 2**15  # coordinates; every turn from Python copies them
_POPULATION_COPIES = 5  # population, trials, archive and the loop's spare buffers
_HESSIAN_COPIES = 4
_NUMBERS_PER_SAMPLE = 8  # of the history
_RESULT_COPIES = 3  # the groups' results, their concatenation, and its copy on the device
_RESULT_SCALARS = 6
_CONTAINERS_LIMIT = Path("/sys/fs/cgroup/memory.max")  # of which psutil does not know


class Originals(NamedTuple):
    """The user's own functions and data, which checkpoints and studies hash."""

    fun: Callable[..., object]
    args: tuple[Any, ...]
    constraints: tuple[Constraint, ...]  # their functions frozen, not traced
    first_hash: str | None = None  # of `fun` and `args` before any call, if there is a checkpoint


@dataclasses.dataclass(frozen=True)
class Job:
    setup: Setup
    objective: Objective | HostObjective
    source: Originals
    seed: Array  # uint32[2]
    x0: AnyArray | None  # [n, D] in search coordinates, or None
    runs: int | None
    mesh: Mesh | None  # the devices that share the runs
    comparisons: tuple[Comparison, ...] = ()  # of traces with their functions, for the result
    is_final: bool = True  # whether its result is the call's, which a fit's search is not
    most_python_turns: int = 0  # of a lone, traced run; a longer one repays compiling a loop

    @property
    def takes_python_loop(self) -> bool:
        """The loops round differently, so this never depends on what happens to be compiled."""
        if isinstance(self.objective, HostObjective):
            return True
        if not self.is_alone_on_a_cpu:
            return False
        dim = self.setup.space.dim
        is_small = self.setup.algorithm.capacity(dim) * dim <= _LARGEST_COPIED_POPULATION
        return is_small and sum(expected_turns(self.setup)) <= self.most_python_turns

    @property
    def is_alone_on_a_cpu(self) -> bool:
        has_mesh = self.any_mesh is not None or not jax.sharding.get_abstract_mesh().empty
        return self.runs is None and not has_mesh and default_device().platform == "cpu"

    @property
    def failures(self) -> FailureLog:
        objective = self.objective
        return objective.failures if isinstance(objective, HostObjective) else FailureLog()

    @property
    def record(self) -> Record | None:
        return self.objective.record if isinstance(self.objective, HostObjective) else None

    def with_objective_count(self, count: int, **changes: Any) -> "Job":
        """Of a Python objective, whose calls have shown it. The `changes` are the objective's."""
        assert isinstance(self.objective, HostObjective)
        objective = dataclasses.replace(self.objective, objective_count=count, **changes)
        setup = dataclasses.replace(self.setup, objective_count=count)
        return dataclasses.replace(self, setup=setup, objective=objective)

    def completed(self, result: Result) -> Result:
        """With what the loops know nothing of: failures, the record and aux."""
        result = dataclasses.replace(self.failures.noted_on(result), _record=self.record)
        if not isinstance(self.objective, Objective) or self.objective.fun.aux_shapes is None:
            return result
        points = result._point if self.setup.objective_count == 1 else result._population
        aux = Program("your function", _aux_at)(self.objective.fun, points)
        return dataclasses.replace(
            result, _aux=aux if is_traced(result.fun) else jax.device_get(aux)
        )

    @property
    def is_asynchronous(self) -> bool:
        return isinstance(self.objective, HostObjective) and self.objective.is_asynchronous

    @property
    def run_count(self) -> int:
        return self.runs or 1

    @property
    def any_mesh(self) -> Mesh | None:
        """The devices in use, whether they share the runs or each run's evaluations."""
        return self.mesh or getattr(self.objective, "mesh", None)


def _aux_at(fun: Traced, points: Array) -> PyTree:
    """One point at a time, so that many runs need no more memory than the search did."""
    if points.ndim == 1:
        return fun.with_aux(points, jax.numpy.zeros(2, np.uint32))[1]
    return lax.map(functools.partial(_aux_at, fun), points)


def memory_limit() -> float:
    """Returns the default device's memory in bytes."""
    statistics = default_device().memory_stats()
    if statistics and "bytes_limit" in statistics:
        return float(statistics["bytes_limit"])
    import psutil  # on demand, to keep the package quick to import

    limit = _CONTAINERS_LIMIT.read_text().strip() if _CONTAINERS_LIMIT.exists() else "max"
    return min(psutil.virtual_memory().total, math.inf if limit == "max" else int(limit))


def _bytes_by_cause(setup: Setup) -> dict[str, int]:
    """Returns the bytes that one run needs, keyed by the cause and remedy to show in an error."""
    dim = setup.space.dim
    members, samples = setup.algorithm.capacity(dim), setup.history_samples
    numbers = {
        f"population_size={members} in {dim} dimensions. Lower population_size": (
            _POPULATION_COPIES * members * (dim + 4)
        ),
        f"polish=True in {dim} dimensions. Turn polish off": (
            _HESSIAN_COPIES * dim**2 * setup.polish
        ),
        f"history={samples}. Ask for fewer samples": _NUMBERS_PER_SAMPLE * samples,
    }
    if isinstance(setup.algorithm, FrontSearch):  # its members are compared in pairs
        numbers[f"size={setup.algorithm.size}. Lower size"] = members**2
    return {cause: count * setup.space.dtype.itemsize for cause, count in numbers.items()}


def bytes_per_run(setup: Setup) -> int:
    return sum(_bytes_by_cause(setup).values())


def _bytes_per_result(setup: Setup) -> int:
    dim = setup.space.dim
    history = setup.history_samples * (2 + len(setup.algorithm.scheme_names))
    population = setup.keeps_population * setup.algorithm.capacity(dim) * (dim + 1)
    minima = isinstance(setup.algorithm, AdaptiveHDE) * KEPT * (dim + 1)
    return (dim + _RESULT_SCALARS + history + population + minima) * setup.space.dtype.itemsize


def runs_that_fit(setup: Setup, runs: int) -> int:
    """Returns how many of the runs fit in half of the memory. The objective may need the rest."""
    by_cause, limit = _bytes_by_cause(setup), memory_limit()
    needed = sum(by_cause.values())
    if needed > limit:
        raise ValueError(
            f"One run needs about {needed / 1e9:,.1f} GB of memory, and there is "
            f"{limit / 1e9:,.1f} GB. Most of it is for {max(by_cause, key=by_cause.__getitem__)}."
        )
    results = _RESULT_COPIES * runs * _bytes_per_result(setup)
    if runs > 1 and results > limit:
        options = {"history": setup.history_samples, "keep_population": setup.keeps_population}
        others = "".join(f", or leave out {name}" for name, is_on in options.items() if is_on)
        raise ValueError(
            f"The results of runs={runs} need about {results / 1e9:,.1f} GB of memory, and there "
            f"is {limit / 1e9:,.1f} GB. Lower runs{others}."
        )
    return int(max(1, min(runs, limit / 2 / needed)))
