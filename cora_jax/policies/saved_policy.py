"""Loading the policies in a run folder. It needs neither the environment nor the method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import jax
import numpy as np

from cora_envs.errors import UsageError, warn
from cora_envs.reading import Reading
from cora_envs.values import clean_name, convert
from cora_jax.config.request import NetworkSource
from cora_jax.learning.networks.torsos import Torsos, find_torsos
from cora_jax.policies.acting import TrainedPolicy
from cora_jax.policies.sources import stored_network, warn_of_another_network
from cora_jax.ppo.policy import Policy, PolicyParams
from cora_jax.store import checkpoints, train_state
from cora_jax.store.evaluations import final_point
from cora_jax.store.files import DamagedFileError, Json
from cora_jax.store.folder import RunFolder
from cora_jax.store.history import History
from cora_jax.store.summary import acting_of


@dataclass(frozen=True)
class SavedPolicies:
    """Every member's policy in a folder's newest checkpoint: the last, or the best."""

    history: History
    policy: Policy
    params: PolicyParams
    """NumPy arrays [member, ...]."""
    arrays: train_state.Arrays
    """All arrays of the checkpoint. The large ones, such as a buffer, have not been read."""
    reading: Reading | None = None
    acting: str | None = None
    """Greedy or sampled. By default, it is the way that leads in the latest evaluation."""
    best_steps: Sequence[int] = ()
    """For the best policies, how long each had trained."""

    @classmethod
    def load(
        cls,
        folder: RunFolder,
        best: bool = False,
        network: NetworkSource = None,
        trust_code: bool = False,
        greedy: bool | None = None,
    ) -> Self:
        """They act in the way that the run was scored by, unless `greedy` forces one."""
        network = stored_network(folder, network, trust_code)
        warn_of_another_network(folder, network)
        last = cls.with_torsos(folder, find_torsos(network))
        summary, reading = _summary_at(folder, last.history), folder.read_facts().reading
        forced = None if greedy is None else "greedy" if greedy else "sampled"
        acting = forced or acting_of(last.history, summary)
        last = replace(last, reading=reading, acting=acting)
        return last._best(folder, acting, summary) if best else last

    @classmethod
    def with_torsos(cls, folder: RunFolder, torsos: Torsos) -> Self:
        plan, spec = folder.read_plan(), folder.read_spec()
        checkpoint = checkpoints.load_newest(folder.checkpoints)
        if checkpoint is None:
            raise UsageError(f"{folder.path} has no checkpoint yet.")
        policy = Policy(spec, plan.settings, torsos)
        keys = jax.ShapeDtypeStruct((1, 2), np.uint32)
        shapes = jax.eval_shape(jax.vmap(policy.init), keys)
        params = train_state.restored_policy(shapes, checkpoint.arrays, len(plan.members))
        return cls(History.restored(plan, spec, checkpoint), policy, params, checkpoint.arrays)

    def _best(self, folder: RunFolder, acting: str, summary: Json | None) -> Self:
        plan, now = self.history.plan, self.history.env_steps
        if not plan.eval_every:
            raise UsageError(f"{folder.path} has no best policy: it ran without `eval_every`.")
        way = plan.acting or acting  # A run that played one way has only that way's best.
        evaluations = self.history.evaluations[way]
        final = [final_point(summary, way)] if summary else []  # It lets the last policy compete.
        if not (final or evaluations.points):
            raise UsageError(f"{folder.path} has no best policy before its first evaluation.")
        steps, params = evaluations.best_steps(*final), self.params
        if evaluations.points:
            params = train_state.restored_best_policy(params, evaluations.best, len(steps))
            for kept, last in zip(*map(jax.tree.leaves, (params, self.params)), strict=True):
                kept[steps == now] = last[steps == now]
        return replace(self, params=params, best_steps=steps.tolist())

    @property
    def greedy(self) -> bool:
        return (self.acting or acting_of(self.history, None)) == "greedy"

    @property
    def diverged(self) -> dict[int, int]:
        """The members that have no policy here. A best one outlives a later NaN."""
        kept = {index for index, steps in enumerate(self.best_steps) if steps}
        return {index: at for index, at in self.history.diverged().items() if index not in kept}

    @property
    def swept(self) -> str:
        """The sweep, as its flag takes it."""
        return " ".join(f"{k}={','.join(map(str, v))}" for k, v in self.history.plan.sweep.items())

    def find(self, seed: int | None, sweep: Mapping[str, float | str]) -> int:
        """The member with this seed, by default the first finite one, at a point of the sweep."""
        plan, diverged = self.history.plan, self.diverged
        point = {clean_name(name): convert(name, value, float) for name, value in sweep.items()}
        point = {name: x[0] for name, x in plan.sweep.items() if len(x) == 1} | point
        found = [index for index, member in enumerate(plan.members) if member.point == point]
        if not found:
            choose = f"Choose one value of each with `sweep`: {self.swept}."
            raise UsageError(choose if plan.sweep else "It has no sweep.")
        if seed is not None:
            first, last = plan.members[0].seed, plan.members[-1].seed
            if not first <= seed <= last:
                raise UsageError(f"The run has seeds {first} to {last}, not {seed}.")
            found = [found[seed - first]]
        if not (finite := [index for index in found if index not in diverged]):
            raise UsageError(f"{plan.members[found[0]].name} went NaN, so it has no policy.")
        return finite[0]

    def member(self, index: int) -> TrainedPolicy:
        params = jax.tree.map(lambda x: x[index], self.params)
        return TrainedPolicy(self.policy, params, self.reading, self.greedy)


def _summary_at(folder: RunFolder, history: History) -> Json | None:
    """The summary, if the run finished with this very checkpoint."""
    try:
        summary = folder.finished_summary(history.plan)
    except DamagedFileError as error:
        warn(f"{error} The run is read as if it had not finished.")
        return None
    return summary if summary and summary["env_steps"] == history.env_steps else None


def load_policy(
    folder: Path | str,
    seed: int | None = None,
    sweep: Mapping[str, float] | None = None,
    *,
    best: bool = False,
    network: NetworkSource = None,
    trust_code: bool = False,
    greedy: bool | None = None,
) -> TrainedPolicy:
    """A run's last policy, or its `best` by the periodic evaluation.

    A `network` of your own is passed again, or imported by its stored name with `trust_code`.
    `greedy` overrides the run's way of acting, for `policy.greedy` and for choosing the best.
    """
    saved = SavedPolicies.load(RunFolder.existing(folder), best, network, trust_code, greedy)
    return saved.member(saved.find(seed, sweep or {}))
