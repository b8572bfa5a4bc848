"""What the tests of studies and of notebooks share."""

import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """A quick mode is nearly all compilation, so spend nothing on making its code fast."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
