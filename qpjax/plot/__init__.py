"""Pictures of designs and solutions. Each function draws on `ax`, or on a new figure, and returns the axis."""

from qpjax.plot._curves import bands, history, spectrum
from qpjax.plot._maps import spectrum_map
from qpjax.plot._orders import order_map, orders
from qpjax.plot._sections import field, from_above, section, surface
from qpjax.plot._watch import watch

__all__ = [
    "bands",
    "field",
    "from_above",
    "history",
    "order_map",
    "orders",
    "section",
    "spectrum",
    "spectrum_map",
    "surface",
    "watch",
]
