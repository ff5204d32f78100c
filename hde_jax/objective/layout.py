"""Users' parameter structures, and the flat vectors that algorithms see."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hde_jax.checks import UntraceableError, is_traced
from hde_jax.fingerprint import digest
from hde_jax.trees import SORTED_BY_JAX, AnyArray, PyTree

ArrayT = TypeVar("ArrayT", bound=AnyArray)  # where the result is of the argument's kind
Keys: TypeAlias = tuple[Any, ...]


def _identity(thing: object) -> Hashable:
    """Returns the key by which options and constants are compared.

    A result carries the layout of the first equal call that was compiled. So plain values and
    arrays are compared by content, and all other objects by `id`.
    """
    if type(thing) is tuple:
        return tuple(map(_identity, thing))
    if thing is None or type(thing) in (str, bytes, bool, int, float, complex):
        return repr(thing)
    if isinstance(thing, np.generic | jax.Array) and not is_traced(thing):
        return digest(thing)
    return id(thing), digest(thing) if isinstance(thing, np.ndarray | list) else None


@dataclasses.dataclass(frozen=True)
class Whole:
    """The kind of an `Integer` leaf, whose coordinates reach the user as integers."""

    def value(self, coordinates: AnyArray) -> int | AnyArray:
        if isinstance(coordinates, np.ndarray):
            coordinates = np.where(np.isnan(coordinates), 0, coordinates)  # of a fit with no data
            return int(coordinates) if coordinates.ndim == 0 else coordinates.astype(int)
        return coordinates.astype(int)


class _Objects:
    """A user's objects, made hashable so that they can be a static part of a program."""

    def __init__(self, objects: Any) -> None:
        self.objects, self._identity = objects, _identity(objects)

    def lasting_parts(self) -> object:
        return self.objects

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and bool(self._identity == other._identity)


class Constant(_Objects):
    """A leaf with no coordinates, such as a model's activation function."""

    def value(self, coordinates: AnyArray) -> object:
        return self.objects


class Options(_Objects):
    """The kind of a `Choice` leaf, which is one-hot encoded with a coordinate for each option."""

    def table(self) -> np.ndarray | None:
        """Returns the options as one array, or None unless they are numeric and of one shape."""
        if not all(
            isinstance(o, int | float | complex) or hasattr(o, "dtype") for o in self.objects
        ):
            return None
        if len(set(map(np.shape, self.objects))) > 1:
            return None
        table = np.array(self.objects)
        return table if table.dtype.kind in "biufc" else None

    def value(self, coordinates: AnyArray) -> object:
        if is_traced(coordinates):
            return jnp.asarray(self._traceable_table())[jnp.argmax(coordinates, -1)]
        index = np.argmax(np.asarray(coordinates), -1)
        if index.ndim == 0:
            return self.objects[index]
        table = self.table()
        return (np.fromiter(self.objects, object) if table is None else table)[index]

    def coordinates(self, name: str, given: Any) -> AnyArray:
        """Returns the one-hot encoding of an option, or of several along a leading axis."""
        if is_traced(given):
            table = jnp.asarray(self._traceable_table(), given.dtype)
            own_axes = tuple(range(1 - table.ndim, 0))
            pair = (
                jnp.expand_dims(given, -table.ndim),
                table[(None,) * (given.ndim + 1 - table.ndim)],
            )
            return jnp.equal(*pair).all(own_axes).astype(float)
        indices: Any = self.index(given)
        if indices is None and not isinstance(given, str) and np.iterable(given):
            indices = [self.index(item) for item in given]
        if None in np.ravel(indices) or np.size(indices) == 0:
            raise ValueError(f"{name} is {given!r}. Pass one of the options {self.objects!r}.")
        return np.eye(len(self.objects))[indices]

    def index(self, given: object) -> int | None:
        for matches in (lambda option: option is given, lambda option: _equal(option, given)):
            for index, option in enumerate(self.objects):
                if matches(option):
                    return index
        return None

    def _traceable_table(self) -> np.ndarray:
        table = self.table()
        if table is None:
            raise UntraceableError(
                f"JAX cannot trace the options of Choice({list(self.objects)!r:.200}): they are "
                "not numbers or arrays of one shape. Choose among numbers, or use the options "
                "outside jax.jit and jax.vmap, with an objective wrapped in hde_jax.External."
            )
        return table


def _equal(option: Any, given: Any) -> bool:
    if hasattr(option, "dtype") or hasattr(given, "dtype"):
        return np.shape(option) == np.shape(given) and bool(np.all(np.asarray(option) == given))
    return bool(option == given)


