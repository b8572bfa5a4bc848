"""What a flat layer reflects and transmits, order by order.

A state (U, V) is written as two power waves (U +- V / (i k)) / 2, with k the top wavenumber. A passive layer reflects
and transmits those by at most 1, whatever its thickness and however near its orders are to grazing.
"""

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from qpjax._bie.orders import Orders
from qpjax._numerics.linalg import inverse, matmul
from qpjax._solver.physics import Matrix


def isotropic_layers(
    orders: Orders, a: Matrix, b: Matrix, thickness: Float[Array, "layers modes"], top: Array
) -> tuple[Matrix, Matrix]:
    """Return each layer's reflection and transmission, which are the same from both sides."""
    extent = jnp.abs(stop_gradient(thickness))
    is_thin, (cos, sin) = orders.grazes(extent), orders.standing_waves(thickness, extent)
    beta = jnp.where(is_thin, 1, orders.beta)
    scale = jnp.exp(1j * beta * jnp.where(is_thin, 0, thickness))
    cos = jnp.where(is_thin, cos, (1 + scale**2) / 2)[..., None, None]
    sin = jnp.where(is_thin, 0.5j * sin, (scale**2 - 1) / (4 * beta))[..., None, None]
    through = inverse(cos * np.eye(a.shape[-1]) - sin * (b / top + a * top))
    return matmul(sin * (b / top - a * top), through), scale[..., None, None] * through
