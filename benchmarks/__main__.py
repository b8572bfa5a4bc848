"""Measure qpjax, then write the tables and pictures of docs/benchmarks.md and docs/paper.md.

Each job runs in its own process, so that its peak memory is its own, and saves after each measurement.
"""

import argparse
import importlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

# Each section's module and jobs. The section is a function of that name, and a job is its argument.
SECTIONS = {
    "stages": ("speed", ["1", "3", "10"]),
    "width": ("speed", ["4", "10", "20", "40"]),
    "table": ("paper", ["1", "2", "3", "10", "30"]),
    "published": ("peers", ["qpjax", "paper"]),
    "ratios": ("speed", ["shapes", "field", "sweep", "light"]),
    "loop": ("design_loop", ["splitter", "coupler"]),
    "convergence": ("paper", ["shallow", "deep"]),
    "spectra": ("paper", ["flat", "corrugated"]),
    "scaling": ("speed", ["100", "1000"]),
    "layers": ("paper", ["101"]),
    "formulations": ("peers", ["fmmax"]),
    "fmmax": ("peers", ["qpjax", "fmmax"]),
    "wide": ("peers", ["both"]),
    "corners": ("peers", ["lamellar_metal_p", "slanted_coupler_s", "blazed_aluminium_p"]),
    "pillars": ("patterned", ["silicon_disc", "titania_fin", "gold_disc"]),
    "library": ("patterned", ["discs"]),
    "metagrating": ("patterned", ["both"]),
    "lens": ("patterned", ["3", "6", "10"]),
}


def arguments() -> argparse.Namespace:
    listing = "\n".join(f"  {name:14}{' '.join(jobs)}" for name, (_, jobs) in SECTIONS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=f"sections, and their jobs:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="SECTION[:JOB]", help="what to run; by default, everything")
    parser.add_argument("--quick", action="store_true", help="try the code on toy problems, and leave docs/ alone")
    parser.add_argument("--report", action="store_true", help="measure nothing: write up the results that exist")
    parser.add_argument("--fmmax-budget", type=float, default=600, metavar="SECONDS", help="default: %(default)s")
    parser.add_argument("--here", action="store_true", help="run one job in this process, and write nothing up")
    options = parser.parse_args()
    options.jobs = []
    for name in options.names or SECTIONS:
        section, _, job = name.partition(":")
        if section not in SECTIONS or job not in ("", *SECTIONS[section][1]):
            parser.error(f"there is no {name!r}. The sections and their jobs are:\n{listing}")
        options.jobs += [(section, one) for one in ([job] if job else SECTIONS[section][1])]
    if options.here and len(options.jobs) != 1:
        parser.error(f"--here runs one job, but {len(options.jobs)} were named. Name one as SECTION:JOB.")
    options.folder = ROOT / "results" / ("benchmarks-quick" if options.quick else "benchmarks")
    return options


def run_here(options: argparse.Namespace) -> None:
    from benchmarks.measure import Run

    [(section, job)] = options.jobs
    run = Run(options.folder / f"{section}-{job}.json", options.quick, options.fmmax_budget)
    getattr(importlib.import_module(f"benchmarks.{SECTIONS[section][0]}"), section)(run, job)


def run_apart(options: argparse.Namespace) -> list[str]:
    """Run each job in a new process, and return the names of those that failed."""
    cache, failed = options.folder / "cache", []
    if not options.quick and any(section == "stages" for section, _ in options.jobs):
        shutil.rmtree(cache, ignore_errors=True)  # they time compilation, so they go first, with nothing cached
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "MPLBACKEND": "Agg"}
    flags = ["--here", f"--fmmax-budget={options.fmmax_budget}"] + ["--quick"] * options.quick
    for section, job in sorted(options.jobs, key=lambda pair: pair[0] != "stages"):
        name, start = f"{section}:{job}", time.perf_counter()
        print(name, flush=True)
        if subprocess.run([sys.executable, "-m", "benchmarks", name, *flags], cwd=ROOT, env=environment).returncode:
            failed.append(name)
        print(f"{name} took {time.perf_counter() - start:.0f} s", flush=True)
    return failed


def main() -> None:
    options = arguments()
    if options.here:
        return run_here(options)
    failed = [] if options.report else run_apart(options)

    from benchmarks.report import write_up  # not sooner: a new process inherits this one's peak memory

    write_up(options.folder, ROOT / "docs", options.folder / "docs" if options.quick else ROOT / "docs")
    if failed:
        sys.exit(f"These jobs failed, and their results are partial or old: {' '.join(failed)}")


if __name__ == "__main__":
    main()
