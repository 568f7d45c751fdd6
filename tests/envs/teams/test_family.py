import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import check_env, make
from cora_envs.errors import UsageError
from cora_envs.tasks.teams import TASKS
from tests.envs.teams.playing import assert_frames_show_states

KEY = jax.random.PRNGKey(0)


@pytest.mark.slow
@pytest.mark.parametrize("task", [*TASKS, "commons continuous"])
def test_it_passes_check_env(task):
    name, *flags = task.split()
    assert check_env(make(f"teams/{name}", agents=16, continuous=bool(flags))) is None


@pytest.mark.parametrize("task", TASKS)
def test_no_array_grows_faster_than_the_team(task):
    def largest_array_and_operations(agents):
        env = make(f"teams/{task}", agents=agents)

        def everything(key):
            state = env.step_agents(key, env.reset(key), jnp.zeros(agents, jnp.int32))[0]
            return env.observe(state), env.neighbours(state)

        operations = jax.make_jaxpr(everything)(KEY).eqns
        return max(x.aval.size for each in operations for x in each.outvars), len(operations)

    small, large = largest_array_and_operations(64), largest_array_and_operations(1024)
    assert large[0] <= 16 * small[0] and large[1] == small[1]


@pytest.mark.parametrize("task", TASKS)
def test_only_a_neighbours_action_touches_an_agent(task):
    env = make(f"teams/{task}", agents=30)
    actions, changed = env.spec.action_size, jnp.eye(30, dtype=bool)

    @jax.jit
    def effects(key):
        """[changed agent, agent]: whether another action changes what happens to it."""
        state, joint = env.reset(key), jax.random.randint(key, (30,), 0, actions)

        def fate(joint):
            after, _, rewards = env.step_agents(key, state, joint)
            if task == "commons":
                return env.stocks_around(after).sum(1) + rewards
            return after.floor.positions @ jnp.array([100, 1]) if task == "fleet" else rewards

        others = jax.vmap(fate)(jnp.where(changed, (joint + 1) % actions, joint))
        return jnp.abs(others - fate(joint)) > 1e-5, env.neighbours(state)

    felt, neighbours = jax.device_get(effects(KEY))
    pairs = {(j, i) for i, j in np.argwhere(felt) if i != j}
    assert pairs and pairs <= {(j, i) for j, row in enumerate(neighbours) for i in row}
    assert (neighbours != np.arange(30)[:, None]).all()


@pytest.mark.parametrize("task", TASKS)
def test_a_frame_shows_its_state(task):
    assert_frames_show_states(make(f"teams/{task}", agents=16))


def test_the_neighbours_can_be_hidden():
    assert make("teams/fleet").spec.neighbours == 12
    assert make("teams/fleet", neighbours="false").spec.neighbours == 0


@pytest.mark.parametrize(
    ("task", "options", "said"),
    [
        ("commons", {"agents": 4}, "agents must lie between 5 and 16,384"),
        ("fleet", {"continuous": True}, "Only teams/commons"),
    ],
)
def test_bad_options_are_named(task, options, said):
    with pytest.raises(UsageError, match=said):
        make(f"teams/{task}", **options)
