"""Files that earlier releases wrote still open. Each file in stored/ has its format's version in its name."""

import shutil
from pathlib import Path

import numpy as np
import optax
import pytest
import xarray as xr

import qpjax as qp

STORED = Path(__file__).with_name("stored")
AXES = {"depth": [0.1, 0.2]}


def film(depth):
    faces = [qp.Surface.flat(0.0), qp.Surface.flat(-depth)]
    return qp.Stack.optical(1.0, 0.8, [1.0, 2 + 0.5j, 1.0], faces), qp.PlaneWave(polarization="s")


def ridges(depth):
    return qp.Stack(1.0, [8.0, 12.0], [qp.Surface(0.0, [(1, 0)], [depth])]), qp.PlaneWave(polar_deg=10)


def design(path, steps):
    options = {"optimizer": optax.adam(0.01), "tol": 1e-4, "checkpoint": path, "progress": False}
    return qp.design.run(ridges, lambda solution, _: solution.reflectance, 0.05, steps=steps, **options)


@pytest.mark.parametrize("version", [1, 2])
def test_a_design_goes_on_from_its_checkpoint(version, tmp_path):
    resumed = design(shutil.copy(STORED / f"design-checkpoint-{version}.npz", tmp_path), 4)
    np.testing.assert_allclose(resumed.history["value"], design(None, 4).history["value"], atol=1e-5)


def test_a_sweep_opens_from_its_checkpoint_and_its_netcdf(tmp_path):
    checkpoint = shutil.copy(STORED / "sweep-checkpoint-1.jsonl", tmp_path)
    expected = [qp.solve(*film(depth)).reflectance for depth in AXES["depth"]]
    for data in (qp.sweep(film, AXES, checkpoint=checkpoint, progress=False), xr.load_dataset(STORED / "sweep-1.nc")):
        np.testing.assert_allclose(data.reflectance, expected, atol=1e-12)


def test_a_saved_design_and_a_saved_surface_open():
    stack, wave = qp.load_design(STORED / "design-1.json")
    assert (stack.wavenumbers.tolist(), float(wave.polar_rad)) == ([8, 12], np.radians(10))
    for face in (stack.interfaces[0], qp.Surface.from_file(STORED / "surface-1.json")):
        assert (face.orders, face.cos.tolist()) == (((1, 0),), [0.05])


def test_a_design_with_all_that_version_2_added_and_a_saved_profile_open():
    stack, wave = qp.load_design(STORED / "design-2.json")
    assert (wave.side, stack.incoherent, complex(stack.indices[2].extraordinary)) == ("below", (3,), 1.6)
    assert stack.interfaces[0].points.tolist() == [[0, 0], [0.5, 0.25]]
    assert (complex(stack.inclusions[0].medium), stack.inclusions[0].circle.tolist()) == (2 + 0.5j, [0, 1, 0.25])
    np.testing.assert_allclose(qp.Profile.from_file(STORED / "profile-1.json").points, [[0, 0], [1, 3**-0.5]])
