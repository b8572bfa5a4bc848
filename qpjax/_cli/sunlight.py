"""The photocurrent of a sweep over wavelengths."""

from collections.abc import Callable

import numpy as np
import xarray

from qpjax._io.problem_file.problem import ProblemFile
from qpjax._problem.photocurrent import photon_weights
from qpjax._problem.units import METRES, length_unit


def current_in(problem: ProblemFile, layer: int) -> Callable[[xarray.Dataset], xarray.DataArray]:
    """Return what gives a layer's current from the sweep's result, or raise now if that will not be possible."""
    if "wavelength" not in problem.axes:
        raise ValueError("A photocurrent needs a [sweep] over `wavelength`. Add one.")
    if not 1 <= layer < len(problem.stack.interfaces):
        raise ValueError(f"Layer {layer} is not an inner layer, so it has no photocurrent. The top layer is 0.")
    micrometres = np.array(problem.axes["wavelength"]) * METRES[length_unit(problem.unit)] / METRES["um"]
    weights = xarray.DataArray(photon_weights(micrometres, None), dims="wavelength")
    return lambda data: (data.absorptance.sel(layer=layer, drop=True) * weights).sum("wavelength", skipna=False)
