"""A user's own environment with JaxMARL's API, and without its base class."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import make
from cora_envs.reading.random_play import play_randomly
from cora_envs.registry import require_trainable

make("mpe")  # It imports JaxMARL quietly.

from jaxmarl.environments import spaces  # noqa: E402

KEY = jax.random.PRNGKey(0)


class Walk:
    """It starts at an integer position, moves by 0.5 for 4 steps, and pays `wages` times that."""

    agents, max_steps = ("a", "b"), 4

    def __init__(self, wages=(1, 1), info=None):
        self.wages, self.info = wages, info or {}
        self.action_spaces = {"a": spaces.Discrete(2), "b": spaces.Discrete(3)}

    def reset(self, key):
        return self.obs(), {"x": jnp.int32(0), "last x": jnp.int32(0), "t": jnp.int32(0)}

    def obs(self):
        return {"a": jnp.zeros(1), "b": jnp.zeros(2)}

    def step_env(self, key, state, actions):
        state = {"x": state["x"] + 0.5, "last x": state["x"], "t": state["t"] + 1}
        rewards = {a: wage * state["x"] for a, wage in zip(self.agents, self.wages, strict=True)}
        return self.obs(), state, rewards, {"__all__": state["t"] >= self.max_steps}, self.info


def test_the_states_types_widen_to_hold_what_a_step_makes_of_them():
    env = make(Walk(), agent_rewards=False)
    state, rewards = env.reset(KEY), []
    for _ in range(4):
        state, outcome = env.step(KEY, state, jnp.zeros(2, int))
        rewards.append(outcome.reward)
    assert sum(rewards) == 5 and state.inner["last x"] == 1.5 and state.inner["t"].dtype == "int32"


@pytest.mark.parametrize(
    ("wages", "expected"), [((2, 2), None), ((1, 3), "mean"), ((0, 0), "mean")]
)
def test_a_trial_tells_whether_rewards_are_per_agent(wages, expected):
    assert make(Walk(wages)).spec.agent_rewards == expected


def test_rewards_shaping_neighbours_and_wins_are_passed_on():
    env = Walk((2, 6), {"shaped_reward": {"a": 1.0, "b": 0.0}, "battle_won": True})
    env.neighbours = lambda state: {"a": [1], "b": []}
    steps = play_randomly(make(env, team_reward="sum", shaped_reward=10), 1, 4)
    steps = jax.tree.map(lambda x: x[:, 0].tolist(), steps)
    assert steps.agent_rewards[:2] == [[1, 3], [2, 6]] and steps.outcome.reward[:2] == [4, 8]
    assert steps.agent_bonus == [[10, 0]] * 4 and steps.bonus == [10] * 4
    assert steps.neighbours[0] == [[1], [-1]]
    assert steps.outcome.won == [False, False, False, True]


@pytest.mark.parametrize("listed", [{"a": ["b"]}, {"a": [False, True], "b": [False, False]}])
def test_neighbours_may_be_names_or_a_matrix(listed):
    env = Walk((1, 3))
    env.neighbours = lambda state: listed
    assert play_randomly(make(env), 1, 1).neighbours.tolist() == [[[[1], [-1]]]]


def test_the_probe_finds_what_training_must_refuse():
    env = Walk((1, 3))
    env.neighbours = lambda state: {"a": [2]}
    with pytest.raises(ValueError, match="neither an agent"):
        require_trainable(make(env))


def test_options_that_can_have_no_effect_are_named(capsys):
    make(Walk(), max_steps=9, action_scale=2, shaped_reward=0.5, agent_rewards=False)
    said = capsys.readouterr().err
    assert "max_steps is 9" in said and "action_scale has" in said and "shaped_reward has" in said


def test_the_particles_rewards_and_bounds():
    assert make("mpe/simple_spread").spec.agent_rewards == "mean"
    assert make("mpe/simple_spread", agent_rewards="false").spec.agent_rewards is None
    spec = make("mpe/simple_speaker_listener", continuous=True).spec
    assert spec.agent_rewards is None and set(spec.action_high) == {1}
    assert np.reshape(spec.action_low, (2, 5)).tolist() == [[0, 0, 0, -1, -1], [0] * 5]
