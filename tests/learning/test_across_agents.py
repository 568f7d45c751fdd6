"""A user's module that is given the whole team."""

from dataclasses import dataclass

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cora_jax
from cora_envs import make
from cora_envs.batch import open_batch
from cora_envs.errors import UsageError
from cora_jax.config.methods import METHODS
from cora_jax.learning.networks.torsos import Team, Torsos
from cora_jax.ppo.actor_update import log_ratio_and_entropy
from cora_jax.ppo.trainer import Trainer
from cora_jax.settings import Settings
from examples.graph_attention import GraphAttention
from examples.own_env import Rendezvous
from tests.credit.ring import Ring
from tests.learning.pictures import Counting
from tests.ppo.toy import SMALL, Relay
from tests.tiny import UPDATE, rows, slow, tiny

KEY, GRAPH = jax.random.PRNGKey(0), GraphAttention(4)
SHARING = [name for name, method in METHODS.items() if not (method.replay or method.sequential)]


@dataclass
class Drifting(Ring):
    """An agent's one neighbour is the next or the one before, by the sign of what it sees."""

    def neighbours(self, state):
        return (jnp.arange(self.agents)[:, None] + jnp.where(state > 0, 1, -1)) % self.agents


def trainer_of(env, algo="mappo", torsos=(GRAPH, GRAPH), **changes):
    return Trainer(open_batch(make(env), 4), algo, Settings(**SMALL, **changes), Torsos(*torsos))


def test_with_no_neighbours_named_a_module_gets_all_the_living_others():
    alive = jnp.array([True, False, True])
    x, given_alive, neighbours = Team.of(jnp.ones((3, 2)), alive).arguments()
    assert x.tolist() == [[[1, 1], [0, 0], [1, 1]]] and (given_alive == alive).all()
    assert neighbours.tolist() == [[[-1, 2], [2, 0], [0, -1]]]


def test_agents_act_on_the_neighbours_of_that_step_and_learn_on_the_same():
    trainer = trainer_of(Drifting(5), recurrent=True)

    @jax.jit
    def play():
        state = trainer.init(KEY, trainer.hyper)
        actors = jax.tree.map(lambda x: 3 * x, state.policy.actors)
        state = state._replace(policy=state.policy._replace(actors=actors))
        state = state._replace(
            policy=trainer.policy.track_inputs(
                state.policy, jax.random.normal(KEY, (9, 5, 1)), True
            )
        )
        rollout = trainer.collect(KEY, state)[1]
        experience = trainer.update_and_estimate(KEY, state, rollout)[1]
        batch = trainer.actor_batch(state, experience, experience.inputs[..., 0])
        obs = jax.tree.map(lambda x: x[0, 0], rollout.observation)

        def logits(agents):
            given = agents, obs.action_mask, obs.alive, rollout.neighbours[0, 0]
            return trainer.policy.step(state.policy, state.episodes.memory[0], *given)[1].logits

        heard = jnp.abs(jax.jacobian(logits)(obs.agents)).sum((1, 3)) > 0
        return rollout, heard, log_ratio_and_entropy(trainer.policy, actors, batch)[0]

    rollout, heard, log_ratio = jax.device_get(play())
    np.testing.assert_allclose(log_ratio, 0, atol=1e-4)
    own = np.eye(5, dtype=bool)
    np.testing.assert_array_equal(heard, own | own[rollout.neighbours[0, 0, :, 0]])
    goes_on = ~rollout.ended[:-1]
    assert (rollout.reached.neighbours[:-1][goes_on] == rollout.neighbours[1:][goes_on]).all()


@pytest.mark.parametrize("algo", [x if x == "cora" else slow(x) for x in SHARING])
def test_every_method_that_shares_parameters_takes_it(algo):
    for env, torsos in ((Drifting(5), (GRAPH, GRAPH)), (Relay(continuous=True), (None, GRAPH))):
        trainer = trainer_of(env, algo, torsos)
        state = jax.eval_shape(trainer.init, KEY, trainer.hyper)
        after = jax.eval_shape(trainer.update, state)[0]
        assert jax.tree.map(jnp.shape, after) == jax.tree.map(jnp.shape, state)


class Recurrent(Counting):
    across_agents = True


class OverTheBatch(nn.Module):
    across_agents = True

    def __call__(self, x, alive, neighbours):
        return x - x.mean(0)


class ForTheTeam(OverTheBatch):
    def __call__(self, x, alive, neighbours):
        return x.mean(1)


@pytest.mark.parametrize(
    ("actor", "changes", "cause"),
    [
        (GRAPH, {"share_parameters": False}, "share its parameters"),
        (GRAPH, {"algo": "cora-replay"}, "replay buffer"),
        (Recurrent(), {"recurrent": True}, "Recurrent is both a cell and across agents"),
        (OverTheBatch(), {}, "OverTheBatch mixes"),
        (ForTheTeam(), {}, r"ForTheTeam must turn .* \[3, 5, size\]"),
    ],
)
def test_what_cannot_work_is_refused_with_the_cause(actor, changes, cause):
    with pytest.raises(UsageError, match=cause):
        trainer_of(Ring(5), torsos=(actor,), **changes).check_networks()


@pytest.mark.slow
def test_agents_that_communicate_clearly_beat_those_that_do_not(tmp_path, capsys):
    def score(name, network):
        config = cora_jax.Config(env=Rendezvous(), network=network, steps=5e4, out=tmp_path / name)
        return cora_jax.train(config).summary["seeds"][0]["episode_return"]

    apart = score("apart", None)
    assert "agents communicate" not in capsys.readouterr().err
    assert score("together", GraphAttention()) > apart + 0.6
    assert "The agents communicate" in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_whose_agents_communicate_resumes_as_if_unbroken(tmp_path):
    given = {"env": "examples.own_env:Rendezvous", "seeds": 1, "eval_every": 0}
    given["network"] = "examples.graph_attention:GraphAttention"
    cora_jax.train(tiny(tmp_path / "whole", **given, steps=10 * UPDATE), quiet=True)
    cora_jax.train(tiny(tmp_path / "half", **given, steps=5 * UPDATE), quiet=True)
    cora_jax.resume(tmp_path / "half", steps=10 * UPDATE, trust_code=True, quiet=True)
    assert rows(tmp_path / "half") == rows(tmp_path / "whole")
