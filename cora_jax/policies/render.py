from cora_jax.policies.playing import render as render
