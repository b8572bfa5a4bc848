"""Checks of a shape's parameters. One that is traced and breaks its rule is NaN, so no stack made of it is valid."""

from collections.abc import Callable

from jaxtyping import Array, ArrayLike, Float

from qpjax._problem.arrays import as_real
from qpjax._problem.rules import checked, each, finite, positive


def number(value: ArrayLike, name: str) -> Float[Array, ""]:
    given = as_real(value, name, 0)
    return checked(given, finite(given, name))


def length(value: ArrayLike, name: str) -> Float[Array, ""]:
    given = as_real(value, name, 0)
    return checked(given, positive(given, name))


def within(value: ArrayLike, holds: Callable[[Array], Array], name: str, cure: str) -> Float[Array, ""]:
    given = number(value, name)
    return checked(given, each(given, holds, f"`{name}` is {{value}}. {cure}"))
