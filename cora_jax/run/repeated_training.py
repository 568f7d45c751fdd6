"""Training one batch of members after another in programs that are compiled once."""

from copy import copy
from dataclasses import replace

from cora_envs.reading.description import agent_names
from cora_jax.config.plan import Plan
from cora_jax.devices import hosts, memory
from cora_jax.devices.compiled_updates import CompiledUpdates
from cora_jax.run.evaluation import RunEvaluator
from cora_jax.run.stopwatch import Stopwatch
from cora_jax.run.tracking import Trackers
from cora_jax.run.training import Training
from cora_jax.run.update_loop import UpdateLoop
from cora_jax.store import checkpoints
from cora_jax.store.folder import RunFolder
from cora_jax.store.summary import MemberScore


class RepeatedTraining(Training):
    """It keeps the scores and metrics.csv. A batch is saved only against an interruption."""

    _compiled: tuple[CompiledUpdates, RunEvaluator] | None = None

    def scores(self, plan: Plan, folder: RunFolder) -> list[MemberScore]:
        """Train and evaluate the members of `plan`, from the folder's checkpoint if it has one.

        The plan may differ from the one that this was built with in its traced settings and its
        seeds, and may have fewer members.
        """
        with memory.explaining_exhaustion():
            if self._compiled is None:
                program = self._compile()
                evaluation = RunEvaluator(self.env, self.trainer.policy, program, self.history)
                self._compiled = program, evaluation
            program, evaluation = copy(self._compiled[0]), self._compiled[1]
            whole = program.placement
            self.placement = replace(whole, members=len(plan.members), room=whole.members)
            self.plan, program.placement = plan, self.placement

            checkpoint = _newest_checkpoint(folder)
            self._open_records(checkpoint)
            evaluation.follow(program, self.history)
            if not checkpoint:
                self.load_warm_start()
            state = self._restore(program, checkpoint) if checkpoint else self._init(program)
            records = self.history, self.evaluations, Stopwatch(self.timing, self.bridged)
            outlets, agents = (self.display, Trackers(folder, plan, [])), agent_names(self.env)
            loop = UpdateLoop(
                folder, program, evaluation, *records, *outlets, agents, keeps_state=False
            )
            return evaluation.final(self.placement.get(loop.run(state).policy))

    def close(self) -> None:
        try:
            super().close()
        finally:
            if self._compiled:
                self._compiled[1].close()


def _newest_checkpoint(folder: RunFolder) -> checkpoints.Checkpoint | None:
    if leader := hosts.is_leader():
        folder.path.mkdir(parents=True, exist_ok=True)
        checkpoint = checkpoints.load_newest(folder.checkpoints, check_slices=True, set_aside=True)
    hosts.gather(0)  # The others read only once the leader has put the folder in order.
    return checkpoint if leader else checkpoints.load_newest(folder.checkpoints)
