"""The scattering matrix: every open order on both sides, from one set of equations."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._accuracy.choose import Scope
from qpjax._accuracy.errors import AccuracyError
from qpjax._accuracy.estimate import error_estimate
from qpjax._accuracy.memory import reporting_exhaustion
from qpjax._accuracy.policy import policy_for
from qpjax._accuracy.resolution import Resolution, require_fit
from qpjax._accuracy.smoothing import warn_of_smoothing
from qpjax._bie.mesh import mesh_of
from qpjax._bie.settings import Order, Settings
from qpjax._numerics.programs import Effort, map_over, program
from qpjax._numerics.trees import is_traced, to_numpy
from qpjax._problem.checks import is_valid, require_valid
from qpjax._problem.pytree import Frozen, Static
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution.solve import announce, require_plannable
from qpjax._solution.waves import GRAZING_ROUNDING, open_orders
from qpjax._solver.excitations import channel_waves, port_axes
from qpjax._solver.model import SIDES, Model, dual, model_of, on_basis
from qpjax._solver.scatter import scatter, task_for
from qpjax._solver.sections.curved import Answers, Task
from qpjax._solver.sections.joining import ports_of

Channel = tuple[str, Order, str | None]

_SIDES = ("above", "below")
_MOST_CHANNELS = 4000


class ScatteringMatrix(Frozen):
    """What `scattering_matrix` returns.

    Attributes:
        matrix: `matrix[out, in]` for the `channels`, scaled so that its squared size is a share of the power.
        error_estimate: not below the largest error of an entry. It is infinite if an open order is missing.
        valid, resolution: as in a `Solution`.
    """

    matrix: Complex[Array, "*batch channels channels"]
    error_estimate: Float[Array, "*batch"]
    valid: Bool[Array, "*batch"]
    resolution: Static[Resolution]
    _channels: Static[tuple[Channel, ...]]

    @property
    def channels(self) -> list[Channel]:
        """(side, order, polarization) of each row and column. The polarisation is None for scalar waves."""
        return list(self._channels)

    @property
    def ports(self) -> list[str]:
        """The name of each channel in `to_sax`, such as "above_m1_0_s" for ("above", (-1, 0), "s")."""
        return [
            f"{side}_{m}_{n}{f'_{kind}' if kind else ''}".replace("-", "m") for side, (m, n), kind in self._channels
        ]

    def to_sax(self) -> dict[tuple[str, str], Complex[Array, "*batch"]]:
        """Return the entries by (the port that the wave enters, the port that it leaves), as a SAX model does."""
        matrix, ports = to_numpy(self.matrix), list(enumerate(self.ports))
        return {(source, target): matrix[..., i, j] for j, source in ports for i, target in ports}

    def __repr__(self) -> str:
        return f"ScatteringMatrix(channels={len(self._channels)})"


def scattering_matrix(
    stack: Stack, wave: PlaneWave, resolution: Resolution | None = None, *, tol: float = 1e-6, progress: bool = True
) -> ScatteringMatrix:
    """Return the matrix between all open orders on both sides, at the wave's Bloch vector.

    Amplitudes above are measured from z = 0, and those below from the last interface's `z`. Each channel has the s and
    p of its own direction of travel. A side that is lossy or walled off has no channels. The arguments are as for
    `solve`. Where the wavenumbers, the period or the angles are traced, the channels are those of the problems that
    the resolution was chosen for.
    """
    wave = bloch_wave(stack, wave, "a scattering matrix")
    if resolution is not None:
        require_fit(resolution, stack)
        with reporting_exhaustion():
            return _matrix_at(stack, wave, progress, resolution)
    policy = replace(policy_for(tol), scope=Scope(has_every_order=True))
    require_plannable([(stack, wave)])
    warn_of_smoothing([stack], policy.tol)
    problem = to_numpy((stack, wave))
    _channels_of(*problem)  # which refuses too many before anything is planned

    def attempt(resolution: Resolution) -> tuple[ScatteringMatrix, float]:
        found = _matrix_at(*problem, progress, resolution)
        return found, float(found.error_estimate)

    return policy.meet([problem], replace(policy.first([problem]), _problems=(problem,)), attempt)


def bloch_wave(stack: Stack, wave: PlaneWave, wanted: str) -> PlaneWave:
    """Return the wave, whose polarisation plays no part. Raise unless only plane waves leave the stack."""
    if isinstance(stack, Stack) and isinstance(wave, PlaneWave) and stack.is_optical:
        wave = wave._replace(_pair=np.array([1, 0], complex), is_unpolarized=False)
    require_valid(stack, wave)
    if stack.incoherent:
        raise ValueError(f"An incoherent layer keeps no phase, so there cannot be {wanted}. Leave `incoherent` out.")
    if {0, len(stack._faces.orders)} & {*stack._media.crystals, *stack._media.solids}:
        raise ValueError(
            f"For {wanted}, neither half-space may be a crystal or a solid. Make it a layer, with an isotropic "
            "medium or a fluid beyond it."
        )
    return wave


def _directions(stack: Stack, wave: PlaneWave) -> tuple[Array, Array, Array]:
    """Return k^2 above and below, which is negative where nothing can come in; the Bloch vector; and the lattice."""
    ends, xp = np.array([0, -1]), jnp if is_traced(stack, wave) else np
    k, densities = xp.asarray(stack.wavenumbers)[ends], xp.asarray(stack.densities)[ends]
    is_clear = (k.imag == 0) & (densities.imag == 0) & np.array([True, stack.backing is None])
    along = xp.stack([xp.cos(wave.azimuth_rad), xp.sin(wave.azimuth_rad)])
    return xp.where(is_clear, k.real**2, -1), k[wave._source].real * xp.sin(wave.polar_rad) * along, stack.lattice


def _bare(stack: Stack) -> Stack:
    """Return the stack without its shapes, on which the channels do not depend."""
    return stack._replace(_faces=None, inclusions=())


def _channels_of(stack: Stack, wave: PlaneWave) -> set[tuple[str, Order]]:
    squares, bloch, lattice = map(np.asarray, _directions(*to_numpy((_bare(stack), wave))))
    areas = squares.clip(0) * abs(np.linalg.det(lattice)) / np.pi
    if (
        count := (np.sqrt(areas / np.pi) if stack._has_corners else areas / 4).sum() * (1 + stack.is_optical)
    ) > _MOST_CHANNELS:
        raise AccuracyError(
            f"The cell has about {count:,.0f} channels, and the limit is {_MOST_CHANNELS:,}. Use `solve` for one wave. "
            "Along a direction in which nothing varies, any short period will do."
        )
    return {
        (side, order)
        for side, square in zip(_SIDES, squares)
        for order in open_orders(square, bloch, lattice, stack._has_corners)
    }


class _Family(NamedTuple):
    """Channels whose orders are coupled to each other. The families of a stack are padded to one size."""

    order: Int[np.ndarray, "2"]  # that takes the place of order zero
    rows: Int[np.ndarray, " channels"]  # in the whole matrix; past its end, for padding
    ports: Int[np.ndarray, " channels"]
    places: Int[np.ndarray, " channels"]  # among the modes; -1 beyond them
    kinds: Int[np.ndarray, " channels"]


def _families(channels: tuple[Channel, ...], settings: Settings, source: str) -> _Family:
    orders, basis = np.array([order for _, order, _ in channels]), np.array(settings.basis, int).reshape(-1, 2)
    left, found = np.ones(len(orders), bool), []
    while left.any():
        first = orders[left][np.argmin((orders[left] ** 2).sum(axis=1))]
        members = (on_basis(orders - first, settings.basis)[:, : len(basis)] @ basis == orders - first).all(axis=1)
        found.append((first, np.flatnonzero(members)))
        left &= ~members
    size, places, families = max(len(index) for _, index in found), mesh_of(settings).places, []
    for first, index in found:
        padded = [channels[i] for i in np.resize(index, size)]
        columns = [(side != source, places.get(tuple(order - first), -1), kind == "p") for side, order, kind in padded]
        index = np.pad(index, (0, size - len(index)), constant_values=len(channels))
        families.append(_Family(first, index, *np.array(columns, int).T))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *families)


def _matrix_at(stack: Stack, wave: PlaneWave, progress: bool, resolution: Resolution) -> ScatteringMatrix:
    is_known = not is_traced(_bare(stack), wave.polar_rad, wave.azimuth_rad)
    problems = [(stack, wave._replace(_pair=None))] if is_known else resolution._problems
    if not problems:
        raise ValueError("The channels of a traced problem come from its resolution. Get one from choose_resolution.")
    orders = sorted(set().union(*(_channels_of(*problem) for problem in problems)))
    channels = tuple((*one, kind) for one in orders for kind in (("s", "p") if stack.is_optical else (None,)))
    families, plan = _families(channels, resolution._settings, wave.side), resolution._plan
    # The same discretisation, with the preconditioner that suits so many waves.
    plan = replace(plan, workload=plan.workload._replace(excitations=families.rows.shape[1]))
    working = replace(resolution, _plan=plan, _problems=())
    if progress:
        announce([(stack, wave)] * len(families.order), working)
    blocks = map_over(partial(_block, working._settings), (stack, wave), (families,))
    return _gathered(channels, working, stack, wave, families, *blocks)._replace(resolution=resolution)


def _block(settings: Settings, stack: Stack, wave: PlaneWave, family: _Family) -> tuple[Array, Array]:
    task = _task(settings, stack, wave, family)
    return _entries(task, scatter(task), family, to_numpy(stack._faces).levels[-1], wave.side == "below")


def _roots(model: Model, family: _Family) -> tuple[Float[Array, " channels"], Bool[Array, " channels"]]:
    """Return the root of the power of each channel's unit wave, or 1 if it has none; and whether it has any."""
    layers, physics = model.layout.port_layers, model.layout.physics
    admittances = jnp.broadcast_to(physics.admittance(model.densities[layers]), 2)
    power = (ports_of(model).beta.real * admittances[:, None])[family.ports, family.places] / model.cell.top_wavenumber
    return jnp.sqrt(jnp.where(power > 0, power, 1)), power > 0


