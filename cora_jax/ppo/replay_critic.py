"""Twin Q critics that learn from a replay buffer, and value fresh actions at stored states."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from cora_envs.errors import UsageError
from cora_envs.protocol import EnvSpec
from cora_jax.credit.calibration import critic_metrics
from cora_jax.credit.rule import Coalitions, Experience
from cora_jax.learning import Metrics
from cora_jax.learning.distributions import ActionDistribution
from cora_jax.learning.fit import Schedule
from cora_jax.learning.moments import Moments, safe_divide
from cora_jax.learning.networks.encoder import Encoder, InputMoments
from cora_jax.learning.networks.layers import where_leading
from cora_jax.learning.networks.twin_q import QBatch, TwinQ, Twins
from cora_jax.learning.returns import discounted_sums
from cora_jax.ppo.policy import Policy, PolicyParams
from cora_jax.ppo.rollout import Rollout
from cora_jax.settings import Hyper

if TYPE_CHECKING:
    from flashbax.buffers.trajectory_buffer import TrajectoryBufferState as BufferState

SEQUENCE_LENGTH = 8
"""The consecutive steps over which a λ-return is taken."""


class Step(NamedTuple):
    """One transition in the buffer."""

    obs: Array
    state: Array
    action_mask: Array
    alive: Array
    action: Array
    """[agent, action_size], as the critics see it: one-hot, or clipped as the task got it."""
    reward: Array
    reached_state: Array
    terminated: Array
    ended: Array
    written: Array
    """False in the part of the buffer that is still empty."""


class Buffer:
    """Each environment's latest steps, on flashbax's trajectory buffer.

    A step is packed into one vector, so a write is one scatter and a draw is one gather, however
    many fields the step has.
    """

    def __init__(self, example: Step, envs: int, length: int) -> None:
        """Room for `length` steps like `example` from each environment. Unwritten steps are 0."""
        from flashbax.buffers import trajectory_buffer

        self._ring, self._shape = trajectory_buffer, (envs, length)
        self._packed, self._unpack = ravel_pytree(example)

    def init(self) -> BufferState:
        state = self._ring.init(jnp.zeros_like(self._packed), *self._shape)
        return state.replace(
            experience=jnp.zeros_like(state.experience), current_index=jnp.int32(0)
        )

    def add(self, state: BufferState, steps: Step) -> BufferState:
        """Append `steps` [time, env, ...], which follow those that were added last."""
        packed = jax.vmap(jax.vmap(lambda step: ravel_pytree(step)[0]), out_axes=1)(steps)
        return self._ring.add(state, packed)

    def sample(self, state: BufferState, key: Array, sequences: int, length: int) -> Step:
        """Arrays [length, sequences, ...]. A sequence is one environment's consecutive steps."""
        packed = self._ring.sample(state, key, sequences, length, period=1).experience
        return jax.vmap(jax.vmap(self._unpack), in_axes=1)(packed)

    def edit_newest(self, state: BufferState, edit: Callable[[Step], Step]) -> BufferState:
        """Replace each environment's newest step by `edit(step)`."""
        newest = state.experience.at[:, state.current_index - 1]
        edited = jax.vmap(lambda x: ravel_pytree(edit(self._unpack(x)))[0])(newest.get())
        return state.replace(experience=newest.set(edited))


class ReplayState(NamedTuple):
    twins: Twins
    buffer: BufferState
    state_moments: Moments


