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
from cora_envs.registry import build, require_trainable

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


def with_neighbours(method, agents=4):
    class Row(Ring):
        spec = EnvSpec((1,) * agents, (2,) * agents, 1, max_steps=2)
        neighbours = staticmethod(method)

        def step(self, key, state, actions):
            return state + 1, Outcome(jnp.arange(agents, dtype="f4"), NO, NO, NO)

        def observe(self, state):
            everyone = jnp.ones((agents, 2), bool)
            return Observation(jnp.zeros((agents, 1)), jnp.zeros(1), everyone, everyone[:, 0])

    return Row()


STREET = np.eye(4, k=1) + np.eye(4, k=-1)
BESIDE = [[1], [0, 2], [1, 3], [2]]


@pytest.mark.parametrize(
    ("method", "slots"),
    [
        (lambda state: STREET.astype(int), 2),
        (lambda state: jnp.asarray(STREET + np.eye(4)) > 0, 2),
        (lambda state: STREET * (state >= 0), 4),
        (lambda state: [[1, -1, -1, -1], [0, 2, -1, -1], [1, 3, -1, -1], [2, -1, -1, -1]], 4),
    ],
    ids=["whole numbers", "flags with a diagonal", "floats that may change", "square indices"],
)
def test_an_adjacency_matrix_and_indices_are_each_read_as_what_they_are(method, slots):
    found = play_randomly(make(with_neighbours(method)), 1, 1).neighbours[0, 0]
    assert [row[row >= 0].tolist() for row in found] == BESIDE and found.shape == (4, slots)


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (np.arange(4), r"neighbours gives int32\[4\], not int32\[4, k\]"),
        (np.ones((4, 2), bool), "or an adjacency matrix"),
        ([[2], [3], [4], [1]], "neither an agent, from 0 to 3, nor -1"),
        (STREET / 2, "neither an agent"),
    ],
    ids=["flat", "flags that are no matrix", "counted from 1", "weights"],
)
def test_training_refuses_neighbours_that_are_wrong(rows, said):
    with pytest.raises(ValueError, match=said):
        require_trainable(make(with_neighbours(lambda state: rows)))


def test_a_helper_that_only_shares_the_name_is_no_neighbours_unless_the_spec_counts_them(capsys):
    env = with_neighbours(lambda row, column: [row + 1, column])
    assert make(env).spec.neighbours == 0 and "is not used" in capsys.readouterr().err
    env.spec = replace(env.spec, neighbours=2)
    with pytest.raises(ValueError, match="neighbours fails"):
        make(env)


def test_a_stored_run_keeps_the_slots_that_it_had():
    env = with_neighbours(lambda state: STREET.astype(int))
    for slots in (0, 4):
        assert build(env, {}, earlier={"own": {"neighbour_slots": slots}}).spec.neighbours == slots
