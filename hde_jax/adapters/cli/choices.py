"""Turning the text of options into algorithms and problems, with errors that name the option."""

import argparse
import ast
import dataclasses
import importlib
import importlib.util
import itertools
import math
import re
import sys
import traceback
from collections.abc import Sequence
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType

import hde_jax as hde
from hde_jax import checks, problems
from hde_jax.algorithms.base import Algorithm
from hde_jax.algorithms.names import ALGORITHMS, named
from hde_jax.problems.catalogue import NEED_TWO_COORDINATES, WITH_SHIFTS, Problem
from hde_jax.problems.cec import CONTEST_OF, Contest

SUITES = {
    "classical": problems.CLASSICAL,
    "bbob": problems.BBOB,
    "cec2008": problems.CEC2008,
    "cec2017": problems.CEC2017,
    "cec2022": problems.CEC2022,
}
BUILT_IN = tuple(name for suite in SUITES.values() for name in suite)
ORDERS = ("deferred", "immediate")
_Range = tuple[float, float] | hde.Log | hde.Integer
_LOADED: dict[str, ModuleType] = {}  # by file


def algorithm(text: str, options: argparse.Namespace) -> Algorithm:
    """From `NAME` or `NAME:KEY=VALUE,KEY=VALUE`, whose settings override the flags'."""
    name, _, listed = text.partition(":")
    default = named(checks.one_of("--algorithm", name, ALGORITHMS))
    flags = {
        "population_size": options.population,
        "updating": options.updating,
        "F": options.F,
        "CR": options.CR,
    }
    settings = {key: value for key, value in flags.items() if value is not None}
    for setting in filter(None, re.split(r",(?=\s*\w+\s*=)", listed)):
        key, equals, value = setting.partition("=")
        if not equals:
            raise ValueError(f"{setting!r} in {text!r} is no setting. Write NAME:KEY=VALUE.")
        settings[key.strip()] = _literal(value.strip())
    known = [field.name for field in dataclasses.fields(default)]
    for key in settings:
        if key not in known:
            raise ValueError(f"{name} has no setting {key!r}. It has: {', '.join(known)}.")
    return dataclasses.replace(default, **settings)


def _literal(text: str) -> object:
    """A number, True, False or None; a tuple where words are joined by `+`; else the text."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        words = {"inf": math.inf, "true": True, "false": False}
        return tuple(text.split("+")) if "+" in text else words.get(text.lower(), text)


def built_in_problem(name: str, dim: int, instance: int | None, shifts: Path | None) -> Problem:
    if name in NEED_TWO_COORDINATES and dim < 2:
        raise ValueError(f"{name} needs at least two coordinates. Pass --dim 2 or more.")
    if name in problems.BBOB:
        return problems.get(name, dim, instance=instance)
    return problems.get(name, dim, shifts=shifts if name in WITH_SHIFTS else None)


def contest_of(functions: Sequence[str]) -> Contest | None:
    """The CEC contest to which all these functions belong, if there is one."""
    first = CONTEST_OF.get(functions[0])
    return first if all(CONTEST_OF.get(name) is first for name in functions) else None


def check_options_apply(functions: Sequence[str], options: argparse.Namespace) -> None:
    if options.shifts and not set(functions) & set(WITH_SHIFTS):
        raise ValueError("--shifts applies to the CEC 2008, 2017 and 2022 suites. Leave it out.")
    if options.instance and not set(functions) & set(problems.BBOB):
        raise ValueError("Instances apply to the BBOB functions only. Leave that option out.")
    if options.bounds and not any(map(is_reference, functions)):
        raise ValueError("--bounds applies to your own FILE.py:NAME only. Leave it out.")


def check_budget(max_evals: int | None, population: int | None) -> None:
    if max_evals and population and max_evals < population:
        raise ValueError(
            f"--max-evals {max_evals} is less than the population of {population}. Raise it, or "
            "lower --population."
        )


def own_problem(reference: str, pairs: Sequence[str] | None, dim: int | None) -> Problem:
    """A function within `--bounds` or its module's `bounds`, or a whole `Problem`."""
    module, problem = load(reference)
    if callable(problem):
        problem = Problem(reference, problem, getattr(module, "bounds", None))
    if not isinstance(problem, Problem):
        raise ValueError(f"{reference} is {problem!r}. Name a function or a Problem.")
    if pairs:
        return dataclasses.replace(problem, bounds=_bounds(pairs, dim))
    if problem.bounds is None:
        raise ValueError(
            f"{reference} needs bounds. Pass --bounds LOW:HIGH for each coordinate, or define a "
            "variable called bounds in the file."
        )
    if dim is not None:
        raise ValueError(f"{reference} has bounds of its own. Leave --dim out.")
    return problem


