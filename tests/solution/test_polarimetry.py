"""Jones and Mueller matrices, phases, and the same by name in a sweep."""

import csv

import jax
import numpy as np
import pytest
import tmm
from problems import approx, central_difference, solve_wavy

import qpjax as qp

planes = qp.shapes.planes


def film(thickness=0.21, index=2.1 + 0.05j, **wave):
    stack = qp.Stack.optical(1.0, 0.6, [1, index, 1.5], planes([thickness]))
    return stack, qp.PlaneWave(**{"polar_deg": 55, "polarization": "s"} | wave)


def window(thickness=1000.0, incoherent=(1,), **wave):
    stack = qp.Stack.optical(1.0, 0.6, [1, 1.47, 1], planes([thickness]), incoherent=incoherent)
    return stack, qp.PlaneWave(**{"polar_deg": 65, "polarization": "s"} | wave)


@pytest.mark.parametrize("seed", range(5))
def test_a_film_has_the_mueller_matrix_of_its_psi_and_delta(seed):
    thickness, n, k, polar, azimuth = np.random.default_rng(seed).uniform([0.02, 1.2, 0, 5, 0], [1, 4, 0.5, 85, 360])
    solution = qp.solve(*film(thickness, n + 1j * k, polar_deg=polar, azimuth_deg=azimuth, polarization=(1, 0.3j)))
    s, p = (tmm.coh_tmm(one, [1, n + 1j * k, 1.5], [np.inf, thickness, np.inf], np.radians(polar), 0.6) for one in "sp")
    psi, delta = np.arctan(abs(p["r"] / s["r"])), -np.angle(p["r"] / s["r"])
    big_n, c, big_s = np.cos(2 * psi), np.sin(2 * psi) * np.cos(delta), np.sin(2 * psi) * np.sin(delta)
    form = np.array([[1, -big_n, 0, 0], [-big_n, 1, 0, 0], [0, 0, c, big_s], [0, 0, -big_s, c]])
    assert solution.reflected.mueller((0, 0)) == approx((s["R"] + p["R"]) / 2 * form, abs=1e-12)
    assert solution.transmitted.mueller((0, 0))[0, 0] == approx((s["T"] + p["T"]) / 2, abs=1e-12)
    assert solution.reflected.depolarization((0, 0)) == approx(0, abs=1e-12)


def test_a_tilted_crystal_against_pyelli():
    """The numbers are those of pyElli's Solver4x4, over their first. Its V has the other sign, on a film too."""
    crystal = qp.Anisotropic.uniaxial(1.55, 1.75, (0.6, 0.48, 0.64))
    solution = qp.solve(*film(0.4, crystal))
    matrix = solution.reflected.mueller((0, 0))
    expected = [
        [1.0, -0.993012814, 0.017257462, -0.037374825],
        [-0.993695122, 0.998959101, -0.015629319, 0.038694789],
        [-0.018356784, 0.018689688, -0.09819632, -0.050754339],
        [-0.001476387, 0.006059012, 0.051399224, -0.09774682],
    ]
    assert matrix / matrix[0, 0] == approx(expected * np.outer(*2 * [[1, 1, 1, -1]]), abs=1e-8)


@pytest.mark.parametrize("side", ["above", "below"])
def test_an_incoherent_window_gives_the_mean_over_its_thickness(side):
    solution, fringe = (
        qp.solve(*window(side=side, azimuth_deg=20)),
        0.3 / np.sqrt(1.47**2 - np.sin(np.radians(65)) ** 2),
    )
    coherent = [qp.solve(*window(10 + fringe * j / 24, (), side=side, azimuth_deg=20)) for j in range(24)]
    for name in ("reflected", "transmitted"):
        mean = np.mean([getattr(one, name).mueller((0, 0)) for one in coherent], axis=0)
        assert getattr(solution, name).mueller((0, 0)) == approx(mean, abs=1e-10)
    assert solution.psi_deg == approx(15.519434, abs=1e-6) and solution.delta_deg == approx(0, abs=1e-6)
    assert 1e-3 < solution.reflected.depolarization((0, 0)) < 0.1


