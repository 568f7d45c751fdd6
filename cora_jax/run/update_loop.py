"""The host's loop: between chunks of compiled updates it evaluates, logs and checkpoints."""

import importlib
import shlex
import time
from copy import copy
from dataclasses import dataclass

import numpy as np

from cora_envs.errors import warn
from cora_jax.devices import hosts
from cora_jax.devices.compiled_updates import CHUNK, CompiledUpdates
from cora_jax.policies.saved_policy import SavedPolicies
from cora_jax.ppo import faults
from cora_jax.ppo.trainer import TrainState
from cora_jax.run import state_transfer
from cora_jax.run.callback import Callback, Progress
from cora_jax.run.evaluation import RunEvaluator
from cora_jax.run.progress import Display
from cora_jax.run.signals import DeferredSignals, Interrupted
from cora_jax.run.stopwatch import Stopwatch
from cora_jax.run.tracking import Trackers
from cora_jax.store import checkpoints, train_state
from cora_jax.store.evaluations import Evaluations
from cora_jax.store.folder import RunFolder
from cora_jax.store.history import History
from cora_jax.store.metrics_csv import LogPoint, columns_of, write_points
from cora_jax.store.sliced_array import SlicedArray

CHUNK_SECONDS = 2.0
"""How long a signal should have to wait, unless one update takes longer."""


