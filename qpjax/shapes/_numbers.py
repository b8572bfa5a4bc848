"""Checks of a shape's parameters."""

from collections.abc import Callable

from jaxtyping import Array, ArrayLike, Float

from qpjax._problem.arrays import as_real
from qpjax._problem.rules import each, enforce, finite


def number(value: ArrayLike, name: str) -> Float[Array, ""]:
    checked = as_real(value, name, 0)
    enforce([finite(checked, name)])
    return checked


def within(value: ArrayLike, holds: Callable[[Array], Array], name: str, cure: str) -> Float[Array, ""]:
    checked = number(value, name)
    enforce([each(checked, holds, f"`{name}` is {{value}}. {cure}")])
    return checked
