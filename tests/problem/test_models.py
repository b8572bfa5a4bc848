"""Materials by name, from arrays and from models."""

from pathlib import Path

import jax
import numpy as np
import pytest
from problems import approx, central_difference
from scipy.integrate import quad

import qpjax as qp
from qpjax._io.materials.library import library

EV = 1.2398419843320026
M = qp.Material


def test_named_materials_have_their_handbook_indices_and_are_in_the_manual():
    known = {"SiO2": 1.4585, "BK7": 1.5168, "Al2O3": 1.7682, "MgF2": 1.3777, "CaF2": 1.4338, "H2O": 1.332, "PMMA": 1.49}
    for name, n in known.items():
        assert M.named(name).index(wavelength_um=0.5876).real == approx(n, abs=3e-3)
    manual = (Path(__file__).parents[2] / "docs" / "materials.md").read_text(encoding="utf-8")
    for name in library():
        material = M.named(name)
        assert f"`{name}`" in manual and material.source in manual
        assert (material.index(wavelength_um=np.geomspace(*material.range_um, 50)).imag >= 0).all()
    with pytest.raises(ValueError, match="The choices are SiO2"):
        M.named("glass")


@pytest.mark.parametrize("seed", range(6))
def test_tauc_lorentz_is_the_integral_of_kramers_and_kronig(seed):
    gap, strength, above, share, energy = np.random.default_rng(seed).uniform(
        [0.5, 20, 0.3, 0.05, 0.6], [4, 250, 4, 1.5, 6]
    )
    centre, width = gap + above, share * (gap + above)
    loss = lambda e: strength * centre * width * (e - gap) ** 2 / e / ((e**2 - centre**2) ** 2 + (width * e) ** 2)
    near = quad(lambda e: e * loss(e) / (e + energy), gap, 50, weight="cauchy", wvar=energy, limit=500)[0]
    far = quad(lambda e: e * loss(e) / (e**2 - energy**2), 50, np.inf)[0]
    material = M.tauc_lorentz(1.2, gap, [(strength, centre, width)])
    index = material.index(wavelength_um=EV / energy)
    assert index**2 == approx(1.2 + 2 / np.pi * (near + far) + 1j * loss(energy) * (energy > gap), rel=1e-7)
    assert material._index(np.asarray(EV / energy * (1 + 1e-9j))) == approx(index, rel=1e-6)  # as a pole needs it


MODELS = {
    "cauchy": (lambda x: M.cauchy(x, 0.01, 1e-4), 1.5 + 0.01 / 0.25 + 1e-4 / 0.0625),
    "sellmeier": (lambda x: M.sellmeier([x, 0.9], [0.01, 100]), (1 + 1.5 * 0.25 / 0.24 - 0.9 * 0.25 / 99.75) ** 0.5),
    "drude_lorentz": (
        lambda x: M.drude_lorentz(x, 9, 0.07, [(1.1, 3, 0.5)]),
        (1.5 - 81 / (4 * EV**2 + 0.14j * EV) + 9.9 / (9 - 4 * EV**2 - 1j * EV)) ** 0.5,
    ),
    "tauc_lorentz": (lambda x: M.tauc_lorentz(1, x, [(120, 3.5, 2.4)]), None),
    "table": (lambda x: M.table([0.7, 0.4, 0.45, 0.6], [1.42, 1.6, x, 1.45], [0, 0.1 * x, 0.05, 0.01]), None),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_model_has_its_value_and_its_derivative_and_is_saved(name, tmp_path):
    make, expected = MODELS[name]
    index = lambda x: make(x).index(wavelength_um=0.5)
    assert expected is None or index(1.5) == approx(expected)
    value, slope = jax.jit(lambda x: jax.jvp(index, (x,), (1.0,)))(1.5)
    assert value == approx(index(1.5), rel=1e-13) and slope == approx(central_difference(index, 1.5, 1.0), rel=1e-6)
    stack = qp.Stack.optical(1.0, 0.5, [1, make(1.5)], qp.shapes.planes([]))
    qp.save_design(tmp_path / "design.json", stack, qp.PlaneWave(polarization="s"))
    assert qp.load_design(tmp_path / "design.json")[0].wavenumbers.tolist() == stack.wavenumbers.tolist()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: M.table([0.4, 0.4], [1, 2]), "none twice"),
        (lambda: M.table([0.4, 0.5], [1, 2, 3]), "one for each wavelength"),
        (lambda: M.table([0.4, 0.5], 1.5, -0.1), "loss is n"),
        (lambda: M.sellmeier([1, 2], [0.01]), "one of each"),
        (lambda: M.drude_lorentz(1, 9, -0.1), "gain"),
        (lambda: M.drude_lorentz(1, 9, 0.1).lossless(), "part of its formula"),
        (lambda: M.tauc_lorentz(1, 1.5, [(100, 1, 3)]), "between 0 and 2"),
        (lambda: M.cauchy(1.5, range_um=(0.4, 0.8)).index(wavelength_um=1.0), "outside the range"),
    ],
)
def test_bad_models_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("names", ["eps1,eps2", "Re(epsilon),Im(epsilon)", "ε',ε''", "eps_real,eps_imag", "e1,e2"])
def test_a_table_of_the_permittivity(names, tmp_path):
    (path := tmp_path / "gold.csv").write_text(
        f"wavelength (nm),{names}\n500,-2.5,3.6\n600,-9.4,1.5\n", encoding="utf-8"
    )
    assert M.from_file(path).index(wavelength_um=0.6) ** 2 == approx(-9.4 + 1.5j)


@pytest.mark.long
def test_a_fit_recovers_a_cauchy_film():
    truth, wavelengths = {"thickness": 0.32, "a": 1.62, "b": 0.006}, np.linspace(0.4, 0.9, 12)

    def build(p):
        indices, faces = [1, M.cauchy(p["a"], p["b"]), 3.9 + 0.02j], qp.shapes.planes([p["thickness"]])
        return [
            (qp.Stack.optical(1.0, w, indices, faces), qp.PlaneWave(polar_deg=65, polarization="s"))
            for w in wavelengths
        ]

    entries = lambda solutions: [
        one.reflected.mueller((0, 0))[np.array([0, 2, 2]), np.array([1, 2, 3])] for one in solutions
    ]
    data = np.array(entries([qp.solve(*one) for one in build(truth)])) + np.random.default_rng(0).normal(
        0, 1e-3, (12, 3)
    )
    residuals = lambda solutions, _: [(a - b) / 1e-3 for a, b in zip(entries(solutions), data)]
    fit = qp.design.fit(build, residuals, {"thickness": 0.3, "a": 1.6, "b": 0.0}, absolute_sigma=True, progress=False)
    assert all(abs(fit.params[key] - truth[key]) < 3 * fit.standard_errors[key] < 0.1 * truth[key] for key in truth)
