"""Problems that several test files share. Each structure and resolution compiles once in a run."""

from functools import cache

import numpy as np
import pytest

import qpjax as qp

K = 2 * np.pi / 0.8
CROSSED = [(1, 0), (0, 1)]
RIDGES = [(1, 0), (2, 0)]


def quick_and_long(cases, quick, name=str):
    """Return cases to parametrise by. Those whose names are not `quick` run only in `make test-long`."""
    return [pytest.param(case, id=name(case), marks=[] if name(case) in quick else pytest.mark.long) for case in cases]


def wavy(amplitude=0.1, shift=0.0, z=0.0):
    """Return amplitude (cos 2 pi (s - shift) + cos 2 pi t)."""
    turn = 2 * np.pi * shift
    return qp.Surface(z, CROSSED, [amplitude * np.cos(turn), amplitude], [amplitude * np.sin(turn), 0.0])


def glass(light, faces, wavelength=0.8, indices=(1, 1.5), period=1.0, polarization="s", **angles):
    """Return a stack and a wave: for light, or for the scalar wave with the same wavenumbers."""
    if light:
        return qp.Stack.optical(period, wavelength, indices, faces), qp.PlaneWave(polarization=polarization, **angles)
    return qp.Stack(period, [2 * np.pi * n / wavelength for n in indices], faces), qp.PlaneWave(**angles)


@cache
def wavy_resolution(light):
    """Return a resolution for one wavy interface, at wavelengths from 0.8 up."""
    return qp.choose_resolution(*glass(light, [wavy()], polar_deg=20), tol=1e-5)


def solve_wavy(light, face=None, **changes):
    return qp.solve(*glass(light, [face or wavy()], **changes), wavy_resolution(light))


def layer_of(*parts, period=(0.6, 0.5), height=0.2, indices=(1, 1, 1.5)):
    """Return one patterned layer on glass."""
    return qp.Stack.optical(period, 0.8, indices, [qp.Surface.flat(height), qp.Surface.flat(0)], inclusions=parts)


def amplitudes(solution):
    """Return every open order's amplitude in one flat array."""
    sides = (solution.reflected, solution.transmitted)
    return np.concatenate([np.ravel(side.amplitude(order)) for side in sides for order in side.orders])


def central_difference(function, x, direction, step=1e-5):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def approx(expected, **tolerances):
    """Return `pytest.approx`, which does not itself take JAX's arrays."""
    return pytest.approx(np.asarray(expected), **tolerances)
