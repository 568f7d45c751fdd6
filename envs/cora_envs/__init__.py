"""Cooperative multi-agent tasks behind one protocol. Importing this loads no JAX."""

from cora_envs.entities import Entities, Group, Link
from cora_envs.protocol import Env, EnvSpec, Observation, Outcome
from cora_envs.reading.checking import check_env
from cora_envs.registry import make

__all__ = [
    "Entities",
    "Env",
    "EnvSpec",
    "Group",
    "Link",
    "Observation",
    "Outcome",
    "check_env",
    "make",
]
