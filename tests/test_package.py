"""The package's lazy exports."""

import subprocess
import sys

import pytest

import qpjax as qp


def test_importing_does_not_load_jax():
    code = "import sys, qpjax; print('Surface' in dir(qpjax), 'jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True", "False"]


@pytest.mark.parametrize("name", qp.__all__)
def test_every_public_name_resolves_and_is_documented(name):
    assert getattr(qp, name).__doc__


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="Surfaces"):
        _ = qp.Surfaces
