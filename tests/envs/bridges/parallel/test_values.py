"""No cast, buffer, copy or swallowed option changes a value on its way through a bridge."""

import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from cora_envs.adapters import gym, pettingzoo
from cora_envs.adapters.parallel import lengthened
from cora_envs.errors import UsageError
from cora_envs.workers.pickled import Pickled
from tests.envs.bridges.parallel.probing import IDLE, episode, probed, said
from tests.extras import needs

needs("pettingzoo", "pettingzoo")

import gymnasium  # noqa: E402
from gymnasium import spaces  # noqa: E402
from gymnasium.utils import EzPickle  # noqa: E402
from pettingzoo.utils.wrappers import PadActionSpaceParallelV1  # noqa: E402

from tests.envs.bridges import teams  # noqa: E402
from tests.envs.bridges.teams import Clocked, Pair, Team, Turns  # noqa: E402


def test_an_aec_environment_may_observe_into_one_buffer():
    class Frugal(Turns):
        buffer = np.zeros(1, "f4")

        def observation_space(self, agent):
            return spaces.Dict(x=spaces.Box(0, 9, (1,)))

        def observe(self, agent):
            self.buffer[:] = 1 + (agent == "b")
            return {"x": self.buffer}

    assert probed(Frugal).reset(0).agents.tolist() == [[1], [2]]


def test_an_agent_that_is_told_nothing_keeps_its_observation_though_the_buffer_changes():
    class Quiet(Team):
        buffer = np.zeros(1, "f4")

        def seen(self):
            self.buffer[:] = self.t + 1
            return dict.fromkeys("a" if self.t else "ab", self.buffer)

    assert episode(probed(Quiet))[0][1].agents.tolist() == [[2], [1]]


@pytest.mark.parametrize(
    "box",
    [
        spaces.Box(0.7, 1.1, (1,), np.float64),
        spaces.Box(np.float16(0.1), np.float16(0.3), (1,), np.float16),
        spaces.Box(2**24 + 1, 2**30 + 1, (1,), np.int64),
        spaces.Box(0, 255, (1,), np.uint8),
    ],
    ids=str,
)
def test_the_extreme_actions_are_the_bounds_of_the_environments_own_box(box):
    team = probed(env := Team(does=box))  # It checks that every action is in the Box.
    team.reset(0)
    team.step(np.float32([[-1], [1]]))
    np.testing.assert_allclose(
        [*env.actions.values()], [box.low, box.high], rtol=1e-12 + 1e-3 * (box.dtype == np.float16)
    )
    assert team.spec.action_low == (box.low.item(),) * 2
    assert team.spec.action_high == (box.high.item(),) * 2


def test_a_nested_observation_is_not_rounded_and_a_choice_is_not_wrapped():
    sees = spaces.Dict(x=spaces.Box(0, 9, (1,), int), kind=spaces.Discrete(2))
    team = probed(Team(sees=sees, observation={"x": [0.5], "kind": 1}))
    assert sorted(team.reset(0).agents[0]) == [0, 0.5, 1]
    with pytest.raises(UsageError, match="-1 is not among its choices"):
        probed(Team(sees=sees, observation={"x": [0], "kind": -1}))


def test_an_action_scale_that_does_nothing_is_named():
    assert "action_scale has no effect" in said(probed(Team(), action_scale=2))


def test_actions_that_a_wrapper_has_added_as_padding_are_unavailable():
    does = {"a": spaces.Discrete(2, start=1), "b": spaces.Discrete(4)}

    class Unequal(Team):
        def seen(self):
            masks = {name: np.ones(space.n) for name, space in does.items()}
            return {name: {"observation": [0], "action_mask": masks[name]} for name in self.agents}

    team = probed(PadActionSpaceParallelV1(Unequal(does=does)))
    assert team.reset(0).action_mask.astype(int).tolist() == [[0, 1, 1, 0], [1, 1, 1, 1]]
    assert not team.notices
    team = probed(Team(info={"action_mask": [1, 1]}))
    assert team.reset(0).action_mask.sum() == 4 and "2 entries for 3 actions" in said(team)
    with pytest.raises(UsageError, match="has 4 entries"):
        probed(Team(info={"action_mask": [1, 1, 1, 1]}))


def length(build, family, max_steps):
    team = probed(build, family, max_steps=max_steps)
    return len(episode(team)[1]), "max_steps" in said(team)


def test_a_longer_max_steps_reaches_the_environment_or_is_warned_of():
    load = partial(pettingzoo._load, f"{teams.__name__}:Clocked")
    for max_steps in (2, 8):
        built = partial(lengthened, partial(load, {}), max_steps)
        assert length(built, pettingzoo, max_steps) == (max_steps, False)
    assert length(partial(lengthened, partial(load, {"max_cycles": 6}), 8), pettingzoo, 8) == (
        6,
        True,
    )
    assert length(Clocked(), pettingzoo, 8) == (4, True)


