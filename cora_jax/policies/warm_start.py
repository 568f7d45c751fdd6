from cora_jax.policies.transfer import WarmStart as WarmStart
