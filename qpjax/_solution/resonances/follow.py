"""The pole near a guess, with its error estimate and its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from qpjax._accuracy.resolution import Resolution, cut_for, require_fit
from qpjax._numerics.poles import (
    CIRCLE,
    approach,
    distance_between,
    moments_of,
    poles_within,
    residue_of,
    with_moving_centre,
)
from qpjax._numerics.programs import Effort, map_over, program
from qpjax._numerics.trees import constant, is_traced, namespace, to_numpy
from qpjax._problem.arrays import Numbers, as_complex, show
from qpjax._problem.checks import is_valid
from qpjax._problem.continuation import range_rules, require_formulas
from qpjax._problem.pytree import Frozen
from qpjax._problem.rules import all_hold, each, enforce
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution.matrix import bloch_wave
from qpjax._solution.resonances.probe import Probe, Response, response, staged_response

_FLAT_RADIUS, _CURVED_RADIUS = 1e-8, 1e-5  # of the last circle round a pole, over the frequency
_FLAT_ROUNDING, _CURVED_ROUNDING = 1e-15, 1e-13  # the least by which a pole moves from one sample to the next
_LAST_STEP = 1e-3  # of the approach, over that radius
_SPREAD = 1e-4  # of the first points round a user's guess
_FURTHEST = 4.0  # radii from the centre, within which the circle places a pole
_FAINTEST = 1e-4  # share of the readings on the circle that is due to a pole
_WEAK = 30  # times the least error of a solve, below which a residue may be an error itself
_SHARE_OF_WIDTH = 0.01  # of the imaginary part, within which Q counts as resolved
_WIDTH_RATE = 10  # the relative change of a width over that of the frequency, which a chance agreement could hide
_FINEST = 4e-10  # estimate that is asked for the sake of Q; rounding on smooth faces leaves about half of this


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
    _width_error: Float[Array, "*batch"]  # that of the imaginary part alone, which may be far less
    _wavelength: Float[Array, "*batch"] | None  # of an optical stack
    _residue: Complex[Array, "*batch kinds"]  # of the reflected order (0, 0)

    @property
    def wavelength(self) -> Float[Array, "*batch"]:
        """For light, the vacuum wavelength of the pole's real frequency, in the stack's unit."""
        return self._for_light(self._wavelength) / self.frequency_ratio.real

    @property
    def polarization(self) -> Complex[Array, "*batch 2"]:
        """For light, the Jones pair (s, p) that the mode sends into the reflected order (0, 0). It has no derivative.

        It has unit length, and its larger part is real. Where two modes share a pole, it is that of a mixture of them.
        """
        pair, xp = self._for_light(self._residue), namespace(self._residue)
        pair = pair / xp.where(abs(pair[..., :1]) >= abs(pair[..., 1:]), pair[..., :1], pair[..., 1:])
        return pair / xp.linalg.norm(pair, axis=-1, keepdims=True)

    def _for_light(self, value: Array | None) -> Array:
        if self._wavelength is None or value is None:
            raise ValueError("A pole of scalar waves has no wavelength or polarisation. Use `frequency_ratio`.")
        return value

    @property
    def q(self) -> Float[Array, "*batch"]:
        """The quality factor, Re / (-2 Im)."""
        return self.frequency_ratio.real / (-2 * self.frequency_ratio.imag)

    @property
    def _enough_for_q(self) -> Float[Array, "*batch"]:
        """The error estimate at which Q is resolved, or as nearly as can be asked."""
        width = abs(constant(self.frequency_ratio).imag)
        return (jnp if is_traced(width) else np).maximum(_SHARE_OF_WIDTH * width, _FINEST)

    def __repr__(self) -> str:
        if not isinstance(self.frequency_ratio, jax.Array | np.ndarray):
            return "Resonance()"
        return f"Resonance(frequency_ratio={show(self.frequency_ratio)}, q={show(self.q)})"


class Cluster(NamedTuple):
    """What a small circle shows."""

    pole: Resonance  # the one nearest to the guess
    others: Complex[Array, " others"]  # guesses at more poles in or beside the circle; NaN for none
    search_error: Float[Array, ""]  # the part of the first one's estimate that a finer resolution would not lower
    radiated: Float[Array, ""]  # the size of what the mode sends into the open orders, beside its field
    is_false: Bool[Array, ""]  # whether it is a pole of the discretisation alone


def _resonance(probe: Probe, residue: ArrayLike, **fields: ArrayLike) -> Resonance:
    wavelength = probe.stack.wavelength if probe.stack.is_optical else None
    return Resonance._unchecked(
        **fields, _width_error=fields["error_estimate"], _wavelength=wavelength, _residue=residue
    )


def radius_for(probe: Probe) -> float:
    return _FLAT_RADIUS if probe.is_flat else _CURVED_RADIUS


def _approached(
    probe: Probe, guess: Array, spread: float, radius: float, is_coarse: bool = False
) -> tuple[Array, Array]:
    """Return what `approach` gives for the readings of the first solve, or of the coarser."""
    xp = jnp if (is_abstract := is_traced(probe, guess)) else np

    def function(z: Array) -> tuple[Array, Array, Array]:
        found = response(probe, z)
        last_step = _LAST_STEP * abs(z) * xp.minimum(radius, xp.maximum(found.clearance / 3, 1e-4 * radius))
        return (found.coarse if is_coarse else found.fine).ravel(), found.sizes.repeat(found.fine.shape[1]), last_step

    return approach(function, guess * (1 + np.array([spread, 1j * spread, -0.03 * radius])), is_abstract)


def with_width_error(probe: Probe, pole: Resonance) -> Resonance:
    """Return the pole, with an estimate for its width alone if that of the whole ratio leaves its Q in doubt.

    A patterned layer places a pole to only some five digits. But its equations conserve power, so nearly all of that
    error is real, and the coarser solve's own pole shows how much is not.
    """
    probe, fixed = constant(probe), to_numpy(constant(pole))
    if not probe.stack._patterning or is_traced(probe, fixed) or not fixed.error_estimate > fixed._enough_for_q:
        return pole
    ratio, error = fixed.frequency_ratio, fixed.error_estimate
    coarser, last_step = _approached(probe, ratio, float(error), radius_for(probe), is_coarse=True)
    if not abs(coarser - ratio) < _FURTHEST * error:
        return pole
    own = abs((coarser - ratio).imag) + _WIDTH_RATE * error * abs(ratio.imag) + last_step
    return pole._replace(_width_error=np.minimum(own, error))


def cluster_near(probe: Probe, guess: Array, spread: float, radius: float, is_design: bool = False) -> Cluster:
    """Return the poles near a guess. The approach starts `spread` from it, and the circle has at most this `radius`.

    The approach carries no derivative, so outside `jit` it runs on numbers, one small program at a time. A design
    needs only the gradient of the last step, and takes that in stages too.
    """
    fixed, guess = constant(probe), to_numpy(constant(guess))
    xp = jnp if (is_abstract := is_traced(fixed, guess)) else np
    centre, last_step = _approached(fixed, guess, spread, radius)
    is_found = xp.isfinite(centre)
    if not (is_traced(probe, guess) or is_found):
        nan, none = np.array(np.nan), np.zeros(0)
        pair = np.full(1 + probe.stack.is_optical, nan * 1j)
        lost = _resonance(probe, pair, frequency_ratio=nan * 1j, error_estimate=nan, valid=is_found)
        return Cluster(lost, none, nan, nan, is_found)  # type: ignore[arg-type]
    # Where a traced approach is lost, the circle is put at the stack's own frequency, and what it shows is not valid.
    centre, size = xp.where(is_found, centre, 1), xp.where(is_found, last_step / _LAST_STEP, radius)
    if not is_traced(probe, guess):
        return _on_circle(response, probe, centre, size, guess, is_found)
    if is_design and not is_abstract:
        return _on_circle(staged_response, probe, centre, size, guess, is_found)
    on_circle = lambda centre, problem, *rest: _on_circle(response, Probe(probe.plan, *problem), centre, *rest)
    return with_moving_centre(on_circle, lambda found: found.pole.frequency_ratio)(
        centre, probe[1:], size, guess, is_found
    )


def _on_circle(
    respond: Callable[..., Response], probe: Probe, centre: Array, size: Array, guess: Array, is_found: Array
) -> Cluster:
    points, fixed = centre + size * CIRCLE, constant((probe, size, guess))
    if is_traced(fixed, constant(centre)):
        responses = map_over(respond, (probe,), (points,))
    else:  # with derivatives too, each stage of each solve stays a program of its own
        listed = [respond(probe, z) for z in points]
        responses = jax.tree.map(lambda *leaves: (jnp if is_traced(leaves) else np).stack(leaves), *listed)
    return _cluster(*fixed, centre, is_found, responses)


@program(Effort.LOW)
def _cluster(probe: Probe, size: Array, guess: Array, moving: Array, is_found: Array, responses: Response) -> Cluster:
    centre = stop_gradient(moving)
    scaled = lambda readings: (readings / responses.sizes.max(axis=0)[:, None]).reshape(len(CIRCLE), -1)
    fine, coarse = moments_of(scaled(responses.fine)), moments_of(scaled(responses.coarse))
    shift = distance_between(stop_gradient(fine), coarse)
    jitter = (_FLAT_ROUNDING if probe.is_flat else _CURVED_ROUNDING) * abs(centre) / size
    near = (guess - centre) / size
    places, errors = poles_within(fine, jitter, near / jnp.maximum(abs(near), 1))
    estimate = size * (3 * errors[0] + responses.safety.max() * shift) + responses.floor.max() * abs(centre)

    fixed = stop_gradient(responses)
    residue = moments_of(fixed.fine.reshape(len(CIRCLE), -1))[0]
    radiated = jnp.linalg.norm(moments_of(fixed.radiated.reshape(len(CIRCLE), -1))[0]) / jnp.linalg.norm(residue)
    # Green's identity has false poles too. Their residues are errors: small, and unlike in the two solves.
    own, other = residue_of(stop_gradient(fine)), residue_of(coarse)
    strength, background = jnp.linalg.norm(own), jnp.linalg.norm(stop_gradient(fine[-1]))
    is_weak = strength * size < _WEAK * responses.floor.max() * abs(centre) * background
    is_there = (abs(places[0]) < _FURTHEST) & (errors[0] < 0.1) & (jnp.linalg.norm(fine[0]) > _FAINTEST)
    is_false = is_there & is_weak & (jnp.linalg.norm(own - other) > strength / 2)
    is_false &= any(run.has_false_poles for run in probe.plan.runs)
    valid = is_found & is_there & ~is_false
    valid &= is_valid(probe.stack, probe.wave, probe.plan.rules(probe.stack, probe.wave))
    validity, others = jnp.where(valid, 1.0, jnp.nan), stop_gradient(places[1:])
    ratio, pair = (moving + size * places[0]) * validity, moments_of(fixed.specular)[0] * validity
    pole = _resonance(probe, pair, frequency_ratio=ratio, error_estimate=estimate * validity, valid=valid)
    others = jnp.where(
        (abs(others) < _FURTHEST) & (3 * errors[1:] < abs(others - places[0])), centre + size * others, np.nan
    )
    return Cluster(pole, others, 3 * size * errors[0], radiated, is_false)


def follow_resonance(stack: Stack, wave: PlaneWave, guess: Numbers, resolution: Resolution) -> Resonance:
    """Return the pole near a guessed `frequency_ratio`. It is pure, and differentiable in the stack and the wave.

    The guess should be nearer to that pole than to any other mode. The resolution must serve the stack at the pole's
    frequency, which `error_estimate` shows. If no pole is found within the range of each material, `valid` is false.
    """
    stack = cut_for(stack, resolution)
    wave, ratio = bloch_wave(stack, wave, "resonances"), as_complex(guess, "guess", 0)
    require_fit(resolution, stack, wave)
    require_formulas(stack)
    enforce([each(ratio, lambda z: (z.real > 0) & (abs(z) < np.inf), "`guess` is {value}. Give a ratio such as 1.02.")])
    enforce(range_rules(stack, ratio.real))
    probe = Probe(resolution._plan, stack, wave, to_numpy(constant(ratio)).real)
    found = cluster_near(probe, ratio, _SPREAD, radius_for(probe), is_design=resolution._poles is not None)
    pole = to_numpy(_within_range(constant(stack), found.pole))
    resolution._note(constant(pole.error_estimate))
    if resolution._poles is not None:
        pole = with_width_error(probe, pole)
    return pole._replace(_wavelength=stack.wavelength) if stack.is_optical else pole  # with its derivative


@program(Effort.LOW)
def _within_range(stack: Stack, pole: Resonance) -> Resonance:
    valid = all_hold([each(pole.valid, lambda valid: valid, ""), *range_rules(stack, pole.frequency_ratio.real)])
    validity = jnp.where(valid, 1.0, jnp.nan)
    ratio, error = pole.frequency_ratio * validity, pole.error_estimate * validity
    return pole._replace(frequency_ratio=ratio, error_estimate=error, _width_error=error, valid=valid)
