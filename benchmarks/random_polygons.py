"""Test the error estimate on seeded random gratings with corners, against much finer solves.

    python benchmarks/random_polygons.py [COUNT]

Each grating is planned by itself, as a user's would be, and so each is compiled.
"""

import contextlib
import sys

import jax
import numpy as np

import qpjax as qp

Shapes = tuple[list[qp.Surface | qp.Profile], list[dict]]  # the interfaces, and each rod's layer and shape


def _zigzag(rng: np.random.Generator, shear: float = 0.0, z: float = 0.0) -> qp.Profile:
    count = rng.integers(2, 7)
    heights = rng.uniform(0, rng.uniform(0.1, 0.9), count)
    return qp.Profile(np.column_stack([np.sort(rng.random(count)) + shear * heights, z + heights]))


def _star(rng: np.random.Generator, z: float) -> np.ndarray:
    count = rng.integers(3, 7)
    points = rng.uniform(0.1, 0.45, count) * np.exp(
        2j * np.pi * (np.arange(count) + rng.uniform(0, 0.7, count)) / count
    )
    return np.column_stack([rng.random() + points.real, z + points.imag])


def _resting(rng: np.random.Generator, z: float, height: float) -> np.ndarray:
    foot, top = np.sort(rng.uniform(0, 0.9, (2, 2)))
    return np.array([[foot[0], z], [foot[1], z], [top[1], z + height], [top[0], z + height]])


def zigzag(rng: np.random.Generator) -> Shapes:
    return [_zigzag(rng)], []


def overhang(rng: np.random.Generator) -> Shapes:
    return [_zigzag(rng, rng.uniform(-1, 1)), qp.Surface.flat(-(10 ** rng.uniform(-2, 0)))], []


def coated(rng: np.random.Generator) -> Shapes:
    ridges = qp.shapes.lamellar(
        rng.uniform(0.1, 0.6), period=1, duty=rng.uniform(0.3, 0.6), wall_deg=rng.uniform(60, 100)
    )
    return [qp.shapes.coating(ridges, 10 ** rng.uniform(-2, -1), period=1), ridges], []


def two_profiles(rng: np.random.Generator) -> Shapes:
    return [_zigzag(rng), _zigzag(rng, z=-rng.uniform(0.1, 1))], []


def free_rod(rng: np.random.Generator) -> Shapes:
    return [qp.Surface.flat(0.0)], [{"layer": 0, "points": _star(rng, rng.uniform(0.2, 0.8))}]


def resting_rod(rng: np.random.Generator) -> Shapes:
    return [qp.Surface.flat(0.0)], [{"layer": 0, "points": _resting(rng, 0, rng.uniform(0.05, 0.7))}]


def spanning_rod(rng: np.random.Generator) -> Shapes:
    depth = rng.uniform(0.1, 0.7)
    return [qp.Surface.flat(0.0), qp.Surface.flat(-depth)], [{"layer": 1, "points": _resting(rng, -depth, depth)}]


def circle(rng: np.random.Generator) -> Shapes:
    radius = rng.uniform(0.05, 0.45)
    return [_zigzag(rng)], [{"layer": 0, "circle": (rng.random(), radius + rng.uniform(0.2, 1), radius)}]


FAMILIES = [zigzag, overhang, coated, two_profiles, free_rod, resting_rod, spanning_rod, circle]


def _index(rng: np.random.Generator) -> complex:
    if rng.random() < 0.25:
        return rng.uniform(0.05, 1.5) + 1j * rng.uniform(2.5, 7)
    return rng.uniform(1.1, 3.5 if rng.random() < 0.3 else 2) + 0.1j * rng.random() * (rng.random() < 0.3)


def _filled(rng: np.random.Generator, faces: list, rods: list[dict]) -> tuple[qp.Stack, qp.PlaneWave]:
    """Return the shapes in random media, for light or for sound. One in five stacks has a backing."""
    is_light, is_backed, wavelength = rng.random() < 0.65, rng.random() < 0.2, 10 ** rng.uniform(-0.35, 0.4)
    angles = {"polar_deg": rng.uniform(-75, 75), "azimuth_deg": rng.uniform(0, 360) * (rng.random() < 0.5)}
    layers = len(faces) + (not is_backed)
    if is_light:
        indices, inside = (
            [1, *(_index(rng) for _ in range(layers - 1))],
            [qp.Inclusion(medium=_index(rng), **rod) for rod in rods],
        )
        stack = qp.Stack.optical(1.0, wavelength, indices, faces, "pec" if is_backed else None, inclusions=inside)
        return stack, qp.PlaneWave(polarization=str(rng.choice(["s", "p"])), **angles)
    count, backing = layers + len(rods), str(rng.choice(["rigid", "soft"])) if is_backed else None
    k = 2 * np.pi / wavelength * rng.uniform(0.6, 1.8, count) + 1j * rng.random(count) * (rng.random(count) < 0.3)
    k[0], densities = k[0].real, np.exp(1.5 * rng.normal(size=count))
    inside = [qp.Inclusion(medium=k[-1], density=densities[-1], **rod) for rod in rods]
    return qp.Stack(1.0, k[:layers], faces, densities[:layers], backing, inclusions=inside), qp.PlaneWave(**angles)


def grating(seed: int) -> tuple[qp.Stack, qp.PlaneWave, float]:
    """Return a stack, a wave and a tolerance. Shapes that cross are drawn again."""
    rng = np.random.default_rng(seed)
    while True:
        with contextlib.suppress(ValueError):
            return *_filled(rng, *FAMILIES[seed % len(FAMILIES)](rng)), 10.0 ** -int(rng.integers(3, 8))


def main(count: int = 40) -> None:
    for seed in range(count):
        stack, wave, tol = grating(seed)
        try:
            solution = qp.solve(stack, wave, tol=tol, progress=False)
        except (ValueError, qp.AccuracyError) as refusal:
            print(seed, refusal, flush=True)
            continue
        finer = qp.solve(stack, wave, solution.resolution.refined().refined(), progress=False)
        sides = [(solution.reflected, finer.reflected), (solution.transmitted, finer.transmitted)]
        error = max(abs(a.amplitude(order) - b.amplitude(order)).max() for a, b in sides for order in a.orders)
        print(f"{seed}: tol {tol:.0e}, estimate {solution.error_estimate:.1e}, error {error:.1e}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
