"""The field within sections of ridges: the sum over their slices and their regions."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from qpjax._numerics.programs import program
from qpjax._numerics.trees import pick, to_numpy
from qpjax._numerics.trigonometry import cis
from qpjax._orders.physics import SIDES
from qpjax._problem.edges import NONE
from qpjax._problem.outlines import Points
from qpjax._sections.points import Probe, Quantity, Query, Share, Shortfall, Values, effort_for, if_any, over_chunks
from qpjax._sections.ridges.cross_section import CrossSection
from qpjax._sections.ridges.equations import Inside, by_region
from qpjax._sections.ridges.field.region import Jets, off_the_panels, region_field, series_of, with_slopes
from qpjax._sections.ridges.physics import cartesian_field

_CLEAR = 0.3  # radians of the shortest wave; nearer than this to a corner, a field is not judged


def _columns(
    section: CrossSection,
    quantity: Quantity,
    density: Complex[Array, "1"],
    jets_at: Callable[[Points], Jets],
    points: Points,
) -> Complex[Array, "points cols"]:
    """Return the quantity, from the kinds of field on ridges."""
    cartesian = lambda points: cartesian_field(
        section.physics, section.cell.plane, density, jets_at(points), quantity.curl
    )
    if not quantity.gradient:
        return cartesian(points).T
    value, by_x, by_z = with_slopes(cartesian, points) if quantity.curl else jets_at(points)
    slopes = jnp.stack([by_x, 1j * section.cell.bloch[1] * value, by_z], axis=1)
    return slopes.reshape(-1, len(points)).T / section.period


def _of_slice(query: Query, quantity: Quantity, section: CrossSection, inside: Inside) -> Values:
    mesh, zones, (x, y, z) = section.mesh, query.zones, jnp.moveaxis(query.points / section.period, -1, 0)
    every, series, points = mesh.one_batch, series_of(section, inside.traces), jax.lax.complex(x, z)
    own_zones = 2 * section.run.joints[[boundary.section for boundary in mesh.boundaries]] + 1
    cols = section.physics.parts * 3**quantity.gradient

    @jax.checkpoint
    def share(job: tuple) -> Values:
        region, density, index, signs, waves, zone = job
        wanted = (zones == zone) & (SIDES * (z[..., None] - region.centre) < 1.001 * region.crests).all(axis=-1)

        def compute() -> Values:
            panels = pick(section.panels, index)
            jets_at = region_field(section, region, density, panels, signs, series[:, :, index], waves.swapaxes(0, 1))
            chunk = lambda _, points: _columns(
                section, quantity, density[None], jets_at, off_the_panels(section, points)
            )
            return over_chunks(chunk, wanted, zones, jnp.where(wanted, points, 1j * region.centre), cols)

        return if_any(wanted, cols, compute)

    arriving, zero = by_region(mesh, every, inside.arriving), jnp.zeros((*zones.shape, cols), complex)
    jobs = (section.regions, section.densities, every.panels, every.signs, arriving, own_zones)
    total = jax.lax.scan(lambda total, job: (total + share(job), None), zero, jobs)[0]
    return total * cis(y * section.cell.bloch[1])[..., None]


@program(lambda section, inside, query, _: effort_for(query))
def ridges_share(section: CrossSection, inside: Inside, query: Query, quantity: Quantity) -> Share:
    values = section.over_slices(partial(_of_slice, query, quantity), inside).sum(axis=0)
    return Share(values, jnp.zeros(query.zones.shape, bool))


def shortfall_of(section: CrossSection, probe: Probe) -> Shortfall:
    """Return what the last two Legendre terms of the traces add to the field, at the points clear of corners."""
    if probe.query is None:
        return Shortfall(0.0)
    section, inside, fit = to_numpy(section), to_numpy(probe.inside), section.rules().fit
    (x, _, z), rate = (
        np.moveaxis(np.asarray(probe.query.points / section.period), -1, 0),
        abs(section.regions.wavenumber).max(),
    )
    is_clear = np.isin(probe.query.zones, 2 * section.run.joints + 1)
    for vertex in np.unique(section.panels.anchor[np.array([edge.start != NONE for edge in section.mesh.edges])]):
        is_clear &= np.hypot((x - vertex.real + 0.5) % 1 - 0.5, z - vertex.imag) * max(rate, 2 * np.pi) > _CLEAR
    if not is_clear.any():
        return Shortfall(0.0)
    tail = Inside(inside.traces @ (np.linalg.inv(fit)[:, -2:] @ fit[-2:]).T, 0 * inside.arriving, 0 * inside.leaving)
    return Shortfall(float(abs(probe.share_of(tail))[is_clear].max()))
