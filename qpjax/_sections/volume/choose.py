"""The first plan for patterned layers, on whichever basis suits them."""

import contextlib

import numpy as np
from jaxtyping import Int

from qpjax._problem.errors import AccuracyError
from qpjax._problem.pillar import Pillar
from qpjax._problem.stack import Stack
from qpjax._sections.interface import RunPlan
from qpjax._sections.survey import Brief
from qpjax._sections.volume.fourier.plan import fourier_plan
from qpjax._sections.volume.polynomial.choose import pillar_plan

_MOST_DIGITS = 6
_FOURIER_TOLERANCE = 3e-3  # below which polynomials are taken wherever they serve, whatever they cost
_REFINED = 4  # the time of the Fourier plan that meets a tolerance, over that of the first


def coupled_orders(stack: Stack) -> Int[np.ndarray, "orders 2"]:
    ranks = [2 if isinstance(part, Pillar) else 1 + (part._numbers.shape[1] > 1) for part in stack._patterning]
    return np.eye(2, dtype=int)[: max(ranks, default=0)]


def volume_plan(brief: Brief) -> RunPlan | None:
    if not brief.problems[0][0]._patterning:
        return None
    if brief.digits > _MOST_DIGITS:
        raise AccuracyError(
            f"The field is singular at the edges of a pillar, so tol={brief.tol:g} is out of reach. Use "
            f"1e-{_MOST_DIGITS} or more."
        )
    if not (plan := pillar_plan(brief)):
        return fourier_plan(brief)
    if brief.tol < _FOURIER_TOLERANCE or (seconds := plan.cost(brief.work).seconds) < 1:
        return plan
    with contextlib.suppress(AccuracyError):
        if not (other := fourier_plan(brief)).is_indefinite and other.cost(brief.work).seconds * _REFINED < seconds:
            return other
    return plan
