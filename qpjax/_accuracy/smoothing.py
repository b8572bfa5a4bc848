"""A warning for shapes that were smoothed by enough to change the answer, which no error estimate covers."""

from collections.abc import Iterable

import numpy as np

from qpjax._problem.errors import warn
from qpjax._problem.stack import Stack

_NOTICEABLE = 0.03  # radians that a wave gains over the change in height


def warn_of_smoothing(stacks: Iterable[Stack], tol: float) -> None:
    """Warn once, of the interface that smoothing changed most among some concrete stacks."""
    phase, face, error = 0.0, 0, 0.0
    for stack in stacks:
        errors = stack._faces.smoothing_errors
        if any(errors):
            k = np.asarray(stack.wavenumbers).real
            phases = errors * np.maximum(k, np.append(k[1:], 0))[: len(errors)]
            phase, face, error = max((phase, face, error), (phases.max(), phases.argmax(), errors[phases.argmax()]))
    if phase > max(_NOTICEABLE, tol):
        warn(
            f"Smoothing moved interface {face} by up to {error:.2g}, which is {phase:.1g} radians of the wave. The "
            "answer and its error estimate are for the smooth shape, and may be far from those of the shape that it "
            "stands for. Raise `max_order` and lower any `rounding`; or, if the smooth shape is the one that you mean, "
            "state it as Surface(face.z, face.orders, face.cos, face.sin)."
        )
