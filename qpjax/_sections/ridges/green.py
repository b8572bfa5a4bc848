"""The periodised source of a line, by Ewald's splitting.

Along y a field goes as exp(i ky y), so in the plane its wavenumber is q, with q^2 = k^2 - ky^2. As on smooth faces, G
is the integral over all times s of exp(q^2 s) times the heat kernel. The *short* times reach less than half a period,
so they need one image, and are tabulated against the logarithm of the distance. The *long* times are smooth: they are
the Rayleigh orders of `Orders`, with their treatment of Wood anomalies, less the short times.

In an *opaque* medium G itself dies within half a period. All its times are then short, and run along a ray in the
complex plane on which the integrand oscillates least.
"""

from math import ceil, log, pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int
from numpy.polynomial import polynomial

from qpjax._numerics.linalg import real_matmul, scaled
from qpjax._numerics.series import chebyshev_basis, chebyshev_fit, chebyshev_nodes
from qpjax._numerics.trees import namespace
from qpjax._numerics.trigonometry import cis, cos_sin
from qpjax._orders.rayleigh import Orders, orders_in
from qpjax._problem.outlines import Points
from qpjax._sections.ridges.rules import gauss
from qpjax._sections.ridges.settings import Slice

_GROWTH = 4.0  # the most that q^2 s may reach, since both parts grow as its exponential
_PIECE = 0.25  # of the table, in the logarithm of the squared distance


class Region(NamedTuple):
    """One medium within one section."""

    wavenumber: Complex[Array, "*regions"]
    is_opaque: Bool[Array, "*regions"]
    centre: Float[Array, "*regions"]  # of the heights of its boundary
    half: Float[Array, "*regions"]  # half their range
    crests: Float[Array, "*regions 2"]  # how far it reaches up from the centre, and down
    reach: Float[Array, "*regions"]  # an order grazes if |beta| reach < 1


def decay_of(digits: int) -> float:
    """Return the logarithm of the factor by which a term must fall to be left out."""
    return digits * log(10)


def is_opaque(square: Complex[Array | np.ndarray, "..."], digits: int) -> Bool[Array, "..."]:
    """Return whether the medium is opaque, given q^2."""
    root = namespace(square).sqrt(-square + 0j)
    return (root.real > 2 * decay_of(digits)) & (root.real > 0.8 * abs(root.imag))


def latest_time(square: Complex[ArrayLike, "..."], digits: int) -> Float[Array, "..."]:
    """Return the time that parts short from long, in a medium that is not opaque."""
    growth = namespace(square).maximum(square.real, 0)
    return 1 / namespace(square).maximum(16 * decay_of(digits) + growth / decay_of(digits), growth / _GROWTH)


def _exp(z: Complex[Array, "..."]) -> Complex[Array, "..."]:
    return scaled(cis(z.imag), jnp.exp(z.real))


class ShortTimes(NamedTuple):
    table: Float[Array, "terms 2 pieces"]  # real and imaginary parts of a polynomial on each piece
    radius: Float[Array, ""]  # beyond which they are nothing
    bloch: Float[Array, ""]
    square: Complex[Array, ""]  # q^2
    latest: Complex[Array, ""]

    def __call__(self, offset: Points) -> tuple[Complex[Array, "..."], Complex[Array, "..."], Points]:
        """Return H and H'(r) / r of the nearest image, with its phase, and the offset from it. Zero at r = 0."""
        turns, pieces = jnp.round(stop_gradient(offset.real)), self.table.shape[-1]
        offset = jax.lax.complex(offset.real - turns, offset.imag)
        square = offset.real**2 + offset.imag**2
        is_within = (square > 0) & (square < self.radius**2)
        square = jnp.where(is_within, square, self.radius**2)
        place = jnp.log(square / self.radius**2) / _PIECE + pieces
        piece = jnp.clip(stop_gradient(place).astype(np.int32), 0, pieces - 1)
        x = jnp.where(place > 0, place - piece, 0) - 0.5
        value, slope = [jnp.zeros_like(x)] * 2, [jnp.zeros_like(x)] * 2
        for term in self.table[::-1]:
            slope = [s * x + v for s, v in zip(slope, value)]
            value = [v * x + part.at[piece].get(mode="promise_in_bounds") for v, part in zip(value, term)]
        value = [v + s * jnp.where(place > 0, 0, place) for v, s in zip(value, slope)]  # the logarithm goes on
        phase = scaled(cis(self.bloch * turns), 1.0 * is_within)
        return jax.lax.complex(*value) * phase, scaled(jax.lax.complex(*slope), 2 / _PIECE / square) * phase, offset

    def laplacian(self, value: Complex[Array, "..."], offset: Points) -> Complex[Array, "..."]:
        """Return the Laplacian of H, given H at the same offsets."""
        turns = jnp.round(stop_gradient(offset.real))
        square = (offset.real - turns) ** 2 + offset.imag**2
        last = _exp(self.square * self.latest - square / (4 * self.latest) + 1j * self.bloch * turns)
        return last / (4 * pi * self.latest) - self.square * value


