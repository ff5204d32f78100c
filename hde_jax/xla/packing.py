"""A pytree whose small arrays lie in one array of machine words.

A call of a compiled function costs about five microseconds for every array that goes in or out,
and a run has nearly a hundred. With a call for each turn, that would outweigh a cheap objective.
"""

import dataclasses
import functools
import math
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hde_jax.checks import is_traced
from hde_jax.trees import AnyArray, Tree

_LARGEST_PACKED = 2**13  # elements; merging more would cost more than it saves


class _Place(NamedTuple):
    """Where a leaf lies among the words."""

    start: int
    stop: int
    shape: tuple[int, ...]
    dtype: np.dtype


@dataclasses.dataclass(frozen=True)
class _Form:
    """Equal forms are one object, so that a call compares them quickly."""

    structure: Any
    places: tuple[_Place | None, ...]  # None for a leaf that stays apart

    def __reduce__(self) -> tuple[object, ...]:
        return _form, (self.structure, self.places)

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.structure, self.places))

    def __hash__(self) -> int:
        return self._hash


@functools.lru_cache(maxsize=256)
def _form(structure: Any, places: tuple[_Place | None, ...]) -> _Form:
    return _Form(structure, places)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Packed(Generic[Tree]):
    words: Any
    apart: tuple[Array, ...]
    form: _Form = dataclasses.field(metadata={"static": True})


def pack(tree: Tree, *, merges: bool = True) -> Packed[Tree]:
    """With NumPy, unless a leaf is traced. Without `merges`, only comparisons become quicker."""
    leaves, structure = jax.tree.flatten(tree)
    word = np.dtype(jax.dtypes.canonicalize_dtype(int))
    in_program = any(map(is_traced, leaves))
    places: list[_Place | None] = []
    pieces, apart, start = [], [], 0
    for leaf in leaves:
        if in_program and isinstance(leaf, int | float):  # the next program will see an array
            leaf = jnp.asarray(leaf)
        if not merges or not _fits(leaf, word):
            apart.append(leaf)
            places.append(None)
            continue
        array = jnp.asarray(leaf) if in_program else np.asarray(leaf)
        pieces.append(_recast(array.reshape(-1), word))
        places.append(_Place(start, start + array.size, array.shape, array.dtype))
        start += array.size
    words = None if not pieces else lax.concatenate(pieces, 0) if in_program else np.concat(pieces)
    return Packed(words, tuple(apart), _form(structure, tuple(places)))


def unpack(packed: Packed[Tree]) -> Tree:
    """Outside a program, the leaves are NumPy arrays, which may be read-only."""
    return packed.form.structure.unflatten(first_leaves(packed, len(packed.form.places)))


def first_leaves(packed: Packed[Tree], count: int) -> list[Any]:
    words, apart, places = packed.words, iter(packed.apart), packed.form.places[:count]
    if words is None or is_traced(words):
        return [_traced_leaf(words, place) if place else next(apart) for place in places]
    words = np.asarray(words)
    return [
        _recast(words[p.start : p.stop], p.dtype).reshape(p.shape) if p else _view(next(apart))
        for p in places
    ]


def zeros_like(shapes: Tree) -> Tree:
    return jax.tree.map(lambda s: (jnp if _is_key(s) else np).zeros(s.shape, s.dtype), shapes)


def _fits(leaf: object, word: np.dtype) -> bool:
    dtype = getattr(leaf, "dtype", None)
    if not isinstance(dtype, np.dtype) or math.prod(getattr(leaf, "shape", ())) > _LARGEST_PACKED:
        return False
    is_narrow_integer = dtype.kind in "biu" and dtype.itemsize < word.itemsize
    return is_narrow_integer or (dtype.kind in "iuf" and dtype.itemsize == word.itemsize)


def _recast(array: Any, dtype: np.dtype) -> Any:
    """The same bits if the two types are equally wide, and otherwise the same integers."""
    if array.dtype.itemsize != dtype.itemsize:
        return array.astype(dtype)
    if isinstance(array, np.ndarray):
        return array.view(dtype)
    return array if array.dtype == dtype else lax.bitcast_convert_type(array, dtype)


def _traced_leaf(words: jax.Array, place: _Place) -> jax.Array:
    flat = _recast(lax.slice(words, (place.start,), (place.stop,)), place.dtype)
    return lax.reshape(flat, place.shape)


def _view(leaf: Array) -> AnyArray:
    """JAX's random keys have no form in NumPy."""
    return leaf if _is_key(leaf) else np.asarray(leaf)


def _is_key(leaf: object) -> bool:
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)
