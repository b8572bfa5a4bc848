"""The field of a stack with corners. Within a section it is the sum over the regions, and in a slab over the orders."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from qpjax._bie.orders import orders_in
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import pick
from qpjax._numerics.trigonometry import cis
from qpjax._problem.outlines import Points
from qpjax._solution.fields.coupled import in_coupled_layers
from qpjax._solution.fields.derivatives import Quantity
from qpjax._solution.fields.evaluate import Values, if_any, over_chunks
from qpjax._solution.fields.panels import Jets, off_the_panels, region_field, series_of, with_slopes
from qpjax._solution.fields.places import fractions_of, is_under
from qpjax._solver.model import SIDES, Model
from qpjax._solver.sections.corners.equations import cross_section_in, mesh_in
from qpjax._solver.sections.corners.solver import Inside
from qpjax._solver.sections.joining import Traces, planes_of


def _columns(
    model: Model,
    quantity: Quantity,
    density: Complex[Array, "#points"],
    jets_at: Callable[[Points], Jets],
    points: Points,
) -> Complex[Array, "points cols"]:
    """Return the quantity, from the kinds of field on ridges."""
    field = lambda points: model.layout.physics.ridge_field(model.plane, density, jets_at(points), quantity.curl)
    if not quantity.gradient:
        return field(points).T
    value, by_x, by_z = with_slopes(field, points) if quantity.curl else jets_at(points)
    return jnp.stack([by_x, 1j * model.cell.bloch[1] * value, by_z], axis=1).reshape(-1, len(points)).T


def _on_planes(model: Model, traces: Traces, inside: Inside) -> Complex[Array, "2 joints 2 kinds modes"]:
    """Return each order's value above and below each joint, and its derivative away from the joint."""
    layout, physics, plane, sides = model.layout, model.layout.physics, model.plane, model.sides
    orders, crest, reach = (
        orders_in(model.cell, sides.wavenumber[:, None], model.cell.mesh.modes),
        sides.crest,
        sides.reach,
    )
    (wave, sin), (slope, cos) = orders.channels(crest[:, None], crest[:, None], reach[:, None])
    gamma, grazes = orders.gamma(reach[:, None]), orders.grazes(reach[:, None])
    leaving = jnp.stack([wave + 2j * gamma * sin, slope + 2j * gamma * jnp.where(grazes, cos, 1)])
    of_sections = jnp.stack([wave, slope])[:, :, None] * inside.arriving + leaving[:, :, None] * inside.leaving

    def of_face(traces: Array, densities: Complex[Array, "2"]) -> Array:
        value, flux = physics.ridge_traces(plane, traces[:, 0], traces[:, 1])
        of_flux, of_other = (part.T[..., None] for part in physics.ridge_slopes(plane, densities))
        upward = of_flux * flux + of_other * 1j * plane.kappa[:, 0] * value[::-1]
        return jnp.stack([jnp.stack([value, value]), SIDES[:, None, None] * upward])

    of_faces = jax.vmap(of_face, out_axes=1)(traces[layout.flat], model.densities[layout.beside[layout.flat]])
    both = jnp.concatenate([of_faces, of_sections.reshape(2, -1, 2, *of_sections.shape[2:])], axis=1)
    return both[:, np.argsort(np.append(layout.flat_joints, layout.section_joints))]


def _slab_field(
    model: Model, data: Array, planes: Float[Array, " planes"], slab: Int[Array, " points"], points: Points
) -> Complex[Array, "kinds points"]:
    """Return the sum of the orders. Each follows from the planes above and below, by Green's identity along z."""
    layout, ends = model.layout, 2 * slab[:, None] + np.array([-1, 0])
    exists, ends = (ends >= 0) & (ends < len(planes)), jnp.clip(ends, 0, len(planes) - 1)
    value, slope = data.reshape(2, len(planes), *data.shape[3:])[:, ends] * exists[..., None, None]
    distance = (SIDES * (planes[ends] - points.imag[:, None]) * exists)[..., None, None]
    orders = orders_in(model.cell, model.wavenumbers[layout.slabs, None], model.cell.mesh.modes)
    orders, is_inner = pick(orders, (slab[:, None, None],)), exists.all(axis=1)[:, None, None, None]
    source, rate = orders.source(distance * is_inner, stop_gradient(distance * is_inner).sum(axis=1, keepdims=True))
    waves = jnp.where(is_inner, -value * rate - slope * source, value * jnp.exp(1j * orders.beta * distance))
    # Above the stack, order zero has a part that arrives.
    beta, first = model.cell.top_beta, data[:, 0, 0, :, :1]
    arriving = (first[1] / beta - 1j * first[0]) * jnp.sin(beta * distance[:, 1, 0, 0]) * (slab == 0)
    phases = cis(points.real[:, None] * model.plane.kappa[:, 0])
    return jnp.einsum("pekm,pm->kp", waves, phases) + arriving * phases[:, 0]


