"""Flat stacks in 60 digits, by a method that shares nothing with qpjax.

Each layer holds its own plane waves, measured from the face at which they are largest. The conditions on all faces are
then one linear system. The waves of a solid come from its two potentials, and those of a crystal are the eigenvectors
of Berreman's matrix.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import mpmath
import numpy as np

mp = mpmath.MPContext()
mp.dps = 60


class Wave(NamedTuple):
    rate: complex  # it goes as exp(i rate z)
    state: Sequence[complex]


class Answer(NamedTuple):
    """For one incident wave. The amplitudes are those of the waves in the first and the last layer."""

    reflected: np.ndarray
    transmitted: np.ndarray
    crossing: np.ndarray  # the share of the power that goes down through each face
    states: np.ndarray  # at the heights that were asked for, and x = y = 0


def _root(square: complex) -> complex:
    root = mp.sqrt(square)
    return -root if mp.im(root) < 0 else root


def _joined(
    layers: list[list[Wave]],
    faces: Sequence[float],
    continuous: list[list[int]],
    power: Callable[[Sequence], float],
    incident: Sequence[complex],
    heights: Sequence[float],
) -> Answer:
    """The first half of each layer's waves goes down. `continuous` lists the parts that join across each face."""
    z, last = [mp.mpf(face) for face in faces], len(faces)
    goes_down = lambda j, n: n < len(layers[j]) // 2
    every = [(j, n) for j, waves in enumerate(layers) for n in range(len(waves))]
    unknown = [(j, n) for j, n in every if (j, goes_down(j, n)) not in ((0, True), (last, False))]

    def wave_at(j: int, n: int, height: float) -> np.ndarray:
        origin = 0 if j == 0 else z[j - goes_down(j, n)]
        return np.array(layers[j][n].state) * mp.exp(1j * layers[j][n].rate * (height - origin))

    def jumps(j: int, n: int) -> list:
        jump = lambda i: wave_at(j, n, z[i]) * (1 if j == i else -1) if j in (i, i + 1) else np.zeros(4)
        return [entry for i, parts in enumerate(continuous) for entry in jump(i)[parts]]

    given = {(0, n): amplitude for n, amplitude in enumerate(incident)}
    known = -sum(amplitude * mp.matrix(jumps(*key)) for key, amplitude in given.items())
    found = dict(zip(unknown, mp.lu_solve(mp.matrix([jumps(*key) for key in unknown]).T, known)))
    state = lambda j, height: sum(wave_at(*key, height) * a for key, a in (found | given).items() if key[0] == j)
    unit = power(sum(np.array(layers[0][n].state) * a for (_, n), a in given.items()))
    return Answer(
        *(np.array([a for (j, _), a in found.items() if j == side], complex) for side in (0, last)),
        crossing=np.array([power(state(i, face)) / unit for i, face in enumerate(z)], float),
        states=np.array([state(sum(height < face for face in faces), mp.mpf(height)) for height in heights], complex),
    )


def sound(
    frequency: float,
    polar: float,
    media: Sequence[tuple[complex, complex, complex | None]],
    faces: Sequence[float],
    backing: str | None = None,
    heights: Sequence[float] = (),
) -> Answer:
    """A medium is its density, speed and shear speed. A state is -stress_zz, u_z, -stress_xz and u_x."""
    omega = 2 * mp.pi * mp.mpmathify(frequency)
    kappa = omega / mp.mpmathify(media[0][1]) * mp.sin(polar)

    def waves(density: complex, speed: complex, shear: complex | None) -> list[Wave]:
        inertia, mu, found = density * omega**2, density * mp.mpmathify(shear or 0) ** 2, []
        for sign in (-1, 1):
            q = sign * _root((omega / speed) ** 2 - kappa**2)
            state = inertia - 2 * mu * kappa**2, 1j * q, 2 * mu * kappa * q, 1j * kappa
            found.append(Wave(q, [part / inertia for part in state]))
            if shear:
                q = sign * _root((omega / shear) ** 2 - kappa**2)
                state = -2 * mu * kappa * q, -1j * kappa, mu * (q**2 - kappa**2), 1j * q
                found.append(Wave(q, [part / inertia for part in state]))
        return found

    solid = [shear is not None for _, _, shear in media]
    continuous = [list(range(2 + above + below)) for above, below in zip(solid, solid[1:])]
    if backing:
        continuous.append({"soft": [0, 2], "rigid": [1, 3]}[backing][: 1 + solid[-1]])
    power = lambda state: mp.im(mp.conj(state[0]) * state[1] + mp.conj(state[2]) * state[3])
    return _joined([waves(*medium) for medium in media] + [[]] * bool(backing), faces, continuous, power, [1], heights)


