"""A tax on what an action does to the others, as far as the local games miss it.

The games see the next step's TD errors of a few neighbours. A harm that comes later or is spread
over everyone is left in the others' remainders, y_i = Σ_{j≠i} R_j, under the whole team's noise.
The tax is a ridge regression of y_i over about the last 100 updates, which averages that noise out:

    y_i ≈ (1, o_i)ᵀ W (φ(a_i), g_i)

Here φ(a_i) are the action's features and g_i is what the critic expects the action to gain for the
agent itself. Both have mean 0 under the policy, so the tax has too. Each of the four blocks of W
counts as far as it has predicted rollouts that it had not seen. A small team's y has little noise,
so a share 2 / n of the tax, and at most half, is y itself.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_jax.learning.moments import centred, safe_divide

_DECAY = 0.99
_MOST_CONTEXT = 64
"""A longer observation is projected onto this many random directions."""
_CONTEXT_RIDGE, _ACTION_RIDGE = 0.3, 0.05
"""As shares of the features' mean variance."""
_GAIN_SCALE = 0.3
"""The standard deviation that g is given, which is about that of a feature of φ."""
_DOUBT = 0.5
"""The standard errors that are taken off a block's covariance with y."""
_MOST_TRUST = 2.0
"""Above 1, since the ridge shrinks the predictions."""
_THINNING = 5
"""The features' own moments need only one step in so many."""
_BOLDNESS = 8
"""A credit moves up to this many times as far as would be least noisy, since that cuts its bias."""
_NEWTON_STEPS = 14


class Tax(NamedTuple):
    """Decaying means over the rollouts so far, of contexts c = (1, o) and actions a = (φ, g)."""

    products: Array
    """E[c aᵀ y]."""
    contexts: Array
    """E[c cᵀ]."""
    actions: Array
    """E[a aᵀ]."""
    covariance: Array
    """[block]: E[y · prediction]."""
    variance: Array
    """[block]: E[prediction²]."""
    noise: Array
    """[block]: the squared standard error of `covariance`."""

    @classmethod
    def empty(cls, obs_size: int, deviation_size: int) -> Self:
        c, a = 1 + min(obs_size, _MOST_CONTEXT), deviation_size + 1
        return cls(*(jnp.zeros(x, jnp.float32) for x in ((c, a), (c, c), (a, a), 4, 4, 4)))

    def levy(
        self, obs: Array, deviations: Array, gains: Array, fitted: Array, y: Array
    ) -> tuple[Self, Array]:
        """The sums with this rollout, and each action's effect on y as known without it.

        `obs` and `deviations` are [time, env, agent, size], and the others [time, env, agent].
        The regression is of `fitted`, which is `y` or a part of it that has less noise.
        """
        if (size := obs.shape[-1]) > _MOST_CONTEXT:
            directions = np.random.default_rng(0).normal(0, size**-0.5, (size, _MOST_CONTEXT))
            obs = obs @ directions.astype(np.float32)
        c = jnp.concatenate([jnp.ones_like(y)[..., None], obs], -1)
        gains = _GAIN_SCALE * safe_divide(gains, gains.std())
        a, y = jnp.concatenate([deviations, gains[..., None]], -1), y - y.mean()

        blocks = self._predictions(c, a)
        trust = safe_divide(self.covariance - _DOUBT * jnp.sqrt(self.noise), self.variance)
        # The agents of one step share most of their y, so a step counts as one sample.
        by_step = (blocks * y[..., None]).mean(2).reshape(-1, blocks.shape[-1])
        new = (
            _mean_product(c, a * (fitted - fitted.mean())[..., None]),
            *(_mean_product(x[::_THINNING], x[::_THINNING]) for x in (c, a)),
            by_step.mean(0),
            (blocks**2).mean((0, 1, 2)),
        )
        means = [_DECAY * old + (1 - _DECAY) * x for old, x in zip(self[:-1], new, strict=True)]
        noise = _DECAY**2 * self.noise + (1 - _DECAY) ** 2 * (by_step**2).mean(0) / len(by_step)
        direct = min(2 / y.shape[-1], 0.5)
        effects = direct * y + (1 - direct) * blocks @ jnp.clip(trust, 0, _MOST_TRUST)
        return type(self)(*(*means, noise)), effects

    def _predictions(self, c: Array, a: Array) -> Array:
        """[..., block]. The contexts and the actions are taken to be independent."""
        weights = _ridge_inverse(self.contexts, _CONTEXT_RIDGE) @ self.products
        # E[1 · 1] is the weight of all rollouts so far, which both inverses have divided by.
        weights = self.contexts[0, 0] * weights @ _ridge_inverse(self.actions, _ACTION_RIDGE)
        terms = jnp.stack([a * weights[0], a * (c[..., 1:] @ weights[1:])], -1)
        return jnp.concatenate([terms[..., :-1, :].sum(-2), terms[..., -1, :]], -1)


def step_towards(of_team: Array, credits: Array, alive: Array) -> Array:
    """What to add to `credits` [..., agent] to bring them nearer to the team's advantage [..., 1].

    That advantage counts every effect. Where the agents' rewards vary independently it only adds
    noise, and the step is 0. Where one's luck is another's loss, it has less noise than they do.
    """
    gap = centred(of_team - credits, alive)
    least_noisy = safe_divide(-(credits * gap).mean(), (gap**2).mean())
    boldness = min(credits.shape[-1] / 2, _BOLDNESS)  # Few agents give a rough estimate.
    return jnp.clip(boldness * least_noisy, 0, 1) * gap


def _mean_product(x: Array, z: Array) -> Array:
    """E[x zᵀ] over the leading axes."""
    x, z = x.reshape(-1, x.shape[-1]), z.reshape(-1, z.shape[-1])
    return x.T @ z / len(x)


def _ridge_inverse(moments: Array, ridge: float) -> Array:
    """(M + ridge · mean(diag M) · I)⁻¹ by Newton's iteration, which needs no cuSOLVER on a GPU."""
    identity = jnp.eye(len(moments), dtype=moments.dtype)
    # A policy that has stopped exploring has moments of almost 0, whose inverse would overflow.
    matrix = moments + (ridge * jnp.diag(moments).mean() + 1e-8) * identity
    start = identity / jnp.trace(matrix)
    return jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: x @ (2 * identity - matrix @ x), start)
