"""The working cell with the grid of nodes that smooth faces share."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qpjax._orders.cell import Cell
from qpjax._orders.modes import Order
from qpjax._sections.smooth.settings import Settings


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid(Cell):
    """Its `modes` are those that carry the traces: a leading slice of the stack's."""

    settings: Settings = field(metadata={"static": True})
    harmonics: tuple[Order, ...] = field(metadata={"static": True})  # of the faces, on the working lattice

    def with_settings(self, settings: Settings) -> "Grid":
        return replace(self, modes=settings.orders, settings=settings)

    @property
    def counts(self) -> tuple[int, int]:
        return self.settings.counts

    @property
    def divisions(self) -> Int[np.ndarray, "2"]:
        """Grid steps in each lattice vector. Along ridges the grid has one node, and the step is that across them."""
        return np.array(self.counts if self.modes.rank == 2 else 2 * self.counts[:1])

    @property
    def orders(self) -> Int[np.ndarray, "harmonics 2"]:
        """The faces' harmonics, as an array."""
        return np.array(self.harmonics, int).reshape(-1, 2)

    @property
    def steps(self) -> Float[Array, "2 2"]:
        """One quadrature step along each lattice vector, as rows."""
        return self.lattice / (self.settings.subdivision * self.divisions[:, None])

    @property
    def weight(self) -> Float[Array, ""]:
        """The area that belongs to one node of the quadrature."""
        steps = self.steps
        return jnp.abs(steps[0, 0] * steps[1, 1] - steps[0, 1] * steps[1, 0])