@program(Effort.LOW)
def _task(settings: Settings, stack: Stack, wave: PlaneWave, family: _Family) -> Task:
    model = model_of(stack, wave, settings, order=family.order)
    waves = channel_waves(model, family.ports, family.places, family.kinds)
    return task_for(model, (waves / _roots(model, family)[0][:, None, None, None],))


@program(Effort.LOW)
def _entries(task: Task, answers: Answers, family: _Family, last_z: Array, is_mirrored: bool) -> tuple[Array, Array]:
    model, (_, _, ports, places, kinds) = task.model, family
    (roots, has_power), (beta, heights, _) = _roots(model, family), ports_of(model)
    beta, origins = beta[ports, places], jnp.where(ports == is_mirrored, 0, last_z / model.unit * (1 - 2 * is_mirrored))
    distances = jnp.asarray(SIDES)[ports] * (origins - heights[ports, places])
    factors = jnp.exp(1j * beta.real * distances) * (1 - 2 * kinds * is_mirrored)  # a mirror reverses p
    axes = port_axes(model, False)[0][ports, places, kinds] * (roots * factors)[:, None]
    # An order that grazes has no power. In the limit it is reflected into itself, and a closed one is not there at all.
    is_own = (ports[:, None] == ports) & (places[:, None] == places) & (beta == 0)
    is_entry = (has_power[:, None] & has_power) | is_own

    def entries(amplitudes: Complex[Array, "channels 2 parts modes"]) -> Complex[Array, "channels channels"]:
        found = jnp.einsum("ox,oix->oi", axes, amplitudes[:, ports, :, places]) * factors
        return jnp.where((places[:, None] < 0) | (places < 0), np.nan, found * is_entry)

    fine = entries(answers.fine[0].amplitudes)
    model, change, coarse = stop_gradient((model, abs(fine - entries(answers.coarse.amplitudes)).max(), answers.coarse))
    return fine, error_estimate(model, change, coarse, jnp.array(len(ports)))


