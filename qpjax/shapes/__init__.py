"""Ready surfaces and profiles, differentiable in every parameter but orders and seeds.

For a smooth surface, `z` is the mean height, and s and t are the coordinates along the lattice vectors, in periods.
A shape that is not a finite Fourier series is cut at `max_order`, and its `smoothing_error` says by how much that
changed the height. The cost of a solve grows steeply with the highest order and with the slope.

`lamellar`, `sawtooth`, `coating` and `rounded` give profiles, whose corners are exact. Their `z` is that of the lowest
corner.
"""

from qpjax.shapes._process import coating, planes, rounded
from qpjax.shapes._profiles import lamellar, sawtooth
from qpjax.shapes._surfaces import blaze, bumps, egg_box, rough, sinusoid, trapezoid

__all__ = [
    "blaze",
    "bumps",
    "coating",
    "egg_box",
    "lamellar",
    "planes",
    "rough",
    "rounded",
    "sawtooth",
    "sinusoid",
    "trapezoid",
]
