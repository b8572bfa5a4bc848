"""A doubly periodic stack of layers."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from qpjax._numerics.trees import namespace
from qpjax._problem.anisotropic import Anisotropic
from qpjax._problem.arrays import Numbers, as_count, as_list, show
from qpjax._problem.cuts import Cuts
from qpjax._problem.drawn import drawn_rules
from qpjax._problem.faces import Faces, Interface
from qpjax._problem.gaps import faces_are_apart, is_thick
from qpjax._problem.inclusion import Inclusion
from qpjax._problem.inclusions import as_inclusions, require_ridges
from qpjax._problem.lattice import as_period, lattice_vectors, period_rules
from qpjax._problem.material import Material
from qpjax._problem.media import (
    Acoustic,
    Indices,
    Media,
    Optical,
    Scalar,
    ShearSpeeds,
    media_of_inclusions,
    source_rules,
)
from qpjax._problem.outlines import Shapes, outline_rules
from qpjax._problem.parts import rods_are_clear
from qpjax._problem.pillar import Patterning, Pillar
from qpjax._problem.profile import Profile
from qpjax._problem.pytree import Frozen, Static
from qpjax._problem.rules import Rule, checked, enforce, finite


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

    `incoherent` lists inner layers, counted from 0 at the top, that are too thick for their fringes to be seen. In
    them the powers of the orders add, and their phases do not.

    An interface is a `Surface` or a `Profile`, and `inclusions` lists the rods inside the layers. Profiles and rods run
    straight along y. With them `period` is a number or (dx, dy), and a plane must part them from any face that varies
    along y. For light, `inclusions` also takes each `Pillar` and `Pattern`.
    """

    period: Float[Array, "..."]
    backing: Static[str | None]
    _media: Media
    _faces: Faces
    inclusions: tuple[Inclusion | Patterning, ...]
    _period_ndim: Static[int]
    incoherent: Static[tuple[int, ...]]
    _cuts: Cuts | None = None  # if it was etched

    def __init__(
        self,
        period: Numbers,
        wavenumbers: Numbers,
        interfaces: Iterable[Interface],
        densities: Numbers | None = None,
        backing: str | None = None,
        *,
        incoherent: Iterable[int] = (),
        inclusions: Iterable[Inclusion | Patterning] = (),
    ) -> None:
        self._build(period, Scalar(wavenumbers, densities), interfaces, backing, incoherent, inclusions)

    @classmethod
    def acoustic(
        cls,
        period: Numbers,
        frequency: ArrayLike,
        speeds: Numbers,
        densities: Numbers | None,
        interfaces: Iterable[Interface],
        backing: str | None = None,
        shear_speeds: ShearSpeeds = None,
        *,
        incoherent: Iterable[int] = (),
        inclusions: Iterable[Inclusion | Patterning] = (),
    ) -> "Stack":
        """Return a stack for sound, with k = 2 pi frequency / speed. Loss is Im(speed) < 0.

        Each layer is a fluid, unless `shear_speeds` has a speed for it in place of None. It is then an elastic solid,
        whose entry in `speeds` is that of its pressure waves, and whose faces must be flat.
        """
        media = Acoustic(frequency, speeds, densities, shear_speeds)
        return cls._unchecked()._build(period, media, interfaces, backing, incoherent, inclusions)

    @classmethod
    def optical(
        cls,
        period: Numbers,
        wavelength: ArrayLike,
        indices: Indices,
        interfaces: Iterable[Interface],
        backing: str | None = None,
        unit: str = "um",
        *,
        incoherent: Iterable[int] = (),
        inclusions: Iterable[Inclusion | Patterning] = (),
    ) -> "Stack":
        """Return a stack for light of a vacuum `wavelength`, with k = 2 pi index / wavelength.

        An index is a number n + ik, a `Material` or an `Anisotropic`. `backing` may be "pec", a perfect
        conductor. `unit` is that of all lengths ("nm", "um", "mm", "m", ...), and matters only to materials.
        """
        media = Optical(wavelength, indices, unit)
        return cls._unchecked()._build(period, media, interfaces, backing, incoherent, inclusions)

    def _build(
        self,
        period: Numbers,
        media: Media,
        interfaces: Iterable[Interface],
        backing: str | None,
        incoherent: Iterable[int],
        inclusions: Iterable[Inclusion | Patterning],
    ) -> "Stack":
        period = as_period(period)
        self._set(period=period, _period_ndim=period.ndim, backing=backing)
        interfaces = as_list(interfaces, "interfaces", "Surfaces")
        self._set(_media=media, _faces=Faces(interfaces))
        _require_backing(self)
        _require_layer_count(self)
        self._set(incoherent=_incoherent_layers(self, incoherent))
        self._set(inclusions=as_inclusions(inclusions, media, self._faces, self.incoherent))
        _require_flat_faces(self)
        if self._has_corners:
            require_ridges(self._shapes, period)
        enforce(period_rules(period))
        drawn = (drawn_rules(face, f"Interface {j}", self.lattice) for j, face in enumerate(interfaces))
        self._set(period=checked(period, *itertools.chain(*drawn)))
        enforce(stack_rules(self))
        enforce(source_rules(media, 0, may_be_other=backing is None))
        return self

    def etched(self, profile: Profile) -> "Stack":
        """Return the stack with everything above the profile replaced by the top medium.

        The profile may cut flat faces, or land on one. The layers that it goes through leave the list of layers, and
        what is left of them comes first in `inclusions`, top first. A resolution serves for as long as each corner
        stays in the same film, or on the same face.
        """
        from qpjax._problem.etch import etched

        return etched(self, profile)

    @property
    def interfaces(self) -> tuple[Interface, ...]:
        """The surfaces and profiles, top first."""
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
    def shear_speeds(self) -> tuple[Array | None, ...] | None:
        """The speeds of shear waves of an acoustic stack, with None for each fluid; None if it has no solid."""
        return self._argument("shear_speeds", "acoustic")

    @property
    def wavelength(self) -> Float[Array, ""]:
        """The vacuum wavelength of an optical stack."""
        return self._argument("wavelength", "optical")

    @property
    def indices(self) -> Array | tuple[Array | Material | Anisotropic, ...]:
        """The indices of an optical stack as given: an array, or a tuple if any is a Material."""
        return self._argument("indices", "optical")

    @property
    def unit(self) -> str:
        """The unit of length of an optical stack."""
        return str(self._argument("unit", "optical"))

    @property
    def _rods(self) -> tuple[Inclusion, ...]:
        return tuple(part for part in self.inclusions if isinstance(part, Inclusion))

    @property
    def _patterning(self) -> tuple[Patterning, ...]:
        return tuple(part for part in self.inclusions if not isinstance(part, Inclusion))

    @property
    def _pillars(self) -> tuple[Pillar, ...]:
        return tuple(part for part in self.inclusions if isinstance(part, Pillar))

    @property
    def _filled(self) -> tuple[Inclusion | Patterning, ...]:
        """The inclusions in the order in which the solver numbers their media: the rods first."""
        return self._rods + self._patterning

    @property
    def _has_corners(self) -> bool:
        """Whether there is a profile or a rod."""
        return bool(self._faces.profiles or self._rods)

    @property
    def _shapes(self) -> Shapes:
        return Shapes(self.period[..., 0] if self._period_ndim else self.period, self._faces, self._rods)

    @property
    def _has_one_period(self) -> bool:
        """Whether there is no period along y, and so no order but (m, 0)."""
        return self._has_corners and not (self._period_ndim or self._varies_along_y)

    @property
    def _varies_along_y(self) -> bool:
        return bool(self._faces.varies_along_y.any() or self._patterning)

    @property
    def _inclusion_media(self) -> Media:
        return media_of_inclusions(self._media, self._filled)

    @property
    def _every_wavenumber(self) -> Complex[Array, " media"]:
        """Those of the layers, and then those of the inclusions."""
        media = [self._media, *[self._inclusion_media for _ in self.inclusions[:1]]]
        return namespace(self).concatenate([one.wavenumbers for one in media])

    def _argument(self, name: str, constructor: str) -> PyTree:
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
            fields = ", ".join(f"{name}={show(getattr(media, name))}" for name in media._children[:3])
            fields += f", shear_speeds={media.shear_speeds}" if isinstance(media, Acoustic) and media.solids else ""
        fields += f", incoherent={list(self.incoherent)}" if self.incoherent else ""
        fields += f", inclusions=<{len(self.inclusions)}>" if self.inclusions else ""
        heights = self._faces.levels if self._faces.profiles else self._faces.z
        kind = {Scalar: "Stack", Acoustic: "Stack.acoustic", Optical: "Stack.optical"}[type(media)]
        return (
            f"{kind}(period={show(self.period)}, {fields}, interfaces=<{len(self._faces.orders)} "
            f"at z={show(heights)}>, backing={self.backing!r})"
        )


