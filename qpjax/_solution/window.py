"""The power through part of a level plane."""

from math import ceil
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qpjax._numerics.spectra import pairs
from qpjax._numerics.trees import namespace
from qpjax._problem.arrays import Numbers, as_count, as_real
from qpjax._problem.rules import checked, positive

if TYPE_CHECKING:
    from qpjax._solution.solution import Solution

_LEAST_SAMPLES = 40


def power_through(solution: "Solution", z: ArrayLike, rectangle: Numbers, samples: int | None) -> Float[Array, "..."]:
    """Return Poynting's flux by Gauss's rule, as a share of what falls on one cell."""
    wave, window = solution.reflected._wave, as_real(rectangle, "rectangle")
    if not solution._stack.is_optical:
        raise ValueError("`power_through` is for light. For sound, integrate `field` against `field_gradient`.")
    if window.shape[-1:] != (4,):
        raise ValueError(
            f"`rectangle` must be (x, y, width, length), or a list of those, but has shape {window.shape}."
        )
    if wave.is_unpolarized:
        return sum(
            power_through(solution.for_polarization(one), z, rectangle, samples) for one in ("s", "p")
        ) / jnp.array(2)
    sizes = checked(window[..., 2:], positive(window[..., 2:], "width and length"))
    if samples is None:  # The flux has harmonics up to twice the highest of the field.
        samples = max(ceil(np.pi * abs(solution._model.cell.indices).max()) + 8, _LEAST_SAMPLES)
    nodes, weights = np.polynomial.legendre.leggauss(as_count(samples, "samples", 1))
    xp = namespace(window, z)
    lateral = window[..., None, :2] + sizes[..., None, :] * pairs(nodes, nodes) / 2
    points = xp.concatenate([lateral, as_real(z, "z", 0) + 0 * lateral[..., :1]], axis=-1)
    electric, magnetic = solution.field(points), solution.magnetic_field(points).conj()
    upward = (
        (electric[..., 0] * magnetic[..., 1] - electric[..., 1] * magnetic[..., 0]).real
        @ np.outer(weights, weights).ravel()
        / 4
    )
    incident = (
        abs(jnp.linalg.det(solution._stack.lattice)) * jnp.cos(wave.polar_rad) * (1 if wave.side == "below" else -1)
    )
    return upward * sizes.prod(axis=-1) / jnp.expand_dims(incident, tuple(range(1 - window.ndim, 0)))
