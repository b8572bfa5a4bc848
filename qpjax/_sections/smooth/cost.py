"""The time and the memory that a solve should take. Times are fitted to two cores of a server's CPU."""

from math import log10, pi
from typing import NamedTuple

import numpy as np

from qpjax._bie.mesh import nominal_lattice
from qpjax._bie.panels.mesh import panel_mesh_of
from qpjax._bie.panels.settings import PanelSettings
from qpjax._bie.rules import Pairing, pairings_in, stencil_radius
from qpjax._bie.settings import Coupling, Settings

_COMPLEX = 16  # bytes
_KEPT_FREELY = 3e8  # bytes; a solve that needs less keeps all its faces in memory, even without the interior


class Workload(NamedTuple):
    """What the cost depends on, beside the settings."""

    parts: int  # of the field
    curved: int  # faces
    difficulty: float = 1.0  # GMRES steps for one digit on one face, with the flat stack as preconditioner
    excitations: int = 1  # that share the equations, beside a second polarisation


def _modes_within(settings: Settings, radius: float) -> float:
    return modes_within(settings.shape, len(settings.basis), radius)


def modes_within(shape: tuple[float, float], rank: int, radius: float) -> float:
    """Return about how many coupled orders lie within a radius, without listing them."""
    lattice = nominal_lattice(shape)
    along = 2 * radius * np.linalg.norm(lattice[0]) + 1
    return float((1, along, max(along, pi * radius**2 * abs(np.linalg.det(lattice))))[rank])


def unknowns_per_face(settings: Settings, work: Workload, radius: float) -> int:
    return round(2 * work.parts * _modes_within(settings, radius))


def unknowns_in(settings: Settings, work: Workload) -> int:
    if settings.panels:
        return min(work.parts, 2) * panel_mesh_of(settings.panels).slots * settings.panels.nodes
    return work.curved * unknowns_per_face(settings, work, settings.modes)


def _panel_sizes(settings: Settings, panels: PanelSettings, work: Workload) -> tuple[float, float, float, float]:
    """Return the pairs of nodes, the pairs of a node and a term of a series, and the size and number of the LUs."""
    widths = np.array([batch.panels.shape[1] for batch in panel_mesh_of(panels).batches for _ in batch.regions])
    nodes, blocks = widths * float(panels.nodes), 1 if panels.is_coupled else min(work.parts, 2)
    terms = 16 * settings.modes + 2 * panels.near * panels.rule + panels.orders * panels.degree
    return (nodes**2).sum(), nodes.sum() * terms, unknowns_in(settings, work) / blocks, blocks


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


def steps_for(settings: Settings, work: Workload) -> float:
    digits = -log10(settings.residual)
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


def seconds_for(settings: Settings, work: Workload) -> float:
    """Return the time for one incident wave, without the estimate of its error and without compiling."""
    if not work.curved:
        return 0.0
    if panels := settings.panels:
        pairs, terms, size, blocks = _panel_sizes(settings, panels, work)
        algebra = blocks * size**2 * (4e-11 * size + 2e-8 * work.excitations)
        return float(pairs * (1.5e-7 + 4e-10 * panels.orders * panels.degree) + 5e-8 * terms + algebra + 0.01)
    (weights, rule), nodes = _stencils(settings, work), 2 * work.curved * np.prod(settings.counts)
    step = nodes * work.parts * (4e-8 * settings.degree + 3e-9 * weights) + 1e-4 * work.curved
    assembly = nodes * (rule * (3e-8 + 2e-10 * weights) + 2e-7 * settings.waves)
    factoring = _factoring_seconds(settings, work, settings.factored) if settings.factored else 0
    return float(assembly + factoring + work.excitations * (steps_for(settings, work) + 2) * step)


def _bytes(settings: Settings, work: Workload, faces: int, radius: float) -> float:
    """Return the memory with this many faces in work at once, and a block LU on the modes out to `radius`."""
    modes, parts, nodes = _modes_within(settings, settings.modes), work.parts, np.prod(settings.counts)
    spans = (40 * parts + 16 * (work.excitations - 1)) * modes * parts * (len(settings.opaque) + 2)
    spans += 6 * (work.excitations * (work.excitations > 1)) ** 2 * parts
    if not work.curved:
        return _COMPLEX * spans
    if settings.panels:
        pairs, terms, size, blocks = _panel_sizes(settings, settings.panels, work)
        return float(_COMPLEX * (spans + 14 * pairs + 6 * terms + (3 * blocks + 2) * size**2))
    (weights, rule), size = _stencils(settings, work), unknowns_per_face(settings, work, radius) * (radius > 0)
    side = nodes * (6 * weights + (8 + 2 * parts) * settings.degree + 20 * parts)
    assembly = nodes * (3 * weights + 2 * rule + 14 * settings.waves + 12 * parts * settings.degree) + 3e6
    factors = (
        size**2 * (faces * (3 + 4 * _overlaps(settings)) + 12 * (1 + _overlaps(settings))) + 20 * nodes * size / parts
    )
    krylov = faces * 2 * parts * modes * (settings.vectors + 40 * parts)
    return float(_COMPLEX * (spans + 2 * faces * side + assembly + factors + krylov))


def is_streamed(settings: Settings, work: Workload, interior: bool) -> bool:
    """Return whether the faces are eliminated one by one and then forgotten, which saves memory if they are many."""
    if interior or work.curved < 2 or work.excitations > 1 or settings.panels:
        return False
    kept = _bytes(settings, work, work.curved, settings.factored)
    return kept > max(_KEPT_FREELY, _bytes(settings, work, 1, settings.modes))


def bytes_for(settings: Settings, work: Workload, interior: bool) -> float:
    """Return a bound, in practice, on the arrays that a forward solve holds at once."""
    if is_streamed(settings, work, interior):
        return _bytes(settings, work, 1, settings.modes)
    return _bytes(settings, work, work.curved, settings.factored)
