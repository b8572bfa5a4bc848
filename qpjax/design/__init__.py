"""Inverse design and fitting: a loop for any optax optimiser, least squares, and ready objectives and limits."""

from qpjax.design._basis import SurfaceBasis
from qpjax.design._brush import length_scales, with_length_scale
from qpjax.design._continuation import run_schedule
from qpjax.design._densities import (
    conic_filter,
    eroded_and_dilated,
    length_scale_penalty,
    smoothed_projection,
    symmetrized,
    tanh_projection,
)
from qpjax.design._fit import Fit, fit
from qpjax.design._limits import Limit, max_curvature, max_depth, max_slope, min_feature, min_gap, min_thickness
from qpjax.design._objectives import (
    beam_array,
    match,
    match_resonance,
    maximize_absorption,
    maximize_order,
    maximize_photocurrent,
    minimize_peak_field,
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
    "conic_filter",
    "eroded_and_dilated",
    "fit",
    "length_scale_penalty",
    "length_scales",
    "match",
    "match_resonance",
    "max_curvature",
    "max_depth",
    "max_slope",
    "maximize_absorption",
    "maximize_order",
    "maximize_photocurrent",
    "min_feature",
    "min_gap",
    "min_thickness",
    "minimize_peak_field",
    "run",
    "run_schedule",
    "run_starts",
    "smoothed_projection",
    "symmetrized",
    "tanh_projection",
    "thin_element_start",
    "with_length_scale",
    "worst_case",
]
