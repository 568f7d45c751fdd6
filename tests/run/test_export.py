"""ONNX models in onnxruntime, against the policies that `load_policy` gives."""

import json
import shutil

import flax.linen as nn
import jax
import numpy as np
import pytest

from cora_envs import EnvSpec, make
from cora_envs.errors import UsageError
from cora_envs.reading.random_play import play_randomly
from cora_jax import cross_play, evaluate, export, load_policy, render, train
from cora_jax.cli import run_command
from cora_jax.learning.networks.torsos import Torsos
from cora_jax.policies.acting import TrainedPolicy
from cora_jax.policies.onnx_export import to_onnx_model
from cora_jax.ppo.policy import Policy
from cora_jax.settings import Settings
from examples.graph_attention import GraphAttention
from tests.extras import needs
from tests.learning.test_across_agents import Drifting
from tests.release.recorded import RELEASES, RUNS, recorded_actions
from tests.run.weights import with_random_weights
from tests.tiny import UPDATE, scores, tiny

needs("jax2onnx", "onnx")

import onnxruntime  # noqa: E402

pytestmark = pytest.mark.slow


def played(model, obs, masks):
    """The actions over observations [time, env, agent, size], as the docs' recipe gets them."""
    session, actions = onnxruntime.InferenceSession(model), []
    given = {
        each.name: np.zeros((obs.shape[1], *each.shape[1:]), "f4") for each in session.get_inputs()
    }
    for given["obs"], given["action_mask"] in zip(np.float32(obs), masks, strict=True):
        found = session.run(None, given)
        actions.append(found[0])
        if "memory" in given:
            given["memory"] = found[-1]
    return np.stack(actions)


@pytest.mark.parametrize("run", RUNS)
def test_a_released_run_gives_its_recorded_actions(run, tmp_path):
    folder = shutil.copytree(RELEASES / run, tmp_path / "run")
    last = scores(folder)[-1]
    flags = [f"--seed={last['seed']}", *(f"--sweep={k}={v}" for k, v in last["sweep"].items())]
    assert run_command(["export", str(folder), *flags]) == 0
    recorded = recorded_actions(run)
    found = played(folder / "policy.onnx", recorded["obs"], recorded["masks"])
    np.testing.assert_allclose(found, recorded["greedy"], atol=1e-5)


def test_the_best_policy_is_exported_on_request(tmp_path):
    run, out = "0.2.0/replay", tmp_path / "best.onnx"
    assert run_command(["export", str(RELEASES / run), "--best", "--out", str(out)]) == 0
    recorded = recorded_actions(run)
    assert np.abs(recorded["best_greedy"] - recorded["greedy"]).max() > 1e-4
    found = played(out, recorded["obs"], recorded["masks"])
    np.testing.assert_allclose(found, recorded["best_greedy"], atol=1e-5)


@pytest.mark.parametrize(
    ("task", "options", "settings"),
    [
        ("smax/3m", {}, {"recurrent": True}),
        ("mpe", {"continuous": True}, {"share_parameters": False, "squash_mean": True}),
        ("mpe", {"continuous": True}, {"squash_mean": True, "squash_leak": 0.03}),
    ],
)
def test_entity_networks_act_as_in_jax(task, options, settings):
    env = make(task, **options)
    observation = play_randomly(env, 3, 20).observation
    policy = Policy(env.spec, Settings(hidden_size=8, entity_size=4, unit_free=True, **settings))

    @jax.jit
    def trained():
        params = policy.track_inputs(
            policy.init(jax.random.PRNGKey(0)), observation.agents, observation.alive
        )
        return params._replace(actors=jax.tree.map(lambda x: 2 * x, params.actors))

    params, memory, expected = jax.device_get(trained()), None, []
    saved = TrainedPolicy(policy, params)
    for obs, mask in zip(observation.agents, observation.action_mask, strict=True):
        actions, memory = saved.act(obs, memory, action_mask=mask)
        expected.append(actions)
    model = to_onnx_model(policy, params).SerializeToString()
    found = played(model, observation.agents, observation.action_mask)
    assert len(np.unique(found)) > 3
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("marker", [None, 1])
def test_a_board_is_read_as_in_jax(marker):
    spec = EnvSpec((84, 84), (3, 3), 1, 5, continuous=True, obs_shape=(6, 7, 2), obs_marker=marker)
    policy = Policy(spec, Settings(hidden_size=4, normalize_obs=False))
    params, obs = with_random_weights(policy), np.random.default_rng(0).normal(size=(1, 9, 2, 84))
    model = to_onnx_model(policy, params).SerializeToString()
    found = played(model, obs, np.ones((1, 9, 2, 3), bool))
    assert len(np.unique(found)) > 3
    np.testing.assert_allclose(found[0], TrainedPolicy(policy, params).act(obs[0])[0], atol=1e-4)


