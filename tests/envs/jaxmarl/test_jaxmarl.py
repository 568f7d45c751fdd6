"""JaxMARL's registry, against each environment's own `step`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import check_env, make
from cora_envs.adapters.jaxmarl import PLAIN_ARGUMENTS, TASKS
from cora_envs.errors import UsageError
from cora_envs.reading.checking import check_shapes
from cora_envs.reading.random_play import play_randomly, random_actions

make("mpe")  # It imports JaxMARL quietly.

import jaxmarl  # noqa: E402
from jaxmarl.environments import MultiAgentEnv, spaces  # noqa: E402

KEY = jax.random.PRNGKey(0)
# One of each implementation; the others differ from one of these in size alone.
PLAYED = (
    *("MPE_simple_reference_v3", "MPE_simple_speaker_listener_v4", "MPE_simple_facmac_v1"),
    *("overcooked", "overcooked_v2", "hanabi", "switch_riddle", "jaxnav", "coin_game"),
    *("storm", "storm_2p", "storm_np", "hopper_3x1"),
)
# With discrete actions it is the family smax, which has tests of its own.
CONTINUOUS_SMAX = "HeuristicEnemySMAX", {"action_type": "continuous"}
WITH_AGENT_REWARDS = (
    "MPE_simple_reference_v3",
    "jaxnav",
    "coin_game",
    "storm",
    "storm_2p",
    "storm_np",
)


def flat(tree):
    return jnp.concatenate([jnp.ravel(x).astype(jnp.float32) for x in jax.tree.leaves(tree)])


def with_each_kind_of_action(names):
    """(name, options). The options are empty where there is one kind."""
    for name in names:
        kinds = [{}]
        if name.startswith("MPE") and "facmac" not in name:
            kinds = [{"action_type": kind} for kind in ("Discrete", "Continuous")]
        elif name.endswith("SMAX"):
            kinds = [{"action_type": kind} for kind in ("discrete", "continuous")]
        elif name == "jaxnav":
            kinds = [{"act_type": kind} for kind in ("Discrete", "Continuous")]
        yield from (pytest.param(name, x, id=" ".join([name, *x.values()])) for x in kinds)


@pytest.mark.parametrize(
    ("name", "options"), [*with_each_kind_of_action(sorted({*jaxmarl.registered_envs} - {*TASKS}))]
)
def test_the_rest_of_the_registry_is_refused_with_the_reason(name, options):
    with pytest.raises(
        UsageError, match=r"not cooperative|needs the enemy's policy|jaxrobotarium package"
    ):
        make(f"jaxmarl/{name}", **options)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [*with_each_kind_of_action(TASKS)])
def test_every_entry_has_its_own_actions_and_masks_that_fit_them(name, options):
    env = make(f"jaxmarl/{name}", **options)
    assert check_shapes(env) is env
    for agent, size in zip(env.env.agents, env.spec.action_sizes, strict=False):
        space = env.env.action_space(agent)
        assert env.spec.continuous != hasattr(space, "n")
        assert size == (np.prod(space.shape) if env.spec.continuous else space.n)
    assert env.spec.max_steps <= 1_001


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [*with_each_kind_of_action(PLAYED), CONTINUOUS_SMAX])
def test_a_step_is_the_environments_own(name, options):
    # Its own `step` would otherwise want the first state, which ours does not keep.
    options = {"auto_reset": False} if name == "hopper_3x1" else options
    ours = make(f"jaxmarl/{name}", max_steps=25, **options)
    theirs, team = ours.env, ours._team

    def both(state, key):
        actions = random_actions(key, ours.spec, ours.observe(state).action_mask)
        named = ours._named(actions, state.options)
        if name.startswith("storm"):  # Its `step` does not take dictionaries.
            given = tuple(named.values()) if name == "storm_2p" else named
            seen, _, rewards, dones, _ = theirs.step_env(key, state.inner, given)
        else:
            seen, _, rewards, dones, _ = theirs.step(key, state.inner, named)
            key = jax.random.split(key)[0]  # What `step` passes on.
        state, outcome, found = ours.step_agents(key, state, actions)
        rewards = jnp.stack([jnp.squeeze(rewards[agent]) for agent in team])
        first = ours.observe(state).agents[0, : ours.spec.obs_sizes[0]]
        own = first if name in ("storm", "storm_np") else flat(seen[team[0]])
        return state, (outcome, found, first, rewards, dones["__all__"], own)

    play = jax.jit(lambda: jax.lax.scan(both, ours.reset(KEY), jax.random.split(KEY, 24))[1])
    outcome, found, seen, rewards, done, own = jax.device_get(play())
    steps = np.ravel(done).argmax() + 1 if done.any() else len(done)
    np.testing.assert_allclose(outcome.reward[:steps], rewards[:steps].mean(1), atol=1e-4)
    np.testing.assert_allclose(found[:steps], rewards[:steps], atol=1e-4)
    assert ours.spec.agent_rewards == ("mean" if name in WITH_AGENT_REWARDS else None)
    assert ours.spec.agent_rewards or not np.ptp(rewards, axis=1).any()
    np.testing.assert_allclose(seen[: steps - 1], own[: steps - 1], atol=1e-3)
    ended = outcome.terminated | outcome.truncated
    np.testing.assert_array_equal(ended[:steps], np.ravel(done)[:steps])


def test_the_prey_is_no_teammate_and_a_catch_pays_10():
    env = make("jaxmarl/MPE_simple_facmac_v1")
    assert env.spec.num_agents == 3
    state = env.reset(KEY)
    apart = jnp.float32([[0, 0.1], [5, 5], [-5, 5], [0, 0], [9, 9], [-9, -9]])
    state = state._replace(inner=state.inner.replace(p_pos=apart))
    assert jax.jit(env.step)(KEY, state, jnp.zeros((3, env.spec.action_size)))[1].reward == 10


def test_the_riddles_last_day_is_no_time_out():
    env = make("jaxmarl/switch_riddle")

    @jax.jit
    def last_outcome(last_action):
        actions = jnp.zeros((env.env.max_steps, 3), jnp.int32).at[-1].set(last_action)
        return jax.lax.scan(lambda s, a: env.step(KEY, s, a), env.reset(KEY), actions)[1]

    told, silent = last_outcome(2), last_outcome(0)
    assert abs(told.reward[-1]) == 1 and told.terminated[-1] and not told.truncated.any()
    assert silent.terminated.tolist() == [False] * 5 + [True] and not silent.truncated.any()


def test_the_longest_game_of_hanabi_ends_by_its_rules_within_the_limit():
    env = make("jaxmarl/hanabi")
    # Hint while there are tokens, and else discard.
    preference = jnp.ones(env.spec.action_size).at[env.env.play_action_range].set(0)
    preference = preference.at[env.env.discard_action_range].set(0.5)

    def step(state, _):
        actions = jnp.where(env.observe(state).action_mask, preference, -1).argmax(1)
        return env.step(KEY, state, actions)

    played = jax.jit(lambda: jax.lax.scan(step, env.reset(KEY), length=env.spec.max_steps)[1])()
    last = np.argmax(played.terminated | played.truncated)
    assert played.terminated[last] and 0.7 * env.spec.max_steps < last + 1 < env.spec.max_steps


@pytest.mark.slow
def test_all_of_jaxnavs_discrete_actions_are_available():
    env = make("jaxmarl/jaxnav", act_type="Discrete")
    mask = jax.jit(lambda: env.observe(env.reset(KEY)).action_mask)()
    assert mask.shape == (2, 15) and mask.all()


@pytest.mark.slow
def test_a_battle_with_continuous_actions_has_its_wins():
    env = make("jaxmarl/HeuristicEnemySMAX", action_type="continuous", scenario="3m")

    @jax.jit
    def outcome(alive):
        state = env.reset(KEY)
        battle = state.inner.state.replace(unit_alive=alive, unit_health=45.0 * alive)
        state = state._replace(inner=state.inner.replace(state=battle))
        return env.step(KEY, state, jnp.zeros((3, env.spec.action_size)))[1]

    sides = [(True, False), (False, True), (False, False), (True, True)]
    won = [outcome(jnp.repeat(jnp.array(alive), 3)).won for alive in sides]
    assert env.spec.has_wins and won == [True, False, False, False]


def test_the_arguments_by_which_jaxnav_unpickles_files_are_not_plain():
    assert "layout" in PLAIN_ARGUMENTS and not {"map_id", "map_params"} & PLAIN_ARGUMENTS


@pytest.mark.slow
def test_a_robots_time_out_bootstraps_from_its_last_state():
    env = make("jaxmarl/hopper_3x1", episode_length=3)
    steps = play_randomly(env, 1, 3)
    assert steps.outcome.truncated.ravel().tolist() == [False, False, True]
    # A robot starts almost at rest, and random torques soon move it.
    assert np.abs(steps.reached_state[-1]).sum() > np.abs(steps.observation.state[-1]).sum() + 1


def test_shaping_counts_in_training_and_in_no_score():
    steps = play_randomly(make("jaxmarl/overcooked", max_steps=200), 16, 200)
    assert steps.bonus.max() > 0 and set(np.unique(steps.outcome.reward)) <= {0, 20}
    np.testing.assert_array_equal(steps.shaped_outcome.reward, steps.outcome.reward + steps.bonus)


class Unbounded(MultiAgentEnv):
    def __init__(self):
        super().__init__(2)
        self.agents = ["a", "b"]
        self.action_spaces = dict.fromkeys(self.agents, spaces.Box(-jnp.inf, jnp.inf, (1,)))

    def reset(self, key):
        return dict.fromkeys(self.agents, jnp.zeros(1)), jnp.int32(0)

    def step_env(self, key, t, actions):
        dones = dict.fromkeys([*self.agents, "__all__"], t >= 4)
        return self.reset(key)[0], t + 1, {a: actions[a][0] for a in self.agents}, dones, {}


def test_unbounded_actions_need_a_scale():
    with pytest.raises(UsageError, match=r"bounds \[-inf, inf\]"):
        check_env(Unbounded())
    env = make(Unbounded(), action_scale=3)
    assert env.step(KEY, env.reset(KEY), jnp.ones((2, 1)))[1].reward == 3
