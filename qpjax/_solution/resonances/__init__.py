"""Resonances: the poles of the scattering matrix at complex frequencies."""

from qpjax._solution.resonances.follow import Resonance, follow_resonance
from qpjax._solution.resonances.search import as_band, resonances

__all__ = ["Resonance", "as_band", "follow_resonance", "resonances"]
