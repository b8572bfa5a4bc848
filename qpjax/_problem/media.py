"""What fills the layers, in the three ways that a user can say it, and the rules on each."""

from collections.abc import Iterable, Iterator
from typing import TypeAlias, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._numerics.trees import map_alike, namespace
from qpjax._problem.anisotropic import Anisotropic, crystal_rules, permittivities, standing_indices
from qpjax._problem.arrays import Numbers, as_complex, as_list, as_real, show
from qpjax._problem.inclusion import Inclusion, Wall
from qpjax._problem.material import Material, in_range
from qpjax._problem.pillar import Patterning
from qpjax._problem.pytree import Frozen, Static
from qpjax._problem.rules import Rule, each, finite, positive
from qpjax._problem.units import METRES, length_unit

Indices: TypeAlias = Array | Iterable[Numbers | Material | Anisotropic]
ShearSpeeds: TypeAlias = Iterable[Numbers | None] | None
Filling = TypeVar("Filling", Material, Anisotropic)

_ROUNDING = 1e-13
_CONVENTION = "The time factor is exp(-iωt), so"


class _Media(Frozen):
    """The defaults are those of layers that each carry one kind of wave."""

    @property
    def crystals(self) -> tuple[int, ...]:
        return ()

    @property
    def solids(self) -> tuple[int, ...]:
        return ()

    @property
    def tensors(self) -> Complex[Array | np.ndarray, "crystals 3 3"]:
        """The permittivities of the crystals, times the square of the wavenumber in a vacuum."""
        return np.zeros((0, 3, 3), complex)

    @property
    def shear_wavenumbers(self) -> Complex[Array | np.ndarray, " solids"]:
        return np.zeros(0, complex)


class Scalar(_Media):
    """A wavenumber and a density for each layer."""

    listed = "wavenumbers"

    wavenumbers: Complex[Array, " layers"]
    densities: Complex[Array, " layers"]

    def __init__(self, wavenumbers: Numbers, densities: Numbers | None) -> None:
        wavenumbers = as_complex(wavenumbers, "wavenumbers", 1)
        self._set(wavenumbers=wavenumbers, densities=_densities(densities, len(wavenumbers)))

    def rules(self, part: str = "layer") -> Iterator[Rule]:
        yield from _passive(self.wavenumbers, "wavenumber", 1, "loss is Im k > 0", part)
        yield from _density_rules(self.wavenumbers, self.densities, part)


class Acoustic(_Media):
    """A frequency, a speed of sound and a density for each layer, and a speed of shear waves for each solid."""

    listed = "speeds"

    frequency: Float[Array, ""]
    speeds: Complex[Array, " layers"]
    densities: Complex[Array, " layers"]
    shear: Complex[Array, " solids"] | None
    is_solid: Static[tuple[bool, ...]]

    def __init__(
        self, frequency: ArrayLike, speeds: Numbers, densities: Numbers | None, shear_speeds: ShearSpeeds
    ) -> None:
        speeds = as_complex(speeds, "speeds", 1)
        shear = (
            [None] * len(speeds) if shear_speeds is None else as_list(shear_speeds, "shear_speeds", "speeds or None")
        )
        if len(shear) != len(speeds):
            raise ValueError(f"`shear_speeds` has {len(shear)} entries for {len(speeds)} layers. Give a fluid None.")
        given = [speed for speed in shear if speed is not None]
        self._set(
            frequency=as_real(frequency, "frequency", 0),
            speeds=speeds,
            densities=_densities(densities, len(speeds)),
            shear=as_complex(given, "shear_speeds", 1) if given else None,
            is_solid=tuple(speed is not None for speed in shear),
        )

    @property
    def solids(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self.is_solid).tolist())

    @property
    def shear_speeds(self) -> tuple[Array | None, ...] | None:
        if (shear := self.shear) is None:
            return None
        return tuple(shear[..., self.solids.index(j)] if solid else None for j, solid in enumerate(self.is_solid))

    @property
    def shear_wavenumbers(self) -> Complex[Array | np.ndarray, " solids"]:
        return super().shear_wavenumbers if self.shear is None else 2 * np.pi * self.frequency / self.shear

    @property
    def wavenumbers(self) -> Complex[Array, " layers"]:
        return 2 * np.pi * self.frequency[..., None] / self.speeds

    def rules(self, part: str = "layer") -> Iterator[Rule]:
        yield positive(self.frequency, "frequency")
        yield from _passive(self.speeds, "speed", -1, "loss is Im k > 0, or Im(speed) < 0", part)
        yield finite(self.wavenumbers, "frequency / speeds")
        for j, speed in enumerate(self.shear_speeds or ()):
            if speed is not None:
                entry = f"The shear speed of layer {j} is {{value}}"
                yield each(speed, lambda c: c.real > 0, f"{entry}. It must be positive. For a fluid, give None.")
                yield each(
                    speed, lambda c: c.imag <= 0, f"{entry}, which is gain. {_CONVENTION} loss is Im(speed) < 0."
                )
                fault = (
                    f"Layer {j} has a shear speed of {{value}} times its speed, and no solid has over 0.866. Swap them?"
                )
                yield each(abs(speed / self.speeds[j]), lambda ratio: ratio**2 < 0.75, fault)
        yield from _density_rules(self.wavenumbers, self.densities, part)


