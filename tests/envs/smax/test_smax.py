import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ks_2samp

from cora_envs import make
from cora_envs.reading.random_play import random_actions
from cora_envs.tasks.smax import TASKS
from cora_envs.tasks.smax.scenarios import LAST_STEP, MAP_SIZE, TICK, TICKS
from cora_envs.tasks.smax.state import Battle, EnemyMemory, State
from cora_envs.tasks.smax.tuned import Start, StepNoise

KEY = jax.random.PRNGKey(0)
split = jax.random.split


def draws_of_jaxmarl(env, key):
    """The random numbers that JaxMARL's `step_env` derives from its key."""
    keys = jax.lax.scan(lambda key, _: tuple(split(key)), key, length=9)[1]
    luck = jax.vmap(lambda key: jax.random.uniform(split(key)[0]))(split(keys[0], env.num_enemies))
    delay = jax.vmap(lambda key: jax.random.uniform(key, minval=-1 / 16, maxval=2 / 16))
    return StepNoise(luck, jax.vmap(lambda key: delay(split(key, len(env.all_agents))))(keys[1:]))


def as_ours(state):
    return State(Battle(**vars(state.state)), EnemyMemory(**vars(state.enemy_policy_state)))


def aggressive_actions(key, env, mask):
    """Mostly shoot or advance, so that battles are fought to their end."""
    preferred = jnp.where(
        mask[:, 5:].any(-1), 5 + mask[:, 5:].argmax(-1), jnp.where(mask[:, 1], 1, 4)
    )
    lucky = jax.random.bernoulli(key, 0.8, preferred.shape)
    return jnp.where(lucky, preferred, random_actions(split(key)[0], env.spec, mask))


@pytest.mark.parametrize("task", ["3s_vs_5z", "smacv2_5_units"])
def test_with_the_same_draws_the_tuned_game_follows_jaxmarls_trajectory(task):
    tuned, stock = make(f"smax/{task}"), make(f"smax/{task}", tuned=False)

    def advance(states, key):
        theirs, ours = states
        actions = aggressive_actions(key, stock, stock.observe(theirs).action_mask)
        theirs, expected = stock.step(key, theirs, actions)
        ours, found = tuned.step_with(draws_of_jaxmarl(stock.env, key), ours, actions)
        expected = stock.observe(theirs), expected, theirs.state.done
        return (theirs, ours), (expected, (tuned.observe(ours), found, ours.state.done))

    def play(key):
        start = stock.reset(key)
        return jax.lax.scan(advance, (start, as_ours(start)), split(key, 50))[1]

    expected, found = jax.device_get(jax.jit(jax.vmap(play))(split(KEY, 32)))
    same = np.ones(32, bool)
    for theirs, ours in zip(jax.tree.leaves(expected), jax.tree.leaves(found), strict=True):
        same &= np.isclose(theirs, ours, atol=0.01).reshape(32, -1).all(1)
    # Rounding can tip a comparison of distances, after which two battles part for good.
    assert same.mean() >= 0.85
    assert expected[2][same].any(1).mean() > 0.4 and expected[1].reward[same].sum(1).mean() > 0.3


@pytest.mark.parametrize("task", TASKS)
def test_a_maps_units_and_constants_are_jaxmarls(task):
    tuned, stock = make(f"smax/{task}"), make(f"smax/{task}", tuned=False)
    env, scenario = stock.env, tuned.scenario
    assert tuned.spec == stock.spec
    np.testing.assert_array_equal(tuned.tables, stock.tables)
    assert list(scenario.allies + scenario.enemies) == env.scenario.tolist()
    assert scenario.generated == env.smacv2_position_generation == env.smacv2_unit_type_generation
    assert (env.map_width, env.map_height, env.max_steps) == (MAP_SIZE, MAP_SIZE, LAST_STEP)
    assert (env.world_steps_per_env_step, env.time_per_step) == (TICKS, TICK)


