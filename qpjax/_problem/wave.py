"""The incident plane wave."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._numerics.trees import namespace
from qpjax._problem.arrays import Numbers, as_complex, as_real, show
from qpjax._problem.pytree import Frozen, Static
from qpjax._problem.rules import Rule, each, enforce, finite

_NAMED_PAIRS = {"s": (1, 0), "p": (0, 1)}
Polarization: TypeAlias = str | Numbers | None
POLARIZATIONS = '"s", "p", "unpolarized" or a Jones pair (s, p)'


class PlaneWave(Frozen):
    """A plane wave of unit amplitude that comes from above, or with `side="below"` from the bottom layer.

    The polar angle is taken from the normal that points into the stack, and may be negative; the azimuth is taken
    from +x. Give each in degrees or in radians. Both default to 0.

    Light needs a `polarization`: "s", "p", "unpolarized" or a Jones pair (s, p), with
    s = (-sin azimuth, cos azimuth, 0) and p = s x (direction of travel). Scalar waves take none.
    """

    polar_rad: Float[Array, ""]
    azimuth_rad: Float[Array, ""]
    is_unpolarized: Static[bool]
    side: Static[str]
    _pair: Complex[Array, "2"] | None
    _name: str | None = None  # a note, so that "s", "p" and pairs share a compilation

    def __init__(
        self,
        *,
        polar_deg: ArrayLike | None = None,
        polar_rad: ArrayLike | None = None,
        azimuth_deg: ArrayLike | None = None,
        azimuth_rad: ArrayLike | None = None,
        polarization: Polarization = None,
        side: str = "above",
    ) -> None:
        if not (isinstance(side, str) and side in ("above", "below")):
            raise ValueError(f'`side` must be "above" or "below", but is {side!r}.')
        name = polarization if isinstance(polarization, str) else None
        self._set(
            polar_rad=_radians("polar", polar_deg, polar_rad),
            azimuth_rad=_radians("azimuth", azimuth_deg, azimuth_rad),
            is_unpolarized=name == "unpolarized",
            _pair=_jones_pair(polarization),
            _name=name,
            side=str(side),
        )
        enforce(wave_rules(self, given_in_degrees=polar_deg is not None))

    @property
    def polarization(self) -> str | Complex[Array, "2"] | None:
        """The polarisation as given. After a JAX transformation, "s" and "p" read as pairs."""
        return "unpolarized" if self.is_unpolarized else self._name or self._pair

    @property
    def jones(self) -> Complex[Array, "2"] | None:
        """The Jones pair (s, p) at unit length; None for scalar waves and unpolarised light."""
        if self._pair is None:
            return None
        xp = namespace(self._pair)
        parts = xp.concatenate([self._pair.real, self._pair.imag], axis=-1)
        largest = xp.max(abs(parts), axis=-1, keepdims=True)  # keeps the squares in range
        length = xp.sqrt(xp.sum((parts / largest) ** 2, axis=-1, keepdims=True))
        return self._pair / (largest * length)

    @property
    def _source(self) -> int:
        """The index of the layer that the wave comes from."""
        return 0 if self.side == "above" else -1

    def __repr__(self) -> str:
        return (
            f"PlaneWave(polar_rad={show(self.polar_rad)}, azimuth_rad={show(self.azimuth_rad)}, "
            f"polarization={show(self.polarization)}, side={self.side!r})"
        )


def wave_rules(wave: PlaneWave, given_in_degrees: bool = False) -> Iterator[Rule]:
    """Yield the rules on a wave's values."""

    def too_steep(polar: Array, _: int) -> str:
        cause = f"The polar angle is {np.degrees(polar):.10g} degrees"
        cure = 'Keep it strictly between -90 and 90 degrees. For a wave that travels upward, give side="below".'
        if given_in_degrees:
            return f"{cause}. {cure}"
        hint = f"If {show(polar)} is in degrees, write polar_deg={show(polar)}."
        return f"{cause} (polar_rad={show(polar)}). {cure} {hint}"

    yield finite(wave.polar_rad, "polar angle")
    yield finite(wave.azimuth_rad, "azimuth")
    yield Rule(wave.polar_rad, lambda polar: abs(polar) < np.pi / 2, too_steep)
    if wave._pair is not None:
        yield finite(wave._pair, "polarization")
        message = "The Jones pair is (0, 0), which is no wave. Make s or p non-zero."
        yield each(wave._pair, lambda pair: (pair != 0).any(), message)


def _radians(name: str, degrees: Numbers | None, radians: Numbers | None) -> Float[Array, ""]:
    if degrees is None:
        return as_real(0.0 if radians is None else radians, f"{name}_rad", 0)
    if radians is not None:
        raise ValueError(f"Both `{name}_deg` and `{name}_rad` are given. Give only one.")
    return as_real(as_real(degrees, f"{name}_deg", 0) * (np.pi / 180), f"{name}_deg")


def _jones_pair(polarization: Polarization) -> Complex[Array, "2"] | None:
    if isinstance(polarization, str):
        if polarization not in (*_NAMED_PAIRS, "unpolarized"):
            raise ValueError(f"Unknown polarization {polarization!r}. Use {POLARIZATIONS}.")
        polarization = _NAMED_PAIRS.get(polarization)
    if polarization is None:
        return None
    pair = as_complex(polarization, "polarization")
    if pair.shape != (2,):
        raise ValueError(f"`polarization` has shape {pair.shape}. Use {POLARIZATIONS}.")
    return pair
