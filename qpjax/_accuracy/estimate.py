"""The error estimate: how far a solve is from a second one that is a step coarser in every respect."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qpjax._solver.model import Model
from qpjax._solver.sections.curved import Scattering

_SAFETY = 2.0  # on the difference between the two
_FLOOR = 1e-14  # rounding in the amplitudes themselves
_TABLES = 0.1  # what the tables of the source on panels leave, in units of their last digit
_UNRESOLVED = 2.4  # a wave that gains this phase in a quadrature step is beyond the zeta series


def has_orders_beyond(model: Model) -> Bool[Array, " ports"]:
    """Return whether each port has open orders beyond the modes."""
    mesh = model.cell.mesh
    beyond = mesh.orders_within(mesh.settings.modes + 1.01 * np.linalg.norm(mesh.reciprocal, axis=1).max())[
        len(mesh.modes) :
    ]
    nearest = (model.cell.kappa(beyond) ** 2).sum(axis=1).min(initial=np.inf)
    return (model.wavenumbers[model.layout.port_layers] ** 2).real >= nearest


def _unresolved(model: Model) -> Float[Array, ""]:
    """Return the error that both solves would share. It is large if a layer is not of the kind that was planned for."""
    settings = model.cell.settings
    if not settings.basis:
        return jnp.zeros(())
    if model.cross_section:
        return jnp.where(model.cross_section.is_apart, _TABLES * 10.0**-settings.digits, np.inf)
    phases = model.sides.wavenumber * jnp.sqrt(model.cell.weight)
    reaching = jnp.exp(-phases.imag * (settings.opaque_cut + 1))
    return jnp.where(model.sides.is_opaque, reaching, jnp.where(jnp.abs(phases) > _UNRESOLVED, np.inf, 0)).max()


def error_estimate(
    model: Model, change: Float[Array, ""], coarse: Scattering, open_orders: Int[Array, ""]
) -> Float[Array, ""]:
    """Return a bound, in practice, on the error of a result, from its `change` between the two solves."""
    # A resonance magnifies a residual by about as much as it does the field, and many open orders share it out.
    unknowns = coarse.unknowns.reshape(coarse.residual.size, coarse.unknowns.size // coarse.residual.size)
    field = jnp.maximum(jnp.linalg.norm(unknowns, axis=-1) / max(len(model.layout.sections), 1) ** 0.5, 1)
    algebraic = (coarse.residual * field).max() * jnp.minimum(10 / jnp.sqrt(open_orders), 1)
    # At a corner the error falls only as a power of the nodes, so with many nodes the two solves differ by less.
    safety = max(_SAFETY, panels.nodes / 4) if (panels := model.cell.settings.panels) else _SAFETY
    estimate = safety * change + algebraic + _unresolved(model) + _FLOOR
    return jnp.where(jnp.isnan(estimate), np.inf, estimate)


def left_out(model: Model, sizes: Float[Array, "2 modes"], kept: Bool[Array, " modes"]) -> Float[Array, ""]:
    """Return a bound on the open orders beyond the modes, which are given as zero: the largest just within them."""
    return jnp.where(has_orders_beyond(model)[np.array([0, -1]), None] & ~kept, sizes, 0).max()
