"""One run, from its config to its finished folder. What can be is refused before JAX loads."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from cora_envs.errors import UsageError, warn
from cora_envs.protocol import EnvSpec
from cora_envs.reading import reading_of
from cora_jax.config.file import config_text
from cora_jax.config.methods import find_method
from cora_jax.config.plan import Plan, in_one_spelling
from cora_jax.config.request import ADJUSTABLE, Config
from cora_jax.config.resolve import Resolved, with_algo_options
from cora_jax.policies import sources
from cora_jax.run.claim import Claim, identities_of, keep_identities
from cora_jax.run.planning import narrow_batch_notes, plan_run, unread_notes
from cora_jax.run.result import Callback, Display, Run
from cora_jax.run.tracking import Trackers, trackers_of
from cora_jax.settings import Values
from cora_jax.store import checkpoints, migrations
from cora_jax.store import summary as summaries
from cora_jax.store.files import DamagedFileError, Json, write_atomically, write_json
from cora_jax.store.folder import RunFolder
from cora_jax.store.history import History
from cora_jax.store.summary import MemberScore

if TYPE_CHECKING:
    from cora_jax.ppo.policy import PolicyParams
    from cora_jax.run.update_loop import UpdateLoop

_DERIVED = ("log_every", "eval_every", "eval_episodes", "eval_envs", "acting")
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
    facts: Json
    """For its run.json."""

    def create(self, folder: RunFolder) -> None:
        folder.create(self.plan, self.facts)


class Job:
    """Make it, `claim` its folder, and `run` it. Only that, `check` and `opened` load JAX."""

    def __init__(self, config: Config, quiet: bool = False, plan: Plan | None = None) -> None:
        sources.start_jax_for([config.algo])
        self.config, self.quiet, self.identities = config, quiet, identities_of(config)
        self.plan = plan or plan_run(config).plan
        """That of the run which it continues. Until then, it is as far as the names decide it."""
        self._claim: Claim | None = None
        self._unsent: list[str] = []
        """The trackers that get the whole log if the run has finished."""

    @classmethod
    def stored(
        cls,
        path: Path | str,
        changes: Mapping[str, Any],
        given: Mapping[str, Any],
        trust_code: bool,
        quiet: bool,
    ) -> Self:
        """The run in a folder, which is claimed. `given` has its env, algo and network, or None."""
        folder = RunFolder.repaired(path)
        plan = folder.read_plan().changed(**changes)
        env = sources.stored_source("env", plan, given["env"], trust_code)
        algo = sources.stored_source("algo", plan, given["algo"], trust_code)
        network = sources.stored_network(folder, given["network"], trust_code)
        if isinstance(network, str):
            sources.warn_of_another_network(folder, network)
        job = cls(Config(env=env, algo=algo, network=network), quiet, with_algo_options(plan, algo))
        job._claim, job._unsent = Claim(folder), trackers_of(plan)
        job._claim.require_same_objects(folder.read_identities(), job.identities)
        return job

    def claim(self, out: Path | str | None, resume: bool) -> bool:
        """Find the folder, and return whether this very run has begun there. Others are refused."""
        marks = "".join(self.identities.values())
        self._claim = claim = Claim.find("run", out, resume, self.plan, marks)
        if not claim.continues:
            return False
        config, stored = self.config, RunFolder.repaired(claim.folder.path).read_plan()
        given = migrations.upgraded_config(config).overrides()
        free = {*ADJUSTABLE, *(name for name in _DERIVED if getattr(config, name) is None)}
        # A setting that was given neither then nor now may differ, since defaults change.
        free |= vars(stored.settings).keys() - given.keys() - set(claim.folder.read_facts().given)
        there, here = (
            {name: value for name, value in in_one_spelling(flat).items() if name not in free}
            for flat in (stored.flat(), self.plan.flat() | given)
        )
        claim.require_same(there, here)
        claim.require_same_objects(claim.folder.read_identities(), self.identities)

        changes = {name: getattr(config, name) for name in ADJUSTABLE}
        changes["steps"] = max(config.steps or 0, stored.steps)  # It may have been extended since.
        changes["env_options"] = config.env_options  # They may differ in the number of workers.
        self.plan = stored.changed(**changes)
        self._unsent = [name for name in trackers_of(self.plan) if name not in trackers_of(stored)]
        return True

    def check(self, shared: Values | None = None) -> Checked:
        """Refuse all that `run` would refuse before it compiles, and write nothing."""
        with self.opened(shared) as checked:
            return checked

    def run(self, callback: Callback | None = None) -> Run:
        """Train and evaluate. A run that has finished is only checked, and mended."""
        display, claim = self.display, self._claim
        from cora_jax.devices import hosts, memory

        assert claim, "A job claims its folder before it runs."
        folder = claim.folder
        summary = _finished_summary(folder, self.plan) if claim.continues else None
        if summary and hosts.gather(hosts.is_leader() and self._mend(folder, summary))[0]:
            display.say(f"{folder.path} has already done its {summary['env_steps']:,} steps.")
            return Run(folder.path, summary)
        from cora_jax.run.update_loop import UpdateLoop

        with (
            self.opened() as checked,
            claim.held(None if claim.continues else checked.create) as folder,
            memory.explaining_exhaustion(),
        ):
            plan, leader = checked.plan, hosts.is_leader()
            self._introduce(folder)
            if leader and not claim.continues:
                for note in checked.notes:
                    warn(note)
            loop = UpdateLoop(self._programs, plan, folder)
            if leader:  # Only now is it sure that an extension can go ahead.
                folder.summary.unlink(missing_ok=True)
                folder.write_plan(plan)
                loop.trackers = Trackers(folder, plan, trackers_of(plan))
            with contextlib.closing(loop.trackers):
                params = loop.run(callback)
                self._programs.end_training()
                with display.busy("Evaluating..."):
                    return self._finish(loop, params)

    def try_out(
        self, plan: Plan, folder: RunFolder
    ) -> tuple[History, list[MemberScore], list[str]]:
        """While it is `opened`, train other members in its programs, and keep only metrics.csv.

        Returns their log, final scores and ways of acting. The seeds of each point choose one way.
        """
        from cora_jax.devices import memory
        from cora_jax.run.update_loop import UpdateLoop

        with memory.explaining_exhaustion():
            loop = UpdateLoop(self._programs, plan, folder, keeps_state=False)
            history, params = loop.history, loop.run()
            ways = self._programs.chosen_ways(history, params, together=plan.seeds)
            return history, self._programs.scores(history, params, ways), ways

    @contextlib.contextmanager
    def opened(self, shared: Values | None = None) -> Iterator[Checked]:
        """Build the task and the trainer, and resolve the plan for them unless it has begun.

        `shared` are defaults that it takes from other runs, in place of its own.
        """
        config, display = self.config, self.display
        from cora_jax.learning.networks.torsos import find_torsos
        from cora_jax.run.programs import Programs

        begun = self._claim.folder if self._claim and self._claim.continues else None
        with contextlib.ExitStack() as stack:
            stack.callback(keep_identities, config, self.identities)
            method, torsos = find_method(config.algo), find_torsos(config.network)
            env = sources.build_env(config.env, self.plan, begun)
            resolved = (
                Resolved(self.plan, [], []) if begun else plan_run(config, env, torsos, shared)
            )
            self._programs = Programs(resolved.plan, env, method, display, torsos)
            stack.callback(lambda: vars(self).pop("_programs").close())
            yield self._checked(resolved, is_new=not begun)

    @cached_property
    def display(self) -> Display:
        """It starts JAX, since only the first of several hosts talks."""
        from cora_jax.devices import gpu, hosts

        hosts.start_jax()
        gpu.warn_of_an_unusable_gpu()
        digest = hashlib.sha256(config_text(self.plan).encode()).hexdigest()
        if hosts.gather(hosts.leaders_text(digest) != digest).any():
            raise UsageError(
                "The processes of this job were given different configs. "
                "To run them as separate jobs, set CORA_NUM_PROCESSES=1."
            )
        return Display(self.quiet or not hosts.is_leader())

    def _checked(self, resolved: Resolved, is_new: bool) -> Checked:
        from cora_jax.ppo.trainer import unread_settings

        programs, (plan, changes, chosen) = self._programs, resolved
        if is_new:
            programs.trainer.check_networks()
        unread, placement = unread_settings(programs.trainer), programs.placement
        # A run that has begun outlives the folder that it began from.
        if is_new and programs.warm_start:
            unread.setdefault("initial_std", "the policy starts with the noise that was saved")
        notes = changes + unread_notes(chosen, unread)
        if not programs.bridged:
            notes += narrow_batch_notes(plan, placement.devices[0].platform, placement.width)
        spec, reading = programs.env.spec, reading_of(programs.env)
        facts = {"given": sorted(self.config.overrides()), "identities": self.identities}
        facts |= {"versions": dict(reading.versions), "reading": reading.to_json()}
        return Checked(plan, notes, unread, spec, programs.bridged, facts | {"spec": asdict(spec)})

    def _introduce(self, folder: RunFolder) -> None:
        """The run's first lines: what trains, and what was concluded about a stranger's task."""
        programs = self._programs
        plan, devices = programs.plan, programs.placement.devices
        members = "1 seed" if plan.seeds == 1 else f"{plan.seeds} seeds"
        if plan.sweep:
            members = f"{len(plan.members) // plan.seeds} sweep points × {members}"
        line = (
            f"{plan.algo} on {plan.env}: {members} × {plan.env_steps:,} steps "
            f"on {len(devices)} × {devices[0].device_kind}"
        )
        if solver := programs.trainer.rule.solver:
            line += f", with the {solver} solver"
        self.display.say(f"{line}, into {folder.path}")
        if programs.trainer.policy.communicates:
            self.display.say("The agents communicate through their network, so cannot act apart.")
        if conclusions := reading_of(programs.env).summary():
            self.display.say(conclusions)

    def _finish(self, loop: UpdateLoop, params: PolicyParams) -> Run:
        from cora_jax.devices import hosts, memory

        folder, history, programs = loop.folder, loop.history, self._programs
        acting = programs.chosen_ways(history, params, together=len(history.plan.members))[0]
        by_acting = {acting: programs.scores(history, params, acting)}
        for way in (way for way in (*history.evaluations, "random") if way != acting):
            by_acting[way] = programs.scores(history, params, way, programs.few_episodes)
        facts: Json = {"peak_memory_gb": memory.peak_memory_gb(programs.placement)}
        facts["hardware"] = programs.placement.hardware
        if loop.stopped_early:
            facts["stopped"] = True
        summary = summaries.summarize(history, acting, by_acting, facts)
        summary["versions"] |= reading_of(programs.env).versions
        loop.trackers.log([], history.evaluated(summary)[-1:])
        if hosts.is_leader():
            summaries.warn_of_unscored(history.plan.members, by_acting[acting])
            for path, text in summaries.final_tables(folder, history, summary).items():
                write_atomically(path, text)
            _plot(folder, summary)
            write_json(folder.summary, summary)  # Last: it marks the run as finished.
        hosts.gather(0)  # No host returns before the folder is complete.
        return Run(folder.path, summary)

    def _mend(self, folder: RunFolder, summary: Json) -> bool:
        """Write again what is cut short in a finished run, and send its log to new trackers.

        Returns False, with nothing done, if the last checkpoint is lost and must be trained again.
        With nothing to do it does not write, so the folder may be read-only.
        """
        unsent = self._unsent
        checkpoint = checkpoints.load_newest(folder.checkpoints, check_slices=True)
        if checkpoint is None:  # They were deleted to save space, and the results still stand.
            summaries.read_members(folder, summary)
            if unsent:
                raise UsageError(
                    f"{folder.path} has no checkpoint to send to {' or '.join(unsent)}."
                )
            return True
        if checkpoint.notes["env_steps"] != summary["env_steps"]:
            return False

        history = History.restored(self.plan, folder.read_spec(), checkpoint)
        lost = summaries.lost_tables(folder, history, summary)
        is_plot_lost = summaries.is_plot_cut_short(folder)
        with folder.locked() if lost or is_plot_lost or unsent else contextlib.nullcontext():
            for path, text in lost.items():
                warn(f"{path} is missing or cut short, so it is written again.")
                write_atomically(path, text)
            if is_plot_lost:
                warn(f"{folder.curves} is cut short, so it is drawn again.")
                _plot(folder, summary)
            if unsent:
                _send(folder, history, summary, unsent)
        return True


def _finished_summary(folder: RunFolder, plan: Plan) -> Json | None:
    """The summary, unless the run has more to do. A damaged one is left to be made again."""
    try:
        summary = folder.finished_summary(plan)
    except DamagedFileError:
        warn(f"{folder.summary} is damaged, so the run is evaluated again.")
        return None
    was_stopped = summary and summary.get("stopped")
    return None if was_stopped and checkpoints.newest_first(folder.checkpoints) else summary


def _plot(folder: RunFolder, summary: Json) -> None:
    from cora_jax.report.plots import plot_run

    plot_run(summaries.read_members(folder, summary), folder.curves)


def _send(folder: RunFolder, history: History, summary: Json, names: list[str]) -> None:
    with contextlib.closing(Trackers(folder, history.plan, names)) as trackers:
        trackers.log(history.points(), history.evaluated(summary))
    if trackers.failed:
        raise UsageError(f"The run's curves were not sent to {' or '.join(trackers.failed)}.")
    # The run keeps the `steps` that its summary was written for.
    folder.write_plan(folder.read_plan().changed(**dict.fromkeys(names, True)))
