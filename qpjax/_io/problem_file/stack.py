"""The stack and the wave of a problem file."""

from collections.abc import Callable, Mapping

from qpjax._io.problem_file.interfaces import period_of, surfaces_of
from qpjax._io.problem_file.source import Value
from qpjax._io.problem_file.table import Table
from qpjax._problem.arrays import as_complex
from qpjax._problem.material import Material
from qpjax._problem.stack import Stack
from qpjax._problem.units import METRES, length_unit
from qpjax._problem.wave import PlaneWave

MOST_INTERFACES = 2000
POLARIZATIONS = ("s", "p", "unpolarized")

_ANGLES = ("polar_deg", "azimuth_deg")
_WAVE_KEYS = {"scalar": (), "acoustic": ("frequency_hz",), "optical": ("wavelength", "polarization")}
_LAYER_KEYS = {
    "scalar": ("wavenumber", "density"),
    "acoustic": ("speed_m_s", "density_kg_m3"),
    "optical": ("index", "material", "material_unit", "lossless"),
}


def wave_keys(root: Table) -> tuple[str, ...]:
    return *_WAVE_KEYS[_kind(root)], *_ANGLES


def problem_of(root: Table, changes: Mapping[str, Value]) -> tuple[Stack, PlaneWave]:
    """Return the stack and the wave, with `changes` in place of those keys of [wave]."""
    table = root.table("wave", {}).allow(*wave_keys(root))
    read = lambda key: _polarization(table) if key == "polarization" else table.numbers(key)
    keys = [key for key in wave_keys(root) if key in table or key not in _ANGLES]
    values = {key: read(key) for key in keys} | dict(changes)
    stack = _stack(root, values)
    with table.blamed():
        return stack, PlaneWave(**{key: values.get(key) for key in (*_ANGLES, "polarization")})


def _kind(root: Table) -> str:
    return root.table("stack").allow("kind", "period", "backing").choice("kind", _WAVE_KEYS)


def _polarization(wave: Table) -> Value:
    is_pair = isinstance(wave.data.get("polarization"), list)
    return wave.numbers("polarization") if is_pair else wave.choice("polarization", POLARIZATIONS)


def _stack(root: Table, wave: Mapping[str, Value]) -> Stack:
    kind, table, unit = _kind(root), root.table("stack"), root.get("unit", str)
    with root.blamed("unit"):
        metres = METRES[length_unit(unit)]
    backing = table.choice("backing", ("pec",) if kind == "optical" else ("rigid", "soft"), None)
    layers = [layer.allow("name", "thickness", *_LAYER_KEYS[kind]) for layer in root.tables("layers")]
    faces = root.tables("interfaces")
    _require_counts(root, layers, len(faces), backing)
    period = period_of(table, faces, unit)
    shared = {"period": period, "interfaces": surfaces_of(faces, layers, period, unit), "backing": backing}
    make: Callable[..., Stack] = Stack
    if kind == "optical":
        make, media = Stack.optical, {"wavelength": wave["wavelength"], "indices": [*map(_index, layers)], "unit": unit}
    elif kind == "acoustic":
        make, media = Stack.acoustic, {"frequency": wave["frequency_hz"]}
        media["speeds"] = [_number(layer, "speed_m_s") / metres for layer in layers]
        media["densities"] = [_number(layer, "density_kg_m3") for layer in layers]
    else:
        media = {"wavenumbers": [_number(layer, "wavenumber") for layer in layers]}
        if any("density" in layer for layer in layers):
            media["densities"] = [_number(layer, "density") for layer in layers]
    with root.blamed():
        return make(**shared, **media)


def _require_counts(root: Table, layers: list[Table], faces: int, backing: str | None) -> None:
    if faces > MOST_INTERFACES:
        raise root.error("interfaces", f"A file may have {MOST_INTERFACES}, not {faces}. Build the stack in Python.")
    needed = faces + (backing is None)
    if len(layers) != needed:
        under = "none under the backing" if backing else "one under the last"
        raise root.error(
            "layers", f"There are {len(layers)}, but {faces} interface(s) need {needed}: one above each and {under}."
        )
    for layer in layers[:1] + layers[faces:]:
        if "thickness" in layer:
            raise layer.error("thickness", "This layer is a half-space, which has no thickness. Leave it out.")


def _number(layer: Table, key: str) -> Value:
    value = layer.numbers(key)
    with layer.blamed(key):
        return as_complex(value, key, 0)


def _index(layer: Table) -> Value:
    if ("index" in layer) == ("material" in layer):
        raise layer.error(None, "Give either `index`, a number, or `material`, the path of a file.")
    if "index" in layer:
        return _number(layer.allow("name", "thickness", "index"), "index")
    name, unit = layer.get("material", str), layer.get("material_unit", str, None)
    with layer.blamed("material"):
        material = layer.source.read(Material.from_file, name, unit=unit)
    return material.lossless() if layer.get("lossless", bool, False) else material
