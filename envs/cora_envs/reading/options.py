"""The options of the adapters, which override what we would conclude."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields

from cora_envs.errors import UsageError, unknown_name
from cora_envs.options import Options, require_positive, typed_options
from cora_envs.protocol import TeamReward
from cora_envs.reading import Reading


@dataclass(frozen=True, kw_only=True)
class AdapterOptions:
    """docs/bridges.md explains each. None leaves the answer to the probe."""

    max_steps: int | None = None
    team_reward: TeamReward | None = "mean"
    """None is the sum, unless every agent gets a copy of one reward."""
    agent_rewards: bool | None = None
    win_key: str | None = None
    one_team: bool = False
    entities: str = ""
    """A layout in the notation of `parse_layout`, or "none". Empty leaves it to the probe."""
    action_scale: float | None = None
    shaped_reward: float = 1.0
    neighbour_slots: int | None = None
    info_keys: str = ""
    smac_methods: bool = True
    workers: int | None = None
    timeout: float = 60.0
    probes_sides: bool = True
    """No option, but off for a run from before opposing sides were told by play."""
    reading: Reading | None = None
    """No option, but what a stored run concluded. It takes the place of the probe."""

    def __post_init__(self) -> None:
        require_positive(max_steps=self.max_steps, action_scale=self.action_scale)
        if (self.neighbour_slots or 0) < 0:
            raise UsageError(f"neighbour_slots cannot be negative: {self.neighbour_slots}.")

    @property
    def draft_rule(self) -> TeamReward:
        """The team's reward while the probe plays."""
        return self.team_reward or "sum"


OPTION_NAMES = {each.name for each in fields(AdapterOptions)} - {"probes_sides", "reading"}


def taken_options(*more: str, **defaults: object) -> Options:
    """An adapter's `OPTIONS`: those that all take and `more`, each with its default."""
    names = ("max_steps", "team_reward", "agent_rewards", "win_key", "one_team", "entities", *more)
    return {name: getattr(AdapterOptions, name) for name in names} | defaults


def split_options(
    name: str, given: Options, taken: Options, receiver: Callable, reading: Reading | None
) -> tuple[AdapterOptions, Options]:
    """The adapter's options, and the others, typed for `receiver(..., options, **others)`."""
    ours = {k: v for k, v in given.items() if k in taken and k in OPTION_NAMES}
    others = {k: v for k, v in given.items() if k not in ours}
    if others and not inspect.getfullargspec(receiver).varkw:
        raise unknown_name(f"{name} option", next(iter(others)), taken)
    chosen = taken | typed_options(name, AdapterOptions, ours, skip=0)
    skip = list(inspect.signature(receiver).parameters).index("options") + 1
    return AdapterOptions(**chosen, reading=reading), typed_options(name, receiver, others, skip)
