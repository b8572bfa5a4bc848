"""The scattering matrix: every open order on both sides, from one set of equations."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from qpjax._accuracy.compiled import note_compiled
from qpjax._accuracy.estimate import error_estimate, is_credible
from qpjax._accuracy.memory import reporting_exhaustion
from qpjax._accuracy.policy import Refinement, policy_for
from qpjax._accuracy.resolution import Channels, Resolution, cut_for, require_fit
from qpjax._accuracy.smoothing import warn_of_smoothing
from qpjax._numerics.programs import Effort, compiled_ahead, map_over, program
from qpjax._numerics.trees import is_traced, to_numpy
from qpjax._orders.modes import Modes, Order, on_basis
from qpjax._orders.physics import SIDES
from qpjax._problem.arrays import as_positive
from qpjax._problem.checks import is_valid, require_valid
from qpjax._problem.pytree import Frozen, Static
from qpjax._problem.stack import Stack
from qpjax._problem.tolerance import tolerance_for
from qpjax._problem.wave import PlaneWave
from qpjax._sections.model import Model
from qpjax._sections.survey import Scope
from qpjax._solution.channels import bare, channels_of, has_every_open_order
from qpjax._solution.solve import announce, require_accurate, require_plannable
from qpjax._solver.driver import scatter
from qpjax._solver.excitations import channel_waves, port_axes
from qpjax._solver.joining import ports_of
from qpjax._solver.modelling import model_of
from qpjax._solver.plan import Plan
from qpjax._solver.task import Answers, Task, task_for

Channel = tuple[str, Order, str | None]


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
    stack: Stack,
    wave: PlaneWave,
    resolution: Resolution | None = None,
    *,
    tol: float | None = None,
    progress: bool = True,
) -> ScatteringMatrix:
    """Return the matrix between all open orders on both sides, at the wave's Bloch vector.

    Amplitudes above are measured from z = 0, and those below from the last interface's `z`. Each channel has the s and
    p of its own direction of travel. A side that is lossy or walled off has no channels. The arguments are as for
    `solve`. Where the wavenumbers, the period or the angles are traced, the channels are those of the problems that
    the resolution was chosen for.
    """
    stack = cut_for(stack, resolution)
    wave = bloch_wave(stack, wave, "a scattering matrix")
    if resolution is not None:
        require_fit(resolution, stack, wave)
        require_both_polarizations(resolution)
        with reporting_exhaustion():
            found = _matrix_at(stack, wave, progress, resolution, tol)
        if not is_traced(found):
            require_accurate(float(found.error_estimate), resolution, tol)
        return found
    policy = replace(policy_for(tolerance_for(tol, [stack])), scope=Scope(has_every_order=True))
    require_plannable([(stack, wave)])
    warn_of_smoothing([stack], policy.tol)
    problem = to_numpy((stack, wave))
    channels = channels_of(*problem)  # which refuses too many before anything is planned

    def attempt(resolution: Resolution) -> tuple[ScatteringMatrix, float]:
        note_compiled(resolution._plan, *problem)
        found = _matrix_at(*problem, progress, replace(resolution, _problems=channels), None)
        return found, float(found.error_estimate)

    return Refinement(policy, [problem]).meet(attempt)


def require_both_polarizations(resolution: Resolution) -> None:
    if cause := resolution._plan.lacks_polarization:
        raise ValueError(f"This needs both polarisations. {cause}")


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


class _Family(NamedTuple):
    """Channels whose orders are coupled to each other. The families of a stack are padded to one size."""

    order: Int[np.ndarray, "2"]  # that takes the place of order zero
    rows: Int[np.ndarray, " channels"]  # in the whole matrix; past its end, for padding
    ports: Int[np.ndarray, " channels"]
    places: Int[np.ndarray, " channels"]  # among the modes; -1 beyond them
    kinds: Int[np.ndarray, " channels"]


def _families(channels: tuple[Channel, ...], modes: Modes, source: str) -> _Family:
    orders, basis = np.array([order for _, order, _ in channels]), np.array(modes.basis, int).reshape(-1, 2)
    left, found = np.ones(len(orders), bool), []
    while left.any():
        first = orders[left][np.argmin((orders[left] ** 2).sum(axis=1))]
        members = (on_basis(orders - first, modes.basis)[:, : len(basis)] @ basis == orders - first).all(axis=1)
        found.append((first, np.flatnonzero(members)))
        left &= ~members
    size, places, families = max(len(index) for _, index in found), modes.places, []
    for first, index in found:
        padded = [channels[i] for i in np.resize(index, size)]
        columns = [(side != source, places.get(tuple(order - first), -1), kind == "p") for side, order, kind in padded]
        index = np.pad(index, (0, size - len(index)), constant_values=len(channels))
        families.append(_Family(first, index, *np.array(columns, int).T))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *families)


def _matrix_at(
    stack: Stack, wave: PlaneWave, progress: bool, resolution: Resolution, tol: float | None
) -> ScatteringMatrix:
    is_known = not is_traced(bare(stack), wave.polar_rad, wave.azimuth_rad)
    if (orders := channels_of(stack, wave) if is_known else resolution._problems) is None:
        raise ValueError(
            "The channels of a traced problem come from its resolution, and this one was chosen for too many."
        )
    channels = tuple((*one, kind) for one in sorted(orders) for kind in (("s", "p") if stack.is_optical else (None,)))
    families = _families(channels, resolution._plan.modes, wave.side)
    plan = resolution._plan.for_excitations(families.rows.shape[1])
    if progress:
        announce([(stack, wave)] * len(families.order), replace(resolution, _plan=plan))
    blocks = map_over(_block, (plan, stack, wave), (families,))
    most_error = None if tol is None else as_positive(tol, "tol")
    found = _gathered(orders, plan, (stack, wave), families, most_error, *blocks)
    return found._replace(resolution=resolution, _channels=channels)


@compiled_ahead
def _block(plan: Plan, stack: Stack, wave: PlaneWave, family: _Family) -> tuple[Array, Array, Array]:
    task = _task(plan, stack, wave, family)
    return _entries(task, scatter(task), family)


def _roots(model: Model, family: _Family) -> tuple[Float[Array, " channels"], Bool[Array, " channels"]]:
    """Return the root of the power of each channel's unit wave, or 1 if it has none; and whether it has any."""
    layers, physics = model.layout.port_layers, model.layout.physics
    admittances = jnp.broadcast_to(physics.admittance(model.densities[layers]), 2)
    power = (ports_of(model).beta.real * admittances[:, None])[family.ports, family.places] / model.cell.top_wavenumber
    return jnp.sqrt(jnp.where(power > 0, power, 1)), power > 0


