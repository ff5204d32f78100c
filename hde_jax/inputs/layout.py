"""Users' parameter structures, and the flat vectors that algorithms see."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hde_jax.checks import is_traced


def array_module(*trees: Any) -> Any:
    """NumPy unless something is traced: outside `jit`, every `jnp` call would compile."""
    return jnp if any(map(is_traced, jax.tree.leaves(trees))) else np


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Record:
    """Stands in for a dataclass that is not registered as a pytree."""

    fields: dict[str, Any]
    kind: type = dataclasses.field(metadata={"static": True})


def is_numbers(node: Any) -> bool:
    """Plain lists and tuples of numbers are arrays, not containers of scalars."""
    if type(node) not in (list, tuple):
        return False
    return all(
        np.isscalar(item) or getattr(item, "ndim", 1) == 0 or is_numbers(item) for item in node
    )


def with_records(tree: Any, is_leaf: Any = is_numbers) -> Any:
    def convert(leaf: Any) -> Any:
        if not dataclasses.is_dataclass(leaf) or callable(leaf):
            return leaf
        fields = {field.name: getattr(leaf, field.name) for field in dataclasses.fields(leaf)}
        return _Record(with_records(fields, is_leaf), type(leaf))

    return jax.tree.map(convert, tree, is_leaf=is_leaf)


def without_records(tree: Any) -> Any:
    def convert(node: Any) -> Any:
        if not isinstance(node, _Record):
            return node
        instance: Any = object.__new__(node.kind)  # __post_init__ may not expect traced values
        for name, value in without_records(node.fields).items():
            object.__setattr__(instance, name, value)
        return instance

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, _Record))


def _has_unsorted_keys(node: Any) -> bool:
    if type(node) is dict and list(node) != sorted(node):
        return True
    if dataclasses.is_dataclass(node):
        node = [getattr(node, field.name) for field in dataclasses.fields(node)]
    children = node.values() if isinstance(node, dict) else node
    return isinstance(node, dict | list | tuple) and any(map(_has_unsorted_keys, children))


def real_array(name: str, value: Any) -> Any:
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
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    paths: tuple[str, ...]
    is_reordered: bool = dataclasses.field(default=False, compare=False)

    @classmethod
    def of(cls, lower: Any, upper: Any) -> "Layout":
        entries, structure = jax.tree.flatten_with_path(with_records(lower), is_leaf=is_numbers)
        paths = tuple(jax.tree_util.keystr(path).replace(".fields", "") for path, _ in entries)
        bare = cls(structure, (), paths)
        shapes = []
        sides = bare.leaves("lower", lower), bare.leaves("upper", upper)
        for path, low, high in zip(paths, *sides, strict=True):
            try:
                shapes.append(np.broadcast_shapes(low.shape, high.shape))
            except ValueError:
                raise ValueError(
                    f"bounds for x{path}: lower has shape {low.shape} and upper {high.shape}. "
                    "Give both the same shape."
                ) from None
        return cls(structure, tuple(shapes), paths, _has_unsorted_keys(lower))

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        return self.paths == ("",) and len(self.shapes[0]) == 1

    def check_flat_order(self, name: str, remedy: str) -> None:
        """For an argument that lists the coordinates by position."""
        if self.is_reordered:
            raise ValueError(
                f"{name} goes by position, but JAX sorts the bounds' keys: "
                f"{', '.join(self.paths)}. Write the bounds in that order, or {remedy}."
            )

    def coordinate(self, index: int) -> str:
        """How a user would write a flat coordinate, such as `x['weights'][0, 2]`."""
        for path, shape in zip(self.paths, self.shapes, strict=True):
            if index < math.prod(shape):
                position = ", ".join(map(str, np.unravel_index(index, shape))) if shape else ""
                return f"x{path}[{position}]" if position else f"x{path}"
            index -= math.prod(shape)
        raise IndexError(index)

    def leaves(self, name: str, tree: Any) -> list[Any]:
        try:
            leaves = self.structure.flatten_up_to(with_records(tree))
        except (TypeError, ValueError):
            raise ValueError(
                f"{name}={tree!r} does not match the bounds. Give it their structure: "
                f"{self.structure}."
            ) from None
        return [real_array(name, leaf) for leaf in leaves]

    def flatten(self, name: str, tree: Any) -> Any:
        """One vector [D] from a tree whose leaves broadcast to this layout's."""
        leaves = self.leaves(name, tree)
        xp = array_module(leaves)
        try:
            full = [xp.broadcast_to(a, shape) for a, shape in zip(leaves, self.shapes, strict=True)]
        except ValueError:
            raise self._shape_error(name, leaves) from None
        return xp.concatenate([leaf.reshape(-1) for leaf in full])

    def flatten_points(self, name: str, tree: Any) -> Any:
        """[n, D] from one point, or from several that are stacked along a leading axis."""
        leaves = self.leaves(name, tree)
        if self.shapes == ((1,),) and leaves[0].ndim == 0:
            leaves = [leaves[0][None]]
        leading = leaves[0].shape[: max(0, leaves[0].ndim - len(self.shapes[0]))]
        expected = [leading + shape for shape in self.shapes]
        if len(leading) > 1 or 0 in leading or [leaf.shape for leaf in leaves] != expected:
            raise self._shape_error(name, leaves)
        columns = [leaf.reshape(math.prod(leading), -1) for leaf in leaves]
        return array_module(leaves).concatenate(columns, axis=1)

    def unflatten(self, points: Any) -> Any:
        """The user's structure from [..., D]; leading axes stay in front."""
        if self.is_vector:
            return points
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(points[..., start:stop].reshape(points.shape[:-1] + shape))
            start = stop
        return without_records(self.structure.unflatten(leaves))

    def _shape_error(self, name: str, leaves: list[Any]) -> ValueError:
        found = ", ".join(str(leaf.shape) for leaf in leaves)
        wanted = ", ".join(map(str, self.shapes))
        return ValueError(f"{name} has shape {found}. Match the bounds, which have shape {wanted}.")