def short_times(cell: Slice, region: Region, split: Float[ArrayLike, ""]) -> ShortTimes:
    digits, square = cell.settings.digits, region.wavenumber**2 - cell.bloch[1] ** 2
    decay, fixed, terms = decay_of(digits), stop_gradient(square), digits + 1
    rate = jnp.sqrt(jnp.where(region.is_opaque, -fixed, 1))
    latest = jnp.where(region.is_opaque, (decay + 2) / (rate * rate.real), latest_time(fixed, digits)) * split
    spread = jnp.sqrt(4 * latest.real * (decay + jnp.maximum((fixed * latest).real, 0)))
    radius = jnp.minimum(jnp.where(region.is_opaque, decay / rate.real / split, spread * split**0.25), 0.5)
    pieces, x = ceil((decay + 5) / _PIECE), chebyshev_nodes(terms) / 2
    ratios = radius**2 * np.exp(_PIECE * (np.arange(-pieces, 0) + 0.5 + x[:, None]))[..., None] / (4 * latest)
    (nodes, weights), span = gauss(8 * digits + 24), jnp.maximum(jnp.log((decay + 4) / ratios.real), 0.1)
    times = jnp.exp(-span * nodes)  # over the latest
    values = (scaled(_exp(scaled(square * latest, times) - scaled(ratios, 1 / times)), span * weights / (4 * pi))).sum(
        axis=-1
    )
    # Monomials from Chebyshev's polynomials, in two steps so that no digit is lost.
    monomials = np.linalg.solve(polynomial.polyvander(x, terms - 1), np.linalg.inv(chebyshev_fit(terms)))
    table = real_matmul(monomials, real_matmul(chebyshev_fit(terms), values))
    return ShortTimes(jnp.stack([table.real, table.imag], axis=1), radius, cell.bloch[0], square, latest)


