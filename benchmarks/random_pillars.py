"""The error estimate on seeded random pillars, outlines and pixel maps, against finer solves or the other basis.

python benchmarks/random_pillars.py [--count 20] [--tol 1e-3] [FAMILY ...]
"""

import argparse
import sys

import jax
import numpy as np
from scipy import ndimage

import qpjax as qp
from qpjax._accuracy.policy import policy_for, refined
from qpjax._solution.assemble import solution_at
from qpjax._solver.task import Request

MAP_SHAPE = 40, 28
SQUARE, OBLONG, HEXAGONAL = np.eye(2), np.diag([1.0, 0.7]), np.array([[1, 0], [0.5, 0.75**0.5]])


def dielectric(rng):
    return rng.uniform(1.4, 3.6) + 1j * rng.choice([0, rng.uniform(0, 0.3)])


def metal(rng):
    """From gold in the green to aluminium in the red."""
    k = rng.uniform(3.6, 7)
    return rng.uniform(0.03, 0.25) * k + 1j * k


def glass(rng):
    return rng.uniform(1, 1.6)


def outline(rng, kind, largest, centre=(0, 0)):
    a, b = largest * rng.uniform(0.4, 1, 2)
    numbers = {"circle": (a,), "ellipse": (a, b), "rectangle": (1.4 * a, 1.4 * b)}[kind]
    return {kind: (*(np.array(centre) + rng.uniform(-0.02, 0.02, 2)), *numbers), "angle_deg": rng.uniform(0, 180)}


def problem(rng, lattice, indices, thicknesses, parts, wavelengths=(1.2, 2.6), backing=None):
    faces = [qp.Surface.flat(-z) for z in np.cumsum([0, *thicknesses])]
    stack = qp.Stack.optical(lattice, rng.uniform(*wavelengths), indices, faces, backing, inclusions=parts)
    angles = {"polar_deg": rng.choice([0, rng.uniform(0, 70)], p=[0.2, 0.8]), "azimuth_deg": rng.uniform(0, 360)}
    return stack, qp.PlaneWave(**angles, polarization=rng.normal(size=2) + 1j * rng.normal(size=2))


def lone(kind, lattice, medium=dielectric, host=glass, height=0.7, wavelengths=(1.2, 2.6)):
    def make(rng):
        pillar = qp.Pillar(1, medium(rng), **outline(rng, kind, 0.43 * np.linalg.norm(lattice[1])))
        return problem(rng, lattice, [1, host(rng), glass(rng)], [height * rng.uniform(0.1, 1)], [pillar], wavelengths)

    return make


def pairs(rng):
    shapes = outline(rng, "ellipse", 0.21, (-0.25, 0)), outline(rng, "rectangle", 0.21, (0.25, 0))
    pillars = [qp.Pillar(1, dielectric(rng), **shape) for shape in shapes]
    return problem(rng, OBLONG, [1, 1, glass(rng)], [rng.uniform(0.1, 0.4)], pillars, (0.8, 1.6))


def stacked(rng):
    """A cap of another medium on each pillar."""
    shape = outline(rng, "circle", 0.4)
    pillars = [qp.Pillar(layer, dielectric(rng), **shape) for layer in (1, 2)]
    return problem(rng, SQUARE, [1, 1, 1, glass(rng)], rng.uniform(0.05, 0.3, 2), pillars)


def crossed(rng):
    """Unlike outlines, directly on one another."""
    pillars = [qp.Pillar(layer, rng.uniform(1.4, 2.6), **outline(rng, "ellipse", 0.4)) for layer in (1, 2)]
    return problem(rng, SQUARE, [1, 1, 1, glass(rng)], rng.uniform(0.05, 0.3, 2), pillars)


def absorbers(rng):
    """Metal discs on a thin spacer over a metal."""
    disc = qp.Pillar(1, metal(rng), **outline(rng, "circle", 0.4))
    return problem(rng, SQUARE, [1, 1, rng.uniform(1, 1.5), metal(rng)], rng.uniform(0.05, 0.15, 2), [disc], (2.5, 4))


def on_pixels(rng):
    """Return a rectangle as a pattern, and as the pillar that it is."""
    (width, length), fill, index = rng.integers(3, 10, 2), np.zeros((12, 12)), dielectric(rng)
    fill[:width, :length] = 1
    parts = (
        qp.Pattern(1, index, fill),
        qp.Pillar(1, index, rectangle=np.array([width, length]).repeat(2)[[0, 2, 1, 3]] / [24, 24, 12, 12]),
    )
    rest, seed = ([1, glass(rng), glass(rng)], [rng.uniform(0.1, 0.6)]), rng.integers(2**30)
    return [problem(np.random.default_rng(seed), SQUARE, *rest, [part]) for part in parts]


def two_ways(medium, shape):
    """Return an ellipse as a polygon of its own area, and as itself."""
    turns = np.arange(96) * np.pi / 48
    points = shape["ellipse"][:2] + np.c_[np.cos(turns), np.sin(turns)] * shape["ellipse"][2:] * np.sinc(1 / 48) ** -0.5
    return qp.Pillar(1, medium, points=points, angle_deg=shape["angle_deg"]), qp.Pillar(1, medium, **shape)


