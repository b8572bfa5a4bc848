"""Test solids, crystals and incoherent layers on seeded random stacks, against answers from outside qpjax.

    python benchmarks/random_flats.py [FAMILY or GROUP ...]

The groups are `solids`, `crystals` and `incoherent`. The stacks of a family share their structure, and so compile once.
Sound is in SI units.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import exact_flats
import jax
import numpy as np
import tmm
from numpy.random import Generator
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import qpjax as qp

TOL = 1e-6
AIR, WATER = (1.2, 343.0, None), (1000.0, 1480.0, None)
HARD = [  # density, speed and shear speed
    (7850.0, 5900.0, 3200.0),  # steel
    (2700.0, 6320.0, 3130.0),  # aluminium
    (2500.0, 5800.0, 3400.0),  # glass
    (2300.0, 3700.0, 2300.0),  # concrete
    (11340.0, 2160.0, 700.0),  # lead
    (19250.0, 5200.0, 2870.0),  # tungsten
]
SOFT = [
    (1190.0, 2750.0, 1380.0),  # acrylic
    (700.0, 1900.0, 1100.0),  # plasterboard
    (1070.0, 2100.0, 100.0),  # the interlayer of safety glass
    (1100.0, 1500.0, 25.0),  # rubber
    (30.0, 700.0, 400.0),  # foam
]


def _results(solution: qp.Solution, has_amplitudes: Sequence[bool], read: Callable) -> np.ndarray:
    """Return R, T, what each inner layer absorbs, and the amplitudes that the stack has."""
    sides = (read(side) for side, has in zip((solution.reflected, solution.transmitted), has_amplitudes) if has)
    return np.hstack([solution.reflectance, solution.transmittance, solution.absorptance, *sides])


def _expected(answer: exact_flats.Answer, has_amplitudes: Sequence[bool], case: "Sound | Light") -> np.ndarray:
    absorbed = np.pad(-np.diff(answer.crossing), (1, case.backing is None))[:: -1 if case.side == "below" else 1]
    sides = (side for side, has in zip(answer[:2], has_amplitudes) if has)
    return np.hstack([1 - answer.crossing[0], answer.crossing[-1], absorbed, *sides])


def _upright(media: list, faces: np.ndarray, side: str) -> tuple[list, list[qp.Surface]]:
    """Return the media and the faces from the top down, from those in the order in which the wave meets them."""
    sign = -1 if side == "below" else 1
    return media[::sign], [qp.Surface.flat(sign * z) for z in faces[::sign]]


class Sound(NamedTuple):
    """As the wave meets them, each medium is a density, a speed and a shear speed."""

    frequency: float
    polar: float
    media: list
    faces: np.ndarray
    backing: str | None = None
    side: str = "above"

    def problem(self) -> tuple[qp.Stack, qp.PlaneWave]:
        media, faces = _upright(self.media, self.faces, self.side)
        densities, speeds, shear = zip(*media)
        stack = qp.Stack.acoustic(10 / self.frequency, self.frequency, speeds, densities, faces, self.backing, shear)
        return stack, qp.PlaneWave(polar_rad=self.polar, side=self.side)

    def _has_amplitudes(self) -> tuple[bool, bool]:
        (_, first, _), (_, last, shear) = self.media[0], self.media[-1]
        return True, not (self.backing or shear) and np.sin(self.polar) ** 2 < ((first / last) ** 2).real

    def results(self, solution: qp.Solution) -> np.ndarray:
        return _results(solution, self._has_amplitudes(), lambda side: side.amplitude((0, 0)))

    def expected(self) -> np.ndarray:
        return _expected(exact_flats.sound(*self[:5]), self._has_amplitudes(), self)


class Light(NamedTuple):
    """As the wave meets them, each medium is an index, a permittivity, or two indices and an axis."""

    wavelength: float
    polar: float
    azimuth: float
    jones: np.ndarray
    media: list
    faces: np.ndarray
    backing: str | None = None
    side: str = "above"
    incoherent: tuple[int, ...] = ()

    def problem(self) -> tuple[qp.Stack, qp.PlaneWave]:
        mirror = np.array([1, 1, -1 if self.side == "below" else 1])

        def filling(medium: object) -> object:
            if isinstance(medium, tuple):
                return qp.Anisotropic.uniaxial(*medium[:2], medium[2] * mirror)
            return qp.Anisotropic(medium * np.outer(mirror, mirror)) if np.ndim(medium) else medium

        media, faces = _upright(list(map(filling, self.media)), self.faces, self.side)
        thick = [len(faces) - j if self.side == "below" else j for j in self.incoherent]
        stack = qp.Stack.optical(0.01, self.wavelength, media, faces, self.backing, incoherent=thick)
        angles = {"polar_rad": self.polar, "azimuth_rad": self.azimuth}
        return stack, qp.PlaneWave(**angles, polarization=tuple(self.jones * mirror[1:]), side=self.side)

    def _has_amplitudes(self) -> tuple[bool, bool]:
        is_plain = not self.backing and np.isscalar(self.media[-1])
        is_open = is_plain and (self.media[0] * np.sin(self.polar)) ** 2 < (self.media[-1] ** 2).real
        return not self.incoherent, is_open and not self.incoherent

    def results(self, solution: qp.Solution) -> np.ndarray:
        mirror = np.array([1, -1 if self.side == "below" else 1])  # which reverses p
        read = lambda side: mirror * (np.array(side.jones((0, 0))) @ (mirror * self.jones))
        return _results(solution, self._has_amplitudes(), read)

    def expected(self) -> np.ndarray:
        if not self.incoherent:
            return _expected(exact_flats.light(*self[:7]), self._has_amplitudes(), self)
        return self._by_tmm() if all(map(np.isscalar, self.media)) else self._over_the_phase()

    def _by_tmm(self) -> np.ndarray:
        kinds = ["i" if j in (0, *self.incoherent, len(self.faces)) else "c" for j in range(len(self.media))]
        stack = self.media, [np.inf, *-np.diff(self.faces), np.inf], kinds, self.polar, self.wavelength
        shares = abs(self.jones) ** 2 @ [tmm.inc_absorp_in_each_layer(tmm.inc_tmm(name, *stack)) for name in "sp"]
        return np.hstack([shares[[0, -1]], np.pad(shares[1:-1], 1)[:: -1 if self.side == "below" else 1]])

    def _over_the_phase(self, count: int = 20) -> np.ndarray:
        """Return the mean over one fringe of a lone, lossless incoherent layer. No rounding moves the faces."""
        [layer], mp = self.incoherent, exact_flats.mp
        fringe = (
            self.wavelength / 2 / mp.sqrt(mp.mpf(self.media[layer]) ** 2 - (self.media[0] * mp.sin(self.polar)) ** 2)
        )
        faces = ([z - fringe * n / count * (j >= layer) for j, z in enumerate(self.faces)] for n in range(count))
        answers = (exact_flats.light(*self[:5], moved, self.backing) for moved in faces)
        return np.mean([_expected(answer, (False, False), self) for answer in answers], axis=0)


class Gratings(NamedTuple):
    """Ridges on both faces of an incoherent fluid, in which only order zero is open."""

    wavenumber: float
    polar: float
    indices: np.ndarray
    faces: np.ndarray
    depths: np.ndarray

    def problem(self, incoherent: Sequence[int] = (1,)) -> tuple[qp.Stack, qp.PlaneWave]:
        faces = [qp.shapes.sinusoid(depth, z=z) for depth, z in zip(self.depths, self.faces)]
        stack = qp.Stack(1.0, self.wavenumber * self.indices, faces, incoherent=incoherent)
        return stack, qp.PlaneWave(polar_rad=self.polar)

    def results(self, solution: qp.Solution) -> np.ndarray:
        return np.hstack([solution.reflectance, solution.transmittance])

    def expected(self, count: int = 16) -> np.ndarray:
        """Return the mean of far finer coherent solves over one fringe."""
        fringe = np.pi / self.wavenumber / np.sqrt(self.indices[1].real ** 2 - np.sin(self.polar) ** 2)
        cases = (self._replace(faces=self.faces - [0, fringe * n / count]) for n in range(count))
        return np.mean([self.results(qp.solve(*case.problem(()), tol=1e-9, progress=False)) for case in cases], axis=0)


Case = Sound | Light | Gratings


def spread(rng: Generator, least: float, most: float, size: int | None = None) -> float:
    return np.exp(rng.uniform(np.log(least), np.log(most), size))


def one_of(rng: Generator, choices: Sequence) -> object:
    return choices[rng.integers(len(choices))]


def faces_of(*thicknesses: float) -> np.ndarray:
    return -np.cumsum([0, *thicknesses])


def polar(rng: Generator) -> float:
    """Return any angle; now and then the normal, one just off it, or one that nearly grazes."""
    special = [0.0, spread(rng, 1e-9, 1e-2), np.pi / 2 - spread(rng, 1e-3, 0.1)]
    return one_of(rng, special) if rng.random() < 0.25 else rng.uniform(0, 1.5)


def side(rng: Generator) -> str:
    return one_of(rng, ["above", "below"])


def solid(rng: Generator, kinds: list = HARD + SOFT) -> tuple:
    """Return a solid. A third have no loss at all."""
    density, speed, shear = one_of(rng, kinds) * rng.uniform(0.97, 1.03, 3)
    loss = np.sqrt(1 - 1j * spread(rng, 1e-5, 0.3) * (rng.random() < 2 / 3))
    return density, speed * loss, shear * loss


def fluid(rng: Generator) -> tuple:
    return AIR if rng.random() < 0.7 else WATER


def sound(rng: Generator, media: list, *thicknesses: float, **options: str) -> Sound:
    return Sound(spread(rng, 50, 1e7), polar(rng), media, faces_of(*thicknesses), **options)


def plate(rng: Generator) -> Sound:
    """From a foil of a micrometre to a wall of half a metre."""
    return sound(rng, [fluid(rng), solid(rng), fluid(rng)], spread(rng, 1e-6, 0.5), side=side(rng))


def coincidence(rng: Generator) -> Sound:
    """A plate in air, at the very angle of its free bending wave."""
    medium, thickness, angle = solid(rng, HARD + SOFT[:2]), spread(rng, 1e-5, 0.2), rng.uniform(0.7, 1.5)
    p, s = np.sqrt(1 - (AIR[1] / np.sin(angle) / np.real(medium[1:])) ** 2)
    lamb = lambda x: (1 + s**2) ** 2 * np.tanh(p * x) - 4 * p * s * np.tanh(s * x)  # x is kappa times half the plate
    frequency = brentq(lamb, 1e-3, 50, xtol=1e-15) / thickness * AIR[1] / np.sin(angle) / np.pi
    return Sound(frequency, angle, [AIR, medium, AIR], faces_of(thickness))


def ringing(rng: Generator) -> Sound:
    """A plate that is a whole number of half waves thick, or one in water at a critical angle."""
    medium, thickness = solid(rng, HARD[:4]), spread(rng, 1e-3, 0.1)
    frequency, critical = rng.integers(1, 4) * medium[1].real / 2 / thickness, WATER[1] / one_of(rng, medium[1:]).real
    around, angle = one_of(rng, [(AIR, 0.0), (AIR, spread(rng, 1e-6, 1e-2)), (WATER, np.arcsin(critical))])
    return Sound(frequency, angle, [around, medium, around], faces_of(thickness))


def laminate(rng: Generator) -> Sound:
    media = [fluid(rng), solid(rng, HARD), solid(rng), solid(rng, HARD), fluid(rng)]
    return sound(rng, media, *spread(rng, 1e-5, 0.05, 3), side=side(rng))


def glazing(rng: Generator) -> Sound:
    media = [fluid(rng), solid(rng), fluid(rng), solid(rng), fluid(rng)]
    return sound(rng, media, spread(rng, 1e-4, 0.02), spread(rng, 1e-6, 0.2), spread(rng, 1e-4, 0.02))


def ground(rng: Generator) -> Sound:
    """A coated solid half-space."""
    return sound(rng, [fluid(rng), solid(rng), solid(rng)], spread(rng, 1e-6, 0.5), side=side(rng))


def lining(rng: Generator) -> Sound:
    """A panel, a cavity, and a solid on a wall."""
    media = [fluid(rng), solid(rng), fluid(rng), solid(rng)]
    return sound(rng, media, *spread(rng, 1e-5, 0.2, 3), backing=one_of(rng, ["rigid", "soft"]))


def unlike_fluids(rng: Generator) -> Sound:
    """Densities from a rough vacuum's to mercury's, round a plate."""
    first, *rest = ((spread(rng, 1e-6, 13500), spread(rng, 150, 2000), None) for _ in range(4))
    return sound(rng, [first, rest[0], solid(rng), *rest[1:]], *spread(rng, 1e-6, 0.2, 3))


def index(rng: Generator, loss: float = 0.3) -> complex:
    return rng.uniform(1.2, 3.5) + 1j * spread(rng, 1e-4 * loss, loss) * rng.integers(2)


def crystal(rng: Generator) -> tuple | np.ndarray:
    """Return a uniaxial crystal, whose axis may be special; or a biaxial one, which may absorb and be gyrotropic."""
    if rng.random() < 0.5:
        ordinary, axis = index(rng), one_of(rng, [rng.normal(size=3), rng.normal(size=3), *np.eye(3)])
        return ordinary, ordinary + spread(rng, 1e-6, 1), axis
    turn, gyration = Rotation.random(random_state=rng).as_matrix(), np.cross(np.eye(3), rng.normal(size=3))
    tensor = turn * np.array([index(rng) for _ in range(3)]) ** 2 @ turn.T
    return (tensor + tensor.T) / 2 + 0.1j * gyration * rng.integers(2)


def light(rng: Generator, media: list, *thicknesses: float, **options: object) -> Light:
    jones = one_of(rng, [*np.eye(2), rng.normal(size=2) + 1j * rng.normal(size=2)])
    wave = rng.uniform(0.4, 1.6), polar(rng), rng.uniform(0, 2 * np.pi) * rng.integers(2), jones / np.linalg.norm(jones)
    case = Light(*wave, media, faces_of(*thicknesses), **options)
    return case._replace(polar=min(case.polar, 1.4)) if case.incoherent else case  # near grazing, tmm loses digits


def uniaxial(rng: Generator) -> tuple:
    return index(rng), index(rng), rng.normal(size=3)


def retarders(rng: Generator) -> Light:
    """Two crystals from a nanometre to a millimetre thick, in air or under a prism."""
    media = [one_of(rng, [1.0, 1.5, 3.5]), crystal(rng), index(rng), uniaxial(rng), index(rng)]
    return light(rng, media, spread(rng, 1e-3, 1e3), spread(rng, 1e-2, 3), spread(rng, 1e-3, 1e3), side=side(rng))


def substrate(rng: Generator) -> Light:
    """A film on a crystal half-space."""
    return light(rng, [one_of(rng, [1.0, 1.5, 3.5]), index(rng), crystal(rng)], spread(rng, 1e-3, 3))


def critical(rng: Generator) -> Light:
    """A crystal half-space under a prism, at the very angle at which its ordinary wave grazes."""
    ordinary, other = rng.uniform(1.2, 3, 2)
    medium = ordinary, one_of(rng, [ordinary, other]), one_of(rng, [rng.normal(size=3), *np.eye(3)])
    case = light(rng, [ordinary + rng.uniform(0.05, 1.5), medium])
    return case._replace(polar=np.arcsin(ordinary / case.media[0]))


def mirror(rng: Generator) -> Light:
    return light(rng, [1.0, crystal(rng), index(rng)], *spread(rng, 1e-3, 30, 2), backing="pec")


def hyperbolic(rng: Generator) -> Light:
    """A film and a half-space that are metals along some directions, under a prism."""

    def medium() -> tuple:
        metal = spread(rng, 1e-4, 0.5) * rng.integers(2) + 1j * spread(rng, 0.3, 10)
        return *rng.permutation([index(rng), metal]), rng.normal(size=3)

    return light(rng, [rng.uniform(1, 4), medium(), medium()], spread(rng, 1e-3, 10))


def extreme(rng: Generator) -> Light:
    """Indices from 1e-3 to 1e3, as near a plasma frequency or in a wire grid."""
    any_index = lambda: spread(rng, 1e-3, 1e3) * np.exp(1j * rng.uniform(0, np.pi / 2) * rng.integers(2))
    axis = one_of(rng, [rng.normal(size=3), *np.eye(3)])
    media = [1.0, any_index(), (any_index(), one_of(rng, [index(rng), any_index()]), axis), any_index()]
    return light(rng, media, *spread(rng, 1e-5, 1, 2))


def coated_slide(rng: Generator) -> Light:
    media = [1.0, index(rng), index(rng), index(rng, 1e-4), index(rng), one_of(rng, [1.0, index(rng)])]
    films = spread(rng, 1e-3, 1, 3)
    return light(rng, media, *films[:2], spread(rng, 5, 1e4), films[2], incoherent=(3,), side=side(rng))


def module(rng: Generator) -> Light:
    """Three thick layers, two of them in contact, with a metal film among the thin ones."""
    thick, metal = [index(rng, 1e-3) for _ in range(3)], rng.uniform(0.03, 1) + 1j * rng.uniform(2, 7)
    media, depths = [1.0, index(rng), *thick[:2], metal, thick[2], index(rng)], spread(rng, 5, 1e3, 3)
    films = spread(rng, 1e-2, 1), spread(rng, 1e-3, 0.05)
    return light(rng, media, films[0], *depths[:2], films[1], depths[2], incoherent=(2, 3, 5))


def crystals_on_glass(rng: Generator) -> Light:
    """The crystals on both faces mix s and p, so the glass must keep the phase between the two."""
    weak = lambda: (rng.uniform(1.4, 1.7), rng.uniform(1.4, 1.7) + 0.01j * rng.integers(2), rng.normal(size=3))
    depths = spread(rng, 0.1, 5), spread(rng, 5, 1e3), spread(rng, 0.1, 5)
    return light(rng, [1.0, weak(), 1.5, weak(), 1.0], *depths, incoherent=(2,))._replace(polar=rng.uniform(0, 1))


def gratings(rng: Generator) -> Gratings:
    indices = np.array([1, rng.uniform(1.2, 1.8), index(rng)])
    faces, depths = faces_of(spread(rng, 20, 100)), rng.uniform(0.03, 0.15, 2)
    return Gratings(rng.uniform(1, 2), rng.uniform(0, 1.2), indices, faces, depths)


Family = Callable[[Generator], Case]
GROUPS: dict[str, dict[Family, int]] = {
    "solids": {
        plate: 400,
        coincidence: 150,
        ringing: 100,
        laminate: 150,
        glazing: 150,
        ground: 100,
        lining: 100,
        unlike_fluids: 100,
    },
    "crystals": {retarders: 150, substrate: 75, critical: 100, mirror: 50, hyperbolic: 75, extreme: 100},
    "incoherent": {coated_slide: 200, module: 150, crystals_on_glass: 20, gratings: 20},
}


def case_of(family: Family, seed: int) -> Case:
    return family(np.random.default_rng([seed, *family.__name__.encode()]))


def rounding_effect(case: Case, expected: np.ndarray) -> float:
    """Return how far the outside answer moves with two roundings each of the wave vector and of the heights."""
    step = 2 * np.finfo(float).eps
    changes = [{name: getattr(case, name) * (1 + step)} for name in (case._fields[0], "polar")]
    changes += [{"faces": case.faces * (1 + step * one)} for one in np.eye(len(case.faces))[1:]]
    if isinstance(case, Light):
        changes.append({"media": [case.media[0] * (1 - step), *case.media[1:]]})
    return sum(abs(case._replace(**change).expected() - expected) for change in changes).max()


def trials(family: Family, count: int) -> Iterator[tuple[float, float, float]]:
    """Yield each stack's error and estimate, and where the error is the larger, the effect of rounding the input."""
    for seed in range(count):
        case = case_of(family, seed)
        try:
            solution = qp.solve(*case.problem(), tol=TOL, progress=False)
        except qp.AccuracyError:
            yield np.inf, np.inf, 0
            continue
        expected, estimate = case.expected(), float(solution.error_estimate)
        error = abs(case.results(solution) - expected).max()
        yield error, estimate, rounding_effect(case, expected) if error > estimate else 0


def report(name: str, rows: list[tuple[float, float, float]]) -> bool:
    """Print a line, and return whether every stack was answered within its tolerance and its estimate."""
    error, estimate, rounding = np.array(rows).T
    is_answered, is_past = estimate < np.inf, ~(error <= estimate + rounding)
    print(
        f"{name}: {len(rows)} stacks, {(~is_answered).sum()} refused;",
        f"median error {np.median(error):.0e}, worst {error[is_answered].max():.0e};",
        f"worst estimate {estimate[is_answered].max():.0e}; {(error > estimate).sum()} past the estimate,",
        f"{is_past.sum()} by more than the rounding of the input",
        *np.flatnonzero(is_past | ~is_answered),  # the seeds to look at
        flush=True,
    )
    return error.max() <= TOL and not is_past.any()


def main(names: list[str]) -> bool:
    held = []
    for group, families in GROUPS.items():
        every = []
        for family, count in families.items():
            if not names or {group, family.__name__} & set(names):
                rows = list(trials(family, count))
                held.append(report(f"  {family.__name__}", rows))
                every += rows
                jax.clear_caches()
        if every:
            report(group, every)
    return bool(held) and all(held)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(not main(sys.argv[1:]))
