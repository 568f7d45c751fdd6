"""The finder, on worlds whose observations are written here from a known layout."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest

from cora_envs import Entities, EnvSpec, Group, Observation, Outcome, make
from cora_envs.entities import faults_of, layout_text, parse_layout
from cora_envs.errors import UsageError
from cora_envs.protocol import BatchStep
from cora_envs.reading.layout import find_layout
from cora_envs.reading.random_play import survey
from cora_envs.reading.survey import Chunk
from cora_envs.spaces import Space, nested
from tests.extras import needs

STEPS, EPISODE = 300, 50


def played(views):
    """The spec and the chunks of `views` [time, copy, agent, entry], with a joined state."""
    views = views.astype(np.float32)
    time, copies, agents, size = views.shape
    spec = EnvSpec((size,) * agents, (2,) * agents, agents * size, EPISODE)
    ended = np.broadcast_to((np.arange(time) % EPISODE == EPISODE - 1)[:, None], (time, copies))
    seen = Observation(views, views.reshape(time, copies, -1), None, np.ones(views.shape[:3], bool))
    outcome = Outcome(ended * 0.0, ended, ended & False, ended & False)
    return spec, [Chunk(seen, BatchStep(seen, outcome, seen.state, ended & False))]


@dataclass(frozen=True)
class World:
    """Drones and parcels. Each sees [own place, battery], its teammates, the parcels, the time.

    A teammate is its place and battery, and a parcel is its weight and place.
    """

    agents: int = 4
    parcels: int = 5
    axes: int = 2
    grid: int = 0
    absolute: bool = False
    order: str = "fixed"
    nearest: int | None = None
    sight: float = np.inf
    unseen: float = 0
    velocities: bool = False
    scale: float = 1
    copies: int = 8

    def views(self, seed):
        rng, n = np.random.default_rng(seed), self.agents
        episodes = (STEPS // EPISODE, 1, self.copies)

        def lasting(values):
            return np.repeat(values, EPISODE, axis=1).reshape(STEPS, *values.shape[2:])

        def places(count):
            drawn = rng.random((*episodes, count, self.axes))
            return lasting(np.floor(drawn * self.grid) if self.grid else drawn * self.scale)

        shape = (STEPS, self.copies, n, self.axes)
        moves = rng.integers(-1, 2, shape) if self.grid else rng.normal(0, 0.03 * self.scale, shape)
        walked = moves.reshape(-1, EPISODE, *shape[1:]).cumsum(1).reshape(shape)
        side = self.grid - 1 if self.grid else self.scale
        drones = side - np.abs((places(n) + walked) % (2 * side) - side)
        battery = rng.uniform(20, 30, (*shape[:3], 1)).round()
        weight = lasting(rng.integers(1, 4, (*episodes, self.parcels, 1)))
        parcels, views = places(self.parcels), []
        time = np.broadcast_to((np.arange(STEPS) % EPISODE)[:, None, None], (*shape[:2], 1))
        for i in range(n):
            orders = {"next": np.roll(np.arange(n), -i)[1:], "all": np.arange(n)}
            others = orders.get(self.order, np.delete(np.arange(n), i))
            own, after = drones[:, :, i], [battery[:, :, others]]
            if self.velocities:
                after.insert(0, (moves - moves[:, :, [i]])[:, :, others])
            team = self._listed(own, [], drones[:, :, others], after)
            goods = self._listed(own, [weight], parcels, [])
            views.append(np.concatenate([own, battery[:, :, i], team, goods, time], -1))
        return np.stack(views, 2)

    def _listed(self, own, before, places, after):
        offsets = places - own[:, :, None]
        distances = np.linalg.norm(offsets, axis=-1, keepdims=True)
        seen = distances <= self.sight
        shown = np.where(seen, places if self.absolute else offsets, self.unseen)
        rows = np.concatenate([*(x * seen for x in before), shown, *(x * seen for x in after)], -1)
        if self.order == "sorted":
            rows = np.take_along_axis(rows, distances.argsort(2), 2)[:, :, : self.nearest]
        return rows.reshape(*rows.shape[:2], -1)

    def layout(self):
        place, has_sight = "xyz"[: self.axes], np.isfinite(self.sight)
        mates = self.nearest or self.agents - (self.order != "all")
        count = "team" if self.order == "fixed" else mates
        more = self.axes * self.velocities
        after = f"{more or ''}v" if has_sight else more + 1
        own = f"{place}1" if self.absolute else self.axes + 1
        parcels = f"{self.nearest or self.parcels}:{'v' if has_sight else 1}{place}"
        return f"{own}+{count}:{place}{after}+{parcels}+1"


WORLDS = [
    World(),
    World(copies=1),
    World(axes=3),
    World(velocities=True),
    World(scale=800, sight=500),
    World(order="next", agents=6),
    World(order="all"),
    World(order="sorted"),
    World(order="sorted", agents=24, parcels=20, nearest=4, sight=0.3),
    World(agents=2, sight=0.6),
    World(agents=16),
    World(grid=12),
    World(grid=9, sight=4, order="sorted"),
]
WORLDS += [replace(x, absolute=True, unseen=-1) for x in WORLDS]


@pytest.mark.parametrize(
    "world",
    [pytest.param(x, marks=[pytest.mark.slow] if i % 6 else []) for i, x in enumerate(WORLDS)],
)
def test_the_layout_of_a_world_is_found(world):
    spec, chunks = played(world.views(0))
    found = find_layout(spec, chunks, None)
    assert layout_text(found, spec) == world.layout()
    assert found.state_is_observations and not faults_of(replace(spec, entities=found))
    assert found.groups[0].teammates == (world.order in ("fixed", "all"))
    assert all(x.numbered and x.absolute == world.absolute for x in found.groups)
    entries = [*found.own, *(i for x in found.groups for i in range(x.start, x.end))]
    assert sorted(entries) == list(range(spec.obs_size))


@pytest.mark.parametrize(("absolute", "unseen"), [(False, 0), (True, -1), (True, 0)])
def test_without_a_flag_the_coordinates_mark_an_unseen_entity(absolute, unseen):
    views = World(sight=0.5, absolute=absolute, unseen=unseen).views(0)
    bare = np.delete(views, [*range(5, 12, 3), *range(12, 27, 3)], axis=-1)
    found = find_layout(*played(bare), None)
    assert [(x.start, x.count, x.visible, x.absent) for x in found.groups] == [
        (3, 3, None, unseen),
        (9, 5, None, unseen),
    ]


def test_a_flag_that_would_hide_something_marks_no_absence():
    views = World().views(0)
    views[..., 12:27:3] -= 1  # A third of the parcels weigh nothing, and are still there.
    assert all(x.visible is x.absent is None for x in find_layout(*played(views), None).groups)


def unrelated_views():
    rng = np.random.default_rng(0)
    shape = (STEPS, 8, 6, 4)
    walks = rng.normal(size=shape).cumsum(0)
    yield rng.normal(size=(*shape[:3], 40))
    yield rng.integers(-2, 3, (*shape[:3], 30))
    yield np.zeros(shape)
    yield np.repeat(walks.reshape(STEPS, 8, 1, -1), 6, axis=2)  # All see the whole state.
    yield np.concatenate([np.roll(walks, shift, 2) for shift in (0, 1, -1)], -1)  # A ring.
    yield np.concatenate([World(grid=6).views(seed)[:, :, :1] for seed in range(4)], 2)


@pytest.mark.parametrize("case", range(6))
def test_views_without_places_stay_flat(case):
    views = next(itertools.islice(unrelated_views(), case, None))
    assert find_layout(*played(views), None) is None


def test_arrays_of_rows_are_lists_and_a_map_is_not():
    rng, views = np.random.default_rng(0), World(order="sorted").views(0)
    more = rng.normal(size=(*views.shape[:3], 8)), rng.integers(0, 3, (*views.shape[:3], 25))
    shapes = [(3,), (3, 3), (5, 3), (1,), (2, 4), (5, 5)]
    view = nested({str(i): Space("box", shape) for i, shape in enumerate(shapes)})
    spec, chunks = played(np.concatenate([views, *more], -1))
    assert layout_text(find_layout(spec, chunks, view), spec) == "3+3:xy1+5:1xy+1+2:4+25"


def test_a_layout_is_stated_in_one_line():
    spec = EnvSpec((17,) * 3, (2,) * 3, 1, 9)
    food = Group(0, 2, 3, 2, (0, 1), numbered=True, absolute=True)
    team = Group(9, 2, 4, None, (2, 3), numbered=True, teammates=True, absolute=True)
    stated = parse_layout("2:xyv + XY1 + team:2xy", spec)
    assert stated == Entities((6, 7, 8), (food, team), position=(6, 7))
    assert layout_text(stated, spec) == "2:xyv+xy1+team:2xy"
    for text, reason in {
        "2:xy+3": "have 7 entries, but an observation has 17",
        "2*xy+13": "Cannot read '2\\*xy'",
        "2:xx+13": "Cannot read",
        "17": "need a group",
        "2:xy+2:xyz+7": "differ in length",
    }.items():
        with pytest.raises(UsageError, match=reason):
            parse_layout(text, spec)


@pytest.mark.slow
def test_the_lists_of_a_battle_with_two_kinds_of_units_are_those_that_it_declares():
    spec = (env := make("smax/2s3z")).spec
    found = find_layout(replace(spec, entities=None), survey(env, 8, STEPS, STEPS).chunks, None)
    assert layout_text(found, spec) == layout_text(spec.entities, spec)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "task", "options", "layout"),
    [
        ("jaxmarl", "jaxmarl/MPE_simple_spread_v3", {}, "4+3:xy+team:xy+4"),
        ("mpe2", "pettingzoo/mpe2.simple_spread_v4", {}, "4+3:xy+team:xy+4"),
        (
            "mpe2",
            "pettingzoo/mpe2.simple_spread_v4",
            {"N": 8, "num_agent_neighbors": 3, "num_landmark_neighbors": 4},
            "4+4:xy+3:xy+6",
        ),
        ("jumanji", "jumanji/lbf-2s-10x10-3p-3f", {}, "3:xyv+xy1+team:xyv"),
    ],
)
def test_the_adapters_find_the_layouts_that_the_simulators_document(package, task, options, layout):
    needs(package, task.partition("/")[0])
    spec = make(task, **options).spec
    assert layout_text(spec.entities, spec) == layout
