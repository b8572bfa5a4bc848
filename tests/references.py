"""Curved stacks with answers from solvers that share no method with qpjax.

The answers in references.json come from a Fourier-Legendre volume solver, Chandezon's method and
the Rayleigh method; and where there are corners, from hp finite elements.
Complex numbers are [re, im], and a term [m, n, a, b] is a cos + b sin.
`uncertainty` is the change in any amplitude between two truncations of the reference solver.
"""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import qpjax as qp

CASES = json.loads(Path(__file__).with_suffix(".json").read_text())


def number(pairs):
    return np.array(pairs) @ [1, 1j]


def surface(z=None, terms=None, points=None):
    if points:
        return qp.Profile(points)
    cos, sin = (jnp.array([term[j] for term in terms], float) for j in (2, 3))
    return qp.Surface(z, [term[:2] for term in terms], cos, sin)


def rod(layer, n=None, k=None, rho=None, **shape):
    return qp.Inclusion(layer, number(n or k), density=rho, **shape)


def problem(case):
    """Return the stack and wave of a case, whose numbers may be traced."""
    faces = [surface(**face) for face in case["interfaces"]]
    media = [re + 1j * im for re, im in case.get("n") or case["k"]]
    rods = [rod(**given) for given in case.get("inclusions", [])]
    if "n" in case:
        stack = qp.Stack.optical(case["period"], case["wavelength"], media, faces, case.get("backing"), inclusions=rods)
    else:
        stack = qp.Stack(case["period"], media, faces, case["rho"], case.get("backing"), inclusions=rods)
    angles = {"polar_rad": case["polar"], "azimuth_rad": case["azimuth"]}
    return stack, qp.PlaneWave(**angles, polarization=case.get("polarization"))


def amplitude_error(case, solution):
    """Return the largest error in any listed order."""
    return max(
        np.abs(getattr(solution, side).amplitude(known["order"]) - number(known["amplitude"])).max()
        for side in ("reflected", "transmitted")
        for known in case[side]
    )
