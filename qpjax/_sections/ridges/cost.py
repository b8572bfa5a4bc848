"""The time and the memory that a solve on panels should take."""

import numpy as np

from qpjax._sections.interface import Cost, Work
from qpjax._sections.ridges.mesh import panel_mesh_of
from qpjax._sections.ridges.settings import PanelSettings

_COMPLEX = 16  # bytes
_COMPILING = 3.0  # seconds, for sound
_SAMPLES = 4  # solves, where the answer is a mean over a circle


def matrix_bytes(size: float, blocks: int = 1) -> float:
    """Return the memory that it takes to factor some matrices of this size."""
    return _COMPLEX * (3 * blocks + 2) * size**2


def cost_of(settings: PanelSettings, work: Work) -> Cost:
    mesh, kinds, slices = panel_mesh_of(settings), min(work.parts, 2), len(settings.slices)
    nodes = np.array([batch.panels.shape[1] * float(settings.nodes) for batch in mesh.batches for _ in batch.regions])
    unknowns, blocks = kinds * mesh.slots * settings.nodes, 1 if settings.is_coupled else kinds
    series, size, pairs = settings.orders * settings.degree, unknowns / blocks, float((nodes**2).sum())
    terms = float(nodes.sum()) * (16 * settings.modes + 2 * settings.near * settings.rule + series)
    pairwise = (
        settings.is_deep * 3 * settings.orders * (pairs + 1.5 * settings.near * settings.rule * float(nodes.sum()))
    )
    algebra = blocks * size**2 * (4e-11 * size + 2e-8 * work.excitations)
    seconds = pairs * (1.5e-7 + 4e-10 * series) + 5e-8 * (terms + pairwise) + algebra + 0.01
    in_work = _COMPLEX * (14 * pairs + 6 * terms) + matrix_bytes(size, blocks)
    return Cost(
        unknowns=slices * unknowns,
        seconds=slices * seconds * (_SAMPLES if settings.detuning else 1),
        bytes=in_work + (slices - 1) * _COMPLEX * (4 * pairs + terms + 2 * blocks * size**2),
        compiling=_COMPILING * (work.parts**0.4 + 0.7),
    )
