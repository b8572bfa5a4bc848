"""The error estimate: how far a solve is from a second one that is a step coarser in every respect."""

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from qpjax._numerics.spectra import square_of
from qpjax._numerics.trees import pick
from qpjax._sections.model import Model
from qpjax._solver.task import Scattering

_FLOOR = 1e-14  # rounding in the amplitudes themselves
_MOST_DOUBT = 0.05


def has_orders_beyond(model: Model) -> Bool[Array, " ports"]:
    """Return whether each port has open orders beyond the modes."""
    modes = model.cell.modes
    around = (modes.indices[:, None] + square_of(1) * (np.arange(2) < modes.rank)).reshape(-1, 2)
    beyond = np.setdiff1d(around @ [1, 1j], modes.indices @ [1, 1j])
    nearest = (model.cell.kappa(np.c_[beyond.real, beyond.imag]) ** 2).sum(axis=1).min(initial=np.inf)
    return (model.wavenumbers[model.layout.port_layers] ** 2).real >= nearest


def _unresolved(model: Model) -> Float[Array, ""]:
    return sum((section.unresolved() for section in model.sections), jnp.zeros(()))


def is_credible(model: Model, fine: Scattering, imbalance: ArrayLike = 0.0) -> Bool[Array, ""]:
    """Return whether an answer passes the checks that need no second solve. One that fails has hardly a digit right."""
    model, fine, imbalance = stop_gradient((model, fine, imbalance))
    doubts = [imbalance, _unresolved(model), fine.residual.max()]
    for section, inside in zip(model.sections, fine.insides):
        roughness, inside = section.roughness, pick(inside, 0) if model.is_detuned else inside
        doubts.append(roughness(pick(inside, -1) if fine.residual.ndim else inside))
    return (jnp.array(doubts) <= _MOST_DOUBT).all()


def error_estimate(
    model: Model, change: Float[Array, ""], coarse: Scattering, open_orders: Int[Array, ""]
) -> Float[Array, ""]:
    """Return a bound, in practice, on the error of a result, from its `change` between the two solves."""
    # A resonance magnifies a residual by about as much as it does the field, and many open orders share it out.
    unknowns = coarse.unknowns.reshape(coarse.residual.size, coarse.unknowns.size // coarse.residual.size)
    field = jnp.maximum(jnp.linalg.norm(unknowns, axis=-1) / max(len(model.layout.sections), 1) ** 0.5, 1)
    algebraic = (coarse.residual * field).max() * jnp.minimum(10 / jnp.sqrt(open_orders), 1)
    safety = max((section.safety for section in model.sections), default=2.0)
    estimate = safety * change + algebraic + _unresolved(model) + _FLOOR
    return jnp.where(jnp.isnan(estimate), np.inf, estimate)


def left_out(model: Model, sizes: Float[Array, "2 modes"]) -> Float[Array, ""]:
    """Return a bound on the open orders beyond the modes, which are given as zero: the largest just within them."""
    ring = jnp.array([section.outer_ring(model.cell) for section in model.sections], bool).reshape(-1, sizes.shape[1])
    return jnp.where(has_orders_beyond(model)[np.array([0, -1]), None] & ring.any(axis=0), sizes, 0).max()
