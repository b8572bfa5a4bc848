"""The user's `build`, compiled once, as a map from a vector to a list of problems."""

import reprlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qpjax._problem.arrays import to_numpy
from qpjax._problem.checks import require_valid
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax.design._derivatives import Leaves, Mask, Problem, select
from qpjax.design._space import Space, Vector


def _is_problem(item: Any) -> bool:
    return isinstance(item, tuple | list) and [type(part) for part in item] == [Stack, PlaneWave]


class Problems:
    """What `build` makes of each point.

    Attributes:
        masks: for each problem, the leaves that depend on the parameters.
        kinds: for each problem, the number of its kind. Problems of one kind share a resolution.
    """

    def __init__(self, build: Callable[[Any], Any], space: Space) -> None:
        self.space, self._build = space, build
        self.masks: list[Mask] = []
        self.kinds: list[int] = []
        jax.eval_shape(lambda x: jax.jvp(self._survey, (x,), (x,)), space.lower)
        self._built = jax.jit(self._listed)
        self.pull_back = jax.jit(lambda x, cotangents: jax.vjp(self._moving, x)[1](cotangents)[0])
        self.tangents = jax.jit(lambda x: jax.vmap(jax.linearize(self._moving, x)[1])(np.eye(len(x))))

    def at(self, x: Vector) -> list[Problem]:
        """Return the problems at a point, or raise a ValueError if one is impossible."""
        problems = to_numpy(self._built(x))
        for problem in problems:
            require_valid(*problem)
        return problems

    def require_possible(self, x: Vector) -> None:
        """Raise for an impossible start, in the words of the constructor that was given it."""
        try:
            self.at(x)
        except ValueError:
            self._build(self.space.params(x))
            raise

    def as_given(self, items: list[Any]) -> Any:
        """Return the list, or its one item if `build` gives no list."""
        return items if self._is_list else items[0]

    def _listed(self, x: Any) -> list[Problem]:
        built = self._build(self.space.params(x))
        self._is_list = not _is_problem(built)
        items = built if self._is_list else [built]
        if not (isinstance(items, tuple | list) and items and all(map(_is_problem, items))):
            raise ValueError(
                f"`build` must return (stack, wave), or a list of such pairs, but returned {reprlib.repr(built)}."
            )
        return [(stack, wave) for stack, wave in items]

    def _moving(self, x: Any) -> list[Leaves]:
        return [select(problem, mask) for problem, mask in zip(self._built(x), self.masks)]

    def _survey(self, x: Any) -> None:
        """Under `jvp`, just the leaves that depend on `x` are tracers of its own type."""
        kinds: dict[Any, int] = {}
        for stack, wave in self._listed(x):
            self.masks.append(tuple(type(leaf) is type(x) for leaf in jax.tree.leaves((stack, wave))))
            self.kinds.append(kinds.setdefault(jax.tree.structure(stack), len(kinds)))
