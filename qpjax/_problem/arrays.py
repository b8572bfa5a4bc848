"""Casting of the user's numbers. Concrete ones stay in NumPy, which compiles nothing."""

import numbers
import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def require_x64() -> None:
    """Raise unless JAX is in 64-bit mode."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ValueError(
            "qpjax needs JAX's 64-bit mode, which is off. Call "
            'jax.config.update("jax_enable_x64", True) first, or set JAX_ENABLE_X64=1.'
        )


def is_traced(*values: Any) -> bool:
    """Return whether any leaf of `values` is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: Any) -> Any:
    """Return `jax.numpy` if any leaf of `values` is a JAX array or tracer, and else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def to_numpy(tree: Any) -> Any:
    """Return `tree` with its concrete leaves in NumPy, where they stay concrete inside `jit`."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), tree)


def as_real(value: Any, name: str, ndim: int | None = None) -> Any:
    """Return `value` as float64: a tracer if it holds one, and else a read-only NumPy copy."""
    return _cast(value, name, ndim, np.float64)


def as_complex(value: Any, name: str, ndim: int | None = None) -> Any:
    """Return `value` as complex128, in the manner of `as_real`."""
    return _cast(value, name, ndim, np.complex128)


def as_count(value: Any, name: str, least: int = 0) -> int:
    """Return a static whole number. A float is taken if it is whole."""
    if is_traced(value):
        raise ValueError(f"`{name}` is static, but got a traced value. Pass a Python integer.")
    number = float(as_real(value, name, 0))
    if not number.is_integer() or number < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, but is {value}.")
    return int(number)


def as_list(value: Any, name: str, of: str) -> list[Any]:
    """Return the items of a list, tuple, array or generator."""
    try:
        if not isinstance(value, str | bytes | dict | set):
            return list(value)
    except TypeError:
        pass
    raise ValueError(f"`{name}` must be a list of {of}, top first, but is {reprlib.repr(value)}.")


def show(value: Any) -> str:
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


def _cast(value: Any, name: str, ndim: int | None, dtype: type) -> Any:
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
    if isinstance(array, jax.Array):
        return jnp.asarray(array, dtype)
    array = array.astype(dtype)
    array += 0  # turns -0.0 into 0.0, which decides the branch of a complex root
    array.flags.writeable = False
    return array


def _numeric(value: Any, name: str) -> Any:
    """Return `value` as an array of whichever numeric type it has."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = (value * 1.0).filled(np.nan)  # what lies under a mask is no data
        traced = isinstance(value, list | tuple | jax.Array) and is_traced(value)
        array: Any = jnp.asarray(value) if traced else np.asarray(value)
        if array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat):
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