def test_the_model_carries_the_simulators_bounds_and_acts_within_them(tmp_path):
    folder = shutil.copytree(RELEASES / "0.2.0/replay", tmp_path / "run")
    facts = json.loads((folder / "run.json").read_text())
    shape = len(facts["spec"]["action_sizes"]), max(facts["spec"]["action_sizes"])
    low = 10.25 + np.arange(np.prod(shape)).reshape(shape)
    facts["spec"] |= {"action_low": low.ravel().tolist(), "action_high": (2 * low).ravel().tolist()}
    (folder / "run.json").write_text(json.dumps(facts))

    session = onnxruntime.InferenceSession(export(folder))
    metadata = session.get_modelmeta().custom_metadata_map
    assert json.loads(metadata["action_low"]) == low.tolist()
    assert json.loads(metadata["action_high"]) == (2 * low).tolist()
    recorded = recorded_actions("0.2.0/replay")
    inputs = {"obs": recorded["obs"][0], "action_mask": recorded["masks"][0]}
    (found,) = session.run(["env_actions"], inputs)
    np.testing.assert_allclose(found, 1.5 * low + 0.5 * low * recorded["greedy"][0], rtol=1e-5)


@pytest.mark.parametrize(
    "cell",
    [
        nn.LSTMCell(4),
        nn.OptimizedLSTMCell(4),
        nn.GRUCell(4, carry_init=nn.initializers.normal(1)),
        nn.MGUCell(4),
        nn.SimpleCell(4),
        nn.ConvLSTMCell(2, (3, 3)),
    ],
    ids=lambda cell: type(cell).__name__,
)
def test_flaxs_cells_act_as_in_jax(cell):
    image = {"obs_shape": (3, 4, 1)} if isinstance(cell, nn.ConvLSTMCell) else {}
    spec = EnvSpec((12, 12), (3, 3), 1, 5, continuous=True, **image)
    policy = Policy(spec, Settings(hidden_size=4, recurrent=True), Torsos(cell))
    params, memory, expected = with_random_weights(policy), None, []
    saved, obs = TrainedPolicy(policy, params), np.random.default_rng(0).normal(size=(5, 3, 2, 12))
    for step in obs:
        actions, memory = saved.act(step, memory)
        expected.append(actions)
    model = to_onnx_model(policy, params).SerializeToString()
    assert len(np.unique(expected)) > 20
    np.testing.assert_allclose(played(model, obs, np.ones((5, 3, 2, 3), bool)), expected, atol=1e-4)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_model_samples_as_the_policy_does(continuous):
    bounds = {"action_low": (0.0,) * 6, "action_high": (4.0,) * 6} if continuous else {}
    spec = EnvSpec((2, 2), (2, 3), 1, 5, continuous=continuous, **bounds)
    policy = Policy(spec, Settings(hidden_size=4))
    params, obs = with_random_weights(policy), np.ones((20_000, 2, 2), np.float32)
    onnxruntime.set_seed(0)
    model = onnxruntime.InferenceSession(to_onnx_model(policy, params, False).SerializeToString())
    inputs = {"obs": obs, "action_mask": np.ones((len(obs), 2, 3), bool)}
    greedy, sampled = model.run(["actions", "sampled_actions"], inputs)
    saved = TrainedPolicy(policy, params)
    np.testing.assert_allclose(greedy, saved.act(obs)[0], atol=1e-5)
    expected = np.asarray(saved.act(obs, key=jax.random.PRNGKey(0))[0])
    for statistic in (np.mean, np.std, np.max):
        np.testing.assert_allclose(statistic(sampled, 0), statistic(expected, 0), atol=0.03)
    assert (sampled != model.run(["sampled_actions"], inputs)[0]).any()
    if continuous:
        ours, theirs = model.run(["sampled_actions", "sampled_env_actions"], inputs)
        np.testing.assert_allclose(theirs, 2 + 2 * ours, atol=1e-5)