def _cross(vector: Sequence) -> mpmath.matrix:
    x, y, z = vector
    return mp.matrix([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def _poynting(state: Sequence) -> float:
    return mp.re(state[0] * mp.conj(state[3]) - state[1] * mp.conj(state[2]))


def _crystal_waves(permittivity: mpmath.matrix, lateral: list) -> list[Wave]:
    """With n the wave vector over k, solve n x E = H and n x H = -permittivity E for its upward part."""
    curl, turn = np.array(_cross([*lateral, 0]).tolist()), np.array(_cross([0, 0, 1]).tolist())
    fixed = np.block([[np.array(permittivity.tolist()), curl], [curl, -np.eye(3)]])
    per_rate = np.block([[0 * turn, turn], [turn, 0 * turn]])
    along, upward = [0, 1, 3, 4], [2, 5]
    block = lambda matrix, rows, cols: mp.matrix(matrix[np.ix_(rows, cols)].tolist())
    others = block(fixed, along, upward) * block(fixed, upward, upward) ** -1 * block(fixed, upward, along)
    rates, vectors = mp.eig(block(per_rate, along, along) ** -1 * (others - block(fixed, along, along)))
    waves = [Wave(rate, list(vectors[:, n])) for n, rate in enumerate(rates)]
    decays = lambda wave: abs(mp.im(wave.rate)) > 1e-12 * abs(wave.rate)
    return sorted(waves, key=lambda wave: mp.sign(mp.im(wave.rate) if decays(wave) else _poynting(wave.state)))


def light(
    wavelength: float,
    polar: float,
    azimuth: float,
    jones: Sequence[complex],
    media: Sequence,
    faces: Sequence[float],
    backing: str | None = None,
    heights: Sequence[float] = (),
) -> Answer:
    """A medium is an index, a permittivity, or a tuple of two indices and an axis. A state is Ex, Ey, Hx and Hy."""
    lateral = [mp.mpmathify(media[0]) * mp.sin(polar) * part for part in (mp.cos(azimuth), mp.sin(azimuth))]
    s = mp.matrix([-mp.sin(azimuth), mp.cos(azimuth), 0])

    def waves(medium: object) -> list[Wave]:
        if isinstance(medium, tuple):
            (ordinary, extraordinary), axis = (mp.mpmathify(n) ** 2 for n in medium[:2]), mp.matrix(list(medium[2]))
            projection = axis * axis.T / mp.norm(axis) ** 2
            return _crystal_waves(ordinary * mp.eye(3) + (extraordinary - ordinary) * projection, lateral)
        if np.ndim(medium):
            return _crystal_waves(mp.matrix(medium.tolist()), lateral)
        index, found = mp.mpmathify(medium), []
        for sign in (-1, 1):
            vector = [*lateral, sign * _root(index**2 - lateral[0] ** 2 - lateral[1] ** 2)]
            for e in (s, -_cross(vector) * s / index):
                found.append(Wave(vector[2], [*e[:2, 0], *(_cross(vector) * e)[:2, 0]]))
        return found

    layers = [[Wave(2 * mp.pi / wavelength * rate, state) for rate, state in waves(medium)] for medium in media]
    continuous = [[0, 1, 2, 3]] * (len(media) - 1) + [[0, 1]] * bool(backing)
    return _joined(layers + [[]] * bool(backing), faces, continuous, _poynting, list(map(mp.mpc, jones)), heights)
