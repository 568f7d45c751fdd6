from cora_jax.credit.baselines import shared_advantage  # noqa: F401
