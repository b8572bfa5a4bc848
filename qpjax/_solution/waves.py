"""The orders that leave a stack on one side."""

import operator
import reprlib
from collections.abc import Callable
from functools import partial
from typing import NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from qpjax._numerics.spectra import pairs
from qpjax._numerics.trees import is_traced
from qpjax._orders.modes import Modes, Order
from qpjax._orders.physics import s_and_p
from qpjax._problem.arrays import Numbers, as_real
from qpjax._problem.errors import AccuracyError
from qpjax._problem.pytree import Frozen, Static
from qpjax._problem.wave import PlaneWave
from qpjax._solution.polarimetry import Coherency, incident_x_and_y, mueller_of, turned_x_and_y
from qpjax._solver.excitations import polarizations

_MOST_LISTED = 2e7  # orders
GRAZING_ROUNDING = 1e-14  # an order whose kappa^2 exceeds Re k^2 by less than this share still counts as open


def mean_power(wave: PlaneWave, power: Callable[[Array], Array], columns: tuple[Array, ...]) -> Array:
    """Return a power for the wave's own polarisation, or the mean of two for unpolarised light."""
    return (power(columns[0]) + power(columns[1])) / 2 if wave.is_unpolarized else power(columns[0])


def recombined(columns: tuple[PyTree, ...], weights: Complex[Array, "*batch rows columns"]) -> tuple[PyTree, ...]:
    """Return the combination of the columns, which are arrays or trees of them, that each row of weights gives."""

    def combination(row: int, *parts: Array) -> Array:
        spread = weights[..., row, :].reshape(weights.shape[:-2] + (1,) * (parts[0].ndim - weights.ndim + 2) + (-1,))
        return (jnp.stack(parts, axis=-1) * spread).sum(axis=-1)

    return tuple(jax.tree.map(partial(combination, row), *columns) for row in range(len(columns)))


def as_order(order: Order) -> Order:
    try:
        m, n = map(operator.index, order)
    except (TypeError, ValueError):
        raise ValueError(f"An order is a pair of Python integers (m, n), such as (-1, 0), but got {order!r}.") from None
    return m, n


def as_orders(orders: Numbers) -> Int[np.ndarray, "... 2"]:
    pairs = None if is_traced(orders) else np.asarray(as_real(orders, "orders"))
    if pairs is not None and pairs.shape == (0,):
        pairs = pairs.reshape(0, 2)
    if pairs is None or pairs.shape[-1:] != (2,) or not ((pairs == pairs.round()) & (abs(pairs) < 2**31)).all():
        raise ValueError(
            f"`orders` must be pairs of integers (m, n) that are not traced, such as [(0, 0), (1, 0)], but is "
            f"{reprlib.repr(orders)}."
        )
    return pairs.astype(int)


def open_orders(
    square: float, bloch: Float[np.ndarray, "2"], lattice: Float[np.ndarray, "2 2"], has_one_period: bool
) -> list[Order]:
    """Return the orders whose kappa^2 is at most this, grazing ones included. With one period they are all (m, 0)."""
    if not (square >= 0 and np.isfinite(square + bloch.sum() + lattice.sum())):
        return []
    reach = (np.sqrt(square) + np.linalg.norm(bloch)) * np.linalg.norm(lattice, axis=1) / (2 * np.pi)
    if (2 * reach[: 2 - has_one_period] + 1).prod() > _MOST_LISTED:
        raise AccuracyError(
            f"The cell is {reach.max():.3g} wavelengths wide, and has too many open orders to list. Ask for orders by "
            "name. Along a direction in which nothing varies, any short period will do."
        )
    index = pairs(*(np.arange(-n, n + 1) for n in (reach.astype(int) + 1) * [1, not has_one_period]))
    kappa = bloch + 2 * np.pi * index @ np.linalg.inv(lattice).T
    return list(map(tuple, index[(kappa**2).sum(axis=1) <= square * (1 + GRAZING_ROUNDING)].tolist()))


def evaluated(forms: Complex[Array, "*batch rows kinds kinds"], wave: PlaneWave) -> Float[Array, "*batch rows"]:
    """Return Hermitian forms in the incident (s, p), for the wave's polarisation."""
    if (jones := wave.jones) is None:
        return jnp.trace(forms, axis1=-2, axis2=-1).real / forms.shape[-1]
    return (forms * jones[..., None, :, None] * jones.conj()[..., None, None, :]).sum(axis=(-2, -1)).real


