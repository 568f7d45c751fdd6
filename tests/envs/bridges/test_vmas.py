import contextlib

import numpy as np
import pytest

from cora_envs import make
from cora_envs.adapters import vmas as bridge
from cora_envs.errors import UsageError
from cora_envs.reading.options import AdapterOptions
from tests.envs.bridges.driving import (
    assert_float32,
    assert_same,
    at,
    keys,
    player,
    random_actions,
    seed_stream,
)
from tests.extras import needs


@pytest.fixture(autouse=True)
def installed():
    needs("vmas", "vmas")


def world(scenario, max_steps, copies, arguments=None):
    return bridge.Vmas(scenario, arguments or {}, copies, AdapterOptions(max_steps=max_steps))


def restart(env, indices, seed):
    env.seed(seed)
    for index in indices:
        seen = env.reset_at(index)
    return np.stack(seen, 1)


def place(agent, position, copy):
    import torch

    with torch.inference_mode():
        agent.set_pos(torch.as_tensor(position).clone(), batch_index=copy)


def test_bridge_follows_the_bare_simulator_and_repeats():
    import torch
    import vmas

    # Both seeds share one process, and with it VMAS's generator.
    task = make("vmas/give_way", max_steps=6, workers=1)
    actions = random_actions(task.spec, 2, 14, 3)
    with contextlib.closing(task.open(3)) as batch:
        play = player(batch)
        played = play(keys(0, 1), actions)
        assert_same(played, play(keys(0, 1), actions))
    first, steps = at(played, 1)

    env = vmas.make_env("give_way", 3, max_steps=6, terminated_truncated=True)
    seeds = seed_stream(keys(1)[0], 0, 1)
    assert_float32(first.agents, restart(env, range(3), next(seeds)))
    for t, action in enumerate(actions[1]):
        seen, rewards, terminated, truncated, _ = env.step(list(torch.tensor(action / 2).unbind(1)))
        step, seen = at(steps, t), np.stack(seen, 1)
        assert_float32(step.reached_state, seen.reshape(3, -1))
        assert_float32(step.outcome.reward, rewards[0])  # Both agents get the same.
        assert_same(step.outcome[1:3], (terminated.numpy(), truncated.numpy()))
        if truncated.any():
            seen = restart(env, range(3), next(seeds))
        assert_float32(step.observation.agents, seen)
    assert steps.outcome.truncated.sum() == 6
    starts = np.concatenate([first.state, steps.observation.state[5], steps.observation.state[11]])
    assert len(np.unique(starts, axis=0)) == 9


def test_navigation_restarts_only_the_copy_that_arrived():
    simulator = world("navigation", 100, 2)
    assert (simulator.spec.obs_sizes, simulator.spec.action_sizes) == ((18,) * 4, (2,) * 4)
    simulator.reset(0)
    for agent in simulator._env.agents:
        place(agent, agent.goal.state.pos[1], copy=1)
    reached, result = simulator.step(np.zeros((2, 4, 2), np.float32))
    assert (result.terminated.tolist(), result.truncated.tolist()) == ([False, True], [False] * 2)
    following = simulator.next_episode(1)
    assert_same(following.agents[0], reached.agents[0])
    assert not np.array_equal(following.agents[1], reached.agents[1])


def test_the_team_reward_counts_a_collision_of_two_agents_in_four_by_half():
    simulator = world("multi_give_way", 200, 1)
    assert simulator.spec.obs_sizes == (7,) * 4
    simulator.reset(0)
    one, other = simulator._env.agents[:2]
    # Just touching: agents that overlap spring apart within the step.
    place(one, [1.0, 0], copy=0)
    place(other, [1 + 2 * one.shape.radius, 0], copy=0)
    _, result = simulator.step(np.zeros((1, 4, 2), np.float32))
    scenario = simulator._env.scenario
    penalties = [float(agent.agent_collision_rew) for agent in simulator._env.agents]
    assert penalties == pytest.approx([-0.1, -0.1, 0, 0])
    assert result.reward[0] == pytest.approx(float(scenario.pos_rew) - 0.05, abs=1e-5)
    assert result.agent_rewards[0] - float(scenario.pos_rew) == pytest.approx(penalties, abs=1e-5)


def test_any_scenario_takes_its_own_options_and_a_misspelt_one_is_refused():
    assert world("balance", 9, 1, {"n_agents": 5}).spec.num_agents == 5
    with pytest.raises(UsageError, match="n_agnets"):
        world("balance", 9, 1, {"n_agnets": 5})
    with pytest.raises(UsageError, match="not cooperative"):
        world("simple_tag", 9, 1)


def test_the_listed_scenarios_are_vmass():
    import vmas

    assert set(bridge.SCENARIOS) == {*vmas.scenarios, *vmas.mpe_scenarios, *vmas.debug_scenarios}


@pytest.mark.parametrize(("task", "per_agent"), [("navigation", True), ("give_way", False)])
def test_a_trial_agrees_with_what_is_known_of_the_rewards(task, per_agent, monkeypatch):
    assert bridge._HAS_AGENT_REWARDS[task] == per_agent
    monkeypatch.setattr(bridge, "_HAS_AGENT_REWARDS", {})
    simulator = world(task, 100, 1)
    simulator.probe(lambda: None)
    assert simulator.spec.agent_rewards == ("mean" if per_agent else None)


def test_a_scenario_draws_the_same_world_in_every_worker_and_its_wins_count():
    import torch
    from vmas.scenarios.dispersion import Scenario

    class Drawn(Scenario):
        def make_world(self, batch_dim, device, **arguments):
            self.drawn = np.random.random(), float(torch.rand(()))
            return super().make_world(batch_dim, device, **arguments)

        def info(self, agent):
            return {"battle_won": torch.arange(self.world.batch_dim) == 1}

    first = world(Drawn, 2, 2)
    first.probe(lambda: None)
    first.reset(5)
    wins = [first.step(np.zeros((2, 4, 2), np.float32))[1].won.tolist() for _ in range(2)]
    assert first.spec.has_wins and wins == [[False, False], [False, True]]
    assert first._env.scenario.drawn == world(Drawn, 2, 2)._env.scenario.drawn
