"""Everything that differs between the supported versions of JAX, from 0.7.2 to the newest."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import jax.extend.core
from jax import lax

_JAX = jax.__version_info__[:2]

# The functions that a CPU computes one number at a time, where the newest JAX has vector code.
SCALAR_MATHS: set[tuple[str, str]] = set()
if _JAX < (0, 11):
    SCALAR_MATHS |= {(name, dtype) for name in ("sin", "cos") for dtype in ("float32", "float64")}
    SCALAR_MATHS |= {("log", "float64"), ("log1p", "float64")}
if _JAX < (0, 10):
    SCALAR_MATHS |= {("atan", "float32"), ("atan", "float64")}

HAS_SINGLE_KERNEL_LOOPS = _JAX >= (0, 11)  # whether a loop over small arrays becomes one kernel

# JAX 0.10.2 has `mulhi` too, but cannot compile it under `shard_map`.
mulhi = getattr(lax, "mulhi", None) if _JAX >= (0, 11) else None


def enable_x64(enabled: bool) -> AbstractContextManager[Any]:
    """Sets this thread's precision for the length of a `with` block."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(enabled)


def is_inside_transformation() -> bool:
    """Whether `jit`, `vmap` or the like is tracing. Looking for tracers would miss closures'."""
    home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    here = home.get_opaque_trace_state(convention="nnx")
    with jax.core.eval_context():
        return bool(here != home.get_opaque_trace_state(convention="nnx"))
