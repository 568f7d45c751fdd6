"""Evaluating, acting and rendering, on a user's own task whose true scores are known."""

import json
import shutil
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

from cora_envs.batch import open_batch
from cora_envs.errors import UsageError
from cora_envs.protocol import EnvSpec, Observation, Outcome
from cora_jax import evaluate, export, load_policy, render, resume, train
from cora_jax.cli import run_command
from cora_jax.devices.compiled_evaluation import Evaluator
from cora_jax.devices.placement import Placement
from cora_jax.ppo.policy import Policy
from cora_jax.settings import Settings
from tests.extras import needs
from tests.run.test_acting_ways import Alternate, alternating, mean_return
from tests.tiny import UPDATE, forget_objects, rows, saved_steps, scores, tiny


class Fuse:
    """Pays 1 a step. Half of the episodes are won at once, and the others last 9 steps."""

    spec = EnvSpec((1, 2), (2, 3), 1, 9, has_wins=True)

    def reset(self, key):
        return {"left": jnp.where(jax.random.bernoulli(key), 1, 9), "clock": jnp.int32(0)}

    def step(self, key, state, actions):
        state = {"left": state["left"] - 1, "clock": state["clock"] + 1}
        over = state["left"] == 0
        return state, Outcome(jnp.float32(1), over, jnp.array(False), state["clock"] == 1)

    def observe(self, state):
        clock = state["clock"].astype(jnp.float32)
        mask = jnp.array([[True, True, False], [True, True, True]])
        return Observation(jnp.array([[clock, 0], [1, clock]]), clock[None], mask, mask[:, 0])

    def draw(self, states):
        return [np.full((8, 8, 3), 25 * clock, np.uint8) for clock in states["clock"]]


class LosingLongEpisodes(NamedTuple):
    """A host's simulator that crashes in every long episode."""

    spec: EnvSpec = Fuse.spec

    def open(self, num_envs):
        batch = open_batch(Fuse(), num_envs)
        step = batch.step

        def crashing(*args):
            state, result = step(*args)
            return state, result._replace(aborted=result.outcome.terminated & ~result.outcome.won)

        batch.step = crashing
        return batch


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    options = {"steps": 5 * UPDATE, "seeds": 1, "eval_episodes": 1_001, "recurrent": True}
    options["eval_every"] = 2 * UPDATE
    return train(tiny(tmp_path_factory.mktemp("fuse"), env=Fuse(), **options), quiet=True)


def test_evaluation_does_not_favour_short_episodes(run):
    (score,) = run.summary["seeds"]
    assert score["episodes"] == 1_001
    assert score["win_rate"] == pytest.approx(0.5, abs=0.045)
    assert score["episode_return"] == pytest.approx(9 - 8 * score["win_rate"])


def test_every_evaluation_plays_episodes_of_its_own(run):
    # No action matters in this task, so equal episodes would give equal scores.
    curve = rows(run.folder, "evaluations.csv")
    assert [row["episodes"] for row in curve] == ["126", "126", "1001"]
    fresh = evaluate(run.folder, env=Fuse(), best=True).seeds[0]
    assert len({fresh["win_rate"], *(float(row["win_rate"]) for row in curve)}) == 4
    assert abs(fresh["win_rate"] - run.summary["seeds"][0]["win_rate"]) > 1e-4
    chosen = max(curve, key=lambda row: float(row["win_rate"]))
    assert [fresh["env_steps"]] == [int(chosen["env_steps"])] == run.summary["best_env_steps"]


def test_evaluation_leaves_out_lost_episodes():
    policy = Policy(Fuse.spec, Settings(hidden_size=2))
    shapes = jax.eval_shape(jax.vmap(policy.init), np.zeros((1, 2), np.uint32))
    params = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes)
    evaluator = Evaluator(LosingLongEpisodes(), policy, Placement.over_devices(1), params, 40)
    played = evaluator.play(params, [0])
    assert 0 < played.counted.sum() < 40
    np.testing.assert_array_equal(played.counted, played.returns == 1)


def test_an_agent_acts_on_its_own_observations_and_memory(run):
    policy, rng = load_policy(run.folder), np.random.default_rng(0)
    first, second, other = (rng.normal(size=(200, size)) for size in (1, 2, 2))
    key = jax.random.PRNGKey(0)
    actions, memory = policy.act([first, second], key=key)
    changed, changed_memory = policy.act([first, other], key=key)
    np.testing.assert_array_equal(actions[:, 0], changed[:, 0])
    np.testing.assert_array_equal(memory[:, 0], changed_memory[:, 0])
    assert (memory[:, 1] != changed_memory[:, 1]).any()
    assert (policy.act([first, second], memory, key=key)[1] != memory).any()
    assert [set(np.asarray(actions)[:, agent]) for agent in (0, 1)] == [{0, 1}, {0, 1, 2}]
    masked, _ = policy.act([first, second], action_mask=[[0, 1], [1, 0, 0]], key=key)
    assert (np.asarray(masked) == [1, 0]).all()
    with pytest.raises(UsageError, match=r"\(2, 2\), not be \(2, 5\)"):
        policy.act(np.zeros((2, 5)))


