"""A start for a wide cell, from the model in which a relief only delays the wave."""

from collections.abc import Callable, Sequence
from functools import partial
from math import ceil
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PyTree

from qpjax._accuracy.progress import Progress
from qpjax._numerics import fourier
from qpjax._orders.modes import Order
from qpjax._problem.arrays import Numbers, as_count
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution.waves import as_order, as_orders
from qpjax.design._limits import Limit, as_limits, is_within, penalty
from qpjax.design._objectives import Objective, checked_value
from qpjax.design._problems import Build, Problems
from qpjax.design._variables import Variables, Vector, as_starts

_SAMPLES_PER_ORDER = 12
_FEWEST_SAMPLES = 64
_LIMITED_SHARE = 0.1  # of the starts
_STIFFNESSES = (0.1, 10.0, 1e3)  # of the limits' penalty, in turn; a stiff one at once would throw a good point away


class _Orders(NamedTuple):
    shares: Float[Array, "rows columns"]  # in the order of an FFT

    def efficiencies(self, orders: Numbers) -> Float[Array, "..."]:
        pairs = as_orders(orders)
        is_sampled = (2 * abs(pairs) < self.shares.shape).all(axis=-1)
        return self.shares[*np.moveaxis(pairs % self.shares.shape, -1, 0)] * is_sampled

    def efficiency(self, order: Order) -> Float[Array, ""]:
        return self.efficiencies(as_order(order))

    def __getattr__(self, name: str) -> NoReturn:
        raise _refusal(name)


class ThinElement:
    """What stands for a solution. Each side has the efficiencies that it would if all of the power went that way."""

    def __init__(self, stack: Stack, wave: PlaneWave) -> None:
        orders, _, terms = stack._faces.harmonics
        counts = [max(_SAMPLES_PER_ORDER * top, _FEWEST_SAMPLES) if top else 1 for top in abs(orders).max(axis=0)]
        reliefs, k = fourier.sample(orders, terms, *fourier.grid(np.array(counts))), jnp.asarray(stack.wavenumbers)
        if wave.side == "below":
            reliefs, k = -reliefs[::-1], k[::-1]
        direction = jnp.array([jnp.cos(wave.azimuth_rad), jnp.sin(wave.azimuth_rad)])
        bloch = k[0].real * jnp.sin(wave.polar_rad) * direction
        grid = np.stack(np.meshgrid(*(np.fft.fftfreq(count, 1 / count) for count in counts), indexing="ij"), axis=-1)
        kappas = ((bloch + 2 * np.pi * grid @ jnp.linalg.inv(stack.lattice).T) ** 2).sum(axis=-1)
        beta = jnp.sqrt(k**2 - bloch @ bloch).real

        def side(rates: Array, wavenumber: Array) -> _Orders:
            amplitudes = jnp.fft.fft2(jnp.exp(1j * jnp.tensordot(rates, reliefs, 1)), norm="forward")
            return _Orders((amplitudes.real**2 + amplitudes.imag**2) * (kappas <= (wavenumber**2).real))

        self.reflected = side(2 * jnp.diff(beta[: len(reliefs)], append=0), k[0])  # at the last interface
        self.transmitted = _Orders(0 * kappas) if stack.backing else side(jnp.diff(beta), k[-1])

    def __getattr__(self, name: str) -> NoReturn:
        raise _refusal(name)


class _NotModelled(ValueError, AttributeError):
    """An AttributeError too, so that `hasattr` still works."""


def _refusal(name: str) -> _NotModelled:
    return _NotModelled(
        f"A thin element has no `{name}`. Write the objective with `efficiency` or `efficiencies` of the reflected or "
        "transmitted orders, or start the design from a plain shape."
    )


def thin_element_start(
    build: Build,
    objective: Objective,
    starts: Sequence[PyTree],
    *,
    steps: int = 300,
    bounds: PyTree = None,
    limits: Sequence[Limit] = (),
    progress: bool = True,
) -> PyTree:
    """Return parameters from which to `run` a design: the best that L-BFGS finds from any start, for a thin element.

    In that model a relief only changes the phase of the wave that crosses it, or that its last interface reflects, so
    an evaluation is one FFT. It is fair where slopes are small and features are several wavelengths wide. It knows no
    polarisation and no loss, and gives each side all of the power.

    The arguments are those of `run_starts`, but the objective may read only efficiencies. The starts need not be within
    the limits. The result is.
    """
    listed, limits, steps = as_starts(starts), as_limits(limits), as_count(steps, "steps", 1)
    variables = Variables(listed[0], bounds)
    points = [variables.start(params) for params in listed]
    problems = Problems(build, variables, points[0])
    if any(stack._has_corners or not any(stack._faces.is_curved) for stack, _ in problems.at(points[0])):
        raise ValueError("A thin element needs a curved Surface, and no profile or rod. Start from a plain shape.")

    def merit(limits: Sequence[Limit], x: Array, stiffness: Array) -> tuple[Array, Array]:
        built = problems.traced(x)
        value = checked_value(objective(problems.as_given([ThinElement(*one) for one in built]), variables.params(x)))
        stacks = [stack for stack, _ in built]
        return value + stiffness * sum(penalty(limits, stack) for stack in stacks) / len(stacks), is_within(
            limits, stacks
        )

    # Limits cost far more than the model, so they are applied only to the best of the free results.
    rounds = [((), len(points)), *([(limits, ceil(_LIMITED_SHARE * len(points)))] if limits else [])]
    with Progress("thin element", sum(count for _, count in rounds), enabled=progress) as shown:
        for applied, count in rounds:
            evaluate, found = jax.jit(jax.value_and_grad(partial(merit, applied), has_aux=True)), []
            for x in points[:count]:
                stiffnesses = _STIFFNESSES if applied else (0.0,)
                found.append(_descent(evaluate, x, variables, ceil(steps / len(stiffnesses)), stiffnesses))
                shown.advance(status=f"objective {min(value for value, _ in found):.6g}")
            points = [x for value, x in sorted(found, key=lambda pair: pair[0]) if value < np.inf]
    if not points:
        raise ValueError("No thin element was finite and within the limits. Give shallower starts, or wider limits.")
    return variables.params(points[0])


def _descent(
    evaluate: Callable[..., PyTree], x: Vector, variables: Variables, steps: int, stiffnesses: Sequence[float]
) -> tuple[float, Vector]:
    """Return the least value that L-BFGS meets within the limits, and its point; or infinity."""
    least, best = np.inf, x

    def noted(x: Vector, stiffness: float) -> tuple[float, Vector]:
        nonlocal least, best
        (value, is_allowed), gradient = jax.device_get(evaluate(x, stiffness))
        if is_allowed and value < least:
            least, best = float(value), x.copy()
        return value, gradient

    box = scipy.optimize.Bounds(variables.lower, variables.upper)
    for stiffness in stiffnesses:
        x = scipy.optimize.minimize(
            noted, x, (stiffness,), jac=True, method="L-BFGS-B", bounds=box, options={"maxiter": steps}
        ).x
    return least, best
