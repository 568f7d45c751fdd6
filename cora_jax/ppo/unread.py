from cora_jax.ppo.trainer import unread_settings  # noqa: F401
