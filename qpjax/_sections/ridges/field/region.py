"""What one region of a section with corners gives to the field.

Green's identity gives the field inside the region and zero outside it, so the regions' shares can simply be added. The
gradient of the short times' part is taken by parts, which leaves no kernel more singular than 1 / r:

    grad (integral of u N.grad' H dt) = integral of (u_t J grad H - u N Lap H) dt,    with J a quarter turn.
"""

from collections.abc import Callable
from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Int
from numpy.polynomial import legendre

from qpjax._numerics.series import legendre_values
from qpjax._numerics.trees import pick
from qpjax._numerics.trigonometry import cis
from qpjax._problem.edges import WALL
from qpjax._problem.outlines import Points
from qpjax._sections.ridges.cross_section import CrossSection
from qpjax._sections.ridges.deep import deep_times
from qpjax._sections.ridges.geometry import Panels
from qpjax._sections.ridges.green import Region, ShortTimes, long_times, short_times
from qpjax._sections.ridges.mesh import directions_of
from qpjax._sections.ridges.near import Targets, near_rule, offsets_from
from qpjax._sections.ridges.potentials import arriving_waves
from qpjax._sections.ridges.rules import gauss

Jets = Complex[Array, "3 kinds points"]  # the value, and its derivatives by x and by z
Series = Complex[Array, "3 kinds panels terms"]  # Legendre's, of u, of its derivative by t, and of the flux

_SAME = 1e-13  # periods; two ends this near are one point
_MORE_NODES = 20  # in the graded rule, since a point may be far nearer to a panel than any node is
_LEAST_PAIRS = 12  # of a point and a half of a panel, that take the graded rule


def with_slopes(field: Callable[[Points], Array], points: Points) -> Complex[Array, "3 ..."]:
    """Return a field, and its derivatives by x and by z."""
    value, slope = jax.linearize(field, points)
    return jnp.concatenate([value[None], jax.vmap(slope)(np.array([[1], [1j]]) * jnp.ones_like(points))])


def series_of(section: CrossSection, traces: Complex[Array, "2 kinds panels nodes"]) -> Series:
    """Return the traces with two more terms, which join the values at the panels' ends and change no moment.

    Without them each small jump would be a pole of the gradient.
    """
    panels, count = stop_gradient(section.panels), traces.shape[-1]
    value, flux = jnp.pad(traces @ section.rules().fit.T, [(0, 0)] * 3 + [(0, 2)])
    at_ends = legendre.legvander(np.array([-1.0, 1.0]), count + 1)
    places = ((panels.anchor + panels.base)[:, None] + panels.chord[:, None] * np.arange(2)).ravel()
    turns = jnp.round((places[:, None] - places).real)
    meets = abs(places[:, None] - places - turns) < _SAME
    ends = (value @ at_ends.T).reshape(len(value), -1)
    gaps = ends @ (cis(section.cell.bloch[0] * turns) * meets / meets.sum(axis=1)[:, None]).T - ends
    value = value.at[..., count:].set(gaps.reshape(len(value), -1, 2) @ np.linalg.inv(at_ends[:, count:]).T)
    return jnp.stack([value, value @ np.pad(2 * legendre.legder(np.eye(count + 2)), [(0, 1), (0, 0)]).T, flux])


def off_the_panels(section: CrossSection, points: Points) -> Points:
    """Return the points, none on a panel. One that was has moved a little toward the wave's side, or out of its rod."""
    mesh, panels, digits = section.mesh, stop_gradient(section.panels), section.cell.settings.digits
    offsets = offsets_from(panels, stop_gradient(points), jnp.zeros_like(points))[0]
    shares = jnp.clip(panels.root(offsets).real, 0, 1)
    gaps = offsets - panels.offset(shares)
    nearest = abs(gaps).argmin(axis=1)
    gap, share = (part[np.arange(len(points)), nearest] for part in (gaps, shares))
    panel, least = pick(panels, nearest), 10.0 ** -min(digits + 2, 12)
    tangent = jnp.sign(panel.secant(share, share))
    # A curved panel lies off the true curve by less than its last two Chebyshev terms.
    blur = 10 * _SAME + sum(abs(term) for term in panel.bend[-2:]) * 2.0 ** (3 - len(panel.bend))
    is_left = np.array([edge.right == WALL or WALL != edge.left < edge.right for edge in mesh.edges])
    outward = jnp.asarray(directions_of(mesh.settings.panels) * (2 * is_left - 1))[nearest]
    side = jnp.where(abs(gap) < blur, outward, jnp.sign((gap / tangent).imag))
    step = least * tangent * (1j * side + 0.8 * (0.5 - share))  # and away from a corner
    return points + jnp.where(abs(gap) < jnp.maximum(least, blur), step - gap, 0)


