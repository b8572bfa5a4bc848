"""Casting of the user's numbers. Concrete ones stay in NumPy, which compiles nothing."""

import numbers
import reprlib
from collections.abc import Iterable, Sequence
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from qpjax._numerics.trees import is_traced

Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]  # what users give: a number, an array, or nested lists of them
Item = TypeVar("Item")


def require_x64() -> None:
    """Raise unless JAX is in 64-bit mode."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ValueError(
            "qpjax needs JAX's 64-bit mode, which is off. Call "
            'jax.config.update("jax_enable_x64", True) first, or set JAX_ENABLE_X64=1.'
        )


def as_real(value: object, name: str, ndim: int | None = None) -> Array:
    """Return `value` as float64: a tracer if it holds one, and else a read-only NumPy copy."""
    return _cast(value, name, ndim, np.float64)


def as_complex(value: object, name: str, ndim: int | None = None) -> Array:
    """Return `value` as complex128, in the manner of `as_real`."""
    return _cast(value, name, ndim, np.complex128)


def as_count(value: object, name: str, least: int = 0) -> int:
    """Return a static whole number. A float is taken if it is whole."""
    if is_traced(value):
        raise ValueError(f"`{name}` is static, but got a traced value. Pass a Python integer.")
    number = float(as_real(value, name, 0))
    if not number.is_integer() or number < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, but is {value}.")
    return int(number)


def as_list(value: Iterable[Item], name: str, of: str) -> list[Item]:
    """Return the items of a list, tuple, array or generator."""
    try:
        if not isinstance(value, str | bytes | dict | set):
            return list(value)
    except TypeError:
        pass
    raise ValueError(f"`{name}` must be a list of {of}, top first, but is {reprlib.repr(value)}.")


def show(value: object) -> str:
    """Return a short text for a leaf, which may be an array, a tracer or a placeholder."""
    if is_traced(value) or not isinstance(value, np.ndarray | np.generic | jax.Array):
        return repr(value)
    array = np.asarray(value)
    if array.dtype.kind not in "fc":
        return str(array)
    text = np.array2string(
        array if array.imag.any() else array.real,
        separator=", ",
        threshold=8,
        formatter={"all": "{:.10g}".format},
    )
    return " ".join(text.split())


def _cast(value: object, name: str, ndim: int | None, dtype: type) -> Array:
    require_x64()
    array = _numeric(value, name)
    if array.dtype.kind == "c" and dtype is np.float64:
        raise ValueError(f"`{name}` must be real, but is complex: {show(array)}.")
    if ndim is not None and array.ndim != ndim:
        wanted = "one number" if ndim == 0 else "a flat list of numbers"
        raise ValueError(
            f"`{name}` must be {wanted}, but has shape {array.shape}. Constructors do not "
            "broadcast: batch with jax.vmap, jax.lax.map or qpjax.sweep."
        )
    if is_traced(array):
        return jnp.asarray(array, dtype)
    copy: np.ndarray = np.array(array, dtype)
    copy += 0  # turns -0.0 into 0.0, which decides the branch of a complex root
    copy.flags.writeable = False
    return cast(Array, copy)


def _numeric(value: object, name: str) -> Array:
    """Return `value` as an array of whichever numeric type it has."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = (value * 1.0).filled(np.nan)  # what lies under a mask is no data
        traced = isinstance(value, list | tuple | jax.Array) and is_traced(value)
        array = cast(Array, jnp.asarray(cast(Array, value)) if traced else np.asarray(value))
        if array.dtype == object and all(isinstance(x, numbers.Real) for x in array.ravel()):
            array = array.astype(float)  # fractions, and integers past 64 bits
        if jnp.issubdtype(array.dtype, jnp.number):
            return array
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"`{name}` must be a number or a regular array of numbers, but is {reprlib.repr(value)}.")


def as_positive(value: float, name: str) -> float:
    if is_traced(value) or not float(as_real(value, name, 0)) > 0:
        raise ValueError(f"`{name}` must be a positive number that is not traced, but is {value}.")
    return float(value)
