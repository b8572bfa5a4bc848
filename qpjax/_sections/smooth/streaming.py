"""The answer without the interior: each face is formed on all its modes, eliminated and forgotten."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Int

from qpjax._numerics.block_lu import BlockRow, solve_ends
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import pick
from qpjax._sections.interface import Links, SideWaves
from qpjax._sections.smooth.equations import shifted
from qpjax._sections.smooth.geometry import Geometry
from qpjax._sections.smooth.potentials import Traces
from qpjax._sections.smooth.preconditioner import curved_row
from qpjax._sections.smooth.rules import Pairing, Rules
from qpjax._sections.smooth.sides import table_of, weights_of
from qpjax._sections.smooth.stencil import Weights


@program(Effort.MEDIUM)
def stream(
    geometry: Geometry,
    rules: Rules,
    links: Links,
    excitations: tuple[Complex[Array, "ports parts modes"], ...],
    kept: Bool[Array | np.ndarray, " modes"],
) -> list[tuple[SideWaves, Traces]]:
    """Return `Section.streamed` on the `kept` modes, for excitations from the top. The stack has no other run."""
    (sides, phases), cell, parts = shifted(geometry, rules.shift), geometry.cell, geometry.physics.parts
    moved, neighbours = replace(geometry, sides=sides), geometry.neighbours
    faces, modes, mask = len(geometry.faces), len(kept), jnp.tile(kept, 2 * parts)

    def kernels_of(index: Int[Array, ""]) -> tuple[Array, dict[Pairing, Weights]]:
        side, partner = pick(moved.sides, index), pick(moved.sides, jnp.array(neighbours.partners)[index])
        near = {}
        for pairing, targets in neighbours.targets:
            weights = weights_of(cell, rules, pairing, side, side if pairing.is_own else partner)
            near[pairing] = jnp.where((np.array(targets) == index).any(), weights, 0)
        return table_of(cell, rules.cosine_fit, side, rules.split), near

    def row_of(face: Int[Array, ""]) -> BlockRow:
        row = curved_row(moved, links, cell.indices, (1, 1), kernels_of, face)
        assert row.from_above is not None and row.from_below is not None
        diagonal = jnp.where(mask[:, None] & mask, row.diagonal, jnp.eye(len(mask)))
        return row._replace(
            diagonal=diagonal, from_above=row.from_above * mask[:, None], from_below=row.from_below * mask[:, None]
        )

    ends = solve_ends(row_of, faces, jnp.stack([excitation[0].ravel() for excitation in excitations], axis=1))
    up, last, down = (part.T * jnp.tile(phases.conj(), len(part) // modes) for part in ends)

    def answer(up: Array, last: Array, down: Array) -> tuple[SideWaves, Traces]:
        outer = jnp.stack([part[: parts * modes].reshape(parts, modes) for part in (up, down)])
        leaving, layout = jnp.zeros((2 * faces, parts, modes), complex), geometry.run.layout
        is_own = np.isin(layout.crossings, geometry.faces)[:, None, None, None]
        return leaving.at[np.array([0, -1])].set(outer), last.reshape(parts, 2, modes) * is_own

    return list(map(answer, up, last, down))
