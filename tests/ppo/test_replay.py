"""The methods with a replay buffer, on tasks whose true values are known."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs.errors import UsageError
from cora_envs.protocol import EnvSpec, Observation, Outcome
from cora_jax.config.methods import METHODS
from cora_jax.learning.fit import Schedule
from cora_jax.learning.networks.twin_q import QBatch, TwinQ
from cora_jax.ppo.replay_critic import SEQUENCE_LENGTH, Buffer
from cora_jax.settings import Settings
from tests.ppo.toy import Relay, start

KEY = jax.random.PRNGKey(1)


@dataclass
class Levers:
    """One step, worth 1000 + 2 a_0 - a_1. The third agent's action has no effect."""

    spec = EnvSpec((1, 1, 1), (1, 1, 1), 1, 1, continuous=True)

    def reset(self, key):
        return jnp.int32(0)

    def observe(self, state):
        return Observation(jnp.ones((3, 1)), jnp.ones(1), jnp.ones((3, 1), bool), jnp.ones(3, bool))

    def step(self, key, state, actions):
        yes = jnp.array(True)
        return state, Outcome(1000 + 2 * actions[0, 0] - actions[1, 0], yes, ~yes, ~yes)


def test_the_buffer_gives_consecutive_steps_of_one_environment_and_forgets_the_oldest():
    buffer = Buffer({"time": np.float32(0), "env": np.float32(0), "flag": np.False_}, 2, 6)
    state = buffer.init()
    for first in (0, 4):
        time, env = np.meshgrid(np.arange(first, first + 4), np.arange(2), indexing="ij")
        state = buffer.add(
            state, {"time": np.float32(time), "env": np.float32(env), "flag": time < 0}
        )
    state = buffer.edit_newest(state, lambda step: step | {"flag": True})
    batch = buffer.sample(state, KEY, 200, 3)
    assert (np.diff(batch["time"], axis=0) == 1).all() and (batch["env"] == batch["env"][0]).all()
    assert set(np.ravel(batch["time"])) == set(range(2, 8)) and set(np.ravel(batch["env"])) == {
        0,
        1,
    }
    np.testing.assert_array_equal(batch["flag"], batch["time"] == 7)


def test_new_units_leave_the_critics_predictions_as_they_were():
    q = TwinQ(Settings(hidden_size=8))
    states, actions = jax.random.normal(KEY, (1, 16, 3)), jnp.ones((1, 16, 2, 1))
    frozen = Settings(credit_lr=0).hyper

    @jax.jit
    def predictions(twins, targets):
        data = QBatch(states, actions, targets, jnp.ones((1, 16), bool))
        twins = q.learn(KEY, twins, data, Schedule(1, 1), frozen)[0]
        both = [
            q.normalized_values(p, states, actions)
            for p in (twins.learner.params, twins.target_params)
        ]
        return twins, twins.moments.denormalize(jnp.stack(both))

    first, before = predictions(q.init(KEY, states, actions), states[..., 0])
    second, after = predictions(first, 30 + 5 * states[..., 1])
    assert second.moments.scale > 10 * first.moments.scale and before.std() > 1e-3
    np.testing.assert_allclose(after, before, atol=1e-4)


def test_returns_match_a_plain_recursion_across_ends_time_outs_and_a_restart(monkeypatch):
    trainer, state = start(Relay(), "cora-replay", rollout_steps=4, normalize_obs=False)
    critic, hyper = trainer.critic, state.hyper._replace(gamma=0.9, gae_lambda=0.6)

    def true_values(self, params, states, actions):
        return jnp.stack([states[..., 0] + 7 + 0 * actions[..., 0, 0]] * 2)

    monkeypatch.setattr(TwinQ, "normalized_values", true_values)

    @jax.jit
    def stored_returns(state):
        state = trainer.restart_episodes(trainer.update(state)[0])
        value = trainer.update(state)[0].value
        units = value.twins.moments._replace(mean=0.0, variance=1.0)
        value = value._replace(twins=value.twins._replace(moments=units))
        steps = critic.buffer.sample(value.buffer, KEY, 32, SEQUENCE_LENGTH + 1)
        return critic.returns(KEY, value, state.policy, steps, hyper)

    steps, returns = jax.device_get(stored_returns(state))
    assert steps.written.all() and steps.ended[3].all()
    assert steps.terminated.any() and (steps.ended & ~steps.terminated).any()
    expected = np.zeros_like(returns)
    for t in reversed(range(SEQUENCE_LENGTH)):
        value = steps.reached_state[t, :, 0] + 7
        mixed = value if t == SEQUENCE_LENGTH - 1 else 0.4 * value + 0.6 * expected[t + 1]
        expected[t] = 1 + 0.9 * ~steps.terminated[t] * np.where(steps.ended[t], value, mixed)
    np.testing.assert_allclose(returns, expected, rtol=1e-5)


@pytest.mark.slow
def test_each_split_gives_the_true_credits_of_an_additive_game():
    frozen = {"actor_lr": 0, "credit_lr": 0.01, "initial_std": 0.3, "anneal": 1, "unit_free": True}
    trainer, state = start(Levers(), "cora-replay", replay_batch=64, hidden_size=16, **frozen)
    rules = [METHODS[f"{name}-replay"].rule for name in ("cora", "own", "shared")]

    @jax.jit
    def credits(state):
        state, metrics = jax.lax.scan(trainer.update, state, jnp.linspace(0, 1, 300))
        experience = trainer.update_and_estimate(KEY, state, trainer.collect(KEY, state)[1])[1]
        each = [rule(Levers.spec, trainer.settings).assign for rule in rules]
        splits = [assign(KEY, (), experience, state.hyper)[1] for assign in each]
        return splits, (experience.actions.clip(-1, 1) - experience.policy.mean)[..., 0], metrics

    (core, own, shared), moves, metrics = credits(state)
    true = moves * np.array([2, -1, 0])
    for found, expected in ((core, true), (own, true), (shared, true.sum(-1, keepdims=True))):
        assert np.abs(found - expected).mean() < 0.05 * expected.std()
    assert metrics["explained_variance"][-10:].mean() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize(("leak", "end"), [(0.0, -1), (0.03, 1)])
def test_a_leak_brings_back_a_mean_that_is_stuck_at_the_wrong_bound(leak, end):
    squashed = {"squash_mean": True, "squash_leak": leak, "unit_free": True, "actor_lr": 0.02}
    squashed |= {"share_parameters": False, "credit_lr": 0.01, "anneal": 1}
    trainer, state = start(Levers(), "cora-replay", replay_batch=64, hidden_size=16, **squashed)
    output = state.policy.actors["tower"]["params"]["output"]
    output["bias"] = jnp.full_like(output["bias"], -12)

    @jax.jit
    def mean(state):
        state = jax.lax.scan(trainer.update, state, jnp.linspace(0, 1, 400))[0]
        return trainer.collect(KEY, state)[1].distribution.mean[0, 0, :2, 0]

    np.testing.assert_allclose(mean(state), [end, -1], atol=0.05)


@pytest.mark.parametrize(
    ("changes", "cause"), [({"recurrent": True}, "recurrent"), ({"buffer_size": 35}, "buffer_size")]
)
def test_what_a_buffer_cannot_serve_is_refused(changes, cause):
    with pytest.raises(UsageError, match=cause):
        start(Relay(), "cora-replay", **changes)
