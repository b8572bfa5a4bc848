"""Draw the figure of docs/method.md, and the example of docs/plots.md."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import qpjax as qp

IMAGES = Path(__file__).parent.parent / "docs" / "images"


def method() -> plt.Axes:
    upper, lower = qp.Surface(0.0, [(1, 0), (2, 0)], [0.07, 0.0], [0.0, 0.025]), qp.shapes.sinusoid(-0.05, z=-0.45)
    ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
    qp.plot.section(qp.Stack(1.0, [1, 2, 3], [upper, lower]), cells=1, unit="periods", ax=ax)
    x, target = (np.arange(36) + 0.5) / 36, 20
    z, is_near = np.asarray(upper.height(x, 0)), abs(np.arange(36) - target) <= 4
    ax.plot(x[target], z[target], "*", color="black", markersize=13, zorder=3, label="a target")
    ax.plot(x[is_near], z[is_near], "o", color="tab:red", markersize=5, label="near sources: the stencil")
    ax.plot(x[~is_near], z[~is_near], "o", color="0.35", markersize=3, label="far sources: FFTs")
    arrow = lambda tail, head: ax.annotate("", head, tail, arrowprops={"arrowstyle": "->"})
    arrow((0.03, 0.29), (0.13, 0.13))
    for tilt in (-0.09, 0, 0.09):
        arrow((0.65, 0.08), (0.65 + tilt, 0.22))
        arrow((0.65, -0.53), (0.65 + tilt, -0.67))
    arrow((0.14, -0.14), (0.14, -0.32))
    arrow((0.18, -0.32), (0.18, -0.14))
    ax.text(0.1, 0.22, "incident wave")
    ax.text(0.7, 0.26, "reflected orders", ha="center")
    ax.text(0.21, -0.25, "orders that join the two faces")
    ax.text(0.53, -0.65, "transmitted orders", ha="right")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def spectrum_map() -> plt.Axes:
    def build(wavelength: float, polar_deg: float) -> tuple[qp.Stack, qp.PlaneWave]:
        stack = qp.Stack.optical(500, wavelength, [1, 2], [qp.shapes.sinusoid(80)], unit="nm")
        return stack, qp.PlaneWave(polar_deg=polar_deg, polarization="p")

    data = qp.sweep(build, {"wavelength": np.linspace(400, 1000, 41), "polar_deg": np.linspace(0, 50, 26)}, tol=1e-3)
    return qp.plot.spectrum_map(data.transmittance, build)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    method().figure.savefig(IMAGES / "method.png", dpi=110)
    spectrum_map().figure.savefig(IMAGES / "spectrum-map.png", dpi=110)
