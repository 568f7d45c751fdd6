"""One seed's trained policy, as a user calls it: on our arrays, or on the simulator's own values.

NumPy's arrays stay in NumPy up to the one compiled call, since a small step costs far less there.
"""

import contextlib
from collections.abc import Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.errors import UsageError, warn
from cora_envs.neighbours import as_indices
from cora_envs.reading import Reading
from cora_envs.spaces import Nested, Space, mask_in
from cora_envs.spaces.actions import decoders_of
from cora_jax.learning.distributions import ActionDistribution, Categorical
from cora_jax.ppo.policy import Policy, PolicyParams

if TYPE_CHECKING:
    import distrax


class TrainedPolicy:
    """One seed's actors. Each acts on its own observations alone, unless it `communicates`."""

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
        self.communicates = policy.communicates
        reading = reading or Reading()
        self._places = {name: index for index, name in enumerate(reading.agents)}
        ours = [Space("box", spec.obs_shape or (size,)) for size in spec.obs_sizes]
        self._views = reading.observations or ours
        self._masks = [Space("box", (size,)) for size in spec.action_sizes]
        self._decoders = decoders_of(reading.actions, reading.agents) if reading.actions else []
        self._act, self._step = jax.jit(partial(_act, policy)), jax.jit(partial(_step, policy))
        self._policy, self._has_warned = policy, False

    def act(
        self,
        obs: Nested,
        memory: Array | None = None,
        *,
        action_mask: Nested = None,
        key: Array | None = None,
        greedy: bool | None = None,
        alive: Nested = None,
        neighbours: Nested = None,
    ) -> tuple[Any, Array]:
        """The actions, and the memory for the next step. Works under jit, vmap and scan.

        Args:
            obs: an array [..., agent, obs_size], a list with each agent's own observation, or a
                dict of those by agent. A dict gives a dict of the simulator's own actions.
            memory: what the last call returned, or None at an episode's start.
            action_mask: laid out like `obs`. One inside an observation is found there.
            key: to sample with.
            greedy: by default, it acts greedily without a key. `self.greedy` acts as was scored.
            alive: bool [..., agent], if they communicate. By default, those in `obs`.
            neighbours: the task's [..., agent, slot], if it names them and they communicate.
        """
        key, xp = self._sampling_key(key, greedy), _library(obs, action_mask)
        stacked, mask, options = self._read(obs, action_mask, xp)
        team = self._team(obs, alive, neighbours)
        actions, memory = self._act(key, self.params, stacked, memory, mask, *team)
        if isinstance(obs, Mapping):
            actions = self._by_agent(self._places_of(obs), xp.asarray(actions), options, xp)
        return actions, memory

    def distribution(
        self,
        obs: Nested,
        memory: Array | None = None,
        *,
        action_mask: Nested = None,
        **team: Nested,
    ) -> tuple["distrax.Categorical | distrax.Normal", Array]:
        """What `act` samples from, for all agents in their order, and the next memory."""
        import distrax

        stacked, mask, _ = self._read(obs, action_mask, _library(obs, action_mask))
        memory, wanted = self._step(self.params, stacked, memory, mask, *self._team(obs, **team))
        if isinstance(wanted, Categorical):
            return distrax.Categorical(wanted.logits), memory
        return distrax.Normal(wanted.mean, wanted.std), memory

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

    def _team(self, obs: Nested, alive: Nested = None, neighbours: Nested = None) -> tuple:
        """What a network across agents is given beside the observations."""
        if not self.communicates:
            return ()
        n, slots = self.spec.num_agents, self.spec.neighbours
        if alive is None:
            present = self._places_of(obs).values() if isinstance(obs, Mapping) else range(n)
            alive = np.isin(np.arange(n), list(present))
        if slots and np.shape(neighbours)[-2:] not in ((n, slots), (n, n)):
            raise UsageError(
                f"These agents communicate: give the task's `neighbours` as indices {[n, slots]} "
                "or as an adjacency matrix."
            )
        xp = _library(alive, neighbours)
        return xp.asarray(alive, bool), xp.asarray(neighbours) if slots else None

    def _read(self, obs: Nested, masks: Nested, xp: ModuleType) -> tuple[Array, Array | None, Any]:
        """The observations and the mask as [..., agent, size], and the decoders' options."""
        if isinstance(obs, Mapping):
            return self._read_by_agent(obs, masks, xp)
        stacked = _stacked("obs", obs, self._views, xp)
        if masks is not None:
            return stacked, _stacked("action_mask", masks, self._masks, xp), None
        if isinstance(obs, list | tuple) and any(isinstance(own, dict) for own in obs):
            return stacked, *self._read_masks(list(map(mask_in, obs)), xp)
        return stacked, None, None

    def _read_by_agent(self, obs: Mapping, masks: Any, xp: ModuleType) -> tuple[Array, Array, Any]:
        """An agent that is absent observes zeros, as in training."""
        if masks is not None and not isinstance(masks, Mapping):
            raise UsageError("obs is a dict by agent, so action_mask must be one too.")
        places, agents = self._places_of(obs), range(self.spec.num_agents)
        seen = {i: _vector(obs[agent], self._views[i], xp) for agent, i in places.items()}
        if any(x.ndim > 1 for x in seen.values()):
            return jax.vmap(partial(self._read_by_agent, xp=jnp))(obs, masks)
        vectors = [seen[i] if i in seen else np.zeros(self._views[i].size) for i in agents]
        given = {i: (masks or {}).get(agent, mask_in(obs[agent])) for agent, i in places.items()}
        return _padded(vectors, xp), *self._read_masks([given.get(i) for i in agents], xp)

    def _by_agent(self, places: dict, actions: Array, options: Any, xp: ModuleType) -> dict:
        """The actions of the agents in these places, as the simulator takes them."""
        if actions.ndim > 1 + self.spec.continuous:
            return jax.vmap(partial(self._by_agent, places, xp=jnp))(actions, options)

        def own(i: int) -> Nested:
            action = actions[i, : self.spec.action_sizes[i]] if self.spec.continuous else actions[i]
            return self._decoders[i].decode(action, options[i], xp) if self._decoders else action

        return {agent: own(i) for agent, i in places.items()}

    def _places_of(self, obs: Mapping) -> dict:
        agents = [agent for agent in obs if agent != "world_state"]
        if unknown := [agent for agent in agents if str(agent) not in self._places]:
            known = f"Its agents are {', '.join(self._places)}" if self._places else "It names none"
            raise UsageError(
                f"The run has no agent {unknown[0]!r}. {known}. A list in their order also serves."
            )
        return {agent: self._places[str(agent)] for agent in agents}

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


