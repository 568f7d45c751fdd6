"""`cora check`: an environment as the trainer will see it, and what random play makes of it."""

import itertools
from collections.abc import Mapping

import numpy as np

from cora_envs.entities import layout_text
from cora_envs.metrics import metric_columns
from cora_envs.protocol import EnvSpec
from cora_envs.reading import Reading, reading_of
from cora_envs.reading.checking import LEAST_STEPS, checked_survey
from cora_envs.reading.survey import Survey
from cora_envs.registry import build
from cora_envs.spaces import Space
from cora_envs.spaces.actions import decoders_of
from cora_jax.devices.hosts import start_jax
from cora_jax.report.statistics import Estimate, rate_interval, t_interval
from cora_jax.report.tables import METRICS_NOTE, Table, interval_text

_MOST_AGENTS_SHOWN = 16


def check(name: str, options: Mapping[str, object], episodes: int | None) -> None:
    """The spaces come first, since they help most when play then fails."""
    start_jax()
    env = build(name, options)
    spec, reading = env.spec, reading_of(env)
    _agents(name, spec, reading).show()
    _team(spec, reading).show()
    found = checked_survey(env, episodes, LEAST_STEPS)
    _random_play(found).show()
    if spec.metrics:
        _metrics(found.scores, spec.metrics).show()
    if spec.agent_rewards or spec.neighbours:
        _each_agent(found).show()
    print("\nNo fault was found.")


def _agents(name: str, spec: EnvSpec, reading: Reading) -> Table:
    heads = [f"{n} in [-1, 1]" if spec.continuous else f"one of {n}" for n in spec.action_sizes]
    columns = {
        "observation": list(map(str, reading.observations)),
        "inputs": [_input_text(size, spec.obs_shape, spec.obs_dtype) for size in spec.obs_sizes],
        "actions": list(map(str, decoders_of(reading.actions))),
        "outputs": heads,
    }
    columns = {header: cells for header, cells in columns.items() if cells}
    rows = []
    agents = zip(reading.agents, zip(*columns.values(), strict=True), strict=True)
    for cells, alike in itertools.groupby(agents, key=lambda agent: agent[1]):
        first, *others = (agent for agent, _ in alike)
        rows.append([f"{first} to {others[-1]}" if others else first, *cells])
    kind = "continuous" if spec.continuous else "discrete"
    title = f"{name}: {spec.num_agents} agent{'s' if spec.num_agents > 1 else ''}, {kind}"
    return Table(title, ["agents", *columns], rows)


def _team(spec: EnvSpec, reading: Reading) -> Table:
    state = _input_text(spec.state_size, spec.state_shape, spec.state_dtype) + " inputs"
    tables = {"the observations": spec.obs_is_table, "the state": spec.state_is_table}
    facts = {
        "the critics see": f"{state} ({reading.state})" if reading.state else state,
        "tables, not images": " and ".join(name for name, is_table in tables.items() if is_table),
        "layout": layout_text(spec.entities, spec) if spec.entities else "",
        "an agent's own cell": "" if spec.obs_marker is None else f"in channel {spec.obs_marker}",
        "reward": reading.reward_text(),
        "neighbours": f"up to {spec.neighbours} for each agent" if spec.neighbours else "",
        "a win is": f'info["{reading.win_key}"] on the last step' if reading.win_key else "",
        "episodes are cut at": f"{spec.max_steps:,} steps",
        **reading.versions,
    }
    return Table(
        "The team", ["what", "as read"], [[name, text] for name, text in facts.items() if text]
    )


def _input_text(size: int, shape: tuple[int, ...], dtype: str) -> str:
    """Such as `18`, or `4×5×26 uint8`."""
    if shape or dtype != "float32":
        return f"{Space('box', shape or (size,))} {dtype}"
    return f"{size:,}"


def _random_play(found: Survey) -> Table:
    returns, lengths, won = found.totals[:3]
    rows = [["return", _mean_text(returns)]]
    if found.spec.has_wins:
        rows.append(["win rate", interval_text(rate_interval(int(won.sum()), len(won)))])
    spread = f", from {lengths.min():,.0f} to {lengths.max():,.0f}" if np.ptp(lengths) else ""
    rows.append(["episode length", f"{lengths.mean():,.1f}{spread}"])
    if found.spec.neighbours:
        rows.append(["neighbours of an agent", f"{found.mean_neighbours:.1f}"])
    speed = found.steps * found.copies / found.seconds
    rows.append(["steps/s", f"{speed:,.0f} with {found.copies} copies"])
    title = f"The random policy, {len(returns)} episodes [95% interval]"
    return Table(title, ["what", "measured"], rows)


def _metrics(scores: np.ndarray, names: tuple[str, ...]) -> Table:
    """From `scores` [column, episode]."""
    rows = []
    for column, values in zip(metric_columns(names), scores, strict=True):
        known = values[~np.isnan(values)]
        text = _mean_text(known) if len(known) and np.isfinite(known).all() else "not finite"
        rows.append([column, text if len(known) else "never reported"])
    return Table("Its own metrics", ["column", "measured"], rows, METRICS_NOTE)


def _each_agent(found: Survey) -> Table:
    names = list(found.names)
    shown = names[:_MOST_AGENTS_SHOWN]
    columns = {"agent": shown}
    if found.spec.agent_rewards:
        columns["return"] = [_mean_text(own) for own in found.totals[3:][: len(shown)]]
    if found.first_neighbours is not None:
        columns["neighbours at the start"] = [
            ", ".join(names[other] for other in row if other >= 0) or "none"
            for row in found.first_neighbours[: len(shown)]
        ]
    title = "Each agent" if shown == names else f"The first {len(shown)} of {len(names):,} agents"
    return Table(title, list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def _mean_text(returns: np.ndarray) -> str:
    """The mean of [episode] returns, with an interval unless they are all equal."""
    count, mean = len(returns), returns.mean()
    if np.ptp(returns) == 0:
        return interval_text(Estimate(mean, np.nan, np.nan))
    return interval_text(t_interval(mean, returns.var(ddof=1) / count, count - 1))
