"""A Reading is plain data, and with a stored one nothing is guessed again."""

import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct

from cora_envs import EnvSpec, Observation, Outcome, make
from cora_envs.errors import UsageError
from cora_envs.reading import Reading, reading_of
from cora_envs.reading.random_play import play_randomly
from cora_envs.registry import build, canonical_options
from cora_envs.spaces import mask_in
from cora_envs.spaces.actions import decoders_of
from tests.envs.jaxmarl.test_own_jaxmarl import KEY, Walk
from tests.extras import needs

needs("pettingzoo", "pettingzoo")

from gymnasium import spaces  # noqa: E402

from tests.envs.bridges.parallel.probing import episode, probed  # noqa: E402
from tests.envs.bridges.teams import Paid, Team  # noqa: E402


def stored(env):
    return Reading.from_json(json.loads(json.dumps(reading_of(env).to_json())))


def test_a_stored_reading_stands_in_for_the_probe_in_jax():
    reading = stored(make(Walk((1, 3))))
    assert (reading.agents, reading.agent_rewards, reading.own_limit) == (("a", "b"), "mean", 4)
    assert "one for each agent" in reading.summary() and "(max_steps)" in reading.summary()
    assert reading_of(build(Walk((2, 2)), {}, reading=reading)) == reading


def test_a_stored_reading_stands_in_for_the_probe_of_a_simulator():
    reading = stored(probed(Paid({"a": 1, "b": 3}, infos={"a": {"won": True}})))
    env = Paid({"a": 2, "b": 2})
    team = probed(env, reading=reading)
    assert not hasattr(env, "actions"), "it was stepped"
    assert team.spec.has_wins and episode(team)[1][0].agent_rewards == [2, 2]
    assert (team.spec.agent_rewards, team.spec.metrics) == ("mean", ("won",))


def test_nothing_is_guessed_of_a_task_that_we_know():
    assert not reading_of(make("mpe")).summary() and not reading_of(make("matrix")).summary()
    assert stored(make("matrix", agents=2)).agents == ("agent 0", "agent 1")


def test_a_damaged_reading_is_refused():
    with pytest.raises(UsageError, match="damaged"):
        Reading.from_json({"max_steps": "many"})


def test_stored_spaces_translate_as_gymnasium_does():
    box = spaces.Box(0, 1, (2, 2))
    sees = spaces.Dict(
        z=spaces.Discrete(3, start=-1),
        a=spaces.Tuple([box, spaces.MultiDiscrete([2, 3])]),
        action_mask=spaces.MultiBinary(4),
    )
    sees.seed(0)
    raw = sees.sample() | {"action_mask": np.int8([0, 0, 0, 1])}
    reading = stored(probed(Team(sees=sees, does=spaces.Discrete(4, start=5), observation=raw)))
    np.testing.assert_array_equal(reading.observations[1].flattened(raw), spaces.flatten(sees, raw))
    decoder = decoders_of(reading.actions)[1]
    assert decoder.decode(decoder.masks(mask_in(raw))[0].argmax()) == 8
    with pytest.raises(UsageError, match="a part of it is missing"):
        reading.observations[1].flattened({"z": 0})


def test_stored_spaces_flatten_jaxmarls_observations_as_training_saw_them():
    @struct.dataclass
    class Sight:
        near: jax.Array
        far: tuple

    class Seeing(Walk):
        def obs(self):
            sight = Sight(jnp.array([1.0, 2.0]), (jnp.int32(3), None))
            return {name: {"z": sight, "b": jnp.array([[4.0]])} for name in self.agents}

    env = make(Seeing())
    flattened = stored(env).observations[0].flattened(env.env.reset(KEY)[0]["a"])
    assert flattened.tolist() == env.observe(env.reset(KEY)).agents[0].tolist() == [4, 1, 2, 3]


