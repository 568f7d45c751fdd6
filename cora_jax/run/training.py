"""Training in one process, from compiling to writing the run's summary."""

import contextlib
from typing import Any

import jax

from cora_envs.batch import open_batch
from cora_envs.errors import warn
from cora_envs.protocol import Env, HostEnv
from cora_envs.reading.description import agent_names, versions_of
from cora_jax.config.plan import Plan
from cora_jax.credit import Method
from cora_jax.devices import hosts, memory
from cora_jax.devices.compiled_updates import CompiledUpdates, stack_hypers
from cora_jax.learning.networks.torsos import Torsos
from cora_jax.policies.transfer import WarmStart
from cora_jax.ppo.trainer import Trainer, TrainState, unread_settings
from cora_jax.run import state_transfer
from cora_jax.run.callback import Callback
from cora_jax.run.evaluation import RunEvaluator
from cora_jax.run.process import trainer_identity
from cora_jax.run.progress import Display
from cora_jax.run.stopwatch import Stopwatch
from cora_jax.run.tracking import Trackers, trackers_of
from cora_jax.run.update_loop import UpdateLoop, without_hyper
from cora_jax.store import checkpoints, train_state
from cora_jax.store.evaluations import Evaluations, evaluation_point
from cora_jax.store.files import write_json
from cora_jax.store.folder import RunFolder
from cora_jax.store.history import History
from cora_jax.store.metrics_csv import write_points
from cora_jax.store.summary import read_members, summarize, warn_of_unscored
from cora_jax.store.timing import Timing


class Training:
    """Building it refuses what cannot work, before any folder is made. Close it when done."""

    def __init__(
        self,
        plan: Plan,
        env: Env | HostEnv,
        method: Method,
        display: Display,
        torsos: Torsos | None = None,
    ) -> None:
        self.plan, self.env, self.display = plan, env, display
        self.bridged = isinstance(env, HostEnv)
        self.placement, self._budget = memory.choose_placement(plan, env, method.replay)
        self._open_records(None)
        self._warm_start: WarmStart | None = None
        self._envs = open_batch(env, plan.settings.num_envs)
        try:
            self.trainer = Trainer(self._envs, method, plan.settings, torsos)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._envs.close()

    def load_warm_start(self) -> None:
        if self.plan.init_from:
            self._warm_start = WarmStart(self.plan, self.trainer.policy)

    def unread_settings(self) -> dict[str, str]:
        """The settings that make no difference to this run, each with the reason."""
        unread = unread_settings(self.trainer)
        if self.plan.init_from:
            unread.setdefault("initial_std", "the policy starts with the noise that was saved")
        return unread

    def run(
        self,
        folder: RunFolder,
        checkpoint: checkpoints.Checkpoint | None,
        callback: Callback | None = None,
    ) -> dict[str, Any]:
        """Train from the checkpoint, or from the start, then evaluate. Returns the summary."""
        self._open_records(checkpoint)
        with memory.explaining_exhaustion(), contextlib.ExitStack() as stack:
            watch = Stopwatch(self.timing, with_workers=self.bridged)
            program = self._compile()
            evaluation = RunEvaluator(self.env, self.trainer.policy, program, self.history)
            stack.callback(evaluation.close)
            state = self._restore(program, checkpoint) if checkpoint else self._init(program)
            if hosts.is_leader():  # Only now is it sure that an extension can go ahead.
                folder.summary.unlink(missing_ok=True)
                folder.write_plan(self.plan)
            trackers = Trackers(
                folder, self.plan, trackers_of(self.plan) if hosts.is_leader() else []
            )
            stack.callback(trackers.close)
            records = self.history, self.evaluations, watch
            outlets = self.display, trackers
            loop = UpdateLoop(
                folder, program, evaluation, *records, *outlets, agent_names(self.env), callback
            )
            params = self.placement.get(loop.run(state).policy)
            self.close()  # Training's simulators make way for evaluation's.
            with self.display.busy("Evaluating..."):
                return self._finish(folder, evaluation.final(params), trackers, loop.stopped_early)

    def _open_records(self, checkpoint: checkpoints.Checkpoint | None) -> None:
        self.history, self.timing = History(self.plan, self.env.spec), Timing()
        self.evaluations = Evaluations()
        if checkpoint:
            self.history = History.restored(self.plan, self.env.spec, checkpoint)
            self.timing = Timing.restored(checkpoint.notes["timing"])
            self.evaluations = Evaluations.restored(checkpoint, self.env.spec.metrics)

    def _compile(self) -> CompiledUpdates:
        with self.display.busy("Compiling; later runs of the same shapes start sooner..."):
            while True:
                program = CompiledUpdates(self.trainer, self.placement, trainer_identity(self.plan))
                sizes = memory.compiled_bytes(program)
                placement = memory.fitted(self.placement, sizes, self._budget, not self.bridged)
                if placement == self.placement:
                    break
                self.placement = placement
        if placement.groups > 1:
            self.display.say(f"Each device trains its seeds in turn, {placement.width} at a time.")
        return program

    def _init(self, program: CompiledUpdates) -> TrainState:
        members = self.plan.members
        state = program.init((each.seed for each in members), [each.hyper for each in members])
        if not self._warm_start:
            return state
        return state_transfer.warm_started(self.placement, state, self._warm_start)

    def _restore(self, program: CompiledUpdates, checkpoint: checkpoints.Checkpoint) -> TrainState:
        members, shapes = self.plan.members, without_hyper(program.state_shapes)
        if tuple(checkpoint.notes.get("env_metrics", ())) != self.env.spec.metrics:
            for name in list(filter(train_state.of_env_metrics, checkpoint.arrays)):
                del checkpoint.arrays[name]
        state = train_state.restored_state(shapes, checkpoint.arrays, len(members))
        state = state._replace(hyper=stack_hypers([member.hyper for member in members]))
        state = state_transfer.to_devices(self.placement, state)
        checkpoint.arrays.clear()  # Or the host would hold a copy of the state to the run's end.
        self.display.say(f"Resuming from {checkpoint.notes['env_steps']:,} steps.")
        if not self.bridged:
            return state
        warn("A checkpoint cannot hold this simulator's state, so its episodes start afresh.")
        restart = self.placement.lower(jax.vmap(self.trainer.restart_episodes), state, donate=True)
        return restart.compile()(state)

    def _finish(
        self, folder: RunFolder, scores: list[dict[str, Any]], trackers: Trackers, stopped: bool
    ) -> dict[str, Any]:
        plan, final = self.plan, evaluation_point(self.history.env_steps, scores)
        trackers.log([], [final])
        facts: dict[str, Any] = {
            "peak_memory_gb": memory.peak_memory_gb(self.placement),
            "hardware": self.placement.hardware,
        }
        if stopped:
            facts["stopped"] = True
        if plan.eval_every:
            facts["best_env_steps"] = self.evaluations.best_steps(final).tolist()
        summary = summarize(self.history, scores, self.timing, facts)
        summary["versions"] |= versions_of(self.env)
        if hosts.is_leader():
            from cora_jax.report.plots import plot_run

            warn_of_unscored(plan.members, scores)
            if plan.eval_every:
                points = self.evaluations.ending_with(final)
                write_points(folder.evaluations, plan, points, rewrite=True)
            self.timing.write(folder.times)
            plot_run(read_members(folder, summary), folder.curves)
            write_json(folder.summary, summary)  # Last: it marks the run as finished.
        hosts.gather(0)  # No host returns before the folder is complete.
        return summary
