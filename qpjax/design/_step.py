"""One update by an optax optimiser, whose line search uses the solver that is already compiled.

A line search would trace its function, and so compile the solver into every update. Here it gets a table of the points
solved so far instead. When it asks for one that is missing, that point is solved and the update is run again. Updates
cost next to nothing, and no solve runs inside a callback, where errors and Ctrl-C would not get through.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from qpjax.design._landscape import Point
from qpjax.design._space import Space, Vector

_MOST_HALVINGS = 30


class Step(NamedTuple):
    point: Point  # with a fault, if no part of the step could be taken
    state: optax.OptState
    searched: bool  # whether the optimiser has a line search
    obstacle: Point | None  # the last trial that this resolution could not answer at all


def is_key(leaf: Any) -> bool:
    """Return whether a leaf is a random key, which NumPy cannot hold."""
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _settled(state: optax.OptState) -> optax.OptState:
    """Return the state without weak types, so that a fresh, a used and a stored one share a compilation."""
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), state)


class Stepper:
    """An optimiser, compiled once for all steps and resolutions."""

    def __init__(self, optimizer: optax.GradientTransformation, space: Space) -> None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise ValueError(f"`optimizer` must come from optax, as in optax.lbfgs(), but is {optimizer!r}.")
        self._optimizer, self._space = optax.with_extra_args_support(optimizer), space
        self._update = jax.jit(self._traced_update)
        self._table: dict[bytes, tuple[float, Vector]] = {}
        self._missing: list[Vector] = []

    def blank(self, x: Vector) -> optax.OptState:
        """Return the state of an optimiser that starts at `x`."""
        return _settled(self._optimizer.init(self._space.real_tree(x)))

    def step(self, state: optax.OptState, here: Point, evaluate: Callable[[Vector], Point]) -> Step:
        """Return the optimiser's next point, held within the bounds, and halved until it has no fault."""
        held = self._space.is_held(here.x, here.gradient)
        tried = {here.x.tobytes(): here}

        def trial(x: Vector) -> Point:
            x = np.where(held, here.x, np.clip(x, self._space.lower, self._space.upper))
            if x.tobytes() not in tried:
                tried[x.tobytes()] = evaluate(x)
            return tried[x.tobytes()]

        def merit_and_gradient(x: Vector) -> tuple[float, Vector]:
            point = trial(x)
            return point.merit, np.zeros_like(x) if point.fault else np.where(held | (point.x != x), 0, point.gradient)

        change, state = self._propose(state, here.x, merit_and_gradient)
        point = Point(here.x, "The optimiser's update is not finite.")
        for halvings in range(_MOST_HALVINGS if np.isfinite(change).all() else 0):
            point = trial(self._as_searched(here.x + change / 2**halvings, here.x))
            if not point.fault:
                break
        obstacles = [point for point in tried.values() if np.isinf(point.estimates).any()]
        return Step(point, state, bool(self._table), obstacles[-1] if obstacles else None)

    def _propose(
        self, state: optax.OptState, x: Vector, function: Callable[[Vector], tuple[float, Vector]]
    ) -> tuple[Vector, optax.OptState]:
        value, gradient = function(x)
        self._table.clear()
        while True:
            self._missing.clear()
            change, new_state = jax.block_until_ready(self._update(state, x, np.float64(value), gradient))
            if not self._missing:
                return np.asarray(change), _settled(new_state)
            self._table[self._missing[0].tobytes()] = function(self._missing[0])

    def _as_searched(self, x: Vector, origin: Vector) -> Vector:
        """Return the point in the table that differs from `x` by rounding alone, to save solving it again; or `x`."""
        points = (np.frombuffer(key) for key in self._table)
        return next((y for y in points if (abs(y - x) <= 1e-15 * (abs(x) + abs(origin))).all()), x)

    def _look_up(self, x: Any) -> tuple[np.float64, Vector]:
        x = np.array(x)
        if x.tobytes() not in self._table:
            self._missing.append(x)
        value, gradient = self._table.get(x.tobytes(), (np.inf, np.zeros_like(x)))
        return np.float64(value), gradient

    def _traced_update(self, state: optax.OptState, x: Any, value: Array, gradient: Any) -> tuple[Array, Any]:
        space = self._space

        def call(tree: Any) -> tuple[Array, Array]:
            return jax.pure_callback(self._look_up, (value, gradient), space.vector(tree))

        merit = jax.custom_jvp(lambda tree: call(tree)[0])

        @merit.defjvp
        def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
            found, slopes = call(*primals)
            return found, slopes @ space.vector(tangents)

        grad = space.real_tree(gradient)
        extras = {"value": value, "grad": grad, "value_fn": lambda tree: merit(tree)}
        updates, state = self._optimizer.update(grad, state, space.real_tree(x), **extras)
        return space.vector(updates), state
