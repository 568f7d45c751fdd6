"""The host's loop: between chunks of compiled updates it evaluates, logs and checkpoints."""

import importlib
import time
from dataclasses import replace

import numpy as np

from cora_envs.errors import UsageError, warn
from cora_envs.reading import reading_of
from cora_jax.config.plan import Plan
from cora_jax.devices import hosts
from cora_jax.devices.compiled_updates import CHUNK
from cora_jax.policies.saved_policy import SavedPolicies
from cora_jax.ppo import faults
from cora_jax.ppo.policy import PolicyParams
from cora_jax.run.process import DeferredSignals, Interrupted, read_clocks
from cora_jax.run.programs import Programs
from cora_jax.run.result import Callback, Progress
from cora_jax.run.tracking import Trackers
from cora_jax.store import checkpoints
from cora_jax.store.evaluations import Evaluations, side_by_side
from cora_jax.store.folder import RunFolder
from cora_jax.store.history import History, Phase
from cora_jax.store.metrics_csv import LogPoint, columns_of, write_points
from cora_jax.store.train_state import SlicedArray

CHUNK_SECONDS = 2.0
"""How long a signal should have to wait, unless one update takes longer."""
_LEAST_TIMED_SECONDS = 3.0
"""The first updates share a CPU with the compiler, and would give too long an estimate."""


