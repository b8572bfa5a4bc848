"""What the studies share: 64-bit mode, their two options, and where their results go."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt

import qpjax as qp


class Study:
    """Reads the command line, and turns on 64-bit mode."""

    def __init__(self, script, description):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("folder", nargs="?", type=Path, default=Path("results"), help="for the design and picture")
        parser.add_argument("--quick", action="store_true", help="a few coarse steps, only to show that it runs")
        options = parser.parse_args()
        self.quick, self._stem = options.quick, options.folder / Path(script).stem
        options.folder.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_enable_x64", True)

    def panels(self, count):
        """Return the axes of the study's picture."""
        self._figure, axes = plt.subplots(1, count, figsize=(4.2 * count, 3.4), layout="constrained")
        return axes

    @property
    def checkpoint(self):
        """The file from which a long run goes on after it was stopped. Delete it to start again."""
        return None if self.quick else self.path(".npz")

    def path(self, suffix):
        return self._stem.with_suffix(suffix)

    def save(self, stack, wave):
        """Write the design, which qp.load_design reads, and the picture."""
        design, picture = self.path(".json"), self.path(".png")
        qp.save_design(design, stack, wave)
        self._figure.savefig(picture, dpi=110)
        plt.close(self._figure)
        print(f"Saved {design} and {picture}")
