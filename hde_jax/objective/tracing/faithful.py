"""Tracing a user's function faithfully, and telling when only Python can run it.

A trace is compared with the plain function at a few points before a run, and at its result.
"""

import contextlib
import dataclasses
import functools
import time
from collections import deque
from collections.abc import Callable, Iterator
from types import CellType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from hde_jax import checks, versions
from hde_jax.checks import UntraceableError
from hde_jax.fingerprint import (
    cell_contents,
    may_catch_errors,
    reachable,
    users_functions,
    uses_jax,
)
from hde_jax.objective.layout import array_module
from hde_jax.objective.space import Space
from hde_jax.objective.tracing import user_function
from hde_jax.objective.tracing.computation import Traced, one_by_one
from hde_jax.objective.tracing.functions import Noisy, refused_by_jax, untraceable
from hde_jax.objective.tracing.signature import Signature
from hde_jax.objective.tracing.user_function import Selector, UserFunction
from hde_jax.xla.rewriting import calling, rewritten

POINTS = 4
_PERTURBATIONS = 8
_MARGIN = 16
_REPEATS = 8  # two draws from a few options are often equal
_SECONDS_FOR_REPEATS = 1.0


def probe_points(space: Space) -> np.ndarray:
    points = space.sample(POINTS)
    if space.integer is not None:  # integers overflow, and indices overrun, at their ends
        points[-2:] = np.where(space.integer, [space.lower, space.upper], points[-2:])
    return space.decode(points, np)


@dataclasses.dataclass(frozen=True)
class Comparison:
    function: UserFunction
    traced: Traced
    selects: Selector  # the arguments that the trace takes as data

    def check(self, points: np.ndarray) -> None:
        """Raises `UntraceableError` if the two differ by more than rounding at the first points.

        An index that is out of range there, and changes the value, raises `IndexError`.
        """
        points = points[:POINTS]
        with jax.core.eval_context(), np.errstate(all="ignore"):  # which leaves a user's `jit`
            values = self._values(self.traced, points)
            if values is None:
                return
            self._check_indices(points, values)
            for point, value in zip(points, values, strict=True):
                plain = self._plain_values(point)
                if plain is not None and self._differ(point, value, plain):
                    reason = f"at {self._named(point)} it gives {plain}, and its trace {value}."
                    raise untraceable(self.function.role, self.function.fun, reason)

    def _check_indices(self, points: np.ndarray, values: np.ndarray) -> None:
        """JAX reads the nearest entry where NumPy raises an error."""
        if self._strict is None or (strict := self._values(self._strict, points)) is None:
            return
        for point, value, other in zip(points, values, strict, strict=True):
            if self._differ(point, value, other):
                raise IndexError(
                    f"At {self._named(point)}, the {self.function.role} uses an index that is out "
                    "of range. Check the number of bounds, and the ends of any Integer. If it is "
                    "meant, limit the index with jnp.clip."
                )

    @functools.cached_property
    def _strict(self) -> Traced | None:
        """The trace in which such an index reads NaN; None if it has no indices."""
        computation = self.traced.computation
        if not computation.signature.primitives & {"gather", "dynamic_slice"}:
            return None
        jaxpr = rewritten(computation.jaxpr, _without_clamping)
        strict = dataclasses.replace(computation, jaxpr=jaxpr, signature=Signature(jaxpr))
        return dataclasses.replace(self.traced, computation=strict)

    def _values(self, traced: Traced, points: np.ndarray) -> np.ndarray | None:
        filled = np.resize(points, (POINTS, points.shape[1]))  # one shape, so one program
        try:
            return np.asarray(one_by_one(traced, filled, *self.function.keys), float)[: len(points)]
        except Exception:  # an inner solver has failed, which the search will report
            return None

    def _plain_values(self, point: np.ndarray) -> np.ndarray | None:
        for convert in (np.asarray, jnp.asarray):  # it may need a JAX array, as for `x.at`
            with contextlib.suppress(Exception):
                return self.function.plain_values(convert(point), with_aux=True)
        return None

    def _differ(self, point: np.ndarray, value: np.ndarray, other: np.ndarray) -> bool:
        if value.shape != other.shape:
            return True
        other = other.astype(point.dtype)
        is_same = (value == other) | ~(np.isfinite(value) | np.isfinite(other))
        gap = np.where(is_same, 0, np.nan_to_num(np.abs(value - other), nan=np.inf))
        excess = gap - self._eps ** (2 / 3) * np.nan_to_num(np.abs(value), posinf=0)
        return bool((excess > 0).any() and (excess > self._rounding(point, value)).any())

    def _rounding(self, point: np.ndarray, value: np.ndarray) -> np.ndarray:
        """How far rounding can move the value: far where terms cancel, or the function is chaotic.

        One measure is the effect of the last digits of x and of the formula's numbers. Those of x
        may be lost in a sum, so another is how rough the values are along a short line.
        """
        random, space = np.random.default_rng(0), self.function.space
        spread = self._eps * self._least_size

        def perturb(array: np.ndarray) -> np.ndarray:
            factors = 1 + self._eps * random.uniform(-4, 4, array.shape)
            return (array * factors).astype(array.dtype)

        start, shares = space.encode(point, np), np.arange(POINTS)[:, None] * self._eps ** (2 / 3)
        for target in space.sample(_PERTURBATIONS):
            line = space.decode((start + shares * (target - start)).astype(point.dtype), np)
            scalars = tuple(map(perturb, self.traced.scalars))
            traced = dataclasses.replace(self.traced, scalars=scalars)
            found = self._values(traced, np.where(space.continuous, perturb(line), point))
            if found is not None:
                spread = np.fmax(spread, np.abs(found[0] - value))
                spread = np.fmax(spread, np.abs(np.diff(found, 2, axis=0)).max(0))
        return _MARGIN * spread

    @functools.cached_property
    def _eps(self) -> float:
        """That of the least precise floating-point type in the trace."""
        real = filter(_is_inexact, self.traced.computation.signature.dtypes)
        return max(float(jnp.finfo(dtype).eps) for dtype in (*real, self.function.space.dtype))

    @functools.cached_property
    def _least_size(self) -> np.ndarray:
        values = self._values(self.traced, probe_points(self.function.space))
        return np.zeros(()) if values is None else np.nan_to_num(np.abs(values), posinf=0).min(0)

    def _named(self, point: np.ndarray) -> str:
        with np.printoptions(threshold=12):
            return f"x = {self.function.space.layout.unflatten(point)}"


