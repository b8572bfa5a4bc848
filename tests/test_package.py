"""The package's exports, which are lazy and keep every released name and argument."""

import inspect
import json
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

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


def test_a_call_that_a_release_took_is_still_taken():
    released = json.loads(Path(__file__).with_name("released_arguments.json").read_text(encoding="utf-8"))
    for name, arguments in released.items():
        member = attrgetter(name)(qp)
        if arguments:
            signature, (placed, keywords, required) = inspect.signature(member), arguments
            assert list(signature.parameters)[: len(placed)] == placed, name
            signature.bind(*placed, **dict.fromkeys(keywords))
            signature.bind(**dict.fromkeys(required))
