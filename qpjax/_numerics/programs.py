"""Compiled functions whose first call is quick, and whose executables do not pile up."""

from collections.abc import Callable, Hashable
from enum import IntEnum
from functools import cache, lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from qpjax._numerics.trees import is_traced, pick, to_numpy

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_KEPT = 10  # executables of one function. Each holds many memory maps, of which a process may have only so many.


class Effort(IntEnum):
    """How hard XLA works on a function that runs by itself. Inside another it is compiled with the rest."""

    LOW = 0  # it does little arithmetic
    MEDIUM = 1  # it runs once in a solve
    FULL = 2


@cache
def _options(effort: Effort) -> dict[str, Any]:
    """Return the compiler's options. The older emitters compile in half the time, but not every XLA has them."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0} if effort == Effort.LOW else {}
    try:
        jax.jit(lambda: None).lower().compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:
        return options
    return options if effort == Effort.FULL else options | {"xla_cpu_use_fusion_emitters": False}


class _Specialised:
    """A function of the arrays among its arguments, for one value of the rest. JAX's caches let go of it with this."""

    def __init__(self, function: Callable[..., PyTree], tree: PyTree, static: tuple[Hashable, ...]) -> None:
        def of_arrays(arrays: list[jax.Array]) -> PyTree:
            rest = iter(arrays)
            return function(*tree.unflatten([next(rest) if leaf is None else leaf for leaf in static]))

        of_arrays.__name__ = function.__name__
        self.jitted = jax.jit(of_arrays)
        self.executables: dict[Hashable, jax.stages.Compiled] = {}  # by the devices that they run on


def program(effort: Effort) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Return a decorator like `jax.jit`, for positional arguments. Leaves other than arrays and floats are static.

    Concrete arguments go to an executable that is compiled ahead of time. So they give concrete results, even while
    another function is being traced.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        specialised = lru_cache(_KEPT)(lambda tree, static, _: _Specialised(function, tree, static))

        @wraps(function)
        def call(*args: Arguments.args, **_: Arguments.kwargs) -> Result:
            leaves, tree = jax.tree.flatten(args)
            leaves = [np.asarray(leaf) if isinstance(leaf, float | complex | np.generic) else leaf for leaf in leaves]
            static = tuple(None if isinstance(leaf, jax.Array | np.ndarray) else leaf for leaf in leaves)
            arrays = [leaf for leaf, kept in zip(leaves, static) if kept is None]
            one = specialised(tree, static, tuple((array.shape, array.dtype) for array in arrays))
            if is_traced(arrays):
                return one.jitted(arrays)
            pinned = frozenset(array.sharding for array in arrays if getattr(array, "committed", False))
            devices = jax.config.jax_default_device, pinned  # type: ignore[attr-defined]
            if devices not in one.executables:
                one.executables[devices] = one.jitted.lower(arrays).compile(_options(effort))
            return one.executables[devices](arrays)

        return call

    return decorate


def map_over(function: Callable[..., Result], shared: tuple[PyTree, ...], batch: tuple[PyTree, ...]) -> Result:
    """Return `function(*shared, *item)` for each item along the batch's first axis, stacked.

    On concrete input it is a loop in Python, so the programs that it calls are not compiled again.
    """
    if is_traced(shared, batch):
        return jax.lax.map(lambda item: function(*shared, *item), batch)
    batch = to_numpy(batch)
    found = [function(*shared, *pick(batch, i)) for i in range(len(jax.tree.leaves(batch)[0]))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)
