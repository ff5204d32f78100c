"""A pytree as a few flat arrays.

A call of a compiled function costs microseconds for every array that goes in or out. With a call
for each turn or generation, that would outweigh a cheap Python objective.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

_LARGEST_PACKED = 2048  # elements; copying more would cost more than it saves


@dataclasses.dataclass(frozen=True, eq=False)
class _Form:
    """Compared by identity, which is quick; `_form` makes equal forms the same object."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], str], ...]  # the shape, and the array that holds it


_form = functools.lru_cache(maxsize=256)(_Form)
_name_of = functools.cache(str)  # NumPy takes microseconds to name a dtype


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    arrays: dict[str, Any]
    form: _Form = dataclasses.field(metadata={"static": True})


def pack(tree: Any, xp: Any = np) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[str, list[Any]] = {}
    places = []
    for index, leaf in enumerate(leaves):
        name = _name_of(leaf.dtype) if leaf.size <= _LARGEST_PACKED else f"leaf {index}"
        groups.setdefault(name, []).append(xp.asarray(leaf).reshape(-1))
        places.append((leaf.shape, name))
    arrays = {name: xp.concatenate(group) for name, group in groups.items()}
    return Packed(arrays, _form(structure, tuple(places)))


def unpack(packed: Packed) -> Any:
    return jax.tree.unflatten(packed.form.structure, leaves_of(packed))


def leaves_of(packed: Packed) -> list[Any]:
    leaves, used = [], dict.fromkeys(packed.arrays, 0)
    for shape, name in packed.form.leaves:
        start, used[name] = used[name], used[name] + math.prod(shape)
        leaves.append(packed.arrays[name][start : used[name]].reshape(shape))
    return leaves
