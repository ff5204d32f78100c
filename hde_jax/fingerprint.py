"""Users' functions and data: what they can reach, and a hash of all that."""

import ast
import collections
import contextlib
import copyreg
import dataclasses
import dis
import enum
import functools
import gc
import hashlib
import inspect
import io
import itertools
import linecache
import logging
import os
import random
import site
import sys
import threading
import types
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

_MAX_DEPTH = 40
_ENDS = 100  # items at each end of a long container, which stand for it in a search but not a hash
_OF_NAMED_TUPLES = ("_make", "_replace", "_asdict")
_LITERALS = (str, bytes, int, float, complex, range, slice, types.NoneType, types.EllipsisType)
# Their state changes with every use, and says nothing about a problem.
_STREAMS = (Iterator, random.Random, np.random.Generator, np.random.RandomState)
# They hold no data of a problem, and some lead to every object of the process.
_DEAD_ENDS = (
    *(types.ModuleType, types.FrameType, logging.Logger, io.IOBase, threading.Thread),
    type(jax.tree_util.default_registry),
)
_INSTALLED = tuple(
    os.path.join(folder, "")
    for folder in (
        *site.getsitepackages(),
        site.getusersitepackages(),
        *(os.path.dirname(library.__path__[0]) for library in (np, jax)),
    )
)


def digest(*things: object) -> str:
    """A hash of data, and of a function's source, its closure and the globals that it names.

    Installed libraries count by name only. It cannot see what a function reads from files.
    """
    return _hash(things, 0, {}).hex()[:32]


def is_ours(thing: object) -> bool:
    """Whether a function, a class or an object's class is defined in this library."""
    return package_of(thing) == "hde_jax"


def is_library(thing: object) -> bool:
    """Whether it is from Python, this library or an installed package, and so not the user's."""
    package = package_of(thing)
    # The main module lies among the libraries under pytest or a notebook.
    if package == "__main__" or _is_generated(thing):
        return False
    module = sys.modules.get(package)
    location = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), "")
    return package in sys.stdlib_module_names or is_ours(thing) or location.startswith(_INSTALLED)


def _is_generated(thing: object) -> bool:
    """Whether it is a class from `exec` or `make_dataclass`, which Python may call its own."""
    home = vars(thing).get("__module__") if isinstance(thing, type) else None
    return home in ("builtins", "types") and not any(
        thing is known for known in vars(sys.modules[home]).values()
    )


def package_of(thing: object) -> str:
    if type(thing) is types.FunctionType:  # its `__module__` may be a wrapped function's
        return thing.__globals__.get("__name__", "").partition(".")[0]
    is_module = isinstance(thing, types.ModuleType)
    return (getattr(thing, "__name__" if is_module else "__module__", None) or "").partition(".")[0]


def cell_contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _values_named_by(function: types.FunctionType) -> list[object]:
    """The globals that a function names, and what it names in the user's modules, however deep."""
    names = sorted(_names(function.__code__))
    named = [function.__globals__[name] for name in names if name in function.__globals__]
    imported = [sys.modules.get(name) for name in _imports(function.__code__)]
    seen = set()
    for module in itertools.chain(imported, named):  # `named` grows meanwhile
        if type(module) is types.ModuleType and module not in seen and not is_library(module):
            seen.add(module)
            named += [vars(module)[name] for name in names if name in vars(module)]
    return named + [module for module in imported if module is not None]


def _names(code: types.CodeType) -> set[str]:
    return {name for each in _with_nested(code) for name in each.co_names}


def _with_nested(code: types.CodeType) -> list[types.CodeType]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [code, *itertools.chain.from_iterable(map(_with_nested, inner))]


@functools.lru_cache(maxsize=1024)
def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    return [step for each in _with_nested(code) for step in dis.get_instructions(each)]


def _imports(code: types.CodeType) -> list[str]:
    return [step.argval for step in _instructions(code) if step.opname == "IMPORT_NAME"]


def users_functions(*things: object) -> list[types.FunctionType]:
    found = (each for each in reachable(*things) if type(each) is types.FunctionType)
    return [function for function in found if not is_library(function)]


def may_catch_errors(*things: object) -> bool:
    """Whether the user's code in these has a `try`, or uses `contextlib.suppress`."""
    for function in users_functions(*things):
        steps = [step.opname for step in _instructions(function.__code__)]
        has_try = steps.count("PUSH_EXC_INFO") > steps.count("WITH_EXCEPT_START")
        if has_try or "suppress" in _names(function.__code__):
            return True
    return False


def reachable(*things: object) -> list[Any]:
    """The objects that these hold or, being the user's functions, name; and so on from those."""
    found: dict[int, object] = {}
    waiting = list(things)
    while waiting:
        thing = waiting.pop()
        if not issubclass(type(thing), _LITERALS) and id(thing) not in found:
            found[id(thing)] = thing
            waiting += _held_by(thing)
    return list(found.values())


def uses_jax(*functions: object) -> bool:
    return any(package_of(thing) == "jax" for thing in reachable(*functions))