def _bounds(texts: Sequence[str], dim: int | None) -> list[_Range] | dict[str, _Range]:
    """From `LOW:HIGH` or `NAME=LOW:HIGH`, each of which may end in `:log` or `:int`."""
    names = [text.rpartition("=")[0].strip() for text in texts]
    ranges = [_range(text.rpartition("=")[2].strip()) for text in texts]
    if any(names) and (not all(names) or len(set(names)) < len(names)):
        raise ValueError("--bounds mixes or repeats names. Give each range its own name, or none.")
    if dim is not None and len(ranges) == 1 and not any(names):
        return ranges * dim
    if dim not in (None, len(ranges)):
        raise ValueError(f"--bounds has {len(ranges)} ranges and --dim is {dim}. Leave --dim out.")
    return dict(zip(names, ranges, strict=True)) if any(names) else ranges


def _range(text: str) -> _Range:
    try:
        low, high, *kind = text.split(":")
        pair = float(low), float(high)
        make = {(): None, ("log",): hde.Log, ("int",): hde.Integer}[tuple(kind)]
    except (ValueError, KeyError):
        raise ValueError(
            f"--bounds has {text!r}. Write LOW:HIGH, LOW:HIGH:log or LOW:HIGH:int, such as -5:5."
        ) from None
    return pair if make is None else make(*pair)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise ValueError(f"--out needs {path} to be a folder, but a file is in the way.") from None


def is_reference(text: str) -> bool:
    return ":" in text or text.lower().endswith(".py")


def load(reference: str) -> tuple[ModuleType, object]:
    """The module, and the object in it."""
    source, _, name = reference.rpartition(":")
    if not source or not name.isidentifier():
        raise ValueError(f"{reference!r} names no function. Write it as FILE.py:NAME.")
    has_suffix = source.lower().endswith(".py")
    path = Path(source if has_suffix else f"{source}.py")
    module = _from_file(path) if has_suffix or path.is_file() else _from_module_name(source)
    if not hasattr(module, name):
        own = [
            key
            for key, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", None) == module.__name__
        ]
        raise ValueError(f"{source} has no {name!r}. It defines: {', '.join(own) or 'nothing'}.")
    return module, getattr(module, name)


def frames_of(error: BaseException) -> list[traceback.FrameSummary]:
    """The traceback from where it enters the user's file; empty if it never does."""
    frames = traceback.extract_tb(error.__traceback__)
    return list(itertools.dropwhile(lambda frame: frame.filename not in _LOADED, frames))


def _from_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path before the colon.")
    file = str(path.resolve())
    if file not in _LOADED:
        # A file called random.py must not replace the module of that name.
        name = path.stem if path.stem not in sys.modules else f"_user_{len(_LOADED)}_{path.stem}"
        loader = SourceFileLoader(name, file)
        spec = importlib.util.spec_from_file_location(name, loader=loader)
        assert spec is not None
        module = _LOADED[file] = sys.modules[name] = importlib.util.module_from_spec(spec)
        sys.path.append(str(Path(file).parent))  # so that it can import its neighbours
        try:
            loader.exec_module(module)
        except SyntaxError as error:
            raise ValueError(f"{path} is not valid Python: {error}") from error
    return _LOADED[file]


def _from_module_name(name: str) -> ModuleType:
    try:
        module = importlib.import_module(name)
    except ImportError as error:
        raise ValueError(
            f"{name!r} is neither a .py file nor a module that can be imported ({error})."
        ) from error
    _LOADED[module.__file__ or name] = module
    return module
