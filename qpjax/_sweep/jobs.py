"""From the points of a sweep to the solves that they need."""

import inspect
import reprlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qpjax._accuracy.smoothing import warn_of_smoothing
from qpjax._io.stored.identity import digest_of
from qpjax._numerics.trees import is_traced, to_numpy
from qpjax._problem.checks import require_valid
from qpjax._problem.corners import has_critical_corner
from qpjax._problem.polygons import neighbours_of, polygons_of
from qpjax._problem.stack import Stack
from qpjax._problem.tolerance import tolerance_for
from qpjax._problem.wave import PlaneWave
from qpjax._sweep.axes import Axis, plain_text, points_of

Build = Callable[..., tuple[Stack, PlaneWave]]


@dataclass(eq=False)
class Job:
    """One solve, which serves every point that differs from it in polarisation alone."""

    stack: Stack
    wave: PlaneWave
    points: dict[int, PlaneWave] = field(default_factory=dict)  # by their place in the flattened grid
    is_critical: bool = False  # whether a corner leaves it only its own polarisation

    @property
    def problem(self) -> tuple[Stack, PlaneWave]:
        return self.stack, self.wave

    @cached_property
    def sizes(self) -> list[float]:
        """The cell's width in radians, and then other things that make a solve hard."""
        stack, k = self.stack, np.asarray(self.stack.wavenumbers)
        heights, terms = stack._faces.harmonics[1:]
        depths = [abs(terms).sum(), *(np.ptp(profile.points[:, 1]) for profile in stack._faces.profiles)]
        width = float(k.real.max() * abs(stack.lattice).max()) * bool(any(stack._faces.is_curved) or stack.inclusions)
        return [
            width,
            float(max(depths)),
            np.diff(heights).max(initial=-np.inf),
            abs(float(self.wave.polar_rad)),
            *_pillar_sizes(stack),
        ]


def _pillar_sizes(stack: Stack) -> list[float]:
    """Return how large the pillars are, how small, how near to each other, and how large and tall in radians."""
    if not stack._pillars:
        return []
    polygons, k = polygons_of(stack._pillars, 8), abs(stack._every_wavenumber).max()
    gap, radii = neighbours_of(polygons, stack.lattice, 1, 1).gaps.min(), polygons.radii
    return np.array([radii.max(), -radii.min(), -gap, k * radii.max(), k * np.ptp(stack._faces.levels)]).tolist()


Batch = tuple[Job, ...]  # neighbours at one resolution, which a worker solves in turn


@dataclass
class Built:
    jobs: list[Job]
    digests: dict[int, str]  # of each point's problem, to know it again
    failures: dict[int, str]


def reason_for(error: BaseException) -> str:
    """Return an error as one line. It starts with a word, so no spreadsheet takes it for a formula."""
    return plain_text(f"{type(error).__name__}: {error}".removesuffix(": "))[:1000]


def build_all(build: Build, axes: list[Axis], tol: float | None) -> Built:
    """Call `build` at each point, here and not on a worker, so that it need not be picklable."""
    _require_arguments(build, [axis.name for axis in axes])
    jobs: dict[str, Job] = {}
    digests, failures, stacks = {}, {}, []
    for index, point in enumerate(points_of(axes)):
        try:
            given = _problem(build(**point))
        except Exception as error:
            failures[index] = reason_for(error)
            continue
        stacks.append(given[0])
        stack, wave = to_numpy(given)
        is_critical = has_critical_corner(stack)
        solved = wave if is_critical else _with_one_polarization(wave)
        key = digest_of(stack, solved)
        jobs.setdefault(key, Job(stack, solved, is_critical=is_critical)).points[index] = wave
        digests[index] = key + digest_of(wave)[:8]
    if len({job.stack.is_optical for job in jobs.values()}) > 1:
        raise ValueError("`build` gives both scalar and optical stacks, whose results differ. Sweep each kind apart.")
    warn_of_smoothing(stacks, tolerance_for(tol, stacks))
    return Built(list(jobs.values()), digests, failures)


def _require_arguments(build: Build, names: list[str]) -> None:
    try:
        inspect.signature(build).bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ValueError(f"`build` must take one keyword argument for each of the axes {names}: {error}.") from None


def _problem(built: object) -> tuple[Stack, PlaneWave]:
    if not (isinstance(built, tuple | list) and len(built) == 2):
        raise ValueError(f"`build` must return (stack, wave), but gave {reprlib.repr(built)}.")
    if is_traced(built):
        raise ValueError("A sweep cannot be traced. Under jit and grad, map `solve` with jax.vmap or jax.lax.map.")
    require_valid(*built)
    return built[0], built[1]


def _with_one_polarization(wave: PlaneWave) -> PlaneWave:
    if wave.polarization is None:
        return wave
    return to_numpy(PlaneWave(polar_rad=wave.polar_rad, azimuth_rad=wave.azimuth_rad, polarization="s", side=wave.side))
