"""`train` and `resume`. They check what they can before JAX loads, so mistakes fail at once."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cora_envs.errors import UsageError
from cora_envs.registry import as_env, make
from cora_jax.report.files import warn
from cora_jax.run.config import Config
from cora_jax.run.config_file import config_text
from cora_jax.run.folder import RunFolder
from cora_jax.run.plan import Plan, imports_code, is_object_name
from cora_jax.run.progress import Display

if TYPE_CHECKING:
    from cora_envs.protocol import Env, HostEnv

# What may change from one stretch of a run to the next.
ADJUSTABLE = ("steps", "wandb", "checkpoint_seconds", "devices", "memory_gb")


class Run(NamedTuple):
    """A finished run."""

    folder: Path
    summary: dict[str, Any]
    """The content of summary.json."""


def train(config: Config, *, resume: bool = False, quiet: bool = False) -> Run:
    """Train, evaluate, and write a run folder.

    With `resume`, a run of the same config in `config.out` is continued or, if finished, returned.
    """
    plan = Plan.resolve(config)
    folder = RunFolder(Path(config.out)) if config.out else None
    if resume and folder is None:
        raise UsageError("To resume, name the run folder with `out`.")
    if folder and resume and folder.holds_run:
        stored = RunFolder.existing(folder.path).read_plan()
        _require_same_run(folder, stored, config, plan)
        # A run that has since been extended has done all that this config asks.
        steps = max(plan.config.steps or 0, stored.config.steps or 0)
        changes = {name: getattr(config, name) for name in ADJUSTABLE} | {"steps": steps}
        return _continue(folder, stored.changed(**changes), config.env, config.algo, quiet)
    if folder:
        folder.require_unused()
    return _begin(folder, plan, config.env, config.algo, quiet)


def resume(
    folder: Path | str,
    *,
    steps: int | None = None,
    wandb: bool | None = None,
    checkpoint_seconds: float | None = None,
    devices: int | None = None,
    memory_gb: float | None = None,
    env: Any = None,
    algo: Any = None,
    trust_code: bool = False,
    quiet: bool = False,
) -> Run:
    """Continue a run from its newest checkpoint, up to `steps` in all if that is given.

    An `env` or `algo` that was a Python object is passed again. One that was named by its module
    is imported only with `trust_code`.
    """
    opened = RunFolder.existing(folder)
    plan = opened.read_plan().changed(
        steps=steps,
        wandb=wandb,
        checkpoint_seconds=checkpoint_seconds,
        devices=devices,
        memory_gb=memory_gb,
    )
    env = stored_source("env", plan.config.env, env, trust_code)
    algo = stored_source("algo", plan.config.algo, algo, trust_code)
    return _continue(opened, plan, env, algo, quiet)


def stored_source(kind: str, name: str, given: Any, trust_code: bool) -> Any:
    """What to build a folder's env or algo from. A folder alone never makes us import code."""
    if given is not None:
        return given
    if is_object_name(name):
        raise UsageError(f"This run's {kind} was the Python object {name}: pass it as `{kind}=`.")
    if imports_code(name) and not trust_code:
        raise UsageError(
            f"This run's {kind} is {name!r}, and importing that runs its code. "
            "If you trust it, add --trust-code (in Python, trust_code=True)."
        )
    return name


def build_env(source: Any, plan: Plan, folder: RunFolder | None = None) -> Env | HostEnv:
    """The task; for a `folder`, checked to have the shapes that its run was trained on."""
    env = make(source, **plan.config.env_options) if isinstance(source, str) else as_env(source)
    if folder and replace(stored := folder.read_spec(), optimum=env.spec.optimum) != env.spec:
        raise UsageError(f"{folder.path} was trained on {stored}, but the env is now {env.spec}.")
    return env


