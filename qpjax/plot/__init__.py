"""Pictures of designs and solutions. Each function draws on `ax`, or on a new figure, and returns the axis."""

from qpjax.plot._curves import bands, history, spectrum
from qpjax.plot._orders import orders
from qpjax.plot._sections import field, section, surface

__all__ = ["bands", "field", "history", "orders", "section", "spectrum", "surface"]