class ReplayCritic:
    """A critic whose experience is not the rollout, but fresh actions at stored states."""

    def __init__(self, policy: Policy) -> None:
        self.policy, self.spec, self.settings = policy, policy.spec, policy.settings
        spec, settings = self.spec, self.settings
        if settings.recurrent:
            raise UsageError("A method with a replay buffer cannot train recurrent actors.")
        if policy.communicates:
            raise UsageError("A method with a replay buffer cannot train a network across agents.")
        if policy.torsos.critic is not None:
            raise UsageError("A method with a replay buffer has no V, so takes no critic network.")
        length = settings.buffer_size // settings.num_envs
        if length < (least := max(settings.rollout_steps, SEQUENCE_LENGTH + 1)):
            raise UsageError(
                f"buffer_size ({settings.buffer_size}) must hold {least} steps of each of the "
                f"{settings.num_envs} environments."
            )
        self._example = _empty_step(spec)
        self.buffer = Buffer(self._example, settings.num_envs, length)
        self.encoder = Encoder.of_states(spec, settings)
        if not self.encoder.agent_axis:  # Q reads entities only beside their agent's action.
            self.encoder = self.encoder.flat
        self.q = TwinQ(settings, self.encoder.entities)

    def init(self, key: Array) -> ReplayState:
        inputs = jnp.zeros((*self.encoder.agent_axis, self.encoder.size)).ravel()
        twins = self.q.init(key, inputs, self._example.action)
        return ReplayState(twins, self.buffer.init(), self.encoder.init().flat)

    def track_inputs(self, state: ReplayState, states: Array) -> ReplayState:
        moments = self.encoder.flat.track(InputMoments(state.state_moments), states)
        return state._replace(state_moments=moments.flat)

    def restart_episodes(self, state: ReplayState) -> ReplayState:
        """The next steps will not follow the stored ones, whose episodes are thus cut short."""
        cut = self.buffer.edit_newest(
            state.buffer, lambda step: step._replace(ended=jnp.array(True))
        )
        return state._replace(buffer=cut)

    def update_and_estimate(
        self, key: Array, state: ReplayState, actors: PolicyParams, rollout: Rollout, hyper: Hyper
    ) -> tuple[ReplayState, Experience, Metrics]:
        """Store the rollout, train the critics, and let the actors act anew at stored states."""
        sequence_key, next_key, fit_key, state_key, action_key = jax.random.split(key, 5)
        settings, fresh = self.settings, self._steps(rollout)
        metrics = self._metrics(state, actors, fresh, rollout.distribution, hyper)
        state = state._replace(buffer=self.buffer.add(state.buffer, fresh))

        sequences = settings.replay_steps * -(-settings.replay_batch // SEQUENCE_LENGTH)
        steps = self.buffer.sample(state.buffer, sequence_key, sequences, SEQUENCE_LENGTH + 1)
        steps, targets = self.returns(next_key, state, actors, steps, hyper)
        inputs = self._inputs(state, actors, steps.state)
        batch = QBatch(inputs, steps.action, targets, steps.written)
        schedule = Schedule(settings.credit_epochs or 1, settings.replay_steps, muon=settings.muon)
        twins, losses = self.q.learn(fit_key, state.twins, batch, schedule, hyper)
        state = state._replace(twins=twins)

        count = settings.minibatches * settings.replay_batch
        stored = self.buffer.sample(state.buffer, state_key, count, 1)
        action_key, baseline_key = jax.random.split(action_key)
        actions = self._policy(actors, stored).sample(action_key)
        experience = self.experience(baseline_key, state, actors, stored, actions)
        return state, experience, metrics | losses

    def estimate_advantages(
        self, key: Array, state: ReplayState, actors: PolicyParams, rollout: Rollout, hyper: Hyper
    ) -> tuple[Experience, Metrics]:
        steps = self._steps(rollout)
        metrics = self._metrics(state, actors, steps, rollout.distribution, hyper)
        return self.experience(key, state, actors, steps, rollout.actions), metrics

    def returns(
        self, key: Array, state: ReplayState, actors: PolicyParams, steps: Step, hyper: Hyper
    ) -> tuple[Step, Array]:
        """All but the last of consecutive `steps` [time, sequence, ...], and their λ-returns.

        G_t = r_t + γ ((1 - λ) Q'(s_{t+1}, a') + λ G_{t+1}), where Q' is the mean of the target
        networks and a' is drawn from the current actors. The buffer does not keep the
        observations that a time-out reached, so there the actors act on those before it.
        """
        current = jax.tree.map(lambda x: x[:-1], steps)
        following = jax.tree.map(lambda x: x[1:], steps)
        cut = current.ended | ~following.written
        observed = jax.tree.map(lambda a, b: where_leading(cut, a, b), current, following)
        policy = self._policy(actors, observed)
        actions = _encoded(policy, policy.sample(key), observed.alive)
        states = self._inputs(state, actors, current.reached_state)
        next_values = self.q.normalized_values(state.twins.target_params, states, actions)
        next_values = state.twins.moments.denormalize(next_values.mean(0))
        cut = cut.at[-1].set(True)
        weights = hyper.gamma * ~current.terminated * jnp.where(cut, 1, 1 - hyper.gae_lambda)
        decay = hyper.gamma * hyper.gae_lambda
        return current, discounted_sums(current.reward + weights * next_values, cut, decay)

    def experience(
        self, key: Array, state: ReplayState, actors: PolicyParams, steps: Step, actions: Array
    ) -> Experience:
        """Value `actions` [time, env, agent, ...] at these steps.

        A coalition's advantage is v(C) = Q(s, a_C, b) - Q(s, b), where b are the baseline actions
        of those outside it: the policy's mean, or a fresh draw if actions are discrete.
        """
        policy, moments = self._policy(actors, steps), state.twins.moments
        states = self._inputs(state, actors, steps.state)
        # The critics have only seen real actions, and a discrete policy's mean is none.
        baseline = policy.mode() if self.spec.continuous else policy.sample(key)
        taken, baseline = (_encoded(policy, each, steps.alive) for each in (actions, baseline))

        def value(coalitions: Coalitions) -> Array:
            if not len(coalitions):  # One agent forms no proper coalition.
                return jnp.zeros((*steps.ended.shape, 0))
            inside = jnp.asarray(coalitions, bool)[..., None]
            joint = jnp.where(inside, taken[..., None, :, :], baseline[..., None, :, :])
            params = state.twins.learner.params
            return self.q.normalized_values(params, states[..., None, :], joint).mean(0)

        empty_and_grand = np.array([[False], [True]]).repeat(self.spec.num_agents, 1)
        empty, grand = jnp.unstack(value(empty_and_grand), axis=-1)
        return Experience(
            **self.policy.all_inputs(actors, steps.obs, steps.alive),
            states=self.encoder.read_vectors(state.state_moments, steps.state),
            alive=steps.alive,
            policy=policy,
            actions=actions,
            ended=jnp.ones_like(steps.ended),
            values=moments.denormalize(empty),
            targets=moments.denormalize(grand),
            advantages=moments.scale * (grand - empty),
            return_moments=moments,
            next_return_moments=moments,
            action_mask=steps.action_mask,
            worth=lambda coalitions: moments.scale * (value(coalitions) - empty[..., None]),
        )

    def _steps(self, rollout: Rollout) -> Step:
        obs, outcome, ended = rollout.observation, rollout.outcome, rollout.ended
        action = _encoded(rollout.distribution, rollout.actions, obs.alive)
        # The buffer packs a step into one vector of float32.
        agents, state, reached = (
            x.astype(jnp.float32) for x in (obs.agents, obs.state, rollout.reached.state)
        )
        obs = obs._replace(agents=agents, state=state)
        result = (outcome.reward, reached, outcome.terminated, ended)
        return Step(*obs, action, *result, jnp.ones_like(ended))

    def _metrics(
        self,
        state: ReplayState,
        actors: PolicyParams,
        steps: Step,
        policy: ActionDistribution,
        hyper: Hyper,
    ) -> Metrics:
        """How well Q(s, a) - Q(s, greedy a) predicts a fresh rollout's TD errors."""
        greedy = _encoded(policy, policy.mode(), steps.alive)
        next_greedy = where_leading(steps.ended, greedy, jnp.concatenate([greedy[1:], greedy[-1:]]))
        states = self._inputs(
            state, actors, jnp.stack([steps.state, steps.state, steps.reached_state])
        )
        actions = jnp.stack([steps.action, greedy, next_greedy])
        q = self.q.normalized_values(state.twins.learner.params, states, actions).mean(0)
        taken, values, next_values = state.twins.moments.denormalize(q)
        errors = steps.reward + hyper.gamma * ~steps.terminated * next_values - values
        return critic_metrics(
            safe_divide(errors, errors.std()), safe_divide(taken - values, errors.std())
        )

    def _policy(self, actors: PolicyParams, steps: Step) -> ActionDistribution:
        memory = self.policy.initial_memory(steps.ended.shape)
        return self.policy.step(actors, memory, steps.obs, steps.action_mask)[1]

    def _inputs(self, state: ReplayState, actors: PolicyParams, states: Array) -> Array:
        """What Q is given, as [..., size]. Entities are normalised by the actors' statistics."""
        moments = InputMoments(state.state_moments, actors.entity_moments)
        return cast(Array, self.encoder.read(moments, states)).reshape(*states.shape[:-1], -1)


def _empty_step(spec: EnvSpec) -> Step:
    """Of NumPy arrays, so that building a critic compiles nothing."""
    n, flag = spec.num_agents, np.zeros((), bool)
    state, actions = np.zeros(spec.state_size, "f4"), np.zeros((n, spec.action_size), "f4")
    obs = (np.zeros((n, spec.obs_size), "f4"), state, actions != 0, np.zeros(n, bool))
    return Step._make((*obs, actions, np.zeros((), "f4"), state, flag, flag, flag))


def _encoded(policy: ActionDistribution, actions: Array, alive: Array) -> Array:
    """Actions as vectors [..., agent, action_size], with zeros for the dead."""
    return policy.encode(policy.for_env(actions)) * alive[..., None]