def holds_float32_or_keys(*things: object) -> bool:
    """Whether they are JAX code with the means to compute in float32 or to draw random numbers."""
    words = {name for function in users_functions(*things) for name in _names(function.__code__)}
    for each in reachable(*things):
        if isinstance(each, jax.Array | np.ndarray | np.generic):
            words.add(str(each.dtype).partition("<")[0])
        elif package_of(each) == "jax":  # such as jax.random under another name
            for name in ("__module__", "__name__"):
                words.update(str(getattr(each, name, "")).split("."))
    return uses_jax(*things) and bool(words & {"float32", "uint32", "key", "random"})


def _held_by(thing: Any) -> list[object]:
    kind = type(thing)  # `isinstance` would wake a lazy proxy
    if kind is types.FunctionType:
        named = [] if is_library(thing) else _values_named_by(thing)
        return [*named, thing.__closure__, thing.__defaults__, thing.__kwdefaults__, vars(thing)]
    if issubclass(kind, (*_DEAD_ENDS, jax.core.Tracer)):
        return []
    if issubclass(kind, type):
        return [] if is_library(thing) else [*thing.__bases__, *vars(thing).values()]
    if kind is jax.tree_util.PyTreeDef:
        return [thing.node_data(), thing.children()]
    if kind in (list, tuple, dict, collections.deque):
        values = thing.values() if kind is dict else thing
        if len(values) <= 2 * _ENDS:
            return list(values)
        return [*itertools.islice(values, _ENDS), *itertools.islice(reversed(values), _ENDS)]
    attributes = None if is_library(kind) else getattr(thing, "__dict__", None)
    return [*gc.get_referents(thing), attributes]


def _hash(thing: object, depth: int, known: dict[int, tuple[object, bytes]]) -> bytes:
    """`known` holds each object that has been hashed, to keep its id taken, and its hash."""
    if isinstance(thing, _LITERALS):
        return hashlib.sha256(repr(thing).encode()).digest()
    if id(thing) in known:
        return known[id(thing)][1]
    known[id(thing)] = thing, b"cycle"
    is_array = isinstance(thing, np.ndarray | np.generic | jax.Array) and thing.dtype != object
    hasher = hashlib.sha256(_array_bytes(thing) if is_array else type(thing).__name__.encode())
    if depth < _MAX_DEPTH:
        parts = [_hash(part, depth + 1, known) for part in _parts(thing)]
        hasher.update(b"".join(sorted(parts) if isinstance(thing, set | frozenset) else parts))
    known[id(thing)] = thing, hasher.digest()
    return hasher.digest()


def _array_bytes(array: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(array) if is_key else array)
    has_pointers = array.dtype.hasobject or array.dtype.kind == "T"
    content = digest(array.tolist()).encode() if has_pointers else array.tobytes()
    return f"{array.dtype}{array.shape}".encode() + content


def _parts(thing: object) -> Iterable[object]:
    if isinstance(thing, np.generic | jax.Array):
        return []
    if isinstance(thing, np.ndarray):
        mask = [np.ma.getmaskarray(thing)] if hasattr(thing, "mask") else _attributes(thing)
        return [*mask, *([thing.shape, *thing.flat] if thing.dtype == object else [])]
    if isinstance(thing, Mapping | list | tuple | set | frozenset):
        items = [*(thing.items() if isinstance(thing, Mapping) else thing)]
        items += [thing.default_factory] if isinstance(thing, collections.defaultdict) else []
        return [*items, *([] if is_library(type(thing)) else [type(thing), *_attributes(thing)])]
    code = _code_parts(thing)
    return _object_parts(thing) if code is None else code


def _code_parts(thing: object) -> list[object] | None:
    """Returns the parts to hash of a module, function or class, and None for anything else."""
    if isinstance(thing, types.ModuleType):
        return ["hde_jax" if is_ours(thing) else thing.__name__]
    if isinstance(thing, types.CodeType):
        # Bytecode changes with Python's version, but is all that is left of code from `exec`.
        source = _syntax_of(thing)
        return [source] if source else [thing.co_code, thing.co_consts, thing.co_names]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, types.FunctionType):
        cells = [cell_contents(cell) for cell in thing.__closure__ or ()]
        if is_library(thing):
            return [_library_name(thing), getattr(thing, "__wrapped__", None), cells]
        defaults = thing.__defaults__, thing.__kwdefaults__
        return [thing.__code__, defaults, cells, _values_named_by(thing), vars(thing)]
    if isinstance(thing, type):
        if is_library(thing):
            return [_library_name(thing)]
        members = [item for item in vars(thing).items() if not _is_boilerplate(thing, *item)]
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        makers = [
            (field.name, callable(field.default_factory) and field.default_factory)
            for field in fields
        ]
        return [thing.__name__, thing.__bases__, members, makers]
    return None


