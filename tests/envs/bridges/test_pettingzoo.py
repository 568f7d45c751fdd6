import importlib
import json

import numpy as np
import pytest

from cora_envs import make
from cora_envs.errors import UsageError
from tests.envs.bridges.driving import (
    assert_float32,
    at,
    keys,
    play,
    random_actions,
    seed_stream,
)
from tests.extras import needs

LEAKY = "tests.envs.bridges.leaky_env"


@pytest.fixture(autouse=True)
def installed():
    needs("mpe2", "pettingzoo")


@pytest.mark.parametrize(
    ("module", "kwargs", "obs_sizes", "action_sizes"),
    [
        ("mpe2.simple_spread_v4", {}, (18,) * 3, (5,) * 3),
        ("mpe2.simple_speaker_listener_v4", {"continuous_actions": True}, (3, 11), (3, 5)),
    ],
)
def test_bridge_follows_the_bare_simulator(module, kwargs, obs_sizes, action_sizes):
    task = make(f"pettingzoo/{module}", kwargs=json.dumps(kwargs), workers=1)
    spec = task.spec
    assert (spec.obs_sizes, spec.action_sizes, spec.max_steps) == (obs_sizes, action_sizes, 25)
    actions = random_actions(spec, 2, 30, 2)
    first, steps = at(play(task, keys(0, 1), actions), 1)
    assert first.action_mask[0].sum(1).tolist() == list(action_sizes)

    env = importlib.import_module(module).parallel_env(**kwargs)
    seeds = seed_stream(keys(1)[0], 0, 2)
    env.reset(seed=next(seeds))
    for t, joint in enumerate(actions[1, :, 0]):
        if spec.continuous:
            joint = [0.5 + row[:size] / 2 for row, size in zip(joint, action_sizes, strict=True)]
        seen, rewards, *_ = env.step(dict(zip(env.agents, joint, strict=True)))
        step = at(steps, t, 0)
        assert step.outcome.reward == pytest.approx(np.mean(list(rewards.values())))
        assert step.outcome[1:3] == (False, t == 24)
        if "spread" in module:
            assert_float32(step.agent_rewards, [rewards[name] for name in env.possible_agents])
        else:
            assert step.agent_rewards is None
        assert_float32(step.reached_state, env.state())
        if not env.agents:
            seen, _ = env.reset(seed=next(seeds))
        for row, own in zip(step.observation.agents, seen.values(), strict=True):
            assert_float32(row, np.pad(own, (0, spec.obs_size - len(own))))
    assert steps.observation.alive.all()


def test_masks_and_an_agent_that_leaves():
    task = make(f"pettingzoo/{LEAKY}")
    first, steps = at(play(task, keys(0), np.ones((1, 3, 1, 2), np.int32)), 0)
    steps = at(steps, slice(None), 0)
    assert first.agents[0].tolist() == [[0, 1, 0], [0, 0, 0]]
    assert first.action_mask[0].tolist() == [[True, True, False], [False, True, True]]
    assert steps.outcome.reward.tolist() == [(1 + 11) / 2, 11 / 2, 11 / 2]
    assert steps.observation.alive.tolist() == [[False, True], [False, True], [True, True]]
    assert steps.observation.action_mask.any(-1).all()
    assert steps.reached_state.tolist() == [[0, 0, t, t, t] for t in (1, 2, 3)]
    assert steps.outcome.terminated.tolist() == [False, False, True]


def test_max_steps_cuts_an_episode_short():
    task = make(f"pettingzoo/{LEAKY}", max_steps=2)
    _, steps = play(task, keys(0), np.ones((1, 4, 1, 2), np.int32))
    assert steps.outcome.truncated.ravel().tolist() == [False, True, False, True]
    assert not steps.outcome.terminated.any()


@pytest.mark.parametrize(
    ("task", "kwargs", "error", "message"),
    [
        ("my/env.py", "{}", UsageError, "is a module's name"),
        ("json", "{}", UsageError, "no `parallel_env`"),
        (LEAKY, "N=4", UsageError, "must be a JSON object"),
        (LEAKY, '{"lenght": 4}', UsageError, "unexpected keyword argument 'lenght'"),
    ],
)
def test_what_cannot_be_trained_is_refused(task, kwargs, error, message):
    with pytest.raises(error, match=message):
        make(f"pettingzoo/{task}", kwargs=kwargs)
