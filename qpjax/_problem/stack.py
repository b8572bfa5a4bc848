"""A doubly periodic stack of layers."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._problem.arrays import Numbers, show
from qpjax._problem.faces import Faces
from qpjax._problem.gaps import faces_are_apart
from qpjax._problem.lattice import as_period, lattice_vectors, period_rules
from qpjax._problem.material import Material
from qpjax._problem.media import Acoustic, Indices, Media, Optical, Scalar
from qpjax._problem.pytree import Frozen, Static
from qpjax._problem.rules import Rule, enforce, finite
from qpjax._problem.surface import Surface


class Stack(Frozen):
    """Layers between periodic interfaces, both listed from the top down, for scalar waves.

        wavenumbers[0]      the wave comes from here
        ~~~~~~~~~~~~~~      interfaces[0]
        wavenumbers[1]
        ~~~~~~~~~~~~~~      interfaces[1]
        wavenumbers[2]      absent with a backing

    `period` is a number, (dx, dy), or two lattice vectors as rows. The field u and its normal
    derivative over the density are continuous; `densities` default to 1. With `backing` "rigid"
    or "soft" the last interface is a wall. The time factor is exp(-i omega t), so loss is
    Im k > 0. A complex density needs Im(density) >= 0 and Im(k^2 / density) >= 0.
    """

    period: Float[Array, "..."]
    backing: Static[str | None]
    _media: Media
    _faces: Faces
    _period_ndim: Static[int]

    def __init__(
        self,
        period: Numbers,
        wavenumbers: Numbers,
        interfaces: Iterable[Surface],
        densities: Numbers | None = None,
        backing: str | None = None,
    ) -> None:
        self._build(period, Scalar(wavenumbers, densities), interfaces, backing)

    @classmethod
    def acoustic(
        cls,
        period: Numbers,
        frequency: ArrayLike,
        speeds: Numbers,
        densities: Numbers | None,
        interfaces: Iterable[Surface],
        backing: str | None = None,
    ) -> "Stack":
        """Return a stack of fluids, with k = 2 pi frequency / speed. Loss is Im(speed) < 0."""
        media = Acoustic(frequency, speeds, densities)
        return cls._unchecked()._build(period, media, interfaces, backing)

    @classmethod
    def optical(
        cls,
        period: Numbers,
        wavelength: ArrayLike,
        indices: Indices,
        interfaces: Iterable[Surface],
        backing: str | None = None,
        unit: str = "um",
    ) -> "Stack":
        """Return a stack for light of a vacuum `wavelength`, with k = 2 pi index / wavelength.

        An index is a number n + ik or a `Material`. `backing` may be "pec", a perfect conductor.
        `unit` is that of all lengths ("nm", "um", "mm", "m", ...), and matters only to materials.
        """
        media = Optical(wavelength, indices, unit)
        return cls._unchecked()._build(period, media, interfaces, backing)

    def _build(self, period: Numbers, media: Media, interfaces: Iterable[Surface], backing: str | None) -> "Stack":
        period = as_period(period)
        self._set(period=period, _period_ndim=period.ndim, backing=backing)
        self._set(_media=media, _faces=Faces(interfaces))
        _require_backing(self)
        _require_layer_count(self)
        enforce(stack_rules(self))
        return self

    @property
    def interfaces(self) -> tuple[Surface, ...]:
        """The surfaces, top first."""
        return self._faces.unpacked()

    @property
    def lattice(self) -> Float[Array, "2 2"]:
        """The two lattice vectors, as rows."""
        return lattice_vectors(self.period, self._period_ndim)

    @property
    def is_optical(self) -> bool:
        """Whether the stack is for light. This is static."""
        return isinstance(self._media, Optical)

    @property
    def wavenumbers(self) -> Complex[Array, " layers"]:
        """The wavenumber of each layer, however the stack was built."""
        return self._media.wavenumbers

    @property
    def densities(self) -> Complex[Array | np.ndarray, " layers"]:
        """The density of each layer; ones where none were given, and for light."""
        return self._media.densities

    @property
    def frequency(self) -> Float[Array, ""]:
        """The frequency of an acoustic stack."""
        return self._argument("frequency", "acoustic")

    @property
    def speeds(self) -> Complex[Array, " layers"]:
        """The speeds of sound of an acoustic stack."""
        return self._argument("speeds", "acoustic")

    @property
    def wavelength(self) -> Float[Array, ""]:
        """The vacuum wavelength of an optical stack."""
        return self._argument("wavelength", "optical")

    @property
    def indices(self) -> Array | tuple[Array | Material, ...]:
        """The indices of an optical stack as given: an array, or a tuple if any is a Material."""
        return self._argument("indices", "optical")

    @property
    def unit(self) -> str:
        """The unit of length of an optical stack."""
        return str(self._argument("unit", "optical"))

    def _argument(self, name: str, constructor: str) -> Array:
        if not hasattr(self._media, name):
            raise AttributeError(f"Only a stack from Stack.{constructor} has `{name}`.")
        return getattr(self._media, name)

    def __repr__(self) -> str:
        media = self._media
        if isinstance(media, Optical):
            materials = f", materials={list(media.materials)}" if media.materials else ""
            fields = f"wavelength={show(media.wavelength)}, indices={show(media.numbers)}"
            fields += f"{materials}, unit={media.unit!r}"
        else:
            fields = ", ".join(f"{name}={show(getattr(media, name))}" for name in media._children)
        kind = {Scalar: "Stack", Acoustic: "Stack.acoustic", Optical: "Stack.optical"}[type(media)]
        return (
            f"{kind}(period={show(self.period)}, {fields}, interfaces=<{len(self._faces.orders)} "
            f"at z={show(self._faces.z)}>, backing={self.backing!r})"
        )


def stack_rules(stack: Stack) -> Iterator[Rule]:
    """Yield the rules on a stack's values, the cheap ones first."""
    yield from period_rules(stack.period)
    yield from stack._media.rules()
    for name in Faces._children:
        yield finite(getattr(stack._faces, name), name)
    yield faces_are_apart(stack._faces)


def _require_backing(stack: Stack) -> None:
    backing = stack.backing
    kind, known = ("light", ("pec",)) if stack.is_optical else ("scalar waves", ("rigid", "soft"))
    if backing is not None and not (isinstance(backing, str) and backing in known):
        choices = ", ".join(f'"{name}"' for name in known)
        raise ValueError(f"There is no backing {backing!r} for {kind}. Use {choices} or None.")


def _require_layer_count(stack: Stack) -> None:
    faces, given = len(stack._faces.orders), len(stack.densities)
    needed = faces if stack.backing else faces + 1
    if given != needed:
        under = "none under the backing" if stack.backing else "one under the last"
        raise ValueError(
            f"`{stack._media.listed}` has {given} entries, but {faces} interface(s) need {needed}: "
            f"one layer above each interface and {under}."
        )
