"""`act` on a simulator's own values, against `act` on vectors that are written out by hand."""

import jax
import numpy as np
import pytest

from cora_envs import EnvSpec
from cora_envs.errors import UsageError
from cora_envs.reading import Reading
from cora_envs.spaces import Space, nested
from cora_jax.policies.acting import TrainedPolicy
from cora_jax.ppo.policy import Policy
from cora_jax.settings import Settings
from tests.run.weights import with_random_weights

CUE = Space("choices", (), "int64", (1,), (3,))
GRID = Space("box", (2, 2))
FORCE = Space("box", (2,), "float32", (0, 0), (4, 4))
CELLS = np.arange(4.0).reshape(2, 2)
KEY = jax.random.PRNGKey(0)


def policy_of(views, actions, greedy=True):
    sizes = tuple(view.size for view in views), tuple(each.size for each in actions)
    spec = EnvSpec(*sizes, 1, 5, continuous=actions[0].kind == "box")
    policy = Policy(spec, Settings(hidden_size=8, recurrent=True))
    reading = Reading(agents=("b", "a"), observations=views, actions=actions)
    return TrainedPolicy(policy, with_random_weights(policy), reading, greedy)


@pytest.fixture(scope="module")
def mixed():
    return policy_of((CUE, nested({"cue": CUE, "grid": GRID})), (CUE, CUE))


def test_choices_and_nested_observations_are_read_as_in_training(mixed):
    actions, memory = mixed.act([[0, 1, 0], [0, 0, 1, 0, 1, 2, 3]])
    other = {"grid": CELLS, "cue": 3}
    for cue in (2, np.int64(2), np.array([2])):
        np.testing.assert_array_equal(mixed.act([cue, other])[1], memory)
    by_agent, same = mixed.act({"a": other, "b": 2})
    np.testing.assert_array_equal(same, memory)
    assert by_agent == {"b": actions[0] + 1, "a": actions[1] + 1}
    assert (mixed.act([1, other])[1] != memory).any()


def test_an_absent_agent_sees_zeros_and_gets_no_action(mixed):
    actions, memory = mixed.act({"b": 2})
    assert list(actions) == ["b"]
    np.testing.assert_array_equal(memory, mixed.act([[0, 1, 0], np.zeros(7)])[1])


@pytest.mark.parametrize("legal", range(3))
def test_a_mask_holds_inside_an_observation_or_beside_it(mixed, legal):
    mask, other = np.eye(3)[legal], {"grid": CELLS, "cue": 3}
    masked = other | {"action_mask": mask}
    assert mixed.act([2, masked], key=KEY)[0][1] == legal
    actions = mixed.act({"b": 2, "a": masked}, action_mask={"b": mask}, key=KEY)[0]
    assert actions == {"b": legal + 1, "a": legal + 1}


def test_a_dict_gives_actions_within_the_simulators_bounds_also_in_batches_and_under_jit():
    policy = policy_of((GRID, GRID), (FORCE, FORCE))
    obs = np.random.default_rng(0).normal(size=(5, 2, 2, 2))
    expected = 2 + 2 * np.asarray(policy.act(obs.reshape(5, 2, 4))[0])
    batch = {"a": obs[:, 1], "b": obs[:, 0], "world_state": obs}
    one = {name: x[0] for name, x in batch.items()}
    for act in (policy.act, jax.jit(policy.act)):
        np.testing.assert_allclose(act(batch)[0]["a"], expected[:, 1], atol=1e-5)
        np.testing.assert_allclose(act(one)[0]["b"], expected[0, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("obs", "message"),
    [
        ([0, np.zeros(7)], "0 is not among its choices"),
        ([2, {"cue": 1}], "a part of it is missing"),
        ([np.ones(5), np.zeros((5, 7))], "a choice is one-hot"),
        ([2], "each of 2 agents"),
        ({"c": 2}, "no agent 'c'. Its agents are b, a"),
    ],
)
def test_what_does_not_fit_is_named(mixed, obs, message):
    with pytest.raises(UsageError, match=message):
        mixed.act(obs)


def test_a_policy_that_was_scored_by_sampling_says_so_once_if_it_cannot(capsys):
    policy, obs = policy_of((CUE, CUE), (CUE, CUE), greedy=False), np.ones((200, 2, 3))
    assert len(np.unique(policy.act(obs, key=KEY, greedy=policy.greedy)[0][:, 0])) == 3
    greedy = policy.act(obs, key=KEY, greedy=True)[0]
    with pytest.raises(UsageError, match="needs a `key`"):
        policy.act(obs, greedy=policy.greedy)
    for _ in range(2):
        np.testing.assert_array_equal(policy.act(obs)[0], greedy)
    assert capsys.readouterr().err.count("scored by sampling") == 1


def test_the_distribution_is_the_one_that_is_sampled(mixed):
    obs, mask = [2, {"grid": CELLS, "cue": 3}], [[1, 0, 1], [1, 1, 1]]
    wanted, memory = mixed.distribution(obs, action_mask=mask)
    keys = jax.random.split(KEY, 20_000)
    drawn = jax.vmap(lambda key: mixed.act(obs, action_mask=mask, key=key)[0])(keys)
    np.testing.assert_allclose(np.eye(3)[drawn].mean(0), wanted.probs, atol=0.015)
    np.testing.assert_allclose(memory, mixed.act(obs)[1], atol=1e-6)
    assert wanted.probs[0, 1] == 0 and wanted.probs[1].min() > 0.02

    policy, obs = policy_of((GRID, GRID), (FORCE, FORCE)), {"a": CELLS, "b": -CELLS}
    normal = policy.distribution(obs)[0]
    drawn = jax.vmap(lambda key: policy.act([-CELLS, CELLS], key=key)[0])(keys)
    clipped = np.clip(normal.sample(seed=KEY, sample_shape=len(keys)), -1, 1)
    np.testing.assert_allclose(drawn.mean(0), clipped.mean(0), atol=0.03)
    np.testing.assert_allclose(drawn.std(0), clipped.std(0), atol=0.03)
