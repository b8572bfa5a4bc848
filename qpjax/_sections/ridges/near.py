"""The graded rule for targets near a panel, or on it.

The panel is cut at the point nearest the target, and each half takes Gauss's rule through a map that crowds the nodes
toward the cut: a hyperbolic sine on the scale of the target's distance, or a fourth power for a target on the panel.
Which pairs are near follows the geometry, so it stays right as the corners move. Only their number is static.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from qpjax._numerics.trees import namespace, pick
from qpjax._problem.outlines import Points
from qpjax._sections.ridges.geometry import Panels, ellipse, unmapped

_GRADING = 4
_LEAST_DISTANCE = 1e-15  # in t


class Targets(NamedTuple):
    anchor: Points
    offset: Points
    panel: Int[ArrayLike, " targets"]  # on which each lies, or -1
    t: Float[ArrayLike, " targets"]  # where it does


class NearRule(NamedTuple):
    """A rule for each of the nearest pairs of a target and a half of a panel."""

    is_near: Bool[Array, "targets panels"]
    target: Int[Array, " pairs"]
    panel: Int[Array, " pairs"]
    t: Float[Array, "pairs nodes"]
    weights: Float[Array, "pairs nodes"]
    offsets: Points  # from each node to the target's nearest image
    normals: Points
    turns: Float[Array, "pairs 1"]  # the periods by which the target lies beyond that image


def offsets_from(panels: Panels, anchor: Points, offset: Points) -> tuple[Points, Float[Array, "targets panels"]]:
    """Return the offset of each target's nearest image from the start of each chord, and the periods between them."""
    offsets = (anchor[:, None] - panels.anchor) + (offset[:, None] - panels.base)
    turns = namespace(offsets).round((offsets - panels.chord / 2).real)
    return offsets - turns, turns


def near_rule(
    panels: Panels,
    is_present: Bool[Array, " panels"],
    targets: Targets,
    radius: Float[Array, ""],
    pairs: int,
    rule: Float[ArrayLike, "2 nodes"],
    width: Float[Array, ""] | None = None,
) -> NearRule:
    """Return the images of a `rule` on [0, 1], for a kernel that is nothing beyond a `radius`.

    The kernel is singular at the target, or else smooth over a `width`.
    """
    offsets, turns = offsets_from(panels, targets.anchor, targets.offset)
    fixed, is_own = stop_gradient(panels), jnp.asarray(targets.panel)[:, None] == np.arange(len(is_present))
    roots = jnp.where(
        is_own, jnp.asarray(targets.t)[:, None], unmapped(fixed.root(stop_gradient(offsets)), panels.power)
    )
    scores = jnp.where(is_present, jnp.where(is_own, 1, -ellipse(roots)), -np.inf).astype(np.float32)
    halves = jnp.where(jnp.stack([roots.real > 0, roots.real < 1], axis=-1), scores[..., None], -np.inf)
    best, index = jax.lax.top_k(jnp.append(halves, np.float32(-np.inf)), min(pairs, halves.size) + 1)
    target, panel, half = jnp.unravel_index(index[:-1], halves.shape)
    is_kept = best[:-1] > best[-1]  # so the two halves of a panel are kept or left together

    own, root, offset, turns = (part[target, panel][:, None] for part in (is_own, roots, offsets, turns))
    chosen, direction, cut = pick(panels, panel[:, None]), 2 * half[:, None] - 1, jnp.clip(root.real, 0, 1)
    share = chosen.share(cut)[0]
    furthest = jnp.clip(share + direction * 1.3 * radius / jnp.abs(stop_gradient(chosen.secant(share, share))), 0, 1)
    length, distance = jnp.abs(furthest ** (1 / chosen.power) - cut), jnp.maximum(jnp.abs(root - cut), _LEAST_DISTANCE)
    is_singular = own & (width is None)
    if width is not None:
        distance = jnp.hypot(distance, width / (jnp.abs(stop_gradient(chosen.chord)) * chosen.power))
    (u, weights), span = jnp.asarray(rule), jnp.arcsinh(length / distance)
    growth = jnp.exp(span * u)
    t = cut + direction * jnp.where(is_singular, length * u**_GRADING, distance * (growth - 1 / growth) / 2)
    weights = weights * jnp.where(
        is_singular, length * _GRADING * u ** (_GRADING - 1), distance * span * (growth + 1 / growth) / 2
    )
    shares = chosen.share(t)[0]
    offsets = jnp.where(own, 0, offset - chosen.offset(share)) - (shares - share) * chosen.secant(shares, share)
    return NearRule(scores > best[-1], target, panel, t, weights * is_kept[:, None], offsets, chosen.at(t)[1], turns)
