"""From a problem and a plan to the solver's `Model`."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from qpjax._orders.cell import Cell, combine, dual, working_lattice
from qpjax._problem.continuation import continued
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._sections.layout import Run
from qpjax._sections.model import Model
from qpjax._solver.plan import Plan


def model_of(
    stack: Stack, wave: PlaneWave, plan: Plan, order: ArrayLike | None = None, ratio: ArrayLike | None = None
) -> Model:
    """Return the model; or that whose order zero is another `order`, or that at a complex `ratio` of the frequency."""
    layout, media, sign = plan.layout(stack), continued(stack._media, ratio), 1 + 2 * wave._source
    layout = layout if sign > 0 else layout.turned_over()
    listed = media.wavenumbers, stack.densities, media.tensors, media.shear_wavenumbers
    wavenumbers, densities, tensors, shear = (jnp.asarray(part)[::sign] for part in listed)
    source = jnp.asarray(stack.wavenumbers)[wave._source].real
    lattice, unit = working_lattice(jnp.asarray(stack.lattice), source, plan.lattice.basis)
    top, wavenumbers = source * unit, wavenumbers * unit
    indices = wavenumbers / top
    if ratio is None:  # so that the source is lossless to the last digit, and in its derivatives
        wavenumbers, indices = wavenumbers.at[0].set(top), indices.at[0].set(1)
    polar, azimuth, mirror = wave.polar_rad, wave.azimuth_rad, np.array([1, 1, sign])
    along, beta = jnp.stack([jnp.cos(azimuth), jnp.sin(azimuth)]), top * jnp.cos(polar)
    bloch, square = top * jnp.sin(polar) * along, beta**2
    if order is not None:
        shift = combine(order, dual(jnp.asarray(stack.lattice))) * unit
        bloch, square = bloch + shift, square - shift @ (shift + 2 * bloch)
        is_oblique = (shift != 0).any() & (bloch @ bloch > 1e-24 * top**2)
        along = jnp.where(is_oblique, bloch / jnp.sqrt(jnp.where(is_oblique, bloch @ bloch, 1)), along)
    relative, inner, inner_densities = layout.physics.relative_densities, jnp.zeros(0, complex), jnp.zeros(0, complex)
    if stack.inclusions:
        inner = jnp.asarray((fillings := continued(stack._inclusion_media, ratio)).wavenumbers) * unit
        inner_densities = relative(inner / top, jnp.asarray(fillings.densities), densities[0])
    model = Model(
        layout=layout,
        mirror=sign,
        cell=Cell(plan.modes, lattice, dual(lattice), bloch, top, beta, square),
        levels=sign * jnp.asarray(stack._faces.harmonics.mean)[::sign] / unit,
        wavenumbers=wavenumbers,
        densities=relative(indices, densities, densities[0]),
        inclusion_wavenumbers=inner,
        inclusion_densities=inner_densities,
        tensors=tensors * np.outer(mirror, mirror) * (unit / top) ** 2,
        shear_wavenumbers=shear * unit,
        incident=layout.physics.incident(polar, azimuth) * np.array([1, sign])[: layout.physics.kinds],  # p turns over
        along=along,
        last_z=sign * jnp.asarray(stack._faces.levels)[::sign][-1] / unit,
        lowest_z=sign * jnp.asarray(stack._faces.levels)[-1] / unit,
        unit=unit,
    )
    sections = tuple(run.build(Run(layout, j), model, stack) for j, run in enumerate(plan.runs))
    sides = model.by_side([section.heights(model.cell) for section in sections]) if sections else None
    return replace(model, sections=sections, sides=sides)