def _step(
    policy: Policy,
    params: PolicyParams,
    obs: Array,
    memory: Array | None,
    given: Array | None,
    alive: Array | None = None,
    neighbours: Array | None = None,
) -> tuple[Array, ActionDistribution]:
    spec = policy.spec
    mask = jnp.arange(spec.action_size) < np.array(spec.action_sizes)[:, None]
    if given is not None:
        mask &= given.astype(bool)
    mask = jnp.broadcast_to(mask, (*obs.shape[:-1], spec.action_size))
    if memory is None:
        memory = policy.initial_memory(obs.shape[:-2])
    if alive is not None:
        alive = jnp.broadcast_to(alive, obs.shape[:-1])
    if neighbours is not None:
        read = jnp.vectorize(partial(as_indices, slots=spec.neighbours), signature="(a,b)->(a,c)")
        neighbours = jnp.broadcast_to(read(neighbours), (*obs.shape[:-1], spec.neighbours))
    return policy.step(params, memory, obs.astype(jnp.float32), mask, alive, neighbours)


def _act(policy: Policy, key: Array | None, *inputs: Any) -> tuple[Array, Array]:
    memory, wanted = _step(policy, *inputs)
    return wanted.for_env(wanted.mode() if key is None else wanted.sample(key)), memory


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
