"""A rod inside a layer. Nothing varies along y."""

import jax
from jaxtyping import Array, Complex, Float

from qpjax._problem.anisotropic import Anisotropic
from qpjax._problem.arrays import Numbers, as_complex, as_count, as_real, show
from qpjax._problem.material import Material
from qpjax._problem.profile import as_corners
from qpjax._problem.pytree import Frozen, Static
from qpjax._problem.rules import Rule, enforce, finite, positive


@jax.tree_util.register_static
class Wall(str):
    """The name of a medium that no wave enters. It is a pytree with no leaf."""


class Inclusion(Frozen):
    """A rod in a `layer`, counted from 0 at the top. It is repeated in every period.

    Its section is a closed polygon through the `points` (x, z), in either direction, or a `circle` (x, z, radius).
    A polygon may rest on a face of its layer, or on another polygon. A circle touches nothing.

    `medium` is what the stack's constructor takes for a layer: a wavenumber, a speed, an index or a `Material`.
    For sound, `density` is by default that of the layer. No wave enters a rod that is "pec", a perfect conductor, or
    for sound "rigid" or "soft".
    """

    layer: Static[int]
    medium: Complex[Array, ""] | Material | Wall
    density: Complex[Array, ""] | None
    points: Float[Array, "corners 2"] | None
    circle: Float[Array, "3"] | None

    def __init__(
        self,
        layer: int,
        medium: Numbers | Material | str,
        *,
        points: Numbers | None = None,
        circle: Numbers | None = None,
        density: Numbers | None = None,
    ) -> None:
        if (points is None) == (circle is None):
            raise ValueError("Give an Inclusion one shape: either `points` or `circle`.")
        if isinstance(medium, Anisotropic):
            raise ValueError("A rod cannot be a crystal, whose faces must be flat. Give it an isotropic medium.")
        if isinstance(medium, str) and (medium not in ("pec", "rigid", "soft") or density is not None):
            raise ValueError(
                f'`medium` is {medium!r}. A rod that no wave enters is "pec", "rigid" or "soft", with no density.'
            )
        filling = Wall(medium) if isinstance(medium, str) else medium
        self._set(
            layer=as_count(layer, "layer"),
            medium=filling if isinstance(filling, Material | Wall) else as_complex(filling, "medium", 0),
            density=None if density is None else as_complex(density, "density", 0),
            points=None if points is None else as_corners(points, 3),
            circle=None if circle is None else _as_circle(circle),
        )
        enforce(self._rules())

    @property
    def _wall(self) -> str:
        return str(self.medium) if isinstance(self.medium, Wall) else ""

    @property
    def _form(self) -> str:
        shape = "circular rod" if self.points is None else f"rod of {self.points.shape[-2]} corners"
        return f"{self._wall} {shape}".lstrip()

    @property
    def _extent(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The heights of its top and its bottom."""
        if self.circle is not None:
            return self.circle[1] + self.circle[2], self.circle[1] - self.circle[2]
        assert self.points is not None
        return self.points[:, 1].max(), self.points[:, 1].min()

    def _rules(self) -> list[Rule]:
        return [] if self.circle is None else [finite(self.circle, "circle"), positive(self.circle[2], "radius")]

    def __repr__(self) -> str:
        shape = f"points={show(self.points)}" if self.circle is None else f"circle={show(self.circle)}"
        density = "" if self.density is None else f", density={show(self.density)}"
        return f"Inclusion({self.layer}, {show(self.medium)}, {shape}{density})"


def _as_circle(circle: Numbers) -> Float[Array, "3"]:
    numbers = as_real(circle, "circle", 1)
    if len(numbers) != 3:
        raise ValueError(f"`circle` must be (x, z, radius), but has {len(numbers)} numbers.")
    return numbers
