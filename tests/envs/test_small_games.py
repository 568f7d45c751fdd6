"""One table of small games, each with a known result, through every adapter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import make
from cora_envs.adapters import gym, pettingzoo, vmas
from cora_envs.errors import UsageError
from cora_envs.reading.options import AdapterOptions
from cora_envs.reading.random_play import play_randomly
from cora_envs.registry import require_trainable
from tests.envs.bridges.parallel.probing import episode, probed
from tests.envs.jaxmarl.test_own_jaxmarl import spaces as jaxmarl_spaces
from tests.extras import needs
from tests.tiny import slow

needs("pettingzoo", "pettingzoo")

from gymnasium import spaces  # noqa: E402

NAMES, LIMIT, NEVER = ("a", "b"), 4, 9


class Game(NamedTuple):
    """Two agents whose actions change nothing, and a step limit of 4."""

    wages: tuple = (5, 5)
    """What each earns at every step that it takes."""
    leaves_at: tuple = (NEVER, NEVER)
    """The step at which each is out by the game's own rules."""
    win_key: str = ""
    wins: tuple = (False, False)
    """What each reports under that key on its own last step."""

    def told(self, t, xp=np):
        """At step t: the rewards, who is out, and who reports a win."""
        leaves_at = xp.array(self.leaves_at)
        rewards = xp.where(t <= leaves_at, xp.array(self.wages, "f4"), 0)
        return rewards, t >= leaves_at, (t == leaves_at) & xp.array(self.wins)


class Result(NamedTuple):
    team_return: float
    steps: int
    is_time_out: bool
    has_agent_rewards: bool = False
    won: bool = False


GAMES = {
    "copies of one reward count once": (Game(), {}, Result(20, 4, True)),
    "copies added up on request": (Game(), {"team_reward": "sum"}, Result(40, 4, True)),
    "own rewards": (Game((1, 3)), {"team_reward": "mean"}, Result(8, 4, True, True)),
    "own rewards hidden": (
        Game((1, 3)),
        {"team_reward": "sum", "agent_rewards": False},
        Result(16, 4, True),
    ),
    "a true end": (Game(leaves_at=(2, 2)), {}, Result(10, 2, False)),
    "a true end at the limit": (Game(leaves_at=(4, 4)), {}, Result(20, 4, False)),
    "cut short": (Game(), {"max_steps": 3}, Result(15, 3, True)),
    "one wins for all": (
        Game(leaves_at=(2, 2), win_key="won", wins=(False, True)),
        {},
        Result(10, 2, False, won=True),
    ),
    "an early leaver fails": (
        Game(leaves_at=(1, 3), win_key="is_success", wins=(False, True)),
        {"team_reward": "mean"},
        Result(10, 3, False),
    ),
    "an early leaver succeeds": (
        Game(leaves_at=(1, 3), win_key="is_success", wins=(True, True)),
        {"team_reward": "mean"},
        Result(10, 3, False, won=True),
    ),
    "opponents as one team": (Game((1, -1)), {"one_team": True}, Result(0, 4, True, True)),
}


class InJaxMarl:
    """It starts its clock as an integer and adds floats, and its dones know no time-out."""

    agents, max_steps = NAMES, LIMIT

    def __init__(self, game):
        self.game, self.action_spaces = game, dict.fromkeys(NAMES, jaxmarl_spaces.Discrete(2))

    def reset(self, key):
        return dict.fromkeys(NAMES, jnp.zeros(1)), jnp.int32(0)

    def step_env(self, key, half, actions):
        t = 2 * half + 1
        rewards, out, wins = self.game.told(t, jnp)
        dones = by_name(out) | {"__all__": out.all() | (t >= self.max_steps)}
        info = {self.game.win_key: by_name(wins)} if self.game.win_key else {}
        return self.reset(key)[0], half + 0.5, by_name(rewards), dones, info


def in_jumanji(game):
    needs("jumanji", "jumanji")
    from jumanji import Environment, specs, types

    class InJumanji(Environment):
        """As `InJaxMarl`, and it calls its time-out a termination."""

        num_agents, time_limit = 2, LIMIT
        observation_spec = specs.Array((1,), float)
        action_spec = specs.MultiDiscreteArray(jnp.array([2, 2]))

        def reset(self, key):
            return jnp.int32(0), types.restart(jnp.zeros(1), shape=(2,))

        def step(self, half, actions):
            t = 2 * half + 1
            rewards, out, wins = game.told(t, jnp)
            extras = {game.win_key: wins} if game.win_key else {}
            return half + 0.5, jax.lax.cond(
                out.all() | (t >= self.time_limit),
                lambda: types.termination(rewards, jnp.zeros(1), extras, shape=(2,)),
                lambda: types.transition(rewards, jnp.zeros(1), 1.0 - out, extras, shape=(2,)),
            )

    return InJumanji()


class InParallel:
    possible_agents, max_cycles = NAMES, LIMIT

    def __init__(self, game):
        self.game = game
        self.action_spaces = self.observation_spaces = dict.fromkeys(NAMES, spaces.Discrete(2))

    def reset(self, seed):
        self.t, self.agents = 0, list(NAMES)
        return dict.fromkeys(NAMES, 0), {}

    def step(self, actions):
        self.t += 1
        rewards, out, wins = map(by_name, self.game.told(self.t))
        late = {name: self.t >= LIMIT and not out[name] for name in NAMES}
        key = self.game.win_key
        infos = {name: {key: wins[name]} for name in self.agents if key and out[name]}
        self.agents = [name for name in NAMES if not (out[name] or late[name])]
        return dict.fromkeys(NAMES, 0), rewards, out, late, infos


