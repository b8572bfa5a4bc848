"""What makes a problem hard: its wavenumbers, slopes and gaps, on the working cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import hypot, log, pi
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from qpjax._numerics import fourier
from qpjax._numerics.spectra import points_within
from qpjax._numerics.trees import to_numpy
from qpjax._orders.cell import working_lattice
from qpjax._orders.modes import Modes, Order, on_basis
from qpjax._problem.parts import part_gaps
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._sections.interface import Work
from qpjax._sections.layout import Layout

_MOST_SAMPLES = 2**18


Problems = Sequence[tuple[Stack, PlaneWave]]


class Scope(NamedTuple):
    """What a resolution must serve, beside the problems' own waves."""

    has_every_order: bool = False  # whether each open order of the half-spaces comes in too
    ratios: tuple[float, ...] = (1.0,)  # of the frequency


@dataclass(frozen=True)
class Survey:
    """One concrete problem, in the solver's unit of length."""

    rank: int  # of the lattice of coupled orders
    unit: float  # in the user's
    lattice: Float[np.ndarray, "2 2"]
    wavenumbers: Complex[np.ndarray, " layers"]
    source: float  # the wavenumber of the layer that the wave comes from
    bloch: Float[np.ndarray, "2"]
    harmonics: Int[np.ndarray, "harmonics 2"]
    means: Float[np.ndarray, " faces"]
    coefficients: Complex[np.ndarray, "faces harmonics"]

    @cached_property
    def reciprocal(self) -> Float[np.ndarray, "2 2"]:
        return 2 * np.pi * np.linalg.inv(self.lattice).T

    @cached_property
    def highest_harmonic(self) -> float:
        """The radius of the disc that holds the faces' orders."""
        return float(np.linalg.norm(self.harmonics @ self.reciprocal, axis=1).max(initial=0) / (2 * np.pi))

    @cached_property
    def counts(self) -> tuple[int, int]:
        """Samples along each lattice vector: enough to follow the densities' spectrum as far as a solve could."""
        varies = self.harmonics.any(axis=0)
        steepest = (abs(self.coefficients) @ np.linalg.norm(self.harmonics @ self.reciprocal, axis=1)).max()
        turned = min(steepest, 1) * self.wavenumbers.real.max() / np.pi
        radius = max(40, 6 * self.highest_harmonic, turned) * (1 if varies.all() else 8)
        counts = np.where(varies, 2 ** np.ceil(np.log2(2 * radius * np.linalg.norm(self.lattice, axis=1))), 1)
        while counts.prod() > _MOST_SAMPLES:
            counts = np.ceil(counts / 2)
        return int(counts[0]), int(counts[1])

    @cached_property
    def radii(self) -> Float[np.ndarray, "first second"]:
        """The radius of each entry of an FFT of samples."""
        first, second = (np.fft.fftfreq(n, 1 / n) for n in self.counts)
        waves = first[:, None, None] * self.reciprocal[0] + second[:, None] * self.reciprocal[1]
        return np.linalg.norm(waves, axis=-1) / (2 * np.pi)

    def open_orders(self, layers: Sequence[int]) -> tuple[int, float]:
        """Return how many coupled orders are open in any of some layers, and the radius that holds them."""
        k = float(np.sqrt(np.maximum((self.wavenumbers[list(layers)] ** 2).real, 0).max(initial=0)))
        radius, rank = (k + float(np.linalg.norm(self.bloch))) / (2 * np.pi), max(self.rank, 1)
        if radius**rank > _MOST_SAMPLES:
            return int(radius**rank), radius
        kappa = self.bloch + points_within(self.reciprocal / (2 * np.pi), radius, rank) @ self.reciprocal
        is_open = np.linalg.norm(kappa, axis=1) <= k
        return int(is_open.sum()), float(np.linalg.norm(kappa - self.bloch, axis=1)[is_open].max(initial=0)) / (
            2 * np.pi
        )

    def sample(self, coefficients: Complex[np.ndarray, " harmonics"]) -> tuple[np.ndarray, np.ndarray]:
        """Return a Fourier series over the cell, and the square of its slope."""
        terms = fourier.with_slopes(coefficients, self.harmonics @ self.reciprocal)
        height, slope_x, slope_y = np.asarray(fourier.sample(self.harmonics, terms, *fourier.grid(self.counts)))
        return height, slope_x**2 + slope_y**2


def survey_of(stack: Stack, wave: PlaneWave, basis: tuple[Order, ...]) -> Survey:
    stack = to_numpy(stack)
    series, wavenumbers = stack._faces.harmonics, np.asarray(stack.wavenumbers)
    lattice, unit = map(np.asarray, working_lattice(np.asarray(stack.lattice), wavenumbers[wave._source].real, basis))
    polar, azimuth = np.asarray(wave.polar_rad), np.asarray(wave.azimuth_rad)
    return Survey(
        rank=len(basis),
        unit=float(unit),
        lattice=lattice,
        wavenumbers=wavenumbers * unit,
        source=wavenumbers[wave._source].real * unit,
        bloch=wavenumbers[wave._source].real * unit * np.sin(polar) * np.array([np.cos(azimuth), np.sin(azimuth)]),
        harmonics=on_basis(series.orders, basis),
        means=np.asarray(series.mean) / unit,
        coefficients=np.asarray(series.coefficients) / unit,
    )


class Brief(NamedTuple):
    """What each kind of section plans from. The problems are concrete, and have one structure."""

    problems: Problems
    surveys: list[Survey]  # for each problem and each ratio of the frequency
    scope: Scope
    layout: Layout  # with the runs that have been planned so far
    modes: Modes  # the working lattice, with no order but the first
    tol: float
    digits: int
    work: Work
    entering: Sequence[float]  # for each survey, the radius of the orders that come in beside order zero
    is_shared: bool  # whether numbers are rounded up, so that like problems share a compilation
    memory_limit: float

    def gaps(self) -> Float[np.ndarray, "parts parts"]:
        """Return the least clear height between the stack's parts, in the solver's unit."""
        units = (survey.unit for survey in self.surveys[:: len(self.scope.ratios)])
        return np.min([part_gaps(s._faces, s.inclusions) / unit for (s, _), unit in zip(self.problems, units)], axis=0)

    def linking_radius(self, gap: float) -> float:
        """Return the radius of the orders that still matter after crossing a gap and back."""
        open_rate = max(float(s.wavenumbers.real.max() + np.linalg.norm(s.bloch)) for s in self.surveys)
        return hypot(open_rate, 0.6 * (self.digits + 1) * log(10) / max(gap, 1e-9)) / (2 * pi)


class TooLarge(Exception):
    """A plan is seen to be past the memory limit before it is finished. The arguments are its unknowns and bytes."""
