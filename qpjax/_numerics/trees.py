"""Pytrees whose leaves may be NumPy arrays, JAX arrays or tracers."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

Tree = TypeVar("Tree")
Mask = tuple[bool, ...]  # one entry for each leaf of a pytree
Leaves = list[Array]


def is_traced(*values: PyTree) -> bool:
    """Return whether any leaf of `values` is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: PyTree) -> ModuleType:
    """Return `jax.numpy` if any leaf of `values` is a JAX array or tracer, and else `numpy`, which compiles nothing."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def to_numpy(tree: Tree) -> Tree:
    """Return `tree` with its concrete leaves in NumPy, where they stay concrete inside `jit`."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), tree)


def constant(tree: Tree) -> Tree:
    """Return `tree` with no derivative. Unlike `stop_gradient`, it leaves concrete leaves concrete."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def pick(tree: Tree, index: object) -> Tree:
    """Return the tree with each leaf indexed along its first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stacked(trees: Sequence[Tree]) -> Tree:
    """Return like trees as one, along a new first axis of its leaves."""
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)


def map_alike(function: Callable[..., Array], trees: Sequence[PyTree], *shared: PyTree) -> Array:
    """Return `function(tree, *shared)` for each tree, stacked. Those of one structure and shape are traced once."""
    if not is_traced(trees, shared):
        return stacked([function(tree, *shared) for tree in trees])
    groups: dict[tuple, list[int]] = {}
    for i, tree in enumerate(trees):
        groups.setdefault((jax.tree.structure(tree), *map(np.shape, jax.tree.leaves(tree))), []).append(i)
    mapped = jax.vmap(lambda tree: function(tree, *shared))
    found = jnp.concatenate([mapped(stacked([trees[i] for i in group])) for group in groups.values()])
    return found[np.argsort(np.concatenate(list(groups.values())))]


def map_unless_lone(function: Callable[[PyTree], PyTree], batch: PyTree) -> PyTree:
    """Return `jax.lax.map`, but with no loop to compile round a batch of one."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.lax.map(function, batch)
    return jax.tree.map(lambda leaf: leaf[None], function(pick(batch, 0)))


def select(tree: PyTree, mask: Mask) -> Leaves:
    """Return the marked leaves."""
    return [leaf for leaf, marked in zip(jax.tree.leaves(tree), mask, strict=True) if marked]


def substitute(tree: PyTree, mask: Mask, leaves: Sequence[Array]) -> PyTree:
    """Return the pytree with its marked leaves replaced."""
    old, structure = jax.tree.flatten(tree)
    new = iter(leaves)
    return jax.tree.unflatten(
        structure, [next(new) if marked else leaf for leaf, marked in zip(old, mask, strict=True)]
    )


def inexact(tree: PyTree) -> Mask:
    """Return the mask of the leaves that can have a derivative."""
    return tuple(bool(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)) for leaf in jax.tree.leaves(tree))