def _without_clamping(equation: JaxprEqn) -> JaxprEqn:
    name, params = equation.primitive.name, equation.params
    if name not in ("gather", "dynamic_slice"):
        return equation
    dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
    if not jax.dtypes.issubdtype(dtype, np.number):
        return equation
    spoilt = np.nan if _is_inexact(dtype) else np.iinfo(dtype).max // 3
    if name == "gather":
        if params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS:  # the user has chosen one
            return equation
        filling = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": spoilt}
        return equation.replace(params=params | filling)

    def strict_slice(array: Array, *starts: Array) -> Array:
        room = np.subtract(array.shape, params["slice_sizes"]).tolist()
        fits = [(start >= 0) & (start <= most) for start, most in zip(starts, room, strict=True)]
        read = equation.primitive.bind(array, *starts, **params)
        return jnp.where(jnp.array(fits).all(), read, spoilt)

    return calling(strict_slice, equation)


def _is_inexact(dtype: np.dtype) -> bool:
    return bool(jax.dtypes.issubdtype(dtype, np.inexact))


class CheckedTrace(NamedTuple):
    traced: Traced
    comparisons: tuple[Comparison, ...] = ()  # to be made again at the result


def checked_trace(function: UserFunction) -> CheckedTrace:
    """Returns the first trace that agrees with the function, or raises `UntraceableError`."""
    if jax.config.jax_disable_jit and function.role == "objective":
        raise ValueError(
            "A traced objective cannot run under jax.disable_jit. To debug it on real numbers, "
            "pass hde_jax.External(fun) in its place."
        )
    if _is_built_in(function.fun):
        return CheckedTrace(function.trace(user_function.is_array_or_number))
    given = function.fun, function.args
    if _can_run_in_python(function) and not uses_jax(given) and may_catch_errors(given):
        # NumPy code refuses tracers in many ways, any of which its `except` could hide.
        reason = "it is not written for JAX, and its `except` could hide that."
        raise _verdict(function, untraceable(function.role, function.fun, reason))
    errors: list[Exception] = []
    for selects in _ways_to_trace(function):
        for leaf in function.leaves(selects):
            user_function.as_input(leaf)  # raises for integers that would wrap round
        try:
            with _no_tracer_kept(function):
                traced = function.trace(selects)
        except Exception as error:
            errors.append(error)
            continue
        try:
            return _compared(function, traced, selects)
        except UntraceableError as fault:
            errors.insert(0, fault)
    raise _verdict(function, errors[0])


def _is_built_in(fun: object) -> bool:
    """Our test functions are checked by our tests, and a study traces very many."""
    plain = fun.fn if isinstance(fun, Noisy) else fun
    return str(getattr(plain, "__module__", "")).startswith("hde_jax.problems.")


def _ways_to_trace(function: UserFunction) -> list[user_function.Selector]:
    """The choices of which arguments become data, with the most reusable program first."""
    ways: list[user_function.Selector] = [user_function.is_array_or_number]
    count = len(function.leaves(user_function.is_array_or_number))
    if count:  # they may hold a size or a flag, which is needed as it is
        ways.append(user_function.is_never)
    # Where there may be no comparing, or rounding could hide a difference, the most exact is first.
    if versions.is_inside_transformation() or function.space.dtype == np.float32:
        ways.reverse()
    if len(function.leaves(user_function.is_convertible)) > count:
        ways.append(user_function.is_convertible)
    return ways


