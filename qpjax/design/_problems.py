"""The user's `build`, compiled once, as a map from a vector to a list of problems."""

import reprlib
from collections.abc import Hashable

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from qpjax._accuracy.smoothing import warn_of_smoothing
from qpjax._numerics.trees import to_numpy
from qpjax._problem.checks import require_valid
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax.design._derivatives import Build, Leaves, Mask, Problem, select
from qpjax.design._objectives import Solutions
from qpjax.design._variables import Variables, Vector


def _is_problem(item: object) -> bool:
    return isinstance(item, tuple | list) and [type(part) for part in item] == [Stack, PlaneWave]


class Problems:
    """What `build` makes of each point.

    Attributes:
        masks: for each problem, the leaves that depend on the parameters.
        kinds: for each problem, the number of its kind. Problems of one kind share a resolution.
    """

    def __init__(self, build: Build, variables: Variables) -> None:
        self.variables, self._build = variables, build
        self.masks: list[Mask] = []
        self.kinds: list[int] = []
        self._find_moving()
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
        built: PyTree = self._build(self.variables.params(x))
        self._is_list = not _is_problem(built)
        items = built if self._is_list else [built]
        if not (isinstance(items, tuple | list) and items and all(map(_is_problem, items))):
            raise ValueError(
                f"`build` must return (stack, wave), or a list of such pairs, but returned {reprlib.repr(built)}."
            )
        return [(stack, wave) for stack, wave in items]

    def _moving(self, x: Vector | Array) -> list[Leaves]:
        return [select(problem, mask) for problem, mask in zip(self._built(x), self.masks)]

    def _find_moving(self) -> None:
        """Trace `build` once. The leaves that do not depend on the parameters have symbolic zeros for tangents."""
        inspected = jax.custom_jvp(lambda problems, x: x)

        def note(primals: tuple[list[Problem], Array], tangents: PyTree) -> tuple[Array, Array]:
            kinds: dict[Hashable, int] = {}
            self.kinds = [kinds.setdefault(jax.tree.structure(stack), len(kinds)) for stack, _ in primals[0]]
            self.masks = [tuple(not isinstance(t, SymbolicZero) for t in jax.tree.leaves(one)) for one in tangents[0]]
            return primals[1], tangents[1]

        inspected.defjvp(note, symbolic_zeros=True)
        jax.eval_shape(lambda x: jax.jvp(lambda x: inspected(self.traced(x), x), (x,), (x,)), self.variables.lower)
