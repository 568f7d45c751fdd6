from cora_envs.imports import *  # noqa: F403
