"""Everything that differs between the supported versions of JAX, from 0.7.2 to the newest."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, TypeVar

import jax
import jax.experimental
import jax.extend.core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

Given = ParamSpec("Given")
Returned = TypeVar("Returned")

_JAX = jax.__version_info__[:2]

# Pairs of a function and a precision that a CPU computes one number at a time.
SCALAR_MATHS: set[tuple[str, str]] = set()
_CIRCULAR = ("sin", "cos", "tan", "asin", "acos")
_LOGARITHMIC = ("log1p", "asinh", "acosh", "atanh")
if _JAX < (0, 11):
    SCALAR_MATHS |= {(name, "float32") for name in _CIRCULAR}
    SCALAR_MATHS |= {(name, "float64") for name in (*_CIRCULAR, *_LOGARITHMIC, "log")}
if _JAX < (0, 10):
    SCALAR_MATHS |= {(name, "float32") for name in (*_LOGARITHMIC, "atan")} | {("atan", "float64")}

HAS_SINGLE_KERNEL_LOOPS = _JAX >= (0, 11)  # whether a loop over small arrays becomes one kernel
HAS_LOOPS_IN_CUDA_GRAPHS = _JAX >= (0, 11)  # older versions are reported to crash in them

HAS_OLDER_CODE_GENERATOR = _JAX < (0, 11)  # which compiles small kernels in half the time
HAS_BROKEN_WIDE_VECTORS = (0, 10, 2) <= jax.__version_info__ < (0, 12)  # whose arctangent is wrong
LOADS_EXECUTABLES_SAFELY = sys.platform != "darwin" or _JAX >= (0, 10)  # others report crashes


def enable_x64(enabled: bool) -> AbstractContextManager[object]:
    """Sets this thread's precision for the length of a `with` block."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(enabled)


def with_these_settings(fn: Callable[Given, Returned]) -> Callable[Given, Returned]:
    """`fn` for another thread, which would not inherit this one's precision and device."""
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device
    products = jax.config.jax_default_matmul_precision

    def call(*args: Given.args, **kwargs: Given.kwargs) -> Returned:
        with enable_x64(x64), jax.default_device(device), jax.default_matmul_precision(products):
            return fn(*args, **kwargs)

    return call


def is_inside_transformation() -> bool:
    """Whether `jit`, `vmap` or the like is tracing. Looking for tracers would miss closures'."""
    home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    here = home.get_opaque_trace_state(convention="nnx")
    with jax.core.eval_context():
        return bool(here != home.get_opaque_trace_state(convention="nnx"))


def bare(jaxpr: Any) -> Jaxpr:
    """Older JAX wraps a jaxpr and its constants in a `ClosedJaxpr`. Newer JAX has one class."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def closed(jaxpr: Jaxpr) -> Any:
    """A jaxpr without constants, in the form that can be called."""
    return jaxpr if isinstance(jaxpr, ClosedJaxpr) else ClosedJaxpr(jaxpr, ())


def with_equations(jaxpr: Any, equations: list[JaxprEqn]) -> Any:
    changed = bare(jaxpr).replace(eqns=equations)
    return changed if isinstance(jaxpr, Jaxpr) else ClosedJaxpr(changed, jaxpr.consts)


def primal_of_custom_jvp3(equation: JaxprEqn) -> Any:
    """Under `jax_custom_jvp3`, a function with a rule is one operation that holds its jaxpr."""
    if equation.primitive.name != "call_hi_primitive":
        return None
    (operation,) = equation.params.values()
    return operation.params["traced"].jaxpr if "jvp_rule" in operation.params else None
