"""What fills the layers, in the three ways that a user can say it, and the rules on each."""

from collections.abc import Iterable, Iterator
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._numerics.trees import namespace
from qpjax._problem.arrays import Numbers, as_complex, as_list, as_real, show
from qpjax._problem.material import Material, in_range
from qpjax._problem.pytree import Frozen, Static
from qpjax._problem.rules import Rule, each, finite, positive
from qpjax._problem.units import METRES, length_unit

Indices: TypeAlias = Array | Iterable[Numbers | Material]

_ROUNDING = 1e-13
_CONVENTION = "The time factor is exp(-iωt), so"


class Scalar(Frozen):
    """A wavenumber and a density for each layer."""

    listed = "wavenumbers"

    wavenumbers: Complex[Array, " layers"]
    densities: Complex[Array, " layers"]

    def __init__(self, wavenumbers: Numbers, densities: Numbers | None) -> None:
        wavenumbers = as_complex(wavenumbers, "wavenumbers", 1)
        self._set(wavenumbers=wavenumbers, densities=_densities(densities, len(wavenumbers)))

    def rules(self) -> Iterator[Rule]:
        yield from _passive(self.wavenumbers, "wavenumber", 1, "loss is Im k > 0")
        yield from _density_rules(self.wavenumbers, self.densities)


class Acoustic(Frozen):
    """A frequency, and a speed of sound and a density for each layer."""

    listed = "speeds"

    frequency: Float[Array, ""]
    speeds: Complex[Array, " layers"]
    densities: Complex[Array, " layers"]

    def __init__(self, frequency: ArrayLike, speeds: Numbers, densities: Numbers | None) -> None:
        speeds = as_complex(speeds, "speeds", 1)
        self._set(
            frequency=as_real(frequency, "frequency", 0),
            speeds=speeds,
            densities=_densities(densities, len(speeds)),
        )

    @property
    def wavenumbers(self) -> Complex[Array, " layers"]:
        return 2 * np.pi * self.frequency[..., None] / self.speeds

    def rules(self) -> Iterator[Rule]:
        yield positive(self.frequency, "frequency")
        yield from _passive(self.speeds, "speed", -1, "loss is Im k > 0, or Im(speed) < 0")
        yield finite(self.wavenumbers, "frequency / speeds")
        yield from _density_rules(self.wavenumbers, self.densities)


class Optical(Frozen):
    """A vacuum wavelength, and for each layer a number n + ik or a material.

    A material that fills several layers is held once. `sources` gives each layer's place in the
    numbers followed by the materials.
    """

    listed = "indices"

    wavelength: Float[Array, ""]
    numbers: Complex[Array, " numbers"]
    materials: tuple[Material, ...]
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
    def indices(self) -> Array | tuple[Array | Material, ...]:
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
        xp = namespace(self)
        looked_up = xp.stack([material._index(self._wavelength_um) for material in self.materials])
        return xp.concatenate([self.numbers, looked_up])[np.array(self.sources)]

    @property
    def wavenumbers(self) -> Complex[Array, " layers"]:
        return self.refractive_indices * (2 * np.pi / self.wavelength[..., None])

    @property
    def densities(self) -> Array | np.ndarray:
        return np.ones((*self.wavelength.shape, len(self.sources)), complex)

    @property
    def _wavelength_um(self) -> Float[Array, ""]:
        return self.wavelength * (METRES[self.unit] / METRES["um"])

    def rules(self) -> Iterator[Rule]:
        yield positive(self.wavelength, "wavelength")
        for i, material in enumerate(self.materials, len(self.numbers)):
            place = f" in layer {self.sources.index(i)}"
            yield in_range(material, self._wavelength_um, place)
        cure = "Drop the imaginary part, or use `material.lossless()` for a Material."
        yield from _passive(self.refractive_indices, "index", 1, "loss is n + ik with k > 0", cure)
        yield finite(self.wavenumbers, "indices / wavelength")


