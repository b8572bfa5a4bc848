"""One update by an optax optimiser, whose line search calls the solver that is already compiled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from qpjax.design._landscape import Point
from qpjax.design._space import Space, Vector

_MOST_HALVINGS = 30


class Step(NamedTuple):
    point: Point  # with a fault, if no part of the step could be taken
    state: optax.OptState
    searched: bool  # whether the optimiser has a line search
    obstacle: Point | None  # the last trial that this resolution could not answer at all


def take_step(
    optimizer: optax.GradientTransformationExtraArgs,
    state: optax.OptState,
    here: Point,
    space: Space,
    evaluate: Callable[[Vector], Point],
) -> Step:
    """Return the optimiser's next point, held within the bounds, and halved until it has no fault."""
    held = space.is_held(here.x, here.gradient)
    tried = {here.x.tobytes(): here}

    def trial(x: Vector) -> Point:
        x = np.where(held, here.x, np.clip(x, space.lower, space.upper))
        if x.tobytes() not in tried:
            tried[x.tobytes()] = evaluate(x)
        return tried[x.tobytes()]

    searches: list[None] = []

    def merit_and_gradient(x: Vector) -> tuple[float, Vector]:
        searches.append(None)
        point = trial(x)
        return point.merit, np.zeros_like(x) if point.fault else np.where(held | (point.x != x), 0, point.gradient)

    gradient = space.real_tree(np.where(held, 0, here.gradient))
    extras = {"value": jnp.asarray(here.merit, float), "grad": gradient, "value_fn": _opaque(merit_and_gradient, space)}
    with jax.disable_jit():  # a line search then loops in Python, and never traces the solver
        updates, state = optimizer.update(gradient, state, space.real_tree(here.x), **extras)
    change = space.vector(updates)
    point = Point(here.x, "The optimiser's update is not finite.")
    for halvings in range(_MOST_HALVINGS if np.isfinite(change).all() else 0):
        point = trial(here.x + change / 2**halvings)
        if not point.fault:
            break
    obstacles = [point for point in tried.values() if np.isinf(point.estimates).any()]
    return Step(point, state, bool(searches), obstacles[-1] if obstacles else None)


def _opaque(value_and_gradient: Callable[[Vector], tuple[float, Vector]], space: Space) -> Callable[[Any], Any]:
    """Return a function of the optimiser's pytree that JAX can differentiate once, at concrete points."""

    def call(tree: Any) -> tuple[Any, Vector]:
        with jax.disable_jit(False), jax.core.eval_context():
            value, gradient = value_and_gradient(np.asarray(space.vector(tree)))
            return jnp.asarray(value, float), gradient

    @jax.custom_jvp
    def value(tree: Any) -> Any:
        return call(tree)[0]

    @value.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        value, gradient = call(*primals)
        return value, jnp.dot(gradient, space.vector(tangents))

    return lambda tree: value(tree)
