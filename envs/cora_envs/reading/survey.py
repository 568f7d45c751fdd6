"""What random play shows of an environment: its episodes, its rewards, its speed and its faults.

It loads no JAX, since a simulator outside JAX is probed in a worker.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cora_envs.protocol import BatchStep, EnvSpec, Observation, team_reward_of
from cora_envs.spaces.images import find_marker, is_table

_CHUNK_STEPS, _CHUNK_FLOATS = 50, 2**24
_KEPT_STEPS, _KEPT_FLOATS = 300, 2**23


class Chunk(NamedTuple):
    """Some consecutive steps of random play, as NumPy arrays [time, env, ...]."""

    acted_on: Observation
    steps: BatchStep
    seconds: float = 0.0
    """The time that they took, without compiling."""
    scores: np.ndarray | None = None
    """[time, env, column]: the task's own metrics, of an episode that ends at that step."""


def chunk_steps(spec: EnvSpec, copies: int) -> int:
    """Enough to make the bookkeeping cheap, and few enough to fit into memory."""
    floats = copies * 2 * (spec.num_agents * spec.obs_size + spec.state_size)
    return min(_CHUNK_STEPS, _CHUNK_FLOATS // floats or 1)


class Survey:
    """Each copy counts with the same number of episodes, so that short ones are not favoured."""

    def __init__(self, spec: EnvSpec, names: Sequence[str], copies: int, episodes: int) -> None:
        self.spec, self.names, self.copies, self._episodes = spec, names, copies, episodes
        self.steps, self.seconds = 0, 0.0
        """What each copy has played."""
        self.longest = 0
        """The most steps of an episode, even of one that has not ended."""
        self.faults: list[str] = []
        self.chunks: list[Chunk] = []
        """The first, in which to look for a layout."""
        self.rewards_differ = False
        """Whether two living agents were ever paid differently. The dead often get 0."""
        self.rewards_shared = False
        """Whether several living agents were ever paid the same, other than 0."""
        self._team_was_paid = False
        self._ranges: dict[str, np.ndarray] = {}
        """[2, size]: the least and the greatest value of each entry of an image or a grid."""
        self.first_neighbours: np.ndarray | None = None
        """int [agent, slot] at the start of the first episode, where the task names them."""
        self._neighbours_seen = self._agents_seen = 0
        # The columns are the team's return, the length, the win, and each agent's return.
        columns, rounds = 3 + spec.num_agents * bool(spec.agent_rewards), -(-episodes // copies)
        self._running = np.zeros((copies, columns))
        self._totals = np.zeros((rounds, copies, columns))
        self._scores = np.full((rounds, copies, 2 * len(spec.metrics)), np.nan)
        self._finished = np.zeros(copies, int)

    def play(self, chunks: Iterable[Chunk], least_steps: int, most_steps: float) -> None:
        """Take in steps until all episodes have ended, or until a chunk has a fault."""
        for chunk in chunks:
            self.add(chunk)
            is_enough = self.is_complete and self.steps >= least_steps
            if self.faults or is_enough or self.steps >= most_steps:
                return

    @property
    def is_complete(self) -> bool:
        return bool((self._finished >= len(self._totals)).all())

    @property
    def totals(self) -> np.ndarray:
        """[column, episode]: the team's return, the length, the win, and each agent's return."""
        return np.concatenate(self._totals)[: self._episodes].T

    @property
    def scores(self) -> np.ndarray:
        """[column, episode] for the task's own metrics, with NaN where an episode has no value."""
        return np.concatenate(self._scores)[: self._episodes].T

    @property
    def mean_neighbours(self) -> float:
        """The number of neighbours that a living agent has, on average over all steps."""
        return self._neighbours_seen / (self._agents_seen or 1)

    @property
    def rewards_cancel(self) -> bool:
        """Whether one agent's gain was always the others' loss."""
        return self.rewards_differ and not self._team_was_paid and not self.faults

    def tables(self) -> dict[str, Any]:
        """The spec's `obs_is_table` and `state_is_table`."""
        spec, ranges = self.spec, {} if self.faults else self._ranges
        obs = "obs" in ranges and is_table(spec.obs_shape, *ranges["obs"])
        state = "state" in ranges and is_table(spec.state_shape, *ranges["state"])
        return {"obs_is_table": obs, "state_is_table": obs if self._stacks_views else state}

    def marker(self) -> int | None:
        """The spec's `obs_marker`, where the observations are boards."""
        views = np.concatenate([chunk.acted_on.agents for chunk in self.chunks])
        alive = np.concatenate([chunk.acted_on.alive for chunk in self.chunks]).astype(bool)
        return find_marker(self.spec.obs_shape, views, alive) if alive.any() else None

    @property
    def _stacks_views(self) -> bool:
        spec = self.spec
        return bool(spec.obs_shape) and spec.state_shape == (spec.num_agents, *spec.obs_shape)

    def add(self, chunk: Chunk) -> None:
        steps, alive = chunk.steps, np.asarray(chunk.acted_on.alive)
        with np.errstate(invalid="ignore"):  # Values that are not finite become faults.
            clock = self._add_to_episodes(chunk)
            if steps.agent_rewards is not None:
                self._add_rewards(np.asarray(steps.agent_rewards), alive)
            self.faults = _not_finite(chunk, clock, self.names)
            self.faults += _broken_rules(self.spec, chunk, clock)
        if self.steps < _KEPT_STEPS and self.steps * chunk.acted_on.agents[0].size < _KEPT_FLOATS:
            self.chunks.append(chunk)
        if self.spec.obs_shape and alive.any():
            self._widen("obs", np.asarray(chunk.acted_on.agents)[alive])
        if self.spec.state_shape and not self._stacks_views:
            self._widen("state", np.concatenate(chunk.acted_on.state))
        if steps.neighbours is not None:
            if not self.steps:
                self.first_neighbours = np.asarray(steps.neighbours[0, 0])
            self._neighbours_seen += int((steps.neighbours >= 0).sum(-1)[alive].sum())
            self._agents_seen += int(alive.sum())
        self.steps, self.seconds = self.steps + len(clock), self.seconds + chunk.seconds
        self.longest = max(self.longest, int(clock.max()))

    def _widen(self, name: str, values: np.ndarray) -> None:
        seen = np.concatenate([values, self._ranges.get(name, values[:1])])
        self._ranges[name] = np.stack([seen.min(0), seen.max(0)])

    def _add_to_episodes(self, chunk: Chunk) -> np.ndarray:
        """Returns int [time, env]: each step's number in its episode, from 1."""
        steps, outcome, clock = chunk.steps, chunk.steps.outcome, []
        done = np.asarray(outcome.terminated | outcome.truncated)
        gains = np.stack([outcome.reward, np.ones(done.shape), done & outcome.won], -1)
        if steps.agent_rewards is not None:
            gains = np.concatenate([gains, steps.agent_rewards], -1)
        for time, counts in enumerate(done & ~steps.aborted):
            self._running += gains[time]
            clock.append(self._running[:, 1].astype(int))
            kept = np.flatnonzero(counts & (self._finished < len(self._totals)))
            self._totals[self._finished[kept], kept] = self._running[kept]
            if chunk.scores is not None:
                self._scores[self._finished[kept], kept] = chunk.scores[time, kept]
            self._finished += counts
            self._running[done[time]] = 0
        return np.array(clock)

    def _add_rewards(self, rewards: np.ndarray, alive: np.ndarray) -> None:
        highest = np.where(alive, rewards, -np.inf).max(-1)
        lowest = np.where(alive, rewards, np.inf).min(-1)
        telling, equal = alive.sum(-1) > 1, np.isclose(highest, lowest, rtol=1e-6, atol=0)
        self.rewards_differ |= bool((telling & ~equal).any())
        self.rewards_shared |= bool((telling & equal & (highest != 0)).any())
        rounding = 1e-6 * np.abs(rewards).sum(-1)
        self._team_was_paid |= bool((np.abs(rewards.sum(-1)) > rounding).any())


def _not_finite(chunk: Chunk, clock: np.ndarray, names: Sequence[str]) -> list[str]:
    """The first value of each kind that is infinite or NaN."""
    obs, steps = chunk.acted_on, chunk.steps
    states = obs.state if not np.isfinite(obs.state).all() else steps.reached_state
    faults = []
    # What it is, its values [time, env, ...], whether it has entries, and if it precedes the step.
    for what, values, has_entries, is_before_step in (
        ("the observation of {agent}", obs.agents, True, True),
        ("the global state", states, True, states is obs.state),
        ("the reward of {agent}", steps.shaped_agent_rewards, False, False),
        ("the team's reward", steps.shaped_outcome.reward, False, False),
    ):
        if values is None or np.isfinite(values).all():
            continue
        place = np.unravel_index(np.isfinite(values).argmin(), values.shape)
        step = clock[place[:2]] - is_before_step
        what = what.format(agent=names[int(place[2])]) if "{agent}" in what else what
        value = f"entry {place[-1]} is {values[place]}" if has_entries else values[place]
        when = f"after step {step} of an episode" if step else "at the start of an episode"
        faults.append(f"{what} is not finite ({value}) {when}")
    return faults


def _broken_rules(spec: EnvSpec, chunk: Chunk, clock: np.ndarray) -> list[str]:
    obs, outcome = chunk.acted_on, chunk.steps.outcome
    real_obs = np.arange(spec.obs_size) < np.array(spec.obs_sizes)[:, None]
    real_actions = np.arange(spec.action_size) < np.array(spec.action_sizes)[:, None]
    goes_on = ~(outcome.terminated | outcome.truncated)
    both = outcome.terminated & outcome.truncated
    faults = {
        "an observation is not padded with zeros": obs.agents[..., ~real_obs].any(),
        "action_mask allows more than action_sizes": (obs.action_mask & ~real_actions).any(),
        "an agent has no available action": not obs.action_mask.any(-1).all(),
        "an episode goes on with no agent alive": not obs.alive.any(-1).all(),
        "a step is both terminated and truncated (a true end is only terminated)": both.any(),
        f"an episode outlasts max_steps ({spec.max_steps})": goes_on[clock >= spec.max_steps].any(),
        "an episode is won, but has_wins is False": outcome.won.any() and not spec.has_wins,
    }
    if spec.agent_rewards and chunk.steps.agent_rewards is not None:
        rewards, rule = np.asarray(chunk.steps.agent_rewards), spec.agent_rewards
        error = np.abs(team_reward_of(rewards, rule) - outcome.reward)
        rounding = 1e-4 * team_reward_of(np.abs(rewards), rule) + 1e-6
        faults[f"the team's reward is not the {rule} of the agents'"] = (error > rounding).any()
    if chunk.steps.neighbours is not None:
        neighbours, n = np.sort(chunk.steps.neighbours), spec.num_agents
        twice = (neighbours[..., 1:] == neighbours[..., :-1]) & (neighbours[..., 1:] >= 0)
        unknown = (neighbours < -1) | (neighbours >= n)
        faults |= {
            f"a neighbour is neither an agent, from 0 to {n - 1}, nor -1": unknown.any(),
            "an agent is its own neighbour": (neighbours == np.arange(n)[:, None]).any(),
            "an agent has the same neighbour twice": twice.any(),
        }
    return [fault for fault, found in faults.items() if found]
