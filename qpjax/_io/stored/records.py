"""Things as the records of a JSON file, and back. Writing and reading follow one list of the kinds of record."""

import reprlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpjax._io.stored.envelope import Json
from qpjax._problem.anisotropic import Anisotropic
from qpjax._problem.arrays import as_real
from qpjax._problem.dispersion import DRUDE_LORENTZ, FIXED_LENGTHS, FORMULAS, Formula, Table
from qpjax._problem.inclusion import Inclusion
from qpjax._problem.material import Material
from qpjax._problem.pillar import Pattern, Pillar
from qpjax._problem.profile import Profile
from qpjax._problem.stack import Stack
from qpjax._problem.surface import Surface
from qpjax._problem.wave import PlaneWave


class Kind(NamedTuple):
    """A kind of record, which is told by its keys. They are attributes of the thing, and arguments of `make`."""

    of: type
    make: Callable[..., Json]
    keys: tuple[str, ...]
    optional: tuple[str, ...] = ()  # written only if they are set
    version: int = 1  # of the first design file that could hold it
    holds: Callable[[Json], bool] = lambda thing: True


def _complex(real: Json, imag: Json) -> Json:
    real, imag = as_real(real, "real"), as_real(imag, "imag")
    if real.shape != imag.shape:
        raise ValueError(f"there are {real.size} real parts and {imag.size} imaginary ones. Give as many of each.")
    return real + 1j * imag


def _formula(formula: Json, coefficients: Json) -> Formula:
    terms = as_real(coefficients, "coefficients", 1)
    if type(formula) is not int or formula not in FORMULAS or len(terms) > FIXED_LENGTHS.get(formula, np.inf):
        raise ValueError(f"there is no formula {reprlib.repr(formula)} of {len(terms)} terms. Save it again.")
    return Formula(formula, terms)


def _table(wavelengths_um: Json, values: Json) -> Table:
    wavelengths, values = as_real(wavelengths_um, "wavelengths_um", 1), as_real(values, "values", 1)
    if not (len(wavelengths) == len(values) > 0 and (np.diff(wavelengths) > 0).all() and (values >= 0).all()):
        raise ValueError("a table needs rising wavelengths, each with a value >= 0. Save it again.")
    return Table(wavelengths, values)


def _material(name: Json, range_um: Json, n: Json, k: Json) -> Material:
    if not (isinstance(n, Table | Formula) and isinstance(k, Table | None)):
        raise ValueError("`n` must be a table or a formula, and `k` a table or null. Save it again.")
    span = as_real(range_um, "range_um", 1)
    limits = [x.wavelengths if isinstance(x, Table) else (0, np.inf) for x in (n, k)]
    if len(span) != 2 or not all(limit[0] <= span[0] <= span[1] <= limit[-1] for limit in limits):
        raise ValueError(f"`range_um` is {span}. Give the shortest and the longest wavelength in its tables.")
    return Material._unchecked(_n=n, _k=k, range_um=span, _name=str(name))


def stack_kind(stack: Stack) -> str:
    return "optical" if stack.is_optical else "acoustic" if hasattr(stack, "speeds") else "scalar"


def _stack(name: str, make: Callable[..., Stack], keys: tuple[str, ...], *optional: str) -> Kind:
    keys, optional = ("period", "backing", *keys, "interfaces"), ("incoherent", "inclusions", *optional)
    return Kind(Stack, make, keys, optional, holds=lambda stack: stack_kind(stack) == name)


