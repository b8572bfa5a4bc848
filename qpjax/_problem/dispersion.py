"""Curves of n or k against the wavelength in micrometres: tables and dispersion formulas."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qpjax._numerics.trees import is_traced, namespace
from qpjax._problem.arrays import as_real
from qpjax._problem.oscillators import drude_lorentz, tauc_lorentz
from qpjax._problem.pytree import Frozen, Static


class Table(Frozen):
    """Values at rising wavelengths, joined by the monotone cubic of Fritsch and Butland.

    The curve has a continuous slope, and stays between the values at each interval's ends.
    """

    wavelengths: Float[Array, " rows"]
    values: Float[Array, " rows"]
    slopes: Float[Array, " rows"]

    def __init__(self, wavelengths: Array | np.ndarray, values: Array | np.ndarray) -> None:
        from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

        slopes: Array | np.ndarray = np.zeros(1)
        if len(values) > 1 and is_traced(values):
            slopes = _slopes(np.diff(wavelengths), jnp.diff(values) / np.diff(wavelengths))
        elif len(values) > 1:  # to the last bit, since checkpoints know a material by its leaves
            slopes = PchipInterpolator(wavelengths, values)(wavelengths, 1)
        columns = zip(self._children, (wavelengths, values, slopes), strict=True)
        self._set(**{name: as_real(column, name) for name, column in columns})

    def __call__(self, wavelength: Array) -> Array:
        xp = namespace(self, wavelength)
        x, y, slope = map(xp.asarray, (self.wavelengths, self.values, self.slopes))
        if len(x) == 1:
            return y[0] + xp.zeros_like(wavelength)
        i = xp.clip(xp.searchsorted(x, wavelength) - 1, 0, len(x) - 2)
        width = x[i + 1] - x[i]
        a, b = (x[i + 1] - wavelength) / width, (wavelength - x[i]) / width
        left = a**2 * (y[i] * (1 + 2 * b) + slope[i] * width * b)
        right = b**2 * (y[i + 1] * (1 + 2 * a) - slope[i + 1] * width * a)
        value = left + right
        return xp.where(value < 0, 0.0, value)  # rounding must not turn a zero into gain


def _slopes(widths: Float[np.ndarray, " steps"], secants: Float[Array, " steps"]) -> Float[Array, " steps+1"]:
    """Return the slopes that SciPy's `PchipInterpolator` takes, differentiably."""
    if len(widths) == 1:
        return secants.repeat(2)
    (a, b), (before, after) = (2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]), (secants[:-1], secants[1:])
    is_monotone = before * after > 0
    inner = is_monotone * (a + b) * before * after / jnp.where(is_monotone, a * after + b * before, 1)
    ends, next_to = np.array([0, -1]), np.array([1, -2])
    own, other = secants[ends], secants[next_to]
    outer = own + (own - other) * widths[ends] / (widths[ends] + widths[next_to])
    is_steep = (jnp.sign(own) != jnp.sign(other)) & (abs(outer) > 3 * abs(own))
    outer = jnp.where(jnp.sign(outer) != jnp.sign(own), 0, jnp.where(is_steep, 3 * own, outer))
    return jnp.concatenate([outer[:1], inner, outer[1:]])


class Formula(Frozen):
    """Dispersion formula 1 to 9 of refractiveindex.info, or a model of absorption. Missing coefficients are zero."""

    coefficients: Float[Array, " coefficients"]
    number: Static[int]

    def __init__(self, number: int, coefficients: Array | np.ndarray) -> None:
        count = len(coefficients)
        size = FIXED_LENGTHS.get(number, max(9 if number == 4 else 1, count | 1))
        size = count + -count % 3 if number >= DRUDE_LORENTZ else size
        padded = namespace(coefficients).pad(coefficients, (0, size - count))
        self._set(coefficients=as_real(padded, "coefficients"), number=number)

    def __call__(self, wavelength: Array) -> Array:
        """Return n + 0i, or 0 + ik where the formula gives a negative n^2. A complex wavelength continues both."""
        xp = namespace(self, wavelength)
        gives_square, formula = FORMULAS[self.number]
        value = formula(xp.asarray(self.coefficients), xp.asarray(wavelength)[..., None])[..., 0]
        if gives_square and xp.iscomplexobj(wavelength):
            return xp.sqrt(-1j * value) * np.sqrt(1j)  # with its cut away from both halves of the real axis
        if xp.iscomplexobj(value):
            root = xp.sqrt(value)
            return xp.where((value.imag == 0) & (root.imag < 0), -root, root)  # whatever the sign of that zero
        return xp.sqrt(abs(value)) * xp.where(value < 0, 1j, 1) if gives_square else value + 0j


def _poles(strength: Array, numerator: Array | int, denominator: Array) -> Array:
    """Return sum(strength * numerator / denominator). A term of zero strength has no pole."""
    absent = (strength == 0) & (denominator == 0)
    denominator = namespace(absent).where(absent, 1.0, denominator)
    return (strength * numerator / denominator).sum(axis=-1, keepdims=True)


def _powers(c: Array, w: Array) -> Array:
    return (c[::2] * w ** c[1::2]).sum(axis=-1, keepdims=True)


def _formula_4(c: Array, w: Array) -> Array:
    poles = _poles(c[1:9:4], w ** c[2:9:4], w**2 - c[3:9:4] ** c[4:9:4])
    return c[0] + poles + _powers(c[9:], w)


def _herzberger(c: Array, w: Array) -> Array:
    poles = _poles(c[1:3], 1, (w**2 - 0.028) ** np.array([1, 2]))
    return c[0] + poles + c[3] * w**2 + c[4] * w**4 + c[5] * w**6


def _retro(c: Array, w: Array) -> Array:
    ratio = c[0] + _poles(c[1], w**2, w**2 - c[2]) + c[3] * w**2
    return (1 + 2 * ratio) / (1 - ratio)


def _exotic(c: Array, w: Array) -> Array:
    return c[0] + _poles(c[1], 1, w**2 - c[2]) + _poles(c[3], w - c[4], (w - c[4]) ** 2 + c[5])


DRUDE_LORENTZ, TAUC_LORENTZ = 10, 11
FIXED_LENGTHS = {7: 6, 8: 4, 9: 6}

# Whether the formula gives n^2 or n, and the formula of the coefficients and the wavelength.
FORMULAS: dict[int, tuple[bool, Callable[[Array, Array], Array]]] = {
    1: (True, lambda c, w: 1 + c[0] + _poles(c[1::2], w**2, w**2 - c[2::2] ** 2)),
    2: (True, lambda c, w: 1 + c[0] + _poles(c[1::2], w**2, w**2 - c[2::2])),
    3: (True, lambda c, w: c[0] + _powers(c[1:], w)),
    4: (True, _formula_4),
    5: (False, lambda c, w: c[0] + _powers(c[1:], w)),
    6: (False, lambda c, w: 1 + c[0] + _poles(c[1::2], 1, c[2::2] - w**-2)),
    7: (False, _herzberger),
    8: (True, _retro),
    9: (True, _exotic),
    DRUDE_LORENTZ: (True, drude_lorentz),
    TAUC_LORENTZ: (True, tauc_lorentz),
}
