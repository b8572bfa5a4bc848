"""Saving a stack and its wave in one file that needs no other, and loading them without loss."""

import reprlib

import numpy as np
from jaxtyping import Array

from qpjax._io.stored.envelope import (
    DESIGN,
    Json,
    fields,
    profile_from,
    reading_stored,
    record_of_face,
    surface_from,
    write_stored,
)
from qpjax._io.text import FilePath
from qpjax._numerics.trees import is_traced
from qpjax._problem.anisotropic import Anisotropic
from qpjax._problem.arrays import as_list, as_real
from qpjax._problem.checks import require_valid
from qpjax._problem.dispersion import FIXED_LENGTHS, FORMULAS, Formula, Table
from qpjax._problem.faces import Interface
from qpjax._problem.inclusion import Inclusion
from qpjax._problem.material import Material
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave

# Each kind of stack: its constructor, and its arguments other than the period, the interfaces and the backing.
_KINDS: dict[str, tuple[Json, tuple[str, ...]]] = {
    "scalar": (Stack, ("wavenumbers", "densities")),
    "acoustic": (Stack.acoustic, ("frequency", "speeds", "densities")),
    "optical": (Stack.optical, ("wavelength", "indices", "unit")),
}
_ADDED_KEYS = ("incoherent", "inclusions", "shear_speeds")  # in version 2
_ROD_KEYS = ("points", "circle", "density")
_UNIAXIAL_KEYS = ("ordinary", "extraordinary", "axis")
_WAVE_KEYS = ("polar_rad", "azimuth_rad", "polarization")


def save_design(path: FilePath, stack: Stack, wave: PlaneWave) -> None:
    """Write the stack and the wave to a JSON file, atomically, with the data of any materials inside it."""
    if is_traced(stack, wave):
        raise ValueError("Traced values cannot be saved. Call save_design outside jit, grad and vmap.")
    require_valid(stack, wave)
    kind = "optical" if stack.is_optical else "acoustic" if hasattr(stack, "speeds") else "scalar"
    record = {"kind": kind} | {key: getattr(stack, key) for key in ("period", "backing", *_KINDS[kind][1])}
    materials: list[Material] = []
    if stack.is_optical:
        record["indices"] = [_index_record(index, materials) for index in stack.indices]
    added = {key: value for key in _ADDED_KEYS if (value := getattr(stack, key, None))}
    if stack.inclusions:
        added["inclusions"] = [_rod_record(rod, materials) for rod in stack.inclusions]
    side = {"side": wave.side} if wave.side == "below" else {}
    contents = {
        "stack": record | added,
        "wave": {key: getattr(wave, key) for key in _WAVE_KEYS} | side,
        "interfaces": [record_of_face(face) for face in stack.interfaces],
        "materials": [_material_record(material) for material in materials],
    }
    write_stored(path, DESIGN, contents, 2 if added or side or stack._media.crystals or stack._has_corners else 1)


def _rod_record(rod: Inclusion, materials: list[Material]) -> dict[str, Json]:
    given = {key: value for key in _ROD_KEYS if (value := getattr(rod, key)) is not None}
    return {"layer": rod.layer, "medium": _index_record(rod.medium, materials)} | given


def _index_record(index: Array | Material | Anisotropic | None, materials: list[Material]) -> Json:
    """Return an index as it is stored. A material is stored once, in `materials`."""
    if isinstance(index, Material):
        materials += [index] * (index not in materials)
        return {"material": materials.index(index)}
    if not isinstance(index, Anisotropic):
        return index
    if index.axis is None:
        return {"permittivity": index.permittivity}
    return {key: _index_record(getattr(index, key), materials) for key in _UNIAXIAL_KEYS}


def load_design(path: FilePath) -> tuple[Stack, PlaneWave]:
    """Return the stack and the wave that `save_design` wrote, equal to the last bit."""
    with reading_stored(path, DESIGN) as record:
        fields(record, "a design", ("stack", "wave", "interfaces", "materials"))
        interfaces = [_interface(x) for x in as_list(record["interfaces"], "interfaces", "surfaces")]
        materials = [_material(x) for x in as_list(record["materials"], "materials", "materials")]
        stack = _stack(record["stack"], interfaces, materials)
        given = fields(record["wave"], "the wave", _WAVE_KEYS, ("side",))
        wave = PlaneWave(**{key: _number(x) for key, x in given.items()})
        require_valid(stack, wave)
        return stack, wave


def _interface(record: Json) -> Interface:
    return profile_from(record) if isinstance(record, dict) and "points" in record else surface_from(record)