def test_a_gif_has_a_frame_for_each_state(run, tmp_path):
    episode = render(run.folder, tmp_path / "episode.gif", env=Fuse())
    assert episode.steps == episode.episode_return in (1, 9)
    assert Image.open(tmp_path / "episode.gif").n_frames == episode.steps + 1


def test_an_env_that_was_an_object_must_be_passed_again_unchanged(run, tmp_path):
    with pytest.raises(UsageError, match="<Fuse>: pass it as `env=`"):
        resume(run.folder, steps=1_000)
    other = Fuse()
    other.spec = replace(other.spec, max_steps=99)
    with pytest.raises(UsageError, match="an object with other contents"):
        resume(run.folder, steps=1_000, env=other)
    older = shutil.copytree(run.folder, tmp_path / "older")
    forget_objects(older)
    with pytest.raises(UsageError, match="another env: max_steps was 9 and is 99"):
        resume(older, steps=1_000, env=other)


@pytest.mark.slow
def test_a_bridged_run_resumes_with_new_episodes(tmp_path, capsys):
    needs("mpe2", "pettingzoo")
    name = "pettingzoo/mpe2.simple_spread_v4"
    train(tiny(tmp_path, env=name, seeds=1, steps=5 * UPDATE, eval_episodes=1), quiet=True)
    run = resume(tmp_path, steps=10 * UPDATE, trust_code=True, quiet=True)
    assert "episodes start afresh" in capsys.readouterr().err
    # Episodes last 25 steps: unbroken, the second 40 steps would have ended two in each env.
    assert [row["episodes"] for row in rows(tmp_path)] == ["4", "4"]
    curve = rows(tmp_path, "evaluations.csv")
    assert [row["env_steps"] for row in curve if float(row["episode_return"]) < 0] == ["192", "320"]
    assert run.summary["seeds"][0]["episode_return"] < 0 and saved_steps(tmp_path)[0] == 320

    from mpe2 import simple_spread_v4

    env, policy, steps = simple_spread_v4.parallel_env(), load_policy(tmp_path), 0
    obs = env.reset(seed=0)[0]
    while env.agents:
        actions = policy.act(dict(reversed(obs.items())), greedy=True)[0]
        expected = policy.act(np.stack([obs[agent] for agent in env.possible_agents]), greedy=True)
        assert [actions[agent] for agent in env.possible_agents] == expected[0].tolist()
        obs, steps = env.step(actions)[0], steps + 1
    assert steps == 25


def test_eval_names_the_runs_way_of_acting_and_flags_force_either(unbroken, capsys):
    def printed(*flags):
        assert run_command(["eval", str(unbroken), "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    acting = json.loads((unbroken / "summary.json").read_text())["acting"]
    found, other = printed(), printed("--sampled" if acting == "greedy" else "--greedy")
    assert (found["greedy"], found["seeds"]) == (acting == "greedy", scores(unbroken))
    assert other["greedy"] != found["greedy"] and other["seeds"] != found["seeds"]
    assert run_command(["eval", str(unbroken), "--greedy", "--sampled"]) == 2


def test_a_policy_loads_without_its_summary(short, capsys):
    (short / "summary.json").write_text("{")
    assert load_policy(short).spec.num_agents == 4
    assert "as if it had not finished" in capsys.readouterr().err


class DrawnAlternate(Alternate):
    def draw(self, states):
        return [np.zeros((2, 2, 3), np.uint8) for _ in states]


def alternating_return(actions):
    """From actions [step, episode, agent], of which the first only sets what is repeated."""
    actions = np.array(actions)
    return ((actions[1:] < 2) & (actions[1:] != actions[:-1])).mean((1, 2)).sum()


@pytest.mark.slow
def test_every_use_of_a_policy_that_needs_its_noise_reaches_its_score(tmp_path):
    env, gif = DrawnAlternate(), tmp_path / "episode.gif"
    train(alternating(tmp_path, env=env, actor_lr=0.01), quiet=True)
    score = mean_return(scores(tmp_path))
    best, forced = (evaluate(tmp_path, env=env, best=True, greedy=x) for x in (None, True))
    assert not best.greedy and mean_return(best.seeds) == pytest.approx(score, abs=0.7)
    assert forced.greedy and mean_return(forced.seeds) <= 1
    shown = render(tmp_path, gif, env=env)
    assert not shown.greedy and shown.episode_return > 4
    assert render(tmp_path, gif, env=env, greedy=True).episode_return <= 1

    policy, obs = load_policy(tmp_path), np.ones((200, 2, 1), np.float32)
    keys = jax.random.split(jax.random.PRNGKey(0), 21)
    actions = [policy.act(obs, key=key, greedy=policy.greedy)[0] for key in keys]
    assert alternating_return(actions) == pytest.approx(score, abs=0.7)

    needs("jax2onnx", "onnx")
    import onnxruntime

    onnxruntime.set_seed(0)
    model = onnxruntime.InferenceSession(export(tmp_path))
    assert model.get_modelmeta().custom_metadata_map["greedy"] == "false"
    inputs = {"obs": obs, "action_mask": np.ones((200, 2, 4), bool)}
    actions = [model.run(["sampled_actions"], inputs)[0] for _ in keys]
    assert alternating_return(actions) == pytest.approx(score, abs=0.7)
