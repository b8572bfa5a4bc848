"""The problems that are measured, and their answers by other methods."""

import json
from functools import cache
from pathlib import Path

import jax
import numpy as np

import qpjax as qp

Problem = tuple[qp.Stack, qp.PlaneWave]
SIDES = ("reflected", "transmitted")


def egg_box(height: float, z: float = 0.0) -> qp.Surface:
    """Return the paper's surface, z + height sin(2 pi x) cos(2 pi y)."""
    return qp.Surface(z, [(1, 1), (1, -1)], [0.0, 0.0], [height / 2, height / 2])


def egg_stack(wavenumbers: object, count: int, height: float = 0.2) -> qp.Stack:
    """Return `count` egg boxes a period apart. The wavenumbers repeat as often as they must."""
    return qp.Stack(1.0, np.resize(wavenumbers, count + 1), [egg_box(height, -i) for i in range(count)])


def table(count: int, wavenumbers: object = (10, 20), height: float = 0.2) -> Problem:
    """Return a row of the paper's Table 1, or a stack like it."""
    return egg_stack(wavenumbers, count, height), qp.PlaneWave(polar_deg=30, azimuth_deg=45)


def two_layer(height: float) -> Problem:
    return egg_stack((8, 16), 1, height), qp.PlaneWave(polar_deg=30)


def hundred_and_one() -> Problem:
    return table(100, np.random.default_rng(2022).uniform(8, 20, 101).round(3))


def eleven_layers(flat: bool) -> Problem:
    stack = egg_stack((2 * np.pi, 4 * np.pi), 10)
    if flat:
        stack = qp.Stack(1.0, stack.wavenumbers, [qp.Surface.flat(-i) for i in range(10)])
    return stack, qp.PlaneWave()


def ridges() -> Problem:
    upper = qp.Surface(0.0, [(1, 0), (2, 0)], [0.15, 0.0], [0.0, 0.04])
    lower = qp.Surface(-0.6, [(1, 0), (3, 0)], [0.05, 0.015], [0.1, 0.0])
    return qp.Stack(1.0, [7.0, 14.0, 10.15], [upper, lower]), qp.PlaneWave(polar_rad=0.4)


def thin_coatings() -> Problem:
    faces = [egg_box(0.15, z) for z in (0, -0.05, -0.07)]
    return qp.Stack(1.0, [7, 14, 9, 11], faces), qp.PlaneWave(polar_rad=0.4, azimuth_rad=0.5)


def on_mirror() -> Problem:
    """Return the first row of Table 1, on 40 flat quarter-wave layers."""
    mirror = np.resize([14.0, 20.0], 40)
    flats = [qp.Surface.flat(-z) for z in np.cumsum([0.7, *(np.pi / 2 / mirror)])]
    return qp.Stack(1.0, [10, 20, *mirror, 10], [egg_box(0.2), *flats]), table(1)[1]


def dielectric_crossed() -> Problem:
    face = qp.Surface(0.0, [(1, 0), (0, 1)], [0.075, 0.0], [0.0, 0.075])
    wave = qp.PlaneWave(polar_rad=0.5, azimuth_rad=0.6, polarization="s")
    return qp.Stack.optical(1.0, 0.8, [1.0, 1.5], [face]), wave


def diffuser(width: int, is_light: bool = False) -> Problem:
    """Return a random surface on glass, in a cell a little over `width` wavelengths square.

    At every width its finest ripples are two wavelengths long, and the root mean square of its slope is 0.3.
    """
    period, reach = width + 0.3, range(-width // 2, width // 2 + 1)
    orders = [(m, n) for m in reach for n in reach if (m, n) > (0, 0) and np.hypot(m, n) <= width / 2]
    terms = np.random.default_rng(width).normal(size=(2, len(orders)))
    terms *= 0.3 / np.sqrt((terms**2 * (2 * np.pi / period) ** 2 * np.sum(np.square(orders), axis=1)).sum() / 2)
    faces, angles = [qp.Surface(0.0, orders, *terms)], {"polar_deg": 10, "azimuth_deg": 30}
    if is_light:
        return qp.Stack.optical(period, 1.0, [1, 1.46], faces), qp.PlaneWave(polarization="s", **angles)
    return qp.Stack(period, 2 * np.pi * np.array([1, 1.46]), faces), qp.PlaneWave(**angles)


def grating(name: str) -> Problem:
    """Return one of three gratings with corners. Lengths are in micrometres, and the name ends in the polarisation."""
    period, wavelength, index, polar_deg, corners = {
        "lamellar_metal_p": (1.0, 1.0, 0.22 + 6.71j, 30, [[0.25, 0], [0.25, 1], [0.75, 1], [0.75, 0]]),
        "slanted_coupler_s": (0.38, 0.52, 1.9, 5, [[0, 0], [0.25, 0.3], [0.44, 0.3], [0.19, 0]]),
        "blazed_aluminium_p": (5 / 6, 0.5, 0.77 + 6.08j, 19, [[0, 0], [0.757980018454, 0.238990181813]]),
    }[name]
    stack = qp.Stack.optical(period, wavelength, [1, index], [qp.Profile(corners)])
    return stack, qp.PlaneWave(polar_deg=polar_deg, polarization=name[-1])


def as_light(problem: Problem) -> Problem:
    """Return the optical problem with the same shapes and wavenumbers."""
    (stack, wave), k = problem, np.asarray(problem[0].wavenumbers)
    wave = qp.PlaneWave(polar_rad=wave.polar_rad, azimuth_rad=wave.azimuth_rad, polarization="unpolarized")
    return qp.Stack.optical(stack.period, 2 * np.pi / k[0].real, k / k[0], stack.interfaces), wave


def toy(problem: Problem) -> Problem:
    """Return one pair of shallow ridges to stand for any scalar stack, so that all share a compilation."""
    faces = [qp.Surface(z, [(1, 0)], [0.03], [0.02]) for z in (0, -1)]
    return qp.Stack(1.0, [2.0, 3.0, 2.0], faces), problem[1]


@cache
def _references() -> dict:
    return json.loads(Path(__file__).with_name("references.json").read_text(encoding="utf-8"))["cases"]


def reference(name: str) -> dict[tuple[str, int, int], complex]:
    """Return each open order's amplitude, or for light its efficiency."""
    return {(side, m, n): complex(*value) for side in SIDES for m, n, *value in _references()[name][side]}


def fresnel(problem: Problem) -> dict[tuple[str, int, int], complex]:
    """Return what `reference` does, for one level interface at z = 0."""
    k = np.asarray(problem[0].wavenumbers)
    above, below = np.sqrt(k**2 - (k[0] * np.sin(float(problem[1].polar_rad))) ** 2)
    reflection = (above - below) / (above + below)
    return dict.fromkeys(reference("two_layer"), 0j) | {(SIDES[0], 0, 0): reflection, (SIDES[1], 0, 0): 1 + reflection}


def error(solution: qp.Solution, wanted: dict[tuple[str, int, int], complex], of: str = "amplitude") -> float:
    """Return the largest error in the `amplitude` or the `efficiency` of an open order."""
    sides = {side: jax.device_get(getattr(solution, side)) for side in SIDES}
    return max(abs(complex(getattr(sides[side], of)((m, n))) - value) for (side, m, n), value in wanted.items())
