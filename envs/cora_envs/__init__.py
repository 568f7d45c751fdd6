"""Cooperative multi-agent tasks behind one protocol. Importing this loads no JAX."""

from cora_envs.checking import check_env
from cora_envs.protocol import Env, EnvSpec, Observation, Outcome
from cora_envs.registry import make

__all__ = ["Env", "EnvSpec", "Observation", "Outcome", "check_env", "make"]
