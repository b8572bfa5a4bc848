"""A list of corners is read as corners, and a scan as a scan."""

import numpy as np
import pandas
import pytest

import qpjax as qp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SLOPED = [(0.2, 0), (0.25, 0.3), (0.75, 0.3), (0.8, 0)]
UPRIGHT = [(0.25, 0), (0.25, 0.3), (0.75, 0.3), (0.75, 0)]
DOVETAIL = [(0.3, 0), (0.2, 0.3), (0.8, 0.3), (0.7, 0)]
SLANTED = [(0.2, 0), (0.3, 0.3), (0.8, 0.3), (0.7, 0)]
NEARLY_EVEN = [(0, 0), (0.3, 0.3), (0.7, 0.3), (1, 0.1)]
TEETH = [((j + x) / 12, z) for j in range(12) for x, z in SLOPED]
ROUNDED = [(0.5 - 0.05 * np.cos(a), 0.05 * np.sin(a)) for a in np.linspace(0, np.pi, 30).tolist()]


@pytest.fixture
def read(tmp_path):
    def read(rows, tolerance=1e-5, header="x (um),z (um)", reader=qp.Profile, **options):
        np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=header, comments="")
        return reader.from_file(tmp_path / "a.csv", tolerance, **options)

    return read


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("corners", [SLOPED, UPRIGHT, DOVETAIL, SLANTED, TEETH, ROUNDED])
def test_a_list_from_end_to_end_gives_its_corners_and_its_period(read, corners, step):
    profile = read([(0, 0), *corners, (1, 0)][::step])
    np.testing.assert_allclose(profile.points, corners, atol=1e-15)
    assert profile.report.period == 1


@pytest.mark.parametrize("tolerance", [None, 1e-3])
@pytest.mark.parametrize("corners", [UPRIGHT, DOVETAIL, SLANTED, [(0, 0), (0.1, 0.2), (0.7, 0.3)], NEARLY_EVEN])
def test_a_list_that_cannot_be_closed_keeps_its_last_row_and_states_no_period(read, corners, tolerance):
    profile = read(corners, tolerance)
    assert profile.points.tolist() == np.array(corners, float).tolist() and profile.report.period is None


def test_a_last_row_that_may_be_a_corner_or_the_end_is_not_guessed_in_silence(read):
    with pytest.raises(ValueError, match="period 0.6, or another corner. Give `period`"):
        read(SLOPED)
    assert [len(read(SLOPED, period=period).points) for period in (0.6, 1)] == [3, 4]
    for peak in (0.5, 0.8):
        with pytest.warns(UserWarning, match="period is taken to be 1"):
            profile = read([(0, 0), (peak, 0.3), (1, 0)])
        assert (profile.points.tolist(), profile.report.period) == ([[0, 0], [peak, 0.3]], 1)


def test_a_few_even_rows_are_a_scan_or_corners_as_the_user_says(read):
    rows = [(0.2, 0), (0.4, 0.3), (0.6, 0.3), (0.8, 0.1)]
    with pytest.warns(UserWarning, match="read as a scan"):
        assert read(rows).report.period == read(rows, corners=False).report.period == pytest.approx(0.8)
    np.testing.assert_allclose(read(rows, corners=True).points, rows)


def test_corners_are_converted_and_stay_where_they_are(read):
    profile = read(np.array([*UPRIGHT, (1.25, 0)]) * [1e3, 1e-3] - [500, 0], header="x (nm),z (mm)")
    np.testing.assert_allclose(profile.points, np.array(UPRIGHT) - [0.5, 0], atol=1e-15)
    assert profile.report.period == pytest.approx(1)


@pytest.mark.parametrize("seed", range(20))
def test_a_scan_with_uneven_steps_is_still_a_scan_and_no_row_is_further_off_than_the_tolerance(read, seed):
    random = np.random.default_rng(seed)
    count = random.integers(100, 600)
    x = np.sort(random.random(count)) if seed % 2 else (np.arange(count) + random.uniform(0, 0.7, count)) / count
    x -= x[0]
    z = np.interp(x, *np.transpose(SLOPED)) + (seed % 3) * random.uniform(-1e-3, 1e-3, count)
    profile = read(np.column_stack([x, z]), 5e-3)
    assert profile.report.period == pytest.approx(x[-1] + 1 / count, abs=0.6 / count) and len(profile.points) < 9
    line = np.linspace(0, 1, 20_000)
    line = line + 1j * np.interp(line, *profile.points.T, period=profile.report.period)
    assert abs((x + 1j * z)[:, None] - line).min(axis=1).max() < 5.2e-3  # with half a step along `line`


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([*UPRIGHT, UPRIGHT[0]], {}, "outline of a rod"),
        ([(0, 0), (0, np.nan), (1, 1)], {}, "corner 2 has no height"),
        (UPRIGHT, {"level": True}, "corners=False"),
        (UPRIGHT, {"corners": False}, "rise or fall"),
        (UPRIGHT, {"outline": "top"}, "no column of outlines"),
        (SLOPED, {"corners": False, "period": 1}, "give `size`"),
        (SLOPED, {"reader": qp.Surface, "tolerance": 3}, "Profile.from_file"),
        ([(0, 1), *UPRIGHT], {"header": ""}, "may number the columns"),
        ([(x, x % 7) for x in [*range(40), 39, *range(40, 80)]], {}, "rise or fall.*corners=True"),
    ],
)
def test_what_cannot_be_told_is_refused(read, rows, options, message):
    with pytest.raises(ValueError, match=message):
        read(rows, **options)


@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "columns": ["x", "z", "outline"]}])
def test_saved_polygons_are_read_again(tmp_path, form):
    path, ridges, teeth = tmp_path / "a.csv", qp.Profile(DOVETAIL), qp.Profile([(0.1, -1), (0.6, -0.8)])

    def save(*faces):
        rod = qp.Inclusion(0, 4, circle=(0, 2, 0.1))
        qp.save_polygons(path, qp.Stack(1.5, range(5, 6 + len(faces)), faces, inclusions=[rod]))
        pandas.read_csv(path).to_csv(path, index=False, **form)

    save(qp.Surface.flat(1), ridges)
    profile = qp.Profile.from_file(path)
    assert profile.points.tolist() == ridges.points.tolist() and profile.report.period == pytest.approx(1.5)
    save(ridges, teeth)
    assert qp.Profile.from_file(path, 1e-3, outline="interface_1").points.tolist() == teeth.points.tolist()
    with pytest.raises(ValueError, match="interface_0, interface_1, inclusion_0. Name one"):
        qp.Profile.from_file(path)
    save(qp.shapes.sinusoid(0.1))
    surface = qp.Surface.from_file(path, 2)
    assert (surface.height(0, 0), surface.report.period) == pytest.approx((0.1, 1.5), abs=1e-12)


def test_a_problem_file_reads_a_list_of_corners(read, tmp_path):
    read(SLOPED, period=1)
    (tmp_path / "a.toml").write_text(
        'version = 1\nunit = "um"\nstack = { kind = "scalar" }\nlayers = [{ wavenumber = 5 }, { wavenumber = 6 }]\n'
        'interfaces = [{ shape = "profile", file = "a.csv", period = 1.0 }]'
    )
    stack = qp.load(tmp_path / "a.toml").stack
    np.testing.assert_allclose(stack.interfaces[0].points, SLOPED)
    assert stack.period == 1
