"""The package's lazy exports, and its atomic writes."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import qpjax as qp
from qpjax._files.atomic import atomic_path


def test_importing_does_not_load_jax():
    code = "import sys, qpjax; print('Surface' in dir(qpjax), 'jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True", "False"]


def test_type_checkers_see_the_names_in_the_table():
    tree = ast.parse(Path(qp.__file__).read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    seen = {name.asname: node.module.partition(".")[2] or name.name for node in imports for name in node.names}
    assert seen == qp._HOMES


@pytest.mark.parametrize("name", qp.__all__)
def test_every_public_name_resolves_and_is_documented(name):
    assert getattr(qp, name).__doc__


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="Surfaces"):
        _ = qp.Surfaces


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_write_goes_through_a_link_and_keeps_permissions(tmp_path):
    path, link = tmp_path / "result.txt", tmp_path / "link.txt"
    path.write_text("old")
    path.chmod(0o600)
    link.symlink_to(path)
    with atomic_path(link) as temporary:
        temporary.write_text("new")
    assert (path.read_text(), link.is_symlink(), path.stat().st_mode & 0o777) == ("new", True, 0o600)
