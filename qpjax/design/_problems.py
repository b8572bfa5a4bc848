"""The user's `build`, compiled once, as a map from a vector to a list of problems."""

import reprlib
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.extend
import numpy as np
from jaxtyping import Array, PyTree

from qpjax._accuracy.smoothing import warn_of_smoothing
from qpjax._numerics.trees import Leaves, Mask, select, to_numpy
from qpjax._problem.checks import require_valid
from qpjax._problem.cuts import Cuts
from qpjax._problem.etch import Etch
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution.assemble import Problem
from qpjax.design._variables import Variables, Vector

Build = Callable[[PyTree], Problem | Sequence[Problem]]
Solutions = Any  # a Solution, or a list of them: the user knows which from `build`, and a type checker cannot


def _is_problem(item: object) -> bool:
    return isinstance(item, tuple | list) and list(map(type, item)) in ([Stack, PlaneWave], [Etch, PlaneWave])


class Problems:
    """What `build` makes of each point.

    Attributes:
        masks: for each problem, the leaves that depend on the parameters.
        kinds: for each problem, the number of its kind. Problems of one kind share a resolution.
    """

    def __init__(self, build: Build, variables: Variables, start: Vector) -> None:
        self.variables, self._build, self._start = variables, build, start
        jaxpr, (outlines, is_list) = jax.make_jaxpr(self._listed, return_shape=True)(variables.lower)
        is_moving, self._is_list = iter(_moving_outputs(jaxpr.jaxpr)), bool(is_list)
        self.masks: list[Mask] = [tuple(next(is_moving) for _ in jax.tree.leaves(one)) for one in outlines]
        kinds: dict[Hashable, int] = {}
        self.kinds = [kinds.setdefault(jax.tree.structure(stack), len(kinds)) for stack, _ in outlines]
        self._built = jax.jit(self.traced)
        self.pull_back = jax.jit(lambda x, cotangents: jax.vjp(self._moving, x)[1](cotangents)[0])
        self.tangents = jax.jit(lambda x: jax.vmap(jax.linearize(self._moving, x)[1])(np.eye(len(x))))

    def at(self, x: Vector) -> list[Problem]:
        """Return the problems at a point, or raise a ValueError if one is impossible."""
        problems = to_numpy(self._built(x))
        try:
            for problem in problems:
                require_valid(*problem)
        except ValueError:
            self._build(self.variables.params(x))  # a constructor that is given concrete values names the cause
            raise
        return problems

    def warn_of_smoothing(self, x: Vector, tol: float) -> None:
        """Warn as a solve would. Only stacks that are built from concrete values know how they were smoothed."""
        if any(any(stack._faces.orders) for stack, _ in self.at(x)):
            warn_of_smoothing((stack for stack, _ in self.traced(x)), tol)

    def as_given(self, items: list) -> Solutions:
        """Return the list, or its one item if `build` gives no list."""
        return items if self._is_list else items[0]

    def traced(self, x: Vector | Array) -> list[Problem]:
        """Return the problems straight from `build`, so that they may be differentiated."""
        return self._listed(x)[0]

    def _listed(self, x: Vector | Array) -> tuple[list[Problem], tuple[None, ...]]:
        """Return the problems, and a tuple that is empty unless `build` gave a list."""
        built: PyTree = self._build(self.variables.params(x))
        items = [built] if _is_problem(built) else built
        if not (isinstance(items, tuple | list) and items and all(map(_is_problem, items))):
            raise ValueError(
                f"`build` must return (stack, wave), or a list of such pairs, but returned {reprlib.repr(built)}."
            )
        cut = lambda j, stack: stack.cut(self._first_cuts[j]) if isinstance(stack, Etch) else stack
        return [(cut(j, stack), wave) for j, (stack, wave) in enumerate(items)], (None,) * (items is built)

    @cached_property
    def _first_cuts(self) -> list[Cuts | None]:
        """How each etch cuts its stack at the start, and so for the whole design."""
        with jax.ensure_compile_time_eval():
            return [stack._cuts for stack, _ in self.traced(self._start)]

    def _moving(self, x: Vector | Array) -> list[Leaves]:
        return [select(problem, mask) for problem, mask in zip(self._built(x), self.masks)]


def _moving_outputs(jaxpr: jax.extend.core.Jaxpr) -> list[bool]:
    """Return which outputs of a traced function depend on its arguments."""
    moving = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if not moving.isdisjoint(map(id, equation.invars)):
            moving.update(map(id, equation.outvars))
    return [id(output) in moving for output in jaxpr.outvars]
