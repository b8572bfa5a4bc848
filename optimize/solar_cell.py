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
PERIOD, DEPTH, THICKNESS, COATING, SPACER = 0.56, 0.16, 0.3, 0.06, 0.25  # micrometres
ABSORBER, TOL = 3, 2e-2
# Most of what a texture can add lies between 600 and 900 nm. The cell is judged on other wavelengths, and on more.
DESIGNED, BLUE, RED = np.linspace(0.6, 0.9, 13), np.linspace(0.4, 0.58, 7), np.linspace(0.603, 1.093, 50)
# On so few wavelengths an optimiser would only park narrow resonances on them. Extra loss widens each to their spacing.
BROADENING = 0.04j
EGG_BOX_PERIODS = np.linspace(0.5, 0.9, 5)
if study.quick:
    DESIGNED, BLUE, RED, EGG_BOX_PERIODS = [0.88, 0.9], [0.875], [0.885, 0.895], [PERIOD]
JUDGED = np.append(BLUE, RED)
basis = qp.design.SurfaceBasis((1, 0) if study.quick else 2, scale=0.01, decay=1)


def cell(texture, wavelength, period=PERIOD, broadening=0):
    """The texture's mean height is fixed, and so is the volume of silicon."""
    flat = qp.Surface.flat
    faces = [flat(1000.0), flat(COATING), flat(0.0), texture.shifted(-THICKNESS), flat(-THICKNESS - SPACER)]
    silicon = SILICON.index(wavelength_um=wavelength) + broadening
    stack = qp.Stack.optical(period, wavelength, [1.0, 1.5, NITRIDE, silicon, 1.45, SILVER], faces, incoherent=[1])
    return stack, qp.PlaneWave(polarization="unpolarized")


def build(variables):
    return [cell(basis.surface(variables), wavelength, broadening=BROADENING) for wavelength in DESIGNED]


def absorptance(texture, wavelengths, period=PERIOD):
    data = qp.sweep(partial(cell, texture, period=period), {"wavelength": wavelengths}, tol=5e-2)
    return data.absorptance.sel(layer=ABSORBER).values


def lambertian():
    """Return what rays lose in the same silicon, with no reflection, a perfect mirror and perfect scattering."""
    index = np.asarray(SILICON.index(wavelength_um=JUDGED))
    left = 2 * expn(3, 2 * THICKNESS * 4 * np.pi * index.imag / JUDGED)  # after a round trip
    return (1 - left) / (1 - left * (1 - 1 / index.real**2))


result = qp.design.run(
    build,
    qp.design.maximize_photocurrent(DESIGNED, ABSORBER),
    basis.random(seed=0, rms=0.022),
    optimizer=optax.adam(0.4),
    steps=1 if study.quick else 7,
    tol=TOL,
    limits=[qp.design.max_depth(DEPTH, weight=0.1)],
    checkpoint=study.checkpoint,
)

texture = basis.surface(result.params)
along = np.linspace(0, 1, 200)
depth = np.ptp(texture.height(along[:, None], along))
egg_box = qp.shapes.sinusoid(depth / 2) if study.quick else qp.shapes.egg_box(depth / 2)
egg_boxes = {period: absorptance(egg_box, RED, period) for period in EGG_BOX_PERIODS}
currents = {period: qp.photocurrent(RED, curve) for period, curve in egg_boxes.items()}
best = max(currents, key=currents.get)
print(f"{basis.size} variables. The texture is {1000 * depth:.0f} nm deep.")
print("Egg boxes of that depth, beyond 600 nm:", *(f"{one:.2f} at {p:.1f} µm;" for p, one in currents.items()))

# Blue light needs far more unknowns than red, so it has a sweep of its own.
curves = {
    "Lambertian limit": lambertian(),
    "designed": np.append(absorptance(texture, BLUE), absorptance(texture, RED)),
    "best egg box": np.append(absorptance(egg_box, BLUE, best), egg_boxes[best]),
    "flat": absorptance(qp.Surface.flat(), JUDGED),
}
for name, curve in curves.items():
    whole, red = qp.photocurrent(JUDGED, curve), qp.photocurrent(RED, curve[len(BLUE) :])
    print(f"{name}: {whole:.2f} mA/cm², of which {red:.2f} beyond 600 nm")

left, middle, right = study.panels(3)
qp.plot.surface(texture, PERIOD, unit="um", ax=left)
qp.plot.spectrum(JUDGED, curves, xlabel="wavelength (µm)", ax=middle).set_ylabel("share absorbed in the silicon")
qp.plot.history(result, ax=right).set_ylabel("objective (mA/cm²)")
stack, wave = cell(texture, 0.8)
study.save(stack, wave)
