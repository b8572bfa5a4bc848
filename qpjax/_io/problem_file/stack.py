"""The stack and the wave of a problem file."""

from collections.abc import Callable, Mapping

from qpjax._io.patterns.fill import read_fill
from qpjax._io.problem_file.interfaces import etch_of, faces_of, interfaces_of, period_of
from qpjax._io.problem_file.source import Value
from qpjax._io.problem_file.table import Table, keys_of
from qpjax._problem.anisotropic import Anisotropic
from qpjax._problem.arrays import as_complex
from qpjax._problem.inclusion import Inclusion
from qpjax._problem.material import Material
from qpjax._problem.pillar import Pattern, Patterning, Pillar
from qpjax._problem.stack import Stack
from qpjax._problem.units import METRES, length_unit
from qpjax._problem.wave import PlaneWave

MOST_INTERFACES = 2000
# What some keys of [wave] take in place of numbers.
WORDS = {"polarization": ("s", "p", "unpolarized"), "side": ("above", "below")}

_DIRECTION = ("polar_deg", "azimuth_deg", "side")
_COMMON = ("name", "thickness", "incoherent")
_MATERIAL = ("material", "material_unit", "lossless")
_MODELS = {name: getattr(Material, name) for name in ("table", "cauchy", "sellmeier", "drude_lorentz", "tauc_lorentz")}
_WALLS = {True: ("pec",), False: ("rigid", "soft")}  # for light, and for other waves
_WAVE_KEYS = {"scalar": (), "acoustic": ("frequency_hz",), "optical": ("wavelength", "polarization")}
_LAYER_KEYS = {
    "scalar": ("wavenumber", "density"),
    "acoustic": ("speed_m_s", "density_kg_m3", "shear_speed_m_s"),
    "optical": ("index", *_MATERIAL, "extraordinary", "axis", "permittivity"),
}


def wave_keys(root: Table) -> tuple[str, ...]:
    return *_WAVE_KEYS[_kind(root)], *_DIRECTION


def problem_of(root: Table, changes: Mapping[str, Value]) -> tuple[Stack, PlaneWave]:
    """Return the stack and the wave, with `changes` in place of those keys of [wave]."""
    table = root.table("wave", {}).allow(*wave_keys(root))
    keys = [key for key in wave_keys(root) if key in table or key not in _DIRECTION]
    values = {key: wave_value(table, key) for key in keys} | dict(changes)
    stack = _stack(root, values)
    with table.blamed():
        return stack, PlaneWave(**{key: values[key] for key in (*_DIRECTION, "polarization") if key in values})


def _kind(root: Table) -> str:
    return root.table("stack").allow("kind", "period", "backing").choice("kind", _WAVE_KEYS)


def wave_value(table: Table, key: str) -> Value:
    is_word = key in WORDS and not (key == "polarization" and isinstance(table.data.get(key), list))
    return table.choice(key, WORDS[key]) if is_word else table.numbers(key)


