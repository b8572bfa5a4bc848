"""Test the error estimate on seeded random stacks, against much finer solves.

    python benchmarks/random_stacks.py [FAMILY ...]

The stacks of a family share their structure, so that each resolution compiles once for all of them.
"""

import json
import sys
from collections.abc import Callable, Iterator

import jax
import numpy as np

import qpjax as qp

CROSSED = [(1, 0), (0, 1), (1, 1)]
EGG = [(1, 1), (1, -1)]
RIDGES = [(1, 0), (2, 0), (3, 0)]
Problem = tuple[qp.Stack, qp.PlaneWave]


def surface(rng: np.random.Generator, z: float, orders: list, slope: float, lattice: object = 1.0) -> qp.Surface:
    """Return a random surface whose slope is at most `slope`, and not much less."""
    lattice = np.asarray(lattice) if np.ndim(lattice) == 2 else np.eye(2) * lattice
    waves = np.linalg.norm(2 * np.pi * np.array(orders) @ np.linalg.inv(lattice).T, axis=1)
    cos, sin = rng.normal(size=(2, len(orders))) / waves**2
    scale = slope / (np.hypot(cos, sin) * waves).sum()
    return qp.Surface(z, orders, scale * cos, scale * sin)


def wave(rng: np.random.Generator, polarization: str | None = None) -> qp.PlaneWave:
    return qp.PlaneWave(polar_deg=rng.uniform(-75, 75), azimuth_deg=rng.uniform(0, 360), polarization=polarization)


def scalar(
    rng: np.random.Generator, faces: list, period: object = 1.0, top: float = 7, backing: str | None = None
) -> Problem:
    """Return a stack of random fluids, of which about a third absorb."""
    count = len(faces) + (backing is None)
    k = top * rng.uniform(0.5, 1.3, count) + 1j * rng.uniform(0, 1, count) * (rng.random(count) < 0.35) * (
        np.arange(count) > 0
    )
    densities = np.exp(rng.normal(size=count) * rng.integers(2))
    return qp.Stack(period, k, faces, densities, backing), wave(rng)


def steep(rng: np.random.Generator) -> Problem:
    return scalar(rng, [surface(rng, 0, EGG, rng.uniform(1, 3))])


def lossy_pair(rng: np.random.Generator) -> Problem:
    return scalar(rng, [surface(rng, z, CROSSED, rng.uniform(0.2, 1)) for z in (0, -rng.uniform(0.4, 1))])


def coating(rng: np.random.Generator) -> Problem:
    face = surface(rng, 0, EGG, rng.uniform(0.4, 1))
    return scalar(rng, [face, face.shifted(-np.exp(rng.uniform(np.log(0.002), np.log(0.1))))])


def pinch(rng: np.random.Generator) -> Problem:
    """Ridges whose gap narrows, in places, to as little as 1/500 of a period."""
    upper, lower = (surface(rng, 0, RIDGES, rng.uniform(0.3, 0.9)) for _ in range(2))
    s = np.linspace(0, 1, 4001)
    touch = float(np.min(upper.height(s, 0.0) - lower.height(s, 0.0)))
    return scalar(rng, [upper, lower.shifted(touch - np.exp(rng.uniform(np.log(0.002), np.log(0.05))))])


def thick(rng: np.random.Generator) -> Problem:
    return scalar(rng, [surface(rng, z, EGG, rng.uniform(0.3, 1)) for z in (0, -(10 ** rng.uniform(0, 4)))])


def hexagonal(rng: np.random.Generator) -> Problem:
    lattice = [[1, 0], [0.5, np.sqrt(0.75)]]
    return scalar(rng, [surface(rng, 0, CROSSED, rng.uniform(0.3, 1.2), lattice)], lattice)


def long_cell(rng: np.random.Generator) -> Problem:
    lattice = [[1, 0], [rng.uniform(-0.02, 0.02), rng.uniform(0.25, 0.28)]]
    return scalar(rng, [surface(rng, 0, CROSSED, rng.uniform(0.3, 0.9), lattice)], lattice)


def absorber(rng: np.random.Generator) -> Problem:
    k = rng.uniform(40, 150) * np.exp(1j * rng.uniform(0.8, np.pi / 2))
    return qp.Stack(1.0, [rng.uniform(3, 8), k], [surface(rng, 0, CROSSED, rng.uniform(0.3, 0.9))]), wave(rng)


def wall(rng: np.random.Generator) -> Problem:
    faces = [qp.Surface.flat(rng.uniform(0.2, 0.8)), surface(rng, 0, CROSSED, rng.uniform(0.3, 0.9))]
    return scalar(rng, faces, backing="rigid")


def mirror(rng: np.random.Generator) -> Problem:
    flats = [qp.Surface.flat(-z) for z in 0.15 + np.cumsum(rng.uniform(0.02, 0.4, 6))]
    return scalar(rng, [surface(rng, 0, RIDGES, rng.uniform(0.3, 0.9)), *flats], backing="soft")


def rough(rng: np.random.Generator) -> Problem:
    orders = [(m, n) for m in range(9) for n in range(-8, 9) if (m, n) > (0, 0) and m * m + n * n <= 65]
    return scalar(rng, [surface(rng, 0, orders, rng.uniform(0.5, 1.5))])


def wide(rng: np.random.Generator) -> Problem:
    return scalar(rng, [surface(rng, 0, RIDGES, rng.uniform(0.2, 0.7))], top=34)


