"""The interfaces of a stack, packed so that the number of leaves does not grow with them."""

import itertools
import reprlib
from typing import Any, Protocol

import numpy as np
from jaxtyping import Array, Float

from qpjax._problem.arrays import as_list, as_real, namespace, to_numpy
from qpjax._problem.fourier import Orders
from qpjax._problem.pytree import Frozen
from qpjax._problem.surface import Surface


class Faces(Frozen):
    """All heights in `z`, and the terms of one face after another in `cos` and `sin`."""

    _data = ("z", "cos", "sin")
    _static = ("orders",)

    z: Float[Array, " faces"]
    cos: Float[Array, " terms"]
    sin: Float[Array, " terms"]
    orders: tuple[Orders, ...]

    def __init__(self, interfaces: Any) -> None:
        surfaces = to_numpy(_as_surfaces(interfaces))
        self._set(
            z=as_real([surface.z for surface in surfaces], "z"),
            cos=_joined([surface.cos for surface in surfaces], "cos"),
            sin=_joined([surface.sin for surface in surfaces], "sin"),
            orders=tuple(surface.orders for surface in surfaces),
        )

    def unpacked(self) -> tuple[Surface, ...]:
        """Return the surfaces again, with any batch axes first in their leaves."""
        spans = itertools.pairwise(itertools.accumulate(map(len, self.orders), initial=0))
        return tuple(
            Surface._unchecked(z=self.z[..., i], orders=orders, cos=self.cos[..., a:b], sin=self.sin[..., a:b])
            for i, (orders, (a, b)) in enumerate(zip(self.orders, spans, strict=True))
        )


class HasFaces(Protocol):
    """A stack, as far as its geometry is concerned."""

    _faces: Faces


def _as_surfaces(interfaces: Any) -> list[Surface]:
    surfaces = as_list(interfaces, "interfaces", "Surfaces")
    if not surfaces:
        raise ValueError("`interfaces` is empty. Give at least one, such as Surface.flat(0.0).")
    for i, surface in enumerate(surfaces):
        if not isinstance(surface, Surface):
            raise ValueError(
                f"interfaces[{i}] is {reprlib.repr(surface)}, not a Surface. "
                "For a plane at height z, write Surface.flat(z)."
            )
        if np.ndim(surface.z):
            raise ValueError(
                f"interfaces[{i}] is a batch of shape {np.shape(surface.z)}. "
                "Build the stack inside jax.vmap or jax.lax.map."
            )
    return surfaces


def _joined(parts: list[Any], name: str) -> Float[Array, " terms"]:
    parts = [np.zeros(0), *(part for part in parts if part.size)]
    return as_real(namespace(parts).concatenate(parts), name)
