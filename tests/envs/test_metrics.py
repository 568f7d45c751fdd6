"""An environment's own metrics, from its steps to an episode's scores."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import EnvSpec, make
from cora_envs.metrics import MetricTally
from cora_envs.reading.info import MOST_METRICS, InfoReader
from cora_envs.reading.random_play import play_randomly
from cora_jax.cli import run_command
from tests.envs.jaxmarl.test_own_jaxmarl import Walk
from tests.ppo.toy import Relay

NAN, INF = np.nan, np.inf


def read(*infos, later=None):
    """The last info, or a `later` one, by name, and the warnings."""
    said = []
    reader = InfoReader(["a", "b"], said.append)
    for info in infos:
        reader.note(info)
    names = reader.names()
    table = reader.table(infos[-1] if later is None else later, names)
    return dict(zip(names, table.tolist(), strict=True)), said


@pytest.mark.parametrize(
    ("info", "expected"),
    [
        ({"x": 2, "done": np.True_}, {"done": [1, 1], "x": [2, 2]}),
        ({"a": {"x": 1}, "b": {"x": np.float32([3])}}, {"x": [1, 3]}),
        ({"x": {"b": 3}}, {"x": [NAN, 3]}),
        ({"x": np.array([1, 3]), "y": [4, 5]}, {"x": [1, 3], "y": [4, 5]}),
        ([{"x": 1}, {"x": 3}], {"x": [1, 3]}),
        ({"__all__": {"stats": {"x": 1e300}}}, {"stats/x": [INF, INF]}),
        ({"x": 9, "a": {"x": 1}}, {"team/x": [9, 9], "x": [1, NAN]}),
        ({"x": 1, "x_final": 2}, {"info/x_final": [2, 2], "x": [1, 1]}),
        ({"=1\n+1": 1}, {"=1_+1": [1, 1]}),
        (
            {"a": {"action_mask": [1], "at": np.ones(2)}, "who": "b", "map": np.eye(2), "n": None},
            {},
        ),
    ],
)
def test_the_numbers_of_an_info_are_found_however_it_is_laid_out(info, expected):
    found, said = read(info)
    np.testing.assert_equal(found, expected)
    assert not said


def test_numbers_that_are_left_out_are_named():
    assert '"late"' in read({"x": 1}, later={"a": {"late": 1}, "b": {"late": 1}})[1].pop()
    assert len(read({}, later=dict.fromkeys(range(100), 1))[1]) == 9
    found, (said,) = read({f"{i:03}": i for i in range(100)})
    assert len(found) == MOST_METRICS and '"064"' in said


def test_an_episodes_sum_is_an_average_agents_and_its_final_value_is_each_agents_last():
    tally = MetricTally.empty(EnvSpec((1, 1), (2, 2), 1, 3, metrics=("x",)), 1)
    scores = []
    steps = [([1, 2], False), ([NAN, 5], False), ([NAN, NAN], True), ([NAN, NAN], True)]
    for values, ended in [*steps, ([INF, -INF], False), ([1, 1], True)]:
        tally, score = tally.add(np.float32([[values]]), np.array([ended]))
        scores += [score[0].tolist()] if ended else []
    np.testing.assert_equal(scores, [[4, 3], [0, NAN], [INF, 1]])


def test_a_task_without_metrics_carries_nothing_for_them():
    assert make("mpe").spec.metrics == make("smax/3m").spec.metrics == ()
    assert MetricTally.empty(Relay().spec, 4) is None


def reporting(numbers):
    class Reporting(Relay):
        def step_metrics(self, state, actions, next_state):
            return numbers

    return Reporting()


@pytest.mark.parametrize(
    ("numbers", "said"),
    [
        ([1.0], "a dictionary"),
        ({"x": jnp.ones(2)}, r"x is float32\[2\], not of shape \[\] or \[3\]"),
        ({"two\nlines": 1}, "one line of text"),
        ({"x": 1, "x_final": 1}, "share the column env/x_final"),
        ({"x": "text"}, "step_metrics fails under jit"),
    ],
)
def test_a_fault_in_a_users_metrics_is_named(numbers, said):
    with pytest.raises(ValueError, match=said):
        make(reporting(numbers))


def test_a_wrapper_with_a_state_of_its_own_still_works_without_the_metrics(capsys):
    inner = make("teams/traffic", agents=9)

    class Boxed:
        def __getattr__(self, name):
            if name in ("spec", "step_metrics"):
                return getattr(inner, name)
            raise AttributeError(name)

        def reset(self, key):
            return [inner.reset(key)]

        def step(self, key, state, actions):
            reached, outcome = inner.step(key, state[0], actions)
            return [reached], outcome

        def observe(self, state):
            return inner.observe(state[0])

    assert make(Boxed()).spec.metrics == ()
    assert "The metrics of Boxed are not recorded" in capsys.readouterr().err


def test_jaxmarls_info_is_passed_on():
    env = make(Walk(info={"hits": {"a": 1, "b": 3}, "fuel": jnp.float32(7)}), agent_rewards=False)
    assert env.spec.metrics == ("fuel", "hits")
    assert play_randomly(env, 1, 4).metrics[:, 0].tolist() == [[[7, 7], [1, 3]]] * 4


def test_the_team_tasks_metrics_agree_with_their_rewards_and_observations():
    def played(task):
        return jax.tree.map(
            lambda x: x[:, 0], play_randomly(make(f"teams/{task}", agents=9), 1, 64)
        )

    fleet, traffic, commons = map(played, ("fleet", "traffic", "commons"))
    assert fleet.agent_rewards.any() and (fleet.metrics[:, 1] == fleet.agent_rewards).all()
    assert fleet.metrics[:, 0].any() and not (fleet.metrics.sum(1) > 1).any()
    np.testing.assert_allclose(traffic.metrics[:, 0], -20 * traffic.agent_rewards, rtol=1e-5)
    stocks = (commons.reached_state + 2) / 4
    np.testing.assert_allclose(commons.metrics[:, 0, 0], stocks.mean(1), rtol=1e-5)


def test_cora_check_shows_metrics_and_images(capsys):
    assert run_command(["check", "--env", "examples.own_metrics:MeasuredRendezvous"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    moves = next(line for line in lines if line[:1] == ["env/moves"])
    assert float(moves[1]) == pytest.approx(20 * 2 / 3, abs=0.4)
    assert run_command(["check", "--env", "examples.own_grid:Litter"]) == 0
    assert "6×6×3 uint8" in capsys.readouterr().out
