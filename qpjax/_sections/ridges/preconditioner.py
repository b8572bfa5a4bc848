"""The preconditioner: the LU factors of the equations' matrix.

In the plane of the grating the two kinds of light do not couple, and well off it they couple weakly. So unless the plan
says otherwise each kind is factored by itself, at a quarter of the cost, and GMRES supplies the coupling.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from qpjax._numerics.factor import Factored, factored
from qpjax._numerics.linalg import matmul
from qpjax._numerics.trees import map_unless_lone, pick
from qpjax._sections.ridges.equations import Equations, Unknowns, unknown_on_panels


def _region_rows(equations: Equations, region: int, kind: int, of_kind: int) -> Complex[Array, "rows unknowns"]:
    """Return a region's rows for one kind of field, as they act on the unknowns of one kind."""
    section, mesh = equations.section, equations.section.mesh
    (batch, place), panels = mesh.places[region], mesh.boundaries[region].panels
    of_value, of_slope, _ = pick(equations.potentials[batch], place)
    of_flux, of_other = section.slopes(section.densities[region])
    width, count = of_value.shape[1:]
    if kind == of_kind:
        columns = [of_value, of_flux[kind] * of_slope[..., :count]]
    else:
        columns = [of_other[kind] * (of_slope @ equations.rules.derivative)]
    source = np.full(mesh.slots, -1)
    for j, (slots, is_unknown) in enumerate(
        zip((panels, mesh.flux_slots[panels]), unknown_on_panels(section)[: len(columns)])
    ):
        chosen = np.flatnonzero(is_unknown[of_kind, panels])
        source[slots[chosen]] = j * width + chosen
    return jnp.where(source[:, None] < 0, 0, jnp.concatenate(columns, axis=1)[:, source]).reshape(len(of_value), -1)


def _matrix(equations: Equations, response: Array, kinds: list[int]) -> Complex[Array, "size size"]:
    """Return the matrix between the equations and the unknowns of some kinds."""
    mesh, count, modes = equations.section.mesh, len(equations.rules.is_used), len(equations.kept)
    rows = [
        jnp.stack([jnp.hstack([_region_rows(equations, region, kind, other) for other in kinds]) for kind in kinds])
        for region in range(len(mesh.boundaries))
    ]
    sides = np.flatnonzero(mesh.side_regions >= 0)
    moments = jnp.stack(
        [rows[mesh.side_regions[j]][:, -2 * modes :].reshape(len(kinds), 2, modes, -1)[:, j % 2] for j in sides]
    )
    response = response.reshape(modes, *2 * (len(mesh.side_regions), equations.section.physics.kinds))
    back = jnp.einsum(
        "makbl,blmx->akmx",
        response[np.ix_(np.arange(modes), *2 * (sides, np.array(kinds)))] * equations.kept[:, None, None, None, None],
        moments,
    )
    blocks = [part[:, : len(boundary.panels) * count] for part, boundary in zip(rows, mesh.boundaries)]
    for side, waves in zip(sides, back):
        batch, place = mesh.places[region := mesh.side_regions[side]]
        blocks[region] += matmul(
            equations.potentials[batch].arriving[place, : blocks[region].shape[1], side % 2], waves
        )
    matrix = jnp.concatenate(blocks, axis=1).reshape(-1, moments.shape[-1])
    return jnp.where(jnp.tile(equations.rules.is_used, len(matrix) // count)[:, None], matrix, jnp.eye(len(matrix)))


def factors_of(equations: Equations) -> list[Factored]:
    """Return the factors of one slice."""
    settings, response = equations.section.settings, equations.response()
    kinds = list(range(1 if settings.is_s_only else equations.section.physics.kinds))
    return [
        factored(_matrix(equations, response, group))
        for group in ([kinds] if settings.is_coupled else np.c_[kinds].tolist())
    ]


class PanelPreconditioner(NamedTuple):
    factors: list[Factored]  # with a first axis for the slices

    def apply(self, rows: Complex[Array, "slices kinds slots nodes"]) -> Array:
        def of_slice(job: tuple[list[Factored], Unknowns]) -> Unknowns:
            factors, parts = job[0], job[1].reshape(-1, len(job[0][0].entries), 1)
            solved = [one.solve(part) for one, part in zip(factors, parts)]
            return jnp.stack([*solved, *parts[len(solved) :]]).reshape(rows.shape[1:])

        return map_unless_lone(of_slice, (self.factors, rows))
