"""The value critic: one V for the team's reward or one for each agent's, and advantages by GAE."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from cora_jax.config.methods import Method
from cora_jax.credit.neighbours import nearest_teammates
from cora_jax.credit.rule import Experience, LocalEstimates
from cora_jax.learning import Metrics, Params
from cora_jax.learning.fit import Learner, Schedule, fit, new_learner, with_time_axis
from cora_jax.learning.moments import Moments, empty_moments
from cora_jax.learning.networks.encoder import Encoder, InputMoments
from cora_jax.learning.networks.layers import reset_where
from cora_jax.learning.networks.torsos import is_across_agents
from cora_jax.learning.returns import discounted_sums, one_step_targets
from cora_jax.ppo.policy import Policy, PolicyParams
from cora_jax.ppo.rollout import Rollout, Seen
from cora_jax.settings import Hyper

MOST_WITH_STATE = 8
"""In a team up to this size, an agent's V also sees the global state, if it reads vectors.

An agent's reward may depend on what only others observe, as when it answers a message. In a
large team, that input would cost the square of the team's size.
"""


class ValueState(NamedTuple):
    learner: Learner[Params]
    memory: Array
    """[env, ..., width]: the GRU's memory at the start of the next rollout."""
    return_moments: Moments
    """V predicts returns standardised by these, which all agents share."""
    state_moments: Moments
    entity_moments: tuple[Moments, ...] = ()
    image_moments: tuple[Moments, ...] = ()

    @property
    def input_moments(self) -> InputMoments:
        return InputMoments(self.state_moments, self.entity_moments, self.image_moments)


class _Given(NamedTuple):
    """What V is given. Arrays are [time, env, ...]."""

    inputs: Any
    alive: Array | None
    """Only where each agent has a V."""


