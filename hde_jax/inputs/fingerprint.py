"""Describing settings and users' functions, so that saved work is never used for other work."""

import dataclasses
import functools
import hashlib
import math
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from hde_jax.algorithms.base import Algorithm
from hde_jax.algorithms.pool import scheme_name

_MAX_DEPTH = 12


def describe_algorithm(algorithm: Algorithm, dim: int) -> dict[str, Any]:
    """The algorithm's class and settings, as JSON data."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        if callable(value):
            return scheme_name(value)
        if value is None or isinstance(value, str):
            return value
        return float(value) if math.isfinite(value) else str(float(value))

    settings = {f.name: plain(getattr(algorithm, f.name)) for f in dataclasses.fields(algorithm)}
    return {
        "class": type(algorithm).__name__,
        **settings,
        "population_size": algorithm.capacity(dim),
    }


def mutation_functions(algorithm: Algorithm) -> list[Any]:
    """The user's functions among the settings, which `describe_algorithm` knows only by name."""
    settings = [getattr(algorithm, field.name) for field in dataclasses.fields(algorithm)]
    return list(filter(callable, jax.tree.leaves(settings, is_leaf=callable)))


def code_version(algorithm: Algorithm) -> str:
    """A hash of the user's code in an algorithm and of what it reads, which is compiled in."""
    own_classes = [kind for kind in type(algorithm).__mro__ if not _is_library(kind)]
    code = mutation_functions(algorithm) + own_classes
    return digest(code) if code else ""


def numbers_in(thing: Any) -> list[Any]:
    """The real arrays and numbers in nested containers, whatever their Python or NumPy type."""
    if isinstance(thing, dict | list | tuple):
        items = thing.values() if isinstance(thing, dict) else thing
        return [numbers for item in items for numbers in numbers_in(item)]
    if hasattr(thing, "to_numpy"):
        thing = thing.to_numpy()
    kind = getattr(getattr(thing, "dtype", None), "kind", None)
    is_real = isinstance(thing, int | float) or kind in ("b", "i", "u", "f")
    return [np.asarray(thing, float)] if is_real else []


def digest(*things: Any) -> str:
    """A hash of content: of data, and of a function's code, closure and the globals it names.

    Installed libraries count by name only. It cannot see what a function reads from files.
    """
    hasher = hashlib.sha256()
    for piece in _pieces(things, 0, set()):
        hasher.update(piece if isinstance(piece, bytes) else piece.encode())
        hasher.update(b"\0")
    return hasher.hexdigest()[:32]


def _is_library(thing: Any) -> bool:
    package = (getattr(thing, "__module__", None) or "").partition(".")[0]
    if package == "__main__":  # which lies among the libraries under pytest or a notebook
        return False
    location = getattr(sys.modules.get(package), "__file__", None) or ""
    return package in sys.stdlib_module_names or package == "hde_jax" or "-packages" in location


def _pieces(thing: Any, depth: int, open_ids: set[int]) -> Iterator[str | bytes]:
    if thing is None or isinstance(thing, str | bytes | int | float | complex | range | slice):
        yield repr(thing)
    elif isinstance(thing, np.ndarray | np.generic | jax.Array) and thing.dtype != object:
        is_key = jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(thing) if is_key else thing)  # type: ignore[arg-type]
        yield from (f"{array.dtype}{array.shape}", array.tobytes())
    else:
        yield str(getattr(thing, "__qualname__", None) or type(thing).__qualname__)
        if depth < _MAX_DEPTH and id(thing) not in open_ids:
            for part in _parts(thing):
                yield from _pieces(part, depth + 1, open_ids | {id(thing)})


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, list | tuple | np.ndarray):
        return list(np.ravel(thing) if isinstance(thing, np.ndarray) else thing)
    if isinstance(thing, set | frozenset):
        return sorted(map(digest, thing))
    if isinstance(thing, types.ModuleType):
        return [thing.__name__]
    if isinstance(thing, types.CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, types.FunctionType):
        return _function_parts(thing)
    if hasattr(thing, "__wrapped__"):  # jit, cache and other decorators
        return [thing.__wrapped__]
    if isinstance(thing, type):
        members = {} if _is_library(thing) else vars(thing)
        return [v for k, v in members.items() if callable(v) or not k.startswith("_")]
    if hasattr(thing, "to_numpy"):
        return [thing.to_numpy()]
    if dataclasses.is_dataclass(thing):
        return [type(thing), *(getattr(thing, f.name, None) for f in dataclasses.fields(thing))]
    slots = [getattr(thing, name, None) for name in getattr(thing, "__slots__", ())]
    path = thing.__fspath__() if hasattr(thing, "__fspath__") else getattr(thing, "__name__", None)
    return [type(thing), path, getattr(thing, "__dict__", None), slots]


def cell_contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _function_parts(function: types.FunctionType) -> list[Any]:
    cells = [cell_contents(cell) for cell in function.__closure__ or ()]
    if _is_library(function):
        return [function.__module__, getattr(function, "__wrapped__", None), cells]
    names = sorted(_names(function.__code__))
    named = [function.__globals__[name] for name in names if name in function.__globals__]
    own_modules = [
        module
        for module in named
        if isinstance(module, types.ModuleType)
        and not _is_library(types.SimpleNamespace(__module__=module.__name__))
    ]
    named += [
        vars(module)[name] for module in own_modules for name in names if name in vars(module)
    ]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, named]


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
    return set(code.co_names).union(*nested)