class Outgoing(Frozen):
    """The orders that leave on one side: `solution.reflected` or `solution.transmitted`."""

    _is_open: Bool[Array, "*batch modes"]
    _is_lossy: Bool[Array, "*batch"]
    _wavenumber: Complex[Array, "*batch"]
    _bloch: Float[Array, "*batch 2"]
    _lattice: Float[Array, "*batch 2 2"]
    _wave_vectors: Complex[Array, "*batch modes 3"]
    _wave: PlaneWave
    _is_upward: Static[bool]
    _modes: Static[Modes]
    _has_one_period: Static[bool]
    _lacks: Static[str]  # why the other polarisation could not be solved for
    _exists: Static[bool]  # nothing leaves behind a backing

    @property
    def orders(self) -> list[Order]:
        """The open orders, for which Re k^2 >= kappa^2; in a batch, those open in any member. Not under `jit`."""
        if is_traced(self._wavenumber, self._lattice, self._bloch):
            raise ValueError("`orders` depends on values, so it is not known under jit. Ask for each order by name.")
        return sorted(self._open_orders()) if self._exists else []

    def efficiency(self, order: Order) -> Float[Array, "*batch"]:
        """Return the share of the incident power in an order: 0 if it is closed, and NaN in a lossy half-space."""
        return self.efficiencies(as_order(order))

    def efficiencies(self, orders: Numbers | None = None) -> Float[Array, "..."]:
        """Return `efficiency` for an array of orders, with (m, n) on its last axis; by default, the open `orders`.

        The result has the batch axes first, and then the other axes of the array.
        """
        pairs, places, present = self._places(orders)
        powers = jnp.where(self._is_lossy[..., None], jnp.nan, present * self._powers(places))
        return powers.reshape(powers.shape[:-1] + pairs.shape[:-1])

    def mueller(self, order: Order) -> Float[Array, "*batch 4 4"]:
        """Return the Mueller matrix, as ellipsometers report it, with the unpolarised efficiency in its first entry.

        Stokes's parameters are ``|p|^2 + |s|^2``, ``|p|^2 - |s|^2``, 2 Re(p s*) and 2 Im(p s*), as in `jones`.
        """
        return mueller_of(self._coherency(order))

    def depolarization(self, order: Order) -> Float[Array, "*batch"]:
        """Return (4 M00^2 - sum of M^2) / (2 M00^2), for the Mueller matrix M. It is 0 unless a layer is incoherent.

        For an isotropic sample that is 1 - N^2 - C^2 - S^2, as ellipsometers report it.
        """
        matrix = self.mueller(order)
        return 2 - (matrix**2).sum(axis=(-2, -1)) / (2 * matrix[..., 0, 0] ** 2)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(modes={self._is_open.shape[-1]})"

    @property
    def _has_both(self) -> bool:
        """Whether the other polarisation was solved for."""
        return not self._lacks

    def _require_both(self) -> None:
        if not self._has_both:
            cause = self._lacks or 'The design loop solved for one, as asked. Give `run` polarizations="both".'
            raise ValueError(f"This needs both polarisations. {cause}")

    def _require_light(self, wanted: str) -> None:
        if self._wave.polarization is None:
            raise ValueError(f"A scalar wave has no {wanted}. Use amplitude, or Stack.optical for light.")
        self._require_both()

    def _s_and_p(self, places: np.ndarray) -> Complex[Array, "*batch places 2 3"]:
        along = jnp.stack([jnp.cos(self._wave.azimuth_rad), jnp.sin(self._wave.azimuth_rad)], axis=-1)
        return s_and_p(
            self._wave_vectors[..., places, :], self._wavenumber[..., None], along[..., None, :], places == 0
        )

    def _coherency(self, order: Order) -> Coherency:
        self._require_light("Mueller matrix")
        place, is_present = self._place(order)
        return is_present * self._coherencies(np.array([place]))[..., 0, :, :, :, :]

    def _coherencies(self, places: np.ndarray) -> Coherency:
        raise NotImplementedError

    def _times(self, factor: Float[Array, ""]) -> Self:
        raise NotImplementedError

    def _open_orders(self) -> set[Order]:
        squares = (np.ravel(self._wavenumber) ** 2).real
        members = zip(squares, np.reshape(self._bloch, (-1, 2)), np.reshape(self._lattice, (-1, 2, 2)))
        return {order for member in members for order in open_orders(*member, self._has_one_period)}

    def _place(self, order: Order) -> tuple[int, bool]:
        """Return where an order is kept, and whether it is. The rest are not coupled, or are below the error."""
        place = self._modes.places.get(as_order(order))
        return place or 0, place is not None

    def _places(self, orders: Numbers | None) -> tuple[Int[np.ndarray, "... 2"], np.ndarray, np.ndarray]:
        """Return the orders as an array, and then `_place` of each in two flat arrays."""
        pairs = as_orders(self.orders if orders is None else orders)
        places, present = (
            np.array([self._place(order) for order in pairs.reshape(-1, 2).tolist()], int).reshape(-1, 2).T
        )
        return pairs, places, present

    def _powers(self, places: slice | np.ndarray = slice(None)) -> Float[Array, "*batch modes"]:
        raise NotImplementedError

    def _for_wave(self, wave: PlaneWave, weights: Complex[Array, "*batch 2 2"]) -> Self:
        """Return the orders for another polarisation, whose columns are these combinations of the present ones."""
        return self._replace(_wave=wave)


