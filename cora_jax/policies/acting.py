"""One seed's trained policy, as a user calls it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cora_envs.errors import UsageError
from cora_jax.ppo.policy import Policy, PolicyParams

PerAgent = ArrayLike | Sequence[ArrayLike]


class TrainedPolicy:
    """One seed's actors. An agent's action depends on its own observations alone."""

    def __init__(self, policy: Policy, params: PolicyParams) -> None:
        self.spec = policy.spec
        self.params = jax.device_put(params)
        self._policy = policy
        self._act = jax.jit(partial(_act, policy))

    def act(
        self,
        obs: PerAgent,
        memory: Array | None = None,
        *,
        action_mask: PerAgent | None = None,
        key: Array | None = None,
    ) -> tuple[Array, Array]:
        """The actions, and the memory for the next step. Works under jit, vmap and scan.

        `obs` is [..., agent, obs_size], or a list with each agent's own [..., size]; so is
        `action_mask`. Images may also have their own shape. `memory` is None at an episode's
        start. With a `key` it samples, and without one it acts greedily.
        """
        obs = _stacked("obs", obs, self.spec.obs_sizes, self.spec.obs_shape)
        if action_mask is not None:
            action_mask = _stacked("action_mask", action_mask, self.spec.action_sizes)
        return self._act(self.params, obs, memory, action_mask, key)

    def initial_memory(self, batch_shape: tuple[int, ...] = ()) -> Array:
        return self._policy.initial_memory(batch_shape)


def _act(
    policy: Policy,
    params: PolicyParams,
    obs: Array,
    memory: Array | None,
    action_mask: Array | None,
    key: Array,
) -> tuple[Array, Array]:
    spec = policy.spec
    mask = jnp.arange(spec.action_size) < np.array(spec.action_sizes)[:, None]
    if action_mask is not None:
        mask &= action_mask.astype(bool)
    mask = jnp.broadcast_to(mask, (*obs.shape[:-1], spec.action_size))
    if memory is None:
        memory = policy.initial_memory(obs.shape[:-2])
    memory, actions = policy.act(params, memory, obs.astype(jnp.float32), mask, key, key is None)
    return actions, memory


def _stacked(name: str, values: Any, sizes: tuple[int, ...], image: tuple[int, ...] = ()) -> Array:
    """`values` as [..., agent, size]. NumPy's stay in NumPy, where a small step costs far less."""
    kinds = set(map(type, jax.tree.leaves(values)))
    xp = jnp if any(issubclass(kind, (Array, jax.core.Tracer)) for kind in kinds) else np

    def flat(x: ArrayLike) -> Array:
        x, rank = xp.asarray(x), len(image)
        return x.reshape(*x.shape[:-rank], -1) if image and x.shape[-rank:] == image else x

    width = max(sizes)
    if isinstance(values, list | tuple):
        values = [flat(part) for part in values]
        shapes = [part.shape for part in values]
        if tuple(shape[-1] if shape else 0 for shape in shapes) == sizes:
            if min(sizes) < width:
                values = [_padded(xp, part, width) for part in values]
            return xp.moveaxis(xp.asarray(values), 0, -2)
        if len(set(shapes)) > 1:
            raise UsageError(f"{name} must have sizes {sizes}, not {shapes}.")
    array = flat(values)
    if array.shape[-2:] != (expected := (len(sizes), width)):
        raise UsageError(f"{name} must end in [agent, size] = {expected}, not be {array.shape}.")
    return array


def _padded(xp: Any, x: Array, width: int) -> Array:
    return xp.concatenate([x, xp.zeros((*x.shape[:-1], width - x.shape[-1]), x.dtype)], -1)
