"""What PettingZoo's API allows, on simulators in this process."""

import numpy as np
import pytest

from cora_envs.adapters.pettingzoo import simulator
from cora_envs.errors import UsageError
from cora_envs.reading.options import AdapterOptions
from tests.extras import needs

needs("pettingzoo", "pettingzoo")

from gymnasium import spaces  # noqa: E402

from tests.envs.bridges.teams import Scripted, Team, Turns  # noqa: E402

BOX, MASK, ZERO = spaces.Box(0, 1, (1,)), np.int8([1, 1, 0]), np.zeros(1, "f4")
BITS = spaces.MultiBinary(3)
YES, NO = {"a": True, "b": True}, {"a": False, "b": False}


def started(env, **options):
    team = simulator(lambda: env, AdapterOptions(**options))
    return team, team.reset(0)


@pytest.mark.parametrize(
    "form",
    [
        {
            "sees": spaces.Dict(obs=BOX, action_mask=BITS),
            "observation": {"obs": ZERO, "action_mask": MASK},
        },
        {
            "sees": spaces.Dict(a=BOX, b=spaces.Dict(action_mask=BITS)),
            "observation": {"a": ZERO, "b": {"action_mask": MASK}},
        },
        {"sees": BOX, "observation": {"observation": ZERO, "action_mask": MASK}},
        {"info": {"action_mask": [True, True, False]}},
    ],
    ids=["beside any key", "nested", "not in the space", "in the info"],
)
def test_a_mask_is_obeyed_wherever_it_is(form):
    team, view = started(Team(**form))
    for each in (view, team.step(np.zeros(2, int))[0]):
        assert each.action_mask.tolist() == [[True, True, False]] * 2


@pytest.mark.parametrize(
    ("script", "attributes", "ending"),
    [
        ([(YES, NO, "ab")], {}, "terminated"),
        ([(NO, YES, "ab")], {}, "truncated"),
        ([(YES, YES, "")], {}, "terminated"),
        ([({"a": True, "b": False}, {"a": False, "b": True}, "")], {}, "truncated"),
        ([({"a": True}, {}, "b"), ({}, {"b": True}, "")], {}, "truncated"),
        ([({}, {"a": True}, "b"), ({"b": True}, {}, "")], {}, "terminated"),
        ([(NO, NO, "")], {}, "terminated"),
        ([(NO, NO, "ab"), (NO, NO, "")], {"max_cycles": 2}, "truncated"),
        ([({"__all__": True}, NO, "ab")], {}, "terminated"),
        ([(NO, {"__all__": True}, "ab")], {}, "truncated"),
    ],
)
def test_every_way_to_end(script, attributes, ending):
    team, _ = started(Scripted(*script, **attributes))
    *before, last = (team.step(np.zeros(2, int))[1] for _ in script)
    assert not any(result.terminated or result.truncated for result in before)
    assert (last.terminated, last.truncated) == (ending == "terminated", ending == "truncated")


def test_an_agent_may_leave_and_come_back():
    team, _ = started(Scripted(({"a": True}, NO, "b"), (NO, NO, "ab")))
    views = [team.step(np.zeros(2, int))[0] for _ in range(2)]
    assert [view.alive for view in views] == [[False, True], [True, True]]
    assert views[0].agents.tolist() == [[0], [1]]


def test_several_choices_are_all_their_combinations():
    does = spaces.Dict(move=spaces.Discrete(3, start=-1), say=spaces.MultiDiscrete([2, 2]))
    info = {"action_mask": {"move": np.int8([0, 1, 1])}}
    team, view = started(env := Team(length=99, does=does, info=info))
    assert team.spec.action_sizes == (12, 12) and not team.spec.continuous
    made = set()
    for action in np.flatnonzero(view.action_mask[0]):
        team.step(np.array([action, action]))
        made.add((env.actions["a"]["move"], *env.actions["a"]["say"]))
    assert made == {(move, x, y) for move in (0, 1) for x in (0, 1) for y in (0, 1)}


def test_mixed_actions_are_numbers_and_the_best_allowed_choice():
    does = {
        "a": spaces.Tuple([spaces.Box(2, 6, (1,)), spaces.Discrete(3)]),
        "b": spaces.Discrete(3),
    }
    team, _ = started(env := Team(does=does, info={"action_mask": MASK}))
    assert team.spec.action_sizes == (4, 3) and team.spec.continuous
    team.step(np.float32([[0.5, -1, 0.2, 0.9], [0.3, 0.1, 1, 0]]))
    assert (env.actions["a"][0].tolist(), env.actions["a"][1], env.actions["b"]) == ([5], 1, 0)


def test_unbounded_actions_need_a_scale():
    env = Team(does=spaces.Box(np.float32([-np.inf, 0]), np.inf, (2,)))
    with pytest.raises(UsageError, match=r"bounds \[-inf, inf\].*action_scale"):
        started(env)
    started(env, action_scale=4.0)[0].step(np.float32([[-1, -1], [0.5, 1]]))
    assert [each.tolist() for each in env.actions.values()] == [[-4, 0], [2, 4]]


def test_nested_observations_are_flattened_and_joined_for_the_critics():
    sees = spaces.Dict(kind=spaces.Discrete(3), more=spaces.Tuple([BOX, spaces.MultiBinary(2)]))
    _, view = started(Team(sees=sees, observation={"more": (ZERO + 0.5, [1, 0]), "kind": 2}))
    assert view.agents.tolist() == [[0, 0, 1, 0.5, 1, 0]] * 2
    assert view.state.tolist() == [0, 0, 1, 0.5, 1, 0] * 2


def test_an_image_that_cannot_keep_its_shape_is_announced_with_its_size():
    sees = spaces.Dict(image=spaces.Box(0, 255, (84, 84, 3), np.uint8), speed=BOX)
    team = simulator(lambda: Team(sees=sees), AdapterOptions())
    (notice,) = team.notices
    assert "84×84×3" in notice and "21,168" in notice


def test_an_aec_environment_is_stepped_by_cycles_unless_it_takes_turns():
    team, _ = started(Turns())
    results = [team.step(np.array(actions))[1] for actions in ([1, 2], [2, 2])]
    assert [result[:3] for result in results] == [(3, False, False), (4, True, False)]
    with pytest.raises(UsageError, match="takes turns"):
        started(Turns(parallelizable=False))


@pytest.mark.parametrize("is_masked", [False, True])
def test_what_only_gymnasium_can_flatten_is_left_to_it(is_masked):
    inner = spaces.Tuple([spaces.Text(3, charset="abc"), spaces.OneOf([BOX, spaces.Discrete(2)])])
    sees, observation = inner, ("ca", (1, 1))
    if is_masked:
        sees = spaces.Dict(observation=inner, action_mask=BITS)
        observation = {"observation": observation, "action_mask": MASK}
    view = started(Team(sees=sees, observation=observation))[1]
    assert view.agents[0].tolist() == spaces.flatten(inner, ("ca", (1, 1))).tolist()
    with pytest.raises(UsageError, match="of a fixed size"):
        started(Team(sees=spaces.Sequence(BOX)))
