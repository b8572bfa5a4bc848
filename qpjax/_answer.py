"""The pure solve: from a problem and a resolution to a Solution with its error estimate."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qpjax._problem.checks import is_valid
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._resolution import Resolution
from qpjax._solution import Solution
from qpjax._system.model import Model, model_of
from qpjax._system.row import SIDES
from qpjax._system.scatter import Scattering, scatter
from qpjax._waves import GRAZING_ROUNDING, Waves

_SAFETY = 2.0  # on the difference between the fine solve and the coarser one
_FLOOR = 1e-14  # rounding in the amplitudes themselves


def _is_lossy(model: Model) -> Bool[Array, " layers"]:
    k = model.media.wavenumber
    return (k.real * k.imag != 0) | (model.densities.imag != 0)


def _waves(
    model: Model,
    found: Scattering,
    side: int,
    amplitudes: Complex[Array, "parts modes cols"],
    stack: Stack,
    wave: PlaneWave,
) -> Waves:
    """Return the waves in the top half-space (`side` 0) or the bottom one."""
    cell, physics = model.cell, model.layout.physics
    kappa, beta, k = found.orders.kappa[side], found.orders.beta[side], model.media.wavenumber[-side]
    exists = side == 0 or physics.backing is None
    vectors = jnp.column_stack([kappa, SIDES[side] * beta])
    is_open = exists & ((kappa**2).sum(axis=1) <= (k**2).real * (1 + GRAZING_ROUNDING))
    admittance = physics.admittance(model.densities[-side], model.densities[0])
    return Waves._unchecked(
        _amplitudes=physics.observable(vectors, k, cell.top_wavenumber, amplitudes).swapaxes(0, 1),
        _shifts=1j * vectors[:, 2] * (side * model.last_z - found.origins[side]) * exists,
        _wave_vectors=vectors / model.unit,
        _weights=jnp.where(is_open, beta.real * admittance / cell.top_beta, 0),
        _is_open=is_open,
        _is_lossy=_is_lossy(model)[-side] & exists,
        _wavenumber=k / model.unit,
        _lattice=jnp.asarray(stack.lattice),
        _wave=wave,
        _settings=cell.settings,
        _exists=exists,
    )


def _largest_open(waves: Waves, amplitudes: Complex[Array, "modes parts cols"], first: int = 0) -> Float[Array, ""]:
    """Return the largest of some amplitudes over the open orders, for any polarisation."""
    sizes = jnp.sqrt((jnp.abs(amplitudes) ** 2).sum(axis=(1, 2))) * jnp.exp(
        jnp.where(waves._is_open, waves._shifts.real, 0)
    )
    return jnp.where(waves._is_open, sizes, 0)[first:].max(initial=0)


def _misses_an_order(model: Model) -> Bool[Array, ""]:
    """Return whether an order beyond the channels travels or grazes, with little loss, in some layer."""
    cell, k = model.cell, model.media.wavenumber
    beyond = cell.mesh.orders_within(cell.settings.channels + 1.01 / cell.mesh.lengths.min())[len(cell.mesh.channels) :]
    nearest = (cell.kappa(beyond) ** 2).sum(axis=1).min(initial=np.inf)
    return jnp.any((k.imag < 1) & (k.real**2 + 1 > nearest))


def _error_estimate(model: Model, fine: list[Waves], coarse: list[Waves]) -> Float[Array, ""]:
    """Return a bound on the error, from how far the coarser solve is from the fine one."""
    change = jnp.stack([_largest_open(a, a._amplitudes - b._amplitudes) for a, b in zip(fine, coarse)]).max()
    # An open order beyond the modes is given as zero, and is no larger than those just within them.
    edge = jnp.stack([_largest_open(a, a._amplitudes, model.cell.mesh.coarse_counts[0]) for a in fine]).max()
    estimate = _SAFETY * change + edge + _FLOOR
    return jnp.where(_misses_an_order(model) | jnp.isnan(estimate), np.inf, estimate)


@partial(jax.jit, static_argnames="interior")
def answer(stack: Stack, wave: PlaneWave, resolution: Resolution, interior: bool) -> Solution:
    model = model_of(stack, wave, resolution._settings)
    found = scatter(model, interior)
    valid = is_valid(stack, wave)
    poison = jnp.where(valid, 1.0, jnp.nan)  # a factor, so that it reaches the gradients too
    fine, coarse = (
        [_waves(model, found, side, amplitudes[side] * poison, stack, wave) for side in (0, 1)]
        for amplitudes in (found.amplitudes, found.coarse_amplitudes)
    )
    return Solution._unchecked(
        reflected=fine[0],
        transmitted=fine[1],
        error_estimate=_error_estimate(*jax.lax.stop_gradient((model, fine, coarse))) * poison,
        valid=valid,
        resolution=resolution,
        _power=found.power * poison,
        _is_lossy=_is_lossy(model),
        _traces=None if found.traces is None else found.traces * poison,
        _model=model,
    )
