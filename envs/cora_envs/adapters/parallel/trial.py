"""What a short spell of seeded random play shows of one copy of an environment."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from cora_envs.common.rewards import RewardTrial
from cora_envs.workers.simulator import Result, Simulator, View, random_actions

_REPLAYED_STEPS = 10


class Findings(NamedTuple):
    length: int | None
    """That of the first episode, or None if it did not end."""
    rewards: RewardTrial


def play(simulator: Simulator, most_steps: int, heartbeat: Callable[[], None]) -> Findings:
    """One episode of at most `most_steps`, and more if it is too short to show what is rare."""
    rewards, length, played, seed = RewardTrial(), None, 0, 0
    while seed == 0 or played < RewardTrial.STEPS:
        most = most_steps if seed == 0 else RewardTrial.STEPS - played
        for acted_on, result in islice(_episode(simulator, seed, seed, heartbeat), most):
            played += 1
            rewards.add(np.asarray(result.agent_rewards), np.asarray(acted_on.alive))
            if seed == 0 and (result.terminated or result.truncated):
                length = played
        seed += 1
    return Findings(length, rewards)


def seed_notices(
    simulator: Simulator, generator_states: Callable[[], set[str]], heartbeat: Callable[[], None]
) -> tuple[str, ...]:
    """A warning if the seed does not decide an episode, or if the environment overrides it."""
    first, again, other = (_opening(simulator, seed, heartbeat) for seed in (0, 0, 1))
    if first != again:
        return (
            "The same seed and actions gave two different episodes. If it draws from a source "
            "that the seed of `reset` does not reach, such as the clock, runs will not repeat.",
        )
    if first != other:
        return ()
    states = []
    for seed in (0, 1):
        simulator.reset(seed)
        states.append(generator_states())
    if states[0].isdisjoint(states[1]):  # It is simply deterministic.
        return ()
    return (
        "Its `reset` gives a generator a fixed seed in place of the seed that it is passed, so "
        "all copies and all seeds play the same episode.",
    )


def _episode(
    simulator: Simulator, seed: int, action_seed: int, heartbeat: Callable[[], None]
) -> Iterator[tuple[View, Result]]:
    """Each step's result, with the view that it acted on."""
    rng, view = np.random.default_rng(action_seed), simulator.reset(seed)
    while True:
        heartbeat()
        next_view, result = simulator.step(random_actions(rng, simulator.spec, view.action_mask))
        yield view, result
        if result.terminated or result.truncated:
            return
        view = next_view


def _opening(simulator: Simulator, seed: int, heartbeat: Callable[[], None]) -> list[bytes]:
    """The observations and rewards of an episode's first steps."""
    steps = islice(_episode(simulator, seed, 0, heartbeat), _REPLAYED_STEPS)
    return [np.append(view.agents, result.agent_rewards).tobytes() for view, result in steps]
