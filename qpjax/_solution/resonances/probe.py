"""What a stack does at a complex frequency. Only this file of the folder knows the solver's insides.

A fixed, irregular mixture of orders is sent in from both sides. A few others are read off what comes out at each side,
and off the field on each face. Closed orders take part, and each face is judged against its own field. So a mode has a
strong pole however weakly it leaks, and however deep it lies behind mirrors.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._accuracy.estimate import error_estimate
from qpjax._numerics.pole_search import mixtures
from qpjax._numerics.programs import Effort, map_over, program
from qpjax._numerics.trees import Leaves, Mask, constant, is_traced, select, substitute, to_numpy
from qpjax._orders.physics import SIDES
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._sections.model import Model
from qpjax._solver.adjoint import adjoints_of, at_fixed_unknowns
from qpjax._solver.driver import TURNS, Solved, mean_over_turns, scatter, scatter_and_keep
from qpjax._solver.equations import Readout
from qpjax._solver.excitations import port_axes
from qpjax._solver.joining import ports_of
from qpjax._solver.modelling import model_of
from qpjax._solver.plan import Plan
from qpjax._solver.task import Answers, Scattering, Task, task_for

_SIZE = 1e-7  # of the mixture; so small that GMRES judges its residual against the answer, even beside a pole
_RESIDUAL = 1e-10
_READINGS = 6  # of each side and face
_SHARED = (
    1e-2  # GMRES leaves the same error on every face, so none is judged against less than this share of the largest
)


class Probe(NamedTuple):
    plan: Plan
    stack: Stack
    wave: PlaneWave
    centre: Float[ArrayLike, ""]  # the ratio near which it is used

    @property
    def is_flat(self) -> bool:
        return not self.plan.runs


class Response(NamedTuple):
    """The readings are analytic in the frequency, but for the cuts that run down from the Wood anomalies."""

    fine: Complex[Array, "places readings"]
    coarse: Complex[Array, "places readings"]
    sizes: Float[Array, " places"]  # against which the readings are judged
    radiated: Complex[Array, "2 readings"]  # the part of the two sides' readings that is in open orders
    specular: Complex[Array, " kinds"]  # the reflected order (0, 0); for light, in s and p
    clearance: Float[Array, ""]  # the distance to the nearest cut, over the frequency
    safety: Float[Array, ""]  # times a change between the two solves, plus the floor, is an error estimate
    floor: Float[Array, ""]


def _weights(model: Model, scale: Array) -> tuple[Float[Array, " modes"], Complex[Array, "2 1 modes"]]:
    """Return a fading of the orders that are closed in every layer, and what moves a port's to one fixed height."""
    ports, exists = ports_of(model), np.array([True, model.layout.physics.backing is None])[:, None]
    moves = jnp.exp(1j * ports.beta * SIDES[:, None] * (ports.outermost[:, None] - ports.heights))
    return 1 / (1 + (stop_gradient(model.plane.kappa**2).sum(axis=1) / scale**2) ** 4), (moves * exists)[:, None]


@program(Effort.LOW)
def _task(probe: Probe, ratio: ArrayLike) -> tuple[Task, Array]:
    model = model_of(probe.stack, probe.wave, probe.plan, ratio=ratio)
    scale = stop_gradient(probe.stack.wavenumbers.real.max() * model.unit * probe.centre)
    (fading, moves), waves = _weights(model, scale), port_axes(model, True)[1]
    phases = mixtures(int(np.prod(waves.shape[:3])), 1).reshape(*waves.shape[:3], 1)
    excitation = _SIZE * (waves * phases).sum(axis=2).swapaxes(1, 2) * fading * moves
    task = task_for(probe.plan, model, (excitation,))
    return task._replace(residual=jnp.minimum(task.residual, _RESIDUAL)), scale


def _mixed(fields: Complex[Array, "places ..."]) -> Complex[Array, "places readings"]:
    fields = fields.reshape(len(fields), -1)
    return fields @ mixtures(fields.shape[1], _READINGS) / _SIZE


def _readings(model: Model, scale: Array, found: Scattering, is_coarse: bool) -> Complex[Array, "places readings"]:
    (fading, moves), layout = _weights(model, scale), model.layout
    flat = found.traces[np.isin(layout.crossings, layout.flat), ..., : len(fading)]
    # Along the normal, the shear of a solid is no part of any wave that leaves.
    is_coupled = (np.arange(flat.shape[1]) < layout.physics.parts)[:, None, None] | (model.plane.kappa != 0).any(axis=1)
    insides = jax.tree.map(lambda leaf: leaf.mean(axis=0), found.insides) if model.is_detuned else found.insides
    fields = [
        found.amplitudes * moves * fading,
        flat * is_coupled * fading / jnp.stack([1, scale])[:, None],
        *(section.readings(inside, fading, is_coarse) for section, inside in zip(model.sections, insides)),
    ]
    return jnp.concatenate([_mixed(one) for one in fields if len(one)])


