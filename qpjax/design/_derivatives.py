"""The solver and its derivatives, compiled apart from the user's `build` and objective.

So one compilation serves every like problem in a list, every start and every objective. Only the leaves that the
parameters move are differentiated: derivatives by the others cost time, and are infinite at an anomaly.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from qpjax._accuracy.resolution import Resolution
from qpjax._numerics.programs import Effort, program
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution.assemble import solution_at
from qpjax._solution.solution import Solution
from qpjax._solver.sections.curved import Start

Problem = tuple[Stack, PlaneWave]
Build = Callable[[PyTree], Problem | Sequence[Problem]]
Mask = tuple[bool, ...]  # one entry for each leaf of a pytree
Leaves = list[Array]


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


def _solver(
    problem: Problem, resolution: Resolution, mask: Mask, start: Start | None
) -> Callable[[Leaves], tuple[Leaves, Solution]]:
    def of_moving(moving: Leaves) -> tuple[Leaves, Solution]:
        stack, wave = substitute(problem, mask, moving)
        solution = solution_at(stack, wave, resolution, True, start)
        return select(solution, inexact(solution)), solution

    return of_moving


@program(Effort.FULL)
def solve_with_pullback(problem: Problem, resolution: Resolution, mask: Mask, start: Start) -> tuple[Solution, PyTree]:
    """Return the solution, and a pytree that holds the equations for `pull_back`."""
    _, pullback, solution = jax.vjp(_solver(problem, resolution, mask, start), select(problem, mask), has_aux=True)
    return solution, pullback


@program(Effort.FULL)
def pull_back(pullback: PyTree, cotangents: Leaves) -> Leaves:
    """Return the cotangents of a problem's moving leaves, from those of its solution's inexact ones."""
    return pullback(cotangents)[0]


@program(Effort.FULL)
def solve_with_tangents(
    problem: Problem, resolution: Resolution, mask: Mask, tangents: Leaves
) -> tuple[Solution, Leaves]:
    """Return the solution, and the tangents of its inexact leaves for each direction along the leading axis."""
    _, push, solution = jax.linearize(_solver(problem, resolution, mask, None), select(problem, mask), has_aux=True)
    return solution, jax.lax.map(push, tangents) if tangents else []
