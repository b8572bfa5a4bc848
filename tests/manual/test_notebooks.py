"""Each notebook's cells, in its quick mode. They run in this process, so that they share what is compiled."""

from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from problems import quick_and_long

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", quick_and_long(NOTEBOOKS, ["first_solve"], lambda path: path.stem))
def test_a_notebook_runs_and_draws_the_pictures_that_it_holds(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    monkeypatch.setenv("QPJAX_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    names, pictures = {}, 0
    for cell in notebook.cells:
        if cell.cell_type == "code":
            exec(compile(cell.source, path.name, "exec"), names)
            held = sum("image/png" in output.get("data", {}) for output in cell.outputs)
            assert len(plt.get_fignums()) == held
            pictures += held
            plt.close("all")
    assert pictures
