"""How hard the CPU's compiler tries. Other platforms get XLA's own settings."""

from collections.abc import Callable
from typing import TypeAlias

import jax
from jax.stages import Lowered

from hde_jax import versions
from hde_jax.machine import default_device
from hde_jax.xla.arctangent import widest_safe_vector

CompilerOptions: TypeAlias = dict[str, bool | int | str | Callable[[Lowered], int]]

_LEVEL = "xla_backend_optimization_level"
_SMALL = 2048  # numbers in a batch, up to which unoptimised code takes less time than its call


def for_single_steps(batch_numbers: int = 0) -> CompilerOptions:
    """For a program that does little work in each call, and so is best compiled quickly."""
    if default_device().platform != "cpu":
        return {}
    options: CompilerOptions = {_LEVEL: 0} if batch_numbers <= _SMALL else _level_one()
    if versions.HAS_OLDER_CODE_GENERATOR:
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
    return options


def for_loops(platform: str, is_long: bool = False, is_threaded: bool = False) -> CompilerOptions:
    """For a program that does a run's work. A long one has many steps on small arrays.

    Where such a loop is one kernel, LLVM's level 1 compiles sooner and also runs faster.
    """
    if platform != "cpu":
        return {}
    options: CompilerOptions = {"xla_cpu_prefer_vector_width": widest_safe_vector}
    if is_threaded:  # every core has runs of its own, so splitting kernels only costs
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return options | (_level_one() if is_long and versions.HAS_SINGLE_KERNEL_LOOPS else {})


def _level_one() -> CompilerOptions:
    is_turned_off = jax.config.values.get("jax_disable_most_optimizations", False)
    return {} if is_turned_off else {_LEVEL: 1}