class UpdateLoop:
    """Every host runs it. Only the leader writes files and talks to the user."""

    def __init__(
        self, programs: Programs, plan: Plan, folder: RunFolder, keeps_state: bool = True
    ) -> None:
        """Compile, and take the state from the folder's newest checkpoint if it has one.

        Without `keeps_state`, as for trials, it is saved only so that an interruption loses little.
        """
        self.programs, self.folder, self.keeps_state = programs, folder, keeps_state
        self.history, self.trackers = History(plan, programs.env.spec), Trackers(folder, plan, [])
        self._reading = reading_of(programs.env)
        self._stopped = self._was_told_of_stop = False
        self._score = self._evaluated = ""
        self._diverged: set[int] = set()
        self._faulty: set[int] = set()

        if checkpoint := _newest_checkpoint(folder):
            if checkpoint.notes["updates"] > plan.updates:
                done = checkpoint.notes["env_steps"]
                raise UsageError(f"The run has done {done:,} steps; `steps` is the total to reach.")
            self.history = History.restored(plan, programs.env.spec, checkpoint)
        elif keeps_state and hosts.is_leader() and folder.metrics.exists():
            warn(f"{folder.path} has no checkpoint, so training starts from the beginning.")
        self._clocks = read_clocks(programs.bridged)
        programs.compile_for(plan, is_only=keeps_state)
        self._state = programs.restored_state(checkpoint) if checkpoint else programs.first_state()

    def run(self, callback: Callback | None = None) -> PolicyParams:
        """Train to the end of the plan, and return the policies."""
        history, plan, timing = self.history, self.history.plan, self.history.timing
        self._lap("compile")
        self._evaluate_if_due()  # An extended run may begin just where one is due.
        self._report(history.points(), history.evaluated(), rewrite=True)
        first_update, earlier_seconds = history.updates, timing.train_seconds
        has_checkpoint = first_update > 0 or not self.keeps_state
        saved_at, chunk, stop_signal = time.monotonic(), 1, 0
        with DeferredSignals() as signals, self.programs.display.training():
            while not (self._over or stop_signal):
                is_first_chunk, logged = history.updates == first_update, history.logged
                self._advance(min(chunk, history.next_pause - history.updates))
                seconds = timing.train_seconds - earlier_seconds
                updates_per_second = (history.updates - first_update) / seconds
                if seconds >= _LEAST_TIMED_SECONDS or self._over:
                    self._show_progress(updates_per_second)
                if is_first_chunk:
                    self._prepare_for_later()
                if callback and history.logged > logged:
                    self._call_back(callback)

                # A run saves at its first log point, so that a full disk shows early.
                first_save = not has_checkpoint and history.logged > logged
                save = first_save or time.monotonic() - saved_at >= plan.checkpoint_seconds
                # All hosts must do the same, whatever their own clocks and signals say.
                votes = [signals.received, save, int(updates_per_second * CHUNK_SECONDS)]
                stop_signal, save, chunk = hosts.gather(votes).max(axis=0).tolist()
                chunk = min(max(chunk, 1), CHUNK)
                if stop_signal or save or (self._over and self.keeps_state):
                    self._save()
                    has_checkpoint, saved_at = True, time.monotonic()
        if stop_signal := int(hosts.gather(signals.received).max()):  # Even during the last save.
            raise Interrupted(stop_signal, history.env_steps, self.folder.path)
        params = self.programs.placement.get(self._state.policy)
        del self._state  # Evaluation may need its memory.
        return params

    @property
    def stopped_early(self) -> bool:
        return self._stopped and self.history.updates < self.history.plan.updates

    def _call_back(self, callback: Callback) -> None:
        """Only the leader calls it. If it raises, the run is saved first."""
        history, plan, evaluated = self.history, self.history.plan, self.history.latest_evaluation()
        params = self.programs.placement.get(self._state.policy)
        latest = {way: Evaluations([point]) for way, point in evaluated.items()}
        then = replace(history, sums=list(history.sums), evaluations=latest)
        progress = Progress(
            self.folder.path,
            history.env_steps,
            columns_of(plan, history.point(history.logged - 1)),
            columns_of(plan, side_by_side(evaluated)) if evaluated else None,
            SavedPolicies(then, self.programs.trainer.policy, params, {}, self._reading),
        )
        failure: Exception | None = None
        try:
            returned = callback(progress) if hosts.is_leader() else None
            if isinstance(returned, bool | np.bool_) and not self._was_told_of_stop:
                warn("What a callback returns is ignored. To end the run, call `progress.stop()`.")
                self._was_told_of_stop = True
        except Exception as error:
            failure = error
        self._lap("eval")
        self._stopped, failed = hosts.gather([progress.stopping, failure is not None])[0].tolist()
        if failed:
            self._save()
            failure = failure or RuntimeError("The callback failed on process 0.")
            failure.add_note(f"The run is saved at {history.env_steps:,} steps, for `resume`.")
            raise failure

    def _advance(self, updates: int) -> None:
        """Run one chunk of updates, then log and evaluate if that is due."""
        history, logged = self.history, self.history.logged
        self._state, metrics = self.programs.updates.advance(
            self._state, updates, history.updates, history.plan.updates
        )
        self._warn_of_faults(metrics)
        history.add({name: x for name, x in metrics.items() if name not in faults.METRICS})
        self._lap("train")
        points = []
        if history.logged > logged:
            history.timing.mark(history.env_steps)
            points.append(history.point(logged))
        self._report(points, self._evaluate_if_due(), rewrite=False)

    def _lap(self, phase: Phase) -> None:
        """Charge `phase` with the time since the last lap."""
        (wall, cpu), self._clocks = self._clocks, read_clocks(self.programs.bridged)
        self.history.timing.add(phase, self._clocks[0] - wall, self._clocks[1] - cpu)

    def _show_progress(self, updates_per_second: float) -> None:
        plan, score = self.history.plan, self._score + self._evaluated
        done, rate = self.history.env_steps, updates_per_second * plan.update_steps
        self.programs.display.advance(done, plan.env_steps, rate, len(plan.members), score)

    @property
    def _over(self) -> bool:
        plan = self.history.plan
        ended = self._stopped or self.history.updates >= plan.updates
        return ended or len(self._diverged) == len(plan.members)

    def _warn_of_faults(self, metrics: dict[str, np.ndarray]) -> None:
        plan, length = self.history.plan, self.history.plan.settings.rollout_steps
        steps, agents = self.history.updates * length, list(self._reading.agents)
        for member, fault in faults.described_faults(metrics, agents, steps, length):
            if member not in self._faulty and hosts.is_leader():
                warn(f"For {plan.members[member].name}, {fault}.")
            self._faulty.add(member)

    def _prepare_for_later(self) -> None:
        """Load what evaluating and saving need. Done earlier, this would delay the first update."""
        self.programs.evaluator.start_compiling()
        if self.keeps_state:
            importlib.import_module("orbax.checkpoint")
        self._lap("compile")

    def _evaluate_if_due(self) -> list[LogPoint]:
        """None is due at the run's end, where the final evaluation takes its place."""
        history, programs, interval = self.history, self.programs, self.history.plan.eval_updates
        done = {0, *(point.env_steps for point in history.latest_evaluation().values())}
        if not interval or history.updates % interval or history.env_steps in done or self._over:
            return []
        programs.evaluator.wait()
        self._lap("compile")
        params = programs.placement.get(self._state.policy)
        for way, point in programs.compare_ways(history, params, programs.evaluator.width).items():
            history.evaluations[way].add(point, params)
        self._lap("eval")
        return [side_by_side(history.latest_evaluation())]

    def _report(self, points: list[LogPoint], evaluations: list[LogPoint], rewrite: bool) -> None:
        plan, diverged = self.history.plan, self.history.diverged()
        newly_diverged, self._diverged = sorted(set(diverged) - self._diverged), set(diverged)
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
            latest = self.history.latest_evaluation().items()
            self._evaluated = "".join(f"  ({way}: {_score_text(point)})" for way, point in latest)

    def _save(self) -> None:
        checkpoint = self.history.saved()
        checkpoint.arrays.update(self.programs.saved_state(self._state))
        if hosts.is_leader():
            self.folder.save(checkpoint)
        else:  # The leader can fetch a slice only if every host does.
            for array in checkpoint.arrays.values():
                if isinstance(array, SlicedArray):
                    array.read_through()
        hosts.gather(0)  # Slurm kills the leader as soon as another host exits.


def _newest_checkpoint(folder: RunFolder) -> checkpoints.Checkpoint | None:
    if leader := hosts.is_leader():
        folder.path.mkdir(parents=True, exist_ok=True)
        checkpoint = checkpoints.load_newest(folder.checkpoints, check_slices=True, set_aside=True)
    hosts.gather(0)  # The others read only once the leader has put the folder in order.
    return checkpoint if leader else checkpoints.load_newest(folder.checkpoints)


def _score_text(point: LogPoint) -> str:
    parts = []
    for name, form in (("episode_return", "return {:.4g}"), ("win_rate", "win rate {:.0%}")):
        if (known := np.isfinite(point.values[name])).any():
            parts.append(form.format(point.values[name][known].mean()))
    return "  ".join(parts)
