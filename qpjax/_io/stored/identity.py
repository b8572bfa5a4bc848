"""Digests by which checkpoints know a problem again.

They must come out the same in every release, whatever the classes are called and however JAX prints a tree. So the
outline is spelled out here, and must not change for a problem that an earlier release could state.
"""

import hashlib

import jax
import numpy as np
from jaxtyping import PyTree

from qpjax._problem.anisotropic import Anisotropic
from qpjax._problem.dispersion import Formula, Table
from qpjax._problem.material import Material
from qpjax._problem.media import Acoustic, Optical
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave


def _node(name: str, static: tuple[object, ...], *children: str) -> str:
    return f"CustomNode({name}[{static}], [{', '.join(children)}])"


def _tuple(items: list[str]) -> str:
    return f"({', '.join(items)}{',' * (len(items) == 1)})"


def _curve(curve: Table | Formula | None) -> str:
    if isinstance(curve, Formula):
        return _node("Formula", (curve.number,), "*")
    return "None" if curve is None else _node("Table", (), *"***")


def _medium(medium: object) -> str:
    if isinstance(medium, str):
        return medium
    if isinstance(medium, Anisotropic):
        return _node("Anisotropic", (), _medium(medium.ordinary), _medium(medium.extraordinary))
    return _node("Material", (), _curve(medium._n), _curve(medium._k), "*") if isinstance(medium, Material) else "*"


def _outline(part: Stack | PlaneWave) -> str:
    if isinstance(part, PlaneWave):
        return _node(
            "PlaneWave",
            (part.is_unpolarized, *["below"] * (part.side == "below")),
            "*",
            "*",
            "None" if part._pair is None else "*",
        )
    media = part._media
    if isinstance(media, Optical):
        materials = list(map(_medium, media.materials))
        filling = _node("Optical", (media.sources, media.unit), "*", "*", _tuple(materials))
    else:
        filling = _node("Acoustic", media.solids, *"***") if isinstance(media, Acoustic) else _node("Scalar", (), *"**")
    faces = _node("Faces", (part._faces.orders,), *"***")
    rods = [_node("Inclusion", (rod.layer, rod.density is None), _medium(rod.medium)) for rod in part._rods]
    corners = [_node("Corners", part._faces.has_profile, *rods)] * part._has_corners
    corners += [_node("Patterning", (one.layer, one._form), _medium(one.medium)) for one in part._patterning]
    return _node("Stack", (part.backing, part._period_ndim, *part.incoherent), "*", filling, faces, *corners)


def _shapes(tree: PyTree) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(tree)]


def digest_of(*parts: Stack | PlaneWave) -> str:
    """Return a digest of concrete stacks and waves, with their values."""
    digest = hashlib.sha256(f"PyTreeDef({_tuple(list(map(_outline, parts)))}){_shapes(parts)}".encode())
    for leaf in jax.tree.leaves(parts):
        digest.update(leaf.tobytes())
    return digest.hexdigest()[:32]


def kind_of(problems: list[tuple[Stack, PlaneWave]]) -> str:
    """Return a digest of all but the values."""
    outlines = ", ".join(_tuple([_outline(stack), _outline(wave)]) for stack, wave in problems)
    return hashlib.sha256(f"PyTreeDef([{outlines}]) {_shapes(problems)}".encode()).hexdigest()