def _compared(
    function: UserFunction, traced: Traced, selects: user_function.Selector
) -> CheckedTrace:
    role, fun = function.role, function.fun
    if array_module(function.space, traced) is not np:  # there are no values to compare
        if not _is_repeatable(traced, function.trace(selects)):
            raise untraceable(role, fun, "it changes from call to call, as with random numbers.")
        if selects is user_function.is_convertible:
            reason = "it needs the tables in its args as arrays. Convert them, as with to_numpy()."
            raise untraceable(role, fun, reason)
        return CheckedTrace(traced)
    if _can_run_in_python(function) and _ignores_x(traced, len(function.inputs)):
        raise untraceable(role, fun, "its trace does not depend on x.")
    comparison = Comparison(function, traced, selects)
    comparison.check(probe_points(function.space))
    return CheckedTrace(traced, (comparison,))


def _is_repeatable(first: Traced, second: Traced) -> bool:
    known = ([a for a in jax.tree.leaves(t) if isinstance(a, np.ndarray)] for t in (first, second))
    return all(a.tobytes() == b.tobytes() for a, b in zip(*known, strict=False))


def _ignores_x(traced: Traced, input_count: int) -> bool:
    jaxpr = versions.bare(traced.computation.jaxpr)
    reached = {jaxpr.invars[-input_count]}

    def reads(atoms: list[Any]) -> bool:
        return any(not isinstance(atom, Literal) and atom in reached for atom in atoms)

    for equation in jaxpr.eqns:
        if reads(equation.invars):
            reached.update(equation.outvars)
    return not reads(jaxpr.outvars)


def _can_run_in_python(function: UserFunction) -> bool:
    return not isinstance(function.fun, Noisy) and not versions.is_inside_transformation()


def _verdict(function: UserFunction, error: Exception) -> Exception:
    """The error to raise. A function that works in Python was failed by tracing, in whatever way.

    Compiled extensions, dict look-ups and the like refuse a tracer with errors of their own.
    """
    draws = _draws(function) if _can_run_in_python(function) else []
    if not isinstance(error, UntraceableError):
        if not draws:
            return error
        cause, error = error, refused_by_jax(function.role, function.fun, error)
        error.__cause__ = cause
    error.role = function.role
    error.is_random = not all(checks.are_close(draw, draws[0]) for draw in draws)
    return error


def _draws(function: UserFunction) -> list[np.ndarray]:
    """Its values at a point where it works, until they differ. A dear one gives only two."""
    draws: list[np.ndarray] = []
    for point in probe_points(function.space):
        until = time.perf_counter() + _SECONDS_FOR_REPEATS
        with contextlib.suppress(Exception):
            draws = [function.plain_values(point)]
            if not np.isfinite(draws[0]).all():
                continue
            while len(draws) < _REPEATS and checks.are_close(draws[0], draws[-1]):
                draws.append(function.plain_values(point))
                if time.perf_counter() > until:
                    break
            break
    return draws


@contextlib.contextmanager
def _no_tracer_kept(function: UserFunction) -> Iterator[None]:
    """Takes back the tracers that the function stores, as in a log, and refuses such a trace."""
    given = function.fun, function.args
    known = {id(each): each for each in reachable(*given)}
    holders = [each for each in known.values() if type(each) in (list, deque, dict, CellType)]
    holders += {id(each.__globals__): each.__globals__ for each in users_functions(*given)}.values()
    before = [cell_contents(each) if type(each) is CellType else each.copy() for each in holders]

    def has_new_tracer(*things: object) -> bool:
        new = (each for each in reachable(*things) if id(each) not in known)
        return any(issubclass(type(each), jax.core.Tracer) for each in new)

    def is_spoilt(value: object) -> bool:
        return id(value) not in known and has_new_tracer(value)  # a known one is restored itself

    try:
        yield
    finally:
        if is_kept := has_new_tracer(*given):
            for holder, contents in zip(holders, before, strict=True):
                _restore(holder, contents, is_spoilt)
    if is_kept:
        raise untraceable(function.role, function.fun, "it stores values that depend on x.")


def _restore(holder: Any, contents: Any, is_spoilt: Callable[[object], bool]) -> None:
    if type(holder) is CellType:
        if is_spoilt(cell_contents(holder)):
            holder.cell_contents = contents
    elif type(holder) is not dict:
        old_ids = set(map(id, contents))
        if any(is_spoilt(value) for value in holder if id(value) not in old_ids):
            holder.clear()
            holder.extend(contents)
    else:
        changed = [key for key, value in holder.items() if value is not contents.get(key)]
        for key in filter(lambda key: is_spoilt(holder[key]), changed):
            del holder[key]
            holder.update({key: contents[key]} if key in contents else {})
