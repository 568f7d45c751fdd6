from dataclasses import replace

import jax.numpy as jnp
import pytest

from cora_envs import check_env, make
from cora_envs.registry import is_plain_task, require_trainable
from tests.envs.test_agent_rewards import Explicit
from tests.ppo.toy import Relay


def with_observation(**changes):
    class Broken(Relay):
        def observe(self, state):
            return super().observe(state)._replace(**changes)

    return Broken()


def with_outcome(**changes):
    class Broken(Relay):
        def step(self, key, state, actions):
            state, outcome = super().step(key, state, actions)
            return state, outcome._replace(**changes)

    return Broken()


def with_spec(**changes):
    class Broken(Relay):
        spec = replace(Relay().spec, **changes)

    return Broken()


def with_neighbours(rows):
    env = Relay()
    env.neighbours = lambda state: jnp.array(rows)
    return env


class Miscounted(Explicit):
    spec = replace(Explicit.spec, agent_rewards="mean")


class Branching(Relay):
    def step(self, key, state, actions):
        return super().step(key, state if state[0] < 3 else self.reset(key), actions)


class Drifting(Relay):
    def step(self, key, state, actions):
        (clock, short), outcome = super().step(key, state, actions)
        return (clock / 1, short), outcome


@pytest.mark.parametrize(
    ("env", "said"),
    [
        (object(), "no `observe`"),
        (with_spec(obs_sizes=((5, 5, 2),) * 3), r"is float32\[3, 3\], not float32\[3, 50\]"),
        (with_spec(obs_sizes=((5, 5), (3, 3), (3, 3))), "different shapes"),
        (with_spec(obs_sizes=((2, 2, 2, 2),) * 3), "an image has 2 or 3 axes"),
        (with_spec(state_size=(2, "two")), "needs a size or a shape"),
        (with_spec(action_sizes=4), "action_sizes is 4, not a tuple"),
        (with_spec(agent_rewards=True), 'not "mean", "sum" or None'),
        (with_neighbours([[1, 1], [1, -1], [3, 0]]), "(?s)nor -1.*its own neighbour.*twice"),
        (Miscounted(), "not the mean of the agents'"),
        (Branching(), "step fails under jit"),
        (Drifting(), "changes the state's types.*must come from reset"),
        (with_observation(state=jnp.zeros(3)), r"state is float32\[3\], not float32\[2\]"),
        (with_observation(state=jnp.full(2, jnp.nan)), "state is not finite"),
        (with_observation(agents=jnp.ones((3, 3))), "padded with zeros"),
        (with_observation(action_mask=jnp.zeros((3, 4), bool)), "no available action"),
        (with_observation(action_mask=jnp.ones((3, 4), bool)), "more than action_sizes"),
        (
            with_outcome(reward=jnp.ones(2)),
            r"reward is float32\[2\], not float32\[\] or float32\[3\]",
        ),
        (with_outcome(reward=jnp.ones(3, int)), r"reward is int32\[3\], not float32\[3\]$"),
        (with_outcome(terminated=jnp.ones(3, bool)), "an agent that is out belongs in `alive`"),
        (with_outcome(terminated=jnp.array(True), truncated=jnp.array(True)), "both"),
    ],
)
def test_each_fault_is_named_and_stops_training(env, said):
    with pytest.raises(ValueError, match=said):
        require_trainable(make(env))


def test_check_env_plays_too():
    with pytest.raises(ValueError, match="no available action"):
        check_env(with_observation(action_mask=jnp.zeros((3, 4), bool)))


@pytest.mark.parametrize(
    ("name", "options", "is_plain"),
    [
        ("smax/3m", {"tuned": "false"}, True),
        ("vmas/balance", {"n_agents": "4", "max_steps": "9"}, True),
        ("gym/Foraging-8x8-2p-3f-v3", {}, True),
        ("smax", {}, False),
        (" smax/3m", {}, False),
        ("smax/3m", {"path": "x"}, False),
        ("vmas/road_traffic", {"map_file_path": "x"}, False),
        ("jaxmarl/jaxnav", {"map_params": "{}"}, False),
        ("vmas/module:Scenario", {}, False),
        ("gym/module:Game-v0", {}, False),
        ("pettingzoo/mpe2.simple_spread_v4", {}, False),
        ("module:factory", {}, False),
    ],
)
def test_only_built_in_tasks_with_declared_options_are_plain(name, options, is_plain):
    assert is_plain_task(name, options) == is_plain