LeafKind = Whole | Constant | Options | None


def array_module(*trees: object) -> ModuleType:
    """Returns `jax.numpy` if any leaf is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if any(map(is_traced, jax.tree.leaves(trees))) else np


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Record:
    """Stands in for a dataclass that is not registered as a pytree."""

    fields: dict[str, PyTree]
    kind: type = dataclasses.field(metadata={"static": True})


def is_numbers(node: Any) -> bool:
    """Whether this is a list or tuple of numbers, which counts as one array."""
    if type(node) not in (list, tuple):
        return False
    return all(
        np.isscalar(item) or getattr(item, "ndim", 1) == 0 or is_numbers(item) for item in node
    )


def with_records(tree: PyTree) -> PyTree:
    """Replaces each unregistered dataclass by a `_Record`, so that JAX sees its fields."""

    def convert(leaf: object) -> object:
        if not dataclasses.is_dataclass(leaf) or callable(leaf):
            return leaf
        return _Record(with_records(_children(leaf)), type(leaf))

    return jax.tree.map(convert, tree, is_leaf=is_numbers)


def without_records(tree: PyTree) -> PyTree:
    """Undoes `with_records`."""

    def convert(node: object) -> object:
        if not isinstance(node, _Record):
            return node
        instance: object = object.__new__(node.kind)  # __post_init__ may not expect traced values
        for name, value in without_records(node.fields).items():
            object.__setattr__(instance, name, value)
        return instance

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, _Record))


def _children(node: Any) -> dict[Any, Any]:
    if dataclasses.is_dataclass(node):
        return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    if isinstance(node, list | tuple):
        return dict(enumerate(node))
    return node if isinstance(node, dict) else {}


def key_orders(node: Any, steps: Keys = ()) -> Iterator[tuple[Keys, Keys]]:
    """The way to each dict whose keys JAX sorts into another order, and those keys."""
    if type(node) in SORTED_BY_JAX and list(node) != sorted(node):
        yield steps, tuple(node)
    for step, child in _children(node).items():
        yield from key_orders(child, (*steps, step))


def matched(structure: Any, name: str, tree: PyTree, opens_dataclasses: bool = True) -> list[Any]:
    """What the tree has in the place of each leaf of the bounds."""
    try:
        return list(structure.flatten_up_to(with_records(tree) if opens_dataclasses else tree))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name}={tree!r} does not match the bounds. Give it their structure: {structure}."
        ) from None


def indexed(name: str, index: tuple[int, ...]) -> str:
    return f"{name}{list(index)}" if index else name


def real_array(name: str, value: object) -> Any:
    xp = array_module(value)
    try:
        array = xp.asarray(value)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and None not in array):
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name}={value!r} is not valid. Pass a rectangular array of real numbers.")


@dataclasses.dataclass(frozen=True)
class Layout:
    """The map between the user's structure of parameters and a flat vector.

    For each leaf it holds the shape of its coordinates, its path and its kind.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    paths: tuple[str, ...]
    kinds: tuple[LeafKind, ...]
    key_orders: tuple[tuple[Keys, Keys], ...] = ()

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        return self.paths == ("",) and len(self.shapes[0]) == 1 and self.kinds == (None,)

    @functools.cached_property
    def choices(self) -> list[tuple[slice, Options]]:
        """The coordinates and the options of each `Choice`."""
        pairs = zip(self.spans(), self.kinds, strict=True)
        return [(span, kind) for span, kind in pairs if isinstance(kind, Options)]

    @functools.cached_property
    def anonymous(self) -> "Layout":
        """The layout without names or shapes, so that problems of one size share their programs."""
        starts = {span.start: len(options.objects) for span, options in self.choices}
        edges = sorted({0, self.dim, *starts, *(span.stop for span, _ in self.choices)})
        shapes = tuple((stop - start,) for start, stop in itertools.pairwise(edges))
        kinds = [Options(tuple(range(starts[e]))) if e in starts else None for e in edges[:-1]]
        paths = tuple(f"[{index}]" for index in range(len(shapes)))
        return Layout(jax.tree.structure([0] * len(shapes)), shapes, paths, tuple(kinds))

    def spans(self) -> Iterator[slice]:
        """The slice of the flat vector that each leaf takes."""
        edges = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return itertools.starmap(slice, itertools.pairwise(edges))

    def check_flat_order(self, name: str, remedy: str) -> None:
        """Refuses an argument that goes by position if JAX has reordered the bounds' keys."""
        if self.key_orders:
            raise ValueError(
                f"{name} goes by position, but JAX sorts the bounds' keys: "
                f"{', '.join(self.paths)}. Write the bounds in that order, or {remedy}."
            )

    def coordinate(self, index: int) -> str:
        """Returns a flat coordinate's name as a user writes it, such as `x['weights'][0, 2]`."""
        leaves = zip(self.paths, self.shapes, self.spans(), strict=True)
        path, shape, span = next(leaf for leaf in leaves if index < leaf[2].stop)
        return indexed(f"x{path}", tuple(map(int, np.unravel_index(index - span.start, shape))))

    def join(self, name: str, leaves: Sequence[AnyArray]) -> AnyArray:
        """Broadcasts one array to each leaf's shape, and concatenates them to a vector [D]."""
        xp = array_module(leaves)
        try:
            full = [xp.broadcast_to(a, shape) for a, shape in zip(leaves, self.shapes, strict=True)]
        except ValueError:
            raise self._shape_error(name, leaves) from None
        return xp.concatenate([leaf.reshape(-1) for leaf in full] or [np.zeros(0)])

    def flatten(self, name: str, tree: PyTree) -> AnyArray:
        """Returns the vector [D] for a tree of numbers in the structure of the bounds."""
        pairs = zip(self._leaves(name, tree), self.kinds, strict=True)
        leaves = [real_array(name, 0 if isinstance(k, Constant) else leaf) for leaf, k in pairs]
        return self.join(name, leaves)

    def flatten_points(self, name: str, tree: PyTree) -> AnyArray:
        """Returns [n, D] for one point, or for several that are stacked along a leading axis."""
        leaves, shapes = [], []
        given = self._leaves(name, tree)
        for leaf, shape, path, kind in zip(given, self.shapes, self.paths, self.kinds, strict=True):
            if isinstance(kind, Options):
                leaf = kind.coordinates(name + path, leaf)
            if not isinstance(kind, Constant):
                leaves.append(real_array(name, leaf))
                shapes.append(shape)
        if self.shapes == ((1,),) and leaves[0].ndim == 0:
            leaves = [leaves[0][None]]
        leading = leaves[0].shape[: max(0, leaves[0].ndim - len(shapes[0]))]
        expected = [leading + shape for shape in shapes]
        if len(leading) > 1 or 0 in leading or [leaf.shape for leaf in leaves] != expected:
            raise self._shape_error(name, leaves)
        columns = [leaf.reshape(math.prod(leading), -1) for leaf in leaves]
        return array_module(leaves).concatenate(columns, axis=1)

    def unflatten(self, points: AnyArray) -> PyTree:
        """Gives decoded points [..., D] the user's structure. Leading axes stay in front."""
        if self.is_vector:
            return points
        leaves = []
        parts: Sequence[AnyArray]
        if is_traced(points):  # in a gradient, each slice would be padded to the whole vector
            parts = jax.lax.split(points, list(map(math.prod, self.shapes)), points.ndim - 1)
        else:
            parts = [points[..., span] for span in self.spans()]
        for part, shape, kind in zip(parts, self.shapes, self.kinds, strict=True):
            coordinates = part.reshape(points.shape[:-1] + shape)
            leaves.append(coordinates if kind is None else kind.value(coordinates))
        tree = self.structure.unflatten(leaves)
        return self.in_order(tree if self.choices else without_records(tree))  # not to copy options

    def in_order(self, tree: PyTree) -> PyTree:
        """Gives a new tree the user's order of keys, on which `a, b = p.values()` relies."""
        for steps, keys in self.key_orders:
            node = tree
            for step in steps:
                node = _children(node)[step]
            node.update({key: node.pop(key) for key in keys})
        return tree

    def _leaves(self, name: str, tree: PyTree) -> list[Any]:
        # An option may be a dataclass, and a list of bounds that holds one takes any sequence.
        is_row = self.choices and isinstance(tree, tuple | np.ndarray) and self.paths != ("",)
        return matched(self.structure, name, list(tree) if is_row else tree, not self.choices)

    def _shape_error(self, name: str, leaves: Sequence[AnyArray]) -> ValueError:
        found = ", ".join(str(leaf.shape) for leaf in leaves)
        wanted = ", ".join(map(str, self.shapes))
        return ValueError(f"{name} has shape {found}. Match the bounds, which have shape {wanted}.")
