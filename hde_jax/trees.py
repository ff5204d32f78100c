"""Whole pytrees as values."""

from collections import defaultdict
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree: TypeAlias = Any  # nested containers of arrays, whose structure is known only at run time
AnyArray: TypeAlias = Array | np.ndarray  # for code that runs in and outside programs
Tree = TypeVar("Tree")

SORTED_BY_JAX = dict, defaultdict  # the mappings whose order of keys a pytree loses


def choose(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`chosen` if the condition holds, else `otherwise`, leaf by leaf."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def choose_rows(flags: Array, chosen: Tree, other: Tree) -> Tree:
    """`choose`, with a flag for each entry of the leading axis."""
    return jax.tree.map(
        lambda a, b: jnp.where(flags.reshape((-1,) + (1,) * (a.ndim - 1)), a, b), chosen, other
    )


def tree_rows(tree: Tree, rows: Any) -> Tree:
    """Every leaf indexed along its leading axis, as for one run of several."""
    return jax.tree.map(lambda array: array[rows], tree)


def by_name(tree: PyTree) -> dict[str, Any]:
    """The leaves by their paths, such as `search/population`, which name the arrays in a file."""
    entries = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in entries}
