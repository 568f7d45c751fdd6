"""Reading someone else's environment.

An adapter declares what it knows of a simulator, and `probe` concludes the rest from one random
play, which `survey` adds up. The result is a `Reading`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from cora_envs.entities import Entities
from cora_envs.errors import UsageError
from cora_envs.protocol import Env, EnvSpec, HostEnv, Storage, TeamReward
from cora_envs.spaces import Space

_IN_THE_SPEC = (
    *("max_steps", "agent_rewards", "neighbours", "metrics", "entities"),
    *("obs_dtype", "state_dtype", "obs_is_table", "state_is_table", "obs_marker"),
)


@dataclass(frozen=True, kw_only=True)
class Reading:
    """All that we conclude about an environment. A run stores it, and never guesses again.

    An adapter keeps one as its `reading`. The fields without a note mean what `EnvSpec`'s do.
    """

    agents: tuple[str, ...] = ()
    observations: tuple[Space, ...] = ()
    """Each agent's, as the simulator gives them. Empty if they already come as our arrays."""
    actions: tuple[Space, ...] = ()
    """Each agent's, as the simulator takes them. Empty likewise."""
    obs_dtype: Storage = "float32"
    state_dtype: Storage = "float32"
    obs_is_table: bool = False
    state_is_table: bool = False
    obs_marker: int | None = None
    max_steps: int = 0
    own_limit: int | None = None
    """The step at which the environment stops an episode itself, which is then a time-out."""
    agent_rewards: TeamReward | None = None
    team_reward: TeamReward = "mean"
    """How the team's reward follows from the simulator's, even if training sees no others."""
    win_key: str | None = None
    """The entry of `info` that reports a win."""
    metrics: tuple[str, ...] = ()
    neighbours: int = 0
    entities: Entities | None = None
    layout: str = ""
    """`entities` in one line, unless the environment declares them."""
    state: str = ""
    """What the critics see, in words."""
    reward: str = ""
    """The reward in words, where there is more to say than `agent_rewards` does."""
    versions: Mapping[str, str] = field(default_factory=dict)
    """The versions of programs that decide a run's results but are no Python packages."""
    in_our_protocol: bool = False
    """Whether only its tables and its layout are concluded, since it states the rest itself."""
    was_played: bool = False
    """Whether it rests on random play."""
    faults: tuple[str, ...] = ()
    """What that play found wrong."""

    def completed(self, spec: EnvSpec) -> EnvSpec:
        """An adapter's spec with these conclusions."""
        concluded = {name: getattr(self, name) for name in _IN_THE_SPEC}
        return replace(spec, has_wins=spec.has_wins or bool(self.win_key), **concluded)

    def stored_as(self, spec: EnvSpec, obs_dtype: Storage, state_dtype: Storage) -> Self:
        """With the types that the simulator gave. Only images and grids are kept as bytes."""
        return replace(
            self,
            obs_dtype=obs_dtype if spec.obs_shape else "float32",
            state_dtype=state_dtype if spec.state_shape else "float32",
        )

    def reward_text(self) -> str:
        own = f"one for each agent; the team's is their {self.agent_rewards}"
        return self.reward or (own if self.agent_rewards else "only the team's")

    def summary(self) -> str:
        """What random play has decided, with the options that override it. Empty without play."""
        parts = []
        if self.was_played and not self.in_our_protocol:
            parts.append(f"the reward is {self.reward_text()} (agent_rewards, team_reward)")
            parts.append(f"episodes are cut at {self.max_steps:,} steps (max_steps)")
            if self.win_key:
                parts.append(f'a win is info["{self.win_key}"] (win_key)')
            if self.neighbours:
                parts.append(f"an agent has up to {self.neighbours} neighbours (neighbour_slots)")
        if self.layout:
            parts.append(f"an observation is laid out as {self.layout} (entities)")
        if self.obs_marker is not None:
            parts.append(f"channel {self.obs_marker} marks the agent's own cell (entities=none)")
        if self.obs_is_table or self.state_is_table:
            what = "an observation" if self.obs_is_table else "the state"
            parts.append(f"{what} is a table and not an image (--no-tables)")
        return f"As read, with the options that change it: {', '.join(parts)}." if parts else ""

    def to_json(self) -> dict[str, Any]:
        from pydantic import TypeAdapter  # Workers and `--help` do without it.

        return TypeAdapter(Reading).dump_python(self, mode="json", fallback=str)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        from pydantic import TypeAdapter, ValidationError

        try:
            return TypeAdapter(cls).validate_python(stored)
        except ValidationError as error:
            raise UsageError(f"The stored reading of the environment is damaged: {error}") from None


def is_adapted(env: object) -> bool:
    """Whether one of our adapters stands between us and a simulator."""
    reading = getattr(env, "reading", None)
    return isinstance(reading, Reading) and not reading.in_our_protocol


def reading_of(env: Env | HostEnv) -> Reading:
    """For any environment. One in our own protocol has said everything in its spec."""
    reading = getattr(env, "reading", None)
    if not isinstance(reading, Reading):
        reading = Reading(in_our_protocol=True)
    if "reading" not in getattr(env, "__dict__", ()):  # A wrapper may change what it hands on.
        reading = Reading(agents=reading.agents, versions=reading.versions, in_our_protocol=True)
    numbered = tuple(f"agent {i}" for i in range(env.spec.num_agents))
    stated = {name: getattr(env.spec, name) for name in _IN_THE_SPEC}
    return replace(reading, agents=reading.agents or numbered, **stated)
