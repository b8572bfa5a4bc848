"""The command line. It runs in this process, except where the process itself is what is tested."""

import csv
import json
import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import matplotlib.image
import pytest
import xarray as xr
from typer.testing import CliRunner

import qpjax as qp
from qpjax._cli.commands import app

EXAMPLES = Path(__file__).parents[2] / "examples"
# A quarter wave of the middle fluid, 0.25 m, matches the outer two.
MATCHING = """\
version = 1
unit = "m"
parameters = { thick = 0.2 }
stack = { kind = "acoustic", period = 0.1 }
wave = { frequency_hz = 1000 }
interfaces = [{ shape = "flat" }, { shape = "flat" }]
layers = [
    { speed_m_s = 1000, density_kg_m3 = 1 },
    { speed_m_s = 1000, density_kg_m3 = 2, thickness = "thick" },
    { speed_m_s = 1000, density_kg_m3 = 4 },
]

[sweep]
thick = [0.25, 0.5]
polar_deg = [0]

[design]
steps = 12
vary = { thick = [0.1, 0.4] }
goals = [{ quantity = "reflectance", aim = "minimize" }]
"""
MAIN = "from qpjax._cli import main; main()"


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("problem.toml").write_text(MATCHING)
    return Path("problem.toml")


def qpjax(*arguments, code=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_help_loads_no_numerical_library():
    code = f"import atexit, sys; atexit.register(lambda: print({{'jax', 'numpy'}} & set(sys.modules))); {MAIN}"
    output = subprocess.check_output([sys.executable, "-c", code, "--help"], text=True)
    assert all(command in output for command in ("solve", "sweep", "design", "plot")) and output.endswith("set()\n")
    assert qpjax("--version").stdout == f"qpjax {qp.__version__}\n"


def test_a_fresh_process_sets_jax_up_and_loads_only_what_solve_needs(file, tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    heavy = "{'xarray', 'matplotlib', 'optax'} & set(sys.modules)"
    code = f"import atexit, sys; atexit.register(lambda: print({heavy}, file=sys.stderr)); {MAIN}"
    done = subprocess.run(
        [sys.executable, "-c", code, "solve", file, "--json"],
        env=environment | {"XDG_CACHE_HOME": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
        check=True,
    )
    assert strict_json(done.stdout)["reflectance"] == pytest.approx(float(qp.solve(*qp.load(file)).reflectance))
    assert done.stderr.endswith("set()\n") and any((tmp_path / "cache" / "qpjax").iterdir())


def test_solve_prints_a_table_and_ignores_the_sweep_and_the_design(file):
    file.write_text(MATCHING.replace("thick = 0.2 ", "thick = 0.5 ").replace("steps", "stepz") + "[sweep.wrong]")
    rows = [line.split() for line in qpjax("solve", file).stdout.splitlines()]
    assert ["reflectance", "0.3600000"] in rows and ["(0,", "0)", "0.3600000", "0.6400000"] in rows


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_each_example_solves(example):
    record = strict_json(qpjax("solve", example, "--tol", 1e-2, "--json").stdout)
    assert record["error_estimate"] <= 1e-2 and record["version"] == 1
    assert record["reflectance"] + record["transmittance"] + sum(record["absorptance"]) == pytest.approx(1, abs=1e-2)
    assert sum(order["efficiency"] for order in record["orders"]["reflected"]) == pytest.approx(record["reflectance"])


def test_sweep_saves_and_prints(file):
    result = qpjax("sweep", file, "-o", "out/a.nc", "-o", "a.csv", "--checkpoint", "state")
    assert "0.3600000" in result.stdout and "2/2" in result.stderr
    assert xr.load_dataset("out/a.nc").reflectance.values.ravel() == pytest.approx([0, 0.36], abs=1e-12)
    assert [row["thick"] for row in csv.DictReader(Path("a.csv").read_text().splitlines())] == ["0.25", "0.5"]
    assert "another sweep" in qpjax("sweep", file, "--checkpoint", "state", "--tol", 1e-3, code=2).stderr


def test_an_output_that_fails_costs_no_other_and_goes_elsewhere(file, monkeypatch, tmp_path):
    def sweep_and_block_the_folder(*arguments, sweep=qp.sweep, **options):
        Path("gone").touch()
        return sweep(*arguments, **options)

    monkeypatch.setattr(qp, "sweep", sweep_and_block_the_folder)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    result = qpjax("sweep", file, "-o", "gone/a.nc", "-o", "a.csv", code=2)
    assert Path("a.csv").exists() and "0.3600000" in result.stdout and "gone/a.nc could not be" in result.stderr
    assert xr.load_dataset(next(tmp_path.glob("qpjax-*/a.nc"))).reflectance.size == 2


def test_resonances_and_the_matrix_in_a_solve_a_sweep_and_a_picture(file):
    file.write_text(MATCHING.replace("polar_deg = [0]", "").replace("= 2,", "= 20,") + "[outputs]\nband = [1, 3]")
    record = strict_json(qpjax("solve", file, "--json", "--matrix").stdout)
    assert record["resonances"]["ratio_real"] == [pytest.approx(2.5)] and len(record["matrix"]["ports"]) == 2
    assert "2.50000000 -" in qpjax("solve", file, "--matrix").stdout
    qpjax("sweep", file, "--matrix", "-o", "a.nc", "-o", "a.csv")
    data = xr.load_dataset("a.nc")
    assert data.resonance_ratio_real.isel(thick=0, pole=0) == pytest.approx(2)
    entry = data.sel(port_in="above_0_0", port_out="below_0_0")
    xr.testing.assert_allclose(
        (entry.matrix_real**2 + entry.matrix_imag**2).drop_vars(["port_in", "port_out"]), data.transmittance
    )
    assert "matrix_real[above_0_0 below_0_0]" in Path("a.csv").read_text()
    qpjax("plot", file, "-o", "bands.png", "--show", "bands")


def test_a_sweep_gives_the_photocurrent_behind_an_incoherent_cover(file):
    layers = '{ index = 1 }, { index = 1.5, thickness = 1e6, incoherent = true }, { index = "4+1i", thickness = 1e4 }'
    file.write_text(
        'version = 1\nunit = "nm"\nstack = { kind = "optical", period = 1, backing = "pec" }\n'
        f'wave = {{ wavelength = 500, polarization = "unpolarized" }}\nlayers = [{layers}]\n'
        'interfaces = [{ shape = "flat" }, { shape = "flat" }, { shape = "flat" }]\n'
        "sweep = { wavelength = [280, 1107] }"
    )
    record = strict_json(qpjax("sweep", file, "--photocurrent", 2, "--json").stdout)
    assert record["photocurrent"] == pytest.approx(43.8 * (1 - record["reflectance"][0]), abs=0.05)
    assert "45.0000" in qpjax("solve", file).stdout


def test_a_sweep_with_a_failed_point_says_so_and_keeps_the_rest(file):
    file.write_text(MATCHING.replace("[0.25, 0.5]", "[-1, 0.5]"))
    result = qpjax("sweep", file, "--json", code=4)
    record = strict_json(result.stdout)
    assert record["reflectance"] == [[None], [pytest.approx(0.36)]] and record["coordinates"]["thick"] == [-1, 0.5]
    assert record["failure"][0][0].startswith("ValueError") and "warning: 1 of 2 points failed" in result.stderr


def test_design_finds_the_quarter_wave_and_saves_a_file_that_solve_reads(file):
    printed = tomllib.loads(qpjax("design", file, "-o", "best.json", "--checkpoint", "state").stdout)
    assert printed["parameters"]["thick"] == pytest.approx(0.25, abs=1e-4)
    assert strict_json(qpjax("solve", "best.json", "--json").stdout)["reflectance"] < 1e-6


def test_plot_draws_a_panel_for_each_view(file):
    qpjax("plot", file, "-o", "one.png")
    qpjax("plot", file, "-o", "four.png", *(f"--show={view}" for view in ("surface", "orders", "field", "spectrum")))
    one, four = (matplotlib.image.imread(name) for name in ("one.png", "four.png"))
    assert four.shape[:2] == (2 * one.shape[0], 2 * one.shape[1]) and four.std() > 0.1


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["solve", "none.toml"], 2, "none.toml: No such file"),
        (["solve", "."], 2, "folder"),
        (["solve", "problem.toml", "--tol", "-1"], 2, "positive"),
        (["solve", "problem.toml", "--tol", "inf"], 2, "finite"),
        (["design", "problem.toml", "--tol", "nan"], 2, "positive"),
        (["solve", "problem.toml", "--tol", "1e-15"], 3, "64-bit"),
        (["sweep", EXAMPLES / "height-map.toml"], 2, "nothing to sweep"),
        (["design", EXAMPLES / "paper.toml"], 2, "nothing to design"),
        (["sweep", "problem.toml", "-o", "a.xlsx"], 2, ".nc or .csv"),
        (["sweep", "problem.toml", "-o", "problem.toml/a.nc"], 2, "Cannot write"),
        (["sweep", "problem.toml", "-o", "a.nc", "--checkpoint", "./a.nc"], 2, "one file"),
        (["design", "problem.toml", "--checkpoint", "problem.toml"], 2, "is an input"),
        (["plot", "problem.toml", "-o", "a.gif"], 2, ".png"),
    ],
)
def test_a_mistake_gets_a_message_and_an_exit_code(file, arguments, code, message):
    result = qpjax(*arguments, code=code)
    assert message in result.stderr and result.stdout == ""
    assert os.listdir() == ["problem.toml"] and file.read_text() == MATCHING


def test_a_data_file_is_never_written_over_even_through_a_link(file):
    data = (EXAMPLES / "data" / "coating.csv").read_bytes()
    Path("coating.csv").write_bytes(data)
    Path("link.csv").symlink_to("coating.csv")
    file.write_text((EXAMPLES / "coated-grating.toml").read_text().replace("data/", ""))
    for name in ("coating.csv", "link.csv"):
        assert "is an input" in qpjax("sweep", file, "-o", name, code=2).stderr
    assert Path("coating.csv").read_bytes() == data
