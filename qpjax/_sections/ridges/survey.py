"""What makes ridges with corners hard: their wavenumbers, and how singular each corner is. Lengths are in periods."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from qpjax._accuracy.levels import level
from qpjax._numerics.trees import to_numpy
from qpjax._problem.corners import checked_graph, wedges_in
from qpjax._problem.edges import WALL, Graph
from qpjax._problem.outlines import Shapes
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._problem.wedges import exponents_of


class CornerSurvey(NamedTuple):
    """The worst of some concrete problems. Each medium has the wavenumber q in the plane, with q^2 = k^2 - ky^2."""

    graph: Graph
    shapes: list[Shapes]  # those that differ
    wavenumbers: Complex[np.ndarray, " media"]  # the largest q in size
    travelling: Float[np.ndarray, " media"]  # the largest rate of a wave that goes far
    squares: Complex[np.ndarray, "problems media"]  # q^2
    bloch: float  # the size of kx
    exponents: Float[np.ndarray, " vertices"]
    coupling: float  # between Ey and Hy across an edge, from 0 to 1

    def rounded(self, ratio: float) -> "CornerSurvey":
        """Return a harder survey, from among a few, so that like problems get the same panels."""
        up = np.vectorize(lambda value: level(value, ratio, np.pi))
        q = self.wavenumbers
        return self._replace(
            wavenumbers=up(q.real) + 1j * up(q.imag) * (q.imag > np.pi),
            travelling=up(self.travelling),
            exponents=np.where(self.exponents < 0.95, np.floor(20 * self.exponents) / 20, self.exponents),
        )


def _coupling(graph: Graph, k: Complex[np.ndarray, " media"], ky: float) -> float:
    sides = np.array([(edge.left, edge.right) for edge in graph.edges if WALL not in (edge.left, edge.right)], int)
    squares = k[sides.reshape(-1, 2).T] ** 2
    (first, second), scale = squares - ky**2, abs(squares).max(initial=1) ** 2
    diagonal = (squares[0] * second + squares[1] * first) * (first + second)
    return float((abs(ky * (first - second)) / np.sqrt(abs(diagonal) + 1e-300 * scale)).max(initial=0))


def corner_survey(problems: Sequence[tuple[Stack, PlaneWave]], ratios: Sequence[float]) -> CornerSurvey:
    """Return the survey of problems that have one structure, at these ratios of their frequencies."""
    graph, shapes, squares, blochs, exponents, couplings = checked_graph(problems[0][0]), {}, [], [], [], [0.0]
    assert graph
    for index, (stack, wave) in enumerate(to_numpy(list(problems))):
        if index and checked_graph(stack) != graph:
            raise ValueError(
                f"The rods of stack {index} touch the faces or each other in another way than those of the first, so "
                "they cannot share a resolution. Choose one for each kind."
            )
        shapes[b"".join(leaf.tobytes() for leaf in jax.tree.leaves(stack._shapes))] = stack._shapes
        k = np.append(stack.wavenumbers, stack._rod_media.wavenumbers if stack.inclusions else []) * stack.period
        lateral = (stack.wavenumbers[wave._source].real * stack.period) * np.sin(wave.polar_rad)
        kx, ky = lateral * np.cos(wave.azimuth_rad), lateral * np.sin(wave.azimuth_rad)
        squares += [(k * ratio) ** 2 - ky**2 for ratio in ratios]
        couplings += [_coupling(graph, k * ratio, float(ky)) for ratio in ratios if stack.is_optical]
        exponents.append(exponents_of(wedges_in(stack, graph)) if any(graph.spokes) else np.ones(len(graph.floors)))
        blochs.append(abs(float(kx)))
    q = np.sqrt(np.array(squares))
    q = abs(q.real) + 1j * abs(q.imag)
    travelling = np.sqrt(np.maximum((q**2).real, 0)) * np.exp(-q.imag / 20)
    return CornerSurvey(
        graph=graph,
        shapes=list(shapes.values()),
        wavenumbers=np.take_along_axis(q, abs(q).argmax(axis=0)[None], axis=0)[0],
        travelling=np.maximum(travelling.max(axis=0), max(blochs)),
        squares=np.array(squares),
        bloch=max(blochs),
        exponents=np.min(exponents, axis=0),
        coupling=max(couplings),
    )
