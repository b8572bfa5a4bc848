"""Test the search for resonances on seeded random flat stacks, against the roots of the characteristic matrix.

    python benchmarks/random_poles.py [COUNT]

Every root in the band must be listed once, within the tolerance and its estimate, and nothing else may be.
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from characteristic import Layers, poles_of

import qpjax as qp

_HIGHEST_Q = 1e11  # of a root that must be listed
_EDGE = 1e-9  # a root this near to the edge of the search may be listed or not


class Glass(NamedTuple):
    """Sellmeier's formula, with a line in the ultraviolet and one in the infrared."""

    strengths: tuple[float, float]
    lines: tuple[float, float]

    def square(self, z: np.ndarray) -> np.ndarray:
        return 1 + sum(strength / (1 - (line * z) ** 2) for strength, line in zip(self.strengths, self.lines))

    def material(self) -> qp.Material:
        terms = " ".join(repr(float(term)) for pair in zip(self.strengths, self.lines) for term in pair)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "glass.yml")
            text = f"DATA:\n- type: formula 1\n  wavelength_range: 0.5 3\n  coefficients: 0 {terms}\n"
            path.write_text(text, encoding="utf-8")
            return qp.Material.from_file(path)


class Case(NamedTuple):
    """Light, or with `densities` sound, at the wavelength 1."""

    indices: list
    thicknesses: list
    polar_deg: float
    band: tuple[float, float]
    densities: list | None = None
    backing: str | None = None

    @property
    def heights(self) -> np.ndarray:
        return -np.cumsum([0, *self.thicknesses])

    def problem(self, azimuth_deg: float = 0.0) -> tuple[qp.Stack, qp.PlaneWave]:
        faces, angles = (
            [qp.Surface.flat(z) for z in self.heights],
            {"polar_deg": self.polar_deg, "azimuth_deg": azimuth_deg},
        )
        if self.densities:
            return qp.Stack(0.1, 2 * np.pi * np.array(self.indices), faces, self.densities, self.backing), qp.PlaneWave(
                **angles
            )
        indices = [n.material() if isinstance(n, Glass) else n for n in self.indices]
        return qp.Stack.optical(0.1, 1.0, indices, faces), qp.PlaneWave(polarization="s", **angles)

    def roots(self, least_q: float = 2.0) -> np.ndarray:
        """Return those of both polarisations, in a box round the band."""
        squares = lambda z: [n.square(z) if isinstance(n, Glass) else n**2 + 0 * z for n in self.indices]
        lateral = 2 * np.pi * np.sqrt(squares(np.array(1.0))[0]) * np.sin(np.radians(self.polar_deg))
        kinds = [lambda z: self.densities] if self.densities else [lambda z: [1] * len(self.indices), squares]
        (low, high), depth = self.band, 0.501 * self.band[1] / least_q
        box = complex(0.9999 * low, -depth), complex(1.0001 * high, 0.0013)
        stacks = (Layers(squares, densities, self.heights, lateral, self.backing) for densities in kinds)
        return np.array([root for layers in stacks for root in poles_of(layers, *box)])


def _angle(rng: np.random.Generator) -> float:
    """Return 0, or a small angle at which s and p nearly agree, or any up to 60 degrees."""
    return rng.choice([0, 10 ** rng.uniform(-3, 0.7), rng.uniform(0, 60)], p=[0.1, 0.3, 0.6])


def _band(rng: np.random.Generator) -> tuple[float, float]:
    return rng.uniform(0.5, 0.95), rng.uniform(1.05, 1.5)


def film(rng: np.random.Generator) -> Case:
    return Case([1, rng.uniform(1.3, 4), rng.uniform(1, 2)], [rng.uniform(0.2, 3)], _angle(rng), _band(rng))


def lossy(rng: np.random.Generator) -> Case:
    """Five layers and a substrate, of which some absorb and one may be a metal."""
    indices = rng.uniform(1.2, 3.6, 6) + 1j * 10 ** rng.uniform(-5, -0.5, 6) * (rng.random(6) < 0.5)
    thicknesses, metal = rng.uniform(0.05, 1, 6), rng.integers(12)
    if metal < 6:
        indices[metal], thicknesses[metal] = complex(rng.uniform(0.05, 0.5), rng.uniform(2, 7)), rng.uniform(0.01, 0.1)
    return Case([rng.uniform(1, 2), *indices], [*thicknesses[:5]], _angle(rng), _band(rng))


def etalon(rng: np.random.Generator) -> Case:
    """A thick plate between two coatings."""
    thicknesses, half = (
        [rng.uniform(0.05, 0.3), 10 ** rng.uniform(1, 2), rng.uniform(0.05, 0.3)],
        rng.uniform(0.02, 0.1),
    )
    return Case([1, *rng.uniform(1.4, 3.5, 3), rng.uniform(1, 1.5)], thicknesses, _angle(rng), (1 - half, 1 + half))