def _specular(model: Model, found: Scattering) -> Complex[Array, " kinds"]:
    axes = port_axes(model, False)[0][0, 0] * np.array([[1], [model.mirror]])[: model.layout.physics.kinds]
    return axes @ found.amplitudes[0, :, 0] / _SIZE


@program(Effort.LOW)
def _read(task: Task, answers: Answers, scale: Array, residual: ArrayLike) -> Response:
    assert answers.coarse
    model, [fine], coarse = task.model, answers.fine, stop_gradient(answers.coarse)
    (fading, moves), readings, fixed = (
        _weights(model, scale),
        _readings(model, scale, fine, False),
        stop_gradient(model),
    )
    sizes = abs(stop_gradient(readings)).max(axis=1)
    squares = ports_of(fixed).beta ** 2
    distances = jnp.where(squares.imag > 0, abs(squares), abs(squares.real))
    distances /= 2 * abs(fixed.wavenumbers[fixed.layout.port_layers, None]) ** 2
    exact = coarse._replace(residual=jnp.zeros(()))
    floor, more = (error_estimate(fixed, jnp.full((), change), exact, jnp.ones((), int)) for change in (0.0, 1.0))
    return Response(
        fine=readings,
        coarse=_readings(fixed, scale, coarse, True),
        sizes=sizes + _SHARED * bool(model.sections) * sizes.max() + np.finfo(float).tiny,
        radiated=stop_gradient(_mixed(fine.amplitudes * moves * fading * (squares.real > 0)[:, None])),
        specular=stop_gradient(_specular(fixed, fine)),
        clearance=distances[: 1 + (model.layout.physics.backing is None)].min(),
        safety=more - floor,
        floor=floor + residual,  # a small share of the tolerance, below which a difference is luck
    )


def response(probe: Probe, ratio: ArrayLike) -> Response:
    """Return the response at a complex ratio of the frequency."""
    task, scale = _task(probe, ratio)
    return to_numpy(_read(task, scatter(task), scale, probe.plan.residual))


def staged_response(probe: Probe, ratio: ArrayLike) -> Response:
    """Return `response` outside `jit`, with a gradient alone. Its adjoint takes the stages that a design has compiled.

    The way back solves again, so that only one solve's equations are held at a time.
    """
    fixed, mask = constant(probe), tuple(map(is_traced, jax.tree.leaves(probe)))

    def pull_back(_: None, cotangent: Response) -> tuple[Leaves]:
        task, scale = _task(fixed, ratio)
        solved = cast(Solved, scatter_and_keep(task, None, False, True)[1])
        outputs = _of_outputs(task.model, scale, solved.answers[0], cotangent.fine)
        if task.model.is_detuned:
            adjoint = map_over(adjoints_of, (task.residual,), (solved, outputs))
        else:
            adjoint = adjoints_of(task.residual, solved, outputs)
        return (_of_problem(fixed, ratio, mask, solved.answers[0].unknowns, (adjoint, outputs)),)

    function = jax.custom_vjp(lambda _: response(fixed, ratio))
    function.defvjp(lambda _: (response(fixed, ratio), None), pull_back)
    return function(select(probe, mask))


@program(Effort.LOW)
def _of_outputs(model: Model, scale: Array, fine: Scattering, cotangent: Array) -> Readout:
    """Return the cotangent of a solve's outputs. How the readings weigh them moves no pole, and is held fixed."""

    def readings(outputs: Readout) -> Array:
        answers = Answers([fine._replace(**outputs._asdict())], None)
        return _readings(model, scale, (mean_over_turns(answers) if model.is_detuned else answers).fine[0], False)

    return jax.vjp(readings, Readout(*fine[:3]))[1](cotangent)[0]


@program(Effort.LOW)
def _of_problem(
    probe: Probe, ratio: ArrayLike, mask: Mask, unknowns: Array, cotangents: tuple[Array, Readout]
) -> Leaves:
    """Return the cotangents of the probe's marked leaves, from those of the equations' rows and outputs."""

    def equations(moving: Leaves) -> tuple[Array, Readout]:
        model, excitations, _ = _task(substitute(probe, mask, moving), ratio)[0]
        one = lambda model, x: at_fixed_unknowns(model, excitations, [x])[0]
        if model.is_detuned:
            return jax.lax.map(lambda job: one(model.detuned(job[0]), job[1]), (TURNS, unknowns))
        return one(model, unknowns)

    return jax.vjp(equations, select(probe, mask))[1](cotangents)[0]


def lateral_squares(probe: Probe) -> Float[np.ndarray, " modes"]:
    """Return kappa^2 of each order that is solved for, in the user's unit of length."""
    model = to_numpy(_task(probe, np.complex128(1))[0].model)
    return np.asarray(
        ((model.cell.bloch + model.cell.indices @ model.cell.reciprocal) ** 2).sum(axis=1) / model.unit**2
    )
