"""Differentiable scattering of sound and light from doubly periodic stacks.

The public names are listed in __init__.pyi. Each is imported on first use, so that `qpjax --help` need not load JAX.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