class Optical(_Media):
    """A vacuum wavelength, and for each layer a number n + ik, a material or a crystal.

    A material that fills several layers is held once. `sources` gives each layer's place in the
    numbers followed by the materials.
    """

    listed = "indices"

    wavelength: Float[Array, ""]
    numbers: Complex[Array, " numbers"]
    materials: tuple[Material | Anisotropic, ...]
    sources: Static[tuple[int, ...]]
    unit: Static[str]

    def __init__(self, wavelength: ArrayLike, indices: Indices, unit: str) -> None:
        numbers, materials, sources = _split(indices)
        self._set(
            wavelength=as_real(wavelength, "wavelength", 0),
            numbers=numbers,
            materials=materials,
            sources=sources,
            unit=length_unit(unit),
        )

    @property
    def indices(self) -> Array | tuple[Array | Material | Anisotropic, ...]:
        if not self.materials:
            return self.numbers
        pool = [self.numbers[..., i] for i in range(self.numbers.shape[-1])] + [*self.materials]
        return tuple(pool[i] for i in self.sources)

    @property
    def refractive_indices(self) -> Complex[Array, " layers"]:
        if not self.materials:
            return self.numbers
        if self.wavelength.ndim:
            return jax.vmap(lambda media: media.refractive_indices)(self)
        materials, crystals = self._distinct(Material), self._distinct(Anisotropic)
        parts = [self.numbers]
        if materials:
            parts.append(map_alike(Material._index, list(materials.values()), self._wavelength_um))
        if crystals:
            parts.append(standing_indices(permittivities(list(crystals.values()), self._wavelength_um)))
        places = np.argsort([*range(self._count), *materials, *crystals])
        return namespace(parts).concatenate(parts)[places[np.array(self.sources)]]

    @property
    def wavenumbers(self) -> Complex[Array, " layers"]:
        return self.refractive_indices * (2 * np.pi / self.wavelength[..., None])

    @property
    def densities(self) -> Array | np.ndarray:
        return np.ones((*self.wavelength.shape, len(self.sources)), complex)

    def _distinct(self, kind: type[Filling]) -> dict[int, Filling]:
        """Return the materials or the crystals, each by its number in `sources`."""
        return {i: filling for i, filling in enumerate(self.materials, self._count) if isinstance(filling, kind)}

    @property
    def _count(self) -> int:
        """Of the numbers. It is static."""
        return max(self.sources, default=-1) + 1 - len(self.materials)

    @property
    def crystals(self) -> tuple[int, ...]:
        crystals = self._distinct(Anisotropic)
        return tuple(j for j, i in enumerate(self.sources) if i in crystals)

    @property
    def tensors(self) -> Complex[Array | np.ndarray, "crystals 3 3"]:
        if not (crystals := self._distinct(Anisotropic)):
            return super().tensors
        places = np.searchsorted(list(crystals), [i for i in self.sources if i in crystals])
        found = permittivities(list(crystals.values()), self._wavelength_um)
        return found[places] * (2 * np.pi / self.wavelength) ** 2

    @property
    def _wavelength_um(self) -> Float[Array, ""]:
        return self.wavelength * (METRES[self.unit] / METRES["um"])

    def rules(self, part: str = "layer") -> Iterator[Rule]:
        yield positive(self.wavelength, "wavelength")
        place = lambda i: f" in {part} {self.sources.index(i)}"
        for i, material in self._distinct(Material).items():
            yield in_range(material, self._wavelength_um, place(i))
        if crystals := self._distinct(Anisotropic):
            yield from crystal_rules(list(crystals.values()), self._wavelength_um, list(map(place, crystals)))
        yield from _passive(self.refractive_indices, "index", 1, "loss is n + ik with k > 0", part)
        yield finite(self.wavenumbers, "indices / wavelength")


Media = Scalar | Acoustic | Optical


def media_of_inclusions(media: Media, parts: tuple[Inclusion | Patterning, ...]) -> Media:
    """Return what fills the inclusions, said as for the layers. A rod that no wave enters has its layer's medium."""
    fillings: list = [
        getattr(media, media.listed)[part.layer] if isinstance(part.medium, Wall) else part.medium for part in parts
    ]
    if isinstance(media, Optical):
        return Optical(media.wavelength, fillings, media.unit)
    rods = cast(tuple[Inclusion, ...], parts)
    densities = [media.densities[rod.layer] if rod.density is None else rod.density for rod in rods]
    return (
        Scalar(fillings, densities)
        if isinstance(media, Scalar)
        else Acoustic(media.frequency, fillings, densities, None)
    )


