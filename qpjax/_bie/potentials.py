"""The layer potentials of all sides, applied without a matrix.

The sources near a target are summed by a stencil. The rest of the periodised source is smooth in both heights, so it
is a short sum of products T_i(z) K_ij(x - x') T_j(z') of Chebyshev polynomials, and each term is a convolution over the
grid. K is not stored: it is a sum of cosines in z - z', which needs one table for each.

The same transforms give each side's *leaving* waves, and take in the *arriving* ones (see `orders`).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from qpjax._bie.cell import Cell, from_spectrum, to_spectrum
from qpjax._bie.kernels import scaled
from qpjax._bie.mesh import fft_orders
from qpjax._bie.orders import orders_in
from qpjax._bie.relief import Relief, relief_of
from qpjax._bie.rules import Pairing, Rules, pairings_in
from qpjax._bie.settings import Coupling, Settings
from qpjax._bie.sides import Side, table_of, weights_of
from qpjax._bie.stencil import Weights, near_sum
from qpjax._numerics.linalg import real_matmul
from qpjax._numerics.series import chebyshev_basis, chebyshev_nodes
from qpjax._numerics.trees import pick

Traces = Complex[Array, "sides parts 2 modes"]  # u, and N.grad u
Amplitudes = Complex[Array, "sides parts modes"]
Extra = TypeVar("Extra")


class Neighbours(NamedTuple):
    """Which sides see each other node by node. It is static."""

    partners: tuple[int, ...]  # for each side, that across the layer if the two overlap, or else itself
    targets: tuple[tuple[Pairing, tuple[int, ...]], ...]  # the sides that have each kind of stencil

    @property
    def pairings(self) -> frozenset[Pairing]:
        return frozenset(dict(self.targets))

    @property
    def has_partner(self) -> Bool[np.ndarray, " sides"]:
        return np.array(self.partners) != np.arange(len(self.partners))

    def sources(self, pairing: Pairing) -> np.ndarray:
        targets = np.array(dict(self.targets)[pairing])
        return targets if pairing.is_own else np.array(self.partners)[targets]


def neighbours_of(settings: Settings, layers: list[int]) -> Neighbours:
    """Return the neighbours among sides that face these layers: above the first face, below it, and so on."""
    partners, targets = list(range(len(layers))), {pairing: [] for pairing in Pairing}  # type: ignore[var-annotated]
    for side in range(1, len(layers) - 1, 2):
        if layers[side] == layers[side + 1] and settings.couplings[layers[side]] != Coupling.APART:
            partners[side], partners[side + 1] = side + 1, side
    for side, layer in enumerate(layers):
        for pairing in pairings_in(settings, layer)[: 1 + (partners[side] != side)]:
            targets[pairing].append(side)
    return Neighbours(tuple(partners), tuple((pairing, tuple(sides)) for pairing, sides in targets.items() if sides))


class Expansion(NamedTuple):
    """A side in terms of the Chebyshev polynomials over its slab."""

    relief: Relief
    polynomials: Float[Array, "2 degree first second"]  # on the face, and their derivatives by z
    channels: Complex[Array, "2 degree first second"]  # the coefficients of each order's two channels
    gamma: Complex[Array, " modes"]
    grazes: Bool[Array, " modes"]


def expansion_of(cell: Cell, fit: Float[ArrayLike, "degree degree"], side: Side) -> Expansion:
    """Return the expansion. `fit` takes values at the Chebyshev nodes to coefficients."""
    counts, degree = cell.mesh.counts, cell.settings.degree
    relief, orders = relief_of(cell, side.face, counts), orders_in(cell, side.wavenumber, fft_orders(counts))
    value, slope = chebyshev_basis((relief.height + (side.face.mean - side.centre)) / side.half, degree)
    heights = side.sign * side.half * chebyshev_nodes(degree)[:, None, None]
    channels = real_matmul(fit, orders.channels(heights, side.crest, side.reach)[0].swapaxes(0, 1)).swapaxes(0, 1)
    orders = jax.tree.map(partial(from_spectrum, orders=cell.mesh.modes), orders)
    polynomials = jnp.stack([value, slope / side.half])
    return Expansion(relief, polynomials, channels, orders.gamma(side.reach), orders.grazes(side.reach))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Potentials:
    neighbours: Neighbours = field(metadata={"static": True})
    cell: Cell
    sides: Side
    expansions: Expansion
    tables: Complex[Array, "sides waves first second"]
    near: dict[Pairing, Weights]  # with a leading axis for the sides that have them
    waves: Float[Array, "2*waves degree"]

    def apply(self, traces: Traces, link: Callable[[Amplitudes], tuple[Amplitudes, Extra]]) -> tuple[Traces, Extra]:
        """Return what Green's identity leaves over on each side: zero, if these are the traces of a field.

        That is half the traces, less their potentials and the arriving waves. `link` gives the arriving waves from
        the leaving ones, along with anything else, which is passed on.
        """
        cell, modes, neighbours = self.cell, self.cell.mesh.modes, self.neighbours
        densities = traces * (self.sides.sign[:, None] * np.array([1, -1]))[:, None, :, None]
        sources, spectra, moments = jax.lax.map(partial(radiate, cell), (self.expansions, densities))
        if neighbours.has_partner.any():
            spectra += spectra[np.array(neighbours.partners)] * neighbours.has_partner.reshape(-1, 1, 1, 1, 1)
            moments = jax.vmap(partial(_moments, cell))(self.expansions, spectra)
        leaving = (0.5j / self.expansions.gamma[:, None]) * moments[:, 0]
        arriving, extra = link(leaving)
        # A grazing order's source has a part of low rank, which the table lacks.
        arriving += jnp.where(self.expansions.grazes[:, None], leaving, 0) - moments[:, 1] / 2
        channels = jnp.stack([arriving, -moments[:, 0] / 2], axis=1)

        near = jnp.zeros_like(sources)
        for pairing, targets in neighbours.targets:
            share = jax.lax.map(
                lambda job: near_sum(job[0], *job[1]), (self.near[pairing], sources[neighbours.sources(pairing)])
            )
            near = near + share if len(targets) == len(near) else near.at[np.array(targets)].add(share)
        potentials = jax.lax.map(
            partial(_receive, cell, self.waves), (self.expansions, self.tables, spectra, channels, near)
        )
        return traces / 2 - potentials, extra


def _moments(cell: Cell, far: Expansion, spectra: Complex[Array, "degree parts first second"]) -> Array:
    moments = (far.channels[:, :, None] * spectra).sum(axis=1)
    return from_spectrum(moments, cell.mesh.modes) * (1 / np.prod(cell.mesh.counts))


def radiate(cell: Cell, job: tuple[Expansion, Complex[Array, "parts 2 modes"]]) -> tuple[Array, Array, Array]:
    """Return a side's sources at the nodes, their FFT against each polynomial, and their moments against the channels."""
    far, densities = job
    q, p = far.relief.sources(cell, densities[:, 0], densities[:, 1], cell.mesh.modes)
    value, slope = far.polynomials[:, :, None]
    spectra = jnp.fft.fft2(scaled(q, value) + scaled(p, slope))
    return jnp.stack([q, p]), spectra, _moments(cell, far, spectra)