def stack_rules(stack: Stack) -> Iterator[Rule]:
    """Yield the rules on a stack's values, the cheap ones first."""
    yield from period_rules(stack.period)
    yield from stack._media.rules()
    for name in ("z", "cos", "sin"):
        yield finite(getattr(stack._faces, name), name)
    yield faces_are_apart(stack._faces)
    yield from stack._inclusion_media.rules("inclusion") if stack.inclusions else ()
    yield from (rule for part in stack.inclusions for rule in part._rules())
    if stack._has_corners:
        yield from outline_rules(stack._shapes)
    if stack._rods and stack._patterning:
        yield rods_are_clear(stack._faces, stack.inclusions)
    yield from (is_thick(stack._faces, layer, stack.wavenumbers[layer]) for layer in stack.incoherent)


def _incoherent_layers(stack: Stack, given: Iterable[int]) -> tuple[int, ...]:
    listed = [] if given is None else as_list(given, "incoherent", "layers' numbers")
    layers, last = sorted({as_count(layer, "incoherent") for layer in listed}), len(stack._faces.orders) - 1
    for layer in layers:
        if not 1 <= layer <= last:
            inner = f"The inner layers are 1 to {last}" if last else "This stack has no inner layer"
            raise ValueError(f"Layer {layer} cannot be incoherent: it does not lie between two interfaces. {inner}.")
        if layer in stack._media.crystals + stack._media.solids:
            raise ValueError(
                f"Layer {layer} is a crystal or a solid, and cannot be incoherent. Average over its thickness."
            )
    return tuple(layers)


def _require_flat_faces(stack: Stack) -> None:
    for layer in stack._media.crystals + stack._media.solids:
        for face, is_curved in enumerate(stack._faces.is_curved):
            if is_curved and face in (layer - 1, layer):
                kind, plain = ("crystal", "an isotropic layer") if stack.is_optical else ("solid", "a fluid")
                raise ValueError(
                    f"Layer {layer} is a {kind}, whose faces must be flat, but interface {face} is not. Use "
                    f"Surface.flat there, or put {plain} between the {kind} and the curved face."
                )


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
