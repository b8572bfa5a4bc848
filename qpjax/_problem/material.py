"""A refractive index that depends on the wavelength."""

import os

import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from qpjax._numerics.trees import is_traced, namespace
from qpjax._problem.arrays import Numbers, as_real, show
from qpjax._problem.dispersion import DRUDE_LORENTZ, TAUC_LORENTZ, Formula, Table
from qpjax._problem.pytree import Frozen
from qpjax._problem.rules import Rule, checked, each, enforce, finite, positive

_ANY = (1e-9, 1e12)  # µm
_SLACK = 1e-14  # a change of unit may round the end of the range to just outside it


class Material(Frozen):
    """The complex index n + ik of a medium over a range of wavelengths. Use `named`, `from_file`, `table` or a model.

    `range_um` holds the shortest and the longest vacuum wavelength, in micrometres. The coefficients of a model, and
    the values of a table, may be traced.
    """

    _n: Table | Formula
    _k: Table | None
    range_um: Float[Array, "2"]
    _name: str = "the material"  # a note, so that the name causes no compilation
    source: str = ""  # who measured a named one

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise ValueError(
            'Get a Material from Material.named("SiO2"), Material.from_file(path) or a model such as Material.cauchy. '
            "For a constant index, give the stack the number n + ik itself."
        )

    @classmethod
    def named(cls, name: str) -> "Material":
        """Return one of the common materials that ship with qpjax, such as "SiO2" or "Au". Its `source` cites it."""
        from qpjax._io.materials.library import named_material

        return named_material(name)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], *, unit: str | None = None) -> "Material":
        """Read a refractiveindex.info YAML file, or a text table of wavelength, n and k, or of the permittivity.

        `unit` is that of a table's wavelengths, such as "nm", "um" or "eV". It is needed only
        where the file does not state one.
        """
        from qpjax._io.materials.read import read_material

        return read_material(path, unit)

    @classmethod
    def table(cls, wavelength_um: Numbers, n: Numbers, k: Numbers = 0.0) -> "Material":
        """Return the smooth curves through n and k at some wavelengths, which may come in any order."""
        if is_traced(wavelength_um):
            raise ValueError("The wavelengths of a table cannot be traced, though its `n` and `k` can.")
        given = np.asarray(as_real(wavelength_um, "wavelength_um", 1))
        enforce([positive(given, "wavelength_um")])
        wavelengths, order = np.unique(given, return_index=True)
        if not 2 <= len(given) == len(wavelengths):
            raise ValueError("`wavelength_um` must hold at least two wavelengths, and none twice.")

        def curve(name: str, values: Array) -> Table:
            if values.shape not in ((), given.shape):
                raise ValueError(f"`{name}` has shape {values.shape}. Give one number, or one for each wavelength.")
            fault = f"`{name}` holds {{value}}. It must be finite and not negative: loss is n + ik with k > 0."
            values = checked(values, each(values, lambda v: (v >= 0) & (v < np.inf), fault))
            return Table(wavelengths, (values + 0 * given)[order])

        is_clear = not (is_traced(k := as_real(k, "k")) or k.any())
        span, loss = as_real(wavelengths[[0, -1]], "range_um"), None if is_clear else curve("k", k)
        return cls._unchecked(_n=curve("n", as_real(n, "n")), _k=loss, range_um=span, _name="the table")

    @classmethod
    def cauchy(cls, a: ArrayLike, b: ArrayLike = 0.0, c: ArrayLike = 0.0, *, range_um: Numbers = _ANY) -> "Material":
        """Return n = a + b / λ^2 + c / λ^4, with λ in µm."""
        return cls._model("Cauchy", 5, as_real([a, b, -2, c, -4], "a, b and c", 1), range_um)

    @classmethod
    def sellmeier(cls, b: Numbers, c_um2: Numbers, *, range_um: Numbers = _ANY) -> "Material":
        """Return n^2 = 1 + the sum of b λ^2 / (λ^2 - c), with λ in µm."""
        b, c = as_real(b, "b").ravel(), as_real(c_um2, "c_um2").ravel()
        if len(b) != len(c):
            raise ValueError(f"`b` has {len(b)} entries and `c_um2` has {len(c)}. Give one of each for every term.")
        xp = namespace(b, c)
        return cls._model("Sellmeier", 2, xp.pad(xp.stack([b, c], axis=1).ravel(), (1, 0)), range_um)

    @classmethod
    def drude_lorentz(
        cls,
        eps_inf: ArrayLike = 1.0,
        plasma_ev: ArrayLike = 0.0,
        damping_ev: ArrayLike = 0.0,
        oscillators: Numbers = (),
        *,
        range_um: Numbers = _ANY,
    ) -> "Material":
        """Return eps = eps_inf - plasma^2 / (E^2 + i damping E) + the sum of f E0^2 / (E0^2 - E^2 - i width E).

        E is the photon's energy in eV, and each of the `oscillators` is (f, E0, width).
        """
        first = as_real([eps_inf, plasma_ev, damping_ev], "eps_inf, plasma_ev and damping_ev", 1)
        return cls._model("Drude-Lorentz", DRUDE_LORENTZ, _with_oscillators(first, oscillators), range_um)

    @classmethod
    def tauc_lorentz(
        cls, eps_inf: ArrayLike, gap_ev: ArrayLike, oscillators: Numbers, *, range_um: Numbers = _ANY
    ) -> "Material":
        """Return Jellison and Modine's model of an amorphous film. Each of the `oscillators` is (A, E0, C), in eV.

        Above the gap, Im eps is the sum of A E0 C (E - gap)^2 / (E (E^2 - E0^2)^2 + C^2 E^3). Below it, it is zero.
        """
        first = as_real([eps_inf, gap_ev, 0], "eps_inf and gap_ev", 1)
        terms = _with_oscillators(first, oscillators)
        fault = "An oscillator has C = {value} E0. It must lie between 0 and 2."
        is_resonant = each(terms[5::3] / terms[4::3], lambda ratio: (ratio > 0) & (ratio < 2), fault)
        return cls._model(
            "Tauc-Lorentz", TAUC_LORENTZ, checked(terms, positive(first[1], "gap_ev"), is_resonant), range_um
        )

    @classmethod
    def _model(cls, name: str, number: int, coefficients: Array, range_um: Numbers) -> "Material":
        span = as_real(range_um, "range_um", 1)
        if is_traced(span) or len(span) != 2 or not 0 < span[0] < span[1] < np.inf:
            raise ValueError(f"`range_um` is {show(span)}. Give the shortest wavelength and the longest.")
        enforce([finite(coefficients, "coefficients")])
        return cls._unchecked(_n=Formula(number, coefficients), _k=None, range_um=span, _name=f"the {name} model")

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
        if isinstance(self._n, Formula) and self._n.number >= DRUDE_LORENTZ:
            raise ValueError(f"The loss of {self._name} is part of its formula. Use Material.sellmeier, or a number.")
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


def _with_oscillators(first: Float[Array, "3"], oscillators: Numbers) -> Float[Array, " terms"]:
    rows = as_real(oscillators, "oscillators")
    if rows.size and (rows.ndim > 2 or rows.shape[-1:] != (3,)):
        raise ValueError(f"`oscillators` must be a list with three numbers for each, but has shape {rows.shape}.")
    terms = namespace(first, rows).concatenate([first, rows.ravel()])
    fault = "An energy, a width or a strength is {value}. None may be negative, which would be gain."
    return checked(terms, each(terms[1:], lambda term: term >= 0, fault))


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
