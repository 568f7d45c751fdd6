"""One stretch of a run, from claiming its folder to writing its summary."""

import contextlib
import importlib
import time
from typing import Any

import jax

from cora_envs.batch import open_batch
from cora_envs.errors import UsageError
from cora_envs.protocol import Env, HostEnv
from cora_jax.ppo.trainer import Trainer, TrainState
from cora_jax.report.files import warn, write_json
from cora_jax.run import checkpoints, hosts, memory
from cora_jax.run.evaluation import Evaluator
from cora_jax.run.folder import RunFolder
from cora_jax.run.history import History
from cora_jax.run.layout import Layout
from cora_jax.run.loop import Loop, Timing, without_hyper
from cora_jax.run.plan import Plan
from cora_jax.run.program import Program, stack_hypers
from cora_jax.run.progress import Display
from cora_jax.run.summary import member_scores, summarize
from cora_jax.run.tracking import Tracker


def choose_layout(plan: Plan, env: Env | HostEnv) -> tuple[Layout, float]:
    """Where the members run, and the bytes that each device may use."""
    bridged = isinstance(env, HostEnv)
    if bridged and jax.process_count() > 1:
        raise UsageError(f"{plan.config.env} runs outside JAX, so it trains on one host only.")
    layout = Layout.over_devices(len(plan.members), 1 if bridged else plan.config.devices)
    asked = plan.config.memory_gb
    budget = asked * memory.GB if asked else memory.device_budget(layout)
    budget = 1024.0 * hosts.gather(int(budget // 1024)).min()
    sizes = memory.estimated_bytes(env.spec, plan.settings)
    if not bridged:
        layout = memory.cache_friendly(layout, sizes[1])
    return memory.fitted(layout, sizes, budget, can_group=not bridged), budget


class Job:
    """Building it refuses what cannot work, before any folder is made. Close it when done."""

    def __init__(self, plan: Plan, env: Env | HostEnv, algo: Any, display: Display) -> None:
        self.plan, self.env, self.display = plan, env, display
        self.bridged = isinstance(env, HostEnv)
        self.layout, self._budget = choose_layout(plan, env)
        self.history, self.timing = History(plan, env.spec), Timing()
        self._evaluator: Evaluator | None = None
        self._envs = open_batch(env, plan.settings.num_envs)
        try:
            self.trainer = Trainer(self._envs, algo, plan.settings)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._envs.close()

    def run(self, folder: RunFolder, checkpoint: checkpoints.Checkpoint | None) -> dict[str, Any]:
        """Train from the checkpoint, or from the start, then evaluate. Returns the summary."""
        if checkpoint:
            self.history = History.restored(self.plan, self.env.spec, checkpoint)
            self.timing = Timing(**checkpoint.notes["timing"])
        with contextlib.ExitStack() as stack:
            program = self._compile()
            state = self._restore(program, checkpoint) if checkpoint else self._init(program)
            if hosts.is_leader():  # Only now is it sure that an extension can go ahead.
                folder.summary.unlink(missing_ok=True)
                folder.write_plan(self.plan)
            tracker = None
            if self.plan.config.wandb and hosts.is_leader():
                tracker = stack.enter_context(contextlib.closing(Tracker(folder, self.plan)))
            loop = Loop(folder, program, self.history, self.timing, self.display, tracker)
            params = self.layout.get(loop.run(state).policy)
            self.close()  # Training's simulators make way for evaluation's.
            with self.display.busy("Evaluating..."):
                summary = self._finish(folder, params)
            if tracker:
                tracker.record_scores(summary["seeds"])
        return summary

    def _compile(self) -> Program:
        started = time.monotonic()
        with self.display.busy("Compiling; later runs of the same shapes start sooner..."):
            while True:
                program = Program(self.trainer, self.layout)
                self._prepare_meanwhile(program)
                sizes = memory.compiled_bytes(program)
                layout = memory.fitted(self.layout, sizes, self._budget, not self.bridged)
                if layout == self.layout:
                    break
                self.layout, self._evaluator = layout, None
        if self._evaluator:
            self._evaluator.start_compiling()
        if layout.groups > 1:
            self.display.say(f"Each device trains its seeds in turn, {layout.width} at a time.")
        self.timing.compile_seconds += time.monotonic() - started
        return program

    def _prepare_meanwhile(self, program: Program) -> None:
        """Use the wait for XLA on what would otherwise hold up the first save and the last step."""
        importlib.import_module("orbax.checkpoint")
        if not program.ready and not self.bridged:
            self._evaluator = self._new_evaluator(program.state_shapes.policy)
        if not program.ready:
            importlib.import_module("cora_jax.report.plots")

    def _new_evaluator(self, shapes: Any) -> Evaluator:
        episodes = self.plan.config.eval_episodes or 1
        return Evaluator(self.env, self.trainer.policy, self.layout, shapes, episodes)

    def _init(self, program: Program) -> TrainState:
        members = self.plan.members
        return program.init((each.seed for each in members), [each.hyper for each in members])

    def _restore(self, program: Program, checkpoint: checkpoints.Checkpoint) -> TrainState:
        members, shapes = self.plan.members, without_hyper(program.state_shapes)
        state = checkpoints.fill_tree("state", shapes, checkpoint.arrays, len(members))
        state = self.layout.put(state._replace(hyper=stack_hypers([m.hyper for m in members])))
        self.display.say(f"Resuming from {checkpoint.notes['env_steps']:,} steps.")
        if not self.bridged:
            return state
        warn("A checkpoint cannot hold this simulator's state, so its episodes start afresh.")
        restart = self.layout.lower(jax.vmap(self.trainer.restart_episodes), state)
        return restart.compile()(state)

    def _finish(self, folder: RunFolder, params: Any) -> dict[str, Any]:
        with contextlib.closing(self._evaluator or self._new_evaluator(params)) as evaluator:
            played = evaluator.play(params, (member.seed for member in self.plan.members))
        summary = summarize(
            self.history, member_scores(self.history, played), self.timing, self.layout
        )
        if hosts.is_leader():
            from cora_jax.report.plots import plot_run

            plot_run(folder.path, summary, folder.curves)
            write_json(folder.summary, summary)  # Last: it marks the run as finished.
        hosts.gather(0)  # No host returns before the folder is complete.
        return summary
