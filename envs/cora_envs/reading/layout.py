"""Finding the entities in a flat observation, from identities between two agents' views.

If agent i sees j at the offset d, then j sees i at −d: that gives the teammates. What i sees at p,
j sees at p − d: that gives the other lists. Where places are absolute, the agent's own is first
subtracted. No slot need match the same slot, so lists may be sorted, and entities out of sight. An
identity counts only if it holds far more often than between views of different moments.

A *place* is two neighbouring entries as one complex number, and is known by the first one's index.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import takewhile
from statistics import mode
from typing import NamedTuple

import numpy as np

from cora_envs.entities import Entities, Group, around
from cora_envs.protocol import EnvSpec
from cora_envs.reading.survey import Chunk
from cora_envs.spaces import Space

_MOST_PAIRS, _MOST_ENTRIES = 6_000, 2**20
_MOST_PLACES = 1_200
_SHUFFLES = 3
_ANGLE = math.pi * 1e-5
_ORIGINS_TRIED = 6
_FEW_VALUES = 8


class _Play:
    """Pairs of views of one moment, and what each entry's values are like."""

    def __init__(self, chunks: Sequence[Chunk]) -> None:
        views = np.concatenate([x.acted_on.agents for x in chunks], dtype=np.float32)
        alive = np.concatenate([x.acted_on.alive for x in chunks]).astype(bool)
        ends = (x.steps.outcome.terminated | x.steps.outcome.truncated for x in chunks)
        ended, (_, _, self.agents, size) = np.concatenate(list(ends)), views.shape
        rng, count = np.random.default_rng(0), min(_MOST_PAIRS, _MOST_ENTRIES // size)
        draws = rng.integers(0, (*alive.shape, self.agents), (2 * count, 4))
        time, copy, i, j = rng.permutation(np.unique(draws, axis=0)).T
        kept = np.flatnonzero((i != j) & alive[time, copy, i] & alive[time, copy, j])[:count]
        time, copy, self.i, self.j = time[kept], copy[kept], i[kept], j[kept]
        self.ours, self.theirs = views[time, copy, self.i], views[time, copy, self.j]
        """[pair, entry]: what agent i and agent j see."""
        later = views[np.minimum(time + 1, len(views) - 1), copy, self.i]
        steps = np.abs(later - self.ours)[~ended[time, copy]]
        moves = (column[column > 0] for column in steps.T)
        self.step = np.array([np.median(x) if len(x) > len(steps) / 100 else 0 for x in moves])
        """[entry]: its usual change in one step, or 0 if it hardly ever changes."""
        ordered = np.sort(self.ours, axis=0)
        self.kinds = 1 + (np.diff(ordered, axis=0) != 0).sum(0)
        self.low, self.high, self.spread = ordered[0], ordered[-1], ordered.std(0)
        self.places = np.flatnonzero((self.kinds[:-1] > 2) & (self.kinds[1:] > 2))[:_MOST_PLACES]
        # Irrational, so that no grid's points lie on the edges between two roundings.
        self.tolerance = math.pi * 2e-5 * np.quantile(np.abs(ordered).max(0), 0.75) or 1e-4

    def offsets(
        self, places: np.ndarray, origin: int | None, pairs: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """complex [pair, place] for each of the two agents, from its own place if it sees one.

        Equal coordinates become NaN, since that is what an unseen entity mostly has.
        """
        found = []
        for view in (self.ours[:pairs], self.theirs[:pairs]):
            x, y = view[:, places], view[:, places + 1]
            own = 0 if origin is None else view[:, [origin]] + 1j * view[:, [origin + 1]]
            found.append(np.where(x != y, x + 1j * y - own, np.nan))
        return found[0], found[1]

    def imbalance(self, x: np.ndarray | int, y: np.ndarray | int) -> float:
        """How unlike two axes of one space these entries are: 0, up to infinity if one is still."""
        measures = np.array([[np.max(of[x]), np.max(of[y])] for of in (self.step, self.spread)])
        return float(np.abs(np.diff(np.log(measures))).max()) if measures.all() else math.inf


class _Team(NamedTuple):
    """Where an agent sees its teammates."""

    places: np.ndarray
    origin: int | None
    """The agent's own place, if the others' are not relative to it."""
    axes: int
    is_ordered: bool
    offset: np.ndarray
    """complex [pair]: where i sees j, or NaN."""


def may_have_layout(spec: EnvSpec) -> bool:
    """Whether it is worth playing the environment to look for one."""
    return spec.entities is None and spec.num_agents > 1 and len(set(spec.obs_sizes)) == 1


def find_layout(spec: EnvSpec, chunks: Sequence[Chunk], view: Space | None) -> Entities | None:
    """The layout that random play shows, if any. `view` is an observation's own space."""
    if not may_have_layout(spec) or spec.obs_shape:
        return None
    if not any((np.sum(chunk.acted_on.alive, axis=-1) > 1).mean() > 0.1 for chunk in chunks):
        return None
    play = _Play(chunks)
    team = _find_team(play)
    shared = _shared_places(play, team) if team else np.zeros(0, int)
    tables = list(_tables(play, view, team, shared)) if view else []
    own = () if not team or team.origin is None else range(team.origin, team.origin + team.axes)
    taken = {*own, *(entry for table in tables for entry in range(table.start, table.end))}
    lists = _possible_lists(play, team, shared) if team else ()
    groups = tables + _best_fit([x for x in lists if taken.isdisjoint(range(x[1].start, x[1].end))])
    if not groups:
        return None
    entities = around((_with_absence(play, x) for x in groups), tuple(own), spec.obs_size)
    views, state = map(np.ravel, chunks[0].acted_on[:2])
    is_joined = views.shape == state.shape and np.allclose(views, state, atol=play.tolerance)
    return replace(entities, state_is_observations=is_joined)


def _matches(a: np.ndarray, b: np.ndarray, tolerance: float) -> tuple[np.ndarray, ...]:
    """The pair, and the column in each of two complex [pair, column] arrays, where they are equal.

    NaN matches nothing, nor does a place with a 0, which may be half of an unseen entity.
    """

    def keys(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pair, column = np.nonzero(np.minimum(abs(values.real), abs(values.imag)) > tolerance)
        scaled = values[pair, column].astype(complex) / tolerance
        x, y = (np.rint(part).astype(np.int64) % 2**24 for part in (scaled.real, scaled.imag))
        return pair << 48 | x << 24 | y, column

    (ours, first), (theirs, second) = keys(a), keys(b)
    common, k, l = np.intersect1d(ours, theirs, return_indices=True)  # noqa: E741
    return common >> 48, first[k], second[l]


def _identities(a: np.ndarray, b: np.ndarray, tolerance: float) -> np.ndarray:
    """bool [column, column]: which of `a` equal which of `b` far more often than by chance."""
    counts = np.zeros((1 + _SHUFFLES, a.shape[1], b.shape[1]))
    for shift, count in enumerate(counts):
        np.add.at(count, _matches(a, np.roll(b, shift, axis=0), tolerance)[1:], 1)
    chance = counts[1:].mean(0)
    # Grids give coincidences everywhere, also where the shuffles happened to find none.
    chance = np.maximum(chance, np.outer(chance.sum(1), chance.sum(0)) / (chance.sum() or 1))
    # A coincidence may last for some steps, but stays far below a real identity of its entries.
    strongest = np.maximum.outer(counts[0].max(1), counts[0].max(0))
    return counts[0] > 3 * chance + 6 * np.sqrt(chance) + 2 + np.sqrt(strongest) / 2


def _likely_origins(play: _Play) -> list[int]:
    """The moving places from which most offsets are mutual."""
    origins = [k for k in play.places.tolist() if play.imbalance(k, k + 1) < math.log(4)]
    pairs = min(1_000, 4 * _MOST_ENTRIES // (1 + len(origins) * len(play.places)))

    def excess(origin: int) -> int:
        a, b = play.offsets(play.places, origin, pairs)
        found, chance = (len(_matches(a, x, play.tolerance)[0]) for x in (-b, np.roll(-b, 1, 0)))
        return found - chance

    return sorted(origins, key=excess, reverse=True)[:_ORIGINS_TRIED]


def _find_team(play: _Play) -> _Team | None:
    """Of all that two agents see as opposite, such as their velocities, the most like places."""

    def unlikeness(team: _Team) -> float:
        x = team.places if team.origin is None else team.origin
        roughness = np.max(play.step[x]) / np.max(play.spread[x])
        # Two agents' places can be swapped. Its own is always in sight, and usually comes first.
        is_later = team.origin is not None and team.origin > team.places[0]
        return play.imbalance(x, x + 1) + roughness + 0.5 * is_later - len(team.places)

    origins = None, *_likely_origins(play)
    teams = (_team(play, x, origin) for origin in origins for x in _mutual_lists(play, origin))
    return min(filter(None, teams), key=unlikeness, default=None)


def _mutual_lists(play: _Play, origin: int | None) -> Iterator[np.ndarray]:
    """Evenly spaced places that hold the opposites of each other in two agents' views."""
    if not len(play.places):
        return
    ours, theirs = play.offsets(play.places, origin)
    linked = _identities(ours, -theirs, play.tolerance)
    # Agents of different kinds may scale what they see differently, which keeps its direction.
    linked |= _identities(np.sign(ours), -np.sign(theirs), _ANGLE)
    used = linked.any(0) | linked.any(1)
    linked = (linked | linked.T)[used][:, used]
    for _ in range(len(linked).bit_length()):
        linked |= linked @ linked.astype(np.float32) > 0
    # In a list that begins with the next agent, each slot is linked only to its mirror image.
    mirrored: dict[int, set[int]] = {}
    for places in (play.places[used][row] for row in linked):
        mirrored.setdefault(places[0] + places[-1], set()).update(places)
    for members in map(sorted, mirrored.values()):
        stride = np.gcd.reduce(np.diff(members)) or 2
        places = np.arange(members[0], members[-1] + 1, stride)
        if stride > 1 and len(places) <= min(play.agents, 1.5 * len(members)):
            yield places


def _team(play: _Play, places: np.ndarray, origin: int | None) -> _Team | None:
    """The teammates at these places, unless those are no coordinates."""
    x = places if origin is None else origin
    ours, theirs = play.offsets(places, origin)
    pair, slot, back = _matches(ours, -theirs, play.tolerance)
    # Most of those whom an agent sees see it too. Mere coincidences are rarer.
    seen = np.isfinite(ours).sum() / (play.agents - 1)
    mutual = max(len(pair), len(_matches(np.sign(ours), -np.sign(theirs), _ANGLE)[0]))
    if play.imbalance(x, x + 1) > math.log(4) or not len(pair) or mutual < 0.3 * seen:
        return None
    i, j, n = play.i[pair], play.j[pair], play.agents
    expected = {n - 1: j - (j > i), n: j}.get(len(places), -1)
    is_ordered = np.mean(slot == expected) > 0.7
    if origin is not None and not is_ordered:
        # Fixed neighbours that show each other any two numbers pass all of the tests above.
        before, after = np.abs(ours[:, :-1]), np.abs(ours[:, 1:])
        is_sorted = (after < 0.7 * before).sum() <= 0.05 * np.isfinite(before + after).sum()
        if not (is_sorted or np.mean(slot == (j - i - 1) % n) > 0.7):
            return None

    def is_axis(shift: int) -> bool:
        entries = places + shift, x + shift
        if not all(0 <= np.min(each) <= np.max(each) < len(play.step) for each in entries):
            return False
        total = play.ours[pair, places[slot] + shift] + play.theirs[pair, places[back] + shift]
        if origin is not None:
            total -= play.ours[pair, origin + shift] + play.theirs[pair, origin + shift]
        is_mutual = np.mean(np.abs(total) < play.tolerance) > 0.9
        return bool(is_mutual and play.imbalance(x, x + shift) < math.log(1.6))

    has_room = len(places) == 1 or places[1] - places[0] > 2
    if has_room and is_axis(-1):
        return None  # These are its y and z.
    offset = np.full(len(ours), np.nan, complex)
    offset[pair] = ours[pair, slot]
    return _Team(places, origin, 2 + (has_room and is_axis(2)), bool(is_ordered), offset)


def _shared_places(play: _Play, team: _Team) -> np.ndarray:
    """The places of whatever else both agents see."""
    known = np.append(team.places, () if team.origin is None else team.origin)
    places = play.places[np.abs(play.places[:, None] - known).min(1) >= team.axes]
    if not len(places):
        return places
    ours, theirs = play.offsets(places, team.origin)
    # Along a diagonal, one entity's y and the next one's x would pass for a place too.
    is_diagonal = np.abs(team.offset.real - team.offset.imag) < 4 * play.tolerance
    offset = np.where(is_diagonal, np.nan, team.offset)
    linked = _identities(ours - offset[:, None], theirs, play.tolerance)
    places = places[linked.any(0) | linked.any(1)]
    if team.origin is None:
        return places
    # In one frame, any two numbers that both agents see match. Places have the agents' range.
    fits = [_misfit(play, places + axis, team.places[0] + axis) < 0.85 for axis in (0, 1)]
    return places[fits[0] & fits[1]]


def _misfit(play: _Play, a: np.ndarray, b: np.ndarray | int) -> np.ndarray:
    """From 0 where two entries take the same values, to 1 where they are plainly different."""
    common = np.minimum(play.high[a], play.high[b]) - np.maximum(play.low[a], play.low[b])
    whole = np.maximum(play.high[a], play.high[b]) - np.minimum(play.low[a], play.low[b])
    share = np.divide(common, whole, out=np.ones_like(whole), where=whole > 0).clip(0)
    fewer, more = np.sort(np.broadcast_arrays(play.kinds[a], play.kinds[b]), axis=0)
    return np.where((fewer <= 2) & (more > _FEW_VALUES), 1, 1 - share)


def _possible_lists(play: _Play, team: _Team, shared: np.ndarray) -> Iterator[tuple[float, Group]]:
    """Each way to make a list of some of the places, with a score for how well it fits."""
    for score, group in _lists_at(play, team, team.places):
        yield score + len(play.step), replace(group, teammates=team.is_ordered)
    # A slot that is seldom filled shows no identity, but may continue a list.
    equal = (play.ours[:, :-1] == play.ours[:, 1:]).mean(0)
    members = np.union1d(shared, np.flatnonzero((equal > 0.5) & (equal < 1)))
    runs: set[tuple[int, ...]] = {(place,) for place in shared}
    for index, first in enumerate(shared):
        # An absolute view's other features may pass for places, and lie between the real ones.
        for stride in shared[index + 1 : index + (2 if team.origin is None else 7)] - first:
            if stride >= team.axes and first - 2 * stride not in shared:
                onward = range(first, len(play.step), stride)
                back = range(first - stride, -1, -stride)
                sure = tuple(takewhile(lambda x: x in shared, onward))
                before, after = (
                    tuple(takewhile(lambda x: x in members, x)) for x in (back, onward)
                )
                runs |= {sure, sure[:-1], after, before[::-1] + after}  # An end may be another's.
    for places in sorted(runs):
        if places and places[-1] + team.axes <= len(play.step):
            yield from _lists_at(play, team, np.array(places))


def _lists_at(play: _Play, team: _Team, places: np.ndarray) -> Iterator[tuple[float, Group]]:
    """The places say how long an entity is, but not where it begins.

    Its features have the same range in every slot, and are constant while it is out of sight.
    """
    count, entries, axes = len(places), len(play.step), team.axes
    stride = places[1] - places[0] if count > 1 else 16
    shifts = np.arange(axes - stride, stride)
    columns = (places[:, None] + shifts).clip(0, entries - 1)
    coordinates = play.ours[:, places[:, None] + np.arange(axes)]
    unseen = (coordinates == _absent_value(coordinates, team.origin is not None)).all(-1)
    blanks = play.ours[:, columns][unseen]
    varies = (blanks != blanks[:1]).any(0)
    if count > 1:
        misfits = _misfit(play, columns[:-1], columns[1:])
        costs = count * (1.5 * (misfits**2).mean(0) + 0.5 * varies)
    else:  # With no other slot to compare, only going out of sight shows what belongs to it.
        costs = np.where(
            varies | ~unseen.any(), entries, 0.5 + 0.51 * (play.kinds[columns[0]] == 1)
        )
    for axis in range(axes):
        misfit = _misfit(play, places + axis, team.places[0] + axis) * (team.origin is not None)
        costs[shifts == axis] = (2 * misfit**2 - 0.1).sum()
    for size in [stride] if count > 1 else range(axes, stride):
        for lead in range(size - axes + 1):
            start, first = int(places[0] - lead), stride - axes - lead
            if 0 <= start <= entries - count * size:
                score = count * size - costs[first : first + size].sum() - 0.01 * lead - 1
                yield score, _group(start, count, int(size), lead, team)


def _group(start: int, count: int, size: int, lead: int, team: _Team) -> Group:
    position, absolute = tuple(range(lead, lead + team.axes)), team.origin is not None
    return Group(start, count, size, position=position, numbered=True, absolute=absolute)


def _best_fit(scored: list[tuple[float, Group]]) -> list[Group]:
    """The groups with the highest total score that do not overlap."""
    best: list[tuple[float, list[Group]]] = [(0, [])]
    for score, group in sorted(scored, key=lambda each: each[1].end):
        total, before = next(x for x in reversed(best) if not x[1] or x[1][-1].end <= group.start)
        if total + score > best[-1][0]:
            best.append((total + score, [*before, group]))
    return best[-1][1]


def _tables(play: _Play, view: Space, team: _Team | None, shared: np.ndarray) -> Iterator[Group]:
    """An observation's arrays [count, features], with the places that were found in them."""
    end = 0
    for shape in view.input_shapes:
        start, end = end, end + math.prod(shape)
        if len(shape) != 2 or shape[1] < 2:
            continue
        (count, size), places = shape, [*team.places, *shared] if team else []
        leads = [int(x - start) % size for x in places if start <= x < end]
        if team and (leads := [lead for lead in leads if lead + team.axes <= size]):
            is_team = start <= team.places[0] < end
            group = _group(start, count, size, leads[0] if is_team else mode(leads), team)
            yield replace(
                group, teammates=is_team and team.is_ordered and count == len(team.places)
            )
            continue
        # The columns of a map all hold the same few values.
        columns = play.ours[:, start:end].reshape(-1, size).T
        kinds = {tuple(np.unique(column)[: _FEW_VALUES + 1]) for column in columns}
        is_map = min(shape) > 2 and len(kinds) == 1 and len(kinds.pop()) <= _FEW_VALUES
        if count > 1 and not is_map:
            yield Group(start, count, size, numbered=True)


def _absent_value(coordinates: np.ndarray, is_absolute: bool) -> float:
    """What all of the `coordinates` [..., axis] are for an unseen entity, or NaN."""
    for value in (0, coordinates.min(), coordinates.max()):
        equal = coordinates == value
        # On a grid, a coordinate may also take that value by itself.
        is_apart = (equal.any(-1) == equal.all(-1)).all() or not (is_absolute or value)
        if is_apart and equal.all(-1).sum() > 2:
            return float(value)
    return math.nan


def _with_absence(play: _Play, group: Group) -> Group:
    """An entity counts as unseen only where it always looks the same, so that nothing is lost."""
    rows = play.ours[:, group.start : group.end].reshape(-1, group.size)
    coordinates = rows[:, list(group.position) or slice(None)]

    def is_blank(unseen: np.ndarray) -> bool:
        if not 2 < unseen.sum() < len(rows):
            return False
        return not np.ptp(rows[unseen], axis=0).any() and not np.ptp(coordinates[unseen])

    for feature in range(group.size) if group.position else ():
        if feature not in group.position and is_blank(rows[:, feature] == 0):
            return replace(group, visible=feature)
    value = _absent_value(coordinates, group.absolute)
    return replace(group, absent=value) if is_blank((coordinates == value).all(1)) else group
