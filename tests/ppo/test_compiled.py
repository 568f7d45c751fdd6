"""What the update must be like for a GPU, checked without one."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest

from cora_envs import make
from cora_envs.batch import open_batch
from cora_jax.config.methods import METHODS
from cora_jax.devices.compiled_updates import CompiledUpdates, stack_hypers
from cora_jax.devices.placement import Placement
from cora_jax.ppo.trainer import Trainer
from cora_jax.settings import Settings
from tests.defaults import default_settings
from tests.ppo.toy import SMALL, Relay
from tests.tiny import slow

KEY = jax.random.PRNGKey(0)


def shapes_of(env, algo, settings):
    trainer = Trainer(open_batch(env, settings.num_envs), algo, settings)
    return trainer, jax.eval_shape(trainer.init, KEY, settings.hyper)


@pytest.mark.parametrize(
    ("task", "algo"),
    [("smax/27m_vs_30m", "cora"), slow("smax/8m", "cora-paper"), slow("mpe", "happo")],
)
def test_the_update_lowers_for_cuda_without_callbacks_or_float64(task, algo, monkeypatch):
    trainer, state = shapes_of(make(task), algo, default_settings(task, algo, None))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    text = jax.export.export(jax.jit(trainer.update), platforms=["cuda"])(state).mlir_module()
    assert "f32>" in text and "f64>" not in text
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    assert "cusolver" not in text  # A CUDA graph cannot hold its calls.


ONE_OF_EACH_KIND = ("cora", "cora-paper", "cora-replay", "happo")


@pytest.mark.parametrize("algo", [x if x in ONE_OF_EACH_KIND else slow(x) for x in METHODS])
def test_every_method_keeps_its_states_shapes_with_continuous_unequal_agents(algo):
    settings = Settings(**SMALL, share_parameters=False, recurrent=not METHODS[algo].replay)
    trainer, state = shapes_of(Relay(continuous=True), algo, settings)
    after, metrics = jax.eval_shape(trainer.update, state)
    before, after = ([(x.shape, x.dtype) for x in jax.tree.leaves(each)] for each in (state, after))
    assert before == after
    diagnostics = {"explained_variance", "calibration_slope", "epsilon", "off_equal_split"}
    assert (diagnostics | {"solver_converged"} <= set(metrics)) == algo.startswith("cora")


@pytest.mark.slow
def test_a_seed_in_a_sweep_matches_that_seed_alone_and_its_state_is_donated():
    settings = Settings(**SMALL)
    trainer, _ = shapes_of(Relay(), "cora", settings)
    hypers = [replace(settings, actor_lr=rate).hyper for rate in (1e-3, 1e-3, 1e-2)]
    program = CompiledUpdates(trainer, Placement.over_devices(3, 1))
    start = program.init([0, 1, 1], hypers)
    _, swept = program.advance(start, 3)
    assert all(leaf.is_deleted() for leaf in jax.tree.leaves(start) if leaf.size)

    def alone(hyper):
        state = trainer.init(jax.random.PRNGKey(1), hyper)
        return jax.lax.scan(lambda state, _: trainer.update(state), state, length=3)[1]

    expected = jax.jit(alone)(jax.tree.map(lambda x: x[2], stack_hypers(hypers)))
    for name, values in expected.items():
        np.testing.assert_allclose(swept[name][2], values, rtol=1e-2, atol=1e-4, err_msg=name)
    assert len({round(float(x), 8) for x in swept["approx_kl"][:, -1]}) == 3
