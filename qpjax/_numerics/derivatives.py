"""A way to give a fast function the derivatives of a slower one."""

from collections.abc import Callable
from functools import partial

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree


def jvp_of_moving(function: Callable[..., PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    """Return `jax.jvp` by the arguments that vary, so that work that depends on the others alone is not repeated."""
    leaves, tree = jax.tree.flatten(primals)
    moving = {j: t for j, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> PyTree:
        return function(*jax.tree.unflatten(tree, [values.get(j, leaf) for j, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({j: leaves[j] for j in moving},), (moving,))


def differentiated_as(twin: Callable[..., PyTree]) -> Callable[[Callable[..., PyTree]], Callable[..., PyTree]]:
    """Give a function the derivatives of `twin`, which has the same value but costs more to trace or to run."""

    def decorate(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        wrapped = jax.custom_jvp(function)
        wrapped.defjvp(partial(jvp_of_moving, twin), symbolic_zeros=True)
        return wrapped

    return decorate
