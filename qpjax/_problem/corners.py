"""Whether the corners of a stack can be solved."""

from collections.abc import Iterator

from qpjax._numerics.trees import namespace, to_numpy
from qpjax._problem.edges import NONE, Graph, graph_of, is_drawn_by
from qpjax._problem.rules import Rule, enforce
from qpjax._problem.stack import Stack
from qpjax._problem.wedges import LEAST_EXPONENT, Wedges, has_exponent_below, wedges_of


def checked_graph(stack: Stack) -> Graph | None:
    """Return the graph of a concrete stack that has corners, or raise if one of them cannot be solved."""
    if not stack._has_corners:
        return None
    stack = to_numpy(stack)
    graph = graph_of(stack._shapes, len(stack.densities))
    require_graph(stack, graph)
    return graph


def require_graph(stack: Stack, graph: Graph) -> None:
    """Raise unless the shapes meet as in the graph and each corner can be solved, as far as their values are known."""
    for layer in stack._media.crystals + stack._media.solids:
        for face in {layer - 1, layer} & set(graph.floors) - {NONE}:
            raise ValueError(
                f"A rod rests on interface {face}, which bounds a crystal or a solid and so must stay plain. Put a "
                "thin isotropic layer, or a fluid, between the two."
            )
    enforce(graph_rules(to_numpy(stack), graph))


def wedges_in(stack: Stack, graph: Graph) -> Wedges:
    """Return the wedges at each vertex. There must be some."""
    both = [stack._media, stack._rod_media][: 1 + bool(stack.inclusions)]
    densities = [media.wavenumbers**2 if stack.is_optical else media.densities for media in both]
    vertices = graph.vertices(stack._shapes)
    return wedges_of(graph, vertices, namespace(stack).concatenate(densities), stack.backing == "soft")


def graph_rules(stack: Stack, graph: Graph) -> Iterator[Rule]:
    """Yield the rules that the shapes meet as in the graph, and that the field at each vertex has an answer."""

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
            "field at such a corner depends on how it is rounded. Cut the corner into several blunter ones, use a "
            "Surface or a circle, or give the metal more loss."
        )

    yield is_drawn_by(graph, stack._shapes)
    if any(graph.spokes):
        yield Rule(stack, lambda stack: ~has_exponent_below(wedges_in(stack, graph), LEAST_EXPONENT), explain)