@program(Effort.LOW)
def _gathered(
    channels: tuple[Channel, ...],
    resolution: Resolution,
    stack: Stack,
    wave: PlaneWave,
    families: _Family,
    blocks: Complex[Array, "families size size"],
    estimates: Float[Array, " families"],
) -> ScatteringMatrix:
    valid, index = is_valid(stack, wave, resolution._settings.graph), families.rows
    validity = jnp.where(valid, 1.0, jnp.nan)
    matrix = jnp.zeros((len(channels),) * 2, complex).at[index[:, :, None], index[:, None]].set(blocks, mode="drop")
    estimate = jnp.where(_has_every_open_order(channels, stack, wave), estimates.max(), np.inf)
    return ScatteringMatrix._unchecked(
        matrix=matrix * validity,
        error_estimate=estimate * validity,
        valid=valid,
        resolution=resolution,
        _channels=channels,
    )


def _has_every_open_order(channels: tuple[Channel, ...], stack: Stack, wave: PlaneWave) -> Bool[Array, ""]:
    """Return whether no order next to the channels, or next to order zero, is open without being one of them."""
    squares, bloch, lattice = stop_gradient(_directions(stack, wave))
    is_whole, across = jnp.array(True), (0,) if stack._has_corners else (-1, 0, 1)
    for side, square in zip(_SIDES, squares):
        listed = {order for other, order, _ in channels if other == side}
        around = {(m + a, n + b) for m, n in listed | {(0, 0)} for a in (-1, 0, 1) for b in across} - listed
        kappa = bloch + np.array(sorted(around)) @ dual(jnp.asarray(lattice))
        is_whole &= ((kappa**2).sum(axis=1) > square * (1 - GRAZING_ROUNDING)).all()
    return is_whole
