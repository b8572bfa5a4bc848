"""The remainder R = periodised source - G, tabulated for each offset of the grid.

R is smooth over the cell and even in z, so a short series in z^2 stands for it. The kernel of a
pair of nodes is then one G and one such series.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax._core.cell import Cell
from qpjax._core.kernels import cis, green
from qpjax._core.mesh import pairs
from qpjax._periodize import chebyshev
from qpjax._periodize.orders import Medium
from qpjax._periodize.proxies import far_nodes
from qpjax._periodize.rayleigh import LID, rayleigh_series


class Table(NamedTuple):
    """R, dR/dx, dR/dy and (dR/dz) / z at target - source = (-t, z), times exp(i bloch.t), for each offset t."""

    coefficients: Float[Array, "terms 8 offsets"]  # real and imaginary part of each, times the reach
    reach: Float[Array, ""]  # the largest |z|

    def at(self, z: Float[Array, "targets offsets"]) -> list[Float[Array, "targets offsets"]]:
        u = z * z * (2 / self.reach**2) - 1
        return list(chebyshev.evaluate(self.coefficients[:, :, None], u) / self.reach)


def _copies(
    cell: Cell, medium: Medium, points: Float[np.ndarray, "points 2"], copies: np.ndarray, z: Float[Array, " z"]
) -> Complex[Array, "4 z points"]:
    """Return the four quantities of a table, without its phase, for some copies of the source."""
    dx, dy = jnp.moveaxis(cell.position(points - copies[:, None]), -1, 0)[:, :, None]
    phase = (cell.position(copies) @ cell.bloch)[:, None, None]
    value, radial = green(medium.wavenumber, dx * dx + dy * dy + (z * z)[:, None], phase)
    return jnp.stack([part.sum(axis=0) for part in (value, radial * dx, radial * dy, radial)])


def _far_values(
    cell: Cell, medium: Medium, far: Complex[Array, "terms nodes"], z: Float[Array, " z"]
) -> Complex[Array, "z first second"]:
    """Return the far field at its nodes: from the proxies under the lid, and from the Rayleigh series above."""
    first, second = far_nodes(cell.mesh)
    angle = jnp.arccos(2 * jnp.minimum(z / LID, 1) ** 2 - 1)
    under = jnp.cos(angle[:, None] * np.arange(len(far))) @ far
    whole = rayleigh_series(cell, medium, first, second, z)[0].reshape(under.shape)
    over = whole - _copies(cell, medium, pairs(first, second), cell.mesh.copies, z)[0]
    return jnp.where(z[:, None] < LID, under, over).reshape(len(z), len(first), len(second))


def remainder_table(
    cell: Cell, medium: Medium, far: Complex[Array, "terms nodes"], reach: Float[Array, ""], terms: int
) -> Table:
    """Return the table for heights up to `reach`, which must carry no derivative. `far` is from `far_field`."""
    mesh = cell.mesh
    z = reach * np.sqrt((1 + chebyshev.nodes(terms)) / 2)
    values = _far_values(cell, medium, far, z)
    first, second = (
        chebyshev.interpolation(n, -2 * np.fft.fftfreq(count)) for n, count in zip(values.shape[1:], mesh.counts)
    )
    (value, along_second), (along_first, _) = jnp.einsum("zpq,axp,byq->abzxy", values, first, second).reshape(
        2, 2, terms, -1
    )
    inverse = cell.reciprocal / np.pi  # the Chebyshev variable is twice the position in periods
    slopes = [inverse[0, axis] * along_first + inverse[1, axis] * along_second for axis in (0, 1)]
    near = _copies(cell, medium, -mesh.offsets, mesh.copies[1:], z)
    fit = chebyshev.fit(terms)
    rise = np.linalg.solve(fit, chebyshev.derivative(terms) @ fit) @ value * (4 / reach**2)
    total = (near + jnp.stack([value, *slopes, rise])) * cis(cell.position(mesh.offsets) @ cell.bloch)
    parts = jnp.stack([total.real, total.imag], axis=1).reshape(8, terms, -1)
    return Table(jnp.einsum("jz,czt->jct", fit, parts * reach), reach)
