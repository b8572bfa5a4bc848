"""Ready smooth surfaces."""

import functools

import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._numerics.fourier import grid, sample
from qpjax._numerics.trees import namespace
from qpjax._problem import fourier
from qpjax._problem.arrays import Numbers, as_count
from qpjax._problem.lattice import lattice_of
from qpjax._problem.rules import checked, each
from qpjax._problem.surface import Surface
from qpjax.shapes._numbers import length, number, within

_PROFILE_SAMPLES = 2048
_LATTICE_SUM = 12  # a Gaussian summed to this index has converged over the lattice or over its reciprocal
_ROUGH_REFERENCE = 4  # a rough surface is compared with the same one at this many times the order


def sinusoid(amplitude: ArrayLike, *, order: tuple[int, int] = (1, 0), z: ArrayLike = 0.0) -> Surface:
    """Return the ridges z + amplitude cos(2 pi (m s + n t)), where `order` is (m, n)."""
    return Surface(z, [order], cos=[number(amplitude, "amplitude")])


def egg_box(amplitude: ArrayLike, *, z: ArrayLike = 0.0) -> Surface:
    """Return z + amplitude sin(2 pi s) cos(2 pi t)."""
    half = number(amplitude, "amplitude") / 2
    return Surface(z, [(1, 1), (1, -1)], sin=[half, half])


def bumps(
    height: ArrayLike,
    width: ArrayLike,
    *,
    period: Numbers = 1.0,
    z: ArrayLike = 0.0,
    max_order: int | tuple[int, int] = 3,
) -> Surface:
    """Return a sum of round Gaussian bumps, one on each lattice point. A negative `height` gives dimples.

    `height` is that of a lone bump, and `width` its full width at half height, as a length. Pass the stack's
    `period`, in any of its forms: the bumps are round on that lattice, and a stack with another refuses them.
    """
    height, width, lattice = number(height, "height"), length(width, "width"), lattice_of(period)
    xp = namespace(width, lattice)
    variance = width**2 / (8 * np.log(2))
    mean = 2 * np.pi * variance / abs(xp.linalg.det(lattice))

    def terms(orders: fourier.Orders) -> Float[Array, " terms"]:
        return 2 * mean * xp.exp(-variance * _wavenumbers_squared(lattice, orders) / 2)

    orders = fourier.half_plane(*fourier.as_max_order(max_order))
    kept = terms(orders)
    # Every term is positive, so the error is largest at the peak. Both sums tend to the peak from below.
    many = fourier.half_plane(_LATTICE_SUM, _LATTICE_SUM)
    over_lattice = 1 + 2 * xp.exp(-((np.array(many) @ lattice) ** 2).sum(axis=1) / (2 * variance)).sum()
    peak = xp.maximum(over_lattice - mean, terms(many).sum())
    surface = Surface(z, orders, cos=height * kept)._replace(_lattice=lattice)
    return surface._with_smoothing_error(abs(height * (peak - kept.sum())))


def trapezoid(
    height: ArrayLike,
    *,
    duty: ArrayLike = 0.5,
    ramp: ArrayLike = 0.2,
    rounding: ArrayLike = 0.03,
    z: ArrayLike = 0.0,
    max_order: int = 4,
) -> Surface:
    """Return ridges with flat tops and floors, centred on s = 0, with rounded corners.

    `duty` is a ridge's width at half height and `ramp` the width of each flank. The corners are blurred by a
    Gaussian with standard deviation `rounding`. All three are in periods. `smoothing_error` is taken against the
    sharp trapezoid.
    """
    duty, ramp = _fraction(duty, "duty"), _fraction(ramp, "ramp")
    xp = namespace(duty, ramp)
    message = "`ramp` exceeds `duty` or 1 - `duty` by {value}, so the flanks overlap. Make `ramp` smaller."
    ramp = checked(ramp, each(ramp - xp.minimum(duty, 1 - duty), lambda excess: excess < 1e-15, message))
    m = _ridge_orders(max_order)
    corners = xp.stack([duty - ramp, duty + ramp]) / 2
    s = xp.concatenate([np.linspace(0, 0.5, _PROFILE_SAMPLES), corners])
    sharp = xp.clip((corners[1] - s) / ramp, 0, 1) - duty
    return _rounded(2 * duty * xp.sinc(m * duty) * xp.sinc(m * ramp), (s, sharp), height, rounding, z)


