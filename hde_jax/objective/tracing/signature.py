"""A hashable summary of what a jaxpr computes. What cannot be compared counts as different."""

import dataclasses
import functools
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from hde_jax import versions
from hde_jax.fingerprint import cell_contents, digest, package_of

Atom = Var | Literal  # an operand of an equation

# Every trace makes new derivative rules for these primitives, so the rules are not compared.
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call"}
_TRUSTED_PACKAGES = {"jax", "equinox"}  # whose wrappers never assign to what they close over
_MAX_DEPTH = 8
_USUAL_TRIPS = 100  # of a loop whose length is not known
_nested_signatures: "weakref.WeakKeyDictionary[object, Signature]" = weakref.WeakKeyDictionary()


class Signature:
    """Equal for jaxprs that do the same operations on the same shapes and constants."""

    def __init__(self, closed: Jaxpr | ClosedJaxpr) -> None:
        self.primitives: set[str] = set()  # like the next two, also of nested jaxprs
        self.dtypes: set[np.dtype] = set()
        self.has_wide_draws = False  # random numbers that would be others in float32
        self.work = 0  # roughly, the numbers that one call reads and writes
        jaxpr = versions.bare(closed)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        slots: dict[Var, Hashable] = {variable: slot for slot, variable in enumerate(inputs)}

        def operand(atom: Atom) -> Hashable:
            return _literal(atom) if isinstance(atom, Literal) else slots[atom]

        steps = []
        for equation in jaxpr.eqns:
            before = self.work
            steps.append((self._operation(equation), *map(operand, equation.invars)))
            self.work = before + _work_of(equation, nested=self.work - before)
            for position, variable in enumerate(equation.outvars):
                slots[variable] = len(steps), position
        self._parts = (
            tuple(variable.aval for variable in inputs),
            tuple(map(_constant, getattr(closed, "consts", ()))),
            tuple(steps),
            tuple(map(operand, jaxpr.outvars)),
        )
        self._hash = hash(self._parts)

    @property
    def has_derivative_rules(self) -> bool:
        return bool(self.primitives & _WITH_RULES)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Signature):
            return False
        return self is other or (self._hash == other._hash and self._parts == other._parts)

    def _operation(self, equation: Any) -> tuple[object, ...]:
        name, params = equation.primitive.name, equation.params
        if (primal := versions.primal_of_custom_jvp3(equation)) is not None:
            name, params = "custom_jvp_call", {"call_jaxpr": primal}
        self.primitives.add(name)
        self.dtypes.update(getattr(atom.aval, "dtype", bool) for atom in equation.invars)
        self.has_wide_draws |= name == "random_bits" and params["bit_width"] == 64
        if name in _WITH_RULES:
            params = {"call_jaxpr": params["call_jaxpr"]}
        # Random numbers depend on this setting, which each equation carries with it.
        context = getattr(equation.ctx, "configs", None) or equation.ctx.threefry_partitionable
        settings = tuple((key, self._parameter(value)) for key, value in sorted(params.items()))
        return equation.primitive, self._parameter(context), settings

    def _parameter(self, value: object) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            if value not in _nested_signatures:
                _nested_signatures[value] = Signature(value)
            nested = _nested_signatures[value]
            self.primitives |= nested.primitives
            self.dtypes |= nested.dtypes
            self.has_wide_draws |= nested.has_wide_draws
            self.work += nested.work
            return nested
        if isinstance(value, tuple | list):
            return tuple(map(self._parameter, value))
        if isinstance(value, np.ndarray | jax.Array):
            return _constant(value)
        try:
            hash(value)
        except TypeError:
            return _identity(value)
        return _identity(value) if callable(value) else value


def _work_of(equation: Any, nested: int) -> int:
    trips = _USUAL_TRIPS if equation.primitive.name == "while" else equation.params.get("length", 1)
    atoms = *equation.invars, *equation.outvars
    return int(nested * trips or sum(getattr(atom.aval, "size", 0) for atom in atoms))


def _literal(atom: Any) -> Hashable:
    return atom.aval, np.asarray(atom.val, atom.aval.dtype).tobytes()


def _constant(value: object) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    return digest(value if isinstance(value, jax.Array) else np.asarray(value))


class _Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _identity(thing: object, depth: int = _MAX_DEPTH) -> Hashable:
    """Of a callable or unhashable parameter of an equation, such as a callback.

    A reused program keeps calling the callback that it was compiled with, so two are equal only if
    they are sure to behave alike.
    """
    if isinstance(thing, str | int | float | types.MethodType | jax.tree_util.PyTreeDef):
        return type(thing).__name__, thing
    if not depth or (parts := _wrapper_parts(thing)) is None:
        return _Same(thing)
    return type(thing), *(_identity(part, depth - 1) for part in parts)


def _wrapper_parts(thing: object) -> list[object] | None:
    """Returns the parts that determine a function, a wrapper or a tuple, and None for the rest."""
    if isinstance(thing, tuple):
        return list(thing)
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, tuple(thing.keywords.items())]
    if isinstance(thing, types.FunctionType):
        defaults = thing.__defaults__, tuple((thing.__kwdefaults__ or {}).items())
        cells = thing.__closure__ or ()  # a user's callback may assign to these variables
        held = map(_contents, cells) if package_of(thing) in _TRUSTED_PACKAGES else cells
        return [thing.__code__, thing.__globals__, defaults, *held]
    if dataclasses.is_dataclass(thing) and package_of(type(thing)) in _TRUSTED_PACKAGES:
        return [getattr(thing, field.name) for field in dataclasses.fields(thing)]
    return None


def _contents(cell: types.CellType) -> object:
    value = cell_contents(cell)
    if type(value) is dict:
        return tuple(value.items())
    return tuple(value) if type(value) is list else value
