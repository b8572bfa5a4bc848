"""Resonances: the poles of the scattering matrix at complex frequencies.

A fixed, irregular mixture of orders is sent in from both sides, and another is read off what comes out. That one number
has a pole at every mode of the stack. Closed orders take part, so the pole is strong however weakly the mode leaks.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from qpjax._accuracy.estimate import error_estimate
from qpjax._accuracy.policy import Refinement, policy_for
from qpjax._accuracy.progress import Progress
from qpjax._accuracy.resolution import Resolution, require_fit
from qpjax._accuracy.smoothing import warn_of_smoothing
from qpjax._numerics.poles import Box, Points, circle, pole_near, pole_through, poles_in
from qpjax._numerics.programs import Effort, map_over, program
from qpjax._numerics.trees import constant, is_traced, to_numpy
from qpjax._orders.physics import SIDES
from qpjax._problem.arrays import Numbers, as_complex, as_positive, as_real, show
from qpjax._problem.checks import is_valid
from qpjax._problem.errors import AccuracyError
from qpjax._problem.pytree import Frozen
from qpjax._problem.rules import each, enforce
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._sections.model import Model
from qpjax._sections.survey import Scope
from qpjax._solution.matrix import bloch_wave
from qpjax._solution.solve import require_plannable
from qpjax._solver.driver import scatter
from qpjax._solver.excitations import port_axes
from qpjax._solver.joining import ports_of
from qpjax._solver.modelling import model_of
from qpjax._solver.plan import Plan
from qpjax._solver.task import Answers, Request, Task, task_for, task_of

_SIZE = 1e-7  # of the mixture; so small that GMRES judges its residual against the answer, even beside a pole
_SEARCH, _FINAL = np.float64(1e-10), np.float64(1e-12)  # residuals
_RADIUS = 3e-5  # of the last circle round a pole, over the frequency
_CUBIC = 1e3  # times the cube of that radius is the error that the circle leaves, with other poles a few percent away
_LEAST_RADIATED = 1e-5  # of a mode's amplitudes; less is the error of a mode that radiates nothing
_COARSEST = 1e-5  # tolerance at which a search is made
_SAME_RESIDUE = 0.5  # the most by which a pole's residue may differ between the two solves
_MOST_ANOMALIES = 200


class Resonance(Frozen):
    """A pole of the scattering matrix.

    Attributes:
        frequency_ratio: its complex frequency over the stack's own. The imaginary part is negative.
        error_estimate: not below the error of that ratio. It carries no derivative.
        valid: false where traced input was impossible, or no pole was found. The ratio is then NaN.
    """

    frequency_ratio: Complex[Array, "*batch"]
    error_estimate: Float[Array, "*batch"]
    valid: Bool[Array, "*batch"]

    @property
    def q(self) -> Float[Array, "*batch"]:
        """The quality factor, Re / (-2 Im)."""
        return self.frequency_ratio.real / (-2 * self.frequency_ratio.imag)

    def __repr__(self) -> str:
        if not isinstance(self.frequency_ratio, jax.Array | np.ndarray):
            return "Resonance()"
        return f"Resonance(frequency_ratio={show(self.frequency_ratio)}, q={show(self.q)})"


class _Probe(NamedTuple):
    plan: Plan
    stack: Stack
    wave: PlaneWave
    centre: Float[ArrayLike, ""]  # the ratio near which it is used


class _Response(NamedTuple):
    fine: Complex[Array, ""]
    coarse: Complex[Array, ""]
    radiated: Complex[Array, ""]  # the share of `fine` in the open orders
    floor: Float[Array, ""]  # of any error estimate


def _mixture(model: Model, scale: Array, is_entering: bool) -> Complex[Array, "2 parts modes"]:
    """Return weights that are analytic in the frequency. They fade for orders that are closed in every layer."""
    ports, axes = ports_of(model), port_axes(model, is_entering)[is_entering]
    phases = np.exp(1j * (np.arange(np.prod(axes.shape[:3])) + 1.0 + 7 * is_entering) ** 2).reshape(*axes.shape[:3], 1)
    moves = jnp.exp(1j * ports.beta * SIDES[:, None] * (ports.outermost[:, None] - ports.heights))
    fading = 1 / (1 + (stop_gradient(model.plane.kappa**2).sum(axis=1) / scale**2) ** 4)
    exists = np.array([True, model.layout.physics.backing is None])[:, None]
    return ((axes * phases).sum(axis=2) * (moves * fading * exists)[..., None]).swapaxes(1, 2)


@program(Effort.LOW)
def _task(probe: _Probe, residual: ArrayLike, ratio: ArrayLike) -> tuple[Task, Array]:
    model = model_of(probe.stack, probe.wave, probe.plan, ratio=ratio)
    scale = stop_gradient((model.wavenumbers / ratio).real.max() * probe.centre)
    return task_for(probe.plan, model, (_SIZE * _mixture(model, scale, True),))._replace(
        residual=jnp.asarray(residual)
    ), scale


@program(Effort.LOW)
def _read(task: Task, answers: Answers, scale: Array) -> _Response:
    model, coarse = task.model, answers.coarse
    assert coarse
    weights = _mixture(model, scale, False) / _SIZE
    terms, is_open = weights * answers.fine[0].amplitudes, (ports_of(model).beta ** 2).real > 0
    floor = error_estimate(
        stop_gradient(model), jnp.zeros(()), coarse._replace(residual=jnp.zeros(())), jnp.ones((), int)
    )
    floor += task.residual  # a small share of the tolerance, below which a difference is luck
    return _Response(
        terms.sum(), stop_gradient(weights * coarse.amplitudes).sum(), (terms * is_open[:, None]).sum(), floor
    )


def _response(probe: _Probe, residual: ArrayLike, ratio: ArrayLike) -> _Response:
    task, scale = _task(probe, residual, ratio)
    return to_numpy(_read(task, scatter(task), scale))


def _follow(probe: _Probe, guess: Array, spread: float) -> tuple[Resonance, Array]:
    """Return the pole near a guess, and the size of what its mode sends into the open orders, beside all orders.

    The search carries no derivative. The last step, from a small circle round the pole, is Newton's step at its root,
    so its derivative is that of the implicit function theorem.
    """
    fixed, start = constant(probe), circle(constant(guess), spread)
    centre = pole_near(lambda z: _response(fixed, _SEARCH, z).fine, start, _RADIUS / 30, is_traced(fixed, start))
    points = circle(centre, _RADIUS)
    responses = map_over(_response, (probe, _FINAL), (points,))
    return _resonance(probe, points, responses)


@program(Effort.LOW)
def _resonance(probe: _Probe, points: Array, responses: _Response) -> tuple[Resonance, Array]:
    pole, offsets = pole_through(points, responses.fine), points - points.mean()
    residue, other = (part @ offsets for part in (responses.fine, responses.coarse))
    valid = is_valid(probe.stack, probe.wave, probe.plan.rules(probe.stack, probe.wave)) & (
        abs(pole - points.mean()) < abs(offsets[0])
    )
    if probe.stack._has_corners:  # Green's identity has false poles too, whose residues are the error of the panels
        valid &= abs(residue - other) < _SAME_RESIDUE * abs(residue)
    validity = jnp.where(valid, 1.0, jnp.nan)
    change = abs(stop_gradient(pole) - pole_through(points, responses.coarse))
    estimate = 2 * change + responses.floor.max() * abs(points[0]) + _CUBIC * abs(offsets[0]) ** 3
    found = Resonance._unchecked(frequency_ratio=pole * validity, error_estimate=estimate * validity, valid=valid)
    return found, abs((responses.radiated @ offsets) / residue)


def follow_resonance(stack: Stack, wave: PlaneWave, guess: Numbers, resolution: Resolution) -> Resonance:
    """Return the pole near a guessed `frequency_ratio`. It is pure, and differentiable in the stack and the wave.

    The guess should be nearer to that pole than to any other mode. The resolution must serve the stack at the pole's
    frequency, which `error_estimate` shows. If no pole is found, `valid` is false.
    """
    wave, ratio = bloch_wave(stack, wave, "resonances"), as_complex(guess, "guess", 0)
    require_fit(resolution, stack, wave)
    enforce([each(ratio, lambda z: (z.real > 0) & (abs(z) < np.inf), "`guess` is {value}. Give a ratio such as 1.02.")])
    return _follow(_Probe(resolution._plan, stack, wave, constant(ratio).real), ratio, 1e-4)[0]


def as_band(band: Numbers) -> tuple[float, float]:
    limits = as_real(band, "band", 1)
    if is_traced(limits) or len(limits) != 2 or not 0 < limits[0] < limits[1] < np.inf:
        raise ValueError(f"`band` is {show(limits)}. Give two ratios to the stack's frequency, such as (0.9, 1.1).")
    return float(limits[0]), float(limits[1])


def resonances(
    stack: Stack, wave: PlaneWave, band: Numbers, *, tol: float = 1e-6, least_q: float = 2.0, progress: bool = True
) -> list[Resonance]:
    """Return the poles whose `frequency_ratio` has its real part in the `band` (low, high), in rising order.

    The Bloch vector is the wave's and the indices are fixed. The poles are those of the orders that the faces couple to
    the wave, in both polarisations. All with a Q from `least_q` up to about 1 / tol are found, each to within `tol`.
    Modes that send nothing into the open orders, such as bound states, are no poles and are left out.

    Raises:
        AccuracyError: if the search does not converge, or `tol` cannot be met.
    """
    wave, (low, high), tol = bloch_wave(stack, wave, "resonances"), as_band(band), policy_for(tol).tol
    if (least_q := as_positive(least_q, "least_q")) < 1:
        raise ValueError(f"`least_q` is {least_q:g}. It must be at least 1.")
    require_plannable([(stack, wave)])
    problem = to_numpy((stack, wave))
    policy = replace(
        policy_for(min(tol, _COARSEST)), scope=Scope(ratios=(low, high * float(np.hypot(1, 0.5 / least_q))))
    )
    warn_of_smoothing([stack], tol)
    first = policy.planned([problem])
    with Progress("resonances", None, enabled=progress, delay=3) as shown:
        guesses = _guesses(_Probe(first._plan, *problem, np.float64(high)), low, high, least_q, shown)

        def attempt(resolution: Resolution) -> tuple[list[Resonance], float]:
            probe, found = _Probe(resolution._plan, *problem, np.float64(high)), list[Resonance]()
            for guess in guesses:
                pole, radiated = to_numpy(_follow(probe, np.asarray(guess), _RADIUS))  # type: ignore[arg-type]
                z, error = complex(pole.frequency_ratio), min(float(pole.error_estimate), tol)
                shown.advance(0, status=f"{len(found)} found")
                is_leaky = -z.imag > error and radiated > max(30 * policy.tol, _LEAST_RADIATED) * bool(probe.plan.runs)
                is_new = all(abs(z - other.frequency_ratio) > max(error, 1e-8) for other in found)
                if low <= z.real <= high and 2 * least_q * -z.imag <= z.real and is_leaky and is_new:
                    found.append(pole)
            return found, max((float(pole.error_estimate) for pole in found), default=0)

        found = Refinement(replace(policy, tol=tol), [problem], first).meet(attempt)
    return sorted(found, key=lambda pole: float(pole.frequency_ratio.real))


def _guesses(probe: _Probe, low: float, high: float, least_q: float, shown: Progress) -> list[complex]:
    """Return points near all the poles. The search is made in the square of the ratio, between Wood anomalies."""
    model = to_numpy(task_of(*probe[:3], Request()).model)
    kappas = np.asarray(((model.cell.bloch + model.cell.indices @ model.cell.reciprocal) ** 2).sum(axis=1))
    squares = np.asarray(model.wavenumbers[model.layout.is_half_space] ** 2)
    squares = squares[abs(squares.imag) < squares.real, None]  # in a strong absorber no order ever opens
    anomalies = np.append(kappas / squares, [0, 4 * max(high**2, kappas.max() / squares.real.min())])
    anomalies = anomalies[np.unique(anomalies.real.round(12), return_index=True)[1]]
    left, right = low**2 * (1 - 0.25 / least_q**2), high**2
    if (count := ((left < anomalies.real) & (anomalies.real < right)).sum()) > _MOST_ANOMALIES:
        raise AccuracyError(f"The band holds {count} Wood anomalies, and the limit is {_MOST_ANOMALIES}. Narrow it.")

    def function(square: complex) -> tuple[complex, float]:
        response = _response(probe, _SEARCH, np.sqrt(np.complex128(square)))
        shown.advance()
        return complex(response.fine), float(abs(response.fine - response.coarse))

    guesses: list[complex] = []
    for strip in (_Strip(a, b, squares, kappas) for a, b in itertools.pairwise(anomalies)):
        start, stop = max(strip.first.real, left), min(strip.last.real, right)
        if start < stop:
            depth = 1.1 * stop / least_q
            found = poles_in(function, Box(start, stop, -depth, 0.02 * min(stop - start, depth)), strip)
            if found is None:
                raise AccuracyError(
                    f"The search for poles does not converge between the ratios {start**0.5:.6g} and {stop**0.5:.6g}. "
                    "Raise `least_q`, or tighten `tol`."
                )
            guesses += np.sqrt(found).tolist()
    return guesses


class _Strip(NamedTuple):
    """The squared ratios z between two anomalies, which are branch points with cuts that run downward.

    With z = first + (last - first) sin^2 t, neither is a branch point in t.
    """

    first: complex
    last: complex
    squares: Complex[np.ndarray, "sides 1"]  # of the half-spaces' wavenumbers
    kappas: Float[np.ndarray, " modes"]  # squared

    def forward(self, z: Points) -> Points:
        return np.arcsin(np.sqrt((z - self.first) / (self.last - self.first)))

    def back(self, t: Points) -> Points:
        t = t[(t.real > 0) & (t.real < np.pi / 2) & (abs(t.imag) < 20)]
        return self.first + (self.last - self.first) * np.sin(t) ** 2

    def covers(self, z: Points) -> Bool[np.ndarray, " points"]:
        """Return where the same orders are open as in the middle. Loss tilts a cut, so that it may enter the strip."""
        is_open = (np.append(z, (self.first + self.last).real / 2)[:, None, None] * self.squares).real > self.kappas
        return (is_open[:-1] == is_open[-1]).all(axis=(1, 2))