class Powers(Outgoing):
    """Orders that have efficiencies but no amplitudes: behind an incoherent layer, or in a crystal or a solid."""

    _forms: Complex[Array, "*batch modes kinds kinds"]
    # The same before the sum over the parts of the field; None if the half-space is a crystal or a solid.
    _products: Complex[Array, "*batch modes parts parts kinds kinds"] | None

    def amplitude(self, order: Order) -> NoReturn:
        """Raise a ValueError."""
        raise self._refusal("amplitude")

    def amplitudes(self, orders: Numbers | None = None) -> NoReturn:
        """Raise a ValueError."""
        raise self._refusal("amplitude")

    def jones(self, order: Order, *, basis: str = "sp", power: bool = False) -> NoReturn:
        """Raise a ValueError."""
        raise self._refusal("Jones matrix")

    def phase_deg(self, order: Order) -> NoReturn:
        """Raise a ValueError."""
        raise self._refusal("phase")

    @property
    def _is_coupled(self) -> bool:
        return self._products is None

    def _coherencies(self, places: np.ndarray) -> Coherency:
        if self._products is None:
            raise self._refusal("Mueller matrix")
        axes, products = self._s_and_p(places), self._products[..., places, :, :, :, :]
        products *= jnp.where(self._is_lossy, np.nan, 1)[(..., *5 * (None,))]
        return jnp.einsum("...ax,...by,...xyij->...abij", axes, axes.conj(), products)

    def _times(self, factor: Float[Array, ""]) -> Self:
        forms, products = jax.tree.map(lambda part: part * factor, (self._forms, self._products))
        return self._replace(_forms=forms, _products=products)

    def _refusal(self, wanted: str) -> ValueError:
        cause = (
            "In a crystal or a solid an order is two waves"
            if self._is_coupled
            else "An incoherent layer keeps no phase"
        )
        return ValueError(
            f"{cause}, so there is no {wanted}. Use `efficiency`{'' if self._is_coupled else ' or `mueller`'}."
        )

    def _open_orders(self) -> set[Order]:
        if not self._is_coupled:
            return super()._open_orders()
        is_open = np.reshape(self._is_open, (-1, self._is_open.shape[-1])).max(axis=0)
        return {order for order, place in self._modes.places.items() if is_open[place]}

    def _powers(self, places: slice | np.ndarray = slice(None)) -> Float[Array, "*batch modes"]:
        return evaluated(self._forms[..., places, :, :], self._wave)