@pytest.mark.parametrize(
    ("registered", "arguments", "max_steps"),
    [
        ({"kwargs": {"max_episode_steps": 3}}, {}, 7),
        ({"kwargs": {"max_episode_steps": 3}}, {"max_episode_steps": 7}, None),
        ({"kwargs": {"max_episode_steps": 99}, "max_episode_steps": 3}, {}, 7),
    ],
    ids=["its own limit", "the argument that make keeps", "a registered TimeLimit"],
)
def test_a_registered_environment_lasts_as_long_as_asked(
    monkeypatch, registered, arguments, max_steps
):
    spec = gymnasium.envs.registration.EnvSpec("Pair-v0", Pair, **registered)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    assert length(partial(gym._load, spec.id, arguments, max_steps), gym, max_steps) == (7, False)


class Rebuilt(Team, EzPickle):
    def __init__(self, length):
        EzPickle.__init__(self, length)
        Team.__init__(self, length)
        self.grid, self.lock = np.zeros((2, 2)), threading.Lock()
        self.row, self.owner = self.grid[1], self


def test_an_object_is_copied_as_it_is_now(capsys):
    env = Rebuilt(3)
    env.length, env.extra = 5, "added"
    copy = Pickled("env", env).load()
    assert (copy.length, copy.extra, copy.owner) == (5, "added", copy)
    copy.grid[1] = 7
    assert copy.row.tolist() == [7, 7] and not env.row.any()
    assert not capsys.readouterr().err
    env.lock = [threading.Lock()]
    with pytest.raises(UsageError, match="lock changed after"):
        Pickled("env", env)


def test_a_part_that_each_new_environment_draws_is_built_again(capsys):
    class Terrain(Rebuilt):
        def __init__(self, length):
            super().__init__(length)
            self.world = [threading.Lock(), np.random.default_rng().random()]

    assert Pickled("env", Terrain(3)).load().length == 3
    assert "world cannot be pickled" in capsys.readouterr().err


def test_constants_that_the_script_changed_reach_the_worker(monkeypatch):
    monkeypatch.setattr(Team, "wage", 3.0)
    monkeypatch.setattr(teams, "NAMES", ("x", "y"))
    pickled = Pickled("env", Team)
    Team.wage, teams.NAMES = 1.0, ("a", "b")  # As in a process that imports the module afresh.
    team = probed(pickled.call)
    assert episode(team)[1][0].reward == 3 and team.reading.agents == ("x", "y")


IS_LOADED = False


def lazily_loading():
    global IS_LOADED
    IS_LOADED = True


def test_a_flag_that_the_environment_sets_itself_does_not_reach_the_worker(monkeypatch):
    monkeypatch.setitem(globals(), "IS_LOADED", True)
    pickled = Pickled("env", lazily_loading)
    monkeypatch.setitem(globals(), "IS_LOADED", False)
    assert pickled.load() is lazily_loading and not IS_LOADED


def test_an_environment_with_smacs_methods_has_its_state_deaths_wins_and_limit(monkeypatch):
    monkeypatch.syspath_prepend(Path(teams.__file__).parent / "doubles")
    team = probed(partial(gym._load, "smaclite:smaclite/skirmish-v0", {}, None), gym)
    from smaclite import DIE, NO_OP, STOP, WIN

    spec = team.spec
    assert (spec.state_size, spec.has_wins, spec.agent_rewards, spec.max_steps) == (
        3,
        True,
        None,
        150,
    )
    assert team.reset(0).action_mask.astype(int).tolist() == [[0, 1, 1, 1], [0, 1, 1, 1]]
    view, _ = team.step(np.array([STOP, DIE]))
    assert view.alive == [True, False] and view.state.tolist() == [1, 1, 7]
    assert np.flatnonzero(view.action_mask[1]).tolist() == [NO_OP]
    assert team.step(np.array([WIN, NO_OP]))[1][:4] == (20, True, False, True)
    assert episode(team, [DIE, DIE])[1][-1][:4] == (0, True, False, False)
    views, results = episode(team, [STOP, STOP])
    assert len(results) == views[-1].state[0] == 150 and results[-1].truncated
    assert not team.notices


def test_smacs_time_out_is_no_termination():
    class Limited(Pair):
        def get_env_info(self):
            return {"episode_limit": 3}

        def get_state(self):
            return [self.t]

        def get_avail_agent_actions(self, index):
            return [1, index]

        def step(self, actions):
            return np.ones((2, 1)), *super().step(actions)[1:]

    team = probed(Limited(max_episode_steps=3), gym)
    views, results = episode(team, IDLE)
    assert views[0].action_mask.tolist() == [[True, False], [True, True]]
    assert [x.truncated for x in results] == [False, False, True] and not results[-1].terminated
