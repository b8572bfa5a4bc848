"""Compiled functions whose first call is quick. A first solve is nearly all compilation."""

from collections.abc import Callable
from enum import IntEnum
from functools import cache, partial
from typing import Generic, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Effort(IntEnum):
    """How hard XLA works on a function that runs by itself. Inside another it is compiled with the rest."""

    LOW = 0  # it does little arithmetic
    MEDIUM = 1  # it runs once in a solve
    FULL = 2


@cache
def _options(effort: Effort) -> dict[str, bool | int]:
    """Return the compiler's options. The older emitters compile in half the time, but not every XLA has them."""
    options: dict[str, bool | int] = {"xla_backend_optimization_level": 0} if effort == Effort.LOW else {}
    older = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None, compiler_options=older)()
    except jax.errors.JaxRuntimeError:
        return options
    return options if effort == Effort.FULL else options | older


class Program(Generic[Arguments, Result]):
    """`jax.jit` of a function. Its executables are freed with it."""

    def __init__(self, function: Callable[Arguments, Result], effort: Effort) -> None:
        function = partial(function)  # a new function, which JAX's caches do not keep alive
        self._nested = jax.jit(function)
        with jax.core.eval_context():
            self._alone = jax.jit(function, compiler_options=_options(effort))

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
            return self._nested(*args, **kwargs)
        with jax.core.eval_context():
            return self._alone(*args, **kwargs)
