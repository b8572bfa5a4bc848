"""Inverse design and fitting: a loop for any optax optimiser, least squares, and ready objectives and limits."""

from qpjax.design._basis import SurfaceBasis
from qpjax.design._fit import Fit, fit
from qpjax.design._limits import Limit, max_curvature, max_depth, max_slope, min_feature, min_thickness
from qpjax.design._objectives import (
    beam_array,
    match,
    match_resonance,
    maximize_absorption,
    maximize_order,
    maximize_photocurrent,
    worst_case,
)
from qpjax.design._run import Result, run, run_starts
from qpjax.design._thin_element import thin_element_start

__all__ = [
    "Fit",
    "Limit",
    "Result",
    "SurfaceBasis",
    "beam_array",
    "fit",
    "match",
    "match_resonance",
    "max_curvature",
    "max_depth",
    "max_slope",
    "maximize_absorption",
    "maximize_order",
    "maximize_photocurrent",
    "min_feature",
    "min_thickness",
    "run",
    "run_starts",
    "thin_element_start",
    "worst_case",
]
