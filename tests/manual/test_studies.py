"""Each script in optimize/, in its quick mode. They run in this process, so that they share what is compiled."""

import re
import runpy
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import quick_and_long

import qpjax as qp

FOLDER = Path(__file__).parents[2] / "optimize"
SCRIPTS = sorted(path for path in FOLDER.glob("*.py") if path.stem != "common")


@pytest.mark.parametrize("script", quick_and_long(SCRIPTS, ["nine_beams"], lambda path: path.stem))
def test_a_study_improves_its_design_and_saves_it(script, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr("sys.argv", [script.name, str(tmp_path), "--quick"])
    names = runpy.run_path(str(script), run_name="__main__")

    if (result := names.get("result")) is None:  # from a loop of the script's own
        assert 1 - names["efficiency"] < names["objective"](names["noise"](0), *names["FIRST"][0])[0]
    elif isinstance(result, qp.design.Fit):
        assert max(map(abs, names["misses"].values())) < 4  # standard errors
    else:
        assert result.value < result.history["value"][0] and result.error_estimate <= 1e-2
    stack, _ = qp.load_design(tmp_path / f"{script.stem}.json")
    jax.tree.map(np.testing.assert_array_equal, stack.interfaces, names["stack"].interfaces)
    assert plt.imread(tmp_path / f"{script.stem}.png").std() > 0
    assert "nan" not in capsys.readouterr().out.split()
    assert not re.search(r"\._[a-z]", script.read_text(encoding="utf-8"))  # public names only