@program(Effort.LOW)
def _task(plan: Plan, stack: Stack, wave: PlaneWave, family: _Family) -> Task:
    model = model_of(stack, wave, plan, order=family.order)
    waves = channel_waves(model, family.ports, family.places, family.kinds)
    return task_for(plan, model, (waves / _roots(model, family)[0][:, None, None, None],))


@program(Effort.LOW)
def _entries(task: Task, answers: Answers, family: _Family) -> tuple[Array, Array, Array]:
    """Return a family's block, the estimate of its error, and whether it is credible."""
    model, (_, _, ports, places, kinds), is_mirrored = task.model, family, task.model.mirror < 0
    (roots, has_power), (beta, heights, _) = _roots(model, family), ports_of(model)
    beta, origins = beta[ports, places], jnp.where(ports == is_mirrored, 0, model.lowest_z)
    distances = jnp.asarray(SIDES)[ports] * (origins - heights[ports, places])
    factors = jnp.exp(1j * beta.real * distances) * (1 - 2 * kinds * is_mirrored)  # a mirror reverses p
    axes = port_axes(model, False)[0][ports, places, kinds] * (roots * factors)[:, None]
    # An order that grazes has no power. In the limit it is reflected into itself, and a closed one is not there at all.
    is_own = (ports[:, None] == ports) & (places[:, None] == places) & (beta == 0)
    is_entry = (has_power[:, None] & has_power) | is_own

    def entries(amplitudes: Complex[Array, "channels 2 parts modes"]) -> Complex[Array, "channels channels"]:
        found = jnp.einsum("ox,oix->oi", axes, amplitudes[:, ports, :, places]) * factors
        return jnp.where((places[:, None] < 0) | (places < 0), np.nan, found * is_entry)

    assert answers.coarse
    fine = entries(answers.fine[0].amplitudes)
    model, change, coarse = stop_gradient((model, abs(fine - entries(answers.coarse.amplitudes)).max(), answers.coarse))
    return fine, error_estimate(model, change, coarse, jnp.array(len(ports))), is_credible(model, answers.fine[0])


@program(Effort.LOW)
def _gathered(
    channels: Channels,
    plan: Plan,
    problem: tuple[Stack, PlaneWave],
    families: _Family,
    most_error: Float[ArrayLike, ""] | None,
    blocks: Complex[Array, "families size size"],
    estimates: Float[Array, " families"],
    are_credible: Bool[Array, " families"],
) -> ScatteringMatrix:
    is_possible, index, size = (
        is_valid(*problem, plan.rules(*problem)),
        families.rows,
        len(channels) * (1 + problem[0].is_optical),
    )
    matrix = jnp.zeros((size, size), complex).at[index[:, :, None], index[:, None]].set(blocks, mode="drop")
    estimate = jnp.where(has_every_open_order(channels, *problem), jnp.maximum(estimates, ~are_credible).max(), np.inf)
    valid = is_possible & are_credible.all() & (True if most_error is None else estimate <= most_error)
    return ScatteringMatrix._unchecked(
        matrix=matrix * jnp.where(valid, 1.0, jnp.nan),
        error_estimate=jnp.where(is_possible, estimate, np.nan),
        valid=valid,
        resolution=None,
        _channels=(),
    )
