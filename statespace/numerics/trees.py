"""Trees of arrays."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def choose(condition: Array, first: Tree, second: Tree) -> Tree:
    """The first if the condition holds, and else the second, with no branch."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
