"""What random play shows of an environment: its returns, its speed and its faults."""

import contextlib
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from cora_envs.batch import open_batch
from cora_envs.common.rewards import team_reward_of
from cora_envs.protocol import BatchStep, Env, EnvSpec, HostEnv
from cora_envs.reading.description import agent_names
from cora_envs.reading.random_play import RandomChunk, random_chunks
from cora_envs.tally import MetricTally

_MAX_COPIES, _MAX_SIMULATORS = 64, 8
_CHUNK_STEPS = 50
_CHUNK_FLOATS = 2**24


class Survey(NamedTuple):
    returns: np.ndarray
    """[episode], as are the next two."""
    lengths: np.ndarray
    won: np.ndarray
    copies: int
    steps_per_second: float
    faults: list[str]
    """Play stops after the first chunk of steps that has any."""
    agent_returns: np.ndarray | None = None
    """[episode, agent], where rewards are per agent."""
    neighbours: np.ndarray | None = None
    """int [agent, slot] at the start of the first episode, where the task names them."""
    mean_neighbours: float = 0.0
    """The number of neighbours that a living agent has, on average over all steps."""
    metrics: np.ndarray | None = None
    """[episode, column] for the task's own metrics, with NaN where an episode has no value."""


def survey(env: Env | HostEnv, episodes: int, least_steps: int = 1) -> Survey:
    """Each copy plays the same number of episodes, so that short ones are not favoured."""
    spec, names = env.spec, agent_names(env)
    rounds = math.ceil(episodes / (_MAX_SIMULATORS if isinstance(env, HostEnv) else _MAX_COPIES))
    copies = math.ceil(episodes / rounds)
    floats = copies * 2 * (spec.num_agents * spec.obs_size + spec.state_size)
    steps = min(_CHUNK_STEPS, max(spec.max_steps, least_steps), _CHUNK_FLOATS // floats or 1)
    totals = _EpisodeTotals(spec, rounds, copies)
    played, seconds, first_neighbours, neighbour_counts = 0, 0.0, None, []
    with contextlib.closing(open_batch(env, copies)) as envs:
        for chunk in random_chunks(envs, steps):
            clock = totals.add(chunk.steps)
            if (neighbours := chunk.steps.neighbours) is not None:
                first_neighbours = first_neighbours if played else np.asarray(neighbours[0, 0])
                neighbour_counts.append(np.asarray((neighbours >= 0).sum(-1)[chunk.acted_on.alive]))
            played, seconds = played + steps, seconds + chunk.seconds
            faults = _not_finite(chunk, clock, names) + _broken_rules(spec, chunk, clock)
            if faults or (played >= least_steps and (totals.finished >= rounds).all()):
                break
    returns, lengths, won, *agent_returns = totals.episodes.reshape(rounds * copies, -1)[
        :episodes
    ].T
    counts = np.concatenate(neighbour_counts or [np.zeros(0)])
    return Survey(
        returns=returns,
        lengths=lengths,
        won=won,
        copies=copies,
        steps_per_second=played * copies / seconds,
        faults=faults,
        agent_returns=np.stack(agent_returns, -1) if agent_returns else None,
        neighbours=first_neighbours,
        mean_neighbours=float(counts.mean()) if counts.size else 0.0,
        metrics=np.concatenate(totals.metrics)[:episodes] if spec.metrics else None,
    )


class _EpisodeTotals:
    """For each episode: the team's return, the length, the win, and then each agent's return."""

    def __init__(self, spec: EnvSpec, rounds: int, copies: int) -> None:
        agents = spec.num_agents if spec.agent_rewards else 0
        self.metrics = np.full((rounds, copies, 2 * len(spec.metrics)), np.nan)
        self._tally = MetricTally.empty(spec, copies)
        self.episodes = np.zeros((rounds, copies, 3 + agents))
        self.finished = np.zeros(copies, int)
        self._running = np.zeros((copies, 3 + agents))

    def add(self, steps: BatchStep) -> np.ndarray:
        """Returns int [time, env]: each step's number in its episode, from 1."""
        outcome, clock = steps.outcome, []
        done = np.asarray(outcome.terminated | outcome.truncated)
        gains = np.stack([outcome.reward, np.ones(done.shape), done & outcome.won], -1)
        if steps.agent_rewards is not None:
            gains = np.concatenate([gains, steps.agent_rewards], -1)
        scores = np.zeros((*done.shape, 0))
        if self._tally is not None:
            self._tally, scores = jax.device_get(_tallied(self._tally, steps.metrics, done))
        for gain, ended, aborted, score in zip(gains, done, steps.aborted, scores, strict=True):
            with np.errstate(invalid="ignore"):
                self._running += gain
            clock.append(self._running[:, 1].astype(int))
            counts = ended & ~aborted
            kept = np.flatnonzero(counts & (self.finished < len(self.episodes)))
            self.episodes[self.finished[kept], kept] = self._running[kept]
            self.metrics[self.finished[kept], kept] = score[kept]
            self.finished += counts
            self._running[ended] = 0
        return np.array(clock)


@jax.jit
def _tallied(tally: MetricTally, metrics: Array, ended: Array) -> tuple[MetricTally, Array]:
    return jax.lax.scan(lambda tally, step: tally.add(*step), tally, (metrics, ended))


def _not_finite(chunk: RandomChunk, clock: np.ndarray, names: list[str]) -> list[str]:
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
        what = what.format(agent=names[place[2]]) if "{agent}" in what else what
        value = f"entry {place[-1]} is {values[place]}" if has_entries else values[place]
        when = f"after step {step} of an episode" if step else "at the start of an episode"
        faults.append(f"{what} is not finite ({value}) {when}")
    return faults


def _broken_rules(spec: EnvSpec, chunk: RandomChunk, clock: np.ndarray) -> list[str]:
    obs, outcome = chunk.acted_on, chunk.steps.outcome
    real_obs = np.arange(spec.obs_size) < np.array(spec.obs_sizes)[:, None]
    real_actions = np.arange(spec.action_size) < np.array(spec.action_sizes)[:, None]
    goes_on = ~(outcome.terminated | outcome.truncated)
    faults = {
        "an observation is not padded with zeros": obs.agents[..., ~real_obs].any(),
        "action_mask allows more than action_sizes": (obs.action_mask & ~real_actions).any(),
        "an agent has no available action": not obs.action_mask.any(-1).all(),
        "an episode goes on with no agent alive": not obs.alive.any(-1).all(),
        "a step is both terminated and truncated": (outcome.terminated & outcome.truncated).any(),
        f"an episode outlasts max_steps ({spec.max_steps})": goes_on[clock >= spec.max_steps].any(),
        "an episode is won, but has_wins is False": outcome.won.any() and not spec.has_wins,
    }
    if spec.agent_rewards and chunk.steps.agent_rewards is not None:
        rewards, rule = np.asarray(chunk.steps.agent_rewards), spec.agent_rewards
        with np.errstate(invalid="ignore"):
            error = np.abs(team_reward_of(rewards, rule) - outcome.reward)
        rounding = 1e-4 * team_reward_of(np.abs(rewards), rule) + 1e-6
        faults[f"the team's reward is not the {rule} of the agents'"] = (error > rounding).any()
    if chunk.steps.neighbours is not None:
        neighbours, n = np.sort(chunk.steps.neighbours), spec.num_agents
        twice = (neighbours[..., 1:] == neighbours[..., :-1]) & (neighbours[..., 1:] >= 0)
        faults |= {
            "a neighbour is neither an agent nor -1": ((neighbours < -1) | (neighbours >= n)).any(),
            "an agent is its own neighbour": (neighbours == np.arange(n)[:, None]).any(),
            "an agent has the same neighbour twice": twice.any(),
        }
    return [fault for fault, found in faults.items() if found]
