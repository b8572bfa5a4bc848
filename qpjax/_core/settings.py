"""The static numbers that fix a discretisation."""

from dataclasses import dataclass
from enum import IntEnum

Order = tuple[int, int]

FAR_APART = 0.5  # faces with this much clear height between them couple as APART, whatever was planned


class Coupling(IntEnum):
    """How the two faces of a layer see each other."""

    APART = 0  # a plane lies between them: through Rayleigh orders
    DIRECT = 1  # their reliefs overlap in height: node by node
    CLOSE = 2  # they come within a few grid steps: node by node, with the polar rule


@dataclass(frozen=True)
class Settings:
    """Everything that fixes an array's shape or a branch of the solver.

    The solver works on the smallest cell that the faces share, scaled so that its corners lie
    sqrt(1/2) from its centre. A radius counts harmonics of that unit: radius r is |kappa| = 2 pi r.
    """

    basis: tuple[Order, ...]  # the orders that generate all coupled ones: none if flat, one for ridges
    shape: tuple[float, float]  # roughly the second lattice vector, if the first is (1, 0)
    couplings: tuple[Coupling, ...]  # one a layer
    opaque: tuple[bool, ...]  # one a layer: G dies within a few grid steps, so the polar rule replaces zeta
    modes: float  # radius of the Fourier modes that carry the densities
    coarse_modes: float  # the same for the coarser solve that estimates the error
    channels: float  # radius of the Rayleigh orders that couple faces across a plane
    coarse_channels: float
    probes: float  # radius of the orders whose plane waves test each block; at most `coarse_channels`
    grid: float  # quadrature nodes a unit length
    order: int  # of the zeta correction; odd
    rays: int  # of the zeta correction, on a half circle
    taper: float  # the correction keeps a term if its degree times its angular harmonic is at most this
    proxies: int  # on the upper half sphere; each has a mirror image
    wall: int  # Gauss nodes a unit length on the walls and the lid
    lid: float  # radius of the Rayleigh series at and above the lid
    across: int  # Chebyshev nodes a unit length for the far field
    up: int  # Chebyshev terms of the table, in the square of the height
    window: int  # half the order to which the polar rule's window is flat at its centre
    width: float  # of that window, in grid steps
    radial: int  # nodes along a ray of the polar rule
    spokes: int  # rays of the polar rule, on a whole circle
