"""The one exception that qpjax adds to Python's own."""


class AccuracyError(RuntimeError):
    """The tolerance cannot be met, or not within the memory allowed."""
