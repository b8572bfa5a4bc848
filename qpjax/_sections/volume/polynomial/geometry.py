"""The pillars and their stack, and the currents that they hold in each order."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float, Int

from qpjax._numerics.linalg import scaled
from qpjax._numerics.trees import map_unless_lone, namespace
from qpjax._numerics.trigonometry import cis
from qpjax._orders.cell import Cell
from qpjax._orders.rayleigh import rounded_up
from qpjax._problem.footprints import Footprints
from qpjax._sections.layout import Run
from qpjax._sections.volume.polynomial.families import is_in_coarser, ranks_of
from qpjax._sections.volume.polynomial.layered import Films
from qpjax._sections.volume.polynomial.outlines import line_rule, transforms
from qpjax._sections.volume.polynomial.ports import Hosts
from qpjax._sections.volume.polynomial.settings import Group, PillarSettings, orders_beyond

Coefficients = Complex[Array, "shapes functions 3 heights"]  # of E or of P, along each shape's own axes
Spectrum = Complex[Array, "orders 3 sources"]  # Cartesian, in the functions of height of one layer after another

_SPARE = 1.5  # on the sizes that the rules cover


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pillars:
    run: Run = field(metadata={"static": True})
    settings: PillarSettings = field(metadata={"static": True})
    cell: Cell
    films: Films
    hosts: Hosts
    shapes: tuple[Footprints, ...]  # of each kind
    contrasts: tuple[Complex[Array, " shapes"], ...]
    doubt: Float[Array, ""]  # an error that comes of shapes which have moved since the plan was made

    @property
    def shapes_of_unknowns(self) -> list[tuple[int, ...]]:
        """Those of each kind's coefficients, and then that of the waves which leave."""
        heights = len(ranks_of(self.settings.vertical).T)
        kinds = [(len(kind.members), len(kind.basis), 3, heights) for kind in self.settings.kinds]
        return [*kinds, (len(self.cell.modes), len(self.run.sides), 3)]

    def split(self, x: Complex[Array, " unknowns"]) -> tuple[list[Coefficients], Complex[Array, "modes sides 3"]]:
        shapes = self.shapes_of_unknowns
        parts = jnp.split(x, np.cumsum([prod(shape) for shape in shapes[:-1]]))
        *kinds, waves = (part.reshape(shape) for part, shape in zip(parts, shapes))
        return kinds, waves

    def kept(self) -> Bool[np.ndarray, " unknowns"]:
        """Return the unknowns of the coarser solve."""
        vertical = is_in_coarser(self.settings.vertical, ranks_of(self.settings.vertical))
        masks = [kind.basis.is_in_coarser[:, None, None] & vertical for kind in self.settings.kinds] + [np.array(True)]
        return np.concatenate([np.broadcast_to(*pair).ravel() for pair in zip(masks, self.shapes_of_unknowns)])

    def least_kappa(self, indices: Int[np.ndarray, "orders 2"]) -> Float[Array, ""]:
        """Return that of some orders, rounded down so that it stays put."""
        return 1 / rounded_up(jnp.linalg.norm(stop_gradient(self.cell.kappa(indices)), axis=1).min() ** -1)

    @property
    def low(self) -> Float[Array, ""]:
        """Where the window starts. Every order within it is ported."""
        inner = self.settings.ported(is_coarse=True)
        return jnp.minimum(self.least_kappa(orders_beyond(inner, inner)[1]), self.settings.low)

    def fills(self, index: int) -> Float[Array, " shapes"]:
        """Return the product of the half-axes over the cell's area, for one kind."""
        (a, b), (c, d) = self.cell.lattice
        return self.shapes[index].halves[:, 0] * self.shapes[index].halves[:, 1] / abs(a * d - b * c)

    def transforms(self, index: int, kappa: Complex[Array, " orders"], most: float) -> "Transforms":
        """Return those of one kind, at wave vectors up to the `most` that the plan expects."""
        basis, shapes = self.settings.kinds[index].basis, self.shapes[index]
        rule = line_rule(basis, _SPARE * most * self.settings.halves[1])

        def of_shape(shape: Footprints) -> Float[Array, "orders functions"]:
            own = kappa * shape.turns.conj()
            return transforms(basis, rule, own.real * shape.halves[0], own.imag * shape.halves[1])

        return Transforms(map_unless_lone(of_shape, shapes), cis(-(shapes.centres.conj()[:, None] * kappa).real))

    def currents(self, fields: Sequence[Coefficients]) -> list[Coefficients]:
        return [contrast[:, None, None, None] * x for contrast, x in zip(self.contrasts, fields)]

    def spectrum(
        self, waves: Sequence[Complex[Array, "orders shapes functions"]], currents: Sequence[Coefficients]
    ) -> Spectrum:
        """Return the currents in the orders for which each kind's `Transforms.waves` are given."""
        layers: list = [0] * len(self.settings.patterned)
        for j, (kind, wave, own) in enumerate(zip(self.settings.kinds, waves, currents)):
            own = turned(scaled(own, self.fills(j)[:, None, None, None]), self.shapes[j].turns)
            for layer, part in _by_layer(kind):
                layers[layer] += jnp.tensordot(wave[:, part], own[part], 2)
        return jnp.concatenate(layers, axis=-1)

    def tested(
        self, waves: Sequence[Complex[Array, "orders shapes functions"]], fields: Spectrum
    ) -> list[Coefficients]:
        """Return the coefficients of a field that is given in those orders."""
        layers, found = jnp.split(fields.conj(), len(self.settings.patterned), axis=-1), []
        for kind, shapes, wave in zip(self.settings.kinds, self.shapes, waves):
            parts = [jnp.tensordot(wave[:, part], layers[layer], (0, 0)) for layer, part in _by_layer(kind)]
            found.append(turned(jnp.concatenate(parts).conj(), shapes.turns.conj()))
        return found


