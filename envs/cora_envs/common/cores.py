from cora_envs.workers.pool import usable_cores

__all__ = ["usable_cores"]
