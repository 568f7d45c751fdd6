"""One seed's trained policy, as a user calls it: on our arrays, or on the simulator's own values.

NumPy's arrays stay in NumPy up to the one compiled call, since a small step costs far less there.
"""

import contextlib
from collections.abc import Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.errors import UsageError, warn
from cora_envs.reading import Reading
from cora_envs.spaces import Nested, Space, mask_in
from cora_envs.spaces.actions import decoders_of
from cora_jax.ppo.policy import Policy, PolicyParams


class TrainedPolicy:
    """One seed's actors. An agent's action depends on its own observations alone."""

    def __init__(
        self,
        policy: Policy,
        params: PolicyParams,
        reading: Reading | None = None,
        greedy: bool = True,
    ) -> None:
        self.spec = spec = policy.spec
        self.params = jax.device_put(params)
        self.greedy = greedy
        """Whether the run's score is that of greedy actions, and not of sampled ones."""
        reading = reading or Reading()
        self._places = {name: index for index, name in enumerate(reading.agents)}
        ours = [Space("box", spec.obs_shape or (size,)) for size in spec.obs_sizes]
        self._views = reading.observations or ours
        self._masks = [Space("box", (size,)) for size in spec.action_sizes]
        self._decoders = decoders_of(reading.actions, reading.agents) if reading.actions else []
        self._policy, self._act = policy, jax.jit(partial(_act, policy))
        self._has_warned = False

    def act(
        self,
        obs: Nested,
        memory: Array | None = None,
        *,
        action_mask: Nested = None,
        key: Array | None = None,
        greedy: bool | None = None,
    ) -> tuple[Any, Array]:
        """The actions, and the memory for the next step. Works under jit, vmap and scan.

        Args:
            obs: an array [..., agent, obs_size], a list with each agent's own observation, or a
                dict of those by agent. A dict gives a dict of the simulator's own actions.
            memory: what the last call returned, or None at an episode's start.
            action_mask: laid out like `obs`. One inside an observation is found there.
            key: to sample with.
            greedy: by default, it acts greedily without a key. `self.greedy` acts as was scored.
        """
        key = self._sampling_key(key, greedy)
        xp = _library(obs, action_mask)
        if isinstance(obs, Mapping):
            return self._act_by_agent(obs, memory, action_mask, key, xp)
        stacked = _stacked("obs", obs, self._views, xp)
        if action_mask is not None:
            action_mask = _stacked("action_mask", action_mask, self._masks, xp)
        elif isinstance(obs, list | tuple) and any(isinstance(own, dict) for own in obs):
            action_mask = self._read_masks(list(map(mask_in, obs)), xp)[0]
        return self._act(self.params, stacked, memory, action_mask, key)

    def initial_memory(self, batch_shape: tuple[int, ...] = ()) -> Array:
        return self._policy.initial_memory(batch_shape)

    def _sampling_key(self, key: Array | None, greedy: bool | None) -> Array | None:
        """None if the actions are to be greedy."""
        if key is None and greedy is False:
            raise UsageError("Sampling needs a `key`, such as jax.random.key(step).")
        if key is None and greedy is None and not (self.greedy or self._has_warned):
            warn("This policy was scored by sampling, and acts greedily unless it has a `key`.")
            self._has_warned = True
        return None if greedy else key

    def _act_by_agent(
        self, obs: Mapping, memory: Array | None, masks: Any, key: Array | None, xp: ModuleType
    ) -> tuple[dict, Array]:
        """An agent that is absent observes zeros, as in training, and gets no action."""
        places = {agent: self._place(agent) for agent in obs if agent != "world_state"}
        seen = {i: _vector(obs[agent], self._views[i], xp) for agent, i in places.items()}
        if batch := next(iter(seen.values()), np.zeros(1)).shape[:-1]:
            keys = None if key is None else jax.random.split(key, batch[0])
            return jax.vmap(partial(self._act_by_agent, xp=jnp))(obs, memory, masks, keys)
        if masks is not None and not isinstance(masks, Mapping):
            raise UsageError("obs is a dict by agent, so action_mask must be one too.")

        agents = range(self.spec.num_agents)
        vectors = [seen[i] if i in seen else np.zeros(self._views[i].size) for i in agents]
        given = {i: (masks or {}).get(agent, mask_in(obs[agent])) for agent, i in places.items()}
        mask, options = self._read_masks([given.get(i) for i in agents], xp)
        actions, memory = self._act(self.params, _padded(vectors, xp), memory, mask, key)
        actions = xp.asarray(actions)

        def own(i: int) -> Nested:
            action = actions[i, : self.spec.action_sizes[i]] if self.spec.continuous else actions[i]
            return self._decoders[i].decode(action, options[i], xp) if self._decoders else action

        return {agent: own(i) for agent, i in places.items()}, memory

    def _place(self, agent: object) -> int:
        if str(agent) not in self._places:
            known = f"Its agents are {', '.join(self._places)}" if self._places else "It names none"
            raise UsageError(
                f"The run has no agent {agent!r}. {known}. A list in the agents' order also serves."
            )
        return self._places[str(agent)]

    def _read_masks(self, given: Sequence[Nested], xp: ModuleType) -> tuple[Array, Sequence[Any]]:
        """From the simulator's masks, or None, to the policy's and the options of each decoder."""

        def read(i: int, mask: Nested) -> tuple[Any, Any]:
            if mask is None:
                return np.ones(self.spec.action_sizes[i], bool), None
            if self._decoders:
                return self._decoders[i].masks(mask, xp)
            return _vector(mask, self._masks[i], xp), None

        masks, options = zip(*(read(i, mask) for i, mask in enumerate(given)), strict=True)
        return _padded(masks, xp), options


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


