"""Cross-play: how well policies that trained apart play in one team."""

import contextlib
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
from jax import Array
from matplotlib.figure import Figure

from cora_envs.errors import UsageError
from cora_envs.protocol import Env, HostEnv, VariesBySeed, offers
from cora_jax.config.plan import Plan, ceil_div, in_one_spelling
from cora_jax.config.request import EnvSource, NetworkSource
from cora_jax.learning.distributions import ActionDistribution, Categorical
from cora_jax.policies.playing import evaluator_for, open_run, stream_of
from cora_jax.policies.saved_policy import SavedPolicies
from cora_jax.ppo.policy import PolicyParams
from cora_jax.report.figures import STYLE, save_figure
from cora_jax.report.tables import Table, metric_text
from cora_jax.store.metrics_csv import SCORES
from cora_jax.store.summary import member_scores

_MOST_NUMBERED = 12
"""The figure of more policies has no numbers in its cells."""


class CrossPlay(NamedTuple):
    """Arrays are [row, column], with NaN for a policy that went NaN.

    The row's policy plays the first half of the agents, rounded up, and the column's the others.
    """

    names: list[str]
    episode_return: np.ndarray
    win_rate: np.ndarray | None
    episodes: int
    """Of each pair."""

    def table(self) -> Table:
        metric, scores = self._shown()
        alone = np.eye(len(scores), dtype=bool)
        means = (np.nanmean(scores[cells]) for cells in (alone, ~alone))
        note = "Self-play scores {:.4g} on average, and cross-play {:.4g}. ".format(*means)
        note += "The row plays the first half of the agents, and the column the others."
        rows = [
            [f"{i}: {name}", *(f"{score:.4g}" for score in scores[i])]
            for i, name in enumerate(self.names)
        ]
        title = f"Cross-play: {metric_text(metric)} in {self.episodes} episodes a pair"
        return Table(title, ["", *map(str, range(len(rows)))], rows, note)

    def figure(self) -> Figure:
        (metric, scores), places = self._shown(), range(len(self.names))
        figure = Figure((7, 5), layout="constrained")
        axes = figure.subplots()
        figure.colorbar(axes.imshow(scores, aspect="auto"), label=metric_text(metric))
        axes.set(xlabel="the other agents' policy", ylabel="the first agents' policy")
        axes.locator_params(integer=True)
        if len(places) <= _MOST_NUMBERED:
            axes.set_xticks(places)
            axes.set_yticks(places, [f"{i}: {name}" for i, name in enumerate(self.names)])
            box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
            for (y, x), score in np.ndenumerate(scores):
                axes.text(x, y, f"{score:.3g}", ha="center", va="center", size="small", bbox=box)
        return figure

    def _shown(self) -> tuple[str, np.ndarray]:
        if self.win_rate is None:
            return "episode_return", self.episode_return
        return "win_rate", self.win_rate


def cross_play(
    folders: Path | str | Sequence[Path | str],
    out: Path | str | None = None,
    *,
    episodes: int | None = None,
    greedy: bool | None = None,
    best: bool = False,
    env: EnvSource = None,
    env_options: Mapping[str, object] | None = None,
    trust_code: bool = False,
    network: NetworkSource = None,
) -> CrossPlay:
    """Score every pair of the runs' seeds as one team; with `out`, also draw the matrix there.

    Each policy acts as its run was scored. The other keywords are those of `evaluate`.
    """
    paths = [folders] if isinstance(folders, Path | str) else list(folders)
    opened = [open_run(x, env, trust_code, best, env_options, network, greedy) for x in paths]
    runs = [saved for saved, _ in opened]
    names = [
        f"{f'{path} ' if len(paths) > 1 else ''}{member.name}, {run.acting}"
        for path, run in zip(paths, runs, strict=True)
        for member in run.history.plan.members
    ]
    if len(names) < 2 or runs[0].policy.spec.num_agents < 2:
        raise UsageError("Cross-play needs at least two seeds or runs, and two agents.")
    if any(run.policy.communicates for run in runs):
        raise UsageError("Agents that communicate share one network, so they cannot be split.")
    task, plan = opened[0][1], runs[0].history.plan.changed(eval_episodes=episodes)
    _require_one_task(paths, runs, task, is_given=env is not None)

    scores = np.block([[_play_pairs(plan, task, row, column) for column in runs] for row in runs])
    wins = scores[1] if task.spec.has_wins else None
    result = CrossPlay(names, scores[0], wins, plan.eval_episodes or 1)
    if out is not None:
        Path(out).expanduser().parent.mkdir(parents=True, exist_ok=True)
        with matplotlib.rc_context(STYLE):
            save_figure(result.figure(), Path(out).expanduser())
    return result


