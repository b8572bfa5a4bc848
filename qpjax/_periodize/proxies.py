"""The far field: what the periodised source adds to its near copies, fitted by proxy sources.

The proxies lie on a sphere around the cell. Their strengths make the sum quasi-periodic across
the side walls, and match it to the Rayleigh series on the lid. The fit depends on the medium,
the lattice and the Bloch vector, and on no face. Everything is even in z.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax._core.cell import Cell
from qpjax._core.kernels import cis, green
from qpjax._core.linalg import least_squares
from qpjax._core.mesh import Mesh, pairs
from qpjax._periodize import chebyshev
from qpjax._periodize.orders import Medium
from qpjax._periodize.rayleigh import LID, rayleigh_series

_SPHERE = 2.0  # radius of the proxy sphere: as far out as the first copies that it stands for


def _sphere(count: int) -> Float[np.ndarray, "proxies 3"]:
    """Return a Fibonacci spiral on the upper half of the sphere, denser toward the plane of the sources."""
    turn = np.arange(count) + 0.5
    height, angle = (turn / count) ** 1.4, np.pi * (1 + np.sqrt(5)) * turn
    radius = np.sqrt(1 - height**2)
    return _SPHERE * np.stack([radius * np.cos(angle), radius * np.sin(angle), height], axis=-1)


def _gauss(count: int) -> Float[np.ndarray, " count"]:
    return np.polynomial.legendre.leggauss(count)[0]


def _wall_points(mesh: Mesh) -> tuple[Float[np.ndarray, "walls 3"], Float[np.ndarray, "walls 2"]]:
    """Return points on two side walls, as (periods, periods, height), and the step to the facing wall."""
    heights = _gauss(2 * _height_count(mesh.settings.wall))
    points, steps = [], []
    for axis, count in enumerate(reversed(mesh.along_edges(mesh.settings.wall))):
        along, z = pairs(_gauss(count) / 2, LID * heights[heights > 0]).T
        points.append(np.column_stack([np.roll(np.column_stack([np.full_like(z, -0.5), along]), axis, 1), z]))
        steps.append(np.tile(np.eye(2)[axis], (len(z), 1)))
    return np.concatenate(points), np.concatenate(steps)


def _height_count(across: int) -> int:
    """Return how many nodes an even function needs from 0 to the lid, if a unit length needs `across`."""
    return int(np.ceil(0.39 * across))


def _conditions(cell: Cell, medium: Medium) -> tuple[Complex[Array, "rows proxies"], Complex[Array, " rows"]]:
    """Return the least-squares problem for the proxies' strengths."""
    mesh, k, count = cell.mesh, medium.wavenumber, cell.settings.proxies
    wall, step = _wall_points(mesh)
    lid_axes = [_gauss(n) / 2 for n in mesh.along_edges(cell.settings.wall)]
    lid = pairs(*lid_axes)
    lateral = cell.position(np.concatenate([wall[:, :2], wall[:, :2] + step, lid]))
    height = np.concatenate([wall[:, 2], wall[:, 2], np.full(len(lid), LID)])
    across = cell.position(np.concatenate([step / mesh.lengths, step / mesh.lengths, 0 * lid]))
    upward = np.arange(len(height)) >= 2 * len(wall)

    sphere, copies = _sphere(count), cell.position(mesh.copies)
    sources = jnp.concatenate([sphere, sphere * [1, 1, -1], jnp.pad(copies, [(0, 0), (0, 1)])])
    dx, dy, dz = (at[:, None] - source for at, source in zip((*lateral.T, height), sources.T))
    value, radial = green(k, dx * dx + dy * dy + dz * dz)
    scale = 1 / (jax.lax.stop_gradient(jnp.abs(k)) + 2 * np.pi)  # gives derivatives the weight of values
    slope = radial * (scale * (dx * across[:, :1] + dy * across[:, 1:] + dz * upward[:, None]))

    back = cis(-cell.position(step) @ cell.bloch)[:, None]
    size = len(wall)
    # Values alone on the lid would let the box resonate. With i times the slope it cannot.
    rows = jnp.concatenate(
        [part[:size] - back * part[size : 2 * size] for part in (value, slope)] + [(value + 1j * slope)[2 * size :]]
    )
    series = rayleigh_series(cell, medium, lid_axes[0], lid_axes[1], jnp.array([LID])).reshape(2, -1)
    wanted = jnp.pad(series[0] + 1j * scale * series[1], (2 * size, 0))
    return rows[:, :count] + rows[:, count : 2 * count], wanted - rows[:, 2 * count :] @ cis(copies @ cell.bloch)


def far_nodes(mesh: Mesh) -> tuple[Float[np.ndarray, " first"], Float[np.ndarray, " second"]]:
    """Return where the far field is kept, in periods along each lattice vector: Chebyshev nodes."""
    first, second = mesh.along_edges(mesh.settings.across)
    return chebyshev.nodes(first) / 2, chebyshev.nodes(second) / 2


def far_field(cell: Cell, medium: Medium) -> Complex[Array, "terms nodes"]:
    """Return the far field under the lid, at each pair of `far_nodes`, as a Chebyshev series in 2 (z / LID)^2 - 1."""
    strengths = least_squares(*_conditions(cell, medium))
    sphere, terms = _sphere(cell.settings.proxies), _height_count(cell.settings.across)
    x, y = cell.position(pairs(*far_nodes(cell.mesh))).T
    heights = LID * np.sqrt((1 + chebyshev.nodes(terms)) / 2)
    lateral = (x[:, None] - sphere[:, 0]) ** 2 + (y[:, None] - sphere[:, 1]) ** 2

    def at_height(z: Float[Array, ""]) -> Complex[Array, " nodes"]:
        upper, lower = (green(medium.wavenumber, lateral + (z - side * sphere[:, 2]) ** 2)[0] for side in (1, -1))
        return (upper + lower) @ strengths

    return chebyshev.fit(terms) @ jax.lax.map(jax.checkpoint(at_height), heights)
