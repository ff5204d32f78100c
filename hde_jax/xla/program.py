"""Functions that are compiled once for each kind of arguments, side by side, and kept."""

import atexit
import collections
import contextlib
import functools
import math
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, Generic, TypeAlias, TypeVar

import jax
from jax.experimental import serialize_executable

from hde_jax import versions
from hde_jax.machine import default_device
from hde_jax.trees import PyTree, Tree
from hde_jax.xla import store

Output = TypeVar("Output", covariant=True)

_KEPT_IN_MEMORY = 128
_kept: collections.OrderedDict[Hashable, "Executable[Any]"] = collections.OrderedDict()
_lock = threading.Lock()
_free_cores = threading.Semaphore(os.cpu_count() or 1)  # further compilers would slow the others
_COMPILER = "hde-jax compiler"  # the name of its threads
PATIENCE = 2.0  # seconds
_SAME_WAIT = 0.5  # compilations that follow each other so closely are one wait
_wait = {"began": -math.inf, "ended": -math.inf}  # of the main thread
CompilerOptions: TypeAlias = dict[str, bool | int | str]

_LEVEL = "xla_backend_optimization_level"
_IN_ONE_PIECE: CompilerOptions = {"xla_cpu_parallel_codegen_split_count": 1}  # others use the cores
_WIDEST_VECTORS: CompilerOptions = {"xla_cpu_prefer_vector_width": 512}  # dHDE gains 5 to 18%
# A GPU then tests a loop's condition itself, and need not wait for the host in every generation.
_ONE_GRAPH: CompilerOptions = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE",
    "xla_gpu_graph_min_graph_size": 1,
}
_HOISTING = "while-loop-invariant-code-motion"
_SMALL = 2048  # numbers in a batch, up to which unoptimised code takes less time than its call


class Executable(Generic[Output]):
    """A program for one kind of arguments. Its compilation may still be under way.

    Attributes:
        shapes: The outputs, with a `jax.ShapeDtypeStruct` for each array.
    """

    def __init__(self, what: str, shapes: Output, compiled: "Future[Callable[..., Output]]"):
        self.shapes, self._what, self._compiled = shapes, what, compiled

    @functools.cached_property
    def call(self) -> Callable[..., Output]:
        """The compiled function, for which this waits."""
        if self._compiled.done():
            return self._compiled.result()
        with compiling(self._what):
            return self._compiled.result()

    @property
    def has_failed(self) -> bool:
        return self._compiled.done() and self._compiled.exception() is not None


def wait_for(executables: Iterable[Executable[object]]) -> None:
    for executable in executables:
        _ = executable.call


def forget_users_programs() -> None:
    with _lock:
        for key in [key for key in _kept if store.file_name(key) is None]:
            del _kept[key]


def wait_until_saved() -> None:
    """Returns once the programs that have been asked for are on the disk, if they may be."""
    for thread in threading.enumerate():
        if thread.name == _COMPILER and thread.is_alive():
            thread.join()


@atexit.register
def _finish_unless_interrupted() -> None:
    """After Ctrl-C, Python ends the process by the signal, which no running compiler can spoil."""
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        wait_until_saved()


