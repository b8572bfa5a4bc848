"""A medium whose permittivity is a tensor."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Array, Complex, Float

from qpjax._numerics.trees import constant, is_traced, map_alike, namespace, stacked
from qpjax._problem.arrays import Numbers, as_complex, as_real, show
from qpjax._problem.material import Material, in_range
from qpjax._problem.pytree import Frozen
from qpjax._problem.rules import Rule, each, enforce, finite

_ROUNDING = 1e-14  # a loss below this share of the tensor is what rotating a lossless one leaves
_LEAST_GAIN = 1e-7  # of the loss itself, to which its least eigenvalue is known


class Anisotropic(Frozen):
    """A crystal, or any medium with a 3 x 3 relative `permittivity` along x, y and z. It stands for an index.

    It may fill a layer whose faces are flat, or the half-space that the wave goes into. The tensor may be complex and
    need not be symmetric: a gyrotropic medium has entries +ig and -ig. It must not amplify any field.
    """

    _tensor: Complex[Array, "3 3"] | None
    ordinary: Complex[Array, ""] | Material | None
    extraordinary: Complex[Array, ""] | Material | None
    axis: Float[Array, "3"] | None

    def __init__(self, permittivity: Numbers) -> None:
        tensor = as_complex(permittivity, "permittivity")
        if tensor.shape != (3, 3):
            raise ValueError(f"`permittivity` has shape {tensor.shape}. Give 3 x 3 entries, as in np.diag([a, b, c]).")
        self._set(_tensor=tensor, ordinary=None, extraordinary=None, axis=None)
        enforce(_tensor_rules(tensor[None], [""]))

    @classmethod
    def uniaxial(cls, ordinary: Numbers | Material, extraordinary: Numbers | Material, axis: Numbers) -> "Anisotropic":
        """Return a crystal from two indices or materials. A field along the optic `axis` sees the second."""
        given = {"ordinary": ordinary, "extraordinary": extraordinary}
        indices = {name: x if isinstance(x, Material) else as_complex(x, name, 0) for name, x in given.items()}
        direction = as_real(axis, "axis", 1)
        if len(direction) != 3:
            raise ValueError(f"`axis` has {len(direction)} entries. Give a direction (x, y, z).")
        crystal = cls._unchecked(_tensor=None, axis=direction, **indices)
        enforce(_argument_rules([crystal]))
        return crystal

    @property
    def permittivity(self) -> Complex[Array, "3 3"]:
        """The tensor. A crystal that is made of materials has one only at a wavelength."""
        if self._materials:
            raise AttributeError(
                "This crystal's permittivity depends on the wavelength. Ask its materials for indices."
            )
        return self._permittivity(None)

    @property
    def _materials(self) -> list[Material]:
        return [index for index in (self.ordinary, self.extraordinary) if isinstance(index, Material)]

    def _permittivity(self, wavelength_um: Array | None) -> Complex[Array, "3 3"]:
        if self._tensor is not None:
            return self._tensor
        assert self.axis is not None and self.ordinary is not None and self.extraordinary is not None
        indices = self.ordinary, self.extraordinary
        across, along = (n._index(wavelength_um) if isinstance(n, Material) else n for n in indices)  # type: ignore[arg-type]
        projection = self.axis[:, None] * self.axis / (self.axis**2).sum()
        return across**2 * (np.eye(3) - projection) + along**2 * projection

    def __repr__(self) -> str:
        if self._tensor is not None:
            return f"Anisotropic({show(self._tensor)})"
        return f"Anisotropic.uniaxial({show(self.ordinary)}, {show(self.extraordinary)}, {show(self.axis)})"


def permittivities(crystals: Sequence[Anisotropic], wavelength_um: Array) -> Complex[Array, "crystals 3 3"]:
    return map_alike(Anisotropic._permittivity, crystals, wavelength_um)


def standing_indices(tensors: Complex[Array, "crystals 3 3"]) -> Complex[Array, " crystals"]:
    """Return the index that stands for each crystal in plans: it has its largest permittivity and its mean loss."""
    tensors, xp = constant(tensors), namespace(tensors)
    largest, loss = extreme_eigenvalues((tensors + _adjoint(tensors)) / 2)[1], _trace(tensors).imag / 3
    return xp.sqrt(largest + 1j * xp.where(loss > _ROUNDING * abs(tensors).max(axis=(-2, -1)), loss, 0))


def _adjoint(tensors: Complex[Array, "... 3 3"]) -> Complex[Array, "... 3 3"]:
    return tensors.conj().swapaxes(-1, -2)


def _trace(tensors: Complex[Array, "... 3 3"]) -> Complex[Array, "..."]:
    return tensors.trace(axis1=-2, axis2=-1)


def extreme_eigenvalues(hermitian: Complex[Array, "... 3 3"]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return the least and the largest, by the trigonometric solution of the cubic."""
    xp, mean = namespace(hermitian), _trace(hermitian).real / 3
    rest = hermitian - mean[..., None, None] * np.eye(3)
    spread = xp.sqrt((abs(rest) ** 2).sum(axis=(-2, -1)) / 6)
    unit = rest / xp.where(spread > 0, spread, 1)[..., None, None]
    angle = xp.arccos(xp.clip(_trace(unit @ unit @ unit).real / 6, -1, 1)) / 3
    return mean + 2 * spread * xp.cos(angle + 2 * np.pi / 3), mean + 2 * spread * xp.cos(angle)


