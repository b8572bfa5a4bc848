"""The [[interfaces]] of a problem file, and the period that they share."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from qpjax import shapes
from qpjax._io.problem_file.source import Value
from qpjax._io.problem_file.table import Table
from qpjax._numerics.trees import is_traced
from qpjax._problem.arrays import Numbers, as_real, show
from qpjax._problem.faces import Interface
from qpjax._problem.lattice import as_period, lattice_vectors, period_rules
from qpjax._problem.profile import Profile
from qpjax._problem.rules import enforce
from qpjax._problem.surface import Surface

_MAKERS: dict[str, Callable[..., Interface]] = {"flat": Surface.flat, "fourier": Surface, "profile": Profile}
_MAKERS |= {name: getattr(shapes, name) for name in shapes.__all__ if name not in ("planes", "rounded")}
_FILE_OPTIONS = {"height_unit": str, "lateral_unit": str, "level": bool, "periodic": str}
_FILE_OPTIONS |= dict.fromkeys(("size", "columns", "channel", "crop", "smooth"), object)
_PROFILE_OPTIONS = {"tolerance": object, "corners": bool, "period": object, "outline": str}
_SAME_PERIOD = 1e-3


def faces_of(root: Table) -> list[Table]:
    """Return the [[interfaces]]. If a file lists none, they are flat, and the layers' thicknesses place them."""
    if "interfaces" in root:
        return root.repeated("interfaces")
    layers = root.repeated("layers")
    return [
        replace(layer, data={"shape": "flat"})
        for layer in layers[: max(len(layers) - ("backing" not in root.table("stack")), 1)]
    ]


def etch_of(etch: Table, top: Value, period: Value, unit: str) -> Profile:
    """Return the profile of an etch. Its crest lies at the height `top`, unless it has a `z` or `points`."""
    profile = _relief(etch, None, period, unit)
    if not isinstance(profile, Profile):
        raise etch.error("shape", 'An etch needs corners: use "lamellar", "sawtooth" or "profile".')
    crest = profile.points[:, 1].max()
    z = etch.numbers("z") if "z" in etch else profile.z + (0 if "points" in etch else top - crest)
    with etch.blamed():
        return cast(Profile, _placed(profile, z))


def period_of(stack: Table, faces: list[Table], unit: str) -> Value:
    """Return the stack's period, which a measured surface may give, and must agree with."""
    scans = [(face, _measured(face, unit).report) for face in faces if _is_measured(face)]
    sizes = [(face, report.period) for face, report in scans if report and report.period is not None]
    given = sizes[0][1] if sizes and "period" not in stack else stack.numbers("period")
    with stack.blamed("period"):
        period = as_period(given)
        enforce(period_rules(period))
    for face, size in [] if is_traced(period) else sizes:
        lengths = np.linalg.norm(lattice_vectors(period, period.ndim), axis=1)[: np.size(size)]
        if not np.allclose(lengths, size, rtol=_SAME_PERIOD, atol=0):
            raise face.error(
                "file",
                f"It spans {show(np.array(size))} {unit}, but the period is {show(lengths)}. "
                "Leave out the stack's period, or give here a `size` for a scan or a `period` for a list of corners.",
            )
    return period


def interfaces_of(faces: list[Table], layers: list[Table], period: Numbers, unit: str) -> list[Interface]:
    """Return the interfaces, top first. Layer i lies above interface i."""
    is_coating = [face.data.get("shape") == "coating" for face in faces]
    reliefs: dict[int, Interface] = {}
    for j in np.flatnonzero(np.logical_not(is_coating)).tolist():
        reliefs[j] = _relief(faces[j], reliefs.get(j - 1), period, unit)
    for j in np.flatnonzero(is_coating)[::-1].tolist():
        reliefs[j] = _coating(faces[j], layers[j + 1 :], reliefs.get(j + 1), period)
    placed: list[Interface] = []
    for j, (face, layer) in enumerate(zip(faces, layers)):
        relief, above = reliefs[j], placed[-1] if placed else None
        if above and is_coating[j - 1]:
            if "z" in face:
                raise face.error("z", "The coating above it fixes its height. Give `z` to the uppermost coating.")
            z = above.z + relief.z - reliefs[j - 1].z
        elif (
            isinstance(relief, Profile) and "z" not in face and "thickness" not in layer and (not j or "points" in face)
        ):
            z = relief.z
        else:
            z = _mean_height(face, layer, above)
        with face.blamed():
            placed.append(_placed(relief, z))
    return placed


def _placed(relief: Interface, z: Value) -> Interface:
    if isinstance(relief, Profile):
        return relief.shifted(as_real(z, "z", 0) - relief.z)
    return Surface(z, relief.orders, relief.cos, relief.sin)._replace(smoothing_error=relief.smoothing_error)


def _coating(face: Table, lower: list[Table], below: Interface | None, period: Value) -> Profile:
    """Return the upper face of the first of the `lower` layers, which coats the interface `below`."""
    if not isinstance(below, Profile):
        raise face.error("shape", 'A coating needs a profile as the next interface. On a surface, use "conformal".')
    thickness = lower[0].numbers("thickness")
    return face.call(shapes.coating, "shape", "z", profile=below, thickness=thickness, period=period)


def _mean_height(face: Table, layer: Table, above: Interface | None) -> Value:
    if above is None:
        return face.numbers("z", 0.0)
    if ("z" in face) == ("thickness" in layer):
        raise face.error(None, "Place it in one way: give `thickness` to the layer above it, or give it a `z`.")
    if "z" in face:
        return face.numbers("z")
    thickness = layer.numbers("thickness")
    with layer.blamed("thickness"):
        return above.z - as_real(thickness, "thickness", 0)


def _relief(face: Table, above: Interface | None, period: Numbers, unit: str) -> Interface:
    if "corner_radius" in face:
        sharp = replace(face, data={key: value for key, value in face.data.items() if key != "corner_radius"})
        profile, radius = cast(Profile, _relief(sharp, above, period, unit)), face.numbers("corner_radius")
        with face.blamed("corner_radius"):
            return shapes.rounded(profile, radius, period=as_period(period).ravel()[0])
    shape = face.kind("shape", (*_MAKERS, "conformal", "file"))
    if _is_measured(face):
        return _measured(face, unit)
    if shape == "conformal":
        face.allow("shape", "z")
        if above is None:
            raise face.error("shape", "It has no interface above it to follow, or only a coating. Give it a shape.")
        return above
    return face.call(_MAKERS[shape], "shape", "z", period=period)


def _is_measured(face: Table) -> bool:
    return face.data.get("shape") == "file" or (face.data.get("shape") == "profile" and "file" in face)


def _measured(face: Table, unit: str) -> Interface:
    is_profile = face.data["shape"] == "profile"
    kinds = _FILE_OPTIONS | (_PROFILE_OPTIONS if is_profile else {"max_order": object})
    name = face.allow("shape", "z", "file", "corner_radius", *kinds).get("file", str)
    options = {key: face.get(key, kind) for key, kind in kinds.items() if key in face}
    if not name.lower().endswith(".json"):  # a saved surface is in the stack's unit already
        options["unit"] = unit
    with face.blamed("file"):
        return face.source.read((Profile if is_profile else Surface).from_file, name, **options)


def reports_of(root: Table) -> list[str]:
    """Return what was changed in each measured surface."""
    faces = [face for face in faces_of(root) if _is_measured(face)]
    reports = [(face.data["file"], _measured(face, root.get("unit")).report) for face in faces]
    return [f"{name}: {'; '.join(str(report).splitlines())}" for name, report in reports if report]
