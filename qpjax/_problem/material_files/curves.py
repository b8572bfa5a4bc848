"""From a material file's rows to a checked curve."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qpjax._problem.dispersion import Formula, Table

_WAVELENGTHS_UM = (1e-9, 1e12)
_LARGEST_VALUE = 1e12
_REPEAT_AGREEMENT = 0.01


class Entry(NamedTuple):
    """A curve of "n" or "k", and the wavelengths in micrometres that it covers."""

    quantity: str
    curve: Table | Formula
    low: float
    high: float


def tabulated(
    quantity: str,
    wavelengths: Float[np.ndarray, " rows"],
    values: Float[np.ndarray, " rows"],
    lines: Int[np.ndarray, " rows"],
    source: str,
) -> Entry:
    """Return the curve through rows in any order. `lines` are their places in the file `source`."""

    def require(holds: np.ndarray, fault: str) -> None:
        if not holds.all():
            i = np.argmin(holds)
            row = f"{quantity} = {values[i]:g} at {wavelengths[i]:g} µm"
            raise ValueError(f"{source}, line {lines[i]} ({row}): {fault}")

    shortest, longest = _WAVELENGTHS_UM
    require(~np.isnan(wavelengths + values), "a value is missing. Fill it in or remove the row.")
    require(
        (wavelengths >= shortest) & (wavelengths <= longest),
        f"a wavelength must lie between {shortest:g} and {longest:g} µm. Mend or remove the row.",
    )
    gain = "a negative k is gain. Loss is n + ik with k > 0: change the sign of k, or set noise below zero to 0."
    require(values >= 0, gain if quantity == "k" else "n must not be negative. Is this column a permittivity?")
    require(values <= _LARGEST_VALUE, f"the value is past the limit of {_LARGEST_VALUE:g}. Mend or remove the row.")
    # Wavelengths printed with few digits may repeat. Their values are then close, and the mean stands for them.
    distinct, group, count = np.unique(wavelengths, return_inverse=True, return_counts=True)
    means = np.bincount(group, values) / count
    require(
        abs(values - means[group]) <= _REPEAT_AGREEMENT * means[group],
        "another row gives this wavelength a different value. Keep one of them.",
    )
    return Entry(quantity, Table(distinct, means), distinct[0], distinct[-1])