class Waves(Outgoing):
    """Orders that are plane waves.

    Order (m, n) has the lateral wave vector kappa = Bloch vector + m b1 + n b2, and
    beta = sqrt(k^2 - kappa^2). A reflected amplitude multiplies exp(i kappa.x + i beta z), and a
    transmitted one exp(i kappa.x - i beta (z - z_last)), where z_last is the last interface's `z`.
    For a wave from below, beta changes sign in both, and the first interface stands for the last.
    """

    # Each amplitude is kept at its face, where it is bounded, and only moved when it is asked for.
    _amplitudes: tuple[Complex[Array, "*batch modes parts"], ...]  # one for each column
    _shifts: Complex[Array, "*batch modes"]  # the logarithm of the factor that moves it
    _weights: Float[Array, "*batch modes"]  # efficiency over |amplitude|^2

    def amplitude(self, order: Order) -> Complex[Array, "*batch"] | Complex[Array, "*batch 3"]:
        """Return an order's complex amplitude: for light, its Cartesian E vector."""
        return self.amplitudes(as_order(order))

    def amplitudes(self, orders: Numbers | None = None) -> Complex[Array, "..."]:
        """Return `amplitude` for an array of orders, as `efficiencies` does. For light, E is on a last axis."""
        self._require_polarized("amplitude")
        amplitude = self._moved(orders, 0)
        return amplitude[..., 0] if self._wave.jones is None else amplitude

    def jones(self, order: Order, *, basis: str = "sp", power: bool = False) -> Complex[Array, "*batch 2 2"]:
        """Return the matrix from the incident wave's two parts to the order's own.

        In the `basis` "sp", the order's s is z x kappa, normalised, and its p is s x (direction of travel). Order
        (0, 0), and any other along the normal, takes the incident wave's s. In "xy", each wave has x and y turned with
        its direction of travel (Ludwig's third definition), which is smooth through the normal. With `power`, the
        squared sizes of the entries are shares of the incident power, as `efficiency` gives them.
        """
        if basis not in ("sp", "xy"):
            raise ValueError(f'`basis` must be "sp" or "xy", but is {basis!r}.')
        self._require_light("Jones matrix")
        place, is_present = self._place(order)
        if power or not is_present:
            return is_present * self._joneses(np.array([place]), basis, power)[..., 0, :, :]
        moved = jnp.stack([self._moved([order], j) for j in (0, 1)], axis=-1)  # of a closed order too
        return self._in_basis(moved, np.array([place]), basis)[..., 0, :, :]

    def phase_deg(self, order: Order) -> Float[Array, "*batch"]:
        """Return the phase of an open order's amplitude, from -180 to 180. A longer optical path raises it.

        For light it is that of the part which is polarised as the incident wave is, in the basis "xy" of `jones`.
        """
        self._require_polarized("phase")
        place, is_present = self._place(order)
        return jnp.degrees(jnp.angle(is_present * self._copolarized(np.array([place]))[..., 0]))

    def _require_polarized(self, wanted: str) -> None:
        if self._wave.is_unpolarized:
            raise ValueError(
                f"Unpolarised light has no {wanted}. Use efficiency or jones, or pick a polarisation with "
                'solution.for_polarization("s").'
            )

    def _x_and_y(self, places: np.ndarray) -> Complex[Array, "*batch places 2 3"]:
        directions = self._wave_vectors[..., places, :] / self._wavenumber[..., None, None]
        return turned_x_and_y(directions, 1 if self._is_upward else -1)

    def _in_basis(self, columns: Complex[Array, "*batch places 3 2"], places: np.ndarray, basis: str) -> Array:
        incident = polarizations(self._wave).conj()
        if basis == "sp":
            return self._s_and_p(places) @ columns @ incident[..., None, :, :]
        return self._x_and_y(places) @ columns @ (incident @ incident_x_and_y(self._wave))[..., None, :, :]

    def _joneses(self, places: np.ndarray, basis: str, power: bool) -> Complex[Array, "*batch places 2 2"]:
        """Return `jones` of open orders, and zero for the rest."""
        factors = self._moves()
        if power:
            roots = jnp.sqrt(jnp.where(self._weights > 0, self._weights, 1)) * (self._weights > 0)
            factors *= (roots * jnp.where(self._is_lossy, np.nan, 1)[..., None])[..., None]
        columns = jnp.stack([(column * factors)[..., places, :] for column in self._amplitudes], axis=-1)
        return self._in_basis(columns, places, basis)

    def _coherencies(self, places: np.ndarray) -> Coherency:
        jones = self._joneses(places, "sp", True)
        return jnp.einsum("...ai,...bj->...abij", jones, jones.conj())

    def _copolarized(self, places: np.ndarray) -> Complex[Array, "*batch places"]:
        amplitudes = (self._amplitudes[0] * self._moves())[..., places, :]
        if (jones := self._wave.jones) is None:
            return amplitudes[..., 0]
        own = jnp.einsum("...i,...ia->...a", jones.conj(), incident_x_and_y(self._wave))
        return jnp.einsum("...a,...pax,...px->...p", own, self._x_and_y(places), amplitudes)

    def _for_wave(self, wave: PlaneWave, weights: Complex[Array, "*batch 2 2"]) -> Self:
        return self._replace(_wave=wave, _amplitudes=recombined(self._amplitudes, weights))

    @property
    def _has_both(self) -> bool:
        return len(self._amplitudes) == 2

    def _times(self, factor: Float[Array, ""]) -> Self:
        return self._replace(_amplitudes=tuple(column * factor for column in self._amplitudes))

    def _moves(self) -> Complex[Array, "*batch modes 1"]:
        """Return the factor that moves each open order's amplitude to where users have it, and 0 for the rest."""
        return jnp.where(self._is_open, jnp.exp(jnp.where(self._is_open, self._shifts, 0)), 0)[..., None]

    def _moved(self, orders: Numbers | None, column: int) -> Complex[Array, "... parts"]:
        pairs, places, present = self._places(orders)
        moved = (present * jnp.exp(present * self._shifts[..., places]))[..., None] * self._amplitudes[column][
            ..., places, :
        ]
        return moved.reshape(moved.shape[:-2] + pairs.shape[:-1] + moved.shape[-1:])

    def _powers(self, places: slice | np.ndarray = slice(None)) -> Float[Array, "*batch modes"]:
        def square(amplitudes: Array) -> Array:
            return (amplitudes.real[..., places, :] ** 2 + amplitudes.imag[..., places, :] ** 2).sum(axis=-1)

        return self._weights[..., places] * mean_power(self._wave, square, self._amplitudes)
