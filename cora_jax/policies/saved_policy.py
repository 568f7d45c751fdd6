"""Loading the policies in a run folder. It needs neither the environment nor the method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import jax
import numpy as np

from cora_envs.errors import UsageError
from cora_envs.values import clean_name, convert
from cora_jax.config.request import NetworkSource
from cora_jax.learning.networks.torsos import Torsos, find_torsos
from cora_jax.policies.acting import TrainedPolicy
from cora_jax.policies.sources import stored_network, warn_of_another_network
from cora_jax.ppo.policy import Policy, PolicyParams
from cora_jax.store import checkpoints, train_state
from cora_jax.store.evaluations import Evaluations, evaluation_point
from cora_jax.store.folder import RunFolder
from cora_jax.store.history import History


@dataclass(frozen=True)
class SavedPolicies:
    """Every member's policy in a folder's newest checkpoint: the last, or the best."""

    history: History
    policy: Policy
    params: PolicyParams
    """NumPy arrays [member, ...]."""
    arrays: train_state.Arrays
    """All arrays of the checkpoint. The large ones, such as a buffer, have not been read."""
    best_steps: Sequence[int] = ()
    """For the best policies, how long each had trained."""

    @classmethod
    def load(
        cls,
        folder: RunFolder,
        best: bool = False,
        network: NetworkSource = None,
        trust_code: bool = False,
    ) -> Self:
        network = stored_network(folder, network, trust_code)
        warn_of_another_network(folder, network)
        return cls.with_torsos(folder, find_torsos(network), best)

    @classmethod
    def with_torsos(cls, folder: RunFolder, torsos: Torsos, best: bool = False) -> Self:
        plan, spec = folder.read_plan(), folder.read_spec()
        checkpoint = checkpoints.load_newest(folder.checkpoints)
        if checkpoint is None:
            raise UsageError(f"{folder.path} has no checkpoint yet.")
        policy = Policy(spec, plan.settings, torsos)
        keys = jax.ShapeDtypeStruct((1, 2), np.uint32)
        shapes = jax.eval_shape(jax.vmap(policy.init), keys)
        params = train_state.restored_policy(shapes, checkpoint.arrays, len(plan.members))
        last = cls(History.restored(plan, spec, checkpoint), policy, params, checkpoint.arrays)
        return last._best(folder, Evaluations.restored(checkpoint)) if best else last

    def _best(self, folder: RunFolder, evaluations: Evaluations) -> Self:
        plan, now = self.history.plan, self.history.env_steps
        if not plan.eval_every:
            raise UsageError(f"{folder.path} has no best policy: it ran without `eval_every`.")
        final = []  # It lets the last policy compete.
        if (summary := folder.finished_summary(plan)) and summary["env_steps"] == now:
            final.append(evaluation_point(now, summary["seeds"]))
        if not (final or evaluations.points):
            raise UsageError(f"{folder.path} has no best policy before its first evaluation.")
        steps, params = evaluations.best_steps(*final), self.params
        if evaluations.points:
            params = train_state.restored_best_policy(params, evaluations.best, len(steps))
            for kept, last in zip(*map(jax.tree.leaves, (params, self.params)), strict=True):
                kept[steps == now] = last[steps == now]
        return replace(self, params=params, best_steps=steps.tolist())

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
        return TrainedPolicy(self.policy, jax.tree.map(lambda x: x[index], self.params))


def load_policy(
    folder: Path | str,
    seed: int | None = None,
    sweep: Mapping[str, float] | None = None,
    *,
    best: bool = False,
    network: NetworkSource = None,
    trust_code: bool = False,
) -> TrainedPolicy:
    """A run's last policy, or its `best` by the periodic evaluation.

    A `network` of your own is passed again, or imported by its stored name with `trust_code`.
    """
    saved = SavedPolicies.load(RunFolder.existing(folder), best, network, trust_code)
    return saved.member(saved.find(seed, sweep or {}))
