"""Users' functions: the `Noisy` wrapper, their arguments, and what they return."""

import dataclasses
import functools
import types
from collections.abc import Callable
from contextvars import ContextVar
from types import ModuleType
from typing import Any

import jax
import numpy as np

from hde_jax.checks import UntraceableError
from hde_jax.fingerprint import digest, is_library
from hde_jax.objective.tracing.computation import exact_products
from hde_jax.trees import PyTree

_PARETO_HINT = " To trade several objectives against each other, use hde_jax.pareto."


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Noisy:
    """Marks a traceable objective `fn(x, key, *args)` that needs a fresh key per evaluation.

    ```python
    noisy = hde.Noisy(lambda x, key: jnp.sum(x**2) + 0.1 * jax.random.normal(key))
    result = hde.minimize(noisy, [(-1, 1)] * 2, algorithm="dhde", max_evals=600)
    ```
    """

    fn: Callable[..., Any]

    def __call__(self, x: Any, key: jax.Array, *args: Any) -> Any:
        return self.fn(x, key, *args)


@jax.tree_util.register_static
class _Fixed:
    """A leaf that is compiled in. Data is compared by content, so that it cannot go stale."""

    def __init__(self, value: object) -> None:
        self.value = value
        if not callable(value):
            self._identity: object = type(value), digest(value)
            return
        try:
            hash(value)
            self._identity = type(value), value
        except TypeError:
            self._identity = id(value)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and bool(self._identity == other._identity)


def is_data(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array) or type(leaf) in (int, float, complex)


def freeze(fun: PyTree) -> PyTree:
    """Makes a function a valid argument of `jit`, until `thaw` restores it.

    The numbers that a `Partial` or the like holds are traced, and all else is compiled in.
    """

    def freeze_leaf(leaf: object) -> object:
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype in (np.int64, np.uint64):
            fits = not (leaf.astype(np.int32) != leaf).any()
        else:
            fits = is_data(leaf)
        return leaf if fits and not isinstance(leaf, np.ma.MaskedArray) else _Fixed(leaf)

    return jax.tree.map(freeze_leaf, fun)


def thaw(tree: PyTree) -> PyTree:
    def is_fixed(node: object) -> bool:
        return isinstance(node, _Fixed)

    return jax.tree.map(lambda leaf: leaf.value if is_fixed(leaf) else leaf, tree, is_leaf=is_fixed)


_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerBoolConversionError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_tracing_errors: ContextVar[list[Exception]] = ContextVar("tracing errors")


def is_tracing_error(error: BaseException | None) -> bool:
    if error is None:
        return False
    writes_in_place = isinstance(error, TypeError) and "JAX arrays are immutable" in str(error)
    slices_by_arg = isinstance(error, IndexError) and "static" in str(error)
    cause = error.__cause__ or error.__context__  # NumPy wraps some in a ValueError
    return (
        isinstance(error, _UNTRACEABLE)
        or writes_in_place
        or slices_by_arg
        or is_tracing_error(cause)
    )


def untraceable(role: str, fn: object, reason: str) -> UntraceableError:
    name = getattr(fn, "__name__", "")
    wrapped = name if name.isidentifier() else "fun"
    wrapped += ", noisy=True" if isinstance(fn, Noisy) else ""
    return UntraceableError(
        f"The {role} cannot be traced by JAX: {reason} Pass hde_jax.External({wrapped}) in its "
        "place to run it in Python, or write it with jax.numpy and jnp.where.",
        role,
    )


def refused_by_jax(role: str, fn: object, error: Exception) -> UntraceableError:
    return untraceable(role, fn, f"it uses NumPy, `if` or the like on x ({type(error).__name__}).")


