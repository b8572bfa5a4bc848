"""What a flat layer reflects and transmits, order by order.

A state (U, V) is written as two power waves (U +- V / (i k)) / 2, with k the top wavenumber. A passive layer reflects
and transmits those by at most 1, whatever its thickness and however near its orders are to grazing.

Where a stack has solids, every state has a second part, for the shear stress and the lateral displacement.
"""

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float

from qpjax._bie.orders import Orders
from qpjax._numerics import doubling
from qpjax._numerics.doubling import Generator, Slab
from qpjax._numerics.linalg import inverse, matmul
from qpjax._solver.coupled import crystal_generator, solid_generator
from qpjax._solver.model import Model
from qpjax._solver.physics import Matrix

_BESIDE = 4.0  # roundings by which the coarser solve changes the thickness of a slab that is found by doubling


def rounded(matrix: Matrix, rounding: Float[ArrayLike, ""]) -> Matrix:
    """Return matrices whose entries are off by `rounding`, in no particular pattern."""
    shape = (len(matrix), 1, *matrix.shape[-2:])
    return matrix * (1 + rounding * np.exp(1j * np.arange(1, np.prod(shape) + 1) ** 2).reshape(shape))


def _isotropic(
    orders: Orders, a: Matrix, b: Matrix, thickness: Float[Array, "slabs modes"], top: Array
) -> list[Matrix]:
    """Return each layer's reflection and transmission, which are the same from both sides."""
    extent = jnp.abs(stop_gradient(thickness))
    is_thin, (cos, sin) = orders.grazes(extent), orders.standing_waves(thickness, extent)
    beta = jnp.where(is_thin, 1, orders.beta)
    scale = jnp.exp(1j * beta * jnp.where(is_thin, 0, thickness))
    cos = jnp.where(is_thin, cos, (1 + scale**2) / 2)[..., None, None]
    sin = jnp.where(is_thin, 0.5j * sin, (scale**2 - 1) / (4 * beta))[..., None, None]
    through = inverse(cos * np.eye(a.shape[-1]) - sin * (b / top + a * top))
    return [matmul(sin * (b / top - a * top), through), scale[..., None, None] * through]


def generators_of(model: Model) -> Generator:
    """Return for each crystal or solid, and each order, the matrix that gives d/dz of its power waves (up, down)."""
    layout, plane = model.layout, model.plane
    if layout.crystals:
        generator = crystal_generator(plane, model.tensors)
    else:
        solids = np.array(layout.solids)
        generator = solid_generator(plane, model.densities[solids], model.wavenumbers[solids], model.shear_wavenumbers)
    uu, uv, vu, vv = (generator[..., i : i + 2, j : j + 2] for i in (0, 2) for j in (0, 2))
    uv, vu = 1j * plane.top * uv, vu / (1j * plane.top)
    return jnp.block([[uu + uv + vu + vv, uu - uv + vu - vv], [uu + uv - vu - vv, uu - uv - vu + vv]]) / 2


def layers_of(
    model: Model, orders: Orders, a: Matrix, b: Matrix, thickness: Float[Array, "slabs modes"], rounding: ArrayLike
) -> Slab:
    """Return every slab. A half-space has no thickness, but a crystal or a solid one lets nothing pass."""
    layout, coupled = model.layout, np.flatnonzero(np.isin(model.layout.slabs, model.layout.coupled))
    plain = (rounded(part, rounding) for part in _isotropic(orders, a, b, thickness, model.cell.top_wavenumber))
    reflection, transmission = (jnp.broadcast_to(part, (2, *part.shape)) for part in plain)
    if not len(coupled):
        return Slab(reflection, transmission)
    if layout.solids:  # A fluid bears no shear stress, so it reflects that part as a soft wall does.
        reflection, transmission = (jnp.pad(part, [(0, 0)] * 3 + [(0, 1)] * 2) for part in (reflection, transmission))
        meets_solid = np.isin(np.arange(len(layout.slabs)) + np.array([[1], [-1]]), coupled)
        reflection = reflection.at[..., 1, 1].set(-1.0 * meets_solid[..., None])
    generators = rounded(generators_of(model), rounding)
    r, t = doubling.slab(generators, thickness[coupled] * (1 + _BESIDE * rounding))
    if not layout.has_plain_bottom:
        r, t = r.at[1, -1].set(doubling.half_space(generators[-1])), t.at[:, -1].set(0)
    return Slab(reflection.at[:, coupled, :, :2, :2].set(r), transmission.at[:, coupled, :, :2, :2].set(t))
