"""The [[interfaces]] of a problem file, and the period that they share."""

import inspect
from collections.abc import Callable

import numpy as np

from qpjax import shapes
from qpjax._io.problem_file.source import Value
from qpjax._io.problem_file.table import Table, nearest
from qpjax._numerics.trees import is_traced
from qpjax._problem.arrays import Numbers, as_real, show
from qpjax._problem.lattice import as_period, lattice_vectors, period_rules
from qpjax._problem.rules import enforce
from qpjax._problem.surface import Surface

_SHAPES = ("flat", "fourier", "conformal", "file", *shapes.__all__)
_WHOLE = ("order", "orders", "max_order", "seed")  # static, so no parameter may stand for them
_FILE_OPTIONS = {"height_unit": str, "lateral_unit": str, "level": bool, "periodic": str}
_FILE_OPTIONS |= dict.fromkeys(("max_order", "size", "columns", "channel", "crop", "smooth"), object)
_SAME_PERIOD = 1e-3


def period_of(stack: Table, faces: list[Table], unit: str) -> Value:
    """Return the stack's period, which a measured surface may give, and must agree with."""
    scans = [(face, _measured(face, unit).report) for face in faces if face.data.get("shape") == "file"]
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
                "Leave out the stack's period, or give `size` here to stretch the surface.",
            )
    return period


def surfaces_of(faces: list[Table], layers: list[Table], period: Numbers, unit: str) -> list[Surface]:
    """Return the surfaces, top first. Layer i lies above interface i."""
    surfaces: list[Surface] = []
    for face, layer in zip(faces, layers):
        above = surfaces[-1] if surfaces else None
        relief, z = _relief(face, above, period, unit), _mean_height(face, layer, above)
        with face.blamed():
            surface = Surface(z, relief.orders, relief.cos, relief.sin)
        surfaces.append(surface._replace(smoothing_error=relief.smoothing_error))
    return surfaces


def _mean_height(face: Table, layer: Table, above: Surface | None) -> Value:
    if above is None:
        return face.numbers("z", 0.0)
    if ("z" in face) == ("thickness" in layer):
        raise face.error(None, "Place it in one way: give `thickness` to the layer above it, or give it a `z`.")
    if "z" in face:
        return face.numbers("z")
    thickness = layer.numbers("thickness")
    with layer.blamed("thickness"):
        return above.z - as_real(thickness, "thickness", 0)


def _relief(face: Table, above: Surface | None, period: Numbers, unit: str) -> Surface:
    if "shape" not in face:  # the keys depend on the shape, so first look for a misspelling of that one
        face.allow("shape", *(key for key in face.data if not nearest(key, ["shape"])))
    shape = face.choice("shape", _SHAPES)
    if shape == "file":
        return _measured(face, unit)
    if shape == "conformal":
        face.allow("shape", "z")
        if above is None:
            raise face.error("shape", "The first interface has none above it to follow. Give it a shape of its own.")
        return above
    make: Callable[..., Surface] = (
        Surface.flat if shape == "flat" else Surface if shape == "fourier" else getattr(shapes, shape)
    )
    signature = inspect.signature(make).parameters
    keys = [key for key in signature if key not in ("z", "period")]
    face.allow("shape", "z", *keys)
    wanted = [key for key in keys if key in face or signature[key].default is inspect.Parameter.empty]
    arguments = {key: face.get(key) if key in _WHOLE else face.numbers(key) for key in wanted}
    with face.blamed():
        return make(**arguments, **({"period": period} if "period" in signature else {}))


def _measured(face: Table, unit: str) -> Surface:
    face.allow("shape", "z", "file", *_FILE_OPTIONS)
    name = face.get("file", str)
    options = {key: face.get(key, kind) for key, kind in _FILE_OPTIONS.items() if key in face}
    if not name.lower().endswith(".json"):  # a saved surface is in the stack's unit already
        options["unit"] = unit
    with face.blamed("file"):
        return face.source.read(Surface.from_file, name, **options)


def reports_of(root: Table) -> list[str]:
    """Return what was changed in each measured surface."""
    faces = [face for face in root.tables("interfaces") if "file" in face]
    reports = [(face.data["file"], _measured(face, root.get("unit")).report) for face in faces]
    return [f"{name}: {'; '.join(str(report).splitlines())}" for name, report in reports if report]
