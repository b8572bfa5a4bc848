"""The layer potentials of all sides, applied without a matrix.

The sources near a target are summed by a stencil. The rest of the periodised source is smooth in both heights, so it
is a short sum of products T_i(z) K_ij(x - x') T_j(z') of Chebyshev polynomials, and each term is a convolution over the
grid. K is not stored: it is a sum of cosines in z - z', which needs one table for each.

The same transforms give each side's *leaving* waves, and take in the *arriving* ones (see `orders`).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qpjax._numerics.linalg import real_matmul, scaled
from qpjax._numerics.series import chebyshev_basis, chebyshev_nodes
from qpjax._numerics.spectra import fft_orders, from_spectrum, to_spectrum
from qpjax._numerics.trees import pick
from qpjax._orders.rayleigh import orders_in
from qpjax._sections.smooth.grid import Grid
from qpjax._sections.smooth.relief import Modal, Nodal, Relief, relief_of
from qpjax._sections.smooth.rules import Pairing, Rules, pairings_in
from qpjax._sections.smooth.settings import Coupling, Settings
from qpjax._sections.smooth.sides import Side, table_of, weights_of
from qpjax._sections.smooth.stencil import Columns, Packed, by_column, near_sum, packed

Traces = Complex[Array, "sides parts 2 modes"]  # u, and N.grad u
Amplitudes = Complex[Array, "sides parts modes"]
Spectra = Complex[Array, "degree ... first second"]

_BY_DEGREE = ("polynomials", "slopes", "arriving", "sine")


class Neighbours(NamedTuple):
    """Which sides see each other node by node. It is static."""

    partners: tuple[int, ...]  # for each side, that across the layer if the two may overlap, or else itself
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
    polynomials: Float[Array, "degree ... first second"]  # on the face
    slopes: Float[Array, "degree ... first second"]  # their derivatives by z
    arriving: Complex[Array, "degree ... first second"]  # the coefficients of each order's two channels
    sine: Complex[Array, "degree ... first second"]
    strength: Complex[Array, " modes"]  # i / (2 gamma)
    grazes: Bool[Array, " modes"]


def expansion_of(cell: Grid, fit: Float[Array | np.ndarray, "degree degree"], side: Side) -> Expansion:
    """Return the expansion. `fit` takes values at the Chebyshev nodes to coefficients."""
    counts, degree = cell.counts, cell.settings.degree
    relief, orders = relief_of(cell, side.face, counts), orders_in(cell, side.wavenumber, fft_orders(counts))
    value, slope = chebyshev_basis((relief.height + (side.face.mean - side.centre)) / side.half, degree)
    heights = side.sign * side.half * chebyshev_nodes(degree)[:, None, None]
    arriving, sine = (real_matmul(fit, values) for values in orders.channels(heights, side.crest, side.reach)[0])
    on_modes = orders_in(cell, side.wavenumber, cell.indices)
    return Expansion(
        relief, value, slope / side.half, arriving, sine, 0.5j / on_modes.gamma(side.reach), on_modes.grazes(side.reach)
    )


def _against_channels(cell: Grid, expansion: Expansion, spectra: Spectra) -> tuple[Modal, Modal]:
    sums = ((channel * spectra).sum(axis=0) for channel in (expansion.arriving, expansion.sine))
    first, second = (from_spectrum(part, cell.indices) * (1 / np.prod(cell.counts)) for part in sums)
    return first, second


def _spectra(expansion: Expansion, monopoles: Nodal, dipoles: Nodal) -> Spectra:
    """Return the FFT of the sources against each polynomial."""
    return jnp.fft.fft2(monopoles * expansion.polynomials + dipoles * expansion.slopes)


def moments_of(cell: Grid, expansion: Expansion, monopoles: Nodal, dipoles: Nodal) -> tuple[Modal, Modal]:
    """Return the moments of one side's sources, given as a list of fields, against each order's two channels."""
    expansion = expansion._replace(**{name: getattr(expansion, name)[:, None] for name in _BY_DEGREE})
    return _against_channels(cell, expansion, _spectra(expansion, monopoles, dipoles))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Potentials:
    neighbours: Neighbours = field(metadata={"static": True})
    cell: Grid
    sides: Side
    expansions: Expansion  # with axes for the sides and the parts after any for the degree
    tables: tuple[Float[Array, "waves sides 1 first second"], ...]  # real and imaginary part
    near: dict[Pairing, Packed]  # for the sides that have them
    waves: Float[Array, "2*waves degree"]
    columns: dict[Pairing, Columns] = field(default_factory=dict)

    def unpacked(self) -> "Potentials":
        """Return the potentials ready for `apply`.

        Call this in the program that applies them. Its temporaries share one allocation, whereas dozens of large
        results would stay with the C allocator after they are freed.
        """
        columns = {pairing: by_column(weights, self.cell.counts) for pairing, weights in self.near.items()}
        return replace(self, near={}, columns=columns)

    def apply(self, traces: Traces, link: Callable[[Amplitudes], Amplitudes]) -> tuple[Traces, Amplitudes]:
        """Return what Green's identity leaves over on each side: zero, if these are the traces of a field.

        That is half the traces, less their potentials and the arriving waves. `link` gives the arriving waves from
        the leaving ones, which are returned too.
        """
        cell, modes, counts, expansions = self.cell, self.cell.indices, self.cell.counts, self.expansions
        signs, neighbours = self.sides.sign[:, None, None], self.neighbours
        sources = expansions.relief.sources(cell, signs * traces[:, :, 0], -signs * traces[:, :, 1], modes)
        spectra = _spectra(expansions, *sources)
        if neighbours.has_partner.any():
            spectra += spectra[:, np.array(neighbours.partners)] * self.sides.overlaps[:, None, None, None]
        moments = _against_channels(cell, expansions, spectra)
        leaving = expansions.strength * moments[0]
        arriving = link(leaving)
        # A grazing order's source has a part of low rank, which the table lacks.
        arriving += jnp.where(expansions.grazes, leaving, 0) - moments[1] / 2
        arriving, sine = (to_spectrum(part * np.prod(counts), modes, counts) for part in (arriving, -moments[0] / 2))

        terms = jnp.fft.ifft2(self._convolved(spectra) + expansions.arriving * arriving + expansions.sine * sine)
        fields = [scaled(terms, basis).sum(axis=0) for basis in (expansions.polynomials, expansions.slopes)]
        for pairing, targets in neighbours.targets:
            if pairing.is_own and len(targets) == len(traces):
                fields = list(map(jnp.add, fields, near_sum(self.columns[pairing], *sources)))
            else:
                shares = near_sum(self.columns[pairing], *pick(sources, neighbours.sources(pairing)))
                fields = [total.at[np.array(targets)].add(share) for total, share in zip(fields, shares)]
        return traces / 2 - jnp.stack(expansions.relief.traces(cell, fields[0], fields[1], modes), axis=2), leaving

    def _convolved(self, spectra: Spectra) -> Spectra:
        """Return the spectra times K. All is in real numbers, which XLA multiplies several times as fast."""
        table_real, table_imag = self.tables
        real, imag = (
            jnp.tensordot(self.waves, part, 1).reshape(2, -1, *part.shape[1:]) for part in (spectra.real, spectra.imag)
        )
        products = real * table_real - imag * table_imag, real * table_imag + imag * table_real
        return jax.lax.complex(
            *(jnp.tensordot(self.waves.T, part.reshape(-1, *part.shape[2:]), 1) for part in products)
        )


def potentials_of(cell: Grid, rules: Rules, sides: Side, neighbours: Neighbours) -> Potentials:
    def near_of(pairing: Pairing, targets: tuple[int, ...]) -> Packed:
        pairs = pick(sides, np.array(targets)), pick(sides, neighbours.sources(pairing))
        return packed(lambda index: weights_of(cell, rules, pairing, *pick(pairs, index)), len(targets))

    near = {pairing: near_of(pairing, targets) for pairing, targets in neighbours.targets}

    @jax.checkpoint
    def far(side: Side) -> tuple[Expansion, Array]:
        return expansion_of(cell, rules.chebyshev_fit, side), table_of(cell, rules.cosine_fit, side, rules.split)

    expansions, tables = jax.tree.map(lambda leaf: leaf[:, None], jax.lax.map(far, sides))
    expansions = expansions._replace(**{name: jnp.moveaxis(getattr(expansions, name), 2, 0) for name in _BY_DEGREE})
    tables = jnp.moveaxis(tables, 2, 0)
    return Potentials(neighbours, cell, sides, expansions, (tables.real, tables.imag), near, rules.waves)