def _stack(root: Table, wave: Mapping[str, Value]) -> Stack:
    kind, table, unit = _kind(root), root.table("stack"), root.get("unit", str)
    with root.blamed("unit"):
        metres = METRES[length_unit(unit)]
    backing = table.choice("backing", _WALLS[kind == "optical"], None)
    layers = [layer.allow(*_COMMON, *_LAYER_KEYS[kind]) for layer in root.repeated("layers")]
    faces = faces_of(root)
    _require_counts(root, layers, len(faces), backing)
    period = period_of(table, faces, unit)
    shared = {"period": period, "interfaces": interfaces_of(faces, layers, period, unit), "backing": backing}
    shared["incoherent"] = [j for j, layer in enumerate(layers) if layer.get("incoherent", bool, False)]
    shared["inclusions"] = (
        [_rod(rod, kind, metres) for rod in root.tables("inclusions")] if "inclusions" in root else []
    )
    make: Callable[..., Stack] = Stack
    if kind == "optical":
        make, media = Stack.optical, {"wavelength": wave["wavelength"], "unit": unit}
        media["indices"] = [*map(_medium, layers)]
    elif kind == "acoustic":
        make, media = Stack.acoustic, {"frequency": wave["frequency_hz"]}
        media["speeds"] = [_number(layer, "speed_m_s") / metres for layer in layers]
        media["densities"] = [_number(layer, "density_kg_m3") for layer in layers]
        shear = "shear_speed_m_s"
        media["shear_speeds"] = [_number(layer, shear) / metres if shear in layer else None for layer in layers]
    else:
        media = {"wavenumbers": [_number(layer, "wavenumber") for layer in layers]}
        if any("density" in layer for layer in layers):
            media["densities"] = [_number(layer, "density") for layer in layers]
    for key, part in (("pillars", Pillar), ("patterns", Pattern)):
        shared["inclusions"] += [_patterning(table, part) for table in root.tables(key)] if key in root else []
    with root.blamed():
        stack = make(**shared, **media)
    if "etch" not in root:
        return stack
    profile = etch_of(root.table("etch"), stack.interfaces[0].z, period, unit)
    with root.blamed("etch"):
        return stack.etched(profile)


def _rod(rod: Table, kind: str, metres: float) -> Inclusion:
    keys = ("index", *_MATERIAL) if kind == "optical" else _LAYER_KEYS[kind][:2]
    if "wall" in rod:
        return rod.call(Inclusion, "name", "wall", medium=rod.choice("wall", _WALLS[kind == "optical"]), density=None)
    rod.allow("name", "wall", *keys, *keys_of(Inclusion, "medium", "density"))
    medium = _index(rod) if kind == "optical" else _number(rod, keys[0]) / (metres if kind == "acoustic" else 1)
    density = _number(rod, keys[1]) if kind != "optical" and keys[1] in rod else None
    return rod.call(Inclusion, "name", *keys, medium=medium, density=density)


def _patterning(table: Table, make: Callable[..., Patterning]) -> Patterning:
    keys = ("name", "index", *_MATERIAL, *["file"] * (make is Pattern))
    table.allow(*keys, *keys_of(make, "medium"))
    if make is Pattern and "file" in table:
        with table.blamed("file"):
            fill = table.source.read(read_fill, table.get("file", str))
        return table.call(make, *keys, medium=_index(table), fill=fill)
    return table.call(make, *keys, medium=_index(table))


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


def _medium(layer: Table) -> Value:
    if "permittivity" in layer:
        tensor = layer.allow(*_COMMON, "permittivity").numbers("permittivity")
        with layer.blamed("permittivity"):
            return Anisotropic(tensor)
    if "extraordinary" not in layer and "axis" not in layer:
        return _index(layer)
    has_table = isinstance(layer.get("extraordinary"), dict)
    second = _index(layer.table("extraordinary").allow(*_MATERIAL)) if has_table else _number(layer, "extraordinary")
    first, axis = _index(layer), layer.numbers("axis")
    with layer.blamed():
        return Anisotropic.uniaxial(first, second, axis)


def _index(layer: Table) -> Value:
    if ("index" in layer) == ("material" in layer):
        raise layer.error(None, "Give either `index`, a number, or `material`: a name, the path of a file, or a model.")
    if "index" in layer:
        return _number(layer.allow(*(key for key in layer.data if key not in _MATERIAL)), "index")
    material, is_lossless = _material(layer), layer.get("lossless", bool, False)
    with layer.blamed("lossless"):
        return material.lossless() if is_lossless else material


def _material(layer: Table) -> Material:
    if isinstance(layer.get("material"), dict):
        model = layer.table("material")
        return model.call(_MODELS[model.kind("model", _MODELS)], "model")
    name, unit = layer.get("material", str), layer.get("material_unit", str, None)
    with layer.blamed("material"):
        if not (set(name) & set("./\\") or (layer.source.files[0].parent / name).is_file()):
            return Material.named(name)
        return layer.source.read(Material.from_file, name, unit=unit)
