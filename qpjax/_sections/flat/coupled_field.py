"""The field inside a crystal or a solid. The layer is cut at the point's height, and the two slabs are joined."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Int

from qpjax._numerics import doubling
from qpjax._numerics.linalg import inverse, matmul
from qpjax._orders.physics import own_axes
from qpjax._sections.flat.coupled import crystal_fields, to_cartesian
from qpjax._sections.flat.layers import admittances_of, generators_of
from qpjax._sections.interface import Traces
from qpjax._sections.model import Model
from qpjax._sections.points import Quantity, waves_at


def _states(model: Model, traces: Traces) -> Complex[Array, "2 faces modes 2 1"]:
    """Return U and W on every face."""
    state = traces[:, :2]
    if model.layout.crystals:
        cos, sin = own_axes(model.plane)[:2]
        state = jnp.stack([cos * state[:, 0] + sin * state[:, 1], cos * state[:, 1] - sin * state[:, 0]], axis=1)
    u, v = state.transpose(2, 0, 3, 1)[..., None]
    return jnp.stack([u, v / (1j * model.plane.top)])


def _readout(model: Model, quantity: Quantity) -> Complex[Array, "layers modes parts 4"]:
    """Return E, H or minus the normal stress, from (U, W)."""
    if model.layout.solids:
        from_state = jnp.broadcast_to(jnp.eye(1, 4), (len(model.layout.solids), len(model.plane.kappa), 1, 4))
    else:
        from_state = to_cartesian(model.plane, crystal_fields(model.plane, model.tensors)[quantity.curl])
    return from_state * jnp.where(np.arange(4) < 2, 1, 1j * model.plane.top)


def in_coupled_layers(
    model: Model,
    traces: Traces,
    quantity: Quantity,
    fractions: Float[Array, "points 2"],
    z: Float[Array, " points"],
    layer: Int[Array, " points"],
) -> Complex[Array, "points cols"]:
    """Return the quantity, without Bloch's phase, and zero in other layers. Points at one height should be adjacent."""
    layout, coupled, means = model.layout, np.array(model.layout.coupled), model.levels
    generators, (u, w), readout = generators_of(model), _states(model, traces), _readout(model, quantity)
    admittances = admittances_of(model, generators)
    endless = doubling.half_space(generators[-1], admittances[-1]) if not layout.has_plain_bottom else 0

    @jax.checkpoint
    def state_at_height(index: Array, layer: Array, z: Array) -> Complex[Array, "modes 4 1"]:
        is_inner, under = layer < layout.faces, jnp.minimum(layer, layout.faces - 1)
        thickness = jnp.stack([means[layer - 1] - z, (z - means[under]) * is_inner])[:, None]
        r, t = doubling.slab(doubling.sliced(jnp.stack([generators[index]] * 2), thickness), admittances[index])
        above, below, y = r[1, 0], jnp.where(is_inner, r[0, 1], endless), admittances[index][..., None]
        rising = matmul(t[1, 1], u[under] + w[under] / y) / 2 * is_inner
        falling = matmul(t[0, 0], u[layer - 1] - w[layer - 1] / y) / 2 + matmul(above, rising)
        falling = matmul(inverse(jnp.eye(2) - matmul(above, below)), falling)
        rising += matmul(below, falling)
        return jnp.concatenate([rising + falling, y * (rising - falling)], axis=-2)

    def at_point(state: Array, point: tuple) -> tuple[Array, Array]:
        fraction, height, layer, is_inside, is_new = point
        index, fixed = jnp.argmax(layer == coupled), stop_gradient(height)
        state = jax.lax.cond(is_new, lambda: state_at_height(index, layer, fixed), lambda: state)
        rise, moved = lambda part: matmul(generators[index], part), height - fixed  # zero, but for its derivative
        here = state + moved * rise(state + moved / 2 * rise(state))
        field = matmul(readout[index], here)
        if quantity.gradient:
            lateral = 1j * model.plane.kappa[:, None] * field
            field = jnp.concatenate([lateral, matmul(readout[index], rise(here))], axis=-1)
        phases = waves_at(fraction[None], model.cell.indices)[0]
        return state, (phases @ field.reshape(len(field), -1)) * is_inside

    is_inside = jnp.isin(layer, coupled)
    is_new = is_inside & ((z != jnp.roll(z, 1)) | (layer != jnp.roll(layer, 1))).at[0].set(True)
    start = jnp.zeros((len(model.plane.kappa), 4, 1), complex)
    return jax.lax.scan(at_point, start, (fractions, z, layer, is_inside, is_new))[1]
