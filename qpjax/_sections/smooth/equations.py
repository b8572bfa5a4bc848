"""The equations on the curved faces.

The unknowns of a face are the Fourier modes of its value u and its flux F. They give the traces on both of its sides,
and Green's identity must hold on each. Its two rows are the sums over both sides of

    (identity for u) / density,    and    (identity for N.grad u) |density| / density.

Between two fluids the hypersingular parts then cancel. Without the absolute value a metal would have a false plasmon.
A wall has the identity for u on its one side, and its own condition.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from qpjax._bie.cell import Cell, to_modes, to_nodes
from qpjax._bie.potentials import Potentials, potentials_of
from qpjax._bie.relief import Relief
from qpjax._bie.rules import Rules
from qpjax._numerics.programs import Effort, program
from qpjax._numerics.trees import pick
from qpjax._solver.model import Model
from qpjax._solver.physics import Frame, Physics
from qpjax._solver.sections.joining import Excitation, Outputs, Spans, link

Unknowns = Complex[Array, "faces parts 2 modes"]


class Junction(NamedTuple):
    """The media that meet at a curved face."""

    densities: Complex[Array, "*faces 2"]  # above and below
    is_wall: Bool[Array, "*faces"]

    def rows(self, identities: Complex[Array, "2 parts 2 ..."]) -> Complex[Array, "parts 2 ..."]:
        """Return a face's rows from the identities on its two sides, without a wall's own condition."""
        weights = jnp.stack([1 / self.densities, jnp.abs(self.densities) / self.densities], axis=1)
        weights = jnp.where(self.is_wall, np.array([[1, 0], [0, 0]]), weights)
        weights = weights.reshape(2, 1, 2, *[1] * (identities.ndim - 3))
        return weights[0] * identities[0] + weights[1] * identities[1]

    def wall_rows(self, physics: Physics, frame: Frame, x: Complex[Array, "parts 2 modes"]) -> Array:
        condition = physics.wall(frame, x[:, 0], x[:, 1]) * self.is_wall
        return jnp.stack([jnp.zeros_like(condition), condition], axis=1)


def junctions_of(model: Model) -> Junction:
    layout = model.layout
    return Junction(model.densities[layout.beside[layout.curved]], jnp.asarray(layout.is_wall[layout.curved]))


def frame_of(cell: Cell, relief: Relief, modes: Int[np.ndarray, "modes 2"]) -> Frame:
    nodes = partial(to_nodes, orders=modes, counts=relief.height.shape)
    return Frame(cell.kappa(modes).T, relief.slope_x, relief.slope_y, nodes, partial(to_modes, orders=modes))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations:
    """The grid may be shifted. The faces are then moved the other way, and the modes turn by their `phases`."""

    model: Model
    spans: Spans
    potentials: Potentials
    phases: Complex[Array, " modes"]

    def residual(self, x: Unknowns, excitation: Excitation) -> tuple[Unknowns, Outputs]:
        cell, physics = self.model.cell, self.model.layout.physics
        junctions, reliefs = junctions_of(self.model), pick(self.potentials.expansions.relief, np.s_[::2, 0])
        frame = partial(frame_of, cell, modes=cell.mesh.modes)

        def traces(junction: Junction, relief: Relief, x: Array) -> Array:
            slopes = physics.normal_derivative(frame(relief), junction.densities[:, None, None], x[:, 0], x[:, 1])
            return jnp.stack([jnp.broadcast_to(x[:, 0], slopes.shape), slopes], axis=2)

        x *= self.phases
        given = jax.vmap(traces)(junctions, reliefs, x)
        identities, outputs = self.potentials.apply(
            given.reshape(-1, *x.shape[1:]), partial(link, self.model.layout, self.spans, excitation * self.phases)
        )
        rows = jax.vmap(Junction.rows)(junctions, identities.reshape(given.shape))
        if self.model.layout.is_wall[self.model.layout.curved[-1]]:
            rows = rows.at[-1].add(pick(junctions, -1).wall_rows(physics, frame(pick(reliefs, -1)), x[-1]))
        return jax.tree.map(lambda part: part * self.phases.conj(), (rows, outputs))


def shifted(model: Model, shift: Float[ArrayLike, "2"]) -> tuple[Model, Complex[Array, " modes"]]:
    """Return the model with its sides as a shifted grid sees them, and the factor by which each mode then turns."""
    harmonics, modes = (
        jnp.exp(2j * np.pi * (np.array(n) @ shift)) for n in (model.cell.harmonics, model.cell.mesh.modes)
    )
    face = model.sides.face
    return replace(
        model, sides=model.sides._replace(face=face._replace(coefficients=face.coefficients * harmonics))
    ), modes


@program(Effort.MEDIUM)
def potentials_for(model: Model, rules: Rules) -> tuple[Potentials, Complex[Array, " modes"]]:
    """Return the last two fields of `Equations`."""
    moved, phases = shifted(model, rules.shift)
    return potentials_of(model.cell, rules, moved.sides, model.layout.neighbours(model.cell.settings)), phases
