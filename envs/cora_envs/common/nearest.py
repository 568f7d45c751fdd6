from cora_envs.nearest import nearest

__all__ = ["nearest"]
