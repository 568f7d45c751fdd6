"""The actors: from each agent's own observation to its action."""

from typing import Any, NamedTuple, cast

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.errors import UsageError
from cora_envs.protocol import EnvSpec
from cora_jax.credit.neighbours import known_slots, nearest_teammates
from cora_jax.learning import Params
from cora_jax.learning.distributions import ActionDistribution, Categorical, Gaussian, leaky_tanh
from cora_jax.learning.moments import Moments
from cora_jax.learning.networks.encoder import Encoder, InputMoments
from cora_jax.learning.networks.images import Inputs
from cora_jax.learning.networks.layers import FEATURES
from cora_jax.learning.networks.torsos import Team, Torsos, is_across_agents
from cora_jax.settings import Settings, std_floor

MIN_LOG_STD = -5.0
"""A policy that has converged would otherwise shrink its noise until PPO's ratios overflow."""
_NETWORK = "tower"
"""The key of the network's weights in an actor's, as checkpoints have it."""


class PolicyParams(NamedTuple):
    actors: Params
    """One actor's weights, or all of them stacked on a leading [agent] axis."""
    obs_moments: Moments
    entity_moments: tuple[Moments, ...] = ()
    image_moments: tuple[Moments, ...] = ()

    @property
    def input_moments(self) -> InputMoments:
        return InputMoments(self.obs_moments, self.entity_moments, self.image_moments)


