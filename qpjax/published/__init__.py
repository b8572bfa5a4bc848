"""The scheme of Wu and Cho as their paper prints it: a second opinion, and a baseline for speed.

It is forward only, far slower than `qpjax.solve`, and has no error estimate. See `solve`.
"""

from qpjax.published._solve import Result, solve

__all__ = ["Result", "solve"]
