"""The one exception that qpjax adds to Python's own, and its warnings."""

import inspect
import warnings
from pathlib import Path


class AccuracyError(RuntimeError):
    """The tolerance cannot be met, or not within the memory allowed."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, at the user's own line."""
    frame, depth, package = inspect.currentframe(), 1, Path(__file__).parents[1]
    while frame and frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
