"""What holds for every writer: a disk that fills is an error, and text stays text."""

import csv
import io
import subprocess
import sys

import pytest
import xarray as xr

import qpjax as qp

FILL_THE_DISK = """
import resource, jax, xarray
jax.config.update("jax_enable_x64", True)
import qpjax as qp

face, data = qp.shapes.sinusoid(0.1), xarray.Dataset({"reflectance": ("x", [1 / 3] * 1000)})
stack = qp.Stack(1.0, [5, 6], [face])
writers = {f"face{end}": lambda path: face.to_file(path, period=1, samples=8) for end in (".npy", ".txt", ".stl")}
writers |= {f"sweep{end}": lambda path: qp.save_sweep(path, data) for end in (".nc", ".csv")}
writers |= {"design.json": lambda path: qp.save_design(path, stack, qp.PlaneWave())}
writers |= {"outlines.dxf": lambda path: qp.save_polygons(path, stack)}
for size, names in ((6000, ["sweep.nc"]), (200, writers)):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    for name in names:
        try:
            writers[name](name)
        except OSError:
            print(name)
"""


def test_a_disk_that_fills_gives_an_error_and_leaves_no_part_of_a_file(tmp_path):
    pytest.importorskip("resource")
    failed = subprocess.check_output([sys.executable, "-B", "-c", FILL_THE_DISK], cwd=tmp_path, text=True).split()
    assert len(failed) == 8 and not list(tmp_path.iterdir())


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "label", ["a;=1+1;", "a\t@SUM(1)\t", 'a;"=1+1";', "a\n=1+1;", "a\r+1;", "a; -1+1;", "\t=1+1\t"]
)
def test_no_cell_is_a_formula_wherever_a_spreadsheet_splits(tmp_path, label, separator):
    qp.save_sweep(tmp_path / "a.csv", xr.Dataset({"first": ("x", [0.5]), label: ("x", [label])}, {"x": [1]}))
    text = (tmp_path / "a.csv").read_bytes().decode()
    cells = [cell for row in csv.reader(io.StringIO(text, newline=""), delimiter=separator) for cell in row]
    assert not any(cell.lstrip(' \t"').startswith(tuple("=+-@")) for cell in cells)
    assert separator != "," or cells[-1].replace("'", "") == label
