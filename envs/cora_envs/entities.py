"""How a task lays out its observations: the agent's own features, and groups of entities."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from cora_envs.errors import UsageError

_Spec: TypeAlias = Any
"""An `EnvSpec`, whose module imports this one."""


@dataclass(frozen=True)
class Link:
    """A feature that names another entity, such as a unit's last target."""

    feature: int
    group: int
    """The place in `groups` of the entities that it names."""
    values: tuple[float, ...]
    """The feature's value for each of them; for teammates, one for each agent."""


@dataclass(frozen=True)
class Group:
    """`count` similar entities of `size` features each, one after another from entry `start`."""

    start: int
    count: int
    size: int
    visible: int | None = None
    """The feature that is non-zero exactly while the entity is visible."""
    position: tuple[int, ...] = ()
    """The features that are its coordinates: relative to the agent, unless `absolute`."""
    first_action: int | None = None
    """Discrete action `first_action + k` is aimed at entity k."""
    numbered: bool = False
    """Whether an entity's place in the group means something. Targets always have theirs."""
    teammates: bool = False
    """Whether these are the other agents, or else all agents, in their order."""
    link: Link | None = None
    absolute: bool = False
    """Whether its coordinates are in the same frame as the agent's own, `Entities.position`."""
    absent: float | None = None
    """Without `visible`: what all its coordinates, or else all its features, are while unseen."""

    @property
    def end(self) -> int:
        return self.start + self.count * self.size


@dataclass(frozen=True)
class Entities:
    """The layout of every agent's observation. Entries that it does not name are not used."""

    own: tuple[int, ...]
    """The entries that describe the agent itself."""
    groups: tuple[Group, ...]
    state_groups: tuple[Group, ...] = ()
    """The entities in the global state, if it is a list of them."""
    state_is_observations: bool = False
    """Whether the global state is the agents' observations, joined."""
    position: tuple[int, ...] = ()
    """The entries that are the agent's own coordinates."""
    is_read: bool = field(default=False, compare=False)
    """Whether it was found or given as an option. It then holds for no wrapper that copies it."""


def around(groups: Iterable[Group], position: tuple[int, ...], size: int) -> Entities:
    """The layout in which every entry that is in none of the groups is the agent's own."""
    groups = tuple(sorted(groups, key=lambda group: group.start))
    own = [i for i in range(size) if not any(x.start <= i < x.end for x in groups)]
    return Entities(tuple(own), groups, position=position)


def parse_layout(text: str, spec: _Spec) -> Entities:
    """From one line such as `4+3:xy+team:xyv2`, which names an observation's parts in order.

    `COUNT:FEATURES` is a list, and `team` counts the other agents. Each feature is a letter: `x`,
    `y` and `z` for the coordinates, and `v` for one that is 0 while the entity is unseen. A number
    stands for as many others. A part without a count is the agent's own, and coordinates there
    make those of the lists absolute.
    """
    groups, start = [], 0
    position: tuple[int, ...] = ()
    for part in text.lower().replace(" ", "").split("+"):
        match = re.fullmatch(r"(?:(\d{1,6}|team):)?((?:[xyzv]|\d{1,6}(?!\d))+)", part)
        if not match or any(part.count(letter) > 1 for letter in "xyzv"):
            raise UsageError(
                f"Cannot read {part!r} in the entities {text!r}. Write them as in 4+3:xy+team:xyv2."
            )
        features = re.sub(r"\d+", lambda number: "_" * int(number[0]), match[2])
        axes = tuple(features.index(axis) for axis in "xyz" if axis in features)
        is_team = match[1] == "team"
        count = spec.num_agents - 1 if is_team else int(match[1] or 1)
        if match[1]:
            visible = features.index("v") if "v" in features else None
            group = Group(start, count, len(features), visible, axes)
            groups.append(replace(group, numbered=True, teammates=is_team))
        elif axes:
            position = tuple(start + axis for axis in axes)
        start += count * len(features)
    if start != spec.obs_size:
        raise UsageError(
            f"The entities {text!r} have {start} entries, but an observation has {spec.obs_size}."
        )
    placed = (replace(x, absolute=bool(position and x.position)) for x in groups)
    entities = around(placed, position, start)
    if faults := faults_of(replace(spec, entities=entities)):
        raise UsageError(f"The entities {text!r} do not fit: {'; '.join(faults)}.")
    return entities


def layout_text(entities: Entities, spec: _Spec) -> str:
    """The layout in the notation of `parse_layout`, as far as that can say it."""

    def features(places: range, position: tuple[int, ...], visible: int | None = None) -> str:
        letters = {visible: "v"} | dict(zip(position, "xyz", strict=False))
        spelt = "".join(letters.get(place, "_") for place in places)
        return re.sub("_+", lambda others: str(len(others[0])), spelt)

    parts, start = [], 0
    for x in sorted(entities.groups, key=lambda group: group.start):
        count = "team" if x.teammates and x.count < spec.num_agents else x.count
        parts.append(features(range(start, x.start), entities.position))
        parts.append(f"{count}:{features(range(x.size), x.position, x.visible)}")
        start = x.end
    parts.append(features(range(start, spec.obs_size), entities.position))
    return "+".join(filter(None, parts))


def faults_of(spec: _Spec) -> list[str]:
    """What is wrong with the entities that an `EnvSpec` declares."""
    entities, n = spec.entities, spec.num_agents
    if not isinstance(entities, Entities):
        return [f"entities is a {type(entities).__name__}, not an Entities"]
    aimed = [
        group.first_action + k
        for group in entities.groups
        if group.first_action is not None
        for k in range(group.count)
    ]
    faults = {
        "entities need agents with observations of one size": len(set(spec.obs_sizes)) > 1,
        "entities.position is not in the observation": _outside(entities.position, spec.obs_size),
        "entities need a group": not entities.groups,
        "entities.own lies outside the observation": _outside(entities.own, spec.obs_size),
        "only discrete actions can be aimed at entities": spec.continuous and aimed,
        "first_action names actions that do not exist": _outside(aimed, spec.action_size),
        "an action is aimed at two entities": len(set(aimed)) < len(aimed),
        "state_is_observations does not fit state_size": entities.state_is_observations
        and (spec.state_size != n * spec.obs_size or entities.state_groups),
        "a state has no teammates": any(group.teammates for group in entities.state_groups),
    }
    for name, size in (("groups", spec.obs_size), ("state_groups", spec.state_size)):
        groups = getattr(entities, name)
        sizes = [n if group.teammates else group.count for group in groups]
        for index, group in enumerate(groups):
            link, place = group.link, f"entities.{name}[{index}]"
            named = [*group.position, group.visible or 0, link.feature if link else 0]
            faults |= {
                f"{place} is empty": min(group.count, group.size) < 1,
                f"{place} lies outside the {size} entries": group.start < 0 or group.end > size,
                f"{place} names a feature beyond its size": _outside(named, group.size),
                f"{place} must count the {n - 1} other agents, or all": group.teammates
                and group.count not in (n - 1, n),
                f"{place} is absolute, so needs as many coordinates as entities.position": (
                    group.absolute and not 0 < len(group.position) == len(entities.position)
                ),
                f"{place} needs a link value for each entity of a group": link
                and (_outside([link.group], len(groups)) or len(link.values) != sizes[link.group]),
            }
        lengths = {len(group.position) for group in groups} - {0}
        faults[f"the positions of entities.{name} differ in length"] = len(lengths) > 1
    return [fault for fault, found in faults.items() if found]


def _outside(indices: Iterable[int], size: int) -> bool:
    return any(not 0 <= index < size for index in indices)
