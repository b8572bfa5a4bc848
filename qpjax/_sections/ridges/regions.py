"""The cross-section of ridges with corners, as the solver sees it: its panels, and the regions between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float

from qpjax._bie.cell import Cell
from qpjax._bie.orders import reach_of
from qpjax._bie.panels.geometry import Panels, panels_of
from qpjax._bie.panels.green import Region, is_opaque
from qpjax._bie.panels.mesh import panel_mesh_of
from qpjax._bie.panels.settings import PanelSettings
from qpjax._bie.relief import Face
from qpjax._bie.sides import Side
from qpjax._numerics.trees import pick
from qpjax._problem.outlines import Shapes
from qpjax._solver.layout import Layout

# Of a region's range of heights, over the margin, so that derivatives in height do not magnify rounding.
LEAST_HALF = 0.05

_SAMPLES = np.linspace(0, 1, 17)  # of a panel, for its highest and lowest points


class CrossSection(NamedTuple):
    panels: Panels
    regions: Region
    densities: Complex[Array, " regions"]
    rods_are_lossy: Bool[Array, " rods"]
    is_apart: Bool[Array, ""]  # whether a plane still lies between each section and the next


def _extremes(heights: Float[Array, "panels samples"], is_member: np.ndarray) -> Float[Array, "2 groups"]:
    """Return the highest and the lowest point of each group of panels."""
    high, low = jnp.where(is_member, heights.max(axis=1), -np.inf), jnp.where(is_member, heights.min(axis=1), np.inf)
    return jnp.stack([high.max(axis=1), low.min(axis=1)])


def _room(
    layout: Layout, extremes: Float[Array, "2 sections"], means: Float[Array, " faces"]
) -> Float[Array, "2 sections"]:
    """Return the height that each section may take above and below it: to a flat face, or halfway to a section."""
    (top, bottom), (high, low) = np.array(layout.sections).T, extremes
    faces, between = jnp.concatenate([np.array([np.inf]), means, np.array([-np.inf])]), (low[:-1] - high[1:]) / 2
    shared = jnp.pad(jnp.where(bottom[:-1] == top[1:], between, np.inf), 1, constant_values=np.inf)
    sees_face = np.pad(bottom[:-1] != top[1:], 1, constant_values=True)
    above = jnp.where(sees_face[:-1], faces[top] - high, shared[:-1])
    return jnp.stack([above, jnp.where(sees_face[1:], low - faces[bottom + 1], shared[1:])])


def cross_section_of(
    layout: Layout,
    cell: Cell,
    settings: PanelSettings,
    shapes: Shapes,
    mirror: int,
    faces: Face,
    media: tuple[Complex[Array, " media"], Complex[Array, " media"]],
) -> tuple[CrossSection, Side]:
    """Return the cross-section and the sides of its sections. `media` holds wavenumbers and densities."""
    mesh, (wavenumbers, densities) = panel_mesh_of(settings), media
    panels = panels_of(shapes, settings.graph, settings.panels, settings.nodes + 2)
    if mirror < 0:
        panels = jax.tree.map(jnp.conj, panels)
    fixed, index = stop_gradient(pick(panels, np.s_[:, None])), np.arange(len(mesh.edges))
    heights = (fixed.anchor + fixed.base + fixed.offset(_SAMPLES)).imag
    high, low = _extremes(heights, np.array([np.isin(index, boundary.panels) for boundary in mesh.boundaries]))
    extremes = _extremes(heights, np.arange(len(layout.sections))[:, None] == mesh.sections)
    room = _room(layout, extremes, stop_gradient(faces.mean)).T.ravel()

    regions = np.where(mesh.side_regions < 0, np.roll(mesh.side_regions, 1), mesh.side_regions)
    sign = np.arange(len(room)) % 2
    centre, half = (high + low) / 2, jnp.maximum(0.505 * (high - low), LEAST_HALF * settings.margin)
    crests = (high - low)[regions] / 2 + jnp.clip(room, 0, settings.margin)
    is_open = mesh.side_regions >= 0
    every_crest = jnp.stack([half, half], axis=1).at[regions[is_open], sign[is_open]].set(crests[is_open])
    of_region = np.array([boundary.medium for boundary in mesh.boundaries])
    k = wavenumbers[of_region]
    opaque = is_opaque(stop_gradient(k**2 - cell.bloch[1] ** 2), cell.settings.digits)
    extent = jnp.maximum(half, every_crest.max(axis=1))
    reach = jnp.where(opaque, 1, reach_of(extent, wavenumbers))  # in an opaque medium no order grazes
    sides = Side(
        face=pick(faces, np.zeros(len(room), int)),
        sign=jnp.asarray(1.0 - 2 * sign),
        wavenumber=k[regions],
        is_opaque=opaque[regions],
        overlaps=jnp.zeros(len(room), bool),
        centre=centre[regions],
        half=half[regions],
        crest=crests,
        reach=reach[regions],
    )
    is_lossy = ((wavenumbers**2).imag != 0) | (densities.imag != 0)
    found = Region(k, opaque, centre, half, every_crest, reach)
    return CrossSection(panels, found, densities[of_region], is_lossy[layout.layers :], (room > 0).all()), sides