def _library(*values: Nested) -> ModuleType:
    kinds = set(map(type, jax.tree.leaves(values)))
    return jnp if any(issubclass(kind, (Array, jax.core.Tracer)) for kind in kinds) else np


def _stacked(name: str, values: Nested, spaces: Sequence[Space], xp: ModuleType) -> Array:
    """An array, or a list with each agent's own, as [..., agent, size]."""
    sizes = [space.size for space in spaces]
    expected, is_list = (len(sizes), max(sizes)), isinstance(values, list | tuple)
    with contextlib.suppress(ValueError, TypeError):  # The agents' own may differ, or be nested.
        array = _joined(xp.asarray(values), spaces[0].shape)
        if is_list and len(values) == len(sizes) and array.ndim > 2:
            array = xp.moveaxis(array, 0, -2)
        if array.shape[-2:] == expected:
            return array
    if not is_list and (spaces[0].kind == "box" or np.shape(values)[:1] != expected[:1]):
        found = np.shape(values)
        raise UsageError(f"{name} must end in [agent, size] = {expected}, not be {found}.")
    try:
        return _padded([_vector(x, space, xp) for x, space in zip(values, spaces, strict=True)], xp)
    except ValueError as error:
        raise UsageError(
            f"{name} must hold what the simulator gives each of {len(sizes)} agents at one step, "
            f"or vectors of sizes {tuple(sizes)}, in which a choice is one-hot. {error}"
        ) from None


def _joined(x: Array, shape: tuple[int, ...]) -> Array:
    """With the axes of an image of this shape as one."""
    rank = len(shape)
    return x.reshape(*x.shape[:-rank], -1) if rank > 1 and x.shape[-rank:] == shape else x


def _vector(value: Nested, space: Space, xp: ModuleType) -> Any:
    """One agent's observation as [..., size], whether it is that already or is the simulator's."""
    with contextlib.suppress(ValueError, TypeError):
        array = _joined(xp.asarray(value), space.shape)
        if array.shape[-1:] == (space.size,):
            return array
    if space.parts:
        return xp.concatenate([_vector(x, part, xp) for part, x in space.leaves(value)], -1)
    return space.flattened(value)


def _padded(vectors: Sequence[Any], xp: ModuleType) -> Array:
    """Each agent's [..., size] as [..., agent, size], with zeros after the shorter ones."""
    width = max(x.shape[-1] for x in vectors)

    def padded(x: Array) -> Array:
        return xp.concatenate([x, np.zeros((*x.shape[:-1], width - x.shape[-1]), x.dtype)], -1)

    return xp.stack([x if x.shape[-1] == width else padded(x) for x in vectors], -2)