KINDS = [
    Kind(complex, _complex, ("real", "imag")),
    Kind(Surface, Surface, ("z", "orders", "cos", "sin")),
    Kind(Profile, Profile, ("points",), version=2),
    Kind(Inclusion, Inclusion, ("layer", "medium"), ("points", "circle", "density"), 2, lambda rod: not rod._wall),
    Kind(Inclusion, Inclusion, ("layer", "medium"), ("points", "circle"), version=3),
    Kind(
        Pillar,
        Pillar,
        ("layer", "medium", "angle_deg", "taper"),
        ("circle", "ellipse", "rectangle", "points"),
        version=3,
    ),
    Kind(Pattern, Pattern, ("layer", "medium", "fill"), version=3),
    Kind(Anisotropic, Anisotropic, ("permittivity",), version=2, holds=lambda crystal: crystal.axis is None),
    Kind(Anisotropic, Anisotropic.uniaxial, ("ordinary", "extraordinary", "axis"), version=2),
    Kind(Material, _material, ("name", "range_um", "n", "k")),
    Kind(Formula, _formula, ("formula", "coefficients"), holds=lambda formula: formula.number < DRUDE_LORENTZ),
    Kind(Formula, _formula, ("formula", "coefficients"), version=3),
    Kind(Table, _table, ("wavelengths_um", "values")),
    Kind(PlaneWave, PlaneWave, ("polar_rad", "azimuth_rad", "polarization"), ("side",)),
    _stack("scalar", Stack, ("wavenumbers", "densities")),
    _stack("acoustic", Stack.acoustic, ("frequency", "speeds", "densities"), "shear_speeds"),
    _stack("optical", Stack.optical, ("wavelength", "indices", "unit")),
]
_ATTRIBUTES = {"name": "_name", "n": "_n", "k": "_k", "formula": "number", "wavelengths_um": "wavelengths"}
_KEY_VERSIONS = {"side": 2, "incoherent": 2, "shear_speeds": 2}  # of keys that came after their kind
_MAY_BE_NULL = ("backing", "densities", "polarization", "k")  # elsewhere a constructor would take null for its default


class Writer:
    """Makes records. It collects each material once, and the oldest version that can hold all that it has seen."""

    def __init__(self) -> None:
        self.materials: list[Material] = []
        self.version = 1

    def record(self, thing: object) -> dict[str, Json]:
        kind = next(kind for kind in KINDS if isinstance(thing, kind.of) and kind.holds(thing))
        values = {key: getattr(thing, _ATTRIBUTES.get(key, key)) for key in kind.keys + kind.optional}
        is_unset = lambda value: value is None or (isinstance(value, str | tuple) and value in ("above", ()))
        if "indices" in values:  # which is one array if all are numbers, but is always stored as a list
            values["indices"] = list(values["indices"])
        record = {key: self._value(x) for key, x in values.items() if key in kind.keys or not is_unset(x)}
        self.version = max(self.version, kind.version, *(_KEY_VERSIONS.get(key, 1) for key in record))
        return record

    def _value(self, value: Json) -> Json:
        if isinstance(value, Material):
            self.materials += [value] * (value not in self.materials)
            return {"material": self.materials.index(value)}
        if isinstance(value, list | tuple):
            return list(map(self._value, value))
        return self.record(value) if any(isinstance(value, kind.of) for kind in KINDS) else value


def built(value: Json, place: str, materials: list[Material], of: type = object) -> Json:
    """Return a value with each record in it made into its thing. The value itself must give an `of`."""
    if isinstance(value, list) and of is object:
        return [built(x, f"{place}[{i}]", materials) if isinstance(x, dict | list) else x for i, x in enumerate(value)]
    if not isinstance(value, dict):
        if of is not object:
            raise ValueError(f"{place} must be the record of a {of.__name__}, but is {reprlib.repr(value)}.")
        return value
    if list(value) == ["material"] and of is object:
        if type(value["material"]) is not int or not 0 <= value["material"] < len(materials):
            raise ValueError(f"{place} is none of the {len(materials)} materials. Count them from 0.")
        return materials[value["material"]]
    stray = lambda kind: len(set(kind.keys) ^ (set(value) - set(kind.optional)))
    kind = min((kind for kind in KINDS if issubclass(kind.of, of)), key=lambda kind: stray(kind) / len(kind.keys))
    if stray(kind):
        raise ValueError(f"{place} must have the keys {list(kind.keys)}, but has {list(value)[:12]}.")
    for key in (key for key in value if value[key] is None and key not in _MAY_BE_NULL):
        raise ValueError(f"{place} has null for `{key}`. Mend it, or save it again.")
    arguments = {key: built(x, f"{place}.{key}", materials) for key, x in value.items()}
    try:
        return kind.make(**arguments)
    except ValueError as error:
        raise ValueError(f"in {place}, {error}") from None
