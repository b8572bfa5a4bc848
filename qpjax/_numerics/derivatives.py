"""A way to give a fast function the derivatives of a slower one."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


def differentiated_as(twin: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Give a function the derivatives of `twin`, which has the same value but costs more to trace or to run.

    Only the arguments that vary are differentiated, so work that depends on the others alone is not repeated.
    """

    def rule(primals: Any, tangents: Any) -> Any:
        leaves, tree = jax.tree.flatten(primals)
        moving = {j: t for j, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}

        def of_moving(values: dict[int, Array]) -> Any:
            return twin(*jax.tree.unflatten(tree, [values.get(j, leaf) for j, leaf in enumerate(leaves)]))

        return jax.jvp(of_moving, ({j: leaves[j] for j in moving},), (moving,))

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        wrapped = jax.custom_jvp(function)
        wrapped.defjvp(rule, symbolic_zeros=True)
        return wrapped

    return decorate
