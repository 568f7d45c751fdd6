"""On a task in which the third agent's action is known to have no effect."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

from cora_envs import EnvSpec, Observation, Outcome
from cora_jax import allocate, explain, train
from cora_jax.cli import run_command
from cora_jax.core.coalitions import anchors
from cora_jax.policies.explain import borne_out
from cora_jax.report.credit_sheet import AgentEffects, Explanation, shortfalls, write_sheet
from tests.credit.ring import HARM, NamedRing
from tests.release.recorded import RELEASES
from tests.tiny import rows, tiny


class Bystander:
    """Twelve steps, each worth 2 a_0 + a_1."""

    spec = EnvSpec((1, 1, 1), (2, 2, 2), 1, 12)

    def reset(self, key):
        return jnp.float32(0)

    def observe(self, state):
        return Observation(jnp.ones((3, 1)), state[None], jnp.ones((3, 2), bool), jnp.ones(3, bool))

    def step(self, key, state, actions):
        no = jnp.array(False)
        return state + 1, Outcome(jnp.float32(2 * actions[0] + actions[1]), state == 11, no, no)


@pytest.mark.slow
def test_an_agent_without_effect_gets_no_credit_and_the_others_what_they_add(tmp_path):
    settings = {"actor_lr": 0, "credit_lr": 0.01, "critic_lr": 0.01, "gamma": 0, "anneal": 1}
    config = tiny(tmp_path, env=Bystander(), algo="cora", seeds=1, steps=20_000, **settings)
    train(config, quiet=True)
    found = explain(tmp_path, tmp_path / "why", env=Bystander())
    # The policy is still uniform, so the reward tells each action.
    true = np.stack([found.rewards // 2 * 2 - 1, found.rewards % 2 - 0.5, 0 * found.rewards], -1)
    np.testing.assert_allclose(found.credits, true, atol=0.1)
    assert len(set(found.rewards)) > 2 and found.explained_variance > 0.95
    assert "noise" not in found.verdict
    table = rows(tmp_path, "why.csv")
    np.testing.assert_allclose([float(row["credit_0"]) for row in table], found.credits[:, 0], 1e-4)
    assert Image.open(tmp_path / "why.png").width > 500


def test_epsilon_is_that_of_allocate_and_the_coalitions_at_it_bind():
    sets, worth, alive = anchors(4), np.float32([4, 3, 0, 9, -9, -9, -9, -9]), np.arange(4) < 3
    allocation = allocate(worth, 2.0, sets, alive=alive)
    epsilon, binding = shortfalls(np.array(allocation.credits), sets, worth, alive)
    assert epsilon == pytest.approx(5 / 3) == allocation.epsilon
    assert binding == [(0,), (1,), (2,)]


def test_an_untrained_critic_is_called_noise_and_mappo_is_refused(tmp_path, capsys):
    out = ["--out", str(tmp_path / "credit.png")]
    assert run_command(["explain", str(RELEASES / "0.1.0/particles"), *out]) == 0
    assert "noise" in capsys.readouterr().out
    for row in rows(tmp_path, "credit.csv"):
        total = sum(float(row[f"credit_{agent}"]) for agent in range(3))
        assert total == pytest.approx(float(row["advantage"]), abs=1e-3)
    assert (
        run_command(["explain", str(RELEASES / "0.1.0/sweep"), "--sweep", "actor_lr=0.1", *out])
        == 2
    )
    assert "values no coalitions" in capsys.readouterr().err


@pytest.mark.slow
def test_with_a_reward_for_each_agent_it_shows_who_harmed_whom(tmp_path):
    settings = {"actor_lr": 0, "credit_lr": 0.02, "critic_lr": 0.02, "gamma": 0, "minibatches": 2}
    train(tiny(tmp_path, env=NamedRing(), algo="cora", seeds=1, **settings), quiet=True)
    found = explain(tmp_path, tmp_path / "why", env=NamedRing())
    # Taking, against a uniform policy's average, is worth 1 - HARM to the team's sum of ten.
    taken = np.sign(-found.credits) / 2
    np.testing.assert_allclose(found.credits, (1 - HARM) * taken / 10, atol=0.02)
    np.testing.assert_allclose(found.rewards, (1 - HARM) * (taken + 0.5).mean(1), atol=1e-5)
    by_on = np.roll(np.diag(-HARM * taken.sum(0)), 1, axis=1)
    np.testing.assert_allclose(found.effects.totals(), by_on, atol=0.3)
    table = rows(tmp_path, "why-effects.csv")
    assert len(table) == 4 * 10 * 2 and (table[0]["by"], table[0]["on"]) == ("9", "0")
    assert any("harmed" in sentence for sentence in found.effects.strongest(found.agents))
    np.testing.assert_array_equal(found.effects.totals() != 0, by_on != 0)
    assert Image.open(tmp_path / "why-effects.png").width > 500


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_only_effects_that_come_true_are_kept_in_any_unit(unit):
    rng = np.random.default_rng(0)
    real, invented, unpredicted, noise = unit * rng.choice([-1.0, 1.0], (4, 4_000, 1))
    effects = np.float32(np.hstack([real, 0.3 * invented, 1e-8 * unpredicted]))
    errors = np.float32(noise + 0.1 * unpredicted - 0.3 * invented)
    kept = borne_out(effects, errors)
    np.testing.assert_array_equal(kept[:, 0], effects[:, 0])
    assert not kept[:, 1:].any() and not borne_out(effects[:, 1:], errors).any()


def test_helps_and_harms_that_cancel_are_not_named():
    received = np.array([[[1.0], [-1.0]], [[-0.98], [-1.0]]])
    effects = AgentEffects(np.array([[[1], [0]]] * 2), received, np.zeros((2, 2)))
    assert effects.strongest(["a", "b"]) == ["a harmed b by 2."]


@pytest.mark.slow
def test_the_effects_of_10000_agents_are_named_and_drawn_without_their_matrix(tmp_path):
    n, zeros = 10_000, np.zeros(2)
    right = np.broadcast_to((np.arange(n)[:, None] + 1) % n, (2, n, 1))
    effects = AgentEffects(right, -np.ones((2, n, 1)) - (right == 7), np.zeros((2, n)))
    names = [f"agent {i}" for i in range(n)]
    sheet = Explanation(names, np.ones((2, n)), *[zeros] * 4, [[], []], 1.0, 2, effects)
    tracemalloc.start()
    try:
        write_sheet(sheet, "ring", tmp_path / "ring")
        assert effects.strongest(names)[0] == "agent 7 harmed agent 6 by 4."
        assert tracemalloc.get_traced_memory()[1] < 2 * n * n  # The matrix has 8 bytes for each.
    finally:
        tracemalloc.stop()
    assert len(rows(tmp_path, "ring-effects.csv")) == 2 * n