def test_the_mueller_matrix_has_its_derivative():
    resolution = qp.choose_resolution(*window())
    entry = lambda polar: qp.solve(*window(polar_deg=polar), resolution).reflected.mueller((0, 0))[2, 2]
    assert jax.jit(jax.grad(entry))(65.0) == approx(central_difference(entry, 65.0, 1.0), rel=1e-6)


@pytest.mark.long
def test_the_smooth_basis_is_smooth_through_the_normal_and_holds_the_power():
    polar = np.degrees(np.arcsin(0.9))  # at which order (-1, 0) leaves along the normal
    sides = [
        solve_wavy(True, wavelength=0.9, polar_deg=polar + step, polarization="p").transmitted for step in (-0.1, 0.1)
    ]
    change = lambda basis: abs(np.diff([one.jones((-1, 0), basis=basis) for one in sides], axis=0)).max()
    assert change("xy") < 0.01 and change("sp") > 0.1
    for order in sides[0].orders:
        sp, xy = (abs(sides[0].jones(order, basis=basis, power=True)) ** 2 for basis in ("sp", "xy"))
        assert sp[:, 1].sum() == approx(sides[0].efficiency(order), abs=1e-14) and xy.sum() == approx(sp.sum())
    assert not sides[0].jones((5, 0), power=True).any() and not sides[0].mueller((500, 0)).any()


@pytest.mark.parametrize("side", ["above", "below"])
def test_at_the_normal_x_and_y_do_not_depend_on_the_azimuth(side):
    solution = qp.solve(*film(polar_deg=0, azimuth_deg=70, side=side, polarization=(1, 1j)))
    known = tmm.coh_tmm("s", [1, 2.1 + 0.05j, 1.5][:: 1 if side == "above" else -1], [np.inf, 0.21, np.inf], 0, 0.6)
    assert abs(solution.reflected.jones((0, 0), basis="xy")) == approx(abs(known["r"]) * np.eye(2), abs=1e-12)
    for waves in (solution.reflected, solution.transmitted):
        matrix = waves.jones((0, 0), basis="xy")
        assert matrix == approx(matrix[0, 0] * np.eye(2)) and waves.phase_deg((0, 0)) == approx(
            np.angle(matrix[0, 0], True)
        )
    assert side == "below" or solution.transmitted.phase_deg((0, 0)) == approx(np.angle(known["t"], True))


def test_a_sweep_gives_them_by_name(tmp_path):
    names = ["jones_xy_power", "mueller", "phase"]
    found = qp.sweep(lambda polar: film(polar_deg=polar), {"polar": [10, 55]}, per_order=names, progress=False)
    point, waves = found.sel(polar=55, order_m=0, order_n=0), qp.solve(*film()).transmitted
    jones = point.transmitted_jones_xy_power_real + 1j * point.transmitted_jones_xy_power_imag
    assert jones.values == approx(waves.jones((0, 0), basis="xy", power=True))
    assert point.transmitted_mueller.values == approx(waves.mueller((0, 0)))
    assert point.transmitted_phase_deg.item() == approx(waves.phase_deg((0, 0)))
    qp.save_sweep(tmp_path / "table.csv", found)
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert len(rows) == 2 and float(rows[1]["transmitted_mueller[0 0 U V]"]) == approx(waves.mueller((0, 0))[2, 3])
    with pytest.raises(ValueError, match="The choices are phase"):
        qp.sweep(lambda polar: film(), {"polar": [0]}, per_order=["stokes"])
    with pytest.raises(ValueError, match="keeps no phase"):
        qp.sweep(lambda polar: window(), {"polar": [0]}, per_order=["jones"])


def test_a_resonance_has_a_wavelength_and_a_polarisation():
    poles = qp.resonances(*film(1.0, 3.5, polar_deg=40, azimuth_deg=25), (0.96, 1.04), progress=False)
    assert len(poles) == 2 and all(pole.wavelength == approx(0.6 / pole.frequency_ratio.real) for pole in poles)
    sharper, broader = sorted(poles, key=lambda pole: -pole.q)
    assert sharper.polarization == approx([1, 0], abs=1e-5) and broader.polarization == approx([0, 1], abs=1e-5)