def cavity(rng: np.random.Generator) -> Case:
    """One cavity between Bragg mirrors, or two that are coupled through a third, tuned to the angle."""
    polar, pair = _angle(rng), [1.45 * rng.uniform(1.3, 2.4), 1.45]
    indices = [*pair * 12, *pair[::-1] * 12] if rng.random() < 0.6 else [*pair * 7, *pair[::-1] * 10, *pair * 7]
    quarters = 0.25 / np.sqrt(np.square(indices) - np.sin(np.radians(polar)) ** 2)
    thicknesses = quarters * (1 + 10 ** rng.uniform(-6, -1.5) * rng.normal(size=len(indices)))
    return Case(
        [1, *indices, rng.choice([1, 1.5])], [*thicknesses], polar, (rng.uniform(0.7, 0.95), rng.uniform(1.05, 1.3))
    )


def dispersive(rng: np.random.Generator) -> Case:
    """Two films with a spacer between them, on a substrate and under a cover that are dispersive too."""
    glass = lambda most: Glass(
        (rng.uniform(0.3, most), rng.uniform(0, 1)), (rng.uniform(0.05, 0.4), rng.uniform(8, 15))
    )
    indices = [glass(1.5), glass(6), rng.uniform(1, 2), glass(6), glass(1.5)]
    return Case(indices, [*rng.uniform(0.1, 1.5, 3)], _angle(rng), _band(rng))


def sound(rng: np.random.Generator) -> Case:
    """Four fluids of very different densities, on a fifth or on a wall."""
    backing = [None, "rigid", "soft"][rng.integers(3)]
    count = 5 - bool(backing)
    indices = rng.uniform(0.3, 2, count) * (1 + 1j * 10 ** rng.uniform(-6, -1.5, count) * (rng.random(count) < 0.3))
    densities = [1, *10 ** rng.uniform(-2, 2, count)]
    return Case([1, *indices], [*rng.uniform(0.2, 2, 4)], _angle(rng), _band(rng), densities, backing)


FAMILIES = film, lossy, etalon, cavity, dispersive, sound


class Trial(NamedTuple):
    poles: int
    missing: int  # roots that no pole stands for
    repeated: int  # poles that stand for the same root as another
    over_tol: float  # the largest error, over the tolerance
    over_estimate: float
    q_error: float  # relative
    highest_q: float

    @property
    def holds(self) -> bool:
        return (
            not self.missing and not self.repeated and max(self.over_tol, self.over_estimate, 100 * self.q_error) <= 1
        )


def trial(family: Callable[[np.random.Generator], Case], seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    case, tol = family(rng), 10.0 ** -int(rng.integers(4, 11))
    found = qp.resonances(*case.problem(rng.uniform(0, 360)), case.band, tol=tol, progress=False)
    return compared(found, case.roots(), case.band, tol)


def compared(found: list, roots: np.ndarray, band: tuple[float, float], tol: float) -> Trial:
    poles = np.array([pole.frequency_ratio for pole in found], complex)
    estimates, roots = np.array([pole.error_estimate for pole in found], float), np.append(roots, -1 - 1j)
    distances = abs(poles[:, None] - roots)
    nearest, errors = distances.argmin(axis=1), distances.min(axis=1)
    is_due = (band[0] + _EDGE < roots.real) & (roots.real < band[1] - _EDGE)
    is_due &= (-4 * roots.imag < roots.real - _EDGE) & (-2 * _HIGHEST_Q * roots.imag > roots.real)
    q, true_q = (z.real / (-2 * z.imag) for z in (poles, roots[nearest]))
    return Trial(
        poles=len(poles),
        missing=int((is_due & ~(distances <= 3 * estimates[:, None]).any(axis=0)).sum()),
        repeated=len(nearest) - len(set(nearest)),
        over_tol=errors.max(initial=0) / tol,
        over_estimate=(errors / estimates).max(initial=0),
        q_error=abs(q / true_q - 1)[true_q < _HIGHEST_Q].max(initial=0),
        highest_q=q[true_q < _HIGHEST_Q].max(initial=0),
    )


def main(most: int = 60) -> None:
    """Make so many searches of each family; of etalons, which have hundreds of poles, a sixth as many."""
    print("| Family | Searches | Failed | Poles | Highest Q | Error / tol | Error / estimate | Error of Q |")
    for family in FAMILIES:
        trials, count = [], max(most // 6, 1) if family is etalon else most
        for seed in range(count):
            try:
                trials.append(trial(family, seed))
            except qp.AccuracyError as refusal:
                print(family.__name__, seed, refusal, flush=True)
                continue
            if not trials[-1].holds:
                print(family.__name__, seed, trials[-1], flush=True)
        worst, failed = Trial(*np.max(trials, axis=0)), count - sum(one.holds for one in trials)
        print(
            f"| {family.__name__} | {count} | {failed} | {sum(one.poles for one in trials)} | {worst.highest_q:.0e} "
            f"| {worst.over_tol:.0e} | {worst.over_estimate:.2f} | {worst.q_error:.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
