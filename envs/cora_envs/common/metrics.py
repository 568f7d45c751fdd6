from cora_envs.metrics import *  # noqa: F403
