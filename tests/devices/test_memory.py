import re
import sys
from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

from cora_envs import EnvSpec, Observation, Outcome
from cora_envs.batch import open_batch
from cora_envs.errors import UsageError
from cora_envs.registry import make
from cora_jax import Config, train
from cora_jax.cli import run_command
from cora_jax.config.resolve import resolve
from cora_jax.devices import compiled_updates, memory
from cora_jax.devices.compiled_updates import CHUNK, CompiledUpdates
from cora_jax.devices.placement import Placement
from cora_jax.ppo.trainer import Trainer
from tests.tiny import flags, rows, tiny


@pytest.fixture(scope="module")
def grouped():
    settings = resolve(tiny(None), make("matrix").spec).plan.settings
    trainer = Trainer(open_batch(make("matrix"), settings.num_envs), "mappo", settings)
    return CompiledUpdates(trainer, Placement(3, tuple(jax.devices()[:1]), groups=2)), settings


def test_seeds_in_uneven_groups_train_as_they_do_together(grouped, unbroken):
    program, settings = grouped
    before = program.init(range(3), [settings.hyper] * 3)
    _, metrics = program.advance(before, CHUNK + 1)
    assert before.key.is_deleted()  # It was donated.
    assert metrics["finite"].shape == (3, CHUNK + 1) and metrics["finite"].all()
    returns = metrics["return_sum"][:, :5].sum(1) / metrics["episodes"][:, :5].sum(1)
    expected = [float(row["episode_return"]) for row in rows(unbroken)[:3]]
    np.testing.assert_allclose(returns, expected, rtol=1e-5)


def test_the_estimate_of_memory_refuses_nothing_that_would_fit(grouped):
    program, settings = grouped
    estimate = memory.estimated_bytes(make("matrix").spec, settings)
    assert 0 < sum(estimate) <= sum(memory.compiled_bytes(program))


def test_groups_are_as_few_as_fit():
    placement = Placement(10, ("one", "two"))
    assert memory.fitted(placement, (1, 10), 55, can_group=True) == placement
    assert memory.fitted(placement, (1, 10), 54, can_group=True) == replace(placement, groups=2)
    assert memory.fitted(placement, (1, 10), 15, can_group=True).width == 1
    for budget, can_group in ((14, True), (54, False)):
        with pytest.raises(UsageError, match="lower seeds"):
            memory.fitted(placement, (1, 10), budget, can_group)


def test_a_cpu_takes_large_seeds_one_at_a_time():
    placement = Placement(5, tuple(jax.devices()[:1]))
    assert memory.cache_friendly(placement, 10**7) == replace(placement, groups=5)
    assert memory.cache_friendly(placement, 10**5) == placement
    on_gpu = Placement(5, (SimpleNamespace(platform="gpu"),))
    assert memory.cache_friendly(on_gpu, 10**7) == on_gpu


def test_a_run_too_large_is_refused_before_it_compiles(tmp_path, monkeypatch):
    monkeypatch.delattr(CompiledUpdates, "__init__")
    with pytest.raises(UsageError, match=re.escape("lower num_envs, rollout_steps")):
        train(tiny(tmp_path / "huge", num_envs=65_536, rollout_steps=65_536, hidden_size=4_096))
    assert not (tmp_path / "huge").exists()


class Crowd:
    """Its agents see one number each. Its state has `hidden` more, which no spec tells of."""

    def __init__(self, agents, hidden=1):
        self.spec, self.hidden = EnvSpec((1,) * agents, (2,) * agents, 1, max_steps=4), hidden

    def reset(self, key):
        return jax.random.uniform(key, (self.hidden,))

    def step(self, key, state, actions):
        no = jnp.array(False)
        return state, Outcome(actions.astype(jnp.float32), no, no, no)

    def observe(self, state):
        n = self.spec.num_agents
        everyone = jnp.ones(n, bool)
        return Observation(jnp.full((n, 1), state[0]), state[:1], jnp.ones((n, 2), bool), everyone)


@pytest.mark.parametrize(
    ("env", "settings", "advice"),
    [
        (Crowd(4_000), {"agent_ids": True, "num_envs": 2}, "turn off agent_ids"),
        (Crowd(4_000), {"candidates": 0, "num_envs": 2}, "name each agent's neighbours"),
        (Crowd(2, hidden=10_000), {"num_envs": 2_048}, "lower num_envs, since .*env_state"),
    ],
)
def test_what_outgrows_the_memory_is_named_before_compiling(
    env, settings, advice, tmp_path, monkeypatch
):
    monkeypatch.delattr(compiled_updates, "compile_in_background")
    settings = {"hidden_size": 8, "rollout_steps": 2, "minibatches": 1} | settings
    config = Config(env=env, memory_gb=0.05, settings=settings, out=tmp_path / "run")
    with pytest.raises(UsageError, match=advice):
        train(config, quiet=True)
    assert not list(tmp_path.glob("run/[!.]*"))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_limit_on_the_address_space_lowers_the_budget(monkeypatch):
    limit = psutil.Process().memory_info().vms + 10**9
    monkeypatch.setattr(psutil.Process, "rlimit", lambda self, kind: (limit, limit))
    assert memory.device_budget(Placement.over_devices(1)) == pytest.approx(0.75e9, rel=0.2)


def test_running_out_of_memory_gets_one_message(tmp_path, monkeypatch, capsys):
    def allocate_a_petabyte(*_):
        jax.numpy.zeros((10**8, 10**7), "uint8").block_until_ready()

    monkeypatch.setattr(CompiledUpdates, "init", allocate_a_petabyte)
    assert run_command(["train", *flags(tmp_path)]) == 1
    last_line = capsys.readouterr().err.splitlines()[-1]
    assert last_line.startswith("Error: Out of memory (") and "buffer_size" in last_line
    with pytest.raises(RuntimeError, match="another fault"), memory.explaining_exhaustion():
        raise RuntimeError("another fault")
