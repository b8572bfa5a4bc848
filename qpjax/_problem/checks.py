"""Whether a stack and a wave make a problem that has an answer."""

import itertools
import reprlib

import numpy as np
from jaxtyping import Array, Bool

from qpjax._numerics.trees import to_numpy
from qpjax._problem.arrays import require_x64
from qpjax._problem.rules import all_hold, enforce
from qpjax._problem.stack import Stack, stack_rules
from qpjax._problem.wave import POLARIZATIONS, PlaneWave, wave_rules


def require_valid(stack: Stack, wave: PlaneWave) -> None:
    """Raise a ValueError for any static fault, and for any fault in values that are concrete."""
    require_x64()
    _require_single(stack, wave)
    _require_matching_polarization(stack, wave)
    enforce(itertools.chain(wave_rules(wave), stack_rules(to_numpy(stack))))


def is_valid(stack: Stack, wave: PlaneWave) -> Bool[Array, ""]:
    """Return whether the values keep the rules of `require_valid`, traced or not."""
    return all_hold(itertools.chain(wave_rules(wave), stack_rules(stack)))


def _require_single(stack: Stack, wave: PlaneWave) -> None:
    for name, value, kind in (("stack", stack, Stack), ("wave", wave, PlaneWave)):
        if not isinstance(value, kind):
            raise ValueError(f"`{name}` must be a {kind.__name__}, but is {reprlib.repr(value)}.")
    for name, batch in (("stack", np.shape(stack._faces.z)[:-1]), ("wave", np.shape(wave.polar_rad))):
        if batch:
            raise ValueError(f"`{name}` is a batch of shape {batch}. Map over it with jax.vmap or jax.lax.map.")


def _require_matching_polarization(stack: Stack, wave: PlaneWave) -> None:
    if stack.is_optical and wave.polarization is None:
        raise ValueError(f"An optical stack needs a polarization, but the wave has none. Use {POLARIZATIONS}.")
    if not stack.is_optical and wave.polarization is not None:
        raise ValueError(
            "A scalar stack takes no polarization, but the wave has one. Leave it out, or build "
            "the stack with Stack.optical for light."
        )