def test_the_trainer_and_the_tuned_game_load_no_jaxmarl():
    program = (
        "import sys, cora_envs, cora_jax.run.update_loop; cora_envs.make('smax');"
        "print({'jaxmarl', 'brax', 'orbax', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


def test_the_tuned_reset_is_jaxmarls():
    tuned, stock = make("smax/5m_vs_6m"), make("smax/5m_vs_6m", tuned=False)
    _, allies, enemies = split(split(KEY)[1], 3)
    offsets = [
        jax.random.uniform(k, (n, 2), minval=-2, maxval=2) for k, n in ((allies, 5), (enemies, 6))
    ]
    middles = np.repeat([[8, 16], [24, 16]], [5, 6], 0)
    ours = jax.jit(tuned.reset_with)(Start(middles + jnp.concatenate(offsets), None))
    for theirs, found in zip(*map(jax.tree.leaves, (stock.reset(KEY), ours)), strict=True):
        assert theirs.dtype == found.dtype
        np.testing.assert_allclose(found, theirs, atol=1e-5)
    starts = jax.jit(jax.vmap(tuned.reset))(split(KEY, 2000)).state.unit_positions
    expected = jax.jit(jax.vmap(stock.reset))(split(KEY, 2000)).state.unit_positions
    np.testing.assert_allclose(starts.mean(0), expected.mean(0), atol=0.15)
    np.testing.assert_allclose(starts.std(0), expected.std(0), atol=0.1)


def test_generated_starts_are_distributed_as_jaxmarls():
    def statistics(tuned):
        env = make("smax/smacv2_5_units", tuned=tuned)
        start = jax.device_get(jax.jit(jax.vmap(env.reset))(split(KEY, 3000)).state)
        places, types = start.unit_positions, start.unit_types
        assert (types[:, :5] == types[:, 5:]).all()
        assert (start.unit_health == env.tables.full_health[types]).all()
        gaps = [np.hypot(*(places[:, a] - places[:, b]).T) for a, b in ((0, 1), (0, 5), (5, 9))]
        off_centre = np.hypot(*(places[:, [0, 9]] - 16).T)
        return *places[:, [0, 9]].reshape(-1, 4).T, *gaps, *off_centre, types[:, 0], types.std(1)

    for ours, theirs in zip(statistics(True), statistics(False), strict=True):
        assert ks_2samp(ours, theirs, method="asymp").statistic < 0.045


def test_the_tuned_draws_have_jaxmarls_ranges():
    tuned = make("smax/2s_vs_1sc")
    env = make("smax/2s_vs_1sc", tuned=False).env
    # One delay can serve a whole step only while no unit fires twice in it.
    shortest = env.unit_type_weapon_cooldowns.min() - env.time_per_step
    assert shortest > (env.world_steps_per_env_step - 2) * env.time_per_step
    ours = jax.vmap(tuned.step_noise)(split(KEY, 4000))
    theirs = jax.vmap(lambda key: draws_of_jaxmarl(env, key))(split(KEY, 4000))
    for found, expected in zip(ours, theirs, strict=True):
        quantiles = [np.quantile(x, [0, 0.25, 0.5, 0.75, 1]) for x in (found, expected)]
        np.testing.assert_allclose(*quantiles, atol=0.04 * np.ptp(expected))


@pytest.mark.parametrize(
    ("allies", "enemies", "step", "expected"),
    [
        (True, False, 5, (True, False, True)),
        (False, True, 5, (True, False, False)),
        (False, False, 5, (True, False, False)),
        (True, True, 99, (False, False, False)),
        (True, True, 100, (False, True, False)),
        (True, False, 100, (True, False, True)),
    ],
)
def test_wins_defeats_draws_and_time_outs(three_marines, allies, enemies, step, expected):
    state, advance = three_marines
    alive = jnp.repeat(jnp.array([allies, enemies]), 3)
    battle = state.state._replace(unit_alive=alive, unit_health=45.0 * alive, step=jnp.int32(step))
    outcome = advance(KEY, state._replace(state=battle), jnp.full(3, 4))[1]
    assert (outcome.terminated, outcome.truncated, outcome.won) == expected


@pytest.fixture(scope="module")
def three_marines():
    env = make("smax/3m")
    return jax.jit(env.reset)(KEY), jax.jit(env.step)


def test_every_map_of_jaxmarl_is_offered():
    make("smax", tuned=False)
    from jaxmarl.environments.smax.smax_env import MAP_NAME_TO_SCENARIO

    assert set(TASKS) == {*MAP_NAME_TO_SCENARIO, "2s_vs_1sc"}


@pytest.mark.parametrize(("retreat_below", "lowest", "highest"), [(0, 0, 0.1), (31, 0.9, 1)])
def test_2s_vs_1sc_is_won_only_by_sharing_the_damage(retreat_below, lowest, highest):
    env = make("smax/2s_vs_1sc")
    east, west, stop, shoot = 1, 3, 4, 5

    def step(state, key):
        battle, in_reach = state.state, env.observe(state).action_mask[:, shoot]
        gap = battle.unit_positions[2] - battle.unit_positions[:2]
        approach = jnp.where(gap[:, 0] > 1, east, stop)
        away = jnp.where(jnp.linalg.norm(gap, axis=-1) < 7, west, stop)
        # The first to be nearly dead steps out, and comes back once the other draws the fire.
        health, victim = battle.unit_health[:2], state.enemy_policy_state.last_attacked_enemy[0]
        leaves = (health < retreat_below) & (health < health[::-1]) & (victim == jnp.array([1, 0]))
        actions = jnp.where(leaves, away, jnp.where(in_reach, shoot, approach))
        state, outcome = env.step(key, state, jnp.where(battle.unit_alive[:2], actions, stop))
        return state, outcome.won

    def wins(key):
        return jax.lax.scan(step, env.reset(key), jax.random.split(key, 100))[1].any()

    rate = jax.jit(jax.vmap(wins))(jax.random.split(jax.random.PRNGKey(0), 200)).mean()
    assert lowest <= rate <= highest
