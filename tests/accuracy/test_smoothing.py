"""The warning for shapes that were smoothed."""

import warnings

import optax
import pytest

import qpjax as qp


def blazed(height=0.3, wavelength=0.6, face=None):
    return qp.Stack.optical(1, wavelength, [1, 1.5], [face or qp.shapes.blaze(height)]), qp.PlaneWave(polarization="s")


@pytest.mark.parametrize(
    "call",
    [
        lambda: qp.solve(*blazed()),
        lambda: qp.choose_resolution(*blazed()),
        lambda: qp.sweep(blazed, {"wavelength": [0.6, 60]}),
        lambda: qp.design.run(blazed, qp.design.maximize_order((1, 0)), 0.3, optimizer=optax.sgd(1), steps=1),
    ],
)
def test_smoothing_that_the_wave_can_see_is_warned_of(call):
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="Smoothing moved interface 0"):
        call()


@pytest.mark.filterwarnings("error")
def test_a_long_wave_and_a_shape_stated_by_its_terms_get_no_warning():
    face = qp.shapes.blaze(0.3)
    for problem in (blazed(wavelength=60), blazed(face=qp.Surface(face.z, face.orders, face.cos, face.sin))):
        with pytest.raises(qp.AccuracyError):  # which comes after the warning would have
            qp.solve(*problem, memory_limit=1)
