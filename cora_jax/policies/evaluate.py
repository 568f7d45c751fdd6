from cora_jax.policies.playing import evaluate as evaluate