@dataclass
class UpdateLoop:
    """Every host runs it. Only the leader writes files and talks to the user."""

    folder: RunFolder
    program: CompiledUpdates
    evaluation: RunEvaluator
    history: History
    evaluations: Evaluations
    watch: Stopwatch
    display: Display
    trackers: Trackers
    agents: list[str]
    callback: Callback | None = None
    keeps_state: bool = True
    """If not, as for a trial, the state is saved only so that an interruption loses little."""
    _stopped: bool = False
    _was_told_of_stop: bool = False
    _score: str = ""
    _greedy_score: str = ""
    _diverged: frozenset[int] = frozenset()
    _faulty: frozenset[int] = frozenset()

    def run(self, state: TrainState) -> TrainState:
        """Train to the end of the plan, and leave a checkpoint of the state that is returned."""
        history, plan, timing = self.history, self.history.plan, self.watch.timing
        self.watch.lap("compile")
        self._evaluate_if_due(state)  # An extended run may begin just where one is due.
        self._report(history.points(), self.evaluations.points, rewrite=True)
        first_update, earlier_seconds = history.updates, timing.train_seconds
        has_checkpoint = first_update > 0 or not self.keeps_state
        saved_at, chunk = time.monotonic(), 1
        with DeferredSignals() as signals, self.display.training():
            while not self._over:
                is_first_chunk, logged = history.updates == first_update, history.logged
                state = self._advance(state, min(chunk, history.next_pause - history.updates))
                seconds = timing.train_seconds - earlier_seconds
                updates_per_second = (history.updates - first_update) / seconds
                self._show_progress(updates_per_second)
                if is_first_chunk:
                    self._prepare_for_later()
                if self.callback and history.logged > logged:
                    self._call_back(self.callback, state)

                # A run saves at its first log point, so that a full disk shows early.
                first_save = not has_checkpoint and history.logged > logged
                save = first_save or time.monotonic() - saved_at >= plan.checkpoint_seconds
                # All hosts must do the same, whatever their own clocks and signals say.
                votes = [signals.received, save, int(updates_per_second * CHUNK_SECONDS)]
                stop_signal, save, chunk = hosts.gather(votes).max(axis=0).tolist()
                chunk = min(max(chunk, 1), CHUNK)
                if stop_signal or save or (self._over and self.keeps_state):
                    self._save(state)
                    has_checkpoint, saved_at = True, time.monotonic()
                if stop_signal:
                    command = shlex.join(["cora", "resume", str(self.folder.path)])
                    message = f"Saved at {history.env_steps:,} steps. Continue with: {command}"
                    raise Interrupted(message, stop_signal)
        if stop_signal := int(hosts.gather(signals.received).max()):  # During the last save.
            raise Interrupted("Saved; `cora resume` will evaluate the run.", stop_signal)
        return state

    @property
    def stopped_early(self) -> bool:
        return self._stopped and self.history.updates < self.history.plan.updates

    def _call_back(self, callback: Callback, state: TrainState) -> None:
        """Only the leader calls it. If it raises, the run is saved first."""
        history, plan, evaluated = self.history, self.history.plan, self.evaluations.points
        params = self.program.placement.get(state.policy)
        then = copy(history)
        then.sums = list(history.sums)
        progress = Progress(
            self.folder.path,
            history.env_steps,
            columns_of(plan, history.point(history.logged - 1)),
            columns_of(plan, evaluated[-1]) if evaluated else None,
            SavedPolicies(then, self.evaluation.policy, params, {}),
        )
        failure: Exception | None = None
        try:
            returned = callback(progress) if hosts.is_leader() else None
            if isinstance(returned, bool | np.bool_) and not self._was_told_of_stop:
                warn("What a callback returns is ignored. To end the run, call `progress.stop()`.")
                self._was_told_of_stop = True
        except Exception as error:
            failure = error
        self.watch.lap("eval")
        self._stopped, failed = hosts.gather([progress.stopping, failure is not None])[0].tolist()
        if failed:
            self._save(state)
            failure = failure or RuntimeError("The callback failed on process 0.")
            failure.add_note(f"The run is saved at {history.env_steps:,} steps, for `resume`.")
            raise failure

    def _advance(self, state: TrainState, updates: int) -> TrainState:
        """Run one chunk of updates, then log and evaluate if that is due."""
        history, logged = self.history, self.history.logged
        state, metrics = self.program.advance(state, updates, history.updates, history.plan.updates)
        self._warn_of_faults(metrics)
        history.add({name: x for name, x in metrics.items() if name not in faults.METRICS})
        self.watch.lap("train")
        points = []
        if history.logged > logged:
            self.watch.timing.mark(history.env_steps)
            points.append(history.point(logged))
        self._report(points, self._evaluate_if_due(state), rewrite=False)
        return state

    def _show_progress(self, updates_per_second: float) -> None:
        plan, score = self.history.plan, self._score + self._greedy_score
        rate = updates_per_second * plan.update_steps
        self.display.advance(self.history.env_steps, plan.env_steps, rate, len(plan.members), score)

    @property
    def _over(self) -> bool:
        plan = self.history.plan
        ended = self._stopped or self.history.updates >= plan.updates
        return ended or len(self._diverged) == len(plan.members)

    def _warn_of_faults(self, metrics: dict[str, np.ndarray]) -> None:
        plan, length = self.history.plan, self.history.plan.settings.rollout_steps
        found = faults.described_faults(metrics, self.agents, self.history.updates * length, length)
        for member, fault in found:
            if member not in self._faulty and hosts.is_leader():
                warn(f"For {plan.members[member].name}, {fault}.")
            self._faulty |= {member}

    def _prepare_for_later(self) -> None:
        """Load what evaluating and saving need. Done earlier, this would delay the first update."""
        self.evaluation.evaluator.start_compiling()
        if self.keeps_state:
            importlib.import_module("orbax.checkpoint")
        self.watch.lap("compile")

    def _evaluate_if_due(self, state: TrainState) -> list[LogPoint]:
        """None is due at the run's end, where the final evaluation takes its place."""
        history, points = self.history, self.evaluations.points
        interval, last = history.plan.eval_updates, points[-1].env_steps if points else 0
        if not interval or history.updates % interval or history.env_steps == last or self._over:
            return []
        self.evaluation.evaluator.wait()
        self.watch.lap("compile")
        point = self.evaluation.periodic(state.policy, self.evaluations)
        self.watch.lap("eval")
        return [point]

    def _report(self, points: list[LogPoint], evaluations: list[LogPoint], rewrite: bool) -> None:
        plan, diverged = self.history.plan, self.history.diverged()
        newly_diverged, self._diverged = sorted(set(diverged) - self._diverged), frozenset(diverged)
        if not hosts.is_leader():
            return
        for index in newly_diverged:
            name, steps = plan.members[index].name, diverged[index]
            warn(f"{name} went NaN by {steps:,} steps, and is left out of the means.")
        write_points(self.folder.metrics, plan, points, rewrite)
        if plan.eval_every:
            write_points(self.folder.evaluations, plan, evaluations, rewrite)
        self.trackers.log(points, evaluations)
        for point in points:
            self._score = _score_text(point) or self._score
        if evaluations:
            self._greedy_score = f"  (greedy: {_score_text(evaluations[-1])})"

    def _save(self, state: TrainState) -> None:
        arrays, notes = checkpoint = self.history.saved()
        # Hyperparameters come from the config, so that a new one does not outdate checkpoints.
        on_host = state_transfer.to_host(self.program.placement, without_hyper(state))
        arrays |= train_state.state_arrays(on_host)
        evaluations = self.evaluations.saved()
        arrays |= evaluations.arrays
        notes |= evaluations.notes
        notes["timing"] = vars(self.watch.timing)
        if hosts.is_leader():
            checkpoints.save(self.folder.checkpoints, self.history.env_steps, checkpoint)
        else:  # The leader can fetch a slice only if every host does.
            for array in arrays.values():
                if isinstance(array, SlicedArray):
                    array.read_through()
        hosts.gather(0)  # Slurm kills the leader as soon as another host exits.


def without_hyper(state: TrainState) -> TrainState:
    return state._replace(hyper=None)  # type: ignore[arg-type]


def _score_text(point: LogPoint) -> str:
    parts = []
    for name, form in (("episode_return", "return {:.4g}"), ("win_rate", "win rate {:.0%}")):
        if (known := np.isfinite(point.values[name])).any():
            parts.append(form.format(point.values[name][known].mean()))
    return "  ".join(parts)
