"""How many runs fit in memory at once."""

import math
import os
from pathlib import Path

import jax

from hde_jax.search.setup import Setup

_POPULATION_COPIES = 5  # population, trials, archive and the loop's spare buffers
_HESSIAN_COPIES = 4
_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


def memory_limit() -> float:
    """Bytes that the default device has; infinite where the system does not say."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return float(statistics["bytes_limit"])
    if not hasattr(os, "sysconf"):
        return math.inf
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    try:
        return min(physical, int(_CGROUP_LIMIT.read_text()))
    except (OSError, ValueError):
        return physical


def bytes_per_run(setup: Setup) -> int:
    dim = setup.space.dim
    numbers = _POPULATION_COPIES * setup.algorithm.capacity(dim) * (dim + 4)
    numbers += _HESSIAN_COPIES * dim**2 * setup.polish + 8 * setup.history_samples
    return numbers * setup.space.dtype.itemsize


def runs_that_fit(setup: Setup, runs: int) -> int:
    """At most `runs`, leaving half of the memory to the objective and the rest of the program."""
    needed, limit = bytes_per_run(setup), memory_limit()
    if needed > limit:
        remedy = "population_size" + (", or turn polish off" if setup.polish else "")
        raise ValueError(
            f"One run with population_size={setup.algorithm.capacity(setup.space.dim)} in "
            f"{setup.space.dim} dimensions needs about {needed / 1e9:,.1f} GB of memory, and there "
            f"is {limit / 1e9:,.1f} GB. Lower {remedy}."
        )
    return int(max(1, min(runs, limit / 2 / needed)))
