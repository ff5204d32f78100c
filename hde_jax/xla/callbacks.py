"""Calling Python from inside a compiled program, as if no program were running.

A plain callback differs from ordinary code in three ways, which `served_by` hides:

- XLA may make it on one of its own threads, which has none of the caller's settings. Such a call is
  declined, so that the program returns and its caller can do the work.
- XLA has told the processor to flush subnormal numbers to zero.
- An exception, from a signal handler too, would abort the program and come out as another.
"""

import contextlib
import ctypes
import functools
import operator
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import jax
from jax import Array

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # it is experimental, and a later JAX may drop it
    buffer_callback = None  # type: ignore[assignment]

Server = Callable[..., bool]  # fills its first array from the others, or returns False
_FloatEnvironment = ctypes.c_uint64 * 16  # roomier than any platform's fenv_t
_as_array = operator.methodcaller("__array__")  # a view, in a third of the time of np.asarray
_SIGNALS = tuple(signal.valid_signals())


class _Serving(threading.local):
    service: "_Service | None" = None


_this_thread = _Serving()


@functools.cache
def _c_library() -> Any:
    """The C functions that get and set the processor's floating-point modes, or None."""
    try:
        library = ctypes.PyDLL(None)
    except (OSError, TypeError):  # Windows has no such handle
        return None
    return library if hasattr(library, "fesetenv") else None


def are_sound(platform: str) -> bool:
    """Whether `call_server` can be used. A GPU's buffers cannot be read as NumPy arrays."""
    return platform == "cpu" and buffer_callback is not None and _c_library() is not None


def call_server(answer: jax.ShapeDtypeStruct, *arrays: Array) -> tuple[Array, Array]:
    """Inside a program: the answer of this thread's server, and whether it gave one."""
    is_answered = jax.ShapeDtypeStruct((), bool)
    return buffer_callback(_on_call, (answer, is_answered))(*arrays)


def _on_call(context: Any, outputs: Any, *inputs: Any) -> None:
    service = _this_thread.service
    _as_array(outputs[1])[()] = service is not None and service.answer(outputs[0], *inputs)


class _Service:
    def __init__(self, server: Server) -> None:
        self.error: BaseException | None = None
        self.is_over = False
        self._server, self._can_raise = server, False
        self._callers_modes, self._programs_modes = _FloatEnvironment(), _FloatEnvironment()
        self._library, self._knows_programs_modes = _c_library(), False
        if self._library is not None:
            self._library.fegetenv(self._callers_modes)

    def answer(self, *buffers: Any) -> bool:
        if not self._knows_programs_modes:
            self._library.fegetenv(self._programs_modes)
            self._knows_programs_modes = True
        self._library.fesetenv(self._callers_modes)
        try:
            self._can_raise = True
            is_answered = self.error is None and self._server(*map(_as_array, buffers))
            self._can_raise = False
        except BaseException as error:
            self._can_raise, self.error, is_answered = False, error, False
        self._library.fesetenv(self._programs_modes)
        return is_answered

    def on_signal(self, handler: Callable[..., Any], number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            if self._can_raise or self.is_over:
                raise
            self.error = error


@contextlib.contextmanager
def served_by(server: Server) -> Iterator[None]:
    """Lets `server` answer a program that runs, and is waited for, inside the `with` block.

    Whatever the server or a signal handler raises meanwhile is raised when the block has ended.
    """
    service, outer = _Service(server), _this_thread.service
    wrappers = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if callable(handler := signal.getsignal(number)):
                    wrappers[number] = functools.partial(service.on_signal, handler)
                    signal.signal(number, wrappers[number])
        _this_thread.service = service
        yield
    finally:
        _this_thread.service = outer
        for number, wrapper in wrappers.items():
            if signal.getsignal(number) is wrapper:  # unless the server has set its own
                signal.signal(number, wrapper.args[0])
        service.is_over = True
    if service.error is not None:
        raise service.error