class Program(Generic[Output]):
    """`jax.jit` of `fn(*fixed, *arguments)`, whose executables are kept.

    One that holds nothing of the user's is also kept on the disk, for later processes.

    Args:
        what: The words for it in the line that a user sees during a long wait.
        fn: A function at the top level of one of this library's modules.
        fixed: Hashable first arguments, which are compiled in.
        compiler_options: XLA's options.
        jit_options: Those of `jax.jit`, which count the arguments after the fixed ones.
    """

    def __init__(
        self,
        what: str,
        fn: Callable[..., Output],
        *fixed: Hashable,
        compiler_options: CompilerOptions | None = None,
        **jit_options: Any,
    ) -> None:
        self._what, self._fn = what, functools.partial(fn, *fixed)
        self._compiler_options, self._jit_options = compiler_options or {}, jit_options
        options = self._compiler_options | jit_options
        self._identity = fn, fixed, tuple(sorted(options.items()))

    def __call__(self, *arguments: PyTree) -> Output:
        """Inside `jit` and the like, the function becomes a part of the caller's program."""
        if versions.is_inside_transformation():
            fn, fixed, _ = self._identity
            return jax.jit(fn, static_argnums=range(len(fixed)))(*fixed, *arguments)
        return self.prepare(*arguments).call(*arguments)

    def prepare(self, *arguments: PyTree) -> Executable[Output]:
        """Finds the executable, or starts to compile it. Shapes may stand for arrays."""
        return self._find("executable", self._compile, arguments)

    def output_shapes(self, *arguments: PyTree) -> Output:
        """Like `jax.eval_shape`, but a later process need not trace the function."""
        return self._find("shapes", self._trace, arguments).shapes

    def _find(
        self, kind: str, make: Callable[..., Executable[Output]], arguments: tuple[PyTree, ...]
    ) -> Executable[Output]:
        key = kind, self._identity, store.of_arguments(arguments), store.of_settings()
        with _lock:
            if key in _kept and not _kept[key].has_failed:
                _kept.move_to_end(key)
                return _kept[key]
        name = store.file_name(key) if store.is_on() else None
        found = self._load(name, arguments) if name else None
        if found is None:
            with compiling(self._what), jax.disable_jit(False):
                found = make(name, arguments)
        with _lock:
            _kept[key] = found
            if len(_kept) > _KEPT_IN_MEMORY:
                _kept.popitem(last=False)
        return found

    def _trace(self, name: str | None, arguments: tuple[PyTree, ...]) -> Executable[Output]:
        shapes = _plain_shapes(jax.eval_shape(self._fn, *arguments))
        if name:
            _save(name, shapes, None)
        return Executable(self._what, shapes, Future())

    def _compile(self, name: str | None, arguments: tuple[PyTree, ...]) -> Executable[Output]:
        lowered = jax.jit(self._fn, **self._jit_options).lower(*arguments)
        shapes, flags = _plain_shapes(lowered.out_info), store.of_compiler()
        may_save = not _may_be_from_jax_cache()
        compiled: Future[Callable[..., Output]] = Future()

        @versions.with_these_settings
        def compile_and_save() -> None:
            try:
                with _free_cores:
                    compiled.set_result(lowered.compile(self._compiler_options))
            except Exception as error:
                compiled.set_exception(error)
                return
            # XLA's flags may have changed since the program got its name.
            if name and may_save and store.of_compiler() == flags:
                _save(name, shapes, compiled.result())

        try:  # a daemon, as Python would wait for a pool's threads after Ctrl-C
            threading.Thread(target=compile_and_save, name=_COMPILER, daemon=True).start()
        except RuntimeError:  # Python starts no threads once it is shutting down
            compile_and_save()
        return Executable(self._what, shapes, compiled)

    def _load(self, name: str, arguments: tuple[PyTree, ...]) -> Executable[Output] | None:
        contents = store.read(name)
        if contents is None:
            return None
        try:
            structure, leaves, code = pickle.loads(contents)
            shapes = structure.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves)
            loaded: Future[Callable[..., Output]] = Future()
            if code is not None:
                if b"lapack_" in code:
                    _set_up_lapack()
                device, given = default_device(), jax.tree.structure((arguments, {}))
                loaded.set_result(
                    serialize_executable.deserialize_and_load(
                        code, given, structure, device.client, [device]
                    )
                )
        except Exception:  # whatever is wrong with it, compiling again mends it
            return None
        return Executable(self._what, shapes, loaded)


@functools.cache
def _set_up_lapack() -> None:
    """JAX does that when it lowers a factorisation. Without it, a loaded program would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))


def _plain_shapes(outputs: Tree) -> Tree:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), outputs)


def _may_be_from_jax_cache() -> bool:
    """An executable that JAX has loaded from its own disk cache is not fit to be saved again."""
    settings = jax.config.values
    return bool(settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"])


def _save(name: str, shapes: PyTree, compiled: Any) -> None:
    arrays, structure = jax.tree.flatten(shapes)
    with contextlib.suppress(Exception):  # not all can be saved, and the store only saves time
        code = None if compiled is None else serialize_executable.serialize(compiled)[0]
        store.write(name, pickle.dumps((structure, [(a.shape, a.dtype) for a in arrays], code)))


@contextlib.contextmanager
def compiling(what: str) -> Iterator[None]:
    """In a terminal or a notebook, shows a line once the wait is long, and clears it afterwards."""
    main, ipython = threading.main_thread(), sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    is_seen = in_notebook or getattr(sys.stderr, "isatty", bool)()
    if not is_seen or threading.current_thread() is not main or not main.is_alive():
        yield
        return
    now, line = time.monotonic(), f"hde-jax is compiling {what} ..."
    if now - _wait["ended"] > _SAME_WAIT:
        _wait["began"] = now
    with contextlib.ExitStack() as clearing:
        show = _show_in_notebook if in_notebook else _show_in_terminal
        timer = threading.Timer(_wait["began"] + PATIENCE - now, show, (line, clearing))
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            _wait["ended"] = time.monotonic()


def _show_in_terminal(line: str, clearing: contextlib.ExitStack) -> None:
    write = functools.partial(print, end="", file=sys.stderr, flush=True)
    write(f"\r{line}")
    clearing.callback(write, f"\r{' ' * len(line)}\r")


def _show_in_notebook(line: str, clearing: contextlib.ExitStack) -> None:
    handle = sys.modules["IPython.display"].display({"text/plain": line}, raw=True, display_id=True)
    clearing.callback(handle.update, {"text/plain": ""}, raw=True)


def for_single_steps(batch_numbers: int = 0) -> CompilerOptions:
    """For a program that does little work in each call, and so is best compiled quickly."""
    if default_device().platform != "cpu":
        return {}
    options: CompilerOptions = {_LEVEL: 0} if batch_numbers <= _SMALL else {}
    if versions.HAS_OLDER_CODE_GENERATOR:
        options["xla_cpu_use_fusion_emitters"] = False
    return options | _IN_ONE_PIECE


def for_loops(platform: str) -> CompilerOptions:
    if platform != "cpu":
        return _ONE_GRAPH if platform == "gpu" and versions.HAS_LOOPS_IN_CUDA_GRAPHS else {}
    return {} if versions.HAS_BROKEN_WIDE_VECTORS else _WIDEST_VECTORS


def for_one_kernel() -> CompilerOptions:
    """Constants stay in the loop, or XLA hands them to other threads, which doubles the time."""
    return _IN_ONE_PIECE | {"xla_disable_hlo_passes": _HOISTING}
