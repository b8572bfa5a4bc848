"""A refractive index that depends on the wavelength."""

import os

import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from qpjax._numerics.trees import namespace
from qpjax._problem.arrays import Numbers, as_real, show
from qpjax._problem.dispersion import Formula, Table
from qpjax._problem.pytree import Frozen
from qpjax._problem.rules import Rule, each, enforce

_SLACK = 1e-14  # a change of unit may round the end of the range to just outside it


class Material(Frozen):
    """The complex index n + ik of a medium over a range of wavelengths. Use `from_file`.

    `range_um` holds the shortest and the longest vacuum wavelength, in micrometres.
    """

    _n: Table | Formula
    _k: Table | None
    range_um: Float[Array, "2"]
    _name: str = "the material"  # a note, so that the name causes no compilation

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise ValueError(
            "Read a Material with Material.from_file(path). "
            "For a constant index, give the stack the number n + ik itself."
        )

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], *, unit: str | None = None) -> "Material":
        """Read a refractiveindex.info YAML file, or a text table of wavelength, n and k.

        `unit` is that of a table's wavelengths, such as "nm", "um" or "eV". It is needed only
        where the file does not state one.
        """
        from qpjax._io.materials.read import read_material

        return read_material(path, unit)

    def index(self, *, wavelength_um: Numbers) -> Complex[Array, "..."]:
        """Return n + ik at vacuum wavelengths in micrometres, differentiably.

        Out of range, a concrete wavelength raises a ValueError and a traced one gives NaN.
        """
        wavelength = as_real(wavelength_um, "wavelength_um")
        enforce([in_range(self, wavelength)])
        index = self._index(wavelength)
        fault = "A material's formula gives the index {value}, which cannot be. Check its coefficients and its range."
        enforce([each(index, lambda n: (n.real >= 0) & (abs(n) < np.inf), fault)])
        return index

    def lossless(self) -> "Material":
        """Return the same material with k = 0, as a top layer needs. The range is kept."""
        return self._replace(_k=None)

    @property
    def _tables(self) -> str:
        """Which of n and k are tables."""
        return " and ".join(name for name, curve in (("n", self._n), ("k", self._k)) if isinstance(curve, Table))

    def _index(self, wavelength: Array) -> Complex[Array, "..."]:
        """Return n + ik, or NaN out of range. At a complex wavelength a formula is continued, whatever the range."""
        xp = namespace(self, wavelength)
        with np.errstate(all="ignore"):
            if xp.iscomplexobj(wavelength):
                assert not self._tables
                return self._n(wavelength)
            index = self._n(wavelength) + 1j * (0.0 if self._k is None else self._k(wavelength))
            # A product, so that the derivative is NaN along with the value.
            return index * xp.where(_covers((self.range_um, wavelength)), 1.0, np.nan)

    def __repr__(self) -> str:
        return f"Material({self._name}, range_um={show(self.range_um)})"


def in_range(material: Material, wavelength_um: Array, place: str = "") -> Rule:
    """Return the rule that `material` has data at each wavelength."""

    def explain(subject: PyTree, i: int) -> str:
        (low, high), wavelengths = subject
        return (
            f"The wavelength {show(np.ravel(wavelengths)[i])} µm is outside the range of "
            f"{material._name}{place}, {show(low)} to {show(high)} µm. Check the wavelength's "
            "unit, or use data that cover it."
        )

    return Rule((material.range_um, wavelength_um), _covers, explain)


def _covers(subject: PyTree) -> Array:
    span, wavelength = subject
    return (wavelength >= span[0] * (1 - _SLACK)) & (wavelength <= span[1] * (1 + _SLACK))
