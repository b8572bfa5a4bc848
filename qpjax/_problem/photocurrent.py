"""The current that a spectrum of absorptance gives in sunlight."""

from functools import cache
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Array, Float

from qpjax._numerics.trees import is_traced
from qpjax._problem.arrays import Numbers, as_real
from qpjax._problem.rules import enforce, finite, positive

if TYPE_CHECKING:
    import pandas

Spectrum: TypeAlias = "tuple[Numbers, Numbers] | pandas.Series | None"

_CURRENT = 1.602176634e-19 / (6.62607015e-34 * 299792458) * 1e-6 / 10  # mA/cm^2, from W/m^2 times micrometres
_SLACK = 1e-12  # a change of unit may round the end of a range to just outside it


def photocurrent(wavelength_um: Numbers, absorptance: Numbers, *, spectrum: Spectrum = None) -> Float[Array, "..."]:
    """Return the current in mA/cm², if each absorbed photon gives one electron, over the span of the wavelengths.

    The absorptance, with the wavelengths on its last axis, is joined by straight lines and integrated on the spectrum's
    own grid. So a few wavelengths miss no line of the spectrum. The result is differentiable in `absorptance`.

    `spectrum` is AM1.5G (ASTM G173) by default, which needs qpjax's `solar` extra. It may be a pair of wavelengths in
    µm and irradiances in W/m²/µm, or a pandas Series as pvlib gives them: in W/m²/nm, with an index in nm.
    """
    weights, values = photon_weights(wavelength_um, spectrum), as_real(absorptance, "absorptance")
    if values.shape[-1:] != weights.shape:
        raise ValueError(f"`absorptance` has shape {values.shape}. Give {len(weights)} values on its last axis.")
    enforce([finite(values, "absorptance")])
    return values @ weights


def photon_weights(wavelength_um: Numbers, spectrum: Spectrum) -> Float[np.ndarray, " wavelengths"]:
    """Return the current for a unit of absorptance at each wavelength."""
    given, order = _rising(wavelength_um, "wavelength_um")
    grid, irradiance = _spectrum(spectrum)
    if given[0] < grid[0] * (1 - _SLACK) or given[-1] > grid[-1] * (1 + _SLACK):
        raise ValueError(
            f"The wavelengths run from {given[0]:g} to {given[-1]:g} µm, but the spectrum covers {grid[0]:g} to "
            f"{grid[-1]:g} µm. Give them in micrometres, and within that range."
        )
    points = np.union1d(given, grid[(grid > given[0]) & (grid < given[-1])])
    steps = np.diff(points)
    current = _CURRENT * points * np.interp(points, grid, irradiance) * (np.append(steps, 0) + np.append(0, steps)) / 2
    place = np.interp(points, given, np.arange(len(given)))
    below = np.minimum(place.astype(int), len(given) - 2)
    weights = np.bincount(
        np.append(below, below + 1), np.append((below + 1 - place), place - below) * np.tile(current, 2)
    )
    return weights[np.argsort(order)]


def _rising(wavelengths: Numbers, name: str) -> tuple[np.ndarray, np.ndarray]:
    if is_traced(wavelengths):
        raise ValueError(f"`{name}` fixes the grid of the integral, so it cannot be traced. Pass a NumPy array.")
    array = np.asarray(as_real(wavelengths, name, 1))
    enforce([positive(array, name)])
    if len(np.unique(array)) != len(array) or len(array) < 2:
        raise ValueError(f"`{name}` must hold at least two wavelengths, and none twice.")
    return np.sort(array), np.argsort(array)


def _spectrum(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    spectrum = _sunlight() if spectrum is None else spectrum
    if hasattr(spectrum, "to_numpy"):
        spectrum = np.asarray(spectrum.index) / 1e3, 1e3 * np.asarray(spectrum)
    if not (isinstance(spectrum, tuple | list | np.ndarray) and len(spectrum) == 2):
        raise ValueError("`spectrum` must be a pair (wavelengths in µm, W/m²/µm), or a Series as pvlib gives them.")
    (grid, order), irradiance = _rising(spectrum[0], "spectrum"), np.asarray(as_real(spectrum[1], "spectrum", 1))
    if len(irradiance) != len(grid) or not ((irradiance >= 0) & (irradiance < np.inf)).all():
        raise ValueError(
            f"`spectrum` needs an irradiance that is finite and not negative at each of {len(grid)} points."
        )
    return grid, irradiance[order]


@cache
def _sunlight() -> "pandas.Series":
    try:
        from pvlib.spectrum import get_reference_spectra
    except ImportError:
        raise ValueError(
            "The sun's spectrum needs qpjax's `solar` extra. Run `pip install pvlib`, or pass `spectrum`."
        ) from None
    return get_reference_spectra()["global"]
