import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import check_env, make
from cora_envs.adapters.jumanji import SCENARIOS, TASKS
from cora_envs.errors import UsageError
from tests.envs.teams.playing import transitions
from tests.extras import needs

needs("jumanji", "jumanji")

import jumanji  # noqa: E402
from jumanji import environments as games  # noqa: E402
from jumanji import wrappers  # noqa: E402
from jumanji.environments.routing.connector.generator import UniformRandomGenerator  # noqa: E402
from jumanji.environments.routing.connector.reward import SharedDenseRewardFn  # noqa: E402
from jumanji.environments.routing.mmst.generator import SplitRandomGenerator  # noqa: E402

pytestmark = pytest.mark.slow
KEY = jax.random.PRNGKey(0)


def standing_still(env, key, state):
    return jnp.zeros(env.spec.num_agents, jnp.int32)


def until_the_end(played):
    return played[
        : 1 + [bool(x.outcome.terminated | x.outcome.truncated) for x in played].index(True)
    ]


@pytest.mark.parametrize(
    ("task", "agents", "obs_size", "actions", "steps", "rewards"),
    [
        ("rware-tiny-4ag", 4, 66, 5, 500, None),
        ("lbf-15x15-4p-5f", 4, 27, 6, 100, "sum"),
        ("con-15x15x23a", 23, 54, 5, 225, "sum"),
    ],
)
def test_a_scenario_has_mavas_sizes(task, agents, obs_size, actions, steps, rewards):
    spec = make(f"jumanji/{task}").spec
    assert (spec.obs_sizes, spec.action_sizes) == ((obs_size,) * agents, (actions,) * agents)
    assert (spec.state_size, spec.max_steps, spec.agent_rewards) == (
        agents * obs_size,
        steps,
        rewards,
    )


def test_every_scenario_has_the_agents_that_its_name_says():
    for task in TASKS:
        agents = SCENARIOS[task].build().num_agents
        assert any(part in task for part in (f"-{agents}ag", f"-{agents}p-", f"x{agents}a"))


@pytest.mark.parametrize("name", ["Cleaner", "SearchAndRescue", "MMST", "MultiCVRP"])
def test_any_multi_agent_game_goes_in_as_an_object(name, capsys):
    short = {} if name == "MultiCVRP" else {"time_limit": 8}
    if name == "MMST":
        short["generator"] = SplitRandomGenerator(12, 18, 5, 2, 3, max_step=8)
    assert check_env(getattr(games, name)(**short)) is None
    assert not capsys.readouterr().err


@pytest.mark.parametrize("name", ["RobotWarehouse", "LevelBasedForaging", "Connector"])
def test_a_time_out_is_a_truncation(name):
    options = {"generator": UniformRandomGenerator(6, 3)} if name == "Connector" else {}
    env = make(getattr(games, name)(time_limit=3, **options))
    outcomes = [step.outcome for step in transitions(env, 3, standing_still)]
    assert [bool(each.truncated) for each in outcomes] == [False, False, True]
    assert not any(each.terminated or each.won for each in outcomes)


def test_a_collision_ends_the_warehouse_even_on_its_last_step():
    steps = len(until_the_end(transitions(make("jumanji/rware-large-8ag"), 500)))
    env = make("jumanji/rware-large-8ag").env
    env.time_limit = steps
    last = transitions(make(env), 500)[steps - 1].outcome
    assert steps < 500 and last.terminated and not last.truncated


def test_foraging_is_jumanjis_own_and_its_rewards_add_up():
    env = make("jumanji/lbf-10x10-3p-3f")
    step, eaten = jax.jit(env.env.step), 0
    for ours in transitions(env, 100, seed=1):
        theirs = step(ours.before.inner, ours.actions)[1]
        np.testing.assert_allclose(ours.rewards, theirs.reward)
        assert ours.outcome.reward == pytest.approx(theirs.reward.sum())
        assert (ours.after.obs.agents_view == theirs.observation.agents_view).all()
        assert (ours.observation.agents == ours.before.obs.agents_view).all()
        assert (ours.observation.action_mask == ours.before.obs.action_mask).all()
        eaten += ours.outcome.reward
    assert eaten > 0


def test_a_connector_sees_its_window_and_knows_its_nearest():
    played = until_the_end(transitions(make("jumanji/con-7x7x5a", neighbour_slots=2), 49))
    for step in played:
        grid, agents = step.before.inner.grid, step.before.inner.agents
        for agent, (position, target) in enumerate(
            zip(agents.position, agents.target, strict=True)
        ):
            blockers, targets = [], []
            for row, column in position + np.argwhere(np.ones((5, 5))) - 2:
                if min(row, column) < 0 or max(row, column) > 6:
                    blocker, goal = 1, 1
                elif grid[row, column] == 0:
                    blocker, goal = 0, 0
                else:
                    owner, kind = divmod(grid[row, column] - 1, 3)
                    blocker, goal = [(-1, 0), (1, 0), (0, 1 if owner == agent else -1)][kind]
                blockers.append(blocker)
                targets.append(goal)
            left = target if (position != target).any() else 0 * target
            view = [*position / 49, *left / 49, *blockers, *targets]
            np.testing.assert_allclose(step.observation.agents[agent], view, atol=1e-6)
            distances = np.linalg.norm(agents.position - position, axis=1)
            assert list(distances[step.neighbours[agent]]) == sorted(distances)[1:3]
    assert played[-1].outcome.terminated


def test_connecting_every_wire_wins():
    def towards_the_target(env, key, state):
        rows, columns = (state.inner.agents.target - state.inner.agents.position).T
        return jnp.select([rows < 0, columns > 0, rows > 0, columns < 0], [1, 2, 3, 4], 0)

    env = make(games.Connector(UniformRandomGenerator(5, 1)))
    played = until_the_end(transitions(env, 9, towards_the_target))
    assert played[-1].outcome.won and played[-1].outcome.terminated
    assert sum(step.outcome.reward for step in played) == pytest.approx(1 - 0.03 * len(played))


def test_a_reward_that_every_agent_shares_counts_once():
    env = make(games.Connector(UniformRandomGenerator(6, 3), SharedDenseRewardFn()))
    assert env.spec.agent_rewards is None
    assert transitions(env, 1, standing_still)[0].outcome.reward == pytest.approx(-0.09)


def test_what_cannot_be_trained_is_named():
    with pytest.raises(UsageError, match="for one agent"):
        make(jumanji.make("Snake-v1"))
    with pytest.raises(UsageError, match="without AutoResetWrapper"):
        make(wrappers.AutoResetWrapper(games.LevelBasedForaging()))
    with pytest.raises(UsageError, match="beyond its own time_limit of 100"):
        make(games.LevelBasedForaging(), max_steps=101)
    with pytest.raises(UsageError, match="neighbour_slots must lie between 0 and 1"):
        make(games.LevelBasedForaging, neighbour_slots=2)
