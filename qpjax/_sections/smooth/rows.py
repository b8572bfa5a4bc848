"""The equations of one curved face as dense blocks, for the block LU.

A face sends its neighbours its leaving waves. If any faces of the stack overlap, it sends its traces too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from qpjax._numerics.block_lu import BlockRow
from qpjax._numerics.linalg import matmul
from qpjax._orders.physics import Frame, Physics
from qpjax._sections.smooth.blocks import Block
from qpjax._sections.smooth.geometry import Junction


def _each_part(matrix: Complex[Array, "rows ..."], parts: int) -> Complex[Array, "parts rows parts ..."]:
    """Return the matrix that acts on each part of a field alike."""
    return matrix[None, :, None] * np.eye(parts).reshape(parts, 1, parts, *[1] * (matrix.ndim - 1))


def block_row(
    physics: Physics,
    frame: Frame,
    junction: Junction,
    own: Block,
    across: Complex[Array, "2 2 modes 2 modes"] | None,
    links: Complex[Array, "2 2 parts parts modes"],
) -> BlockRow:
    """Return a face's row. The blocks and links have a first axis for its two sides.

    `across` holds the potentials of the overlapping faces, if the stack has any.
    """
    parts, modes = physics.parts, links.shape[-1]
    identity = jnp.eye(2 * modes).reshape(-1, 2, modes)

    units = jnp.eye(2 * parts * modes, dtype=complex).reshape(-1, parts, 2, modes)

    def normal_derivatives(x: Complex[Array, "parts 2 modes"]) -> Complex[Array, "2 parts modes"]:
        return physics.normal_derivative(frame, junction.densities[:, None, None], x[:, 0], x[:, 1])

    def side(derivatives: Array, own: Block, across: Array | None, links: Array) -> tuple[Array, Array, Array]:
        matrices = [identity / 2 - own.potentials.reshape(identity.shape), own.emit] + [identity] * (across is not None)
        matrix = jnp.concatenate(matrices)
        on_value = _each_part(matrix * np.array([[1], [0]]), parts).reshape(parts, len(matrix), -1)
        acting = on_value + matmul(matrix[:, 1], derivatives)
        identities, leaving, traces = jnp.split(acting, [2 * modes, 3 * modes], axis=1)
        receive = own.receive.reshape(2 * modes, modes)
        identities -= matmul(receive, (links[0, ..., None] * leaving).sum(axis=1))
        taken = [(receive[:, None] * links[1, :, None]).reshape(parts, 2 * modes, -1)]
        if across is not None:
            taken.append(_each_part(across.reshape(2 * modes, -1), parts).reshape(parts, 2 * modes, -1))
        sent = jnp.concatenate([part.reshape(-1, 2 * parts * modes) for part in (leaving, traces)])
        return identities, -jnp.concatenate(taken, axis=2), sent

    identities, taken, sent = jax.vmap(side)(jax.vmap(normal_derivatives, out_axes=-1)(units), own, across, links)

    def rows(identities: Complex[Array, "2 parts 2*modes cols"]) -> Complex[Array, "size cols"]:
        return junction.rows(identities.reshape(2, parts, 2, modes, -1)).reshape(2 * parts * modes, -1)

    diagonal = rows(identities)
    if physics.backing is not None:
        diagonal += jax.vmap(lambda x: junction.wall_rows(physics, frame, x).ravel(), out_axes=1)(units)
    from_above, from_below = (rows(taken * only[:, None, None, None]) for only in np.eye(2))
    return BlockRow(diagonal, from_above, from_below, sent[0], sent[1])
