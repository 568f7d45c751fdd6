"""`train` and `resume`, for one run or for a folder of runs."""

from pathlib import Path
from typing import Any

from cora_envs.errors import UsageError
from cora_jax.config.request import AlgoSource, Config, EnvSource, NetworkSource
from cora_jax.run.job import Job
from cora_jax.run.result import Callback, Run
from cora_jax.store.folder import RunFolder
from cora_jax.studies.grid import combinations
from cora_jax.studies.sweep import resume_sweep, train_sweep
from cora_jax.studies.tuning.tune import resume_study


def train(
    config: Config, *, resume: bool = False, quiet: bool = False, callback: Callback | None = None
) -> Run:
    """Train, evaluate, and write a run folder.

    With `resume`, a run of the same config in `config.out` is continued or, if finished, returned.
    A requeued Slurm job always resumes. `callback` is called with a `Progress` at each log point.

    A sweep over anything but traced settings writes a run folder for each combination into
    `config.out`. The result then spans them all, and has each one in `runs`.
    """
    _require_callable(callback)
    grid = combinations(config)
    if grid[0].point:
        return train_sweep(config, grid, resume, quiet, callback)
    job = Job(grid[0].config, quiet)
    job.claim(config.out, resume)
    return job.run(callback)


def resume(
    folder: Path | str,
    *,
    steps: int | None = None,
    wandb: bool | None = None,
    tensorboard: bool | None = None,
    checkpoint_seconds: float | None = None,
    devices: int | None = None,
    memory_gb: float | None = None,
    env: EnvSource = None,
    algo: AlgoSource = None,
    trust_code: bool = False,
    quiet: bool = False,
    callback: Callback | None = None,
    network: NetworkSource = None,
) -> Run:
    """Continue a run, a sweep or a study, up to `steps` in all if that is given.

    An `env`, `algo` or `network` that was a Python object is passed again. One that was named by
    its module is imported only with `trust_code`. On a finished run, it rebuilds any damaged file.
    """
    _require_callable(callback)
    changes: dict[str, Any] = {
        "steps": steps,
        "wandb": wandb,
        "tensorboard": tensorboard,
        "checkpoint_seconds": checkpoint_seconds,
        "devices": devices,
        "memory_gb": memory_gb,
    }
    sources: dict[str, Any] = {"env": env, "algo": algo, "network": network}
    opened = RunFolder(Path(folder).expanduser())
    if opened.kind == "sweep":
        return resume_sweep(opened, changes, sources, trust_code, quiet, callback)
    if opened.kind == "study":
        if callback:
            raise UsageError("A study takes no callback: each trial must get the same budget.")
        return resume_study(opened, changes, sources, trust_code, quiet)
    return Job.stored(folder, changes, sources, trust_code, quiet).run(callback)


def _require_callable(callback: Callback | None) -> None:
    if callback is not None and not callable(callback):
        raise UsageError(f"callback must be a function of one argument, not {callback!r}.")
