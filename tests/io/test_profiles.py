"""Profiles and rods in files."""

import csv

import jax
import numpy as np
import pytest

import qpjax as qp
from qpjax._io.stored.identity import digest_of

TRAPEZOID = qp.shapes.lamellar(0.2, period=1.5, duty=0.4, wall_deg=70)
PROBLEM = """
version = 1
unit = "nm"
parameters = { depth = 200 }
stack = { kind = "optical", period = 800 }
wave = { wavelength = 633, polarization = "p" }
layers = [{ index = 1 }, { index = 2, thickness = 30 }, { index = 1.5 }, { index = 1.4 }]
inclusions = [{ layer = 2, index = "0.2+3i", circle = [0, -100, 40] }]

[[interfaces]]
shape = "coating"
wall_thickness = 10

[[interfaces]]
shape = "lamellar"
depth = "depth"

[[interfaces]]
shape = "profile"
points = [[0, -300], [500, -250]]
"""


def scan(path, noise=0.0):
    x = np.arange(600) * 1.5 / 600
    z = np.interp(x, *TRAPEZOID.points.T, period=1.5) + noise * np.random.default_rng(0).uniform(-1, 1, len(x))
    np.savetxt(path, 1e3 * np.column_stack([x, z]), delimiter=",", header="x (nm),z (nm)", comments="")
    return path


def leaves(tree):
    return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(tree)]


def with_rods():
    rods = [
        qp.Inclusion(0, 3 + 0.1j, circle=(0, 1, 0.1), density=2),
        qp.Inclusion(1, 4, points=[[0, -1], [1, -1], [0, -2]]),
    ]
    return qp.Stack(1.5, [5, 6], [TRAPEZOID], inclusions=rods), qp.PlaneWave()


def test_a_noisy_line_scan_gives_its_few_corners(tmp_path):
    profile = qp.Profile.from_file(scan(tmp_path / "scan.csv", noise=0.001), 0.004)
    np.testing.assert_allclose(profile.points, TRAPEZOID.points, atol=0.005)
    assert profile.report.period == pytest.approx(1.5) and 0.001 < profile.report.changes["tolerance"] <= 0.004


@pytest.mark.parametrize("seed", range(5))
def test_no_sample_is_further_off_than_the_tolerance(seed, tmp_path):
    z = np.fft.irfft(np.random.default_rng(seed).normal(size=8), 300) * 3
    np.savetxt(tmp_path / "scan.txt", z)
    profile = qp.Profile.from_file(tmp_path / "scan.txt", 0.002, size=30.0)
    assert abs(np.interp(np.arange(300) / 10, *profile.points.T, period=30) - z).max() < 0.00202
    assert len(profile.points) < 100


def test_a_scan_that_cannot_be_a_profile_is_named(tmp_path):
    np.savetxt(tmp_path / "map.txt", np.sin(np.arange(64).reshape(8, 8) ** 2))
    np.savetxt(tmp_path / "heights.txt", np.cos(np.arange(8) * np.pi / 4))
    np.savetxt(tmp_path / "noise.txt", np.random.default_rng(0).normal(size=3000))
    for name, options, message in [
        ("heights.txt", {}, "tolerance=0.002"),
        ("heights.txt", {"tolerance": 0.1}, "`size`"),
        ("map.txt", {"tolerance": 0.1, "size": 1.0, "periodic": "mirror"}, "height map"),
        ("noise.txt", {"tolerance": 1e-6, "size": 3000.0}, "limit of 1,000"),
    ]:
        with pytest.raises(ValueError, match=message):
            qp.Profile.from_file(tmp_path / name, **options)


