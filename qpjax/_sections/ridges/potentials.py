"""Green's identity on the boundary of one region, and the Rayleigh orders that leave the region and arrive in it.

With N the normal into the region, whose length is the speed, the field there is

    u = (the arriving orders) + integral of (u N.grad' G - G N.grad u) dt.

The right side is u / 2 on the boundary, and zero outside. If the outside holds a closed rod, the identity on the
boundary fails wherever the rod, filled with the region's medium and given soft walls, would resonate. So on such a rod
a few of the equations also hold the identity at a *probe*, a little way inside.
"""

from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._numerics.linalg import scaled
from qpjax._numerics.series import legendre_values
from qpjax._numerics.trees import pick
from qpjax._numerics.trigonometry import cis
from qpjax._orders.rayleigh import orders_in
from qpjax._problem.outlines import Points, from_segment
from qpjax._sections.ridges.deep import deep_times
from qpjax._sections.ridges.geometry import Panels
from qpjax._sections.ridges.green import Region, ShortTimes, long_times, short_times
from qpjax._sections.ridges.near import NearRule, Targets, near_rule, offsets_from
from qpjax._sections.ridges.rules import FEWER, PanelRules
from qpjax._sections.ridges.settings import PanelSettings, Slice

UP_AND_DOWN = np.array([1.0, -1.0])

_PROBE_WEIGHT = 2j


class Potentials(NamedTuple):
    """Matrices that act on u and on N.grad u, with N to the left of each panel.

    Their rows are the left side of the identity less the integral, at each node; and then minus the amplitude of each
    order that leaves, upward and downward.
    """

    of_value: Complex[Array, "*regions rows panels nodes"]
    of_slope: Complex[Array, "*regions rows panels sources"]
    arriving: Complex[Array, "*regions targets 2 modes"]  # the waves from above and from below


def arriving_waves(cell: Slice, region: Region, points: Points) -> tuple[Complex[Array, "... 2 modes"], Array]:
    """Return how each order that arrives from above or below varies with the height, and its derivative by that."""
    outward = UP_AND_DOWN[:, None] * (points.imag[..., None, None] - region.centre)
    values, slopes = orders_in(cell, region.wavenumber, cell.indices).channels(
        outward, region.crests[:, None], region.reach
    )
    return values[0], UP_AND_DOWN[:, None] * slopes[0]


def _moments(
    cell: Slice, region: Region, rules: PanelRules, panels: Panels
) -> Complex[Array, "2 orders panels sources"]:
    """Return the integrals of G and of N.grad' G over each leaving wave."""
    offsets, normals = pick(panels, np.s_[:, None]).at(rules.finer)
    points, kappa = panels.anchor[:, None] + offsets, cell.kappa(cell.indices)[:, 0]
    (value, slope), normals = arriving_waves(cell, region, points), normals[..., None, None]
    gamma = orders_in(cell, region.wavenumber, cell.indices).gamma(region.reach)
    kernels = jnp.stack([value, scaled(slope, normals.imag) - 1j * scaled(value, normals.real * kappa)])
    kernels *= cis(-points.real[..., None, None] * kappa) * (0.5j / gamma)
    parts = (jnp.einsum("kpfdm,fs->kdmps", part, rules.finer_weights) for part in (kernels.real, kernels.imag))
    return jax.lax.complex(*parts).reshape(2, -1, len(points), len(rules.sources))


def _short_kernels(short: ShortTimes, offsets: Points, normals: Points) -> Complex[Array, "2 ..."]:
    value, slope, offsets = short(offsets)
    return jnp.stack([value, scaled(slope, -(offsets.real * normals.real + offsets.imag * normals.imag))])