def _rod(record: Json, materials: list[Material]) -> Inclusion:
    given = dict(fields(record, "a rod", ("layer", "medium"), _ROD_KEYS))
    return Inclusion(
        given.pop("layer"), _index(given.pop("medium"), materials), **{k: _number(x) for k, x in given.items()}
    )


def _stack(record: Json, interfaces: list[Interface], materials: list[Material]) -> Stack:
    kind = str(record.pop("kind", None)) if isinstance(record, dict) else None
    if kind not in _KINDS:
        raise ValueError(f"the stack's kind is {reprlib.repr(kind)}. Use one of {list(_KINDS)}.")
    constructor, keys = _KINDS[str(kind)]
    fields(record, "the stack", ("period", "backing", *keys), _ADDED_KEYS if kind == "acoustic" else _ADDED_KEYS[:2])
    arguments = {key: _number(x) for key, x in record.items()}
    if "shear_speeds" in arguments:
        arguments["shear_speeds"] = list(map(_number, as_list(arguments["shear_speeds"], "shear_speeds", "speeds")))
    if "indices" in arguments:
        arguments["indices"] = [_index(x, materials) for x in as_list(arguments["indices"], "indices", "indices")]
    rods = [_rod(x, materials) for x in as_list(arguments.pop("inclusions", []), "inclusions", "rods")]
    return constructor(inclusions=rods, interfaces=interfaces, **arguments)


def _number(value: Json) -> Json:
    """Return the complex numbers in a record of real and imaginary parts, and anything else as it is."""
    if not isinstance(value, dict):
        return value
    fields(value, "a complex number", ("real", "imag"))
    real, imag = as_real(value["real"], "real"), as_real(value["imag"], "imag")
    if real.shape != imag.shape:
        raise ValueError(f"there are {real.size} real parts and {imag.size} imaginary ones. Give as many of each.")
    return real + 1j * imag


def _index(value: Json, materials: list[Material]) -> Json:
    if isinstance(value, dict) and "permittivity" in value:
        return Anisotropic(_number(fields(value, "a crystal", ("permittivity",))["permittivity"]))
    if isinstance(value, dict) and "axis" in value:
        return Anisotropic.uniaxial(
            **{k: _index(x, materials) for k, x in fields(value, "a crystal", _UNIAXIAL_KEYS).items()}
        )
    if not (isinstance(value, dict) and "material" in value):
        return _number(value)
    place = fields(value, "an index", ("material",))["material"]
    if type(place) is not int or not 0 <= place < len(materials):
        raise ValueError(f"there is no material {reprlib.repr(place)} among {len(materials)}. Count them from 0.")
    return materials[place]


def _material_record(material: Material) -> dict[str, Json]:
    k = None if material._k is None else _curve_record(material._k)
    return {"name": material._name, "range_um": material.range_um, "n": _curve_record(material._n), "k": k}


def _curve_record(curve: Table | Formula) -> dict[str, Json]:
    if isinstance(curve, Formula):
        return {"formula": curve.number, "coefficients": curve.coefficients}
    return {"wavelengths_um": curve.wavelengths, "values": curve.values}


def _material(record: Json) -> Material:
    fields(record, "a material", ("name", "range_um", "n", "k"))
    span = as_real(record["range_um"], "range_um", 1)
    if len(span) != 2 or not 0 <= span[0] <= span[1]:
        raise ValueError(f"`range_um` is {span}. Give the shortest wavelength and the longest.")
    is_formula = isinstance(record["n"], dict) and "formula" in record["n"]
    n = _formula(record["n"]) if is_formula else _table(record["n"], span)
    k = None if record["k"] is None else _table(record["k"], span)
    return Material._unchecked(_n=n, _k=k, range_um=span, _name=str(record["name"]))


def _formula(record: Json) -> Formula:
    number = fields(record, "a formula", ("formula", "coefficients"))["formula"]
    coefficients = as_real(record["coefficients"], "coefficients", 1)
    if type(number) is not int or number not in FORMULAS or len(coefficients) > FIXED_LENGTHS.get(number, np.inf):
        raise ValueError(f"there is no formula {reprlib.repr(number)} of {len(coefficients)} terms. Save it again.")
    return Formula(number, coefficients)


def _table(record: Json, span: Array) -> Table:
    keys = ("wavelengths_um", "values")
    wavelengths, values = (as_real(fields(record, "a table", keys)[key], key, 1) for key in keys)
    is_ordered = len(wavelengths) == len(values) > 0 and (np.diff(wavelengths) > 0).all()
    if not (is_ordered and wavelengths[0] <= span[0] and span[1] <= wavelengths[-1] and (values >= 0).all()):
        raise ValueError("a material's table needs rising wavelengths that cover its range, each with a value >= 0.")
    return Table(wavelengths, values)
