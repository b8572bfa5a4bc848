"""One update by an optax optimiser, whose line search uses the solver that is already compiled.

A line search would trace its function, and so compile the solver into every update. Here it gets a table of the points
solved so far instead, and the update tells the first point that it missed. That is solved, and the update is run again.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PyTree

from qpjax._io.stored.design_checkpoint import is_key
from qpjax._numerics.trees import namespace
from qpjax.design._evaluate import Point
from qpjax.design._variables import Variables, Vector

_MOST_HALVINGS = 30
_ROWS = 32  # of the table, which grows by as many


class Step(NamedTuple):
    point: Point  # with a fault, if no part of the step could be taken
    state: optax.OptState
    searched: bool  # whether the optimiser has a line search
    obstacle: Point | None  # the last trial that this resolution could not answer at all


class _Table(NamedTuple):
    points: Float[Array, "rows variables"]
    values: Float[Array, " rows"]
    gradients: Float[Array, "rows variables"]


def _table(rows: list[tuple[Vector, float, Vector]]) -> _Table:
    return _Table._make(map(np.array, zip(*rows, *rows[:1] * (-len(rows) % _ROWS))))


def _is_same(points: Vector | Array, x: Vector | Array, start: Vector | Array) -> Bool[Array | np.ndarray, "*rows"]:
    """Return whether each point is x, but for the rounding of a step from `start`."""
    xp = namespace(points, x)
    return ((points == x) | (xp.abs(points - x) < 1e-15 * (xp.abs(points) + xp.abs(start)))).all(axis=-1)


def _without_weak_types(state: optax.OptState) -> optax.OptState:
    """Return the state without weak types, so that a fresh, a used and a stored one share a compilation."""
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), state)


class Stepper:
    """An optimiser, compiled once for all steps and resolutions."""

    def __init__(self, optimizer: optax.GradientTransformation, variables: Variables) -> None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise ValueError(f"`optimizer` must come from optax, as in optax.lbfgs(), but is {optimizer!r}.")
        self._optimizer, self._variables = optax.with_extra_args_support(optimizer), variables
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
            self._update.eval_shape(self.initial(x), _table([(x, 0.0, x)]))
        except (TypeError, AttributeError, ValueError, KeyError) as error:
            return f"{type(error).__name__}: {error}".splitlines()[0]
        return ""

    def initial(self, x: Vector) -> optax.OptState:
        """Return the state of an optimiser that starts at `x`."""
        return _without_weak_types(self._optimizer.init(self._variables.real_tree(x)))

    def step(self, state: optax.OptState, here: Point, evaluate: Callable[[Vector], Point]) -> Step:
        """Return the optimiser's next point, held within the bounds, and halved until it has no fault."""
        held, lower, upper = (
            self._variables.is_held(here.x, here.gradient),
            self._variables.lower,
            self._variables.upper,
        )
        tried = [here]

        def trial(x: Vector) -> Point:
            x = np.where(held, here.x, np.clip(x, lower, upper))
            # The line search's last point comes again as the update, but for rounding.
            for known in tried:
                if _is_same(known.x, x, here.x):
                    return known
            tried.append(evaluate(x))
            return tried[-1]

        def merit_and_gradient(x: Vector) -> tuple[float, Vector]:
            point = trial(x)
            return point.merit, np.zeros_like(x) if point.fault else np.where(
                held | (x < lower) | (x > upper), 0, point.gradient
            )

        change, state, has_searched = self._propose(state, here.x, merit_and_gradient)
        point = Point(here.x, "The optimiser's update is not finite.")
        for halvings in range(_MOST_HALVINGS if np.isfinite(change).all() else 0):
            if not (point := trial(here.x + change / 2**halvings)).fault:
                break
        obstacles = [point for point in tried if point.estimates.max() >= 1]
        return Step(point, state, has_searched, obstacles[-1] if obstacles else None)

    def _propose(
        self, state: optax.OptState, x: Vector, function: Callable[[Vector], tuple[float, Vector]]
    ) -> tuple[Vector, optax.OptState, bool]:
        rows = [(x, *function(x))]
        while True:
            change, new_state, missed, has_searched = self._update(state, _table(rows))
            if np.isnan(missed := np.asarray(missed)).any():
                return np.asarray(change), _without_weak_types(new_state), bool(has_searched)
            if any(np.array_equal(missed, row[0]) for row in rows):
                raise RuntimeError("The optimiser keeps asking for a point that it was given. Try optax.adam(rate).")
            rows.append((missed, *function(missed)))

    def _traced_update(
        self, with_grad_fn: bool, state: optax.OptState, table: _Table
    ) -> tuple[Array, PyTree, Array, Array]:
        """Return the update from the table's first point, the first point missed or NaN, and whether it searched."""
        variables, (points, values, gradients) = self._variables, table
        missed, has_searched = jax.new_ref(jnp.full_like(points[0], np.nan)), jax.new_ref(jnp.array(False))

        def look_up(tree: PyTree) -> tuple[Array, Array]:
            y = stop_gradient(variables.vector(tree))
            is_here = _is_same(points, y, points[0])  # XLA may compute y twice, and round it differently each time
            missed[...] = jnp.where(is_here.any() | ~jnp.isnan(missed[0]), missed[...], y)
            return jnp.where(is_here.any(), values[is_here.argmax()], np.inf), gradients[is_here.argmax()]

        def value_fn(tree: PyTree) -> Array:
            has_searched[...], (value, gradient), y = jnp.array(True), look_up(tree), variables.vector(tree)
            return value + gradient @ (y - stop_gradient(y))

        grad = variables.real_tree(gradients[0])
        extras = {"value": values[0], "grad": grad, "value_fn": value_fn}
        if with_grad_fn:
            extras = {"grad_fn": lambda tree, *_: variables.real_tree(look_up(tree)[1])}
        updates, state = self._optimizer.update(grad, state, variables.real_tree(points[0]), **extras)
        return variables.vector(updates), state, missed[...], has_searched[...]
