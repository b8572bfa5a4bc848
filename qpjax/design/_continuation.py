"""A design that is run again and again as one of its settings is raised, such as the sharpness of a projection."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PyTree

from qpjax._io.text import FilePath
from qpjax._problem.arrays import as_list
from qpjax.design._objectives import Objective
from qpjax.design._problems import Build
from qpjax.design._run import Result, Runner


def run_schedule(
    stage: Callable[[Any], tuple[Build, Objective]],
    schedule: Sequence[Any],
    params: PyTree,
    *,
    steps: int | Sequence[int],
    tol: float | Sequence[float] | None = None,
    checkpoint: FilePath | None = None,
    **options: Any,
) -> Result:
    """Do `run` for each setting of a `schedule`, from the best point and the resolution of the one before.

    `stage(setting)` gives `(build, objective)`. `steps` and `tol` are each one number, or a list with one for each
    setting. `checkpoint` is a folder, with a file for each, from which the same call goes on. The other options are
    those of `run`. The result is that of the last setting, with the history of all, in which "stage" counts them from
    0.
    """
    settings, results = as_list(schedule, "schedule", "settings"), list[Result]()
    each = [list(given) if np.iterable(given) else [given] * len(settings) for given in (steps, tol)]  # type: ignore[arg-type]
    if not settings or any(len(given) != len(settings) for given in each):
        raise ValueError(
            f"`schedule` has {len(settings)} settings. Give at least one, and `steps` and `tol` once or for each."
        )
    for j, (setting, own_steps, own_tol) in enumerate(zip(settings, *each)):
        file = checkpoint and Path(checkpoint, f"stage-{j}.npz")
        build, objective = stage(setting)
        runner = Runner(build, objective, [params], steps=own_steps, tol=own_tol, **options)
        like = results[-1].solution if results and np.min(own_tol or 0) <= np.min(each[1][j - 1] or 0) else None
        results.append(runner.run(runner.starts[0], file, f"stage {j + 1} of {len(settings)}", like))
        params = results[-1].params
    history = {name: np.concatenate([one.history[name] for one in results]) for name in results[0].history}
    stages = np.arange(len(results)).repeat([len(one.history["step"]) for one in results])
    return replace(results[-1], history=history | {"step": np.arange(len(stages)) - stages, "stage": stages})
