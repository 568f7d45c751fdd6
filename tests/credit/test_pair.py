"""`coalition_credit`, on games whose true effects are known."""

import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs.errors import UsageError
from cora_jax import coalition_credit
from examples import own_ppo
from tests.tiny import ROOT, slow

TIME, ENVS, N = 8, 16, 4
CREDIT = coalition_credit(N, 2, 2, hidden_size=8, credit_lr=0.02)
KEY = jax.random.PRNGKey(0)
RIGHT = (np.arange(N)[:, None] + 1) % N
WEIGHTS = np.float32([2, -1, 0, 1])


def rollout(key, game="named", continuous=False):
    """One-step episodes, as `update`'s arguments, and each action's true effect on the team.

    An action x of mean 0 gives its agent x, and costs the agent on its left 3x. In the team's game
    the reward is Σ WEIGHTS · x.
    """
    obs_key, action_key = jax.random.split(key)
    shape = (TIME, ENVS, N)
    if continuous:
        actions = 0.5 * jax.random.normal(action_key, (*shape, 2))
        given, x = {"mean": jnp.zeros((*shape, 2)), "std": jnp.full(2, 0.5)}, actions[..., 0]
    else:
        actions = jax.random.randint(action_key, shape, 0, 2)
        given, x = {"logits": jnp.zeros((*shape, 2))}, actions - 0.5
    errors, effects = x - 3 * x[..., RIGHT[:, 0]], -2 * x
    if game == "team":
        errors, effects = x @ WEIGHTS, x * WEIGHTS
    elif game == "named":
        given["neighbours"] = RIGHT
    given |= {"obs": 100 + 10 * jax.random.normal(obs_key, (*shape, 2)), "actions": actions}
    given |= {"td_errors": errors, "advantages": errors, "ended": jnp.ones(shape[:2], bool)}
    return given | {"gamma": 0.9, "gae_lambda": 0.9}, effects


@pytest.fixture(scope="module")
def start():
    return CREDIT.init(KEY)


@pytest.mark.parametrize(
    ("game", "continuous"),
    [("named", False), slow("unnamed", False), slow("team", False), slow("named", True)],
)
def test_under_vmap_and_scan_it_learns_each_actions_effect_on_the_team(start, game, continuous):
    def update(state, key):
        given, effects = rollout(key, game, continuous)
        state, credits, metrics = CREDIT.update(key, state, **given)
        return state, (credits, effects, metrics["explained_variance"])

    train = jax.jit(jax.vmap(lambda keys: jax.lax.scan(update, start, keys)[1]))
    credits, effects, explained = (x[:, -1] for x in train(jax.random.split(KEY, (2, 60))))
    assert explained.min() > 0.95
    assert np.sqrt(np.mean((credits - effects) ** 2)) < 0.3 * effects.std()  # IPPO's: 1.5.


def test_it_names_what_is_wrong(start):
    given = rollout(KEY)[0]
    faults = {
        "obs has the shape": {"obs": given["obs"].swapaxes(1, 2)},
        "obs must be": {"obs": given["obs"].reshape(TIME, -1, 2)},
        "actions has the shape": {"actions": given["actions"][..., None]},
        "logits has the shape": {"logits": given["logits"][..., :1]},
        "td_errors has the shape": {"td_errors": given["td_errors"][..., :1]},
        "advantages has the shape": {"advantages": given["advantages"][..., 0]},
        "ended has the shape": {"ended": given["actions"]},
        "alive has the shape": {"alive": given["ended"]},
        "neighbours has the shape": {"neighbours": RIGHT[:, 0]},
        "signed indices": {"neighbours": RIGHT > 0},
        "at most 3 slots": {"neighbours": np.eye(N, k=1, dtype=int)},
        "either logits, or mean and std": {"mean": given["logits"]},
        "each agent's td_errors": dict.fromkeys(("td_errors", "advantages"), given["ended"]),
    }
    for message, changes in faults.items():
        with pytest.raises(UsageError, match=message):
            CREDIT.update(KEY, start, **given | changes)
    with pytest.raises(UsageError, match="credit_lr"):
        coalition_credit(N, 2, 2, credit_rl=0.1)


@pytest.mark.slow
def test_wrong_indices_are_refused_or_under_jit_give_nan_but_the_dead_may_hold_anything(start):
    given = rollout(KEY)[0] | {"alive": jnp.ones((TIME, ENVS, N), bool).at[..., 0].set(False)}
    credits = jax.jit(lambda changes: CREDIT.update(KEY, start, **given | changes)[1])
    for name, wrong in {"neighbours": RIGHT + 1, "actions": given["actions"] + 1}.items():
        with pytest.raises(UsageError, match=f"{name} must"):
            CREDIT.update(KEY, start, **given | {name: wrong})
    assert np.isnan(credits({"neighbours": RIGHT + 1})).all()
    state, found, _ = CREDIT.update(
        KEY, start, **given | {"obs": given["obs"].at[..., 0, :].set(jnp.nan)}
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    assert not found[..., 0].any() and found[..., 1:].all()


@pytest.mark.slow
def test_the_docs_patch_keeps_the_order_of_a_jaxmarl_scripts_actors(start):
    given, rng = rollout(KEY, "unnamed")[0], np.random.default_rng(0)
    ended = rng.random((TIME, ENVS)) < 0.3
    gae = np.array(given["td_errors"])
    for time in reversed(range(TIME - 1)):
        gae[time] += 0.81 * ~ended[time, :, None] * gae[time + 1]

    def flat(x):
        """A script lays the agents' batches end to end."""
        return jnp.concatenate([x[:, :, agent] for agent in range(N)], 1)

    done = flat(np.repeat(ended[..., None], N, -1))
    names = {"obs": "obs", "action": "actions", "logits": "logits"}
    script = {
        "traj_batch": SimpleNamespace(done=done, **{k: flat(given[v]) for k, v in names.items()}),
        "config": {"GAMMA": 0.9, "GAE_LAMBDA": 0.9, "NUM_ENVS": ENVS},
        "env": SimpleNamespace(num_agents=N),
        **{
            "advantages": flat(gae),
            "credit": CREDIT,
            "credit_state": start,
            "_rng": KEY,
            "jnp": jnp,
        },
    }
    page = (ROOT / "docs/allocate.md").read_text("utf-8")
    exec(re.search(r"```python\n(def by_agent.*?)```", page, re.DOTALL)[1], script)
    expected = CREDIT.update(KEY, start, **given | {"advantages": gae, "ended": ended})[1]
    np.testing.assert_allclose(script["advantages"], flat(expected), atol=1e-4)


@pytest.mark.slow
def test_it_loads_no_simulator_and_no_orbax():
    code = "import sys; from cora_jax import coalition_credit; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "cora_jax.credit.pair" in loaded
    assert not {"jaxmarl", "brax", "mujoco", "orbax", "orbax.checkpoint", "wandb"} & set(loaded)


@pytest.mark.slow
def test_it_takes_a_plain_ippo_from_selfishness_to_cooperation_on_the_commons():
    selfish, credited = (own_ppo.train(KEY, with_cora)[-30:].mean() for with_cora in (False, True))
    assert selfish < 2.2 and credited > 5