def _receive(
    cell: Cell, waves: Float[Array, "2*waves degree"], job: tuple[Expansion, Array, Array, Array, Array]
) -> Array:
    """Return the traces on a side of the table's sum, the channels that come to it and the stencil's sum."""
    far, table, spectra, channels, near = job
    counts, modes = cell.mesh.counts, cell.mesh.modes
    by_wave = real_matmul(waves, spectra).reshape(2, -1, *spectra.shape[1:]) * table[:, None]
    first, second = to_spectrum(channels * np.prod(counts), modes, counts)
    spectra = real_matmul(waves.T, by_wave.reshape(-1, *spectra.shape[1:]))
    terms = jnp.fft.ifft2(spectra + far.channels[0, :, None] * first + far.channels[1, :, None] * second)
    value, rise = near + scaled(terms, far.polynomials[:, :, None]).sum(axis=1)
    return jnp.stack(far.relief.traces(cell, value, rise, modes), axis=1)


def potentials_of(cell: Cell, rules: Rules, sides: Side, neighbours: Neighbours) -> Potentials:
    near = {}
    for pairing, targets in neighbours.targets:
        pairs = pick(sides, np.array(targets)), pick(sides, neighbours.sources(pairing))
        near[pairing] = jax.lax.map(lambda pair, pairing=pairing: weights_of(cell, rules, pairing, *pair), pairs)
    far = jax.lax.map(
        lambda side: (
            expansion_of(cell, rules.chebyshev_fit, side),
            table_of(cell, rules.cosine_fit, side, rules.split),
        ),
        sides,
    )
    return Potentials(neighbours, cell, sides, *far, near, rules.waves)