class DrawnDrifting(Drifting):
    def draw(self, states):
        return [np.zeros((2, 2, 3), np.uint8) for _ in jax.tree.leaves(states)[0]]


def test_agents_that_communicate_are_evaluated_drawn_loaded_and_exported(tmp_path):
    given = {"env": DrawnDrifting(5), "network": GraphAttention(4)}
    train(tiny(tmp_path, **given, seeds=2, steps=UPDATE, eval_every=0), quiet=True)
    assert evaluate(tmp_path, **given).seeds == scores(tmp_path)
    assert render(tmp_path, tmp_path / "episode.gif", **given).steps == given["env"].spec.max_steps
    with pytest.raises(UsageError, match="communicate"):
        cross_play(tmp_path, **given)

    policy, rng = load_policy(tmp_path, network=given["network"]), np.random.default_rng(0)
    obs, right = np.float32(rng.normal(size=(9, 5, 1))), np.roll(np.eye(5), 1, 1)
    with pytest.raises(UsageError, match="give the task's `neighbours`"):
        policy.act(obs, greedy=True)
    alive, indices = rng.random((9, 5)) < 0.7, np.tile(np.int32(np.c_[[1, 2, 3, 4, 0]]), (9, 1, 1))
    model = onnxruntime.InferenceSession(export(tmp_path, network=given["network"]))
    mask = np.ones((9, 5, policy.spec.action_size), bool)
    inputs = {"obs": obs, "action_mask": mask, "alive": alive, "neighbours": indices}
    found = jax.nn.log_softmax(model.run(["logits"], inputs)[0])

    def logits(obs, **team):
        return policy.distribution(obs, **team)[0].logits

    np.testing.assert_allclose(found, logits(obs, alive=alive, neighbours=right), atol=1e-6)
    for other in (logits(obs, neighbours=right), logits(obs, alive=alive, neighbours=right.T)):
        assert np.abs(found - other).max() > 1e-4
    present = {f"agent {i}": obs[0, i] for i in np.flatnonzero(alive[0])}
    assert len(present) < 5
    np.testing.assert_allclose(logits(present, neighbours=indices[0]), found[0], atol=1e-6)


def test_agents_that_hear_all_the_living_are_exported():
    policy = Policy(EnvSpec((2,) * 4, (3,) * 4, 1, 5), Settings(), Torsos(GraphAttention(4)))
    params, rng = with_random_weights(policy), np.random.default_rng(0)
    inputs = {"obs": np.float32(rng.normal(size=(9, 4, 2))), "alive": rng.random((9, 4)) < 0.7}
    inputs["action_mask"] = np.ones((9, 4, 3), bool)
    model = onnxruntime.InferenceSession(to_onnx_model(policy, params).SerializeToString())
    expected = TrainedPolicy(policy, params).distribution(**inputs)[0].logits
    found = jax.nn.log_softmax(model.run(["logits"], inputs)[0])
    np.testing.assert_allclose(found, expected, atol=1e-4)


class OnTheHost(nn.Module):
    def __call__(self, x):
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(np.sin, like, x, vmap_method="expand_dims")


def test_an_operation_that_does_not_convert_is_named():
    policy = Policy(EnvSpec((2, 2), (3, 3), 1, 5), Settings(), Torsos(OnTheHost()))
    with pytest.raises(UsageError, match=r"lacks an operation.*pure_callback"):
        to_onnx_model(policy, with_random_weights(policy))
