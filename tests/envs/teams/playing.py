"""Random play, as plain NumPy transitions that a test can hold against its own rules."""

from typing import Any, NamedTuple

import jax
import numpy as np

from cora_envs.reading.random_play import random_actions


class Transition(NamedTuple):
    before: Any
    observation: Any
    neighbours: Any
    actions: Any
    after: Any
    outcome: Any
    rewards: Any


def transitions(env, steps, policy=None, start=lambda state: state, seed=0):
    def step(state, key):
        policy_key, step_key = jax.random.split(key)
        observation = env.observe(state)
        if policy is None:
            actions = random_actions(policy_key, env.spec, observation.action_mask)
        else:
            actions = policy(env, policy_key, state)
        neighbours = env.neighbours(state) if env.spec.neighbours else None
        after, outcome, rewards = env.step_agents(step_key, state, actions)
        return after, Transition(state, observation, neighbours, actions, after, outcome, rewards)

    def play(key):
        keys = jax.random.split(key, steps + 1)
        return jax.lax.scan(step, start(env.reset(keys[0])), keys[1:])[1]

    played = jax.device_get(jax.jit(play)(jax.random.PRNGKey(seed)))
    return [jax.tree.map(lambda x, t=t: x[t], played) for t in range(steps)]


def score(env, policy):
    return sum(each.outcome.reward for each in transitions(env, env.spec.max_steps, policy))


def assert_frames_show_states(env, steps=4):
    played = transitions(env, steps)
    frames = env.draw(jax.tree.map(lambda *x: np.stack(x), *(each.before for each in played)))
    assert len(frames) == steps and frames[0].dtype == np.uint8 and frames[0].shape == (400, 400, 3)
    below_caption = slice(40, None)
    assert (frames[0][below_caption] != frames[-1][below_caption]).any(-1).sum() > 200
