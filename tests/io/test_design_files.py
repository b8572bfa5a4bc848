"""Surfaces and whole designs come back from qpjax's own format to the last bit."""

import json

import jax
import numpy as np
import pytest
from fuzzing import damaged

import qpjax as qp

SURFACE = qp.Surface(1 / 3, [(1, 0), (1, -2)], *np.random.default_rng(0).normal(0, 0.02, (2, 2)))
FACES = [SURFACE, qp.Surface.flat(-0.1)]
GLASS = "DATA:\n  - type: formula 1\n    wavelength_range: 0.3 2\n    coefficients: 0 1.1 0.09\n"
MISPLACED = [{"points": [[0, 0]]}, {"material": 0}, {"real": 1, "imag": 1}, {"formula": 5, "coefficients": [2]}]


@pytest.fixture
def designs(tmp_path):
    (tmp_path / "glass.yml").write_text(GLASS)
    (tmp_path / "metal.csv").write_text("wavelength (nm),n,k\n400,0.1,2\n550,0.2,3.3\n700,0.15,4\n")
    glass, metal = (qp.Material.from_file(tmp_path / name) for name in ("glass.yml", "metal.csv"))
    wave = qp.PlaneWave(polar_deg=31, azimuth_deg=7)
    coated = [*FACES, qp.Surface.flat(-1)]
    flats = [qp.Surface.flat(z) for z in (0, -1, -9)]
    crystals = qp.Anisotropic.uniaxial(glass, 1.6, [1, 0, 1]), qp.Anisotropic(np.diag([2, 3, 4 + 1j]))
    return [
        (qp.Stack(1.1, [10, 20 + 1j / 3, 10], FACES, densities=[1, 2, 3]), wave),
        (qp.Stack.acoustic((1, 2), 500, [343, 1480 - 1j], [1.2, 1e3], FACES, backing="rigid"), wave),
        (qp.Stack.optical([[1, 0], [0.5, 0.9]], 0.6, [1, 2 + 0.1j], FACES, "pec"), qp.PlaneWave(polarization=(1, 2j))),
        (qp.Stack.optical(1, 0.6, [1, 1.5, 2], FACES), qp.PlaneWave(polarization="unpolarized")),
        (qp.Stack.optical(900, 600, [glass, metal, 1.7, metal], coated, unit="nm"), qp.PlaneWave(polarization="p")),
        (
            qp.Stack.optical(1, 0.6, [*crystals, 1.5, 1], flats, incoherent=[2]),
            qp.PlaneWave(polarization="s", side="below"),
        ),
        (qp.Stack.acoustic(1, 5, [1, 4, 3, 1], [1, 2, 3, 1], flats, shear_speeds=[None, 2 - 0.1j, 1, None]), wave),
    ]


def assert_identical(tree, expected):
    assert jax.tree.structure(tree) == jax.tree.structure(expected)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), tree, expected)


@pytest.mark.parametrize("surface", FACES)
def test_surfaces(tmp_path, surface):
    surface.to_file(tmp_path / "a.json")
    assert_identical(qp.Surface.from_file(tmp_path / "a.json"), surface)
    with pytest.raises(ValueError, match="Leave out the options"):
        qp.Surface.from_file(tmp_path / "a.json", smooth=0.1)
    with pytest.raises(ValueError, match="Surface.from_file"):
        qp.load_design(tmp_path / "a.json")


def test_designs(tmp_path, designs):
    for design in designs:
        for saved in (design, jax.device_put(design)):
            qp.save_design(tmp_path / "a.json", *saved)
            assert_identical(qp.load_design(tmp_path / "a.json"), design)


def test_a_design_is_saved_in_the_oldest_version_that_can_hold_it(tmp_path, designs):
    stack, flat = designs[3][0], [qp.Surface.flat(z) for z in (0, -9)]
    designs += [
        (stack, qp.PlaneWave(polarization="s", side="below")),
        (qp.Stack(1, [5, 6, 7], flat, incoherent=[1]), qp.PlaneWave()),
        (qp.Stack(1, [5, 6], [qp.Profile([[0, 0], [0.5, 0.1]])]), qp.PlaneWave()),
        (qp.Stack(1, [5, 6, 7], flat, inclusions=[qp.Inclusion(0, 7, circle=(0, 1, 0.1))]), qp.PlaneWave()),
    ]
    for j, design in enumerate(designs):
        qp.save_design(tmp_path / "a.json", *design)
        assert json.loads((tmp_path / "a.json").read_text())["version"] == (1 if j < 5 else 2)


def test_version_1_stays_readable(tmp_path):
    (tmp_path / "a.json").write_text("""{"format": "qpjax.design", "version": 1,
        "stack": {"kind": "optical", "period": 1, "backing": null, "wavelength": 0.5, "unit": "um",
                  "indices": [{"real": 1, "imag": 0}, {"material": 0}]},
        "wave": {"polar_rad": 0.1, "azimuth_rad": 0, "polarization": "s"},
        "interfaces": [{"z": 0, "orders": [[1, 0]], "cos": [0.1], "sin": [0]}],
        "materials": [{"name": "film", "range_um": [0.4, 0.6], "n": {"formula": 5, "coefficients": [1.5]},
                       "k": {"wavelengths_um": [0.4, 0.6], "values": [0.1, 0.3]}}]}""")
    stack, wave = qp.load_design(tmp_path / "a.json")
    np.testing.assert_allclose(stack.wavenumbers, 4 * np.pi * np.array([1, 1.5 + 0.2j]))
    assert (wave.polar_rad, wave.polarization, stack.interfaces[0].height(0, 0)) == (0.1, "s", 0.1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('"version": 1', '"version": 4', "Upgrade"), ("backing", "backin", "backin'"), ("1.1", "NaN", "period")]
    + [('"z": -0.1', '"z": 1, "z": -0.1', "repeated"), ("1.1", "[" * 10**5, "nested")]
    + [('"z": -0.1', '"z": null', r"interfaces\[1\] has null for `z`"), ("scalar", "optical", "the stack is scalar")],
    ids=["version", "key", "NaN", "repeat", "nesting", "null", "kind"],
)
def test_faults_are_named(tmp_path, designs, old, new, message):
    path = tmp_path / "a.json"
    qp.save_design(path, *designs[0])
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        qp.load_design(path)


def test_traced_values_are_refused(tmp_path, designs):
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda design: qp.save_design(tmp_path / "a.json", *design))(designs[0])


def with_one_value_replaced(record):
    yield from (None, True, -1, 1e300, "a", [], {}, [[]], [1, [2]], *MISPLACED)
    if isinstance(record, dict):
        yield from (record | {key: new} for key in record for new in with_one_value_replaced(record[key]))
    elif isinstance(record, list):
        for i in range(min(2, len(record))):
            yield from ([*record[:i], new, *record[i + 1 :]] for new in with_one_value_replaced(record[i]))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("which", [1, 2, 4, 5, 6])
def test_fuzzing_gives_a_design_or_a_value_error(tmp_path, designs, which):
    path = tmp_path / "a.json"
    qp.save_design(path, *designs[which])
    replaced = [json.dumps(record).encode() for record in with_one_value_replaced(json.loads(path.read_text()))]
    for data in [*replaced, *damaged(path.read_bytes(), 150)]:
        path.write_bytes(data)
        try:
            stack, _ = qp.load_design(path)
        except ValueError as error:
            assert path.name in str(error)
        else:
            assert np.isfinite(stack.wavenumbers).all()
