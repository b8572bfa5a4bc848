"""The kernels between targets and the sources at given offsets from them, and their sums against each mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qpjax._core.cell import Cell
from qpjax._core.kernels import cos_sin, green_parts
from qpjax._core.linalg import real_part_of_product
from qpjax._periodize.table import Table
from qpjax._quadrature.polar import polar_rule


class Offsets(NamedTuple):
    """Where the sources lie, seen from any target."""

    x: Float[Array, " offsets"]
    y: Float[Array, " offsets"]
    bloch_phase: Float[Array, " offsets"]
    cos: Float[Array, "harmonics offsets"]  # of the phase of each harmonic of the faces
    sin: Float[Array, "harmonics offsets"]


def offsets_at(cell: Cell, fractions: Float[Array, "offsets 2"]) -> Offsets:
    """Return offsets that are given in periods along the lattice vectors."""
    position = cell.position(fractions)
    return Offsets(position[:, 0], position[:, 1], position @ cell.bloch, *cos_sin(cell.harmonic_phases(fractions).T))


class Targets(NamedTuple):
    """Targets, with the source face as seen from them."""

    height: Float[Array, " targets"]  # above the mean of the source face
    slope: Float[Array, "2 targets"]
    source_terms: Complex[Array, "3 targets harmonics"]  # of the source face, at the targets' x and y


def pair_kernels(
    wavenumber: Complex[Array, ""], targets: Targets, offsets: Offsets, same: Bool[Array, ""], table: Table | None
) -> list[Float[Array, "targets offsets"]]:
    """Return the real and imaginary parts of five kernels, each times exp(i bloch.t).

    They are G, G gx', G gy', N'.grad' G and N.grad G, where a prime marks the source and N = (-gx, -gy, 1).
    G is the free-space source, plus the remainder in `table` if there is one. If the targets lie on the
    `same` face as the sources, G is left out at offset zero.
    """
    height, source_x, source_y = real_part_of_product(targets.source_terms, offsets.cos, offsets.sin)
    lateral = offsets.x**2 + offsets.y**2
    # Rounding leaves a node's height above itself near zero, not at it.
    dz = jnp.where(same & (lateral == 0), 0, targets.height[:, None] - height)
    free = green_parts(wavenumber, lateral + dz * dz, offsets.bloch_phase)
    rest = [0.0] * 8 if table is None else table.at(dz)
    target_x, target_y = targets.slope[..., None]
    kernels = []
    for part in (0, 1):
        value, radial = free[part] + rest[part], free[2 + part]
        dx, dy = rest[2 + part] - radial * offsets.x, rest[4 + part] - radial * offsets.y
        upward = (radial + rest[6 + part]) * dz
        double = source_x * dx + source_y * dy - upward
        kernels.append([value, value * source_x, value * source_y, double, upward - target_x * dx - target_y * dy])
    return [part for kernel in zip(*kernels) for part in kernel]


def grid_symbols(cell: Cell, kernels: list[Float[Array, "targets offsets"]]) -> Complex[Array, "5 targets modes"]:
    """Return the trapezoid sum of each kernel against the wave of each mode."""
    mesh = cell.mesh
    (n1, n2), (m, n) = mesh.counts, mesh.modes.T
    symbols = []
    for real, imag in zip(kernels[::2], kernels[1::2]):
        values = jax.lax.complex(real, imag).reshape(-1, n1, n2)
        if mesh.rank == 1:
            spectrum, index = jnp.fft.fft(values.sum(axis=2)), -m % n1
        else:
            spectrum, index = jnp.fft.fft2(values).reshape(len(values), -1), -m % n1 * n2 + -n % n2
        symbols.append(spectrum.at[:, index].get(mode="promise_in_bounds", unique_indices=True))
    return jnp.stack(symbols) * (cell.area / (n1 * n2))


class Patch(NamedTuple):
    """The polar rule, ready for sums against the modes."""

    offsets: Offsets
    basis: Float[Array, "offsets modes"]  # weight times (cos + sin) of each mode's phase


def polar_patch(cell: Cell, scale: Float[Array, ""]) -> Patch:
    """Return the polar rule for a peak about `scale` wide."""
    mesh = cell.mesh
    steps, weights = polar_rule(cell.settings, scale * min(mesh.counts / mesh.lengths))
    fractions = steps / np.array(mesh.counts)
    cos, sin = cos_sin(2 * np.pi * fractions @ mesh.modes.T)
    return Patch(offsets_at(cell, fractions), (cos + sin) * (weights * cell.area / len(mesh.offsets))[:, None])


def polar_symbols(
    cell: Cell, kernels: list[Float[Array, "targets offsets"]], patch: Patch
) -> Complex[Array, "5 targets modes"]:
    """Return the polar rule's sum of each kernel against the wave of each mode.

    The products are real, by exp(i a) = ((1 + i) cas(a) + (1 - i) cas(-a)) / 2, where cas = cos + sin.
    """
    sums = jnp.stack([kernel @ patch.basis for kernel in kernels])
    hartley = jax.lax.complex(sums[::2], sums[1::2])
    return (0.5 + 0.5j) * hartley + (0.5 - 0.5j) * hartley[..., cell.mesh.opposite]
