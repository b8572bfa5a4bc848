"""Permittivities of absorbing media. The coefficients come in threes, and the wavelength has a last axis of one."""

import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax._numerics.trees import namespace
from qpjax._problem.units import EV_MICROMETRES


def drude_lorentz(coefficients: Float[Array, " terms"], wavelength: Array) -> Complex[Array, "... 1"]:
    """The first three are the permittivity at high energy, and the plasma energy and the damping of free carriers."""
    (background, plasma, damping), energy = coefficients[:3], EV_MICROMETRES / wavelength
    strength, centre, width = coefficients[3:].reshape(-1, 3).T
    bound = strength * centre**2 / (centre**2 - energy * (energy + 1j * width))
    return background - plasma**2 / (energy * (energy + 1j * damping)) + bound.sum(axis=-1, keepdims=True)


def tauc_lorentz(coefficients: Float[Array, " terms"], wavelength: Array) -> Complex[Array, "... 1"]:
    """The first two are the permittivity at high energy and the gap. The third is not used.

    Above the gap the imaginary part is a rational function of the energy (Jellison and Modine, 1996). So the integral
    of Kramers and Kronig is a sum of logarithms, one for each pole of its integrand.
    """
    xp, (background, gap), energy = namespace(coefficients, wavelength), coefficients[:2], EV_MICROMETRES / wavelength
    strength, centre, width = coefficients[3:].reshape(-1, 3).T
    numerator = lambda x: strength * centre * width * (x - gap) ** 2
    quartic = lambda x: (x**2 - centre**2) ** 2 + (width * x) ** 2
    loss = lambda x: (numerator(x) / (x * quartic(x))).sum(axis=-1, keepdims=True)

    real, imag = np.array([[0, 1, 1, -1, -1], [0, 1, -1, 1, -1]])[..., None]
    poles = real * xp.sqrt(centre**2 - width**2 / 4 + 0j) + 0.5j * imag * width
    residues = numerator(poles) / (quartic(poles) + poles**2 * (4 * (poles**2 - centre**2) + 2 * width**2))
    terms = residues * xp.log(gap - poles) * 2 * poles / (poles**2 - energy[..., None] ** 2)

    is_above = energy.real > gap
    distance = xp.where(energy == gap, 1, xp.where(is_above, energy - gap, gap - energy))
    integral = (
        loss(energy) * xp.log(distance) + loss(-energy) * xp.log(gap + energy) + terms.sum(axis=(-2, -1))[..., None]
    )
    integral = integral if xp.iscomplexobj(energy) else integral.real
    return background - integral / np.pi + 1j * is_above * loss(energy)