def _require_one_task(
    paths: list[Path | str], runs: list[SavedPolicies], task: Env | HostEnv, is_given: bool
) -> None:
    if offers(task, VariesBySeed):
        raise UsageError("Each seed of this run trained on a game of its own, so none is shared.")

    def task_of(run: SavedPolicies) -> tuple[object, ...]:
        spec, flat = run.policy.spec, in_one_spelling(run.history.plan.flat())
        named = () if is_given else (flat["env"], flat["env_options"])
        return spec.obs_sizes, spec.action_sizes, spec.continuous, *named

    for path, run in zip(paths, runs, strict=True):
        if task_of(run) != task_of(runs[0]):
            raise UsageError(
                f"{path} trained on another task than {paths[0]}. Name the one to play with `env`, "
                "and any options with `env_options`."
            )


def _play_pairs(
    plan: Plan, task: Env | HostEnv, row: SavedPolicies, column: SavedPolicies
) -> np.ndarray:
    """The returns and the win rates [2, row's member, column's member]."""
    count = len(column.history.plan.members)
    scores = np.full((2, len(row.history.plan.members), count), np.nan)

    def params_with(index: int) -> Any:
        return jax.tree.map(lambda x: x[[index] * count], row.params), column.params

    evaluator = evaluator_for(plan, task, _MixedTeam(row, column), params_with(0), count)
    with contextlib.closing(evaluator):
        for index, member in enumerate(row.history.plan.members):
            if index not in row.diverged:
                # A whole row plays the same episodes, so that its cells differ by their partners.
                seeds, stream = [member.seed] * count, stream_of(row)
                played = evaluator.play(params_with(index), seeds, stream, acting="sampled")
                found = member_scores(column.history, played, column.diverged, task.spec.metrics)
                scores[:, index] = [[each[name] for each in found] for name in SCORES]
    return scores


class _MixedTeam:
    """Stands in for a `Policy`. Both runs' actors step every agent, and each keeps its half."""

    def __init__(self, first: SavedPolicies, second: SavedPolicies) -> None:
        self._runs, self.settings = (first, second), first.policy.settings
        agents = first.policy.spec.num_agents
        self._is_first = np.arange(agents)[:, None] < ceil_div(agents, 2)

    def initial_memory(self, batch_shape: tuple[int, ...]) -> Array:
        return jnp.concatenate([run.policy.initial_memory(batch_shape) for run in self._runs], -1)

    def step(
        self, params: Sequence[PolicyParams], memory: Array, *seen: Any
    ) -> tuple[Array, ActionDistribution]:
        memories = jnp.split(memory, [self._runs[0].policy.network.memory_size], -1)
        halves = []
        for index, run in enumerate(self._runs):
            memories[index], wanted = run.policy.step(params[index], memories[index], *seen)
            halves.append(_certain(wanted) if run.greedy else wanted)
        mixed = jax.tree.map(partial(jnp.where, self._is_first), *halves)
        return jnp.concatenate(memories, -1), mixed


def _certain(wanted: ActionDistribution) -> ActionDistribution:
    """The distribution whose every sample is the greedy action."""
    if isinstance(wanted, Categorical):
        return Categorical.masked(jnp.zeros_like(wanted.logits), wanted.encode(wanted.mode()) > 0)
    return wanted._replace(std=jnp.zeros_like(wanted.std))
