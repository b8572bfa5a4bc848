"""Differentiable scattering of sound and light from doubly periodic stacks of smooth interfaces.

Names are imported on first use, so that the command line can answer `--help` without loading JAX.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

# Every public name, and the module that defines it. A submodule stands for itself.
_HOMES = {
    "AccuracyError": "_errors",
    "Material": "_problem.material",
    "PlaneWave": "_problem.wave",
    "Resolution": "_accuracy.resolution",
    "Solution": "_solution",
    "Stack": "_problem.stack",
    "Surface": "_problem.surface",
    "choose_resolution": "_solve",
    "design": "design",
    "load": "_problem_file",
    "load_design": "_saved",
    "plot": "plot",
    "published": "published",
    "save_design": "_saved",
    "save_sweep": "_sweep",
    "shapes": "shapes",
    "solve": "_solve",
    "sweep": "_sweep",
}

if _typing.TYPE_CHECKING:  # Type checkers cannot read the table. A test keeps the two alike.
    from qpjax import design as design
    from qpjax import plot as plot
    from qpjax import published as published
    from qpjax import shapes as shapes
    from qpjax._accuracy.resolution import Resolution as Resolution
    from qpjax._errors import AccuracyError as AccuracyError
    from qpjax._problem.material import Material as Material
    from qpjax._problem.stack import Stack as Stack
    from qpjax._problem.surface import Surface as Surface
    from qpjax._problem.wave import PlaneWave as PlaneWave
    from qpjax._problem_file import load as load
    from qpjax._saved import load_design as load_design
    from qpjax._saved import save_design as save_design
    from qpjax._solution import Solution as Solution
    from qpjax._solve import choose_resolution as choose_resolution
    from qpjax._solve import solve as solve
    from qpjax._sweep import save_sweep as save_sweep
    from qpjax._sweep import sweep as sweep
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> _typing.Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = _importlib.import_module(f"{__name__}.{_HOMES[name]}")
        return module if _HOMES[name] == name else getattr(module, name)

    def __dir__() -> list[str]:
        return [*__all__, *(name for name in globals() if name.startswith("__"))]