class Policy:
    """The actors of a task as pure functions. `memory` is [..., agent, width], and 0 wide
    unless they are recurrent; `obs` is [..., agent, obs_size]; `action_mask` is
    [..., agent, action_size].
    """

    def __init__(self, spec: EnvSpec, settings: Settings, torsos: Torsos | None = None) -> None:
        self.spec, self.settings, self.torsos = spec, settings, torsos or Torsos()
        self.encoder = Encoder.of_observations(spec, settings)
        """How our own networks read observations. The critics share it, and its statistics."""
        self.actor_encoder = self.encoder.for_torso(self.torsos.actor)
        self.graph = spec.num_agents, known_slots(spec, settings)
        """The shape of the neighbours that a network across agents gets from the task."""
        self.network = self.actor_encoder.network(
            spec.action_size, gain=0.01, torso=self.torsos.actor, is_actor=True, graph=self.graph
        )
        self.min_std = std_floor(settings)
        self.communicates = is_across_agents(self.torsos.actor)
        """Whether an agent's action depends on what the others observe."""
        if self.communicates and not settings.share_parameters:
            raise UsageError("A network across agents is the whole team's: share its parameters.")

    def init(self, key: Array) -> PolicyParams:
        if self.settings.share_parameters:
            actors = self._init_actor(key)
        else:
            actors = jax.vmap(self._init_actor)(jax.random.split(key, self.spec.num_agents))
        return PolicyParams(actors, *self.encoder.init())

    def track_inputs(self, params: PolicyParams, obs: Array, alive: Array) -> PolicyParams:
        """Add the observations of the agents that are `alive` to the running statistics."""
        return PolicyParams(params.actors, *self.encoder.track(params.input_moments, obs, alive))

    def initial_memory(self, batch_shape: tuple[int, ...]) -> Array:
        """Zeros [*batch_shape, agent, width]."""
        shape = (*batch_shape, self.spec.num_agents, self.network.memory_size)
        return jnp.zeros(shape, jnp.float32)

    def team(
        self, inputs: Inputs, obs: Array, alive: Array | None, neighbours: Array | None
    ) -> Team:
        """The `inputs` of a network across agents. `neighbours` are the task's, if it names any."""
        if neighbours is None and self.spec.neighbours:
            raise UsageError("These agents communicate with their neighbours: give `neighbours`.")
        if neighbours is None:
            neighbours = nearest_teammates(self.spec, self.settings, obs)
        return Team.of(
            inputs, jnp.ones(obs.shape[:-1], bool) if alive is None else alive, neighbours
        )

    def example(self, encoder: Encoder, torso: nn.Module | None) -> Inputs | Team:
        """Inputs with no meaning, to initialise the network around a torso with."""
        if not is_across_agents(torso):
            return encoder.example()
        return Team.example(encoder.example(), *self.graph)

    def actor_inputs(
        self, params: PolicyParams, obs: Array, alive: Array | None, neighbours: Array | None
    ) -> Inputs | Team:
        inputs = self.actor_encoder.read(params.input_moments, obs)
        return self.team(inputs, obs, alive, neighbours) if self.communicates else inputs

    def all_inputs(
        self,
        params: PolicyParams,
        obs: Array,
        alive: Array,
        neighbours: Array | None = None,
        entities: Array | None = None,
    ) -> dict[str, Any]:
        """The fields of an `Experience` that hold the observations. XLA drops those not read.

        `entities` are the entities' features of `obs`, if the rollout has kept them.
        """
        flat = self.encoder.read_vectors(params.obs_moments, obs)
        ours = self.encoder.read(params.input_moments, obs) if entities is None else entities
        are_ours = self.torsos.actor is None
        of_actors = ours if are_ours else self.actor_inputs(params, obs, alive, neighbours)
        return {"inputs": flat, "actor_inputs": of_actors, "network_inputs": ours}

    def step(
        self,
        params: PolicyParams,
        memory: Array,
        obs: Array,
        action_mask: Array,
        alive: Array | None = None,
        neighbours: Array | None = None,
    ) -> tuple[Array, ActionDistribution]:
        """Every agent's next memory and action distribution. The last two serve `communicates`."""
        chex.assert_shape(obs, (..., self.spec.num_agents, self.spec.obs_size))
        inputs = self.actor_inputs(params, obs, alive, neighbours)
        return self.step_on_inputs(params, memory, inputs, action_mask)[:2]

    def step_on_inputs(
        self, params: PolicyParams, memory: Array, inputs: Any, action_mask: Array
    ) -> tuple[Array, ActionDistribution, Array]:
        """The same from the actors' `inputs`, with their last hidden layer [..., agent, size]."""
        chex.assert_shape(action_mask, (..., self.spec.num_agents, self.spec.action_size))
        step = self._step_actor
        if not self.settings.share_parameters:
            step = jax.vmap(step, in_axes=(0, -2, -2, -2), out_axes=-2)
        return step(params.actors, memory, inputs, action_mask)

    def act(
        self,
        params: PolicyParams,
        memory: Array,
        obs: Array,
        action_mask: Array,
        key: Array,
        greedy: bool,
        alive: Array | None = None,
        neighbours: Array | None = None,
    ) -> tuple[Array, Array]:
        """Every agent's next memory, and its action as the environment takes it."""
        memory, distribution = self.step(params, memory, obs, action_mask, alive, neighbours)
        actions = distribution.mode() if greedy else distribution.sample(key)
        return memory, distribution.for_env(actions)

    def unroll(
        self, actor: Params, memory: Array, inputs: Any, action_mask: Array, ended: Array
    ) -> ActionDistribution:
        """One actor's distributions over stored `inputs` [time, env, ...], from `memory` on."""
        _, outputs = self.network.apply(actor[_NETWORK], memory, inputs, ended, method="unroll")
        return self._distribution(actor, cast(Array, outputs), action_mask)

    def _init_actor(self, key: Array) -> Params:
        memory = jnp.zeros(self.network.memory_size)
        inputs = self.example(self.actor_encoder, self.torsos.actor)
        weights = self.network.init(key, memory, inputs)
        if not self.spec.continuous:
            return {_NETWORK: weights}
        above_floor = self.settings.initial_std - self.min_std
        log_std = jnp.log(jnp.full(self.spec.action_size, above_floor, jnp.float32))
        return {_NETWORK: weights, "log_std": log_std}

    def _step_actor(
        self, actor: Params, memory: Array, inputs: Any, action_mask: Array
    ) -> tuple[Array, ActionDistribution, Array]:
        (memory, outputs), sown = self.network.apply(
            actor[_NETWORK], memory, inputs, mutable=FEATURES
        )
        last_layer = jax.tree.leaves(sown)[-1]
        return memory, self._distribution(actor, outputs, action_mask), last_layer

    def _distribution(
        self, actor: Params, outputs: Array, action_mask: Array
    ) -> ActionDistribution:
        """A Gaussian's standard deviation is min_std + exp(log_std)."""
        if not self.spec.continuous:
            return Categorical.masked(outputs, action_mask)
        std = jnp.exp(jnp.maximum(actor["log_std"], MIN_LOG_STD))
        mean = outputs
        if self.settings.squash_mean:
            leak = self.settings.squash_leak
            mean = leaky_tanh(outputs, leak) if leak else jnp.tanh(outputs)
        return Gaussian(mean, jnp.broadcast_to(std + self.min_std, mean.shape), action_mask)
