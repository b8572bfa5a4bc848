"""Lattice sums, quadrature rules and the Ewald table, each against an independent answer."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma, zeta

import qpjax as qp
from qpjax._accuracy.policy import policy_for
from qpjax._numerics.lattice_sums import lattice_sum
from qpjax._numerics.spectra import fft_orders, square_of
from qpjax._sections.smooth.ewald import far_table
from qpjax._sections.smooth.quadrature import joined, polar_nodes, trapezoid_nodes, zeta_nodes
from qpjax._sections.smooth.scales import settings_of
from qpjax._sections.smooth.settings import PolarRule, ZetaRule
from qpjax._solver.modelling import model_of


def test_lattice_sums_match_their_closed_forms():
    # Z(s, 0) = 4 zeta(-s / 2) beta(-s / 2), with Dirichlet's beta function.
    beta = (zeta(1.5, 0.25) - zeta(1.5, 0.75)) / 4**1.5
    assert lattice_sum(-3, 0) == pytest.approx(4 * zeta(1.5) * beta, rel=1e-14)
    assert lattice_sum(-1, 0) == pytest.approx(-3.900264920001956, rel=1e-14)
    points = np.add.outer(np.arange(-60, 61), 1j * np.arange(-60, 61)).ravel()
    points = points[points != 0]
    assert lattice_sum(-11, 8) == pytest.approx((abs(points) ** -19 * points**8).real.sum(), rel=1e-13)


def gaussian_over_power(nodes, step, power):
    """Return a rule's sum of exp(-r^2) / r^power over the plane, on a grid of this step."""
    r = step * np.linalg.norm(nodes.offsets, axis=1)
    return step**2 * (nodes.weights * (1 + nodes.is_odd))[r > 0] @ (np.exp(-(r[r > 0] ** 2)) / r[r > 0] ** power)


@pytest.mark.parametrize("power", [1, 3])
@pytest.mark.parametrize("order", [5, 7, 9])
def test_the_zeta_correction_has_its_order(power, order):
    exact = np.pi * gamma(1 - power / 2)  # for power 3, Hadamard's finite part
    rule = joined(trapezoid_nodes(50), zeta_nodes(ZetaRule(order, 8, 100, 1.0)))
    coarse, fine = (abs(gaussian_over_power(rule, step, power) - exact) for step in (0.3, 0.15))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)
    assert fine < 1e-3 * abs(gaussian_over_power(trapezoid_nodes(50), 0.15, power) - exact)


@pytest.mark.parametrize("power", [1, 3])
def test_the_polar_rule_takes_the_finite_part(power):
    rule = polar_nodes(PolarRule(12, 2.2, 1.0, 44, 8), 30, is_singular=True)
    assert gaussian_over_power(rule, 0.3, power) == pytest.approx(np.pi * gamma(1 - power / 2), abs=1e-7)


def test_the_ewald_table_is_the_sum_over_all_nodes():
    """With this much loss the sum itself converges. The lattice is oblique."""
    face = qp.Surface(0.0, [(1, 0), (0, 1)], [0.05, 0.02])
    problem = qp.Stack([[1, 0], [0.3, 0.9]], [5, 6], [face]), qp.PlaneWave(polar_deg=30, azimuth_deg=20)
    plan = policy_for(1e-3).planned([problem])._plan
    settings = replace(settings_of(plan.runs[0]), counts=(12, 10), modes=2.0, digits=12)
    k, heights, cut = 4 + 6j, np.array([0.01, 0.3]), 3

    def table():
        cell = model_of(*problem, plan).sections[0].cell.with_settings(settings)
        return cell, far_table(cell, jnp.array(k), jnp.array(heights), jnp.array(1.0), cut)

    cell, got = jax.jit(table)()
    nodes = square_of(80)
    offsets = nodes[abs(nodes).max(axis=1) > cut] @ np.array(cell.steps)
    r = np.sqrt((offsets**2).sum(axis=1) + heights[:, None] ** 2)
    kappa = np.array(cell.kappa(fft_orders(settings.counts)))[[0, 1, -2], [0, -1, 2]]
    expected = cell.weight * (np.exp(1j * k * r) / (4 * np.pi * r)) @ np.exp(1j * offsets @ kappa.T)
    np.testing.assert_allclose(got[:, [0, 1, -2], [0, -1, 2]], expected, atol=1e-12)
