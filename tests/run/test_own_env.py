"""A user's task in JAX that is unusual, or faulty."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from cora_envs import EnvSpec, Observation, Outcome
from cora_envs.errors import UsageError
from cora_jax import resume, train
from cora_jax.cli import run_command
from cora_jax.policies import sources
from tests.tiny import UPDATE, rows, tiny


class Endless:
    """Pays 1 a step, never sets a flag, and keeps a typed key."""

    spec = EnvSpec((1, 1), (2, 2), state_size=1, max_steps=5)

    def reset(self, key):
        return {"key": jax.random.wrap_key_data(key), "t": jnp.float32(0)}

    def step(self, key, state, actions):
        no, key = jnp.array(False), jax.random.fold_in(state["key"], 1)
        return {"key": key, "t": state["t"] + 1}, Outcome(jnp.float32(1), no, no, no)

    def observe(self, state):
        x = jax.random.uniform(state["key"], (2, 1))
        return Observation(x, x[0], jnp.ones((2, 2), bool), jnp.ones(2, bool))


class Blinding(Endless):
    def observe(self, state):
        observation = super().observe(state)
        agents = observation.agents.at[1].divide(state["t"] != 2)
        return observation._replace(agents=agents, state=agents[1])


def test_episodes_are_cut_at_max_steps_and_a_typed_key_is_checkpointed(tmp_path):
    train(tiny(tmp_path, env=Endless(), seeds=1, steps=5 * UPDATE), quiet=True)
    (score,) = resume(tmp_path, steps=10 * UPDATE, env=Endless(), quiet=True).summary["seeds"]
    assert score["episode_return"] == 5 and "one_episode_repeated" not in score
    assert [(row["episode_return"], row["episodes"]) for row in rows(tmp_path)] == [("5", "32")] * 2


def test_training_refuses_what_a_check_calls_a_fault_before_it_makes_a_folder(tmp_path):
    with pytest.raises(UsageError, match="agent 1 is not finite"):
        train(tiny(tmp_path / "run", env=Blinding(), seeds=1), quiet=True)
    assert not (tmp_path / "run").exists()


def test_an_infinite_observation_is_named_with_its_agent_and_step(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sources, "require_trainable", lambda env: None)  # As if it were rare.
    train(tiny(tmp_path, env=Blinding(), seeds=1), quiet=True)
    said = capsys.readouterr().err
    assert "seed 0, the observation of agent 1 was not finite at step 3 of environment 0" in said
    assert run_command(["check", "--env", f"{__name__}:Blinding"]) == 2
    assert "agent 1 is not finite (entry 0 is inf) after step 2" in capsys.readouterr().err


@pytest.mark.parametrize(("flags", "repeated"), [([], True), (["--sampled"], False)])
def test_one_episode_played_many_times_gets_no_interval(short, capsys, flags, repeated):
    assert run_command(["eval", str(short), *flags]) == 0
    shown = capsys.readouterr().out
    seed_0 = next(line for line in shown.splitlines() if line.startswith("0 "))
    assert ("same episode" in shown, "[" not in seed_0) == (repeated, repeated)


@pytest.mark.slow
def test_the_default_task_keeps_its_types_with_x64_on():
    code = (
        "import jax; jax.config.update('jax_enable_x64', True)\n"
        "from experiments.benchmarks.programs import trainer_for\n"
        "for size in (0, 8):\n"
        "    trainer = trainer_for('smax/2s3z', 'cora', entity_size=size)\n"
        "    state = jax.eval_shape(trainer.init, jax.random.PRNGKey(0), trainer.settings.hyper)\n"
        "    progress = jax.numpy.zeros(2, 'f4')\n"
        "    jax.eval_shape(lambda s: jax.lax.scan(trainer.update, s, progress), state)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