class Transforms(NamedTuple):
    """The Fourier transforms of one kind's functions, about each shape's centre; and the phase of that centre."""

    values: Float[Array, "shapes orders functions"]
    phases: Complex[Array, "shapes orders"]

    @property
    def waves(self) -> Complex[Array, "orders shapes functions"]:
        return scaled(self.phases.T[..., None], self.values.swapaxes(0, 1))


def _by_layer(kind: Group) -> list[tuple[int, slice]]:
    return [(layer, slice(*np.searchsorted(kind.layers, [layer, layer + 1]))) for layer in np.unique(kind.layers)]


def rotations(turns: Complex[Array, "..."]) -> Float[Array, "... 3 3"]:
    plane = turns.real[..., None, None] * np.diag([1, 1, 0]) + turns.imag[..., None, None] * np.cross(
        np.eye(3), [0, 0, 1]
    )
    return plane + np.diag([0, 0, 1])


def turned(vectors: Coefficients, turns: Complex[Array, " shapes"]) -> Coefficients:
    return scaled(vectors[:, :, None], rotations(turns)[:, None, :, :, None]).sum(axis=3)


def joined(kinds: Sequence[Coefficients], waves: Complex[Array, "modes sides 3"]) -> Complex[Array, " unknowns"]:
    return jnp.concatenate([part.ravel() for part in (*kinds, waves)])


def squares_of(
    wavenumbers: Complex[Array, " layers"], tensors: Complex[Array, "crystals 3 3"], crystals: Sequence[int]
) -> Array:
    """Return each layer's k^2, given that of each crystal as a tensor. It takes the mean that a static field sees."""
    xp, squares = namespace(wavenumbers, tensors), wavenumbers**2
    for layer, tensor in zip(crystals, tensors):
        mean = xp.sqrt((tensor[0, 0] + tensor[1, 1]) / 2) * xp.sqrt(tensor[2, 2])
        squares = xp.where(np.arange(len(squares)) == layer, mean, squares)
    return squares