def _short_jets(short: ShortTimes, offsets: Points, normals: Points, densities: Array) -> Complex[Array, "3 kinds"]:
    """Return the sums over some nodes, at which the weighted `densities` are u, u_t and N.grad u."""
    (value, slope, nearest), (u, along, across) = short(offsets), densities
    x, z, bent = nearest.real, nearest.imag, short.laplacian(value, offsets) * u
    jets = [
        -slope * u * (x * normals.real + z * normals.imag) - value * across,
        -bent * normals.real - slope * (along * z + across * x),
        -bent * normals.imag + slope * (along * x - across * z),
    ]
    return jnp.stack(jets).sum(axis=(-2, -1))


def region_field(
    section: CrossSection,
    region: Region,
    density: Complex[Array, ""],
    panels: Panels,
    signs: Int[Array, " panels"],
    series: Series,
    arriving: Complex[Array, "2 kinds modes"],
) -> Callable[[Points], Jets]:
    """Return the region's share, as a function of points that lie within its crests."""
    cell, settings, terms = section.cell, section.settings, series.shape[-1]
    of_flux, of_other = (part[:, None, None] for part in section.slopes(density))
    series = series.at[2].set(of_flux * series[2] + of_other * series[1, ::-1]) * signs[:, None]
    (t, weights), short = gauss(2 * settings.nodes), short_times(cell, region, 1.0)
    densities = series @ (legendre.legvander(2 * t - 1, terms - 1).T * weights)
    offsets, normals = pick(panels, np.s_[:, None]).at(t)
    sources, pairs = (panels.anchor[:, None] + offsets).ravel(), max(ceil(settings.near) + 4, _LEAST_PAIRS)

    def short_part(point: Points) -> Complex[Array, "3 kinds"]:
        target = Targets(point[None], jnp.zeros(1, complex), np.array([-1]), np.zeros(1))
        near = near_rule(panels, signs != 0, target, short.radius, pairs, np.array(gauss(settings.rule + _MORE_NODES)))
        basis = legendre_values(2 * near.t - 1, terms) * near.weights
        graded = (series[:, :, near.panel, :, None] * basis.swapaxes(0, 1)).sum(axis=-2)
        plain = _short_jets(short, point - sources.reshape(offsets.shape), normals, densities * ~near.is_near.T)
        return plain + _short_jets(short, near.offsets, near.normals, graded * cis(cell.bloch[0] * near.turns))

    # An opaque medium has no long times. Those of any other stand in for them, so that all stays finite.
    wide = region._replace(
        half=1.01 * jnp.maximum(region.half, region.crests.max()),
        wavenumber=jnp.where(region.is_opaque, cell.top_wavenumber, region.wavenumber),
    )
    latest = jnp.where(region.is_opaque, 0.1 / cell.top_wavenumber**2, short.latest.real)

    def deep_part(point: Points) -> Complex[Array, " kinds"]:
        times, target = (
            deep_times(cell, wide, latest),
            Targets(point[None], jnp.zeros(1, complex), np.array([-1]), np.zeros(1)),
        )
        near = near_rule(
            panels, signs != 0, target, jnp.array(np.inf), pairs, np.array(gauss(2 * settings.rule)), times.width
        )
        basis = legendre_values(2 * near.t - 1, terms) * near.weights
        graded = (series[:, :, near.panel, :, None] * basis.swapaxes(0, 1)).sum(axis=-2) * cis(
            cell.bloch[0] * near.turns
        )
        jobs = (
            (point - sources.reshape(offsets.shape), normals, densities * ~near.is_near.T),
            (near.offsets, near.normals, graded),
        )
        sums = ((times(apart, point.imag, normal), traces) for apart, normal, traces in jobs)
        return sum((slope * u - value * across).sum(axis=(-2, -1)) for (value, slope), (u, _, across) in sums)  # type: ignore[return-value]

    def long_part() -> Callable[[Points], Complex[Array, "points kinds"]]:
        long = long_times(cell, wide, latest, settings.orders, settings.field_degree)
        u, _, across = densities.reshape(3, len(of_flux), -1) * cis(-long.central * sources.real)
        value, slope = long.of_sources(sources, normals.ravel())
        moments = u @ slope - (across + 1j * long.central * normals.real.ravel() * u) @ value
        return lambda points: (
            jax.lax.complex(*long.of_targets(points)) @ moments.T * cis(long.central * points.real)[:, None]
        )

    summed = jax.vmap(deep_part) if settings.is_deep else long_part()

    def smooth_part(points: Points) -> Complex[Array, "kinds points"]:
        waves = arriving_waves(cell, region, points)[0] * cis(points.real[:, None, None] * cell.plane.kappa[:, 0])
        return (summed(points) * ~region.is_opaque + jnp.einsum("pdm,dkm->pk", waves, arriving)).T

    return lambda points: jax.vmap(short_part, out_axes=-1)(points) + with_slopes(smooth_part, points)