@pytest.mark.parametrize("keeps_it_elsewhere", [False, True])
def test_an_end_at_the_limit_is_a_time_out_unless_it_would_have_come_anyway(keeps_it_elsewhere):
    class Falling(Walk):
        def step_env(self, key, state, actions):
            obs, state, rewards, _, info = super().step_env(key, state, actions)
            is_last = state["t"] == (4 if keeps_it_elsewhere else self.max_steps)
            fell = (state["t"] == 4) & (actions["a"] == 1)
            return obs, state, rewards | {"a": 1.0 * fell}, {"__all__": is_last | fell}, info

    last = jax.tree.map(lambda x: x[3], play_randomly(make(Falling()), 8, 4))
    fell = last.agent_rewards[:, 0] == 1
    assert 0 < fell.sum() < 8 and (last.outcome.truncated != last.outcome.terminated).all()
    assert (last.outcome.terminated == (fell & (not keeps_it_elsewhere))).all()


def test_an_adapters_options_are_typed_and_their_defaults_dropped():
    given = {"team_reward": "mean", "max_steps": "1e1", "one_team": "no", "N": "4", "workers": 2}
    assert canonical_options("vmas/balance", given) == {"N": "4", "max_steps": "10"}
    with pytest.raises(UsageError, match="Did you mean neighbour_slots"):
        make("jumanji", neighbor_slots=2)
    with pytest.raises(UsageError, match="Unknown Walk option 'reading'"):
        make(Walk(), reading=1)


class Flock:
    """Three agents that see their own place, and the others' relative to it."""

    spec = EnvSpec((6,) * 3, (2,) * 3, state_size=6, max_steps=5)

    def reset(self, key):
        return jax.random.normal(key, (3, 2), jnp.float32)

    def step(self, key, places, actions):
        no = jnp.array(False)
        return places + 0.1 * self.reset(key), Outcome(jnp.float32(0), no, no, no)

    def observe(self, places):
        others = places[np.array([[1, 2], [0, 2], [0, 1]])] - places[:, None]
        views, everyone = jnp.hstack([places, others.reshape(3, 4)]), jnp.ones((3, 2), bool)
        return Observation(views, places.ravel(), everyone, everyone[:, 0])


def test_a_layout_is_found_stated_or_turned_off_and_a_stored_run_keeps_its_own():
    found, stated = make(Flock()), make(Flock, entities="2:xy+2")
    (team,) = found.spec.entities.groups
    assert (team.start, team.count, team.teammates) == (2, 2, True)
    assert "team:xy (entities)" in reading_of(found).summary()
    assert build(Flock, {}, reading=stored(stated)).spec == stated.spec != found.spec
    assert make(stated).spec == stated.spec
    flat = make(Flock, entities="none")
    assert flat.spec == Flock.spec == build(Flock, {}, reading=stored(flat)).spec
    assert build(Flock, {}, earlier={"own": {"entities": "none"}}).spec == Flock.spec


def test_the_rows_of_a_table_are_entities_if_they_have_places():
    class Rows(Flock):
        spec = EnvSpec(((3, 2),) * 3, (2,) * 3, state_size=6, max_steps=5)

        def observe(self, places):
            return super().observe(places)._replace(agents=places - places[:, None])

    class Scrambled(Rows):
        def observe(self, places):
            return super().observe(places)._replace(agents=jnp.exp(places - places[:, None]))

    (team,) = make(Rows()).spec.entities.groups
    assert (team.count, team.position, team.teammates) == (3, (0, 1), True)
    assert make(Scrambled()).spec.entities is None


def test_a_layout_is_stated_for_a_simulator_in_one_line():
    env = Team(sees=spaces.Box(0, 9, (5,)), observation=[1, 2, 3, 4, 5])
    assert probed(env, entities="1+2:xy").spec.entities.own == (0,)


def test_a_layout_that_was_found_binds_neither_a_wrapper_nor_a_run_that_had_none():
    inner = make(Flock())

    class Short(Flock):
        spec = replace(inner.spec, obs_sizes=(2,) * 3)

        def observe(self, places):
            return super().observe(places)._replace(agents=places)

    assert make(inner).spec.entities and make(Short()).spec.entities is None
    assert build(inner, {}, earlier={"own": {"entities": "none"}}).spec == Flock.spec
