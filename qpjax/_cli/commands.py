"""The commands and their options. Each is a few calls of the public names."""

import atexit
import gc
import sys
from enum import StrEnum, auto
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, cast

import typer

import qpjax as qp
from qpjax._cli import reports
from qpjax._cli.process import BAD_INPUT, POINTS_FAILED, require_writable, running, save_each, tell

if TYPE_CHECKING:
    from qpjax._io.problem_file.problem import ProblemFile
    from qpjax._solution.record import Record

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

File = Annotated[Path, typer.Argument(help="A TOML problem; for solve and plot, also a saved design.", metavar="FILE")]
Tol = Annotated[float | None, typer.Option(help="The largest error in an amplitude, in place of the file's.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]
Checkpoint = Annotated[Path | None, typer.Option(help="A file from which the same command goes on after a stop.")]
Band = Annotated[tuple[float, float] | None, typer.Option(help="Find the resonances between two ratios of frequency.")]
Matrix = Annotated[bool, typer.Option("--matrix", help="Find the scattering matrix too.")]

PerOrder = Annotated[
    list[str] | None,
    typer.Option(
        help="Also give each order's phase, mueller, jones, jones_power, jones_xy or jones_xy_power; repeatable."
    ),
]
Tables = Annotated[list[Path] | None, typer.Option("--output", "-o", help="A .nc or .csv file; repeatable.")]


class View(StrEnum):
    section = auto()
    surface = auto()
    from_above = "from-above"
    orders = auto()
    field = auto()
    spectrum = auto()
    bands = auto()
    order_map = "order-map"


def main() -> None:
    """Run the command that `sys.argv` names."""
    if sys.argv[1:2] == ["solve"]:
        # Importing and tracing make many objects and little garbage. Collecting it is a sixth of a cached solve.
        gc.disable()
        atexit.register(gc.freeze)
    app(prog_name="qpjax")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"qpjax {qp.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", help="Print the version.", callback=_print_version)] = False,
) -> None:
    """Scatter sound or light from a doubly periodic stack.

    Exit codes: 0 done, 2 bad input, 3 tolerance or size out of reach, 4 some points of a sweep failed.
    """


def _load(file: Path, tol: float | None, may_be_design: bool = False) -> "ProblemFile":
    if may_be_design and file.suffix.lower() == ".json":
        from qpjax._problem.tolerance import tolerance_for

        stack, wave = qp.load_design(file)
        saved = SimpleNamespace(
            stack=stack,
            wave=wave,
            tol=tolerance_for(None, [stack]),
            files=[file.expanduser()],
            notes=(),
            unit="",
            outputs={},
        )
        problem = cast("ProblemFile", saved)  # as much of one as `solve` and `plot` need
    else:
        problem = qp.load(file)
    for note in problem.notes:
        tell(note)
    problem.tol = problem.tol if tol is None else tol
    return problem


def _outputs(
    problem: "ProblemFile", band: tuple[float, float] | None, matrix: bool, names: list[str] | None
) -> "Record":
    from qpjax._solution.record import as_per_order

    return {
        "band": band or problem.outputs.get("band"),
        "matrix": matrix or problem.outputs.get("matrix", False),
        "per_order": as_per_order(names or problem.outputs.get("per_order", ())),
    }


