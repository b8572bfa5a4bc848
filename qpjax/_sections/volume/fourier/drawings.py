"""What a patterned layer holds, and the exact Fourier coefficients of its k^2 and of the inverse of that."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int
from numpy.polynomial import legendre

from qpjax._numerics.linalg import matmul
from qpjax._numerics.series import legendre_values
from qpjax._numerics.spectra import fft_orders
from qpjax._numerics.trigonometry import cis
from qpjax._orders.cell import Cell, combine
from qpjax._problem.footprints import reduced
from qpjax._problem.pillar import Patterning, Pillar
from qpjax._problem.polygons import Polygons, contains, neighbours_of, polygons_of, topmost
from qpjax._sections.model import Model
from qpjax._sections.volume.fourier.settings import Outlines

Spectra = Complex[Array, "2 first second"]  # laid out as an FFT

_NODES = 8  # in a panel
_CUTS = 8  # in a panel, at most
_NUDGE = 1e-9 * np.exp(0.7j)  # by which each outline is moved from the last, so that no two edges coincide


class Pixels(NamedTuple):
    squares: Complex[Array, "first second"]
    contrast: Float[Array, ""]  # the size of the jump of k^2 at a wall

    def spectra(self, cell: Cell, counts: tuple[int, int], *_: object) -> tuple[Spectra, Bool[Array, ""]]:
        orders = fft_orders(counts)[..., : cell.modes.rank] @ np.array(cell.modes.basis)
        (m, n), (s, t) = np.moveaxis(orders, -1, 0), np.moveaxis(orders / self.squares.shape, -1, 0)
        sums = jnp.fft.fft2(jnp.stack([self.squares, 1 / self.squares]), norm="forward")
        pixel = np.sinc(s) * np.sinc(t) * np.exp(-1j * np.pi * (s + t))
        return sums[:, m % self.squares.shape[0], n % self.squares.shape[1]] * pixel, jnp.array(True)

    def sides(self, cell: Cell) -> Float[Array, "2 2"]:
        """Return a pixel's two sides, as rows. The pattern must vary both ways."""
        return np.array(cell.modes.basis).T @ cell.lattice / np.array(self.squares.shape)[:, None]

    def squares_at(self, cell: Cell, points: Float[Array, "points 3"], *_: object) -> Complex[Array, " points"]:
        basis = np.array(cell.modes.basis)
        fractions = cell.fractions(points)[:, : cell.modes.rank] @ np.rint(np.linalg.pinv(basis)).T
        i, j = (jnp.floor(fractions * np.array(self.squares.shape)).astype(int) % np.array(self.squares.shape)).T
        return self.squares[i, j]


class Walls(NamedTuple):
    """Pillars, of which the later covers the earlier."""

    polygons: Polygons
    squares: Complex[Array, " pillars"]
    host: Complex[Array, ""]
    contrast: Float[Array, ""]

    def spectra(
        self, cell: Cell, counts: tuple[int, int], outlines: Outlines, height: Float[Array, ""]
    ) -> tuple[Spectra, Bool[Array, ""]]:
        """Return the coefficients, as integrals of the jumps along the walls; and whether every overlap was seen."""
        owners, edges, starts, lengths = _panels(outlines.panels)
        corners, (nodes, weights) = self.polygons.at(height), legendre.leggauss(_NODES)
        chords = jnp.diff(corners, axis=1)
        turning = jnp.sign((self.polygons.corners[:, :-1].conj() * self.polygons.corners[:, 1:]).imag.sum(axis=1))
        starts, chords = corners[owners, edges] + starts * chords[owners, edges], lengths * chords[owners, edges]
        values = jnp.stack([self.squares - self.host, 1 / self.squares - 1 / self.host])
        cuts, is_seen, under, offsets, is_whole = _pieces(
            self.polygons, corners, cell, outlines, owners, starts, chords
        )
        own, below, normals = (
            values[:, owners, None] * is_seen,
            jnp.pad(values, [(0, 0), (0, 1)])[:, under] * is_seen,
            -1j * chords * turning[owners],
        )

        # Each piece of a panel takes the panel's own nodes, with the integrals of their Lagrange polynomials as
        # weights.
        integrals = (
            legendre.legint((legendre.legvander(nodes, _NODES - 1) * weights[:, None] * (np.arange(_NODES) + 0.5)).T)
            / 2
        )
        shares = jnp.diff(jnp.tensordot(legendre_values(2 * cuts - 1, _NODES + 1), integrals, (0, 0)), axis=1)
        jumps = ((own - below)[..., None] * shares).sum(axis=2)
        points = ((self.polygons.centres[owners] + starts)[:, None] + chords[:, None] * (nodes + 1) / 2).ravel()
        orders, turns = fft_orders(counts), jnp.stack([points.real, points.imag], axis=1) @ cell.reciprocal.T
        first, second = cis(-orders[:, :1, 0] * turns[:, 0]), cis(-turns[:, 1:] * orders[0, :, 1])
        parts = (jumps[:, None] * jnp.stack([normals.real, normals.imag])[..., None]).reshape(4, 1, -1)
        sums = matmul((parts * first).reshape(-1, len(points)), second).reshape(2, 2, *counts)
        waves, is_mean = jnp.moveaxis(combine(orders, cell.reciprocal), -1, 0), ~orders.any(axis=-1)
        found = 1j * (sums * waves).sum(axis=1) / ((waves**2).sum(axis=0) + is_mean)

        # The mean is that of each pillar's visible part, measured from its own centre.
        outward = lambda points: (points * normals.conj()[:, None]).real * jnp.diff(cuts, axis=1) / 2
        mean = (own * outward(starts[:, None]) - below * outward(starts[:, None] - offsets)).sum(axis=(1, 2))
        (a, b), (c, d) = cell.lattice
        return found / (area := abs(a * d - b * c)) + is_mean * (mean / area + jnp.stack([self.host, 1 / self.host]))[
            :, None, None
        ], is_whole

    def squares_at(
        self, cell: Cell, points: Float[Array, "points 3"], outlines: Outlines, heights: Float[Array, " points"]
    ) -> Complex[Array, " points"]:
        owners = topmost(self.polygons, cell.lattice, outlines.rings, jax.lax.complex(*points[:, :2].T), heights)
        return jnp.append(self.squares, self.host)[owners]


