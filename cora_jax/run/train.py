"""Beginning and continuing one run. What can be is checked before JAX loads, to fail at once."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from cora_envs.errors import UsageError, warn
from cora_envs.protocol import EnvSpec
from cora_envs.reading.description import versions_of
from cora_jax.config.file import config_text
from cora_jax.config.plan import Plan, in_one_spelling
from cora_jax.config.request import AlgoSource, Config, EnvSource, NetworkSource
from cora_jax.config.resolve import with_algo_options
from cora_jax.policies.sources import (
    build_env,
    start_jax_for,
    stored_network,
    stored_source,
    warn_of_another_network,
)
from cora_jax.run import finished, slurm
from cora_jax.run.callback import Callback
from cora_jax.run.identities import identified, require_same_objects
from cora_jax.run.planning import narrow_batch_notes, plan_run, unread_notes
from cora_jax.run.progress import Display
from cora_jax.run.result import Run
from cora_jax.run.tracking import trackers_of
from cora_jax.store import checkpoints, migrations
from cora_jax.store.folder import Identities, RunFolder

if TYPE_CHECKING:
    from cora_jax.credit import Method
    from cora_jax.learning.networks.torsos import Torsos
    from cora_jax.run.training import Training

ADJUSTABLE = ("steps", "wandb", "tensorboard", "checkpoint_seconds", "devices", "memory_gb")
"""What may change when a run is resumed."""
_DERIVED = ("log_every", "eval_every", "eval_episodes", "eval_envs")
"""What a run works out for itself unless it is given."""


class Checked(NamedTuple):
    """A run that can begin."""

    plan: Plan
    notes: list[str]
    """The warnings that it begins with."""
    unread: dict[str, str]
    """The settings that make no difference to it, each with the reason."""
    spec: EnvSpec
    bridged: bool
    create: Callable[[RunFolder], None]
    """Makes its folder, in which `resume` then trains it."""


def check(config: Config) -> Checked:
    """Refuse all that `train` would refuse before it compiles, and write nothing."""
    with opened_training(config, quiet=True) as (_, checked):
        return checked


@contextlib.contextmanager
def opened_training(
    config: Config, quiet: bool, kind: type[Training] | None = None
) -> Iterator[tuple[Training, Checked]]:
    """A `Training`, or one of that `kind`, that has no folder yet."""
    config = with_algo_options(config, config.algo)
    draft = plan_run(config).plan
    with (
        identified(config.env, config.algo, config.network) as identities,
        _new_training(config, draft, identities, _start_jax(draft, quiet), kind) as opened,
    ):
        yield opened


def require_same_run(folder: RunFolder, config: Config) -> None:
    """Refuse a folder that `train(config, resume=True)` would not continue."""
    config = with_algo_options(config, config.algo)
    stored = RunFolder.repaired(folder.path).read_plan()
    _require_same_run(folder, stored, config, plan_run(config).plan)
    with identified(config.env, config.algo, config.network) as identities:
        require_same_objects(folder, identities)


def train(
    config: Config, *, resume: bool = False, quiet: bool = False, callback: Callback | None = None
) -> Run:
    """Train, evaluate, and write a run folder.

    With `resume`, a run of the same config in `config.out` is continued or, if finished, returned.
    A requeued Slurm job always resumes.
    """
    start_jax_for([config.algo])
    config = with_algo_options(config, config.algo)
    draft = plan_run(config).plan
    with identified(config.env, config.algo, config.network) as identities:
        return _begin_or_continue(config, draft, identities, resume, quiet, callback)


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
    """Continue a run from its newest checkpoint, up to `steps` in all if that is given.

    An `env`, `algo` or `network` that was a Python object is passed again. One that was named by
    its module is imported only with `trust_code`. On a finished run, it rebuilds any damaged file.
    """
    opened = RunFolder.repaired(folder)
    plan = opened.read_plan().changed(
        steps=steps,
        wandb=wandb,
        tensorboard=tensorboard,
        checkpoint_seconds=checkpoint_seconds,
        devices=devices,
        memory_gb=memory_gb,
    )
    env = stored_source("env", plan.env, env, trust_code)
    algo = stored_source("algo", plan.algo, algo, trust_code)
    plan = with_algo_options(plan, algo)
    network = stored_network(opened, network, trust_code)
    if isinstance(network, str):
        warn_of_another_network(opened, network)
    with identified(env, algo, network) as identities:
        require_same_objects(opened, identities)
        return _continue(opened, plan, env, algo, network, trackers_of(plan), quiet, callback)


def _begin_or_continue(
    config: Config,
    draft: Plan,
    identities: Identities,
    resume: bool,
    quiet: bool,
    callback: Callback | None,
) -> Run:
    folder = RunFolder(Path(config.out)) if config.out else None
    if resume and folder is None:
        raise UsageError("To resume, name the run folder with `out`.")
    if slurm.is_requeued():
        earlier = folder or RunFolder.named_for(draft, slurm.job_stamp(draft, identities))
        if earlier.holds_run:
            folder, resume = earlier, True
    if folder and resume and folder.holds_run:
        stored = RunFolder.repaired(folder.path).read_plan()
        _require_same_run(folder, stored, config, draft)
        require_same_objects(folder, identities)
        # A run that has since been extended has done all that this config asks.
        steps = max(config.steps or 0, stored.steps)
        changes = {name: getattr(config, name) for name in ADJUSTABLE} | {"steps": steps}
        changes["env_options"] = draft.env_options  # They may differ in the number of workers.
        plan = stored.changed(**changes)
        new_trackers = [name for name in trackers_of(plan) if name not in trackers_of(stored)]
        return _continue(
            folder, plan, config.env, config.algo, config.network, new_trackers, quiet, callback
        )
    if folder:
        folder.require_unused()
    return _begin(folder, draft, config, identities, quiet, callback)


def _require_same_run(folder: RunFolder, stored: Plan, config: Config, draft: Plan) -> None:
    """A setting that was given neither then nor now may differ, since defaults change."""
    given = migrations.upgraded_config(config).overrides()
    free = {*ADJUSTABLE, *(name for name in _DERIVED if getattr(config, name) is None)}
    free |= set(vars(draft.settings)) - set(given) - set(folder.read_given())
    old, new = (in_one_spelling(x) for x in (stored.flat(), draft.flat() | given))
    differing = [
        f"{name} is {old[name]} there and {new[name]} here"
        for name in new
        if name not in free and old[name] != new[name]
    ]
    if differing:
        raise UsageError(f"{folder.path} holds another run: {'; '.join(differing)}.")


def _start_jax(plan: Plan, quiet: bool) -> Display:
    from cora_jax.devices import gpu, hosts

    hosts.start_jax()
    gpu.warn_of_an_unusable_gpu()
    digest = hashlib.sha256(config_text(plan).encode()).hexdigest()
    if hosts.gather(hosts.leaders_text(digest) != digest).any():
        raise UsageError(
            "The processes of this job were given different configs. "
            "To run them as separate jobs, set CORA_NUM_PROCESSES=1."
        )
    return Display(quiet or not hosts.is_leader())


def _method(plan: Plan, algo: AlgoSource) -> Method:
    from cora_jax.config.methods import find_method

    return find_method(plan.algo if isinstance(algo, str) else algo)


def _torsos(network: NetworkSource) -> Torsos:
    from cora_jax.learning.networks.torsos import find_torsos

    return find_torsos(network)


@contextlib.contextmanager
def _new_training(
    config: Config,
    draft: Plan,
    identities: Identities,
    display: Display,
    kind: type[Training] | None = None,
) -> Iterator[tuple[Training, Checked]]:
    from cora_jax.run.training import Training

    method, torsos = _method(draft, config.algo), _torsos(config.network)
    env = build_env(config.env, draft)
    plan, changes, chosen = plan_run(config, env, torsos)

    def create(folder: RunFolder) -> None:
        folder.create(plan, env.spec, versions_of(env), list(config.overrides()), identities)

    with contextlib.closing((kind or Training)(plan, env, method, display, torsos)) as training:
        training.load_warm_start()
        unread = training.unread_settings()
        notes = changes + unread_notes(chosen, unread)
        if not training.bridged:
            placement = training.placement
            notes += narrow_batch_notes(plan, placement.devices[0].platform, placement.width)
        yield training, Checked(plan, notes, unread, env.spec, training.bridged, create)


def _begin(
    folder: RunFolder | None,
    draft: Plan,
    config: Config,
    identities: Identities,
    quiet: bool,
    callback: Callback | None,
) -> Run:
    display = _start_jax(draft, quiet)
    from cora_jax.devices import hosts

    with contextlib.ExitStack() as stack:
        training, checked = stack.enter_context(_new_training(config, draft, identities, display))
        if leader := hosts.is_leader():
            folder = folder or RunFolder.numbered(checked.plan, slurm.job_stamp(draft, identities))
            stack.enter_context(_writing(folder))
            checked.create(folder)
        folder = RunFolder(Path(hosts.leaders_text(str(folder.path) if folder else "")))
        display.say(_headline(training, folder))
        if leader:
            for note in checked.notes:
                warn(note)
        try:
            return Run(folder.path, training.run(folder, None, callback))
        except Exception:
            if leader and not folder.metrics.exists():
                folder.abandon()
            raise


def _continue(
    folder: RunFolder,
    plan: Plan,
    source: EnvSource,
    algo: AlgoSource,
    network: NetworkSource,
    trackers: list[str],
    quiet: bool,
    callback: Callback | None,
) -> Run:
    """If the run has finished, it is only checked, and its curves are sent to the `trackers`."""
    display = _start_jax(plan, quiet)
    from cora_jax.devices import hosts

    if summary := finished.summary_if_finished(folder, plan):
        is_whole = hosts.is_leader() and finished.complete(folder, plan, summary, trackers)
        if hosts.gather(is_whole)[0]:
            display.say(f"{folder.path} has already done its {summary['env_steps']:,} steps.")
            return Run(folder.path, summary)
    from cora_jax.run.training import Training

    with contextlib.ExitStack() as stack:
        if leader := hosts.is_leader():
            stack.enter_context(_writing(folder))
            checkpoint = checkpoints.load_newest(
                folder.checkpoints, check_slices=True, set_aside=True
            )
        hosts.gather(0)  # The others read only once the leader has put the folder in order.
        if not leader:
            checkpoint = checkpoints.load_newest(folder.checkpoints)
        if checkpoint and checkpoint.notes["updates"] > plan.updates:
            done = checkpoint.notes["env_steps"]
            raise UsageError(f"The run has done {done:,} steps; `steps` is the total to reach.")
        env = build_env(source, plan, folder)
        training = Training(plan, env, _method(plan, algo), display, _torsos(network))
        stack.callback(training.close)
        if not checkpoint:
            training.load_warm_start()
        if leader and not checkpoint and folder.metrics.exists():
            warn(f"{folder.path} has no checkpoint, so training starts from the beginning.")
        display.say(_headline(training, folder))
        return Run(folder.path, training.run(folder, checkpoint, callback))


@contextlib.contextmanager
def _writing(folder: RunFolder) -> Iterator[None]:
    with folder.locked():
        try:
            yield
        except OSError as error:
            error.add_note(f"Checkpoints already in {folder.path} are intact for `cora resume`.")
            raise


def _headline(training: Training, folder: RunFolder) -> str:
    """The run's first line."""
    plan, devices = training.plan, training.placement.devices
    members = "1 seed" if plan.seeds == 1 else f"{plan.seeds} seeds"
    if plan.sweep:
        members = f"{len(plan.members) // plan.seeds} sweep points × {members}"
    line = (
        f"{plan.algo} on {plan.env}: {members} × {plan.env_steps:,} steps "
        f"on {len(devices)} × {devices[0].device_kind}"
    )
    if solver := training.trainer.rule.solver:
        line += f", with the {solver} solver"
    return f"{line}, into {folder.path}"
