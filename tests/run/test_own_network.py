import json
import shutil

import flax.linen as nn
import numpy as np
import pytest

import cora_jax
from cora_envs import make
from cora_envs.errors import UsageError
from cora_jax import Config
from cora_jax.cli import run_command
from cora_jax.learning.networks.torsos import Torsos
from cora_jax.run.planning import plan_run
from tests.extras import needs
from tests.learning.pictures import BOTH, Spots, Wide
from tests.tiny import UPDATE, assert_identical, flags, scores, tiny

NAME = "tests.learning.pictures:BOTH"
SMALL = {"algo": "cora", "seeds": 1, "steps": 10 * UPDATE, "eval_every": 5 * UPDATE, "anneal": 0}


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    out = tmp_path_factory.mktemp("named")
    assert run_command(["train", *flags(out, **SMALL, network=NAME)]) == 0
    return out


def test_a_recurrent_cell_makes_the_run_recurrent_and_keeps_a_large_teams_batch_small():
    task, torsos = "teams/traffic", Torsos(nn.GRUCell(4))
    plan, changes, _ = plan_run(Config(env=task), make(task), torsos)
    settings = plan.settings
    assert (settings.recurrent, settings.num_envs, settings.minibatches) == (True, 2, 2)
    assert "minibatches is 2 instead of 4" in changes[0]


def test_a_name_without_a_module_is_refused_before_a_folder_is_made(tmp_path):
    with pytest.raises(UsageError, match="module:name"):
        cora_jax.train(tiny(tmp_path / "run", network="resnet"))
    assert not (tmp_path / "run").exists()


def test_a_run_with_our_networks_takes_no_other(unbroken):
    with pytest.raises(UsageError, match="our own networks"):
        cora_jax.load_policy(unbroken, network=Wide())


@pytest.mark.slow
@pytest.mark.parametrize("command", ["eval", "resume", "explain", "export", "render"])
def test_a_folder_alone_imports_no_network(named, command, capsys):
    assert run_command([command, str(named)]) != 0
    assert "--trust-code" in capsys.readouterr().err


@pytest.mark.slow
def test_a_named_network_evaluates_explains_and_starts_another_run(named, tmp_path):
    assert cora_jax.evaluate(named, trust_code=True).seeds == scores(named)
    assert np.isfinite(cora_jax.explain(named, trust_code=True).credits).all()
    with pytest.raises(UsageError, match="there and ours here"):
        cora_jax.train(tiny(tmp_path / "a", **SMALL, init_from=str(named)), quiet=True)
    config = tiny(tmp_path / "b", **SMALL, init_from=str(named), network=NAME, actor_lr=0)
    folders = named, cora_jax.train(config, quiet=True).folder
    first, second = (cora_jax.load_policy(x, trust_code=True).params.actors for x in folders)
    kernels = (x["tower"]["params"]["torso"]["Dense_0"]["kernel"] for x in (first, second))
    np.testing.assert_array_equal(*kernels)


@pytest.mark.slow
def test_an_object_resumes_exactly_and_no_other_does(named, tmp_path, capsys):
    half = SMALL | {"steps": 5 * UPDATE}
    folder = cora_jax.train(tiny(tmp_path, **half, network=BOTH), quiet=True).folder
    with pytest.raises(UsageError, match="pass it as `network=`"):
        cora_jax.load_policy(folder, trust_code=True)
    other = BOTH | {"critic": nn.GRUCell(4, activation_fn=nn.relu)}
    with pytest.raises(UsageError, match="network was an object with other contents"):
        cora_jax.resume(folder, steps=10 * UPDATE, network=other)
    cora_jax.load_policy(folder, network=other)
    assert "This network is not the" in capsys.readouterr().err
    again = {"actor": Wide(), "critic": nn.GRUCell(4)}
    cora_jax.resume(folder, steps=10 * UPDATE, network=again, quiet=True)
    assert_identical(folder, named)


@pytest.mark.slow
@pytest.mark.parametrize(
    "network", [None, nn.Sequential([nn.Conv(4, (3, 3)), nn.relu])], ids=["cnn", "own"]
)
def test_a_policy_on_images_acts_on_their_shape_and_exports(network, tmp_path):
    needs("jax2onnx", "onnx")
    import onnxruntime

    config = tiny(tmp_path, **SMALL, env=Spots(), network=network)
    folder = cora_jax.train(config, quiet=True).folder
    images = np.random.default_rng(0).integers(200, 210, (16, 2, 6, 6, 2), np.uint8)
    flat, policy = images.reshape(16, 2, -1), cora_jax.load_policy(folder, network=network)
    actions = policy.act(images)[0]
    np.testing.assert_array_equal(policy.act([images[:, 0], images[:, 1]])[0], actions)

    session = onnxruntime.InferenceSession(cora_jax.export(folder, network=network))
    assert json.loads(session.get_modelmeta().custom_metadata_map["obs_shape"]) == [6, 6, 2]
    inputs = {"obs": flat.astype(np.float32), "action_mask": np.ones((16, 2, 2), bool)}
    np.testing.assert_array_equal(session.run(["actions"], inputs)[0], actions)


@pytest.mark.slow
def test_a_recurrent_network_exports_from_the_command_line(named, tmp_path):
    needs("jax2onnx", "onnx")
    import onnxruntime

    folder = shutil.copytree(named, tmp_path / "run")
    assert run_command(["export", str(folder), "--trust-code"]) == 0
    session = onnxruntime.InferenceSession(folder / "policy.onnx")
    assert [each.name for each in session.get_inputs()] == ["obs", "action_mask", "memory"]
