"""From a material file's rows to a checked curve."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qpjax._problem.dispersion import Formula, Table
from qpjax._problem.errors import warn

_WAVELENGTHS_UM = (1e-9, 1e12)
_LARGEST_VALUE = 1e12
_NOISE = 0.04  # in k, and up to four times that in a strong absorber
_ZERO = 1e-14  # in a k that was computed
_ROUNDING, _JOIN = 0.01, 0.2  # shares by which a repeated value may be off: in silence, and with a warning


class Entry(NamedTuple):
    """A curve of "n" or "k", and the wavelengths in micrometres that it covers."""

    quantity: str
    curve: Table | Formula
    low: float
    high: float


def is_mostly_negative(k: Float[np.ndarray, " rows"]) -> bool:
    """Return whether the negative values of k outweigh the positive ones, as noise round zero does not."""
    return bool(-k[k < -_ZERO].sum() > 2 * k[k > 0].sum())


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
    if quantity == "k":
        is_noise = values >= -_NOISE * np.clip(values.max(), 1, 4)
        require(
            values >= 0 if is_mostly_negative(values) else is_noise,
            "a negative k is gain, or loss in the other sign convention. Loss is n + ik with k > 0: change the sign of "
            'k, or mend the row. Or give a table the title "n - ik", if its negative k is loss.',
        )
        if values.min() < 0:
            warn(f"{source} has k as low as {values.min():g}. That is taken for noise, and read as 0.")
            values = np.maximum(values, 0)
    require(values >= 0, "n must not be negative. Is this column a permittivity?")
    require(values <= _LARGEST_VALUE, f"the value is past the limit of {_LARGEST_VALUE:g}. Mend or remove the row.")
    # A wavelength repeats where it is printed with few digits, or where two measurements join. The mean stands for it.
    distinct, group, count = np.unique(wavelengths, return_inverse=True, return_counts=True)
    means = np.bincount(group, values) / count
    spread = abs(values - means[group])
    require(
        (spread <= _JOIN * np.maximum(means[group], 1)) & (count.mean() < 2 or spread <= _ROUNDING * means[group]),
        "another row gives this wavelength a very different value. Keep one of them.",
    )
    if (spread > _ROUNDING * means[group]).any():
        warn(f"{source} gives {quantity} more than once at {wavelengths[spread.argmax()]:g} µm. The mean is taken.")
    return Entry(quantity, Table(distinct, means), distinct[0], distinct[-1])
