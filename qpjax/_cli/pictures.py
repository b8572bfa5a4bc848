"""A figure with a panel for each view of a problem."""

import functools
import io
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import qpjax as qp
from qpjax._io.atomic import write_file
from qpjax._io.problem_file.problem import ProblemFile
from qpjax._io.problem_file.source import Value
from qpjax._problem.arrays import Numbers

SUFFIXES = (".png", ".pdf", ".svg")
_MOST_CURVES = 6  # of each of R and T


def draw(path: Path, problem: ProblemFile, views: Sequence[str], checkpoint: Path | None) -> None:
    stack = problem.stack
    solution = functools.cache(lambda: qp.solve(stack, problem.wave, tol=problem.tol))
    painters = {
        "section": lambda ax: qp.plot.section(stack, unit=problem.unit, ax=ax),
        "surface": lambda ax: qp.plot.surface(_first_curved(stack), stack.period, unit=problem.unit, ax=ax),
        "from-above": lambda ax: qp.plot.from_above(stack, unit=problem.unit, ax=ax),
        "orders": lambda ax: qp.plot.orders(solution(), ax=ax),
        "order-map": lambda ax: qp.plot.order_map(solution(), _stronger_side(solution()), log=True, ax=ax),
        "field": lambda ax: qp.plot.field(solution(), stack, unit=problem.unit, ax=ax),
        "bands": lambda ax: _bands(problem, checkpoint, ax),
        "spectrum": lambda ax: _spectrum(problem, checkpoint, ax),
    }
    columns, rows = min(len(views), 2), math.ceil(len(views) / 2)
    figure = Figure(figsize=(5.5 * columns, 4 * rows), layout="constrained")  # not through pyplot, so no window opens
    for place, view in enumerate(views, start=1):
        painters[view](figure.add_subplot(rows, columns, place))
    figure.savefig(picture := io.BytesIO(), format=path.suffix[1:].lower(), dpi=150)
    write_file(path, picture.getbuffer())


def _stronger_side(solution: qp.Solution) -> Literal["reflected", "transmitted"]:
    return "transmitted" if solution.transmitted.efficiencies().sum() > solution.reflectance else "reflected"


def _first_curved(stack: qp.Stack) -> qp.Surface:
    if stack._has_corners:
        raise ValueError('A stack with profiles or rods has no "surface" to draw from above. Draw its "section".')
    surfaces = [face for face in stack.interfaces if isinstance(face, qp.Surface)]
    return next((face for face in surfaces if face.orders), surfaces[0])


def _spectrum(problem: ProblemFile, checkpoint: Path | None, ax: Axes) -> Axes:
    """Draw R and T along the longest axis of real numbers, with a pair of curves for each value of the others."""
    axes = getattr(problem, "axes", {})
    real = [name for name, values in axes.items() if all(isinstance(value, float) for value in values)]
    if not real:
        raise ValueError("A spectrum needs a problem file whose [sweep] has an axis of real numbers. Add one.")
    along = max(real, key=lambda name: len(axes[name]))
    others = {name: range(len(values)) for name, values in axes.items() if name != along}
    if (count := math.prod(map(len, others.values()))) > _MOST_CURVES:
        raise ValueError(f"The sweep has {count} spectra, and a picture holds {_MOST_CURVES}. Sweep fewer values.")
    dataset = qp.sweep(problem.build, axes, tol=problem.tol, checkpoint=checkpoint, **_kept(problem)).sortby(along)
    curves: dict[str, Numbers] = {}
    for places in itertools.product(*others.values()):
        line = dataset.isel(dict(zip(others, places)))
        label = "".join(f", {name} = {line[name].item()}" for name in others)
        curves |= {f"R{label}": line.reflectance.values, f"T{label}": line.transmittance.values}
    xlabel = f"wavelength ({problem.unit})" if along == "wavelength" else along
    return qp.plot.spectrum(dataset[along].values, curves, xlabel=xlabel, ax=ax)


def _kept(problem: ProblemFile) -> dict[str, Value]:
    """Return the outputs that `qpjax sweep` keeps, so that its checkpoint serves here too."""
    return {key: value for key, value in problem.outputs.items() if key != "photocurrent"}


def _bands(problem: ProblemFile, checkpoint: Path | None, ax: Axes) -> Axes:
    if "band" not in problem.outputs or len(problem.axes) != 1:
        raise ValueError("A band diagram needs a [sweep] with one axis, such as polar_deg, and a `band` in [outputs].")
    dataset = qp.sweep(problem.build, problem.axes, tol=problem.tol, checkpoint=checkpoint, **_kept(problem))
    ((name, values),) = problem.axes.items()
    return qp.plot.bands(values, dataset, xlabel=name, ax=ax)
