"""Memory is linear in the team's size, and credit is the same where it has to be made so."""

import math
import re
from dataclasses import replace

import jax
import numpy as np
import pytest

from cora_envs import EnvSpec, make
from cora_envs.batch import open_batch
from cora_jax.config.methods import METHODS
from cora_jax.core import allocate
from cora_jax.core.allocation import allocate_on_anchors
from cora_jax.core.coalitions import anchors
from cora_jax.credit import neighbours, splits
from cora_jax.ppo.trainer import Trainer, quadratic_bytes
from cora_jax.settings import Settings
from tests.credit.games import randomized, small_game
from tests.credit.ring import Ring
from tests.tiny import slow

KEY = jax.random.PRNGKey(0)
SETTINGS = Settings(num_envs=2, rollout_steps=4, hidden_size=4, agent_ids=False)
HUGE = 10_000


@pytest.mark.parametrize(
    ("algo", "local"),
    [("cora", True), ("cora", False), slow("neighbour-sum", True), slow("coma", False)],
)
def test_no_array_of_a_huge_team_has_the_size_of_its_square(algo, local):
    settings = replace(SETTINGS, local_games=local)
    trainer = Trainer(open_batch(make(Ring(HUGE)), 2), algo, settings)
    state = jax.eval_shape(trainer.init, KEY, settings.hyper)
    shapes = re.findall(r"tensor<([\dx]+)x\w+>", jax.jit(trainer.update).lower(state).as_text())
    assert max(math.prod(map(int, shape.split("x"))) for shape in set(shapes)) < 500 * HUGE
    assert not quadratic_bytes(trainer.envs.spec, settings, METHODS[algo])


@pytest.mark.parametrize(
    ("algo", "changes", "advice"),
    [
        ("mappo", {"agent_ids": True}, "agent_ids"),
        ("cora", {"candidates": 0}, "neighbours"),
        ("cora", {"local_games": False, "solver": "osqp"}, "default solver"),
        ("shapley", {}, "use cora"),
        ("cora-paper", {}, "use cora"),
        ("own-replay", {}, "use cora"),
    ],
)
def test_what_still_grows_with_the_square_is_named(algo, changes, advice):
    spec = replace(Ring(HUGE).spec, agent_rewards="mean")
    ((found, size),) = quadratic_bytes(spec, replace(SETTINGS, **changes), METHODS[algo]).items()
    assert advice in found and size >= 4 * HUGE**2


@pytest.mark.parametrize("n", [5, slow(40)])
def test_unlisted_anchors_give_what_the_general_solver_does(n):
    rng = np.random.default_rng(0)
    alive = rng.random((16, n)) < 0.9
    worth, grand = np.float32(rng.normal(size=(16, 2 * n))), np.float32(rng.normal(size=16))
    for reg in (0.0, 0.01, 3.0):
        expected = allocate(worth, grand, anchors(n), reg, alive, "active_set")
        found = allocate_on_anchors(worth, grand, reg, alive)
        np.testing.assert_allclose(found.credits, expected.credits, atol=2e-4)
        np.testing.assert_allclose(found.epsilon, expected.epsilon, atol=2e-4)


@pytest.mark.parametrize("algo", ["cora", "coma", "plain-effects"])
def test_the_teams_credits_are_the_same_without_a_list_of_coalitions(algo, monkeypatch):
    (spec, batch), settings = small_game(), Settings(hidden_size=4, epochs=1)

    def shares():
        rule = METHODS[algo].rule(spec, settings)
        state = randomized(jax.eval_shape(rule.init, KEY))._replace(covariance=1.0, variance=1.0)
        return jax.jit(rule.account)(KEY, state, batch, settings.hyper).shares

    listed = shares()
    monkeypatch.setattr(splits, "MOST_LISTED", 2)
    assert listed.std() > 0.02
    np.testing.assert_allclose(shares(), listed, atol=1e-5)


def test_a_few_candidates_find_effects_that_no_single_rollout_shows(monkeypatch):
    monkeypatch.setattr(neighbours, "MOST_IN_TABLE", 100)
    n, spec = 300, EnvSpec((1,) * 300, (2,) * 300, 1, 4)
    neighbourhood = neighbours.Neighbourhood(spec, Settings(neighbours=2, candidates=16))
    causes = np.random.default_rng(0).permutation(n)[np.r_[1:n, 0]]
    has_cause = causes != np.arange(n)

    def update(state, key):
        actions, noise = jax.random.normal(key, (2, 4, 4, n))
        return neighbourhood.update(
            state, noise - 0.4 * actions[..., causes], actions[..., None]
        ), 0

    def found(updates):
        state = jax.lax.scan(update, neighbourhood.init(1), jax.random.split(KEY, updates))[0]
        graph = neighbourhood.graph(state, None, ())
        assert (graph.neighbours != np.arange(n)[:, None]).all()
        return ((graph.neighbours[:, 0] == causes) & (graph.weights[:, 0, 0] < 0))[has_cause].mean()

    assert found(1) < 0.3 and found(40) > 0.95