def _require_same_run(folder: RunFolder, stored: Plan, config: Config, plan: Plan) -> None:
    free = {*ADJUSTABLE, *(n for n in ("log_every", "eval_episodes") if not getattr(config, n))}
    old, new = replace(stored.config, settings=stored.settings).flat(), plan.config.flat()
    differing = [
        f"{name} is {old[name]} there and {new[name]} here"
        for name in new
        if name not in free and old[name] != new[name]
    ]
    if differing:
        raise UsageError(f"{folder.path} holds another run: {'; '.join(differing)}.")


def _start_jax(plan: Plan, quiet: bool) -> Display:
    from cora_jax.run import hosts

    hosts.start_jax()
    text = config_text(plan.config)[:2_000]
    if hosts.gather(hosts.leaders_text(text) != text).any():
        raise UsageError(
            "The processes of this job were given different configs. "
            "To run them as separate jobs, set CORA_NUM_PROCESSES=1."
        )
    return Display(quiet or not hosts.is_leader())


def _begin(folder: RunFolder | None, plan: Plan, source: Any, algo: Any, quiet: bool) -> Run:
    display = _start_jax(plan, quiet)
    from cora_jax.run import hosts
    from cora_jax.run.evaluation import default_episodes
    from cora_jax.run.job import Job

    env = build_env(source, plan)
    plan = plan.changed(eval_episodes=plan.config.eval_episodes or default_episodes(env))
    with contextlib.ExitStack() as stack:
        job = Job(plan, env, plan.config.algo if isinstance(algo, str) else algo, display)
        stack.callback(job.close)
        if leader := hosts.is_leader():
            folder = folder or RunFolder.numbered(plan)
            stack.enter_context(_writing(folder))
            folder.create(plan, env.spec)
        folder = RunFolder(Path(hosts.leaders_text(str(folder.path) if folder else "")))
        display.say(_headline(plan, job.layout.devices, folder))
        try:
            return Run(folder.path, job.run(folder, None))
        except Exception:
            if leader and not folder.metrics.exists():
                folder.abandon()
            raise


def _continue(folder: RunFolder, plan: Plan, source: Any, algo: Any, quiet: bool) -> Run:
    if summary := folder.finished_summary(plan):
        return Run(folder.path, summary)
    display = _start_jax(plan, quiet)
    from cora_jax.run import checkpoints, hosts
    from cora_jax.run.job import Job

    with contextlib.ExitStack() as stack:
        if leader := hosts.is_leader():
            stack.enter_context(_writing(folder))
            checkpoint = checkpoints.load_newest(folder.checkpoints, set_aside=True)
        hosts.gather(0)  # The others read only once the leader has put the folder in order.
        if not leader:
            checkpoint = checkpoints.load_newest(folder.checkpoints)
        if checkpoint and checkpoint.notes["updates"] > plan.updates:
            done = checkpoint.notes["env_steps"]
            raise UsageError(f"The run has done {done:,} steps; `steps` is the total to reach.")
        env = build_env(source, plan, folder)
        job = Job(plan, env, plan.config.algo if isinstance(algo, str) else algo, display)
        stack.callback(job.close)
        if leader and not checkpoint:
            warn(f"{folder.path} has no checkpoint, so training starts from the beginning.")
        display.say(_headline(plan, job.layout.devices, folder))
        return Run(folder.path, job.run(folder, checkpoint))


@contextlib.contextmanager
def _writing(folder: RunFolder) -> Iterator[None]:
    with folder.locked():
        try:
            yield
        except OSError as error:
            error.add_note(f"Checkpoints already in {folder.path} are intact for `cora resume`.")
            raise


def _headline(plan: Plan, devices: tuple[Any, ...], folder: RunFolder) -> str:
    config = plan.config
    points = f"{len(plan.members) // config.seeds} sweep points × " if config.sweep else ""
    seeds = f"{config.seeds} seed{'s' * (config.seeds > 1)}"
    return (
        f"{config.algo} on {config.env}: {points}{seeds} × {plan.env_steps:,} steps "
        f"on {len(devices)} × {devices[0].device_kind}, into {folder.path}"
    )