class LongTimes(NamedTuple):
    """A sum of products of a function of the target and one of the source, times the central order's phase.

    The orders to either side of the central one are paired, as cosines and sines, so that the source's factor is real.
    """

    terms: Float[Array, "degree 2 2 orders degree+1"]  # even and odd in x - x'; real and imaginary
    central: Float[Array, ""]  # kappa
    centre: Float[Array, ""]
    half: Float[Array, ""]

    def _waves(self, x: Float[Array, " points"]) -> tuple[Array, Array, np.ndarray]:
        rates = 2 * pi * np.arange(self.terms.shape[3])[:, None]
        return *cos_sin(x[:, None, None] * rates), rates

    def of_targets(self, points: Complex[Array, " targets"]) -> Float[Array, "2 targets rank"]:
        heights = chebyshev_basis((points.imag - self.centre) / self.half, len(self.terms))[0]
        (even, odd), (cos, sin, _) = jnp.einsum("at,apcmb->pctmb", heights, self.terms), self._waves(points.real)
        return jnp.stack([cos * even + sin * odd, sin * even - cos * odd], axis=2).reshape(2, len(points), -1)

    def of_sources(self, points: Complex[Array, " sources"], normals: Points) -> Float[Array, "2 sources rank"]:
        """Return the source's factor, and its derivative along the normal."""
        value, slope = chebyshev_basis((points.imag - self.centre) / self.half, len(self.terms) + 1).swapaxes(1, 2)
        (cos, sin, rates), value = self._waves(points.real), value[:, None, None]
        waves, turned = jnp.stack([cos, sin], axis=1), jnp.stack([-sin, cos], axis=1) * rates
        along = turned * normals.real[:, None, None, None] * value
        upward = waves * (slope * normals.imag[:, None] / self.half)[:, None, None]
        return jnp.stack([waves * value, along + upward]).reshape(2, len(points), -1)

    def between(self, targets: Points, sources: Points, normals: Points) -> Complex[Array, "2 targets sources"]:
        """Return G, and its derivative along the source's normal."""
        value, slope = jax.lax.complex(
            *jnp.einsum("ctr,ksr->ckts", self.of_targets(targets), self.of_sources(sources, normals))
        )
        phases = cis(self.central * targets.real)[:, None] * cis(-self.central * sources.real)
        return jnp.stack([value, slope - 1j * scaled(value, self.central * normals.real)]) * phases


def central_orders(cell: Slice, region: Region, steps: Int[np.ndarray, "..."]) -> tuple[Float[Array, ""], Orders]:
    """Return the index of the order that is nearest to the normal, and the orders so many steps from it."""
    central = -jnp.round(stop_gradient(cell.bloch[0]) / (2 * pi))
    return central, orders_in(cell, region.wavenumber, jnp.stack([central + steps, 0.0 * steps], axis=-1))


def short_times_by_order(
    cell: Slice, orders: Orders, latest: Float[Array, ""], distances: Float[ArrayLike, "... 1"], degree: int
) -> Complex[Array, "..."]:
    """Return each order's short times at some differences of height. None is zero, so the times may start later."""
    digits = cell.settings.digits
    span = jnp.maximum(jnp.log(latest * 4 * (decay_of(digits) + 3) / jnp.min(distances) ** 2), 1.0)
    nodes, weights = gauss(6 * digits + 24 + degree // 2)
    times = latest * jnp.exp(-span * nodes)
    heat = span * weights * jnp.sqrt(times / (4 * pi)) * jnp.exp(-(distances**2) / (4 * times))
    return real_matmul(heat, _exp(scaled(orders.square, times.reshape(-1, *[1] * orders.square.ndim))))


def long_times(cell: Slice, region: Region, latest: Float[Array, ""], count: int, degree: int) -> LongTimes:
    """Return the long times over the heights within `region.half` of its centre, with `count` orders to each side."""
    central, orders = central_orders(cell, region, np.arange(count + 1) * np.array([[1], [-1]]))
    targets, sources = chebyshev_nodes(degree)[:, None], chebyshev_nodes(degree + 1)  # which share no node
    distances = region.half * abs(targets - sources)[..., None, None]
    short = short_times_by_order(cell, orders, latest, distances[..., 0], degree)
    gamma, reach = orders.gamma(region.reach), region.reach
    (cos, sin), (other_cos, other_sin) = (
        orders.standing_waves(region.half * z[..., None, None], reach) for z in (targets, sources)
    )
    grazing = jnp.where(orders.grazes(reach), 0.5j * (cos * other_cos / gamma + gamma * sin * other_sin), 0)
    values = orders.source(distances, reach)[0] + grazing - short
    values = real_matmul(chebyshev_fit(degree + 1), real_matmul(chebyshev_fit(degree), values).swapaxes(0, 1))
    ahead, behind = values.transpose(2, 1, 3, 0) * np.where(np.arange(count + 1), 1, 0.5)[:, None]
    terms = jnp.stack([ahead + behind, 1j * (ahead - behind)], axis=1)
    return LongTimes(
        jnp.stack([terms.real, terms.imag], axis=2), cell.bloch[0] + 2 * pi * central, region.centre, region.half
    )
