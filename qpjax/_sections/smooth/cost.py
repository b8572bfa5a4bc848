"""The time and the memory that a solve should take. Times are fitted to two cores of a server's CPU."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpjax._numerics.programs import Effort
from qpjax._sections.interface import Cost
from qpjax._sections.smooth.rules import Pairing, pairings_in, stencil_radius
from qpjax._sections.smooth.settings import Coupling, Settings

_COMPLEX = 16  # bytes
_UNOPTIMISED = 2.5  # the factor on the time, at the lowest effort
_COMPILING = 3.0  # seconds, for sound without the block LU


class Workload(NamedTuple):
    """What the cost depends on, beside the settings."""

    parts: int  # of the field
    curved: int  # faces
    difficulty: float = 1.0  # GMRES steps for one digit on one face, with the flat stack as preconditioner
    excitations: int = 1  # that share the equations, beside a second polarisation


def _modes_within(settings: Settings, radius: float) -> float:
    return replace(settings.orders, radius=radius).rough_count


def unknowns_per_face(settings: Settings, work: Workload, radius: float) -> int:
    return round(2 * work.parts * _modes_within(settings, radius))


def _stencils(settings: Settings, work: Workload) -> tuple[float, float]:
    """Return the weights of the stencils at a target, and the nodes of their rules, as means over the sides."""
    weights = nodes = 0.0
    for layer in range(len(settings.opaque)):
        for pairing in pairings_in(settings, layer):
            radius, rule = stencil_radius(settings, pairing), settings.polar
            weights += (2 * radius + 1) ** len(settings.basis)
            if pairing in (Pairing.OWN, Pairing.ACROSS) or rule is None:
                nodes += (2 * settings.cut + 1) ** 2 + (
                    settings.zeta.order * settings.zeta.rays if settings.zeta else 0
                )
            else:
                nodes += (2 * radius * settings.subdivision + 1) ** 2 + rule.radial * rule.spokes
    share = 1 / min(len(settings.opaque), 2 * work.curved + 1)
    return min(weights * share, 2 * (2 * radius + 1) ** 2 + 400), nodes * share


def steps_for(settings: Settings, work: Workload, digits: float) -> float:
    if settings.factored >= settings.modes:
        return 2
    if settings.factored:
        return digits * (0.8 + 0.1 * work.difficulty) * work.curved**0.1
    return digits * work.difficulty * work.curved**1.1


def _overlaps(settings: Settings) -> bool:
    return any(coupling != Coupling.APART for coupling in settings.couplings)


def _factoring_seconds(settings: Settings, work: Workload, radius: float) -> float:
    nodes, modes = float(np.prod(settings.counts)), _modes_within(settings, radius)
    targets = min(nodes, 3.5 * modes if len(settings.basis) == 2 else 2 * modes)
    pairs = 2 * (1 + _overlaps(settings)) * nodes * (targets * (3e-9 * settings.waves + 1e-7) + modes * 3e-7)
    algebra = 2.5e-10 * (2 * work.parts * modes) ** 3 * (1 + (work.curved > 1) + 3 * _overlaps(settings))
    return float(work.curved * (pairs + algebra))


def seconds_for(settings: Settings, work: Workload, digits: float) -> float:
    """Return the time for one incident wave, without the estimate of its error and without compiling."""
    (weights, rule), nodes = _stencils(settings, work), 2 * work.curved * np.prod(settings.counts)
    step = nodes * work.parts * (4e-8 * settings.degree + 3e-9 * weights) + 1e-4 * work.curved
    assembly = nodes * (rule * (3e-8 + 2e-10 * weights) + 2e-7 * settings.waves)
    factoring = _factoring_seconds(settings, work, settings.factored) if settings.factored else 0
    return float(assembly + factoring + work.excitations * (steps_for(settings, work, digits) + 2) * step)


def _bytes(settings: Settings, work: Workload, faces: int, radius: float) -> float:
    """Return the memory with this many faces in work at once, and a block LU on the modes out to `radius`."""
    modes, parts, nodes = _modes_within(settings, settings.modes), work.parts, np.prod(settings.counts)
    (weights, rule), size = _stencils(settings, work), unknowns_per_face(settings, work, radius) * (radius > 0)
    side = nodes * (6 * weights + (8 + 2 * parts) * settings.degree + 20 * parts)
    assembly = nodes * (3 * weights + 2 * rule + 14 * settings.waves + 12 * parts * settings.degree) + 3e6
    factors = (
        size**2 * (faces * (3 + 4 * _overlaps(settings)) + 12 * (1 + _overlaps(settings))) + 20 * nodes * size / parts
    )
    krylov = faces * 2 * parts * modes * (settings.vectors + 40 * parts)
    return float(_COMPLEX * (2 * faces * side + assembly + factors + krylov))


def cost_of(settings: Settings, work: Workload, digits: float) -> Cost:
    """Return the cost, if GMRES must gain so many `digits`."""
    kept, can_stream = _bytes(settings, work, work.curved, settings.factored), work.curved > 1 and work.excitations == 1
    slowdown = _UNOPTIMISED if settings.effort == Effort.LOW else 1
    return Cost(
        unknowns=work.curved * unknowns_per_face(settings, work, settings.modes),
        seconds=seconds_for(settings, work, digits) * slowdown,
        bytes=kept,
        compiling=_COMPILING * (work.parts**0.4 + 0.7 * bool(settings.factored)) / slowdown**0.5,
        streamed_bytes=_bytes(settings, work, 1, settings.modes) if can_stream else np.inf,
    )
