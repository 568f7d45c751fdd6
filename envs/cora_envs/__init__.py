"""Cooperative multi-agent tasks behind one protocol. Importing this loads neither JAX nor NumPy."""

from cora_envs.entities import Entities, Group, Link
from cora_envs.protocol import Env, EnvSpec, Observation, Outcome
from cora_envs.registry import check_env, make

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