def _is_boilerplate(kind: type, name: str, member: object) -> bool:
    """What Python itself adds to a class, which differs between its versions."""
    is_record = dataclasses.is_dataclass(kind) or issubclass(kind, tuple | enum.Enum)
    is_reserved = name[0] == name[-1] == "_" or name in _OF_NAMED_TUPLES
    is_getter = issubclass(kind, tuple) and name in getattr(kind, "_fields", ())
    if is_record and (is_reserved or is_getter) and name != "__call__":
        return not (isinstance(member, types.FunctionType) and _is_written_out(member))
    return name.startswith("__") and not callable(member)


def _is_written_out(function: types.FunctionType) -> bool:
    return not is_library(function) and _syntax_of(function.__code__) is not None


def _syntax_of(code: types.CodeType) -> str | None:
    """A function's arguments and body without comments or layout, if its source is at hand."""
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename))
    definitions, compiled = _functions_in(text, code.co_filename)
    if _outline(code) not in compiled:  # the file has been edited since it was run
        return None
    spans = [span for span in code.co_positions() if span[0] and span[2:] != (0, 0)]
    around = [node for node in definitions.get(code.co_firstlineno, ()) if _spans(node, spans)]
    if not around:
        return None
    innermost = max(around, key=lambda node: node.col_offset)  # a line may hold several
    return repr(_syntax([innermost.args, innermost.body]))


@functools.lru_cache(maxsize=32)
def _functions_in(text: str, file: str) -> tuple[dict[int, list[Any]], set[str]]:
    """Their definitions by their first line, and the outlines of their compiled code."""
    try:
        with warnings.catch_warnings(action="ignore"):  # they were given when the file was run
            tree = ast.parse(text)
            module = compile(tree, file, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, True)
    except SyntaxError:
        return {}, set()
    definitions: dict[int, list[Any]] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
            definitions.setdefault(first, []).append(node)
    return definitions, set(map(_outline, _with_nested(module)))


def _outline(code: types.CodeType) -> str:
    constants = [each for each in code.co_consts if not isinstance(each, types.CodeType)]
    return digest(code.co_firstlineno, code.co_code, code.co_names, constants)


def _spans(node: Any, spans: list[Any]) -> bool:
    """Whether these (line, last line, column, last column) all lie in a function's definition."""
    if isinstance(node, ast.FunctionDef):
        return True
    first, last = (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)
    known = [span for span in spans if None not in span]
    return bool(known) and all(first <= (a, c) and (b, d) <= last for a, b, c, d in known)


def _syntax(node: object) -> object:
    """Without empty fields, as each version of Python adds some."""
    if isinstance(node, list):
        return list(map(_syntax, node))
    if not isinstance(node, ast.AST):
        return node
    fields = [(name, part) for name, part in ast.iter_fields(node) if part not in (None, [])]
    return type(node).__name__, [(name, _syntax(part)) for name, part in fields]


def _library_name(thing: type | types.FunctionType) -> str:
    """Returns the name to hash. Ours omit the module, so that a move leaves saved work valid."""
    return thing.__name__ if is_ours(thing) else f"{thing.__module__}.{thing.__qualname__}"


def _object_parts(thing: Any) -> list[object]:
    kind = type(thing)
    if is_library(kind) and hasattr(thing, "__wrapped__"):  # jit, cache and other decorators
        return [thing.__wrapped__]
    if is_library(kind) and isinstance(thing, _STREAMS):
        return []
    if isinstance(thing, np.ufunc):  # which holds a function if it is from `frompyfunc`
        return [thing.__name__, *filter(inspect.isfunction, gc.get_referents(thing))]
    if isinstance(thing, memoryview):
        return [thing.tobytes()]
    if hasattr(kind, "to_numpy") and hasattr(kind, "shape"):  # a table, with its labels
        labels = [getattr(thing, name, None) for name in ("index", "columns")]
        return [thing.to_numpy(), *(label for label in labels if not callable(label))]
    if hasattr(kind, "__dlpack__") and hasattr(kind, "tolist"):  # another library's tensor
        return [np.array(thing.tolist())]
    # Dates, decimals and other compiled classes show their state only to pickle.
    if any(map(is_library, kind.__mro__[:-1])) and not dataclasses.is_dataclass(thing):
        with contextlib.suppress(Exception):  # each class refuses in a way of its own
            return [kind, *_pickled_parts(thing), *([] if is_library(kind) else _attributes(thing))]
    return [kind, getattr(thing, "__name__", None), *_attributes(thing)]


def _pickled_parts(thing: object) -> list[object]:
    reducer = copyreg.dispatch_table.get(type(thing))
    recipe = reducer(thing) if reducer else thing.__reduce_ex__(4)
    if isinstance(recipe, str):
        return [recipe]
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _attributes(thing: object) -> list[object]:
    """The object's dictionary and the slots of all its classes."""
    slots = [
        getattr(thing, name, None)
        for kind in type(thing).__mro__
        if "__slots__" in vars(kind)
        for name, member in vars(kind).items()
        if isinstance(member, types.MemberDescriptorType)
    ]
    return [*getattr(thing, "__dict__", {}).items(), *slots]
