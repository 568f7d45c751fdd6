"""Rewards for each agent, and neighbours, from a user's own JAX environment to the batch."""

import copy
import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import EnvSpec, Observation, Outcome, make
from cora_envs.reading.random_play import play_randomly

KEY = jax.random.PRNGKey(0)
ACTIONS = jnp.zeros(3, jnp.int32)
NO = np.False_


class Ring:
    """At step t, agent i sees t + i and earns (t + 1) i. Its neighbour changes at each step."""

    spec = EnvSpec((1, 1, 1), (2, 2, 2), 1, max_steps=2)

    def reset(self, key):
        return jnp.int32(0)

    def step(self, key, state, actions):
        return state + 1, Outcome((state + 1) * jnp.arange(3.0), NO, NO, NO)

    def observe(self, state):
        obs = state + jnp.arange(3.0)[:, None]
        return Observation(obs, obs[0], jnp.ones((3, 2), bool), jnp.ones(3, bool))

    def neighbours(self, state):
        return jnp.stack([(jnp.arange(3) + state + 1) % 3, jnp.full(3, -1)], -1)


class Summed(Ring):
    spec = replace(Ring.spec, agent_rewards="sum")

    def training_bonus(self, state):
        return jnp.float32(6)


class Explicit(Summed):
    def step(self, key, state, actions):
        return self.step_agents(key, state, actions)[:2]

    def step_agents(self, key, state, actions):
        state, outcome = super().step(key, state, actions)
        return state, outcome._replace(reward=outcome.reward.sum()), outcome.reward

    def training_bonus(self, state):
        return jnp.array([0.0, 0.0, 6.0])


def test_a_vector_reward_reaches_the_batch_with_the_neighbours_and_the_last_observations():
    env = make(Ring())
    assert (env.spec.agent_rewards, env.spec.neighbours) == ("mean", 2)
    assert env.step(KEY, env.reset(KEY), ACTIONS)[1].reward.tolist() == 1
    steps = jax.tree.map(lambda x: x[:, 0].tolist(), play_randomly(env, 2, 3))
    assert steps.agent_rewards == [[0, 1, 2], [0, 2, 4], [0, 1, 2]]
    assert steps.outcome.reward == [1, 2, 1]
    assert steps.neighbours[:2] == [[[1, -1], [2, -1], [0, -1]], [[2, -1], [0, -1], [1, -1]]]
    assert steps.neighbours[2] == steps.neighbours[0]
    assert steps.reached_obs[1] == [[2], [3], [4]]
    assert steps.observation.agents[1] == [[0], [1], [2]]
    assert steps.bonus is None and steps.agent_bonus is None


@pytest.mark.parametrize(("kind", "shaped"), [(Summed, [2, 3, 4]), (Explicit, [0, 1, 8])])
def test_the_agents_shaped_rewards_add_up_to_the_teams(kind, shaped):
    steps = play_randomly(make(kind()), 1, 1)
    assert steps.outcome.reward.item() == 3
    assert steps.shaped_outcome.reward.item() == 9
    assert steps.shaped_agent_rewards.ravel().tolist() == shaped


def test_a_step_that_overrides_is_never_skipped(capsys):
    class Doubled(Explicit):
        def step(self, key, state, actions):
            state, outcome = super().step(key, state, actions)
            return state, outcome._replace(reward=2 * outcome.reward)

    steps = play_randomly(make(Doubled()), 1, 1)
    assert steps.outcome.reward.item() == 6 and steps.agent_rewards is None
    assert "only the team's reward" in capsys.readouterr().err


def test_a_completed_environment_can_be_made_again_and_copied():
    env = make(Ring())
    assert make(env) is env
    assert pickle.loads(pickle.dumps(env)).spec == copy.copy(env).spec == env.spec


def test_neighbours_of_the_wrong_shape_are_named(capsys):
    class Flat(Ring):
        def neighbours(self, state):
            return jnp.arange(3)

    assert make(Flat()).spec.neighbours == 0
    assert "neighbours gives int32[3], not int32[3, k]" in capsys.readouterr().err
    Flat.spec = replace(Ring.spec, neighbours=2)
    with pytest.raises(ValueError, match=r"not int32\[3, 2\]"):
        make(Flat())