def call_traced(role: str, fn: Callable[..., object], *arguments: object) -> object:
    """Calls a function on traced values, and raises `UntraceableError` if it cannot take them."""
    _note_tracing_errors()
    raised: list[Exception] = []
    token = _tracing_errors.set(raised)
    try:
        with exact_products():
            returned = fn(*arguments)
    except Exception as error:
        if isinstance(error, UntraceableError) or not is_tracing_error(error):
            raise
        raise refused_by_jax(role, fn, error) from error
    finally:
        _tracing_errors.reset(token)
    for swallowed in filter(_was_caught_by_user, raised):
        reason = f"its own `except` catches the {type(swallowed).__name__} that tracing raises."
        raise untraceable(role, fn, reason) from swallowed
    return returned


@functools.cache
def _note_tracing_errors() -> None:
    """Makes JAX's tracing errors add themselves to `_tracing_errors`, while a trace of ours is on.

    No comparison of values could show that one was swallowed, if the `except` gives a penalty
    that is the function's true value in most of the box.
    """

    def noting(init: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(init)
        def note(error: Exception, *args: object, **keywords: object) -> None:
            init(error, *args, **keywords)
            _tracing_errors.get([]).append(error)

        return note

    for kind in _UNTRACEABLE:
        kind.__init__ = noting(kind.__init__)  # type: ignore[method-assign]


def _was_caught_by_user(error: BaseException) -> bool:
    """A traceback begins at the frame that caught its error. Libraries catch these on purpose."""
    if error.__traceback__ is None:
        return False
    frame = error.__traceback__.tb_frame
    if frame.f_back is not None and frame.f_code.co_name in ("__float__", "__int__", "__bool__"):
        frame = frame.f_back  # compiled code that it called, such as NumPy's, has wrapped the error
    name = frame.f_globals.get("__name__") or "__main__"
    return not is_library(types.ModuleType(name))


def real_values(role: str, returned: Any, xp: ModuleType, size: int | None = 1) -> Any:
    """Checks what a function returned, and gives it as a vector of `size` reals (None for any)."""
    array = None
    if returned is not None and not (size == 1 and isinstance(returned, tuple)):
        try:
            # A masked entry counts as NaN.
            is_masked = isinstance(returned, np.ma.MaskedArray) and np.ma.is_masked(returned)
            array = xp.asarray(returned.astype(float).filled(np.nan) if is_masked else returned)
            if array.dtype.kind == "O" and None not in array:  # Fraction, Decimal, huge int
                array = array.astype(float)
        except (TypeError, ValueError):
            array = None
    if array is not None and array.dtype.kind in "biufV" and size in (None, array.size):
        return array.reshape(-1)
    wanted = {1: "one real number", None: "real numbers"}.get(size, f"{size} real numbers")
    error = ValueError if array is not None and array.dtype.kind in "biuf" else TypeError
    is_several = (
        np.size(array) > 1 if array is not None else isinstance(returned, tuple | list | dict)
    )
    hint = _PARETO_HINT * (role == "objective" and size == 1 and is_several)
    if role.startswith("objective") and _looks_like_aux(returned):
        hint = " To return a dict of other values too, pass has_aux=True."
    raise error(f"The {role} returned {_described(returned)}. It must return {wanted}.{hint}")


def _looks_like_aux(returned: object) -> bool:
    return isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], dict)


def several_values(returned: Any, xp: ModuleType) -> Any:
    """Checks what a function of several objectives returned for one point, as a vector."""
    is_sequence = isinstance(returned, tuple | list)
    is_vector = not is_sequence and not isinstance(returned, dict) and np.ndim(returned) == 1
    if not (is_sequence or is_vector) or len(returned) < 2:
        raise ValueError(
            f"The objective returned {_described(returned)}. pareto needs a tuple, list or "
            "vector of two or more numbers. For one objective, use hde_jax.minimize."
        )
    if not is_sequence or _looks_like_aux(returned):
        return real_values("objective", returned, xp, size=None)
    roles = (f"objective at index {index}" for index in range(len(returned)))
    return xp.concatenate([real_values(*pair, xp) for pair in zip(roles, returned, strict=True)])


def _described(returned: Any) -> str:
    if hasattr(returned, "shape"):
        return f"an array of shape {returned.shape} and dtype {getattr(returned, 'dtype', '?')}"
    return f"{returned!r:.200} (a {type(returned).__name__})"
