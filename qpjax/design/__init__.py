"""Inverse design and fitting: a loop for any optax optimiser, least squares, and ready objectives and limits."""

from qpjax.design._fit import Fit, fit
from qpjax.design._limits import Limit, max_curvature, max_depth, max_slope, min_feature, min_thickness
from qpjax.design._objectives import match, maximize_absorption, maximize_order, maximize_photocurrent, worst_case
from qpjax.design._run import Result, run, run_starts

__all__ = [
    "Fit",
    "Limit",
    "Result",
    "fit",
    "match",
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
    "worst_case",
]
