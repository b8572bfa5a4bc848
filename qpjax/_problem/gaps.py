"""The least vertical distance between neighbouring faces.

The distance is a Fourier series. It is sampled on a grid, and its lowest local minima are
polished by Newton's method. The same search runs in NumPy, for checks that must not compile.
"""

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._numerics import fourier
from qpjax._numerics.trees import namespace
from qpjax._problem.faces import Faces, Harmonics
from qpjax._problem.rules import Rule

_SAMPLES_PER_WAVE = 8
_LEAST_INCOHERENT = 2  # wavelengths
_MOST_STARTS = 512
_NEWTON_STEPS = 10
_LONGEST_STEP = 0.7  # radians of the highest order: a little under one grid step
_ROUNDING = 1e-13  # a gap below this share of the relief cannot be told from touching


def faces_are_apart(faces: Faces) -> Rule:
    """Return the rule that each face lies strictly above the next, unless one is a profile: see `outlines`."""
    return Rule(faces, _apart, _explain)


def is_thick(faces: Faces, layer: int, wavenumber: Complex[Array, ""]) -> Rule:
    """Return the rule that a layer is thick enough to be incoherent, between the crests of its two faces."""

    def wavelengths(subject: tuple[Faces, Array]) -> Array:
        (orders, mean, terms), pair = subject[0].harmonics, slice(layer - 1, layer + 1)
        upper, lower = fourier.sample(orders, terms[pair], *fourier.grid(4 * abs(orders).max(axis=0, initial=0) + 1))
        crest = (
            mean[layer] + lower.max() if (profile := subject[0].profile(layer)) is None else profile.points[:, 1].max()
        )
        return (mean[layer - 1] + upper.min() - crest) * abs(subject[1]) / (2 * np.pi)

    def explain(subject: tuple[Faces, Array], _: int) -> str:
        count = max(float(wavelengths(subject)), 0)
        return (
            f"Layer {layer} is too thin to be incoherent: {count:.3g} of its own wavelengths lie "
            f"between the crests of its faces, and it needs {_LEAST_INCOHERENT}. Take it out of `incoherent`."
        )

    return Rule((faces, wavenumber), lambda subject: wavelengths(subject) >= _LEAST_INCOHERENT, explain)


def _differences(faces: Faces) -> Harmonics:
    """Return each face's height over the next."""
    orders, mean, coefficients = faces.harmonics
    return Harmonics(orders, mean[:-1] - mean[1:], coefficients[:-1] - coefficients[1:])


def _apart(faces: Faces) -> Bool[Array, " gaps"]:
    orders, mean, coefficients = _differences(faces)
    relief = abs(coefficients).sum(axis=1)
    gaps = mean - relief  # a lower bound, which settles most pairs with no search
    if namespace(faces) is np:
        for i in np.flatnonzero((gaps <= _ROUNDING * relief) & (mean > 0)):
            gaps[i] = mean[i] + lowest(orders, coefficients[i])
    elif coefficients.size:
        gaps = mean + jax.lax.map(lambda row: lowest(orders, row), coefficients)
    has_profile = np.array(faces.has_profile)
    return (gaps > _ROUNDING * relief) | has_profile[:-1] | has_profile[1:]


def _explain(faces: Faces, i: int) -> str:
    orders, mean, coefficients = _differences(faces)
    pair = f"Interfaces {i} and {i + 1}"
    if mean[i] < 0:
        return (
            f"{pair} are in the wrong order or cross: the second lies {-mean[i]:.6g} above the "
            "first on average. List interfaces from the top down, with z falling."
        )
    gap = mean[i] + (lowest(orders, coefficients[i]) if len(orders) else 0)
    return f"{pair} cross or touch: the least gap between them is {gap:.6g}. Move them apart or reduce their relief."


def lowest(orders: Int[np.ndarray, "terms 2"], terms: Complex[Array, " terms"]) -> Float[Array, ""]:
    """Return the minimum of a Fourier series over the cell."""
    xp, top = namespace(terms), np.maximum(abs(orders).max(axis=0), 1)
    u, v = 1j * (orders / top).T  # slopes are by the phase of the highest order, so that one step suits both axes
    derivatives = terms * np.array([u**0, u, v, u * u, u * v, v * v])

    def improve(_: object, state: tuple[Array, Array]) -> tuple[Array, Array]:
        points, least = state
        value, *slopes = fourier.sample(orders, derivatives, *points)
        return points + _newton_step(*slopes) / (2 * np.pi * top[:, None]), xp.minimum(least, value.min())

    state = _starts(orders, terms), xp.asarray(np.inf, float)
    if xp is not np:
        return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, state)[1]
    for step in range(_NEWTON_STEPS):
        state = improve(step, state)
    return state[1]


def _starts(orders: Int[np.ndarray, "terms 2"], terms: Complex[Array, " terms"]) -> Float[Array, "2 starts"]:
    """Return the lowest local minima on a grid: about as many as such a series can have."""
    xp, top = namespace(terms), abs(orders).max(axis=0)
    counts = np.maximum(_SAMPLES_PER_WAVE * top, 1)
    values = around = fourier.sample(orders, terms, *fourier.grid(counts))
    for axis in (0, 1):
        around = xp.minimum(around, xp.minimum(xp.roll(around, 1, axis), xp.roll(around, -1, axis)))
    rank = xp.where(values > around, values + 2 * abs(terms).sum(), values)
    best = xp.argsort(rank.ravel())[: min(_MOST_STARTS, 2 * int(np.maximum(top, 1).prod()) + 4)]
    return xp.stack(xp.divmod(best, counts[1])) / counts[:, None]


def _newton_step(fu: Array, fv: Array, fuu: Array, fuv: Array, fvv: Array) -> Float[Array, "2 starts"]:
    """Return a bounded step downhill along each axis of the Hessian, which may be singular."""
    xp = namespace(fu)
    angle = xp.arctan2(2 * fuv, fuu - fvv) / 2
    cos, sin = xp.cos(angle), xp.sin(angle)
    middle, spread = (fuu + fvv) / 2, xp.hypot((fuu - fvv) / 2, fuv)

    def downhill(slope: Array, curvature: Array) -> Array:
        scale = xp.maximum(curvature, abs(slope) / _LONGEST_STEP)
        return -slope / xp.where(scale > 0, scale, 1)

    first = downhill(cos * fu + sin * fv, middle + spread)
    second = downhill(cos * fv - sin * fu, middle - spread)
    return xp.stack([cos * first - sin * second, sin * first + cos * second])
