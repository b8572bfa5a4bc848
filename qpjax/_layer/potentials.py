"""The Galerkin matrices of the layer potentials, between two curved faces or a face and itself.

In a layer, u = D tau + S sigma summed over its faces. A block takes the Fourier modes of
(tau, sigma) on the source face to those of the traces (u, N.grad u) on the target face:

    [ D   S  ]
    [ T   D* ]

S has the periodised source as kernel. D differentiates it along N' = (-gx, -gy, 1) at the source,
D* along N at the target, and T along both. Maue's identity,

    T tau = k^2 N.S(N' tau) + (N x grad).S(N' x grad' tau),

leaves tangential derivatives only, which act on the modes. So no kernel is worse than 1/r, and
nothing cancels as two faces come close.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._core.cell import Cell, Face, project, relief, relief_terms, spectrum_of
from qpjax._core.mesh import Mesh
from qpjax._periodize.orders import Medium
from qpjax._periodize.table import remainder_table
from qpjax._quadrature.pairs import Targets, grid_symbols, offsets_at, pair_kernels, polar_patch, polar_symbols
from qpjax._quadrature.zeta import zeta_symbols

_CHUNK_PAIRS = 50_000  # pairs of nodes in work at once: enough for XLA's threads, few enough for the cache
_LEAST_REACH = 0.05  # of a table, so that differentiating it in z does not magnify rounding


class Correction(IntEnum):
    """What is added to the trapezoid sum."""

    ZETA = 0
    POLAR = 1
    NONE = 2


class Pairing(NamedTuple):
    """Two faces of a layer, or one face twice."""

    medium: Medium
    far: Complex[Array, "terms nodes"]
    target: Face
    source: Face
    same: Bool[Array, ""]
    correction: Int[Array, ""]


def chunk_size(mesh: Mesh) -> int:
    """Return how many targets are in work at once. It divides their number."""
    total, most = len(mesh.targets), max(_CHUNK_PAIRS // len(mesh.offsets), 8)
    return max(size for size in range(1, most + 1) if total % size == 0)


def _trace_symbols(
    cell: Cell,
    wavenumber: Complex[Array, ""],
    slope: Float[Array, "2 targets"],
    sums: Complex[Array, "5 targets modes"],
) -> Complex[Array, "6 targets modes"]:
    """Return the symbols of D, S and D*, then three from which the target's modes make T."""
    single, single_x, single_y, double, adjoint = sums
    slope_x, slope_y = slope[..., None]
    kappa = cell.kappa(cell.mesh.modes)
    normals = wavenumber**2 * (single + slope_x * single_x + slope_y * single_y)
    curl = kappa[:, 0] * single_y - kappa[:, 1] * single_x
    return jnp.stack([double, single, adjoint, normals, slope_x * curl, slope_y * curl])


def _galerkin(cell: Cell, symbols: Complex[Array, "6 modes targets"]) -> Complex[Array, "2 modes 2 modes"]:
    modes = cell.mesh.modes
    double, single, adjoint, normals, curl_x, curl_y = project(cell.mesh, spectrum_of(cell.mesh, symbols), modes, modes)
    x, y = cell.kappa(modes).T
    hyper = normals - (x[:, None] * x + y[:, None] * y) * single + y[:, None] * curl_x - x[:, None] * curl_y
    return jnp.stack([jnp.stack([double, single], axis=1), jnp.stack([hyper, adjoint], axis=1)])


def potential_block(
    cell: Cell, pairing: Pairing, corrections: frozenset[Correction]
) -> Complex[Array, "2 modes 2 modes"]:
    """Return the block, without the jumps of D and D*. `corrections` holds those that `pairing` may ask for."""
    mesh, k = cell.mesh, pairing.medium.wavenumber
    target = relief(cell, pairing.target)
    height = target[0] + (pairing.target.mean - pairing.source.mean)
    source_terms = relief_terms(cell, pairing.source, mesh.targets)
    above, below = stop_gradient((height, source_terms[0].real.sum(axis=-1)))
    reach = jnp.maximum(jnp.maximum(above.max() - below.min(), below.max() - above.min()), _LEAST_REACH)
    table = remainder_table(cell, pairing.medium, pairing.far, reach, cell.settings.up)
    offsets = offsets_at(cell, jnp.asarray(mesh.offsets))

    def zeta(targets: Targets) -> Array:
        return zeta_symbols(cell, k, targets.source_terms)

    def polar(targets: Targets) -> Array:
        return polar_symbols(cell, pair_kernels(k, targets, patch.offsets, pairing.same, None), patch)

    def none(targets: Targets) -> Array:
        return jnp.zeros((5, len(targets.height), len(mesh.modes)), complex)

    if Correction.POLAR in corrections:
        gap = jnp.abs(above - below).min() / stop_gradient(1 + (target[1:] ** 2).sum(axis=0).max())
        patch = polar_patch(cell, jnp.where(pairing.same, 3 / stop_gradient(jnp.abs(k)), gap))
    used = sorted(corrections)
    branches = [(zeta, polar, none)[correction] for correction in used]
    branch = jnp.asarray(np.searchsorted(used, list(Correction)))[pairing.correction]

    @jax.checkpoint
    def chunk_symbols(targets: Targets) -> Complex[Array, "6 targets modes"]:
        sums = grid_symbols(cell, pair_kernels(k, targets, offsets, pairing.same, table))
        return _trace_symbols(cell, k, targets.slope, sums + jax.lax.switch(branch, branches, targets))

    size = chunk_size(mesh)
    chunks = Targets(
        height.reshape(-1, size),
        target[1:].reshape(2, -1, size).swapaxes(0, 1),
        source_terms.reshape(3, -1, size, len(cell.harmonics)).swapaxes(0, 1),
    )
    symbols = jax.lax.map(chunk_symbols, chunks)
    return _galerkin(cell, symbols.transpose(1, 3, 0, 2).reshape(6, len(mesh.modes), -1))
