"""The equations on the curved faces.

The unknowns of a face are the Fourier modes of its value u and its flux F. They give the traces on both of its sides,
and Green's identity must hold on each. Its two rows are the sums over both sides of

    (identity for u) / density,    and    (identity for N.grad u) |density| / density.

Between two fluids the hypersingular parts then cancel. Without the absolute value a metal would have a false plasmon.
A wall has the identity for u on its one side, and its own condition.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from qpjax._numerics.programs import Effort, program
from qpjax._numerics.spectra import to_modes, to_nodes
from qpjax._numerics.trees import pick
from qpjax._orders.physics import Frame
from qpjax._sections.interface import Links, SideWaves, returned
from qpjax._sections.smooth.geometry import Geometry, Junction
from qpjax._sections.smooth.grid import Grid
from qpjax._sections.smooth.potentials import Potentials, potentials_of
from qpjax._sections.smooth.relief import Relief
from qpjax._sections.smooth.rules import Rules
from qpjax._sections.smooth.sides import Side

Unknowns = Complex[Array, "faces parts 2 modes"]


def frame_of(cell: Grid, relief: Relief, modes: Int[np.ndarray, "modes 2"]) -> Frame:
    nodes = partial(to_nodes, orders=modes, counts=relief.height.shape)
    return Frame(cell.kappa(modes).T, relief.slope_x, relief.slope_y, nodes, partial(to_modes, orders=modes))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations:
    """The grid may be shifted. The faces are then moved the other way, and the modes turn by their `phases`."""

    geometry: Geometry
    potentials: Potentials
    phases: Complex[Array, " modes"]

    def rows(self, links: Links, x: Unknowns, incoming: SideWaves) -> tuple[Unknowns, SideWaves]:
        """Return the rows and the leaving waves, all on the faces' own modes."""
        cell, physics, junctions = self.geometry.cell, self.geometry.physics, self.geometry.junctions
        reliefs = pick(self.potentials.expansions.relief, np.s_[::2, 0])
        frame = partial(frame_of, cell, modes=cell.indices)

        def traces(junction: Junction, relief: Relief, x: Array) -> Array:
            slopes = physics.normal_derivative(frame(relief), junction.densities[:, None, None], x[:, 0], x[:, 1])
            return jnp.stack([jnp.broadcast_to(x[:, 0], slopes.shape), slopes], axis=2)

        x *= self.phases
        given = jax.vmap(traces)(junctions, reliefs, x)
        identities, leaving = self.potentials.apply(
            given.reshape(-1, *x.shape[1:]), lambda leaving: incoming * self.phases + returned(links, leaving)
        )
        rows = jax.vmap(Junction.rows)(junctions, identities.reshape(given.shape))
        if self.geometry.run.layout.is_wall[self.geometry.faces[-1]]:
            rows = rows.at[-1].add(pick(junctions, -1).wall_rows(physics, frame(pick(reliefs, -1)), x[-1]))
        return rows * self.phases.conj(), leaving * self.phases.conj()


def shifted(geometry: Geometry, shift: Float[ArrayLike, "2"]) -> tuple[Side, Complex[Array, " modes"]]:
    """Return the sides as a shifted grid sees them, and the factor by which each mode then turns."""
    cell, face = geometry.cell, geometry.sides.face
    harmonics, modes = (jnp.exp(2j * np.pi * (orders @ shift)) for orders in (cell.orders, cell.indices))
    return geometry.sides._replace(face=face._replace(coefficients=face.coefficients * harmonics)), modes


@program(lambda geometry, _: min(geometry.cell.settings.effort, Effort.MEDIUM))
def potentials_for(geometry: Geometry, rules: Rules) -> tuple[Potentials, Complex[Array, " modes"]]:
    """Return the last two fields of `Equations`."""
    sides, phases = shifted(geometry, rules.shift)
    return potentials_of(geometry.cell, rules, sides, geometry.neighbours), phases