def _panels(counts: tuple[tuple[int, ...], ...]) -> tuple[np.ndarray, ...]:
    """Return each panel's pillar and edge, and its start and length as shares of that edge."""
    rows = [(j, edge, k, count) for j, own in enumerate(counts) for edge, count in enumerate(own) for k in range(count)]
    owners, edges, places, among = np.array(rows).T
    return owners, edges, places / among, 1 / among


class _Pieces(NamedTuple):
    """The panels, cut where other walls cross them."""

    cuts: Float[Array, "panels ends"]  # from 0 to 1
    is_seen: Bool[Array, "panels pieces"]  # where no later pillar covers it
    under: Int[Array, "panels pieces"]  # the last of the earlier pillars that holds it, or -1
    offsets: Complex[Array, "panels pieces"]  # to the centre of that
    is_whole: Bool[Array, ""]


def _pieces(
    polygons: Polygons,
    corners: Complex[Array, "pillars corners"],
    cell: Cell,
    outlines: Outlines,
    owners: np.ndarray,
    starts: Array,
    chords: Array,
) -> _Pieces:
    near = neighbours_of(polygons, cell.lattice, outlines.rings, outlines.neighbours + 1)
    first, second = reduced(cell.lattice)
    reach = (outlines.rings + 0.5) * abs((first.conj() * second).imag) / jnp.maximum(abs(first), abs(second))
    is_whole, ends = (near.gaps[:, -1] > 0).all() & (2 * polygons.radii.max() < reach), jnp.ones((len(owners), 1))
    if not outlines.neighbours:
        return _Pieces(ends * np.arange(2), ends > 0, -ends.astype(int), 0j * ends, is_whole)

    def of_panel(panel: tuple[Array, Array, Array]) -> _Pieces:
        owner, start, chord = panel
        others, offsets = near.owners[owner, :-1], near.offsets[owner, :-1]
        theirs = corners[others] + (offsets + _NUDGE * (others - owner + 0.37 * offsets) - start)[:, None]
        sides = (chord.conj() * theirs).imag
        is_crossed = (sides[:, :-1] > 0) != (sides[:, 1:] > 0)
        along = (theirs[:, :-1].conj() * theirs[:, 1:]).imag / jnp.where(is_crossed, jnp.diff(sides, axis=1), 1)
        along = jnp.pad(
            jnp.where(is_crossed & (along > 0) & (along < 1), along, 1).ravel(), (0, _CUTS), constant_values=1
        )
        cuts = jnp.append(0, -jax.lax.top_k(-along, _CUTS + 1)[0])
        is_inside = contains(theirs, chord * (cuts[:-1] + cuts[1:])[:, None] / 2)
        ranks = others - owner + jnp.tanh((offsets * _NUDGE / abs(_NUDGE)).real / 99) / 2  # copies have an order too
        best = jnp.where(is_inside & (ranks < 0), ranks, -np.inf).argmax(axis=1)
        under = jnp.where((is_inside & (ranks < 0)).any(axis=1), others[best], -1)
        return _Pieces(cuts, ~(is_inside & (ranks > 0)).any(axis=1), under, offsets[best], cuts[-1] == 1)

    pieces = jax.vmap(of_panel)((jnp.asarray(owners), starts, chords))
    return pieces._replace(is_whole=is_whole & pieces.is_whole.all())


Drawing = Pixels | Walls


def drawing_of(
    parts: Sequence[Patterning],
    wavenumbers: Complex[Array, " parts"],
    host: Complex[Array, ""],
    outlines: Outlines | None,
    model: Model,
) -> Drawing:
    jumps = wavenumbers**2 - host**2
    contrast = jnp.sqrt((jumps.real**2 + jumps.imag**2).mean() + 1e-6 * abs(host) ** 4)
    if outlines is None:
        mixed = host
        for part, wavenumber in zip(parts, wavenumbers):
            mixed = mixed + part._numbers * (wavenumber - mixed)
        return Pixels(mixed**2, contrast)
    centres, corners, tapers = polygons_of(cast(list[Pillar], parts), outlines.sides)
    return Walls(
        Polygons(centres / model.unit, corners / model.unit, jnp.asarray(tapers)), wavenumbers**2, host**2, contrast
    )
