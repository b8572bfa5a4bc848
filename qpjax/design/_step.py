"""One update by an optax optimiser, whose line search uses the solver that is already compiled.

A line search would trace its function, and so compile the solver into every update. Here it gets a table of the points
solved so far instead. When it asks for one that is missing, that point is solved and the update is run again. Updates
cost next to nothing, and no solve runs inside a callback, where errors and Ctrl-C would not get through.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.experimental import io_callback
from jaxtyping import Array, PyTree

from qpjax._io.stored.design_checkpoint import is_key
from qpjax.design._evaluate import Point
from qpjax.design._variables import Variables, Vector

_MOST_HALVINGS = 30


class Step(NamedTuple):
    point: Point  # with a fault, if no part of the step could be taken
    state: optax.OptState
    searched: bool  # whether the optimiser has a line search
    obstacle: Point | None  # the last trial that this resolution could not answer at all


def _without_weak_types(state: optax.OptState) -> optax.OptState:
    """Return the state without weak types, so that a fresh, a used and a stored one share a compilation."""
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), state)


class Stepper:
    """An optimiser, compiled once for all steps and resolutions."""

    def __init__(self, optimizer: optax.GradientTransformation, variables: Variables) -> None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise ValueError(f"`optimizer` must come from optax, as in optax.lbfgs(), but is {optimizer!r}.")
        self._optimizer, self._variables = optax.with_extra_args_support(optimizer), variables
        self._table: dict[bytes, tuple[float, Vector]] = {}
        self._missing: list[Vector] = []
        self._has_line_search = False  # until a trace shows one
        # Most optimisers take values beside the gradient. Some take a function for gradients instead.
        if self._try_trace(with_grad_fn=False) and (fault := self._try_trace(with_grad_fn=True)):
            raise ValueError(
                f"This optimizer needs more than values and gradients at plain parameters ({fault}). Those that need "
                "second derivatives, such as sophia, or wrapped parameters, such as lookahead, cannot be used. Try "
                "optax.lbfgs() or optax.adam(rate), or write your own loop round `solve`."
            )

    def _try_trace(self, with_grad_fn: bool) -> str:
        """Trace the update, and return what went wrong, if anything did."""
        self._update, x = jax.jit(partial(self._traced_update, with_grad_fn)), np.zeros_like(self._variables.lower)
        try:
            self._update.eval_shape(self.initial(x), x, np.float64(0), x)
        except (TypeError, AttributeError, ValueError, KeyError) as error:
            return f"{type(error).__name__}: {error}".splitlines()[0]
        return ""

    def initial(self, x: Vector) -> optax.OptState:
        """Return the state of an optimiser that starts at `x`."""
        return _without_weak_types(self._optimizer.init(self._variables.real_tree(x)))

    def step(self, state: optax.OptState, here: Point, evaluate: Callable[[Vector], Point]) -> Step:
        """Return the optimiser's next point, held within the bounds, and halved until it has no fault."""
        held = self._variables.is_held(here.x, here.gradient)
        tried = {here.x.tobytes(): here}

        def trial(x: Vector) -> Point:
            x = np.where(held, here.x, np.clip(x, self._variables.lower, self._variables.upper))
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
        return Step(point, state, self._has_line_search, obstacles[-1] if obstacles else None)

    def _propose(
        self, state: optax.OptState, x: Vector, function: Callable[[Vector], tuple[float, Vector]]
    ) -> tuple[Vector, optax.OptState]:
        value, gradient = function(x)
        self._table.clear()
        while True:
            self._missing.clear()
            change, new_state = jax.block_until_ready(self._update(state, x, np.float64(value), gradient))
            if not self._missing:
                return np.asarray(change), _without_weak_types(new_state)
            self._table[self._missing[0].tobytes()] = function(self._missing[0])

    def _as_searched(self, x: Vector, origin: Vector) -> Vector:
        """Return the point in the table that differs from `x` by rounding alone, to save solving it again; or `x`."""
        points = (np.frombuffer(key) for key in self._table)
        return next((y for y in points if (abs(y - x) <= 1e-15 * (abs(x) + abs(origin))).all()), x)

    def _look_up(self, x: Vector | Array) -> tuple[np.float64, Vector]:
        x = np.array(x)
        if x.tobytes() not in self._table:
            self._missing.append(x)
        value, gradient = self._table.get(x.tobytes(), (np.inf, np.zeros_like(x)))
        return np.float64(value), gradient

    def _traced_update(
        self, with_grad_fn: bool, state: optax.OptState, x: Vector | Array, value: Array, gradient: Vector | Array
    ) -> tuple[Array, PyTree]:
        variables = self._variables

        def call(tree: PyTree) -> tuple[Array, Array]:
            return io_callback(self._look_up, (value, gradient), variables.vector(tree))

        merit = jax.custom_jvp(lambda tree: call(tree)[0])

        def value_fn(tree: PyTree) -> Array:
            self._has_line_search = True
            return merit(tree)

        @merit.defjvp
        def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
            found, slopes = call(*primals)
            return found, slopes @ variables.vector(tangents)

        grad = variables.real_tree(gradient)
        extras = {"value": value, "grad": grad, "value_fn": value_fn}
        if with_grad_fn:
            extras = {"grad_fn": lambda tree, *_: variables.real_tree(call(tree)[1])}
        updates, state = self._optimizer.update(grad, state, variables.real_tree(x), **extras)
        return variables.vector(updates), state
