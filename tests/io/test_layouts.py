"""Patterns and layouts in files, and pillars in saved designs and problem files."""

from pathlib import Path

import gdstk
import jax
import numpy as np
import pytest
from PIL import Image
from problems import approx

import qpjax as qp
from qpjax._problem.drawing import wavenumbers_in

FILL = np.array([[1, 1, 1, 0], [1, 0, 1, 0], [1, 1, 1, 0], [0, 0, 0, 1], [0, 1, 0, 0]], float)
WAVE = qp.PlaneWave(polarization="s")


def layer_of(*parts, period=(500.0, 400.0)):
    faces = [qp.Surface.flat(0.0), qp.Surface.flat(-100.0)]
    return qp.Stack.optical(period, 800.0, [1, 1, 1.5], faces, unit="nm", inclusions=parts)


def read(path):
    return qp.Pattern.from_file(1, 2.0, path).fill


def test_tables_arrays_and_pictures_give_one_fill(tmp_path):
    np.savetxt(tmp_path / "a.csv", FILL, delimiter=",")
    np.save(tmp_path / "b.npy", FILL > 0)
    picture = FILL.T[::-1]
    for name, mode in (("c.png", "L"), ("d.bmp", "1"), ("e.png", "RGBA"), ("f.gif", "P")):
        Image.fromarray(np.uint8(255 * picture)).convert(mode).save(tmp_path / name)
    Image.fromarray(np.uint16(65535 * picture)).save(tmp_path / "g.tif")
    for path in tmp_path.iterdir():
        assert read(path) == approx(FILL), path.name


def test_what_is_no_fill_is_refused_with_its_cause(tmp_path):
    np.savetxt(tmp_path / "bytes.csv", 255 * FILL, delimiter=",")
    Image.new("RGB", (4, 4), "red").save(tmp_path / "red.png")
    Image.fromarray(np.uint8(FILL)).save(tmp_path / "dark.png")
    (tmp_path / "text.png").write_text("0,1")
    for name, cause in (
        ("bytes.csv", "holds 255"),
        ("red.png", "colours"),
        ("dark.png", "almost black"),
        ("text.png", "not a picture"),
    ):
        with pytest.raises(ValueError, match=cause):
            read(tmp_path / name)


@pytest.mark.parametrize(
    "parts",
    [
        [qp.Pattern(1, 2.0, FILL)],
        [qp.Pillar(1, 2.0, ellipse=(0, 50, 300, 120), angle_deg=20), qp.Pillar(1, 1.0, rectangle=(480, 50, 90, 60))],
    ],
)
def test_a_layout_comes_back_as_the_same_media(parts, tmp_path):
    stack = layer_of(*parts, period=[[500.0, 0], [100.0, 400.0]])
    qp.save_gds(tmp_path / "a.gds", stack, repeat=(3, 2))
    again = layer_of(*qp.load_gds(tmp_path / "a.gds", 1, 2.0, unit="nm"), period=stack.period)
    points = np.random.default_rng(0).uniform((-500, -500, -90), (500, 500, -10), (4000, 3))
    assert (wavenumbers_in(stack, 1, points) != wavenumbers_in(again, 1, points)).mean() < 1e-3
    assert len(gdstk.read_gds(tmp_path / "a.gds")["array"].get_polygons(layer=255, datatype=0)) == 6


def test_ridges_are_drawn_at_half_their_height(tmp_path):
    ridges = qp.shapes.lamellar(0.2, period=0.5, duty=0.4, wall_deg=70)
    qp.save_gds(tmp_path / "a.gds", qp.Stack.optical(0.5, 0.6, [1, 1.5], [ridges]))
    (stripe,) = qp.load_gds(tmp_path / "a.gds", 1, 1.5)
    assert np.sort(stripe.points[:, 0]) == approx([0.15, 0.15, 0.35, 0.35], abs=1e-4)


def test_layouts_that_leave_a_choice_or_are_damaged_say_so(tmp_path):
    with pytest.raises(ValueError, match="grey pixels"):
        qp.save_gds(tmp_path / "a.gds", layer_of(qp.Pattern(1, 2.0, FILL / 2)))
    qp.save_gds(path := tmp_path / "a.gds", layer_of(*(qp.Pillar(1, n, circle=(100 * n, 0, 40)) for n in (2, 3))))
    with pytest.raises(ValueError, match="gds_layer"):
        qp.load_gds(path, 1, 2.0)
    assert qp.load_gds(path, 1, 3.0, gds_layer=(1, 1))[0].points.mean(axis=0) == approx([0.3, 0], abs=1e-3)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(ValueError, match="cut short"):
        qp.load_gds(path, 1, 2.0, gds_layer=1)


def every_kind():
    parts = [
        qp.Pillar(1, 2 + 0.1j, circle=(0, 0, 50)),
        qp.Pillar(1, 1.7, ellipse=(200, 0, 50, 30), angle_deg=10, taper=0.5),
        qp.Pillar(1, 1.7, rectangle=(200, 200, 50, 30)),
        qp.Pillar(1, 1.7, points=[[0, 100], [50, 100], [0, 200]]),
        qp.Pattern(2, 2.0, FILL / 3),
    ]
    faces = [qp.Surface.flat(z) for z in (0.0, -100.0, -150.0)]
    return qp.Stack.optical((500.0, 400.0), 800.0, [1, 1, 1.2, 1.5], faces, unit="nm", inclusions=parts), WAVE


def test_version_3_of_a_design_opens_whole(tmp_path):
    qp.save_design(tmp_path / "a.json", *every_kind())
    for path in (tmp_path / "a.json", Path(__file__).parent / "stored" / "design-3.json"):
        assert '"version": 3' in path.read_text()
        jax.tree.map(np.testing.assert_array_equal, qp.load_design(path), every_kind())


def test_a_problem_file_states_pillars_and_patterns(tmp_path):
    np.savetxt(tmp_path / "fill.csv", FILL, delimiter=",")
    text = (Path(__file__).parents[2] / "examples" / "silicon-discs.toml").read_text()
    (tmp_path / "a.toml").write_text(text)
    problem = qp.load(tmp_path / "a.toml")
    assert problem.tol == 1e-3 and problem.build(radius=200.0)[0].inclusions[0].circle.tolist() == [0, 0, 200]
    pixels = (
        text[: text.index("[[pillars]]")].replace("radius = 250", "")
        + '[[patterns]]\nlayer = 1\nindex = 2.0\nfile = "fill.csv"\n'
    )
    (tmp_path / "a.toml").write_text(pixels)
    problem = qp.load(tmp_path / "a.toml")
    assert problem.tol == 1e-2 and problem.stack.inclusions[0].fill == approx(FILL)