def blaze(
    height: ArrayLike, *, apex: ArrayLike = 0.75, rounding: ArrayLike = 0.03, z: ArrayLike = 0.0, max_order: int = 4
) -> Surface:
    """Return a sawtooth that climbs by `height` from s = 0 to s = `apex` and falls again by s = 1.

    The corners are blurred as in `trapezoid`, and `smoothing_error` is taken against the sharp sawtooth.
    """
    apex = _fraction(apex, "apex")
    xp = namespace(apex)
    m = _ridge_orders(max_order)
    s = xp.append(np.linspace(0, 1, _PROFILE_SAMPLES), apex)
    sharp = xp.minimum(s / apex, (1 - s) / (1 - apex)) - 0.5
    terms = (xp.exp(-2j * np.pi * m * apex) - 1) / (2 * np.pi**2 * m**2 * apex * (1 - apex))
    return _rounded(terms, (s, sharp), height, rounding, z)


def rough(
    rms: ArrayLike,
    correlation_length: ArrayLike,
    *,
    seed: int,
    period: Numbers = 1.0,
    z: ArrayLike = 0.0,
    max_order: int | tuple[int, int] = 4,
) -> Surface:
    """Return a random surface whose height has the root mean square `rms` about its mean.

    The spectrum is that of the correlation exp(-(r / correlation_length)^2), on the lattice `period`. Only the
    phases are random, and each depends on `seed` and its own order alone, so a higher `max_order` adds detail to
    the same surface. `smoothing_error` is taken against the surface with four times the `max_order`.
    """
    rms, span = _not_negative(rms, "rms"), _not_negative(correlation_length, "correlation_length")
    lattice, seed, top = lattice_of(period), as_count(seed, "seed"), fourier.as_max_order(max_order)
    if top == (0, 0):
        raise ValueError("`max_order` is 0, which leaves no roughness. Make it at least 1.")
    xp = namespace(span, lattice)

    def terms(orders: fourier.Orders) -> Complex[Array, " terms"]:
        exponent = span**2 * _wavenumbers_squared(lattice, orders) / 8
        size = xp.exp(exponent.min() - exponent)
        return size * xp.sqrt(2 / (size**2).sum()) * _phases(seed, orders)

    finer = [min(_ROUGH_REFERENCE * order, fourier.LARGEST_ORDER) for order in top]
    orders, many = fourier.half_plane(*top), fourier.half_plane(*finer)
    kept = terms(orders)
    points = grid(np.maximum(8 * np.array(finer), 1))
    error = abs(sample(np.array(many + orders), xp.concatenate([terms(many), -kept]), *points)).max()
    surface = Surface(z, orders, rms * kept.real, -rms * kept.imag)._replace(_lattice=lattice)
    return surface._with_smoothing_error(rms * error)


def _rounded(terms: Array, sharp: tuple[Array, Array], height: ArrayLike, rounding: ArrayLike, z: ArrayLike) -> Surface:
    """Return blurred ridges from the terms of orders 1, 2, ... and the samples (s, value) of a unit profile."""
    height, rounding = number(height, "height"), _not_negative(rounding, "rounding")
    m = _ridge_orders(len(terms))
    terms = height * terms * namespace(rounding).exp(-2 * (np.pi * m * rounding) ** 2)
    surface = Surface(z, [(order, 0) for order in m], terms.real, -terms.imag)
    s, values = sharp
    return surface._with_smoothing_error(abs(surface.height(s, 0) - surface.z - height * values).max())


def _ridge_orders(max_order: int) -> np.ndarray:
    return np.arange(1, fourier.as_max_order(as_count(max_order, "max_order", least=1))[0] + 1)


@functools.lru_cache(maxsize=16)
def _phases(seed: int, orders: fourier.Orders) -> Complex[np.ndarray, " terms"]:
    # SeedSequence is a hash, which NumPy keeps the same across versions. It takes no negative key.
    keys = (np.random.SeedSequence(seed, spawn_key=(m, n % 2**16)) for m, n in orders)
    return np.exp(2j * np.pi * np.array([key.generate_state(1)[0] / 2**32 for key in keys]))


def _wavenumbers_squared(lattice: Array, orders: fourier.Orders) -> Float[Array, " terms"]:
    reciprocal = 2 * np.pi * namespace(lattice).linalg.inv(lattice).T
    return ((np.array(orders, float).reshape(-1, 2) @ reciprocal) ** 2).sum(axis=1)


def _not_negative(value: ArrayLike, name: str) -> Float[Array, ""]:
    return within(value, lambda x: x >= 0, name, "It must not be negative.")


def _fraction(value: ArrayLike, name: str) -> Float[Array, ""]:
    cure = "It is a share of the period, strictly between 0 and 1: a surface has no vertical wall, but a profile may."
    return within(value, lambda x: (x > 0) & (x < 1), name, cure)
