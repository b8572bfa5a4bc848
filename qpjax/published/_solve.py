"""The paper's solve: check the problem, form the Schur complement, and sweep."""

from dataclasses import dataclass
from itertools import pairwise
from math import isqrt, nan

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from qpjax._accuracy.memory import free_bytes
from qpjax._numerics.block_lu import BlockRow, eliminate
from qpjax._numerics.trees import is_traced, to_numpy
from qpjax._problem.arrays import as_count
from qpjax._problem.checks import require_valid
from qpjax._problem.errors import AccuracyError
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solution.waves import GRAZING_ROUNDING
from qpjax.published._blocks import Layer, Lid, far_part, potentials, proxy_response
from qpjax.published._correction import correction
from qpjax.published._geometry import LID, SPHERE, Interface, grid, plane, sphere, square, wall

_LONGEST_CELL = 1.5  # past this, copies beyond the 3 by 3 come too close to the cell
_TALLEST_LAYER = 2.0  # periods; the corners of a taller one come close to its proxy sphere
_LEAST_GAP = 2.0  # grid steps; the plain sum between two faces is then still good to about 1e-4


@dataclass(frozen=True)
class Result:
    """What `published.solve` returns.

    Attributes:
        reflected, transmitted: the amplitude of each open order (m, n), as `qpjax.solve` defines it.
        reflectance, transmittance: shares of the incident power. The second is NaN in a lossy half-space.
        flux_error: the size of R + T - 1, or NaN if a layer is lossy. It can be far below the true error.
    """

    reflected: dict[tuple[int, int], complex]
    transmitted: dict[tuple[int, int], complex]
    reflectance: float
    transmittance: float
    flux_error: float


def solve(
    stack: Stack, wave: PlaneWave, *, N: int = 60**2, P: int = 2380, Mw: int = 20**2, K: int = 10, order: int = 7
) -> Result:
    """Return the outgoing waves by the scheme as printed. The defaults are those of the paper's Table 1.

    It takes scalar waves with equal densities on a rectangular cell, and no backing. Nothing
    estimates its error: raise the sizes until the answer stops changing.

    Args:
        stack, wave: the problem, not traced.
        N: nodes on each interface; a square number.
        P: proxy points for each layer.
        Mw: points on each side wall and lid; a square number.
        K: the Rayleigh orders run from -K to K each way. Keep 2 K + 1 above the root of `Mw`, as the
            paper does, or the fit on the lids can magnify what the orders leave out.
        order: of the corrected quadrature; odd, from 3 to 13.

    Raises:
        ValueError: for a problem outside the scheme, or sizes that cannot serve it.
        AccuracyError: if the sizes need more memory than is free.
    """
    _require_scope(stack, wave)
    nodes, wall_nodes, order = _side(N, "N"), _side(Mw, "Mw"), as_count(order, "order", 3)
    proxies, reach = as_count(P, "P", 1), as_count(K, "K", 0)
    if order % 2 == 0 or order > 13:
        raise ValueError(f"`order` must be odd and at most 13, but is {order}. The paper uses 5 or 7.")
    _require_memory(len(stack.wavenumbers) - 1, nodes**2, proxies + (2 * reach + 1) ** 2, wall_nodes**2)
    return _Scheme(to_numpy(stack), wave, nodes, proxies, wall_nodes, reach, order).solve()


def _side(value: int, name: str) -> int:
    side = isqrt(as_count(value, name, 4))
    if side**2 != value:
        raise ValueError(f"`{name}` counts the points of a square grid, but is {value}. Use {side**2}, for example.")
    return side


def _require_scope(stack: Stack, wave: PlaneWave) -> None:
    require_valid(stack, wave)
    if wave.side == "below" or stack.incoherent or stack._media.solids:
        raise ValueError("The scheme as printed has a wave from above, and coherent fluids only. Use qpjax.solve.")
    if is_traced(stack, wave):
        raise ValueError("The published scheme is forward only, but its input is traced. Use qpjax.solve.")
    lattice, densities = np.asarray(stack.lattice), np.asarray(stack.densities)
    periods = lattice.diagonal()
    for is_outside, what in (
        (stack.is_optical, "is for scalar waves, but the stack is optical"),
        (stack._has_corners, "is for smooth surfaces, but the stack has a profile or a rod"),
        (stack.backing is not None, f"has no backing, but the stack's is {stack.backing!r}"),
        ((densities != densities[0]).any(), "needs equal densities, but the stack's differ"),
        (
            lattice[0, 1] or lattice[1, 0] or not 0 < periods.max() <= _LONGEST_CELL * periods.min(),
            f"needs a rectangular cell along x and y, at most {_LONGEST_CELL} times as long as wide, "
            f"but the lattice is {lattice.tolist()}",
        ),
    ):
        if is_outside:
            raise ValueError(f"The published scheme {what}. Use qpjax.solve.")


