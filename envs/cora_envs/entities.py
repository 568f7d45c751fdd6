"""How a task lays out its observations: the agent's own features, and groups of entities."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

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
    """The features that are its coordinates: in an observation, relative to the agent."""
    first_action: int | None = None
    """Discrete action `first_action + k` is aimed at entity k."""
    numbered: bool = False
    """Whether an entity's place in the group means something. Targets always have theirs."""
    teammates: bool = False
    """Whether these are the other agents, in their order."""
    link: Link | None = None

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
                f"{place} must count the {n - 1} other agents": group.teammates
                and group.count != n - 1,
                f"{place} needs a link value for each entity of a group": link
                and (_outside([link.group], len(groups)) or len(link.values) != sizes[link.group]),
            }
        lengths = {len(group.position) for group in groups} - {0}
        faults[f"the positions of entities.{name} differ in length"] = len(lengths) > 1
    return [fault for fault, found in faults.items() if found]


def _outside(indices: Iterable[int], size: int) -> bool:
    return any(not 0 <= index < size for index in indices)
