"""Whether a stack and a wave make a problem that has an answer."""

import itertools
import reprlib
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Array, Bool

from qpjax._numerics.trees import to_numpy
from qpjax._problem.arrays import require_x64
from qpjax._problem.media import source_rules
from qpjax._problem.rules import Rule, all_hold, enforce
from qpjax._problem.stack import Stack, stack_rules
from qpjax._problem.wave import POLARIZATIONS, PlaneWave, wave_rules


def require_valid(stack: Stack, wave: PlaneWave) -> None:
    """Raise a ValueError for any static fault, and for any fault in values that are concrete."""
    require_x64()
    _require_single(stack, wave)
    _require_matching_polarization(stack, wave)
    _require_plain_source(stack, wave)
    enforce(_rules(to_numpy(stack), wave))


def is_valid(stack: Stack, wave: PlaneWave, more: Iterable[Rule] = ()) -> Bool[Array, ""]:
    """Return whether the values keep the rules of `require_valid`, and any more, traced or not."""
    return all_hold(itertools.chain(_rules(stack, wave), more))


def _rules(stack: Stack, wave: PlaneWave) -> Iterator[Rule]:
    return itertools.chain(wave_rules(wave), stack_rules(stack), source_rules(stack._media, wave._source))


def _require_plain_source(stack: Stack, wave: PlaneWave) -> None:
    if wave.side == "below" and stack.backing:
        raise ValueError(f'No wave can come from below a {stack.backing} backing. Use side="above", or no backing.')
    if (layer := wave._source % len(stack.densities)) in stack._media.crystals + stack._media.solids:
        raise ValueError(
            f"The wave comes from layer {layer}, which is a crystal or a solid. It must come from an isotropic medium "
            "or a fluid: add such a layer, or send the wave from the other `side`."
        )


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
