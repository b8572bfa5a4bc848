"""The error estimate: how far a solve is from a second one that is a step coarser in every respect."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qpjax._solver.model import Model

_SAFETY = 2.0  # on the difference between the two
_FLOOR = 1e-14  # rounding in the amplitudes themselves
_UNRESOLVED = 2.4  # a wave that gains this phase in a quadrature step is beyond the zeta series


def has_orders_beyond(model: Model) -> Bool[Array, "2"]:
    """Return whether the top half-space, and the bottom one, has open orders beyond the modes."""
    mesh = model.cell.mesh
    beyond = mesh.orders_within(mesh.settings.modes + 1.01 * np.linalg.norm(mesh.reciprocal, axis=1).max())[
        len(mesh.modes) :
    ]
    nearest = (model.cell.kappa(beyond) ** 2).sum(axis=1).min(initial=np.inf)
    return (model.wavenumbers[np.array([0, -1])] ** 2).real >= nearest


def _unresolved(model: Model) -> Float[Array, ""]:
    """Return the error that both solves would share, if a layer is not of the kind that was planned for."""
    settings = model.cell.settings
    if not settings.basis:
        return jnp.zeros(())
    phases = model.sides.wavenumber * jnp.sqrt(model.cell.weight)
    reaching = jnp.exp(-phases.imag * (settings.opaque_cut + 1))
    return jnp.where(model.sides.is_opaque, reaching, jnp.where(jnp.abs(phases) > _UNRESOLVED, np.inf, 0)).max()


def error_estimate(
    model: Model,
    fine: Complex[Array, "2 modes parts"],
    coarse: Complex[Array, "2 modes parts"],
    kept: Bool[Array, " modes"],
    algebraic: Float[Array, ""],
) -> Float[Array, ""]:
    """Return a bound, in practice, on the error of any open order's amplitude.

    The amplitudes are zero for closed orders. `kept` are the coarser solve's modes, and `algebraic` is what GMRES may
    have left in both solves.
    """
    change, sizes = (jnp.linalg.norm(part, axis=-1) for part in (fine - coarse, fine))
    # An open order beyond the modes is given as zero, and is no larger than those just within them.
    edge = jnp.where(has_orders_beyond(model)[:, None] & ~kept, sizes, 0).max()
    estimate = _SAFETY * change.max() + edge + algebraic + _unresolved(model) + _FLOOR
    return jnp.where(jnp.isnan(estimate), np.inf, estimate)