def crystal_rules(crystals: Sequence[Anisotropic], wavelength_um: Array, places: Sequence[str]) -> Iterator[Rule]:
    """Yield the rules on all crystals at once, so that a traced check does not grow with their number."""
    yield from _argument_rules(crystals)
    for crystal, place in zip(crystals, places):
        ranges = (in_range(material, wavelength_um, place) for material in crystal._materials)
        yield from (rule for rule in ranges if not is_traced(rule.subject))  # out of range, a traced tensor is NaN
    yield from _tensor_rules(permittivities(crystals, wavelength_um), places)


def _argument_rules(crystals: Sequence[Anisotropic]) -> Iterator[Rule]:
    if axes := [crystal.axis for crystal in crystals if crystal.axis is not None]:
        is_direction = lambda v: (v**2).sum(axis=-1) + 0 * v.sum(axis=-1) > 0
        yield each(stacked(axes), is_direction, "`axis` must be finite and not zero.")
    indices = (index for crystal in crystals for index in (crystal.ordinary, crystal.extraordinary))
    if numbers := [index for index in indices if index is not None and not isinstance(index, Material)]:
        fault = "A crystal's index is {value}. It must be finite, and n + ik with n >= 0 and k >= 0."
        yield each(stacked(numbers), lambda n: (n.real >= 0) & (n.imag >= 0) & (abs(n) < np.inf), fault)


def _tensor_rules(tensors: Complex[Array, "crystals 3 3"], places: Sequence[str]) -> Iterator[Rule]:
    def is_passive(tensors: Array) -> Array:
        least, largest = extreme_eigenvalues((tensors - _adjoint(tensors)) / 2j)
        return least >= -_LEAST_GAIN * abs(largest) - _ROUNDING * abs(tensors).max(axis=(-2, -1))

    def gain(tensors: Array, i: int) -> str:
        return (
            f"The permittivity {show(tensors[i])}{places[i]} has gain. The time factor is exp(-iωt), so (ε - ε†) / 2i "
            "must have no negative eigenvalue: loss is a positive imaginary part, and gyration is +ig opposite -ig."
        )

    empty = lambda _, i: f"The permittivity{places[i]} is zero along z. Give it a little loss."
    yield finite(tensors, "permittivity")
    yield Rule(tensors, is_passive, gain)
    yield Rule(tensors, lambda v: v[:, 2, 2] != 0, empty)
