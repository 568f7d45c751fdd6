"""`cora check`: an environment as the trainer will see it, and what random play makes of it."""

import itertools
from collections.abc import Mapping

import numpy as np

from cora_envs.adapters.spaces.observations import described
from cora_envs.common.metrics import metric_columns
from cora_envs.common.rewards import reward_text
from cora_envs.protocol import Env, HostEnv
from cora_envs.reading.checking import checked_survey
from cora_envs.reading.description import Description, agent_names, description_of
from cora_envs.reading.survey import Survey
from cora_envs.registry import build
from cora_jax.devices.hosts import start_jax
from cora_jax.report.statistics import Estimate, rate_interval, t_interval
from cora_jax.report.tables import METRICS_NOTE, Table, interval_text

# Enough to time a quick environment, and to meet a rare fault.
_LEAST_STEPS = 200
_MOST_AGENTS_SHOWN = 16


def check(name: str, options: Mapping[str, object], episodes: int | None) -> None:
    """The spaces come first, since they help most when play then fails."""
    start_jax()
    env = build(name, options)
    _agents(name, env).show()
    _team(env).show()
    slow = isinstance(env, HostEnv) or env.spec.max_steps > 256
    found = checked_survey(env, episodes or (16 if slow else 128), _LEAST_STEPS)
    _random_play(found, env.spec.has_wins).show()
    if found.metrics is not None:
        _metrics(found.metrics, env.spec.metrics).show()
    if found.agent_returns is not None or found.neighbours is not None:
        _each_agent(found, agent_names(env)).show()
    print("\nNo fault was found.")


def _agents(name: str, env: Env | HostEnv) -> Table:
    spec, description = env.spec, description_of(env) or Description()
    names = description.agents or [str(i) for i in range(spec.num_agents)]
    heads = [f"{n} in [-1, 1]" if spec.continuous else f"one of {n}" for n in spec.action_sizes]
    columns = {
        "observation": description.observations,
        "inputs": [_input_text(size, spec.obs_shape, spec.obs_dtype) for size in spec.obs_sizes],
        "actions": description.actions,
        "outputs": heads,
    }
    columns = {header: cells for header, cells in columns.items() if cells}
    rows = []
    agents = zip(names, zip(*columns.values(), strict=True), strict=True)
    for cells, alike in itertools.groupby(agents, key=lambda agent: agent[1]):
        first, *others = (agent for agent, _ in alike)
        rows.append([f"{first} to {others[-1]}" if others else first, *cells])
    kind = "continuous" if spec.continuous else "discrete"
    title = f"{name}: {spec.num_agents} agent{'s' if spec.num_agents > 1 else ''}, {kind}"
    return Table(title, ["agents", *columns], rows)


def _team(env: Env | HostEnv) -> Table:
    spec, description = env.spec, description_of(env) or Description()
    state = _input_text(spec.state_size, spec.state_shape, spec.state_dtype) + " inputs"
    reward = reward_text(spec.agent_rewards, True) if spec.agent_rewards else "only the team's"
    facts = {
        "the critics see": f"{state} ({description.state})" if description.state else state,
        "reward": description.reward or reward,
        "neighbours": f"up to {spec.neighbours} for each agent" if spec.neighbours else "",
        "a win is": description.wins,
        "episodes are cut at": f"{spec.max_steps:,} steps",
        **description.versions,
    }
    return Table(
        "The team", ["what", "as read"], [[name, text] for name, text in facts.items() if text]
    )


def _input_text(size: int, shape: tuple[int, ...], dtype: str) -> str:
    """Such as `18`, or `4×5×26 uint8`."""
    if shape or dtype != "float32":
        return f"{described([shape or (size,)])} {dtype}"
    return f"{size:,}"


def _random_play(found: Survey, has_wins: bool) -> Table:
    count = len(found.returns)
    rows = [["return", _mean_text(found.returns)]]
    if has_wins:
        rows.append(["win rate", interval_text(rate_interval(int(found.won.sum()), count))])
    shortest, longest = found.lengths.min(), found.lengths.max()
    spread = f", from {shortest:,.0f} to {longest:,.0f}" if shortest < longest else ""
    rows.append(["episode length", f"{found.lengths.mean():,.1f}{spread}"])
    if found.neighbours is not None:
        rows.append(["neighbours of an agent", f"{found.mean_neighbours:.1f}"])
    rows.append(["steps/s", f"{found.steps_per_second:,.0f} with {found.copies} copies"])
    return Table(f"The random policy, {count} episodes [95% interval]", ["what", "measured"], rows)


def _metrics(scores: np.ndarray, names: tuple[str, ...]) -> Table:
    """From `scores` [episode, column]."""
    rows = []
    for column, values in zip(metric_columns(names), scores.T, strict=True):
        known = values[~np.isnan(values)]
        text = _mean_text(known) if len(known) and np.isfinite(known).all() else "not finite"
        rows.append([column, text if len(known) else "never reported"])
    return Table("Its own metrics", ["column", "measured"], rows, METRICS_NOTE)


def _each_agent(found: Survey, names: list[str]) -> Table:
    shown = names[:_MOST_AGENTS_SHOWN]
    columns = {"agent": shown}
    if found.agent_returns is not None:
        columns["return"] = [_mean_text(own) for own in found.agent_returns.T[: len(shown)]]
    if found.neighbours is not None:
        columns["neighbours at the start"] = [
            ", ".join(names[other] for other in row if other >= 0) or "none"
            for row in found.neighbours[: len(shown)]
        ]
    title = "Each agent" if shown == names else f"The first {len(shown)} of {len(names):,} agents"
    return Table(title, list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def _mean_text(returns: np.ndarray) -> str:
    """The mean of [episode] returns, with an interval unless they are all equal."""
    count, mean = len(returns), returns.mean()
    if np.ptp(returns) == 0:
        return interval_text(Estimate(mean, np.nan, np.nan))
    return interval_text(t_interval(mean, returns.var(ddof=1) / count, count - 1))
