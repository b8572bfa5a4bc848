"""Settings for every test: 64-bit mode, no windows, and one compilation cache for the run."""

import gc
import os
import shutil
import sys
import tempfile

import pytest


def pytest_configure(config: pytest.Config) -> None:
    # Workers and subprocesses inherit the environment, so each stage is traced and compiled once in the whole run.
    if not hasattr(config, "workerinput"):
        cache = tempfile.mkdtemp(prefix="qpjax-test-cache-")
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
        os.environ["XDG_CACHE_HOME"] = cache
    os.environ["MPLBACKEND"] = "Agg"

    gc.set_threshold(200_000, 20, 100)  # tracing makes many objects and little garbage

    import jax

    # Not through the environment: a script run in a subprocess must turn this on itself, as it would for a user.
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def forget_resolutions():
    """No file's resolutions may depend on which files ran before it, and what JAX holds of those must not pile up."""
    import jax

    from qpjax._accuracy import compiled

    jax.clear_caches()
    gc.collect()
    compiled._plans.cache_clear()


@pytest.fixture(autouse=True)
def close_figures():
    """pyplot keeps figures for the whole process, so one test's would otherwise be counted by the next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
