"""A user's function with its arguments, which can be traced or called on concrete values."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from hde_jax.algorithms.randomness import as_key
from hde_jax.objective.auxiliary import split
from hde_jax.objective.space import Space
from hde_jax.objective.tracing.computation import Traced, exact_products, trace
from hde_jax.objective.tracing.functions import (
    Noisy,
    call_traced,
    is_data,
    real_values,
    several_values,
    untraceable,
)
from hde_jax.trees import SORTED_BY_JAX, AnyArray, PyTree

Selector = Callable[[object], bool]  # whether a leaf is traced


def point_and_key(dim: int, dtype: DTypeLike) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
    """The shapes of a traced objective's inputs. A constraint takes only the first."""
    return jax.ShapeDtypeStruct((dim,), dtype), jax.ShapeDtypeStruct((2,), np.uint32)


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """A function of a flat, decoded point.

    An objective also takes a key, and returns a scalar unless it stands for several objectives. In
    any other role it returns a vector.
    """

    role: str
    fun: Callable[..., object]
    args: tuple[object, ...]
    space: Space
    is_several: bool = False
    has_aux: bool = False

    @property
    def inputs(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        shapes = point_and_key(self.space.dim, self.space.dtype)
        return shapes if self.role == "objective" else shapes[:1]

    @property
    def keys(self) -> tuple[np.ndarray, ...]:
        """A zero key for an objective, and nothing for other roles."""
        return tuple(np.zeros(key.shape, key.dtype) for key in self.inputs[1:])

    def leaves(self, selects: Selector) -> list[object]:
        return select((self.fun, self.args), selects)

    def trace(self, selects: Selector) -> Traced:
        """Traces the function, with the selected leaves of it and its arguments as data."""

        def call(values: list[object], point: Array, *key: Array) -> PyTree:
            fun, args = _copy_arrays(replace((self.fun, self.args), selects, values))
            count = _count_leaves(args)
            returned = call_traced(self.role, fun, *self._arguments(args, point, *key))
            if _count_leaves(args) > count:  # these are copies, so a log would be lost
                raise untraceable(self.role, self.fun, "it adds to its args.")
            value, aux = split(returned) if self.has_aux else (returned, None)
            value = self._values(value, jnp).astype(point.dtype)
            return value if aux is None else (value, aux)

        leaves = [as_input(leaf) for leaf in self.leaves(selects)]
        return trace(call, leaves, *self.inputs)

    def plain_values(self, point: AnyArray, *, with_aux: bool = False) -> np.ndarray:
        """What the function gives for the caller's own arguments, in the form of `one_by_one`."""
        fun, args = _copy_arrays((self.fun, self.args))
        with np.errstate(all="ignore"), exact_products():
            returned = fun(*self._arguments(args, point.copy(), *self.keys))
        value, aux = split(returned) if self.has_aux else (returned, None)
        values = np.asarray(self._values(value, np), float)
        if aux is None or not with_aux:
            return values
        return np.concatenate([np.ravel(leaf).real for leaf in jax.tree.leaves((values, aux))])

    def _arguments(
        self, args: tuple[object, ...], point: AnyArray, *key: Any
    ) -> tuple[object, ...]:
        noise = map(as_key, key) if isinstance(self.fun, Noisy) else ()
        return self.space.layout.unflatten(point), *noise, *args

    def _values(self, returned: object, xp: ModuleType) -> Any:
        if self.is_several:
            return several_values(returned, xp)
        if self.role == "objective":
            return real_values(self.role, returned, xp).reshape(())
        return real_values(self.role, returned, xp, size=None)


def is_table(leaf: object) -> bool:
    """Whether it is from pandas or the like."""
    return hasattr(leaf, "to_numpy") and not isinstance(leaf, type)


def is_array_or_number(leaf: object) -> bool:
    """Subclasses of arrays, such as `np.matrix`, have their own arithmetic and do not count."""
    is_subclass = isinstance(leaf, np.ndarray) and type(leaf) not in (np.ndarray, np.memmap)
    return is_data(leaf) and not is_subclass


def is_convertible(leaf: Any) -> bool:
    """Whether it can be traced at all, though perhaps with another meaning."""
    if is_table(leaf):
        return is_data(leaf.to_numpy())
    return is_data(leaf) and not isinstance(leaf, np.ma.MaskedArray)


def is_never(leaf: object) -> bool:
    return False


def select(tree: PyTree, selects: Selector) -> list[object]:
    found: list[object] = []

    def note(leaf: object) -> object:
        if selects(leaf):
            found.append(leaf)
        return leaf

    _map_leaves(note, tree)
    return found


def as_input(leaf: Any) -> object:
    """Converts a selected leaf to a form that JAX accepts."""
    leaf = leaf.to_numpy(copy=True) if is_table(leaf) else leaf
    if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu":
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        if dtype != leaf.dtype and (leaf.astype(dtype) != leaf).any():
            raise ValueError(
                f"args hold integers from {leaf.min()} to {leaf.max()}, which would wrap round in "
                f"{dtype}. Compute in float64, or rescale them."
            )
    return np.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf


def replace(tree: PyTree, selects: Selector, values: Sequence[object]) -> PyTree:
    """Returns the tree with `values` in place of the selected leaves."""
    if not values:
        return tree
    remaining = iter(values)
    return _map_leaves(lambda leaf: next(remaining) if selects(leaf) else leaf, tree)


def _count_leaves(tree: PyTree) -> int:
    return len(select(tree, lambda _: True))


def _copy_arrays(tree: PyTree) -> PyTree:
    """Copies NumPy's arrays and tables, so that `t -= t[0]` cannot change the caller's."""

    def is_mutable(leaf: object) -> bool:
        return isinstance(leaf, np.ndarray) or is_table(leaf)

    return replace(tree, is_mutable, [copy.copy(leaf) for leaf in select(tree, is_mutable)])


def _map_leaves(change: Callable[[object], object], node: PyTree) -> PyTree:
    """Like `jax.tree.map`, but dicts keep their order, and dataclasses all their attributes."""
    if type(node) in SORTED_BY_JAX:
        mapping = copy.copy(node)
        mapping.update({key: _map_leaves(change, value) for key, value in node.items()})
        return mapping
    if not jax.tree_util.all_leaves([node]):
        # Only the first node that JAX asks about, which is this one, is opened.
        answers = iter([False])
        children, structure = jax.tree.flatten(node, is_leaf=lambda _: next(answers, True))
        return jax.tree.unflatten(structure, [_map_leaves(change, child) for child in children])
    if dataclasses.is_dataclass(node) and not callable(node):
        record = copy.copy(node)
        for field in dataclasses.fields(node):
            if hasattr(node, field.name):
                object.__setattr__(
                    record, field.name, _map_leaves(change, getattr(node, field.name))
                )
        return record
    return change(node)
