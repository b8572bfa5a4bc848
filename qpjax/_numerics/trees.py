"""Pytrees of arrays that share a leading axis."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


def pick(tree: Tree, index: Any) -> Tree:
    """Return the tree with each leaf indexed along its first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def zeros_like(shapes: Tree) -> Tree:
    """Return zeros for a tree of arrays, or of their shapes."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
