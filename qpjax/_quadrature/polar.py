"""The polar rule, for a kernel that the grid cannot resolve near the target.

A window takes the kernel's peak away from the trapezoid sum and hands it to a rule in polar
coordinates. So the correction is that rule, less the same window on the grid.
"""

from functools import lru_cache
from math import pi

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import gammaincc, gammainccinv, gammaln

from qpjax._core.mesh import points_within
from qpjax._core.settings import Settings


def window_radius(settings: Settings) -> float:
    """Return where the window is cut off, in grid steps."""
    return float(settings.width * np.sqrt(gammainccinv(settings.window, 10.0 ** (1.5 - 0.8 * settings.window))))


@lru_cache(maxsize=64)
def _grid_part(settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    nodes = points_within(np.eye(2), window_radius(settings))
    return nodes, -gammaincc(settings.window, (nodes**2).sum(axis=1) / settings.width**2)


def _window(settings: Settings, radius: Float[Array, " radial"]) -> Float[Array, " radial"]:
    """Return Q(n, (radius / width)^2). It is flat at the centre, so it hides a peak of any height there."""
    square, n = (radius[:, None] / settings.width) ** 2, np.arange(settings.window)
    return jnp.exp(n * jnp.log(square) - square - gammaln(n + 1)).sum(axis=1)


def polar_size(settings: Settings) -> int:
    """Return the number of offsets in the rule."""
    return settings.radial * settings.spokes + len(_grid_part(settings)[0])


def polar_rule(
    settings: Settings, scale: Float[Array, ""]
) -> tuple[Float[Array, "offsets 2"], Float[Array, " offsets"]]:
    """Return offsets in grid steps, and weights in grid cells, for a peak about `scale` steps wide.

    Gauss nodes are mapped so that they are graded geometrically from `scale` out to a few grid
    steps, and evenly spaced beyond, where the density oscillates.
    """
    knee, end = 3.0 * settings.width, window_radius(settings)
    nodes, weights = np.polynomial.legendre.leggauss(settings.radial)
    ratio = jnp.clip(1.7 * scale / knee, 1e-6, 1.0)
    half = jnp.arcsinh(np.sinh(end / knee) / ratio) / 2
    inner = ratio * jnp.sinh(half * (nodes + 1))
    radius = knee * jnp.arcsinh(inner)
    stretch = knee * half * jnp.sqrt((inner**2 + ratio**2) / (inner**2 + 1))
    ring_weights = weights * stretch * radius * _window(settings, radius) * (2 * pi / settings.spokes)
    theta = 2 * pi * (np.arange(settings.spokes) + 0.5) / settings.spokes
    rings = radius[:, None, None] * np.stack([np.cos(theta), np.sin(theta)], axis=-1)
    grid_nodes, grid_weights = _grid_part(settings)
    return (
        jnp.concatenate([rings.reshape(-1, 2), grid_nodes]),
        jnp.concatenate([jnp.repeat(ring_weights, settings.spokes), grid_weights]),
    )
