"""Etching a stack. What is left of the layers that are cut becomes rods, which rest on each other."""

from typing import NoReturn, cast

import numpy as np
from jaxtyping import Array, Float

from qpjax._numerics.trees import constant, is_traced, to_numpy
from qpjax._problem.cuts import Cuts, cuts_of, placed, sides_of
from qpjax._problem.drawn import drawn_rules
from qpjax._problem.inclusion import Inclusion
from qpjax._problem.media import Optical, Scalar
from qpjax._problem.profile import Profile
from qpjax._problem.pytree import Frozen
from qpjax._problem.rules import Rule, checked
from qpjax._problem.stack import Stack

_OTHER_CUTS = (
    "The etch no longer cuts the layers as it did where the resolution was chosen, or the design began. Keep it within "
    "the same film, or on the same face."
)


class Etch(Frozen):
    """An etched stack under `jit`, where nothing shows which layers are cut. A resolution or a design knows that."""

    stack: Stack
    profile: Profile

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"Under jit an etched stack can be solved, but has no `{name}`. Etch last, and once.")

    @property
    def _geometry(self) -> tuple[Float[Array, "corners 2"], Float[Array, " planes"], Float[Array, ""]]:
        """The profile's corners, the heights of the faces above the first that is not flat, and the period."""
        faces = self.stack._faces
        return (
            self.profile.points,
            faces.harmonics.mean[: (*faces.is_curved, True).index(True)],
            self.stack._shapes.period,
        )

    def cut(self, cuts: Cuts | None) -> Stack:
        if cuts is None or any(len(row) != len(self.profile.points) for row in cuts.sides):
            raise ValueError(
                "The resolution was chosen for another stack. Call choose_resolution on one etched like this."
            )
        stack, (points, planes, period), last = self.stack, self._geometry, len(cuts.sides)
        wanted = np.array([*cuts.sides, *[[1] * len(points)] * (len(planes) - last)]).reshape(-1, len(points))
        points = checked(points, Rule(self._geometry, lambda parts: sides_of(*parts) == wanted, lambda *_: _OTHER_CUTS))
        if not last:
            return stack._replace(period=stack.period + 0 * points.sum(), _cuts=cuts)
        self._require_plain(last, bool(cuts.face))

        media, kept = stack._media, [0, *range(last, len(stack.densities))]
        listed, is_light = getattr(media, media.listed), isinstance(media, Optical)
        rods = [
            Inclusion(
                0,
                listed[j],
                points=placed(corners, points, planes, period),
                density=None if is_light else media.densities[j],
            )
            for j, corners in cuts.polygons
        ]
        faces = list(stack.interfaces[last - 1 :])
        faces[0] = Profile(placed(cuts.face, points, planes, period)) if cuts.face else faces[0]
        parts = {
            "period": stack.period,
            "interfaces": faces,
            "backing": stack.backing,
            "incoherent": [layer - last + 1 for layer in stack.incoherent],
            "inclusions": [*rods, *(part._replace(layer=part.layer - last + 1) for part in stack.inclusions)],
            media.listed: [listed[j] for j in kept],
        }
        if isinstance(media, Optical):
            return Stack.optical(wavelength=media.wavelength, unit=media.unit, **parts)._replace(_cuts=cuts)  # type: ignore[arg-type]
        parts["densities"] = [media.densities[j] for j in kept]
        if isinstance(media, Scalar):
            return Stack(**parts)._replace(_cuts=cuts)  # type: ignore[arg-type]
        shear = media.shear_speeds and [media.shear_speeds[j] for j in kept]
        return Stack.acoustic(frequency=media.frequency, shear_speeds=shear, **parts)._replace(_cuts=cuts)  # type: ignore[arg-type]

    def _require_plain(self, last: int, enters_last: bool) -> None:
        stack = self.stack
        if enters_last and last == len(stack.densities):
            raise ValueError("The etch goes into the backing. Let it land on the last interface, or end above that.")
        for what, layers in (
            ("holds an inclusion", [part.layer for part in stack.inclusions]),
            ("is incoherent", stack.incoherent),
            ("is a crystal or a solid", stack._media.crystals + stack._media.solids),
        ):
            if min(layers, default=last) < last:
                raise ValueError(
                    f"The etch goes through layer {min(layers)}, which {what}. Let it end above that layer."
                )


def etched(stack: Stack, profile: Profile) -> Stack:
    if not isinstance(profile, Profile):
        raise ValueError("`profile` must be a Profile, such as one from shapes.lamellar. A Surface cannot cut a face.")
    if stack._faces.is_curved[0] or np.ndim(stack.period) == 2:
        raise ValueError(
            "Only a stack whose first interface is flat, and whose `period` is a number or (dx, dy), can be etched."
        )
    etch = Etch._unchecked(
        stack=stack, profile=Profile(checked(profile.points, *drawn_rules(profile, "The profile", stack.lattice)))
    )
    geometry = to_numpy(constant(etch._geometry))
    return cast(Stack, etch) if is_traced(geometry) else etch.cut(cuts_of(*geometry))
