"""A doubly periodic texture on the back of 300 nm of silicon that raises its photocurrent. It needs pvlib."""

from functools import partial
from pathlib import Path

import numpy as np
import optax
from common import Study
from scipy.special import expn

import qpjax as qp

study = Study(__file__, __doc__)
SILICON, SILVER, NITRIDE = (
    qp.Material.from_file(Path(__file__).parent / "data" / name)
    for name in ("silicon.csv", "silver.csv", "silicon-nitride.yml")
)
PERIOD, DEPTH, THICKNESS, COATING, SPACER = 0.7, 0.16, 0.3, 0.06, 0.25  # micrometres
# Most of what a texture can add lies between 600 and 900 nm. The cell is judged on other wavelengths, and on more.
DESIGNED, JUDGED = np.linspace(0.62, 0.908, 25), np.linspace(0.603, 1.093, 50)
# On so few wavelengths an optimiser would only park narrow resonances on them. Extra loss widens each to their spacing.
BROADENING = 0.015j
EGG_BOX_PERIODS = np.linspace(0.7, 1.1, 5)
STEPS, RATE, TOL = (1, 0.02, 1e-2) if study.quick else (16, 0.2, 0.1)
if study.quick:
    PERIOD, DESIGNED, JUDGED, EGG_BOX_PERIODS = 0.56, [0.88, 0.9], [0.885, 0.895], [0.56]
basis = qp.design.SurfaceBasis((2, 0) if study.quick else 2, scale=0.01, decay=0.5)


def texture_of(variables):
    """Return the surface scaled to the whole depth that is allowed, since a deeper texture traps more light."""
    along = np.arange(128) / 128
    heights = basis.surface(variables).height(along[:, None], along).ravel()
    return basis.surface(variables * DEPTH / (heights[heights.argmax()] - heights[heights.argmin()]))


def layers(texture, wavelength, broadening=0):
    """Return the indices and faces from the cover glass down. The volume of silicon does not depend on the texture."""
    flat = qp.Surface.flat
    silicon = SILICON.index(wavelength_um=wavelength) + broadening
    faces = [flat(COATING), flat(0.0), texture.shifted(-THICKNESS), flat(-THICKNESS - SPACER)]
    return [1.5, NITRIDE, silicon, 1.45, SILVER], faces


def build(variables):
    """The light starts inside the glass, so that no solve is spent on the orders that the glass sends back."""
    wave, texture = qp.PlaneWave(polarization="unpolarized"), texture_of(variables)
    return [(qp.Stack.optical(PERIOD, one, *layers(texture, one, BROADENING)), wave) for one in DESIGNED]


def cell(texture, wavelength, period=PERIOD):
    """Return the true cell, under a millimetre of glass."""
    indices, faces = layers(texture, wavelength)
    stack = qp.Stack.optical(period, wavelength, [1.0, *indices], [qp.Surface.flat(1000.0), *faces], incoherent=[1])
    return stack, qp.PlaneWave(polarization="unpolarized")


def absorptance(name, texture, period=PERIOD):
    data = qp.sweep(partial(cell, texture, period=period), {"wavelength": JUDGED}, tol=5e-2)
    curve = data.absorptance.sel(layer=3).values
    current, error = (qp.photocurrent(JUDGED, one) for one in (curve, data.error_estimate.values))
    print(f"{name}: {current:.2f} mA/cm², with an error estimate of {error:.2f}")
    return curve


def lambertian():
    """Return what rays lose in the same silicon, with no reflection, a perfect mirror and perfect scattering."""
    index = np.asarray(SILICON.index(wavelength_um=JUDGED))
    left = 2 * expn(3, 2 * THICKNESS * 4 * np.pi * index.imag / JUDGED)  # after a round trip
    return (1 - left) / (1 - left * (1 - 1 / index.real**2))


objective = qp.design.maximize_photocurrent(DESIGNED, layer=2)
start, optimizer = basis.random(seed=0, rms=0.03), optax.adam(optax.cosine_decay_schedule(RATE, STEPS, 0.1), b1=0.7)
result = qp.design.run(build, objective, start, optimizer=optimizer, steps=STEPS, tol=TOL, checkpoint=study.checkpoint)

texture = texture_of(result.params)
print(f"{basis.size} variables. The photocurrents beyond 600 nm are:")
curves = {"Lambertian limit": lambertian(), "designed": absorptance("designed", texture)}
egg_box = qp.shapes.sinusoid(DEPTH / 2) if study.quick else qp.shapes.egg_box(DEPTH / 2)
egg_boxes = [absorptance(f"egg box of period {period:.1f} µm", egg_box, period) for period in EGG_BOX_PERIODS]
curves["best egg box"] = max(egg_boxes, key=partial(qp.photocurrent, JUDGED))
curves["flat"] = absorptance("flat", qp.Surface.flat())
print(f"Lambertian limit: {qp.photocurrent(JUDGED, curves['Lambertian limit']):.2f} mA/cm²")

left, middle, right = study.panels(3)
qp.plot.surface(texture, PERIOD, unit="um", ax=left)
qp.plot.spectrum(JUDGED, curves, xlabel="wavelength (µm)", ax=middle).set_ylabel("share absorbed in the silicon")
qp.plot.history(result, ax=right).set_ylabel("objective (mA/cm²)")
stack, wave = cell(texture, 0.8)
study.save(stack, wave)