def _integrals(
    cell: Slice,
    settings: PanelSettings,
    rules: PanelRules,
    region: Region,
    panels: Panels,
    signs: Array,
    targets: Targets,
) -> Complex[Array, "2 targets panels sources"]:
    """Return the matrices of G and of N.grad' G."""
    short, count, weights = short_times(cell, region, rules.split), settings.nodes, jnp.asarray(rules.weights)
    offsets, normals = pick(panels, np.s_[:, None]).at(rules.sources)
    apart = (targets.anchor[:, None] - panels.anchor)[..., None] + (targets.offset[:, None, None] - offsets)
    pairs, heights = ceil(settings.near * len(targets.anchor)), (targets.anchor + targets.offset).imag
    near = near_rule(panels, signs != 0, targets, short.radius, pairs, rules.graded)
    is_plain = ~(near.is_near[..., None] & (np.arange(len(rules.sources)) < count))
    plain = scaled(_short_kernels(short, apart, normals), is_plain * weights)

    def with_near(total: Array, near: NearRule, kernels: Complex[Array, "2 pairs nodes"]) -> Array:
        graded = scaled(kernels, near.weights)
        graded = jnp.einsum(
            "ckjq,njq->ckjn", jnp.stack([graded.real, graded.imag]), legendre_values(2 * near.t - 1, count)
        )
        graded = jax.lax.complex(*(graded @ rules.fit)) * cis(cell.bloch[0] * near.turns)
        return total.at[:, near.target, near.panel].add(
            jnp.pad(graded, [(0, 0), (0, 0), (0, len(rules.sources) - count)])
        )

    def long() -> Array:
        times = long_times(cell, region, short.latest.real, settings.orders, settings.degree)
        sources = (panels.anchor[:, None] + offsets).ravel()
        return scaled(
            times.between(targets.anchor + targets.offset, sources, normals.ravel()).reshape(plain.shape), weights
        )

    def deep() -> Array:
        times = deep_times(cell, region, short.latest.real)
        wide = near_rule(panels, signs != 0, targets, jnp.array(np.inf), pairs, rules.wide, times.width)
        total = scaled(times.by_rows(apart, heights, normals), is_plain * weights)
        return with_near(total, wide, times.by_rows(wide.offsets, heights[wide.target], wide.normals))

    total = plain + jax.lax.cond(
        region.is_opaque, lambda: jnp.zeros(plain.shape, complex), deep if settings.is_deep else long
    )
    return with_near(total, near, _short_kernels(short, near.offsets, near.normals))


def _depths(panels: Panels, signs: Array, offsets: Points, rate: Float[Array, ""]) -> Float[Array, "panels probes"]:
    """Return how far behind some points of each panel a probe may lie: nearer than any other panel is."""
    apart = offsets_from(panels, panels.anchor.repeat(offsets.shape[1]), offsets.ravel())[0]
    distances = from_segment(apart, panels.chord)[0].reshape(*offsets.shape, -1)
    is_other = (signs != 0) & ~np.eye(len(signs), dtype=bool)[:, None]
    return jnp.minimum(0.5 * jnp.where(is_other, distances, 1).min(axis=-1), 0.7 / rate)


def potentials_of(
    cell: Slice,
    settings: PanelSettings,
    rules: PanelRules,
    region: Region,
    panels: Panels,
    signs: Int[Array, " panels"],
    is_probed: Bool[Array, " panels"],
) -> Potentials:
    width, count = len(signs), settings.nodes
    nodes, probes = rules.sources[:count], np.arange(1, (count - FEWER) * bool(settings.probed), 4)
    offsets, normals = pick(panels, np.s_[:, None]).at(nodes)
    depths = (
        _depths(*stop_gradient((panels, signs, offsets[:, probes], jnp.abs(region.wavenumber)))) if len(probes) else 0
    )
    inward = stop_gradient(normals[:, probes] / jnp.abs(normals[:, probes]) * depths * (signs * is_probed)[:, None])
    on_panel = jnp.where(signs[:, None] != 0, np.arange(width)[:, None], -1)
    owners = jnp.hstack(
        [on_panel.repeat(count, axis=1), jnp.where(is_probed[:, None], -1, on_panel).repeat(len(probes), axis=1)]
    )
    targets = Targets(
        anchor=panels.anchor.repeat(count + len(probes)),
        offset=jnp.hstack([offsets, offsets[:, probes] - inward]).ravel(),
        panel=owners.ravel(),
        t=jnp.tile(jnp.append(nodes, nodes[probes]), width),
    )

    def folded(rows: Complex[Array, "targets ..."]) -> Complex[Array, "nodes ..."]:
        rows = rows.reshape(width, -1, *rows.shape[1:])
        weights = _PROBE_WEIGHT * is_probed.reshape(-1, *[1] * (rows.ndim - 1))
        return rows[:, :count].at[:, probes].add(weights * rows[:, count:]).reshape(-1, *rows.shape[2:])

    integrals, moments = (
        _integrals(cell, settings, rules, region, panels, signs, targets),
        _moments(cell, region, rules, panels),
    )
    single, double = (scaled(jnp.concatenate([folded(a), b]), 1.0 * signs[:, None]) for a, b in zip(integrals, moments))
    half = jnp.eye(len(double), width * count).reshape(-1, width, count) / 2
    points, kappa = targets.anchor + targets.offset, cell.kappa(cell.indices)[:, 0]
    arriving = arriving_waves(cell, region, points)[0] * cis(points.real[:, None, None] * kappa)
    return Potentials(half - double[..., :count], single, folded(arriving))
