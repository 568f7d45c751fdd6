"""How an adapter has read an environment, in words for `cora check` and for messages."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cora_envs.protocol import Env, HostEnv


@dataclass(frozen=True)
class Description:
    """An adapter keeps one as its `description`. What is left empty follows from the spec."""

    agents: tuple[str, ...] = ()
    observations: tuple[str, ...] = ()
    actions: tuple[str, ...] = ()
    state: str = ""
    reward: str = ""
    versions: Mapping[str, str] = field(default_factory=dict)
    """The versions of programs that decide a run's results but are no Python packages."""
    wins: str = ""


def description_of(env: object) -> Description | None:
    """None for an environment that is written in our own protocol."""
    description = getattr(env, "description", None)
    return description if isinstance(description, Description) else None


def agent_names(env: Env | HostEnv) -> list[str]:
    numbered = [f"agent {i}" for i in range(env.spec.num_agents)]
    return list((description_of(env) or Description()).agents or numbered)


def versions_of(env: object) -> dict[str, str]:
    return dict((description_of(env) or Description()).versions)