class InTurns:
    """An AEC environment that pays only through `last()`."""

    possible_agents, metadata = NAMES, {"is_parallelizable": True}

    def __init__(self, game):
        self.inner = InParallel(game)
        self.action_spaces = self.observation_spaces = self.inner.action_spaces

    def reset(self, seed):
        self.inner.reset(seed)
        self.agents, self.agent_selection, self.infos = list(NAMES), "a", {}
        self.rewards, self._cumulative_rewards = by_name([0, 0]), by_name([0, 0])
        self.terminations = self.truncations = by_name([False, False])

    def observe(self, agent):
        return 0

    def last(self):
        return 0, self._cumulative_rewards[self.agent_selection]

    def step(self, action):
        mover = self.agent_selection
        self._cumulative_rewards[mover] = 0
        if action is None:
            self.agents.remove(mover)
        elif mover == "b":
            _, paid, self.terminations, self.truncations, self.infos = self.inner.step({})
            self._cumulative_rewards = paid
        self.agent_selection = "b" if mover == "a" else self.agents[0]


class InGym:
    action_space = observation_space = spaces.Tuple([spaces.Discrete(2)] * 2)

    def __init__(self, game):
        self.inner = InParallel(game)

    def reset(self, seed):
        self.inner.reset(seed)
        return (0, 0), {}

    def step(self, actions):
        *told, infos = self.inner.step({})
        return *(list(each.values()) for each in told), [infos.get(name, {}) for name in NAMES]


def in_vmas(game, options):
    needs("vmas", "vmas")
    import torch
    from vmas.simulator.core import Agent, World
    from vmas.simulator.scenario import BaseScenario

    class InVmas(BaseScenario):
        def make_world(self, batch_dim, device):
            world, self.t = World(batch_dim, device), np.zeros((batch_dim, 1))
            for name in NAMES:
                world.add_agent(Agent(name))
            return world

        def reset_world_at(self, env_index):
            self.t[env_index] = 0

        def post_step(self):
            self.t += 1

        def told(self, part, agent):
            return torch.as_tensor(game.told(self.t)[part][:, NAMES.index(agent.name)])

        def observation(self, agent):
            return agent.state.vel

        def reward(self, agent):
            return self.told(0, agent)

        def done(self):
            return torch.as_tensor(game.told(self.t)[1].all(1))

        def info(self, agent):
            return {game.win_key: self.told(2, agent)} if game.win_key else {}

    simulator = vmas.Vmas(InVmas, {}, 1, AdapterOptions(**{"max_steps": LIMIT} | options))
    simulator.probe(lambda: None)
    return simulator


def by_name(values):
    return dict(zip(NAMES, values, strict=True))


ADAPTERS = {
    "jaxmarl": lambda game, options: make(InJaxMarl(game), **options),
    "jumanji": lambda game, options: make(in_jumanji(game), **options),
    "parallel": lambda game, options: probed(InParallel(game), pettingzoo, **options),
    "aec": lambda game, options: probed(InTurns(game), pettingzoo, **options),
    "gym": lambda game, options: probed(InGym(game), gym, **options),
    "vmas": in_vmas,
}
EVERY_ADAPTER = pytest.mark.parametrize(
    "adapter", ["parallel", "aec", "gym", *map(slow, ("jaxmarl", "jumanji", "vmas"))]
)


@EVERY_ADAPTER
@pytest.mark.parametrize("name", GAMES)
def test_a_game_has_its_known_result(name, adapter):
    game, options, expected = GAMES[name]
    if adapter == "vmas" and len(set(game.leaves_at)) > 1:
        pytest.skip("No agent leaves a VMAS world before the others.")
    env = ADAPTERS[adapter](game, options)
    if adapter in ("jaxmarl", "jumanji"):
        outcomes = np.stack(play_randomly(env, 1, LIMIT).outcome, -1)[:, 0]
    else:
        idle = np.zeros((1, 2, 2), "f4") if adapter == "vmas" else [0, 0]
        outcomes = np.array([np.ravel(result[:4]) for result in episode(env, idle)[1]], float)
    last = outcomes[:, 1:3].any(1).argmax()
    _, terminated, _, won = outcomes[last]
    total, per_agent = outcomes[: last + 1, 0].sum(), bool(env.spec.agent_rewards)
    assert Result(total, last + 1, not terminated, per_agent, won) == expected


@EVERY_ADAPTER
def test_opposing_sides_are_refused(adapter):
    with pytest.raises(UsageError, match=r"not cooperative: .* cancel.*one_team=true"):
        ADAPTERS[adapter](Game((1, -1)), {})


def test_agents_that_are_called_adversaries_are_refused():
    needs("mpe2", "pettingzoo")
    from mpe2 import simple_tag_v4

    with pytest.raises(UsageError, match="adversary_2 play against the rest"):
        probed(simple_tag_v4.parallel_env)


def test_opposing_sides_in_our_own_protocol_are_refused_unless_its_spec_joins_them():
    from tests.envs.test_agent_rewards import Ring, Summed

    def opposed(kind):
        class Opposed(kind):
            def step(self, key, state, actions):
                state, outcome = super().step(key, state, actions)
                return state, outcome._replace(reward=outcome.reward - outcome.reward.mean())

        return make(Opposed())

    with pytest.raises(UsageError, match="not cooperative"):
        require_trainable(opposed(Ring))
    require_trainable(opposed(Summed))
