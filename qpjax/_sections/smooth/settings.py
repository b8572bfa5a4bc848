"""The static numbers that fix a discretisation."""

from dataclasses import dataclass, replace
from enum import IntEnum

from qpjax._numerics.programs import Effort
from qpjax._orders.modes import Modes, Order

CLEAR_STEPS = 3  # faces with this many grid steps of clear height between them couple as APART, whatever was planned


class Coupling(IntEnum):
    """How the two faces of a layer see each other."""

    APART = 0  # a plane lies between them: through Rayleigh orders
    DIRECT = 1  # their reliefs overlap in height: node by node
    CLOSE = 2  # they come within a few quadrature steps: node by node, with the polar rule


@dataclass(frozen=True)
class ZetaRule:
    """The punctured trapezoid sum with its zeta correction. Lengths are in quadrature steps."""

    order: int  # odd
    rays: int  # on a half circle
    taper: float  # the correction keeps a term if its degree times its angular harmonic is at most this
    reach: float  # how far along each ray the kernel is sampled


@dataclass(frozen=True)
class PolarRule:
    """A graded rule in polar coordinates, under a window. Lengths are in quadrature steps."""

    flatness: int  # half the order to which the window is flat at its centre
    width: float  # of the window
    peak: float  # the width of the narrowest peak
    radial: int  # nodes along a ray
    spokes: int  # rays, on a whole circle


@dataclass(frozen=True)
class Settings:
    """Everything that fixes an array's shape or a branch. Radii are in harmonics, as for `Modes`."""

    basis: tuple[Order, ...]  # as in `Modes`
    shape: tuple[float, float]
    couplings: tuple[Coupling, ...]  # one a layer
    opaque: tuple[bool, ...]  # one a layer: G dies within a few steps, so nothing else is summed
    digits: int = 14  # that each part aims at
    modes: float = 0.0  # radius of the Fourier modes that carry the traces
    ring: float = 0.0  # the least width of those that the estimate of the error takes away
    counts: tuple[int, int] = (1, 1)  # grid nodes along each lattice vector
    subdivision: int = 1  # quadrature steps in a grid step
    stencil: int = 0  # grid steps to each side, within which sources are summed directly
    cut: int = 0  # the same in quadrature steps: the table holds the rest
    opaque_cut: int = 0  # the same in an opaque layer, which has no table
    band: float = 0.0  # the stencil interpolates best the waves that gain up to this phase in a grid step
    degree: int = 0  # Chebyshev polynomials in height
    waves: int = 0  # cosines in the difference of two heights
    zeta: ZetaRule | None = None
    polar: PolarRule | None = None
    factored: float = 0.0  # radius of the modes whose block LU is the preconditioner; the rest see a flat stack
    vectors: int = 0  # in the basis of GMRES
    effort: Effort = Effort.FULL

    @property
    def orders(self) -> Modes:
        return Modes(self.basis, self.shape, self.modes)

    def turned_over(self) -> "Settings":
        return replace(self, couplings=self.couplings[::-1], opaque=self.opaque[::-1])