def source_rules(media: Media, layer: int, may_be_other: bool = False) -> Iterator[Rule]:
    """Yield the rules that let a wave come from the first layer (0) or the last (-1); or else from the other one."""
    name, other = ("top", -1) if layer == 0 else ("bottom", 0)
    is_clear = lambda pair, j: (pair[0][j].imag == 0) & (pair[1][j].imag == 0)
    cure = ", or use `material.lossless()` for a Material" if isinstance(media, Optical) else ""
    given = getattr(media, "refractive_indices" if isinstance(media, Optical) else media.listed)

    def explain(pair: tuple[Array, Array], _: int) -> str:
        density = f" and its density is {show(pair[1][layer])}" if pair[1][layer].imag else ""
        return (
            f"The {name} layer is lossy: its entry in `{media.listed}` is {show(pair[0][layer])}{density}. The "
            "wave comes from there, so it must be lossless for the incident power to have a meaning. Drop the "
            f"imaginary part{cure}."
        )

    yield Rule(
        (given, media.densities), lambda pair: is_clear(pair, layer) | (may_be_other & is_clear(pair, other)), explain
    )


def _split(indices: Indices) -> tuple[Array, tuple[Material | Anisotropic, ...], tuple[int, ...]]:
    """Return the numbers, the distinct materials, and each layer's place among them."""
    if isinstance(indices, jax.Array):
        numbers = as_complex(indices, "indices", 1)
        return numbers, (), tuple(range(len(numbers)))
    entries = as_list(indices, "indices", "numbers or Materials")
    numbers = as_complex([x for x in entries if not isinstance(x, Material | Anisotropic)], "indices", 1)
    materials = tuple(dict.fromkeys(x for x in entries if isinstance(x, Material | Anisotropic)))
    places = iter(range(len(numbers)))
    sources = tuple(
        len(numbers) + materials.index(x) if isinstance(x, Material | Anisotropic) else next(places) for x in entries
    )
    return numbers, materials, sources


def _densities(densities: Numbers | None, layers: int) -> Complex[Array, " layers"]:
    array = as_complex(np.ones(layers) if densities is None else densities, "densities", 1)
    if len(array) != layers:
        raise ValueError(f"`densities` has {len(array)} entries for {layers} layers. Give one for each layer.")
    return array


def _passive(values: Array, name: str, loss_sign: int, loss: str, part: str) -> Iterator[Rule]:
    """Yield the rules on wavenumbers, speeds or indices, whose loss has the sign `loss_sign`."""
    entry = f"The {name} of {part} {{i}} is {{value}}"
    wall = 'a perfect conductor, give backing="pec"' if name == "index" else 'a wall, give backing="rigid" or "soft"'
    finite_cure = "It must be finite." + f" For {wall} and leave this layer out." * (part == "layer")
    yield each(values, lambda v: abs(v) < np.inf, f"{entry}. {finite_cure}")
    yield each(values, lambda v: v != 0, f"{entry}. It must not be zero.")
    yield each(values, lambda v: v.real >= 0, f"{entry}. Its real part must not be negative.")
    yield each(
        values,
        lambda v: loss_sign * v.imag >= 0,
        f"{entry}, which is gain. {_CONVENTION} {loss}. If your data follow the opposite "
        "convention, take the complex conjugate.",
    )


def _density_rules(wavenumbers: Array, densities: Array, part: str) -> Iterator[Rule]:
    """Yield the rules on densities.

    A layer takes up power in proportion to Im(rho) |grad u / rho|^2 + Im(k^2 / rho) |u|^2, so it
    is passive for every field if and only if neither imaginary part is negative.
    """
    entry = f"The density of {part} {{i}} is {{value}}"
    yield finite(densities, "densities")
    yield each(densities, lambda rho: rho.real > 0, f"{entry}. Its real part must be positive.")
    gain = f"{entry}, which is gain. {_CONVENTION} loss is Im(density) > 0. Take the conjugate."
    yield each(densities, lambda rho: rho.imag >= 0, gain)

    def compression_is_passive(pair: tuple[Array, Array]) -> Array:
        ratio = (pair[0] / abs(pair[0])) ** 2 / pair[1]
        return ratio.imag >= -_ROUNDING * abs(ratio)

    def explain(pair: tuple[Array, Array], i: int) -> str:
        return (
            f"{part.capitalize()} {i} has gain: with wavenumber {show(pair[0][i])} and density "
            f"{show(pair[1][i])}, Im(k²/density) is negative. A lossy density needs a lossy "
            "wavenumber: take k = ω·sqrt(density/modulus), with Im(modulus) ≤ 0."
        )

    yield Rule((wavenumbers, densities), compression_is_passive, explain)
