"""The solver and its derivatives, compiled apart from the user's `build` and objective.

So one compilation serves every like problem in a list, every start and every objective. Only the leaves that the
parameters move are differentiated: derivatives by the others cost time, and are infinite at an anomaly.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qpjax._accuracy.resolution import Resolution
from qpjax._answer import Start, answer
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution import Solution

Problem = tuple[Stack, PlaneWave]
Mask = tuple[bool, ...]  # one entry for each leaf of a pytree
Leaves = list[Array]


def select(tree: Any, mask: Mask) -> Leaves:
    """Return the marked leaves."""
    return [leaf for leaf, marked in zip(jax.tree.leaves(tree), mask, strict=True) if marked]


def substitute(tree: Any, mask: Mask, leaves: Sequence[Array]) -> Any:
    """Return the pytree with its marked leaves replaced."""
    old, structure = jax.tree.flatten(tree)
    new = iter(leaves)
    return jax.tree.unflatten(
        structure, [next(new) if marked else leaf for leaf, marked in zip(old, mask, strict=True)]
    )


def inexact(tree: Any) -> Mask:
    """Return the mask of the leaves that can have a derivative."""
    return tuple(bool(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)) for leaf in jax.tree.leaves(tree))


def _solver(
    problem: Problem, resolution: Resolution, mask: Mask, start: Start | None
) -> Callable[[Leaves], tuple[Leaves, Solution]]:
    def of_moving(moving: Leaves) -> tuple[Leaves, Solution]:
        stack, wave = substitute(problem, mask, moving)
        solution = answer(stack, wave, resolution, True, start)
        return select(solution, inexact(solution)), solution

    return of_moving


@partial(jax.jit, static_argnames="mask")
def solve_with_pullback(problem: Problem, resolution: Resolution, mask: Mask, start: Start) -> tuple[Solution, Any]:
    """Return the solution, and a pytree that holds the equations for `pull_back`."""
    _, pullback, solution = jax.vjp(_solver(problem, resolution, mask, start), select(problem, mask), has_aux=True)
    return solution, pullback


@jax.jit
def pull_back(pullback: Any, cotangents: Leaves) -> Leaves:
    """Return the cotangents of a problem's moving leaves, from those of its solution's inexact ones."""
    return pullback(cotangents)[0]


@partial(jax.jit, static_argnames="mask")
def solve_with_tangents(
    problem: Problem, resolution: Resolution, mask: Mask, tangents: Leaves
) -> tuple[Solution, Leaves]:
    """Return the solution, and the tangents of its inexact leaves for each direction along the leading axis."""
    _, push, solution = jax.linearize(_solver(problem, resolution, mask, None), select(problem, mask), has_aux=True)
    return solution, jax.lax.map(push, tangents) if tangents else []