def near_anomaly(rng: np.random.Generator) -> Problem:
    """One layer's first order is between a part in ten and a part in 1e9 from grazing."""
    k, polar = rng.uniform(4, 8, 3), rng.uniform(0, 0.3)
    offset, layer = 1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-9, -1), rng.integers(3)
    k[layer] = offset * (2 * np.pi - k[0] * np.sin(polar) if layer else 2 * np.pi / (1 + np.sin(polar)))
    faces = [surface(rng, z, CROSSED, rng.uniform(0.2, 1)) for z in (0, -rng.uniform(0.4, 1))]
    return qp.Stack(1.0, k, faces, np.exp(rng.normal(size=3))), qp.PlaneWave(polar_rad=polar)


def light(rng: np.random.Generator) -> Problem:
    """A dielectric or a metal, on a cell from 1/100 of a wavelength to more than one."""
    index = rng.uniform(1.2, 2) if rng.random() < 0.5 else rng.uniform(0.05, 0.5) + 1j * rng.uniform(1.5, 4)
    wavelength = rng.uniform(0.9, 2) if rng.random() < 0.7 else 10 ** rng.uniform(0.3, 2)
    face = surface(rng, 0, CROSSED, rng.uniform(0.3, 0.9))
    return qp.Stack.optical(1.0, wavelength, [1, index], [face]), wave(rng, "p")


def near_zero(rng: np.random.Generator) -> Problem:
    """Ridges over a flat film whose permittivity is between 1e-14 and 1e-2."""
    index = 10 ** rng.uniform(-7, -1) * np.exp(1j * rng.uniform(0, np.pi / 2))
    faces = [surface(rng, 0, RIDGES, rng.uniform(0.2, 0.6)), *map(qp.Surface.flat, [-0.2, -rng.uniform(0.22, 0.6)])]
    return qp.Stack.optical(1.0, rng.uniform(0.5, 1.5), [1, 1.5, index, 1.2], faces), wave(rng, "s")


def one_harmonic(rng: np.random.Generator) -> Problem:
    """Ridges with one strong harmonic. The others are listed, but zero or nearly so."""
    heights = rng.choice([0, 1e-6], 4)
    strong = rng.integers(1, 4)
    heights[strong] = rng.uniform(0.2, 0.9) / (2 * np.pi * (strong + 1))
    index = rng.uniform(1.2, 3) if rng.random() < 0.5 else rng.uniform(0.02, 0.3) + 1j * rng.uniform(0.8, 3)
    face = qp.Surface(0.0, [(m, 0) for m in range(1, 5)], heights)
    return qp.Stack.optical(1.0, rng.uniform(0.8, 3), [1, index], [face]), wave(rng, "p")


def wide_ridges(rng: np.random.Generator) -> Problem:
    """Coated ridges, 15 to 40 wavelengths wide, at any azimuth."""
    face = surface(rng, 0, RIDGES, rng.uniform(0.05, 0.25))
    indices = [1, rng.uniform(1.2, 1.6), rng.uniform(1.1, 1.5) + 0.05j * rng.integers(2)]
    faces = [face, face.shifted(-rng.uniform(0.005, 0.03))]
    return qp.Stack.optical(1.0, 1 / rng.uniform(15, 40), indices, faces), wave(rng, "p")


def wide_cell(rng: np.random.Generator) -> Problem:
    """A gentle surface, three to five wavelengths square."""
    return scalar(rng, [surface(rng, 0, [*CROSSED, (2, -1), (0, 2)], rng.uniform(0.1, 0.35))], top=25)


FAMILIES: dict[Callable[[np.random.Generator], Problem], float] = {
    lossy_pair: 1e-6,
    near_anomaly: 1e-5,
    steep: 1e-3,
    coating: 1e-5,
    pinch: 1e-6,
    thick: 1e-7,
    hexagonal: 1e-6,
    long_cell: 1e-5,
    absorber: 1e-5,
    wall: 1e-4,
    mirror: 1e-9,
    rough: 1e-4,
    wide: 1e-4,
    light: 1e-5,
    near_zero: 1e-6,
    one_harmonic: 1e-4,
    wide_ridges: 1e-4,
    wide_cell: 1e-4,
}


def amplitudes(solution: qp.Solution) -> np.ndarray:
    sides = jax.device_get((solution.reflected, solution.transmitted))
    return np.array([side.amplitude(order) for side in sides for order in side.orders])


def trials(
    family: Callable[[np.random.Generator], Problem], tol: float, count: int
) -> Iterator[tuple[float, float, float]]:
    """Yield each stack's error, its estimate, and the estimate of the finer solve that the error is measured by."""
    problems = [family(np.random.default_rng([seed, *family.__name__.encode()])) for seed in range(count)]
    resolution = qp.choose_resolution(*map(list, zip(*problems)), tol=tol)
    for problem in problems:
        solution, finer = qp.solve(*problem, resolution), qp.solve(*problem, resolution.refined().refined())
        error = abs(amplitudes(solution) - amplitudes(finer)).max()
        yield float(error), float(solution.error_estimate), float(finer.error_estimate)


def main(names: list[str], count: int = 15) -> None:
    """Print a line for each family, then the spread of estimate over error."""
    ratios = []
    for family, tol in FAMILIES.items():
        if family.__name__ in (names or [family.__name__]):
            error, estimate, finer = np.array(list(trials(family, tol, count))).T
            ratios += list(estimate / error)
            figures = {"tol": tol, "worst error": error.max(), "finer estimate": finer.max()}
            spread = np.sort(estimate / error).round(1).tolist()
            print(
                family.__name__,
                *(f"{name} {value:.1e}," for name, value in figures.items()),
                json.dumps(spread),
                flush=True,
            )
            jax.clear_caches()
    levels = [0, 5, 50, 95, 100]
    print(f"{len(ratios)} stacks; estimate over error at percentiles {levels}:", np.percentile(ratios, levels).round(1))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:])