def test_a_profile_and_a_design_are_saved_without_loss(tmp_path):
    TRAPEZOID.to_file(tmp_path / "profile.json")
    assert leaves(qp.Profile.from_file(tmp_path / "profile.json")) == leaves(TRAPEZOID)
    with pytest.raises(ValueError, match="Profile.from_file"):
        qp.Surface.from_file(tmp_path / "profile.json")
    (tmp_path / "metal.csv").write_text("wavelength (um),n,k\n0.5,0.2,3\n0.9,0.3,5\n")
    wire = qp.Inclusion(0, qp.Material.from_file(tmp_path / "metal.csv"), circle=(0, 1, 0.1))
    optical = (
        qp.Stack.optical(1.5, 0.7, [1, 1.5], [qp.Surface.flat()], inclusions=[wire]),
        qp.PlaneWave(polarization="s"),
    )
    for problem in (with_rods(), optical):
        qp.save_design(tmp_path / "design.json", *problem)
        loaded = qp.load_design(tmp_path / "design.json")
        assert leaves(loaded) == leaves(problem) and jax.tree.structure(loaded) == jax.tree.structure(problem)


def test_checkpoints_tell_which_interface_is_the_profile():
    first, second = (qp.Stack(1.5, [5, 6, 7], [TRAPEZOID, qp.Surface.flat(-1)]) for _ in range(2))
    second = second._replace(_faces=second._faces._replace(has_profile=(False, True)))
    assert digest_of(first) != digest_of(second)


def test_polygons_are_exported(tmp_path):
    stack = with_rods()[0]
    qp.save_polygons(tmp_path / "shapes.csv", stack)
    rows = list(csv.DictReader((tmp_path / "shapes.csv").read_text().splitlines()))
    outline = lambda name: np.array([[float(row["x"]), float(row["z"])] for row in rows if row["outline"] == name])
    assert outline("interface_0").tolist() == [*TRAPEZOID.points.tolist(), (TRAPEZOID.points[0] + [1.5, 0]).tolist()]
    np.testing.assert_allclose(np.hypot(*(outline("inclusion_0") - [0, 1]).T), 0.1)
    qp.save_polygons(tmp_path / "shapes.dxf", stack)
    words = (tmp_path / "shapes.dxf").read_text().split()
    entities = [value for code, value in zip(words[::2], words[1::2]) if code == "0"]
    assert [entities.count(name) for name in ("POLYLINE", "VERTEX", "CIRCLE", "EOF")] == [2, 8, 1, 1]
    with pytest.raises(ValueError, match="varies along y"):
        qp.save_polygons(tmp_path / "shapes.csv", qp.Stack(1.0, [5, 6], [qp.shapes.egg_box(0.1)]))


def test_a_problem_file_states_profiles_coatings_and_rods(tmp_path):
    (tmp_path / "grating.toml").write_text(PROBLEM)
    stack = qp.load(tmp_path / "grating.toml").build(depth=150)[0]
    coat, ridges, lowest = (face.points.tolist() for face in stack.interfaces)
    assert ridges == [[200, 0], [200, 150], [600, 150], [600, 0]] and lowest == [[0, -300], [500, -250]]
    np.testing.assert_allclose(coat, [[190, 30], [190, 180], [610, 180], [610, 30]])
    assert (stack.inclusions[0].layer, complex(stack.inclusions[0].medium)) == (2, 0.2 + 3j)
    scan(tmp_path / "scan.csv")
    measured = PROBLEM.replace("period = 800", "period = 1500").replace('"depth"\n', '"depth"\nduty = 0.3\n')
    (tmp_path / "measured.toml").write_text(measured.split("points")[0] + 'file = "scan.csv"\ntolerance = 3\nz = -500')
    problem = qp.load(tmp_path / "measured.toml")
    np.testing.assert_allclose(problem.stack.interfaces[2].points, 1e3 * TRAPEZOID.points - [0, 500], atol=3)
    assert "tolerance moved" in problem.notes[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('depth = "depth"', 'depth = "depth"\nz = 0', "uppermost coating"),
        ('"lamellar"\ndepth', '"sinusoid"\namplitude', "needs a profile"),
        ("circle =", "radius =", "no such key"),
        ("-100, 40", "-10, 40", "leaves layer 2"),
    ],
)
def test_a_mistake_in_a_problem_file_is_named(old, new, message, tmp_path):
    (tmp_path / "grating.toml").write_text(PROBLEM.replace(old, new))
    with pytest.raises(ValueError, match=message):
        qp.load(tmp_path / "grating.toml")
