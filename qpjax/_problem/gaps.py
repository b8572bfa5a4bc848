"""The least vertical distance between neighbouring faces.

The distance is a Fourier series. It is sampled on a grid, and its lowest local minima are
polished by Newton's method. The same search runs in NumPy, for checks that must not compile.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qpjax._problem.arrays import namespace
from qpjax._problem.faces import Faces, HasFaces
from qpjax._problem.harmonics import harmonics_of
from qpjax._problem.rules import Rule

_SAMPLES_PER_WAVE = 8
_MOST_STARTS = 512
_NEWTON_STEPS = 10
_LONGEST_STEP = 0.7  # radians of the highest order: a little under one grid step
_ROUNDING = 1e-13  # a gap below this share of the relief cannot be told from touching


def smallest_gaps(stack: HasFaces) -> Float[Array, " gaps"]:
    """Return the least height of each face over the next, negative if they cross. No gradient."""
    return _gaps(jax.tree.map(jnp.asarray, jax.lax.stop_gradient(stack._faces)))


def faces_are_apart(faces: Faces) -> Rule:
    """Return the rule that each face lies strictly above the next."""
    return Rule(faces, _apart, _explain)


def _differences(faces: Faces) -> tuple[np.ndarray, Any, Any]:
    """Return the orders, mean and coefficients of each face's height over the next."""
    orders, mean, _, coefficients = harmonics_of(faces)
    return orders, mean[:-1] - mean[1:], coefficients[:-1] - coefficients[1:]


@jax.jit
def _gaps(faces: Faces) -> Float[Array, " gaps"]:
    orders, mean, coefficients = _differences(faces)
    if coefficients.size == 0:
        return mean
    return mean + jax.lax.map(lambda row: _lowest(orders, row), coefficients)


def _apart(faces: Faces) -> Bool[Array, " gaps"]:
    orders, mean, coefficients = _differences(faces)
    relief = abs(coefficients).sum(axis=1)
    if namespace(faces) is jnp:
        return _gaps(faces) > _ROUNDING * relief
    gaps = mean - relief  # a lower bound, which settles most pairs with no search
    for i in np.flatnonzero((gaps <= _ROUNDING * relief) & (mean > 0)):
        gaps[i] = mean[i] + _lowest(orders, coefficients[i])
    return gaps > _ROUNDING * relief


def _explain(faces: Faces, i: int) -> str:
    orders, mean, coefficients = _differences(faces)
    pair = f"Interfaces {i} and {i + 1}"
    if mean[i] < 0:
        return (
            f"{pair} are in the wrong order or cross: the second lies {-mean[i]:.6g} above the "
            "first on average. List interfaces from the top down, with z falling."
        )
    gap = mean[i] + (_lowest(orders, coefficients[i]) if len(orders) else 0)
    return f"{pair} cross or touch: the least gap between them is {gap:.6g}. Move them apart or reduce their relief."


def _lowest(orders: np.ndarray, coefficients: Complex[Array, " harmonics"]) -> Float[Array, ""]:
    """Return the minimum over the cell of Re sum_h coefficients_h exp(2 pi i (m_h s + n_h t))."""
    xp = namespace(coefficients)
    (ms, row), (ns, column) = (np.unique(axis, return_inverse=True) for axis in orders.T)
    source = np.full((len(ms), len(ns)), len(orders))
    source[row, column] = np.arange(len(orders))
    table = xp.append(coefficients, 0)[source]
    # In radians of the highest order along each axis, so that one step length suits both.
    top = np.maximum(abs(orders).max(axis=0), 1)
    rates = (ms / top[0], ns / top[1])

    def improve(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        u, v, best = state
        value, *slopes = _derivatives(xp, table, rates, u, v)
        du, dv = _newton_step(xp, *slopes)
        return u + du, v + dv, xp.minimum(best, value.min())

    u, v = _starts(xp, table, rates, abs(orders).max(axis=0))
    return _repeat(xp, improve, (u, v, xp.asarray(np.inf, float)))[2]


def _starts(xp: Any, table: Any, rates: tuple[Any, Any], top: np.ndarray) -> tuple[Any, Any]:
    """Return the lowest local minima on a grid: about as many as such a series can have."""
    u, v = (2 * np.pi / _SAMPLES_PER_WAVE * np.arange(max(1, _SAMPLES_PER_WAVE * m)) for m in top)
    along_u, along_v = (xp.exp(1j * xp.outer(x, r)) for x, r in zip((u, v), rates, strict=True))
    values = (along_u @ table @ along_v.T).real
    around = values
    for axis in (0, 1):
        around = xp.minimum(around, xp.minimum(xp.roll(around, 1, axis), xp.roll(around, -1, axis)))
    rank = xp.where(values > around, values + 2 * abs(table).sum(), values)
    count = min(_MOST_STARTS, 2 * int(np.maximum(top, 1).prod()) + 4)
    best = xp.argsort(rank.ravel())[:count]
    return xp.asarray(u)[best // len(v)], xp.asarray(v)[best % len(v)]


def _derivatives(xp: Any, table: Any, rates: tuple[Any, Any], u: Any, v: Any) -> tuple[Any, ...]:
    """Return f, f_u, f_v, f_uu, f_uv and f_vv at the points (u, v)."""
    along_u, along_v = (
        (1j * rate) ** np.arange(3)[:, None, None] * xp.exp(1j * x[:, None] * rate)
        for x, rate in zip((u, v), rates, strict=True)
    )
    f = xp.einsum("apn,bpn->abp", along_u @ table, along_v).real
    return f[0, 0], f[1, 0], f[0, 1], f[2, 0], f[1, 1], f[0, 2]


def _newton_step(xp: Any, fu: Any, fv: Any, fuu: Any, fuv: Any, fvv: Any) -> tuple[Any, Any]:
    """Return a bounded step downhill along each axis of the Hessian, which may be singular."""
    angle = xp.arctan2(2 * fuv, fuu - fvv) / 2
    cos, sin = xp.cos(angle), xp.sin(angle)
    middle, spread = (fuu + fvv) / 2, xp.hypot((fuu - fvv) / 2, fuv)

    def downhill(slope: Any, curvature: Any) -> Any:
        scale = xp.maximum(curvature, abs(slope) / _LONGEST_STEP)
        return -slope / xp.where(scale > 0, scale, 1)

    first = downhill(cos * fu + sin * fv, middle + spread)
    second = downhill(cos * fv - sin * fu, middle - spread)
    return cos * first - sin * second, sin * first + cos * second


def _repeat(xp: Any, step: Callable[[Any], Any], state: Any) -> Any:
    if xp is jnp:
        return jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, state: step(state), state)
    for _ in range(_NEWTON_STEPS):
        state = step(state)
    return state