def _require_memory(faces: int, nodes: int, unknowns: int, wall_points: int) -> None:
    blocks = (5 if faces == 1 else 10 + faces) * (2 * nodes) ** 2
    size = 16 * (blocks + (6 * wall_points + unknowns) * (4 * unknowns + 8 * nodes))
    if size > (free := free_bytes()):
        raise AccuracyError(
            f"These sizes need about {size / 1e9:.3g} GB, but {free / 1e9:.3g} GB is free. Lower N, P, Mw or K."
        )


_eliminate = jax.jit(eliminate)


@jax.jit
def _diagonal(weight: float, near: Array, missed: Array, above: Array, below: Array) -> Array:
    jumps = np.repeat([1.0, -1.0], len(near) // 2)
    return weight * (near + missed + above - below) + jnp.diag(jumps)


class _Scheme:
    """A problem on the paper's points, in units of the longer period. Layer j lies between interfaces j and j + 1."""

    def __init__(self, stack: Stack, wave: PlaneWave, nodes: int, proxies: int, walls: int, reach: int, order: int):
        series, periods = stack._faces.harmonics, np.asarray(stack.lattice).diagonal()
        unit = periods.max()
        self.nodes, self.proxies, self.walls, self.order = nodes, proxies, walls, order
        self.periods, self.k, self.last_z = (
            periods / unit,
            np.asarray(stack.wavenumbers) * unit,
            stack.interfaces[-1].z / unit,
        )
        polar, azimuth = float(wave.polar_rad), float(wave.azimuth_rad)
        self.bloch = self.k[0].real * np.sin(polar) * np.array([np.cos(azimuth), np.sin(azimuth)])
        self.incident = np.append(self.bloch, -self.k[0].real * np.cos(polar))
        self.lateral, self.weight = grid(self.periods, nodes), self.periods.prod() / nodes**2
        waves = 2 * np.pi * series.orders / self.periods
        interfaces = [Interface(z / unit, terms / unit, waves) for z, terms in zip(series.mean, series.coefficients)]
        self.faces = [interface.at(self.lateral) for interface in interfaces]
        top, bottom = self.faces[0].position[2].max() + LID, self.faces[-1].position[2].min() - LID
        self.interfaces = [plane(top), *interfaces, plane(bottom)]
        self.heights = [interface.at(self.lateral).position[2] for interface in self.interfaces]
        self.orders = square(reach)
        self._require_room()
        self._require_orders(reach, int(abs(series.orders).max(initial=0)))

    def _require_room(self) -> None:
        for layer, (top, bottom) in enumerate(pairwise(self.heights)):
            if (height := top.max() - bottom.min()) > _TALLEST_LAYER:
                raise ValueError(
                    f"Layer {layer} spans {height:.3g} periods in height, but a proxy sphere of radius {SPHERE} "
                    f"serves at most {_TALLEST_LAYER}. Use qpjax.solve."
                )
            if (gap := (top - bottom).min()) * self.nodes < _LEAST_GAP:
                raise ValueError(
                    f"Layer {layer} narrows to {gap:.3g} periods, too few grid steps for N={self.nodes**2}. "
                    f"Use N={int(np.ceil(_LEAST_GAP / gap)) ** 2} or more, or qpjax.solve."
                )

    def _require_orders(self, reach: int, highest: int) -> None:
        """Raise unless the orders cover the open ones, and the grids can tell those and the faces' own apart."""
        turns = (self.k.real[:, None] + abs(self.bloch)) * self.periods / (2 * np.pi)
        outer, anywhere = int(turns[[0, -1]].max()), max(int(turns.max()), highest)
        for name, value, least in (
            ("K", reach, outer),
            ("Mw", self.walls**2, (reach + outer + 1) ** 2),
            ("N", self.nodes**2, (2 * anywhere + 1) ** 2),
        ):
            if value < least:
                raise ValueError(f"{name}={value} cannot hold this problem's orders. Use well over {least}.")

    def _layer(self, j: int) -> Layer:
        centre = (self.heights[j].max() + self.heights[j + 1].min()) / 2
        left, front = (
            wall(self.periods, axis, self.interfaces[j], self.interfaces[j + 1], self.walls) for axis in (0, 1)
        )
        k, periods, bloch = jax.device_put((self.k[j], self.periods, self.bloch))
        return Layer(k, periods, bloch, sphere(centre, self.proxies), (left, front))

    def _vectors(self, side: int) -> Complex[np.ndarray, "orders 3"]:
        """Return the wave vectors that leave through the top (`side` 0) or the bottom (-1)."""
        kappa = self.bloch + 2 * np.pi * self.orders / self.periods
        beta = np.sqrt(self.k[side] ** 2 - (kappa**2).sum(axis=1))
        return np.column_stack([kappa, (1 + 2 * side) * (beta.real + 1j * abs(beta.imag))])

    def _periodized(self, j: int) -> tuple[Layer, list[Array]]:
        """Return layer j, and its proxies' response to each of its faces."""
        layer, faces, side, lid = self._layer(j), self.faces[max(j - 1, 0) : j + 1], -min(j, 1), None
        if len(faces) == 1:
            lid = Lid(self.interfaces[side].at(grid(self.periods, self.walls)), jnp.asarray(self._vectors(side)))
        return layer, proxy_response(layer, faces, lid)

    def _row(self, i: int, upper: tuple[Layer, list[Array]], lower: tuple[Layer, list[Array]]) -> BlockRow:
        """Return blocks (i, i), (i, i - 1) and (i, i + 1) of the Schur complement."""
        (above, from_above), (below, from_below), face, interface = upper, lower, self.faces[i], self.interfaces[i + 1]
        diagonal = _diagonal(
            self.weight,
            potentials(above.near.less(below.near), face, face),
            correction(
                self.k[i : i + 2],
                interface.terms(self.lateral),
                interface.waves,
                self.periods,
                self.bloch,
                self.nodes,
                self.order,
            ),
            far_part(above, face, from_above[-1]),
            far_part(below, face, from_below[0]),
        )
        over = under = None
        if i > 0:
            over = self.weight * (
                potentials(above.near, face, self.faces[i - 1]) + far_part(above, face, from_above[0])
            )
        if i + 1 < len(self.faces):
            under = -self.weight * (
                potentials(below.near, face, self.faces[i + 1]) + far_part(below, face, from_below[1])
            )
        return BlockRow(diagonal, over, under)

    def _outgoing(self, side: int, response: Array, densities: Array) -> tuple[dict[tuple[int, int], complex], float]:
        """Return the open orders' amplitudes on one side, and their share of the power."""
        vectors = self._vectors(side)
        is_open = (vectors[:, :2].real ** 2).sum(axis=1) <= (self.k[side] ** 2).real * (1 + GRAZING_ROUNDING)
        at_lid = self.weight * np.asarray(response @ densities)[self.proxies :, 0][is_open]
        upward = vectors[is_open, 2]
        amplitudes = at_lid * np.exp(-1j * upward * (self.interfaces[side].mean + side * self.last_z))
        power = float(abs(upward.real) @ abs(amplitudes) ** 2 / -self.incident[2])
        return dict(zip(map(tuple, self.orders[is_open].tolist()), amplitudes.tolist())), power

    def solve(self) -> Result:
        """Sweep upward from the last face, forming each row only when it is needed, then carry the densities down."""
        lower = self._periodized(len(self.faces))
        bottom_response = lower[1][0]
        descents: list[Array] = []
        response = None
        for i in reversed(range(len(self.faces))):
            upper = self._periodized(i)
            (pivot, *_), response = _eliminate(self._row(i, upper, lower), response)
            descents += [] if response is None else [response]
            lower = upper
        position, normal = self.faces[0]
        incident = np.exp(1j * self.incident @ position)
        first = last = pivot.solve(-jnp.concatenate([incident, 1j * self.incident @ normal * incident])[:, None])
        for descent in reversed(descents):
            last = descent @ last
        reflected, reflectance = self._outgoing(0, lower[1][0], first)
        transmitted, transmittance = self._outgoing(-1, bottom_response, last)
        flux_error = nan if self.k.imag.any() else abs(reflectance + transmittance - 1)
        return Result(reflected, transmitted, reflectance, nan if self.k[-1].imag else transmittance, flux_error)
