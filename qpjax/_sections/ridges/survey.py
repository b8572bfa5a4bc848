"""What makes ridges with corners hard: their wavenumbers, and how singular each corner is. Lengths are in periods."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from qpjax._numerics.levels import level
from qpjax._problem.corners import graph_in, graph_rules, needs_s_only, wedges_in
from qpjax._problem.edges import WALL, Graph
from qpjax._problem.outlines import Shapes
from qpjax._problem.parts import part_extents
from qpjax._problem.rules import enforce
from qpjax._problem.wedges import exponents_of
from qpjax._sections.survey import Problems, Scope

_DEEP = 4.0  # periods


class CornerSurvey(NamedTuple):
    """The worst of some concrete problems. Each medium has the wavenumber q in the plane, with q^2 = k^2 - ky^2."""

    graph: Graph
    shapes: list[Shapes]  # those that differ
    wavenumbers: Complex[np.ndarray, " media"]  # the largest q in size
    travelling: Float[np.ndarray, " media"]  # the largest rate of a wave that goes far
    squares: Complex[np.ndarray, "problems media"]  # q^2
    bloch: float  # the size of kx
    exponents: Float[np.ndarray, " vertices"]
    along: Float[np.ndarray, " problems"]  # the size of ky
    coupling: float  # between Ey and Hy across an edge. It passes 1 where q does 0.
    is_s_only: bool
    depth: float  # of the deepest profile, or layer of rods

    @property
    def is_deep(self) -> bool:
        return self.depth > _DEEP

    @property
    def least_rate(self) -> float:
        """That of the slowest wave for which panels are laid. In a deep section it is a true wave."""
        return np.pi / 2 ** np.ceil(np.log2(self.depth)) if self.is_deep else np.pi

    def rounded(self, ratio: float) -> "CornerSurvey":
        """Return a harder survey, from among a few, so that like problems get the same panels."""
        up = np.vectorize(lambda value: level(value, ratio, self.least_rate))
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


def _depth(shapes: Shapes) -> float:
    high, low = part_extents(shapes.faces, shapes.inclusions) / shapes.period
    return float(np.append((high - low)[::2], (high - low)[1::2][list(shapes.faces.has_profile)]).max())


def corner_survey(problems: Problems, scope: Scope, slices: tuple[int, ...]) -> CornerSurvey:
    """Return the survey of concrete problems that have one structure."""
    graph, shapes, squares, blochs, exponents = graph_in(problems[0][0]), {}, [], [], []
    is_s_only = scope == Scope() and any(needs_s_only(*problem) for problem in problems)
    alongs, couplings = [], [0.0]
    for index, (stack, wave) in enumerate(problems):
        if index and graph_in(stack) != graph:
            raise ValueError(
                f"The rods of stack {index} touch the faces or each other in another way than those of the first, so "
                "they cannot share a resolution. Choose one for each kind."
            )
        enforce(graph_rules(stack, graph, wave if is_s_only else None))
        shapes[b"".join(leaf.tobytes() for leaf in jax.tree.leaves(stack._shapes))] = stack._shapes
        (period, _), (_, breadth) = np.asarray(stack.lattice)
        k = np.asarray(stack._every_wavenumber) * period
        lateral = (stack.wavenumbers[wave._source].real * period) * np.sin(wave.polar_rad)
        for ratio, n in itertools.product(scope.ratios, slices):
            alongs.append(abs(float(lateral * np.sin(wave.azimuth_rad) + 2 * np.pi * n * period / breadth)))
            squares.append((k * ratio) ** 2 - alongs[-1] ** 2)
            couplings += [_coupling(graph, k * ratio, alongs[-1])] if stack.is_optical else []
        has_vertex = any(graph.spokes)
        exponents.append(exponents_of(wedges_in(stack, graph, is_s_only)) if has_vertex else np.ones(len(graph.floors)))
        blochs.append(abs(float(lateral * np.cos(wave.azimuth_rad))))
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
        along=np.array(alongs),
        coupling=max(couplings),
        is_s_only=is_s_only,
        depth=max(map(_depth, shapes.values())),
    )
