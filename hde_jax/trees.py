"""Whole pytrees as values."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def choose(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`chosen` if the condition holds, else `otherwise`, leaf by leaf."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)