@app.command()
def solve(
    file: File,
    tol: Tol = None,
    json: Json = False,
    band: Band = None,
    matrix: Matrix = False,
    per_order: PerOrder = None,
    output: Tables = None,
) -> None:
    """Solve once, and print where the power goes."""
    with running():
        from qpjax._io.stored.dataset import dataset_of
        from qpjax._io.stored.sweep import SUFFIXES
        from qpjax._solution.record import Outputs, record_of, require_per_order

        problem = _load(file, tol, may_be_design=True)
        require_writable(output or [], SUFFIXES, problem.files, None)
        wanted = Outputs(problem.tol, True, **_outputs(problem, band, matrix, per_order))
        require_per_order(wanted.per_order, problem.stack)
        tell(f"solving to tol={problem.tol:g}")
        solution = qp.solve(problem.stack, problem.wave, tol=problem.tol)
        record = record_of(solution, problem.wave, wanted.per_order) | wanted.record_of(problem.stack, problem.wave)
        is_saved = save_each(
            output or [], lambda path: qp.save_sweep(path, dataset_of({}, {0: record}, {}, problem.tol))
        )
        if json:
            reports.print_json("solve", reports.solution_record(record, problem.tol))
        else:
            reports.print_solution(reports.solution_record(record, problem.tol))
    if not is_saved:
        raise typer.Exit(BAD_INPUT)


@app.command()
def sweep(
    file: File,
    output: Tables = None,
    checkpoint: Checkpoint = None,
    tol: Tol = None,
    json: Json = False,
    band: Band = None,
    matrix: Matrix = False,
    per_order: PerOrder = None,
    photocurrent: Annotated[int | None, typer.Option(help="Give this layer's current in sunlight.", min=0)] = None,
) -> None:
    """Solve at every point of the file's [sweep] table."""
    with running():
        from qpjax._cli.sunlight import current_in
        from qpjax._io.stored.sweep import SUFFIXES

        problem = _load(file, tol)
        require_writable(output or [], SUFFIXES, problem.files, checkpoint)
        layer = problem.outputs.get("photocurrent") if photocurrent is None else photocurrent
        current = None if layer is None else current_in(problem, layer)
        wanted = _outputs(problem, band, matrix, per_order)
        dataset = qp.sweep(problem.build, problem.axes, tol=problem.tol, checkpoint=checkpoint, **wanted)
        if current:
            dataset["photocurrent"] = current(dataset)
        is_saved = save_each(output or [], lambda path: qp.save_sweep(path, dataset))
        if json:
            reports.print_json("sweep", reports.sweep_record(dataset))
        else:
            reports.print_sweep(dataset, is_saved=bool(output) and is_saved)
    if not is_saved:
        raise typer.Exit(BAD_INPUT)
    if dataset.failed.any():
        raise typer.Exit(POINTS_FAILED)


@app.command()
def design(
    file: File,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A .json file for the finished stack.")] = None,
    steps: Annotated[int | None, typer.Option(help="The number of steps, in place of the file's.", min=1)] = None,
    checkpoint: Checkpoint = None,
    tol: Tol = None,
    json: Json = False,
) -> None:
    """Optimise as the file's [design] table says."""
    with running():
        problem = _load(file, tol)
        require_writable([output] if output else [], [".json"], problem.files, checkpoint)
        arguments = problem.design
        arguments["steps"] = steps or arguments["steps"]
        result = qp.design.run(**arguments, checkpoint=checkpoint)
        best = problem.build(**result.params)
        is_saved = save_each([output] if output else [], lambda path: qp.save_design(path, *best))
        record = {"objective": result.value, "parameters": result.params, "tol": problem.tol}
        record |= {"error_estimate": result.error_estimate, "message": result.message}
        if json:
            reports.print_json("design", record | {"history": result.history})
        else:
            reports.print_design(record)
    if not is_saved:
        raise typer.Exit(BAD_INPUT)


@app.command()
def plot(
    file: File,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .png, .pdf or .svg file.", show_default=False)],
    show: Annotated[list[View] | None, typer.Option(help="What to draw; repeatable. By default, the section.")] = None,
    checkpoint: Checkpoint = None,
    tol: Tol = None,
) -> None:
    """Draw the stack, its orders, its field, its spectrum or its bands."""
    with running():
        from qpjax._cli.pictures import SUFFIXES, draw

        problem = _load(file, tol, may_be_design=True)
        require_writable([output], SUFFIXES, problem.files, checkpoint)
        draw(output, problem, list(dict.fromkeys(show or [View.section])), checkpoint)
        tell(f"wrote {output}")