def _in_slabs(
    model: Model,
    quantity: Quantity,
    data: Array,
    planes: Array,
    zones: Int[Array, "chunks size"],
    points: Points,
    cols: int,
) -> Values:
    layout = model.layout
    wanted = jnp.isin(zones, 2 * np.flatnonzero(~np.isin(layout.slabs, layout.coupled)))

    def chunk(slab: Int[Array, " size"], points: Points) -> Complex[Array, "size cols"]:
        jets_at = partial(with_slopes, partial(_slab_field, model, data, planes, slab))
        return _columns(model, quantity, model.densities[layout.slabs][slab], jets_at, points)

    return over_chunks(chunk, wanted, zones // 2 * wanted, jnp.where(wanted, points, 1j * planes[0]), cols)


def _in_sections(
    model: Model, quantity: Quantity, inside: Inside, zones: Int[Array, "chunks size"], points: Points, cols: int
) -> Values:
    mesh, (panels, regions, densities, *_) = mesh_in(model), cross_section_in(model)
    every, series = mesh.one_batch, series_of(model, inside.traces)
    is_side = (every.regions[:, None] == mesh.side_regions)[:, None] & (
        np.arange(len(mesh.side_regions)) % 2 == np.c_[:2]
    )
    arriving = jnp.einsum("rds,skm->rdkm", is_side.astype(complex), inside.arriving)
    own_zones = 2 * model.layout.section_joints[[boundary.section for boundary in mesh.boundaries]] + 1

    @jax.checkpoint
    def share(job: tuple) -> Values:
        region, density, index, signs, waves, zone = job
        outward = SIDES * (points.imag[..., None] - region.centre)
        wanted = (zones == zone) & (outward < 1.001 * region.crests).all(axis=-1)

        def compute() -> Values:
            jets_at = region_field(model, region, density, pick(panels, index), signs, series[:, :, index], waves)
            chunk = lambda _, points: _columns(model, quantity, density[None], jets_at, off_the_panels(model, points))
            return over_chunks(chunk, wanted, zones, jnp.where(wanted, points, 1j * region.centre), cols)

        return if_any(wanted, cols, compute)

    jobs = (regions, densities, every.panels, every.signs, arriving, own_zones)
    return jax.lax.scan(lambda total, job: (total + share(job), None), jnp.zeros((*zones.shape, cols), complex), jobs)[
        0
    ]


@program(Effort.FULL)
def evaluate_with_corners(
    model: Model,
    solved: tuple[Array, Inside],
    jones: Complex[Array, " polarizations"],
    points: Float[Array, "chunks size 3"],
    count: Int[ArrayLike, ""],
    quantity: Quantity,
) -> Complex[Array, "points cols"]:
    """Return what `evaluate` does. Counted from the top, the *zones* are a slab, a joint, a slab, and so on."""
    layout, cell, flat = model.layout, model.cell, points.reshape(-1, 3) / model.unit
    traces, inside = jax.tree.map(lambda part: part @ jones, solved)
    traces = traces[int(0 in layout.rods) :][: layout.faces, ..., : len(cell.mesh.modes)]
    is_real: Bool[Array, " points"] = jnp.arange(len(flat)) < count
    order = jnp.lexsort((stop_gradient(flat[:, 2]), ~is_real))
    planes, flat, cols = planes_of(model, None).ravel(), flat[order], layout.physics.parts * 3**quantity.gradient
    zones = jnp.where(is_real, is_under(flat, flat[:, 2:] - planes).sum(axis=1), -1)
    chunks = zones.reshape(points.shape[:2]), jax.lax.complex(flat[:, 0], flat[:, 2]).reshape(points.shape[:2])
    values = _in_slabs(model, quantity, _on_planes(model, traces, inside), planes, *chunks, cols)
    values = (values + _in_sections(model, quantity, inside, *chunks, cols)).reshape(len(flat), cols)
    if layout.coupled:
        layer = jnp.append(layout.slabs, -1)[
            jnp.where((zones % 2 == 0) & (zones < 2 * len(layout.slabs)), zones // 2, -1)
        ]
        coupled = in_coupled_layers(model, traces, quantity, fractions_of(cell, flat), flat[:, 2], layer)
        values += coupled * cis(flat[:, :1] * cell.bloch[0])
    # Invalid input has NaN traces, and must give NaN behind a wall too.
    values *= cis(flat[:, 1:2] * cell.bloch[1]) + 0 * stop_gradient(traces[0, 0, 0, 0])
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True) / (model.unit if quantity.gradient else 1)