class ValueCritic:
    """The team's V reads the global state. With `Method.local_value`, values gain an agent axis.

    The agents then share one network, which reads each one's observation. Where the task has only
    a team reward, that is every agent's. An absent agent has a value too, from an output of its
    own: it may join, or still be paid.

    Where the actors read entities, V `is_joint`: it reads all agents' entities, and the state. Only
    an independent V does not, and the team's where the state has entities of its own.
    """

    def __init__(self, policy: Policy, method: Method) -> None:
        spec, settings, torso = policy.spec, policy.settings, policy.torsos.critic
        self.policy, self.settings, self.method = policy, settings, method
        states, agents = Encoder.of_states(spec, settings, torso), policy.encoder.for_torso(torso)
        state_has_entities = states.entities and not states.agent_axis
        self.is_joint = bool(settings.critic_entities and agents.entities) and (
            not method.independent if method.local_value else not state_has_entities
        )
        self.is_across = is_across_agents(torso)
        self.reads_agents = method.local_value or self.is_joint or self.is_across
        self.state_encoder = states.flat if self.reads_agents else states
        self.encoder = agents if self.reads_agents else states
        self.agent_axis = self.encoder.agent_axis
        is_small = spec.num_agents <= MOST_WITH_STATE and not agents.image_shape
        needs_no_state = method.independent or self.is_joint or self.is_across
        self.joins_state = method.local_value and is_small and not needs_no_state
        if self.joins_state:
            self.encoder = Encoder(settings, (agents.flat.size + spec.state_size,))
        outputs = 2 if method.local_value else 1
        self.network = self.encoder.network(
            outputs, 0.1, torso, is_joint=self.is_joint, graph=policy.graph
        )

    def init(self, key: Array) -> ValueState:
        settings, width = self.settings, self.network.memory_size
        inputs: Any = self.policy.example(self.encoder, self.policy.torsos.critic)
        if self.is_joint:
            inputs = self._joint(inputs[None], jnp.zeros(self.state_encoder.size))
        params: Params = self.network.init(key, jnp.zeros(width), inputs)
        return ValueState(
            new_learner(params, settings.muon),
            jnp.zeros((settings.num_envs, *self.agent_axis, width), jnp.float32),
            empty_moments((), settings.unit_free and settings.normalize_values),
            *self.state_encoder.init(),
        )

    def track_inputs(self, state: ValueState, states: Array) -> ValueState:
        """Add global states [time, env, size] to the running statistics."""
        moments = self.state_encoder.track(state.input_moments, states)
        return ValueState(state.learner, state.memory, state.return_moments, *moments)

    def restart_episodes(self, state: ValueState) -> ValueState:
        """Prepare for a rollout that does not continue the last one."""
        return state._replace(memory=jnp.zeros_like(state.memory))

    def update_and_estimate(
        self, key: Array, state: ValueState, actors: PolicyParams, rollout: Rollout, hyper: Hyper
    ) -> tuple[ValueState, Experience, Metrics]:
        """Value the rollout with V as it stands, then train V on it.

        δ_t = r_t + γ V(s_{t+1}) - V(s_t), and A_t = Σ_l (γλ)^l δ_{t+l}.
        """
        obs, outcome, ended = rollout.observation, rollout.outcome, rollout.ended
        given = self.given(
            state, actors, Seen(obs.state, obs.agents, obs.alive, rollout.neighbours)
        )
        reached = self.given(state, actors, rollout.reached)
        values, next_values, memory = self.evaluate(state, given, reached, ended)
        rewards = outcome.reward
        if self.method.local_value:
            own = rollout.agent_rewards
            rewards = jnp.broadcast_to(rewards[..., None], values.shape) if own is None else own
        targets = one_step_targets(rewards, next_values, outcome.terminated, hyper.gamma)
        advantages = discounted_sums(targets - values, ended, hyper.gamma * hyper.gae_lambda)
        returns = targets if self.method.one_step_value else values + advantages
        trained, metrics = self._learn(key, state, given, ended, returns, hyper)

        spec, local, neighbours = self.policy.spec, None, rollout.neighbours
        if self.method.local_value:
            local = LocalEstimates(values, targets - values, advantages)
            of_team = jnp.sum if spec.agent_rewards == "sum" else jnp.mean
            values, targets, advantages = (of_team(x, -1) for x in (values, targets, advantages))
        if neighbours is None:
            neighbours = nearest_teammates(spec, self.settings, obs.agents)
        experience = Experience(
            **self.policy.all_inputs(actors, obs.agents, obs.alive, neighbours, rollout.entities),
            states=self.state_encoder.read_vectors(state.state_moments, obs.state),
            alive=obs.alive,
            action_mask=obs.action_mask,
            policy=rollout.distribution,
            actions=rollout.actions,
            ended=ended,
            values=values,
            targets=targets,
            advantages=advantages,
            return_moments=state.return_moments,
            next_return_moments=trained.return_moments,
            agent_rewards=rollout.agent_rewards,
            neighbours=neighbours,
            local=local,
            actor_features=rollout.actor_features,
        )
        return trained._replace(memory=memory), experience, metrics

    def estimate_advantages(
        self, key: Array, state: ValueState, actors: PolicyParams, rollout: Rollout, hyper: Hyper
    ) -> tuple[Experience, Metrics]:
        """Value the rollout's own actions without learning, as `cora explain` does."""
        return self.update_and_estimate(key, state, actors, rollout, hyper)[1], {}

    def given(self, state: ValueState, actors: PolicyParams, steps: Seen) -> _Given:
        """What an absent agent observes means nothing, and becomes 0."""
        if not self.reads_agents:
            return _Given(self.encoder.read(state.input_moments, steps.state), None)
        assert steps.agents is not None and steps.alive is not None
        encoder = self.policy.encoder.flat if self.joins_state else self.encoder
        present = steps.alive[..., None]
        inputs: Any = encoder.read(actors.input_moments, steps.agents)
        inputs = jax.tree.map(lambda x: jnp.where(present, x, 0), inputs)
        states = self.state_encoder.read_vectors(state.state_moments, steps.state)
        if self.is_joint:
            inputs = self._joint(inputs, states)
        elif self.is_across:
            inputs = self.policy.team(inputs, steps.agents, steps.alive, steps.neighbours)
        elif self.joins_state:
            for_each = states[..., None, :].repeat(self.agent_axis[0], -2)
            inputs = jnp.concatenate([inputs, for_each], -1)
        return _Given(inputs, steps.alive if self.method.local_value else None)

    def _joint(self, entities: Array, states: Array) -> tuple[Array, Array]:
        """A state that only repeats the observations is left out."""
        layout = self.policy.spec.entities
        return entities, states[..., :0] if layout and layout.state_is_observations else states

    def evaluate(
        self, state: ValueState, given: _Given, reached: _Given, ended: Array
    ) -> tuple[Array, Array, Array]:
        """V of each step and of what it `reached`, in units of reward, and the next memory."""
        params, moments = state.learner.params, state.return_moments
        memories, values = self._unroll(params, state.memory, given, ended)
        outputs = cast(Array, self.network.apply(params, memories, reached.inputs)[1])
        next_values = self._value(outputs, reached.alive)
        memory = reset_where(memories[-1], ended[-1])
        return moments.denormalize(values), moments.denormalize(next_values), memory

    def _learn(
        self,
        key: Array,
        state: ValueState,
        given: _Given,
        ended: Array,
        returns: Array,
        hyper: Hyper,
    ) -> tuple[ValueState, Metrics]:
        """Minimise (V - R)² for `returns` R, in standardised units."""
        settings, moments = self.settings, state.return_moments
        if settings.normalize_values:
            moments = moments.update(returns)

        def loss(
            params: Params, batch: tuple[Array, _Given, Array, Array]
        ) -> tuple[Array, Metrics]:
            memory, given, ended, targets = batch
            error = jnp.mean((self._unroll(params, memory[0], given, ended)[1] - targets) ** 2)
            return error, {"value_loss": error}

        data = with_time_axis(state.memory, len(ended)), given, ended, moments.normalize(returns)
        schedule = Schedule(
            settings.epochs, settings.minibatches, settings.recurrent, settings.muon
        )
        learner, metrics = fit(
            key, state.learner, loss, data, schedule, hyper.critic_lr, hyper.max_grad_norm
        )
        return state._replace(learner=learner, return_moments=moments), metrics

    def _unroll(
        self, params: Params, memory: Array, given: _Given, ended: Array
    ) -> tuple[Array, Array]:
        memories, outputs = self.network.apply(params, memory, given.inputs, ended, method="unroll")
        return memories, self._value(cast(Array, outputs), given.alive)

    def _value(self, outputs: Array, alive: Array | None) -> Array:
        if alive is not None:
            return jnp.where(alive, outputs[..., 0], outputs[..., 1])
        # Where it has an output for each agent, the team's V is their mean.
        return outputs[..., 0].mean(-1) if self.agent_axis else outputs[..., 0]
