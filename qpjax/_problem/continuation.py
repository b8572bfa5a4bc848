"""A stack's media at a complex ratio of its frequency. Numbers stay as they are, and a material follows its formula."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from qpjax._problem.material import Material, in_range
from qpjax._problem.media import Acoustic, Media, Optical
from qpjax._problem.rules import Rule
from qpjax._problem.stack import Stack


def continued(media: Media, ratio: Complex[ArrayLike, ""] | None) -> Media:
    """Return the media at a ratio of the frequency. They give their wavenumbers and tensors, but keep no rule."""
    if ratio is None:
        return media
    if isinstance(media, Optical):
        return media._replace(wavelength=media.wavelength / (ratio + 0j))
    if isinstance(media, Acoustic):
        return media._replace(frequency=media.frequency * ratio)
    return media._replace(wavenumbers=media.wavenumbers * ratio)


def wavenumber_at(stack: Stack, layer: int, ratios: Complex[np.ndarray, "..."]) -> Complex[np.ndarray, "..."]:
    """Return the wavenumber of an isotropic layer of a concrete stack, at each of many ratios."""
    media = stack._media
    if isinstance(media, Optical) and isinstance(material := media.indices[layer], Material):
        return np.asarray(material._index(media._wavelength_um / (ratios + 0j)) * ratios * 2 * np.pi / media.wavelength)
    return np.asarray(media.wavenumbers)[layer] * ratios


def _materials(stack: Stack) -> Iterator[tuple[Material, str]]:
    """Yield each material, also those in crystals and rods, and its place."""
    if isinstance(media := stack._media, Optical):
        fillings = {f"layer {j}": filling for j, filling in enumerate(media.indices if media.materials else ())}
        fillings |= {f"inclusion {j}": rod.medium for j, rod in enumerate(stack.inclusions)}
        seen = set()
        for place, filling in fillings.items():
            for leaf in jax.tree.leaves(filling, lambda node: isinstance(node, Material)):
                if isinstance(leaf, Material) and id(leaf) not in seen:
                    seen.add(id(leaf))
                    yield leaf, f" in {place}"


def require_formulas(stack: Stack) -> None:
    """Raise if a material is a table, which says nothing of complex frequencies."""
    for material, place in _materials(stack):
        if tables := material._tables:
            cure = "Use its formula alone, with `material.lossless()`" if tables == "k" else "Use a file with a formula"
            raise ValueError(
                f"Resonances lie at complex frequencies, to which a table cannot be continued, and {material._name}"
                f"{place} has a table of {tables}. {cure}. Or give the number `material.index(wavelength_um=...)`, "
                "which leaves dispersion out of the frequencies and Q."
            )


def range_rules(stack: Stack, ratios: Float[Array | np.ndarray, "..."]) -> Iterator[Rule]:
    """Yield the rules that each material has data at these real ratios."""
    for material, place in _materials(stack):
        assert isinstance(stack._media, Optical)
        yield in_range(material, stack._media._wavelength_um / ratios, place)
