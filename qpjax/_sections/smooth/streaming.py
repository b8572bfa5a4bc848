"""The answer without the interior: each face is formed on all its modes, eliminated and forgotten."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from qpjax._bie.rules import Pairing, Rules
from qpjax._bie.sides import table_of, weights_of
from qpjax._bie.stencil import Weights
from qpjax._numerics.block_lu import BlockRow, solve_ends
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import pick
from qpjax._solver.model import Model
from qpjax._solver.sections.curved import Scattering
from qpjax._solver.sections.joining import Excitation, all_traces, link, spans_of
from qpjax._solver.sections.smooth.equations import shifted
from qpjax._solver.sections.smooth.preconditioner import curved_row


@program(Effort.MEDIUM)
def stream(
    model: Model,
    rules: Rules,
    rounding: Float[ArrayLike, ""],
    excitations: tuple[Excitation, ...],
    kept: Bool[Array | np.ndarray, " modes"],
) -> list[Scattering]:
    """Return the answer on the `kept` modes for excitations from the top. Only the last face's traces are right."""
    cell, layout, parts = model.cell, model.layout, model.layout.physics.parts
    moved, phases = shifted(model, rules.shift)
    neighbours, spans = layout.neighbours(cell.settings), spans_of(model, rounding)
    faces, modes, mask = len(layout.curved), len(kept), jnp.tile(kept, 2 * parts)

    def kernels_of(index: Int[Array, ""]) -> tuple[Array, dict[Pairing, Weights]]:
        side, partner = pick(moved.sides, index), pick(moved.sides, jnp.array(neighbours.partners)[index])
        near = {}
        for pairing, targets in neighbours.targets:
            weights = weights_of(cell, rules, pairing, side, side if pairing.is_own else partner)
            near[pairing] = jnp.where((np.array(targets) == index).any(), weights, 0)
        return table_of(cell, rules.cosine_fit, side, rules.split), near

    def row_of(face: Int[Array, ""]) -> BlockRow:
        row = curved_row(moved, spans.of_sides(layout), cell.mesh.modes, (1, 1), kernels_of, face)
        assert row.from_above is not None and row.from_below is not None
        diagonal = jnp.where(mask[:, None] & mask, row.diagonal, jnp.eye(len(mask)))
        return row._replace(
            diagonal=diagonal, from_above=row.from_above * mask[:, None], from_below=row.from_below * mask[:, None]
        )

    ends = solve_ends(row_of, faces, jnp.stack([excitation[0].ravel() for excitation in excitations], axis=1))
    up, last, down = (part.T * jnp.tile(phases.conj(), len(part) // modes) for part in ends)

    def scattering(excitation: Excitation, up: Array, last: Array, down: Array) -> Scattering:
        outer = jnp.stack([part[: parts * modes].reshape(parts, modes) for part in (up, down)])
        leaving = jnp.zeros((2 * faces, parts, modes), complex).at[np.array([0, -1])].set(outer)
        amplitudes, sent = link(layout, spans, excitation, leaving)[1]
        x = jnp.broadcast_to(last.reshape(parts, 2, modes), (faces, parts, 2, modes))
        return Scattering(amplitudes, all_traces(model, spans, x, sent), 0 * x, jnp.zeros(()), jnp.zeros((), int))

    return list(map(scattering, excitations, up, last, down))