def as_polygon(rng):
    parts, index = two_ways(1, outline(rng, "ellipse", 0.4)), dielectric(rng)
    rest, seed = ([1, index, glass(rng)], [rng.uniform(0.1, 0.4)]), rng.integers(2**30)
    return [problem(np.random.default_rng(seed), HEXAGONAL, *rest, [part], (1.5, 3)) for part in parts]


def maps(rng):
    noise = ndimage.gaussian_filter(rng.normal(size=MAP_SHAPE), rng.uniform(2.5, 5), mode="wrap")
    fill = (1 + np.tanh(rng.choice([2, 8, 1e9, 1e9]) * noise / noise.std())) / 2
    pattern = qp.Pattern(1, rng.uniform(1.4, 3), fill)
    return problem(rng, OBLONG, [1, 1, glass(rng)], [rng.uniform(0.1, 0.4)], [pattern], (0.9, 1.8))


def overlapping(rng):
    star = rng.uniform(0.15, 0.55, 7) * np.exp(2j * np.pi * (np.arange(7) + rng.uniform(0, 0.8, 7)) / 7)
    parts = [
        qp.Pillar(1, rng.uniform(1.4, 2.6), points=np.c_[star.real, star.imag]),
        qp.Pillar(1, glass(rng), **outline(rng, "ellipse", 0.4, (0.3, 0.1))),
    ]
    return problem(rng, SQUARE, [1, 1, glass(rng)], [rng.uniform(0.1, 0.4)], parts)


def tapers(rng):
    pillar = qp.Pillar(1, rng.uniform(1.4, 2.6), **outline(rng, "rectangle", 0.45), taper=rng.uniform(0.1, 1.2))
    return problem(rng, SQUARE, [1, 1, glass(rng)], [rng.uniform(0.1, 0.5)], [pillar])


def metal_polygons(rng):
    (index, host), shape = rng.permutation([metal(rng), 1]), outline(rng, "ellipse", 0.42)
    rest, seed = ([1, host, glass(rng)], [rng.uniform(0.05, 0.2)]), rng.integers(2**30)
    return [problem(np.random.default_rng(seed), SQUARE, *rest, [part], (2, 4)) for part in two_ways(index, shape)]


PILLARS = {
    "discs": lone("circle", SQUARE),
    "ellipses": lone("ellipse", HEXAGONAL),
    "fins": lone("rectangle", OBLONG, height=1.0),
    "holes": lone("circle", HEXAGONAL, glass, dielectric, 0.5),
    "metal_bars": lone("rectangle", SQUARE, metal, lambda rng: 1, 0.2, (2.5, 4)),
    "metal_holes": lone("circle", SQUARE, lambda rng: 1, metal, 0.25, (1.5, 3)),
    **{make.__name__: make for make in (pairs, stacked, crossed, absorbers)},
}
OUTLINES = {make.__name__: make for make in (on_pixels, as_polygon, maps, overlapping, tapers, metal_polygons)}


def difference(first, second):
    sides = [(one.reflected, one.transmitted) for one in (first, second)]
    return max(np.linalg.norm(a.amplitude(order) - b.amplitude(order)) for a, b in zip(*sides) for order in a.orders)


def trials(name, seeds, tolerances):
    """Yield the tolerance, the estimate and the error of each solve. If it is refused, the last two are NaN."""
    made = [(PILLARS | OUTLINES)[name](np.random.default_rng([seed, *name.encode()])) for seed in seeds]
    is_paired = isinstance(made[0], list)
    if not is_paired:  # One resolution serves as the reference for all. That for maps resolves their pixels.
        planned = policy_for(min(tolerances), is_shared=False).planned(made)
        finer = refined(planned, 1 if name in PILLARS else 3)
        while name == "maps" and finer.modes < 4 * np.prod(MAP_SHAPE):
            finer = finer.refined()
    for one in made:
        if is_paired:
            reference = qp.solve(*one[1], tol=min(min(tolerances) / 10, 3e-3), progress=False)
        else:
            reference = solution_at(*one, finer, Request(other_polarization=False, estimate=False))
        for tol in tolerances:
            try:
                found = qp.solve(*(one[0] if is_paired else one), tol=tol, progress=False)
                yield tol, float(found.error_estimate), difference(found, reference)
            except qp.AccuracyError:
                yield tol, np.nan, np.nan


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=[*PILLARS, *OUTLINES])
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--tol", type=float, nargs="+", help="by default 1e-3 for PILLARS, and else 3e-2 or 0.1")
    options, misses = parser.parse_args(), 0
    jax.config.update("jax_enable_x64", True)
    for name in options.families:
        tolerances, rows = options.tol or [1e-3 if name in PILLARS else 0.1 if "metal" in name else 3e-2], []
        for row in trials(name, range(options.first, options.first + options.count), tolerances):
            rows.append(row)
            print(f"  {name}: tol {row[0]:g}, estimate {row[1]:.1e}, error {row[2]:.1e}", file=sys.stderr)
        tol, estimate, error = np.array(rows).T
        misses += (missed := int((~(error <= np.minimum(tol, estimate)) & ~np.isnan(estimate)).sum()))
        least, median = np.nanquantile(estimate / error, [0, 0.5])
        print(
            f"{name}: {len(tol)} solves, {np.isnan(estimate).sum()} refused, {missed} missed. "
            f"Estimate over error: least {least:.2g}, median {median:.2g}",
            flush=True,
        )
        jax.clear_caches()
    sys.exit(bool(misses))


if __name__ == "__main__":
    main()