Media = Scalar | Acoustic | Optical


def _split(indices: Indices) -> tuple[Array, tuple[Material, ...], tuple[int, ...]]:
    """Return the numbers, the distinct materials, and each layer's place among them."""
    if isinstance(indices, jax.Array):
        numbers = as_complex(indices, "indices", 1)
        return numbers, (), tuple(range(len(numbers)))
    entries = as_list(indices, "indices", "numbers or Materials")
    numbers = as_complex([x for x in entries if not isinstance(x, Material)], "indices", 1)
    materials = tuple(dict.fromkeys(x for x in entries if isinstance(x, Material)))
    places = iter(range(len(numbers)))
    sources = tuple(len(numbers) + materials.index(x) if isinstance(x, Material) else next(places) for x in entries)
    return numbers, materials, sources


def _densities(densities: Numbers | None, layers: int) -> Complex[Array, " layers"]:
    array = as_complex(np.ones(layers) if densities is None else densities, "densities", 1)
    if len(array) != layers:
        raise ValueError(f"`densities` has {len(array)} entries for {layers} layers. Give one for each layer.")
    return array


def _passive(
    values: Array, name: str, loss_sign: int, loss: str, cure: str = "Drop the imaginary part."
) -> Iterator[Rule]:
    """Yield the rules on wavenumbers, speeds or indices, whose loss has the sign `loss_sign`."""
    entry = f"The {name} of layer {{i}} is {{value}}"
    wall = 'a perfect conductor, give backing="pec"' if name == "index" else 'a wall, give backing="rigid" or "soft"'
    finite_cure = f"It must be finite. For {wall} and leave this layer out."
    yield each(values, lambda v: abs(v) < np.inf, f"{entry}. {finite_cure}")
    yield each(values, lambda v: v != 0, f"{entry}. It must not be zero.")
    yield each(values, lambda v: v.real >= 0, f"{entry}. Its real part must not be negative.")
    yield each(
        values,
        lambda v: loss_sign * v.imag >= 0,
        f"{entry}, which is gain. {_CONVENTION} {loss}. If your data follow the opposite "
        "convention, take the complex conjugate.",
    )
    yield each(
        values,
        lambda v: v[0].imag == 0,
        f"The top layer is lossy: its {name} is {{value}}. It must be lossless for the incident "
        f"power to have a meaning. {cure}",
    )


def _density_rules(wavenumbers: Array, densities: Array) -> Iterator[Rule]:
    """Yield the rules on densities.

    A layer takes up power in proportion to Im(rho) |grad u / rho|^2 + Im(k^2 / rho) |u|^2, so it
    is passive for every field if and only if neither imaginary part is negative.
    """
    entry = "The density of layer {i} is {value}"
    yield finite(densities, "densities")
    yield each(densities, lambda rho: rho.real > 0, f"{entry}. Its real part must be positive.")
    gain = f"{entry}, which is gain. {_CONVENTION} loss is Im(density) > 0. Take the conjugate."
    yield each(densities, lambda rho: rho.imag >= 0, gain)
    lossy = "The top layer is lossy: its density is {value}. It must be lossless, so make it real."
    yield each(densities, lambda rho: rho[0].imag == 0, lossy)

    def compression_is_passive(pair: tuple[Array, Array]) -> Array:
        ratio = (pair[0] / abs(pair[0])) ** 2 / pair[1]
        return ratio.imag >= -_ROUNDING * abs(ratio)

    def explain(pair: tuple[Array, Array], i: int) -> str:
        return (
            f"Layer {i} has gain: with wavenumber {show(pair[0][i])} and density "
            f"{show(pair[1][i])}, Im(k²/density) is negative. A lossy density needs a lossy "
            "wavenumber: take k = ω·sqrt(density/modulus), with Im(modulus) ≤ 0."
        )

    yield Rule((wavenumbers, densities), compression_is_passive, explain)
