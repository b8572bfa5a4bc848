"""The error estimate: how far a solve is from a second one that is a step coarser in every respect."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qpjax._bie.mesh import fft_orders
from qpjax._bie.orders import orders_in
from qpjax._bie.relief import Face, relief_of
from qpjax._numerics.trees import pick
from qpjax._solver.model import Model

ROUNDING = 2e-15  # by which the coarser solve's flat layers are changed
TIGHTER = 0.1  # the coarser solve's residual over the first's, so that it shows what GMRES left

_SAFETY = 2.0  # on the difference between the two
_FLOOR = 1e-14  # rounding in the amplitudes themselves
_RING_OVER_TAIL = 10  # the least ratio of the energy in the modes that are taken away to that beyond all modes
_UNRESOLVED = 2.4  # a wave that gains this phase in a quadrature step is beyond the zeta series


def coarser_modes(model: Model) -> Bool[Array, " modes"]:
    """Return the modes of the coarser solve.

    A strong harmonic couples only its own multiples, so a narrow ring may be empty though the modes beyond it are not.
    So the ring is widened until it holds far more than lies beyond, judged on a stand-in for the traces.
    """
    cell, layout, mesh = model.cell, model.layout, model.cell.mesh
    counts = mesh.counts[0] * 2, mesh.counts[1] * mesh.rank
    radii = np.linalg.norm(fft_orders(counts) @ mesh.reciprocal, axis=-1).ravel()
    inward = np.argsort(-radii)
    rate = orders_in(cell, model.wavenumbers[:, None], mesh.modes).beta.real.max()

    def energy(face: Face) -> Float[Array, " orders"]:
        relief = relief_of(cell, face, counts)
        spectrum = jnp.fft.fft2(jnp.exp(1j * rate * relief.height) / jnp.sqrt(relief.metric), norm="forward")
        return (spectrum.real**2 + spectrum.imag**2).ravel()

    tails = jnp.cumsum(jax.lax.map(energy, pick(model.faces, layout.curved)).sum(axis=0)[inward])

    def beyond(radius: np.ndarray | float) -> Array:
        return tails[np.searchsorted(-radii[inward], -np.asarray(radius)) - 1]

    outside = beyond(cell.settings.modes + 1e-6)
    is_needed = (beyond(mesh.radii + 1e-6) >= _RING_OVER_TAIL * outside) | (outside < 1e-28)
    widest = jnp.where(is_needed, mesh.radii, 0).max()
    return jnp.asarray(mesh.radii) <= jnp.minimum(widest, cell.settings.modes - cell.settings.ring) + 1e-6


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
