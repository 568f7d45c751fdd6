import jax
import numpy as np
import optax

from cora_jax.learning import fit


def test_an_accelerators_batched_muon_takes_optaxs_steps_from_the_same_state(monkeypatch):
    rng, shapes = np.random.default_rng(0), [(5, 3), (2, 7), (4, 4), (6, 1), (3,), (2, 2, 3)]
    params, *gradients = ([np.float32(rng.normal(size=x)) for x in shapes] for _ in range(3))
    gradients[0][2] *= 0
    theirs = optax.chain(
        optax.clip_by_global_norm(0.5), optax.contrib.muon(0.01, beta=0.9, consistent_rms=0.2)
    )
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    ours, state = jax.jit(fit._optimizer(0.01, 0.5, muon=True).update), theirs.init(params)
    for gradient in gradients:
        found = ours(gradient, state, params)
        _, state = expected = jax.jit(theirs.update)(gradient, state, params)
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=2e-6), found, expected)
