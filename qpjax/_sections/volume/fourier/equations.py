"""The equations of the patterned layers, mode by mode and polynomial by polynomial."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax._numerics.linalg import real_matmul, scaled
from qpjax._numerics.spectra import to_modes, to_nodes
from qpjax._numerics.trees import map_unless_lone
from qpjax._orders.physics import SIDES
from qpjax._sections.interface import Links, returned
from qpjax._sections.volume.fourier.media import Tensors
from qpjax._sections.volume.fourier.settings import FourierSettings, Variant


class Unknowns(NamedTuple):
    """The same layout serves the rows."""

    fields: Complex[Array, "layers 3 levels modes"]  # E. Its upward part is in the slopes of the polynomials.
    normals: Complex[Array, "layers normals levels modes"]  # d, over the layer's `scale`
    lids: Complex[Array, "layers 2 2 modes"]  # the tangential H on top and at the bottom

    def joined(self) -> Complex[Array, "layers rows modes"]:
        return jnp.concatenate([part.reshape(len(part), -1, part.shape[-1]) for part in self], axis=1)


def unknowns_of(x: Complex[Array, "layers rows modes"], levels: int) -> Unknowns:
    parts = jnp.split(x, [3 * levels, x.shape[1] - 4], axis=1)
    return Unknowns(*(part.reshape(len(x), -1, size, x.shape[-1]) for part, size in zip(parts, (levels, levels, 2))))


def quarter_turned(vectors: Complex[Array, "... 2 modes"]) -> Array:
    """Return z x each vector."""
    return vectors[..., ::-1, :] * np.array([[-1], [1]])


def waves_of(
    electric: Complex[Array, "layers 2 2 modes"], magnetic: Array
) -> tuple[Complex[Array, "sides 2 modes"], Array]:
    """Return the waves that leave and those that arrive, for some tangential fields on the lids."""
    outward = quarter_turned(electric) * SIDES[:, None, None]
    leaving, arriving = (((magnetic + sign * outward) / 2).reshape(-1, *magnetic.shape[2:]) for sign in SIDES)
    return leaving, arriving


def lid_rows(
    links: Links, electric: Complex[Array, "layers 2 2 modes"], magnetic: Array
) -> Complex[Array, "layers 2 2 modes"]:
    """Return the waves that arrive, less those that the flat layers return."""
    leaving, arriving = waves_of(electric, magnetic)
    return (arriving - returned(links[:, :, :2, :2, : leaving.shape[-1]], leaving)).reshape(magnetic.shape)


def from_lids(
    lids: Float[np.ndarray, "2 levels"],
    weights: Complex[Array, " layers"],
    magnetic: Complex[Array, "layers 2 2 modes"],
) -> Complex[Array, "layers 2 levels modes"]:
    """Return the boundary term of the weak form."""
    turned = quarter_turned(magnetic) * weights[:, None, None, None]
    return scaled(turned[:, 0, :, None], lids[0, :, None]) - scaled(turned[:, 1, :, None], lids[1, :, None])


def on_lids(
    lids: Float[np.ndarray, "2 levels"], fields: Complex[Array, "layers parts levels modes"]
) -> Complex[Array, "layers 2 2 modes"]:
    return (fields[:, None, :2] * lids[:, None, :, None]).sum(axis=3)


def curl_of(
    kappa: Float[Array, "2 modes"],
    rates: Float[Array, "layers levels"],
    fields: Complex[Array, "layers 3 levels modes"],
) -> tuple[Array, Array]:
    """Return the lateral curl, turned back a quarter and in the slopes; and the upward curl over i."""
    lateral = rates[:, None, :, None] * fields[:, :2] - 1j * kappa[:, None] * fields[:, 2:]
    return lateral, kappa[0] * fields[:, 1] - kappa[1] * fields[:, 0]


class Layers(NamedTuple):
    """What the equations are made of."""

    kappa: Float[Array, "2 modes"]
    rates: Float[Array, "layers levels"]
    weights: Complex[Array, " layers"]  # i times the top wavenumber, over the thickness
    scales: Float[Array, " layers"]  # a mean of the size of k^2
    tensors: Tensors  # with a first axis for the layers
    variant: Variant


def _mixed(variant: Variant, parts: Complex[Array, "6 levels modes"], is_back: bool) -> Array:
    """Return E and d at Gauss's heights, from the polynomials; or the other way."""
    matrices = jnp.stack([variant.slopes if j == 2 else variant.values for j in range(6)])
    return jax.vmap(real_matmul)(matrices.swapaxes(1, 2) if is_back else matrices, parts)


def _products(
    settings: FourierSettings, variant: Variant, layer: tuple[Tensors, Array, Array]
) -> Complex[Array, "parts levels modes"]:
    """Return k^2 E, and the rows of Li's rule."""
    (tensors, scale, parts), count, indices = layer, settings.normals, settings.modes.indices
    parts = _mixed(variant, parts, False) if settings.is_tapered else parts
    # Part by part: the transpose of a broadcast is a reduction, which XLA runs by itself.
    times = lambda vectors: [sum(map(scaled, vectors, row)) for row in tensors.projector]
    nodes = list(jnp.unstack(to_nodes(parts, indices, settings.counts)))
    fields, normal = nodes[:3], [scaled(part, scale) for part in nodes[3:]]
    projected = times(fields)
    for j, (twice, displaced) in enumerate(zip(times(projected), times(normal))):
        fields[j] = tensors.square * (fields[j] - twice) + displaced
    fields[count:] = [tensors.square * part for part in fields[count:]]
    found = to_modes(jnp.stack(fields + [tensors.inverse * d - e for d, e in zip(normal, projected)]), indices)
    return _mixed(variant, found, True) if settings.is_tapered else found


def rows_of(
    settings: FourierSettings, layers: Layers, links: Links, x: Unknowns
) -> tuple[Unknowns, Complex[Array, "sides 2 modes"]]:
    """Return the rows without what comes in, and the waves that leave."""
    kappa, rates, lids = layers.kappa, layers.rates, layers.variant.lids
    parts = layers.tensors, layers.scales, jnp.concatenate(x[:2], axis=1)
    products = map_unless_lone(partial(_products, settings, layers.variant), parts)
    lateral, upward = curl_of(kappa, rates, x.fields)
    level = (
        scaled(lateral, rates[:, None, :, None])
        + scaled(upward[:, None], quarter_turned(kappa)[:, None])
        + from_lids(lids, layers.weights, x.lids)
    )
    curls = jnp.concatenate([level, 1j * scaled(lateral, kappa[:, None]).sum(axis=1, keepdims=True)], axis=1)
    electric = on_lids(lids, x.fields)
    normals = products[:, 3:] - 1j * layers.variant.damping * x.normals if settings.is_indefinite else products[:, 3:]
    return Unknowns(curls - products[:, :3], normals, lid_rows(links, electric, x.lids)), waves_of(electric, x.lids)[0]
