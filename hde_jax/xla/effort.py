"""How hard the CPU's compiler tries."""

import jax

from hde_jax import versions


def level_for_long_loops() -> int | None:
    """LLVM's optimisation level for a long loop over small arrays, or None for XLA's own.

    Where such a loop is one kernel, level 1 compiles sooner and also runs faster.
    """
    is_turned_off = jax.config.values.get("jax_disable_most_optimizations", False)
    return 1 if versions.HAS_SINGLE_KERNEL_LOOPS and not is_turned_off else None
