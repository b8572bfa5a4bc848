"""Whether the corners of a stack can be solved."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Bool

from qpjax._numerics.trees import namespace, to_numpy
from qpjax._problem.edges import NONE, Graph, graph_of, is_drawn_by
from qpjax._problem.rules import Rule
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._problem.wedges import LEAST_EXPONENT, Wedges, has_exponent_below, wedges_of

ONLY_S = "A metal corner is in the critical range for light with H along the ridges, so only E along them was solved."


def graph_in(stack: Stack) -> Graph:
    """Return the graph of a concrete stack that has corners."""
    stack = to_numpy(stack)
    return graph_of(stack._shapes, len(stack.densities))


def wedges_in(stack: Stack, graph: Graph, is_s_only: bool = False) -> Wedges:
    """Return the wedges at each vertex. There must be some. Ey alone is as smooth as in a uniform medium."""
    both = [stack._media, *[stack._inclusion_media for _ in stack._rods[:1]]]
    densities = [media.wavenumbers**2 if stack.is_optical and not is_s_only else media.densities for media in both]
    vertices = graph.vertices(stack._shapes)
    return wedges_of(graph, vertices, namespace(stack).concatenate(densities), stack.backing)


def has_only_ey(wave: PlaneWave) -> Bool[Array, ""]:
    """Return whether light travels in the plane of the cross-section, with its E along y."""
    if (jones := wave.jones) is None:
        return namespace(wave).zeros((), bool)
    xp = namespace(wave)
    cos, sin = xp.cos(wave.azimuth_rad), xp.sin(wave.azimuth_rad)
    return abs(xp.sin(wave.polar_rad) * sin) + abs(jones[0] * sin + jones[1] * cos) < 1e-14


def has_critical_corner(stack: Stack) -> bool:
    """Return whether a concrete stack has a metal corner that cannot be solved for Hy."""
    if not (stack._has_corners and stack.is_optical):
        return False
    k = np.asarray(stack._every_wavenumber)
    if (k.real > k.imag).all() or not any((graph := graph_in(stack)).spokes):
        return False
    return bool(has_exponent_below(wedges_in(stack, graph), LEAST_EXPONENT).any())


def needs_s_only(stack: Stack, wave: PlaneWave) -> bool:
    """Return whether a concrete problem has such a corner, but can be solved for Ey alone."""
    is_alone = has_only_ey(wave) and not (stack._media.crystals or stack._varies_along_y)
    return bool(is_alone) and has_critical_corner(stack)


def graph_rules(stack: Stack, graph: Graph, s_wave: PlaneWave | None = None) -> Iterator[Rule]:
    """Yield the rules that the shapes meet as in the graph, and that the field at each vertex has an answer.

    If a wave is given, it is to be solved for Ey alone.
    """

    def explain(stack: Stack, vertex: int) -> str:
        shapes, outline = stack._shapes, max(graph.edges[edge].outline for edge, _ in graph.spokes[vertex])
        corner = f"The corner of {shapes.name(outline)} at {shapes.place(graph.vertices(shapes)[vertex])}"
        densities = wedges_in(stack, graph).densities[vertex]
        if not stack.is_optical or (densities.real > 0).all():
            return (
                f"{corner} joins media so unlike that the field there is too singular to solve for. Move the shapes "
                "apart, so that they do not meet corner to corner."
            )
        ratio = densities[densities.real.argmin()] / densities[densities.real.argmax()]
        return (
            f"{corner} is in the critical range: the metal's permittivity is {ratio:.3g} times its neighbour's. The "
            "field at such a corner depends on how it is rounded. Round it with shapes.rounded, use a "
            "Surface or a circle, or give the metal more loss."
        )

    for layer in stack._media.crystals + stack._media.solids:
        for face in {layer - 1, layer} & set(graph.floors) - {NONE}:
            raise ValueError(
                f"A rod rests on interface {face}, which bounds a crystal or a solid and so must stay plain. Put a "
                "thin isotropic layer, or a fluid, between the two."
            )
    yield is_drawn_by(graph, stack._shapes)
    if s_wave is not None:
        yield Rule(
            s_wave, has_only_ey, lambda *_: f"{ONLY_S} Use the polarization s at the azimuth 0, or round the corner."
        )
    elif any(graph.spokes):
        yield Rule(stack, lambda stack: ~has_exponent_below(wedges_in(stack, graph), LEAST_EXPONENT), explain)
