"""The one training loop. Every method differs from MAPPO only through its `Method`."""

from functools import partial
from typing import Any, NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from cora_envs.batch import for_seed
from cora_envs.errors import UsageError
from cora_envs.protocol import EnvBatch, EnvSpec, Observation
from cora_envs.spaces.images import is_board
from cora_jax.config.methods import Method, declared_options, find_method, method_for
from cora_jax.core.active_set import TILE
from cora_jax.credit.rule import Experience, RuleState
from cora_jax.learning import Metrics, Scalar
from cora_jax.learning.distributions import deviation_size
from cora_jax.learning.fit import Learner, init_optimizer, with_time_axis
from cora_jax.learning.moments import centred, masked_variance, safe_divide
from cora_jax.learning.networks.encoder import Encoder
from cora_jax.learning.networks.torsos import (
    TorsoNetwork,
    Torsos,
    check_samples_apart,
)
from cora_jax.ppo.actor_update import ActorBatch, update_in_turn, update_together
from cora_jax.ppo.faults import first_fault
from cora_jax.ppo.policy import Policy, PolicyParams
from cora_jax.ppo.replay_critic import ReplayCritic
from cora_jax.ppo.rollout import (
    Episodes,
    Rollout,
    collect,
    env_metric_totals,
    episode_totals,
    start_episodes,
)
from cora_jax.ppo.value_critic import ValueCritic
from cora_jax.settings import GROUPS, Group, Hyper, Settings

_TRACKED_EVERY = 7
"""For entities and images. A prime seldom divides an episode's length."""


class TrainState(NamedTuple):
    """All of one seed's run, as plain arrays."""

    key: Array
    hyper: Hyper
    policy: PolicyParams
    actor_optimizer: optax.OptState
    value: Any
    """The critic's state: a `ValueState` or a `ReplayState`."""
    credit: RuleState
    """The credit rule's state."""
    episodes: Episodes
    advantage_variance: Array
    """A decaying mean over the earlier rollouts."""


class Trainer:
    """`init` and `update` are pure, to be scanned over updates and vmapped over seeds."""

    def __init__(
        self, envs: EnvBatch, algo: str | Method, settings: Settings, torsos: Torsos | None = None
    ) -> None:
        asked = find_method(algo)
        self.method = method = method_for(asked, envs.spec, settings)
        if method.sequential and settings.share_parameters:
            raise UsageError(
                "Updating agents in turn, as HAPPO does, needs an actor for each: "
                "set share_parameters to false."
            )
        if method.replay and method.local_value:
            raise UsageError("A Method has either replay or local_value: each picks the critic.")
        self.has_local_variant = asked.with_local_games is not None
        defaults = {name: x.default for name, x in declared_options(asked).items()}
        self.hyper = settings.hyper._replace(options=defaults)
        self.envs = envs
        self.settings = settings
        self.policy = policy = Policy(envs.spec, settings, torsos)
        self.critic = ReplayCritic(policy) if method.replay else ValueCritic(policy, method)
        self.rule = self.method.rule(envs.spec, settings)
        if self.rule.reads_features and self.policy.torsos.actor is not None:
            raise UsageError("actor_features needs our own actors: turn it off to use a `network`.")

    def check_networks(self) -> None:
        """Run a user's modules on a few samples, and refuse one that mixes them."""
        networks = self.policy.network, getattr(self.critic, "network", None)
        for torso, network in zip(self.policy.torsos, networks, strict=True):
            if torso is not None:
                check_samples_apart(cast(TorsoNetwork, network), self.policy.graph)

    def init(self, key: Array, hyper: Hyper, seed: int | Array = 0) -> TrainState:
        """The state before the first update. `seed` picks the game, if a task has one for each."""
        key, policy_key, value_key, credit_key, env_key = jax.random.split(key, 5)
        hyper = hyper._replace(options={**self.hyper.options, **hyper.options})
        policy = self.policy.init(policy_key)
        shared = self.settings.share_parameters
        optimizer_for = partial(init_optimizer, muon=self.settings.muon_actors)
        episodes = start_episodes(env_key, self.envs, self.policy)
        return TrainState(
            key,
            jax.tree.map(lambda value: jnp.asarray(value, jnp.float32), hyper),
            policy,
            (optimizer_for if shared else jax.vmap(optimizer_for))(policy.actors),
            self.critic.init(value_key),
            self.rule.init(credit_key),
            episodes._replace(env_state=for_seed(self.envs, episodes.env_state, seed)),
            jnp.float32(0),
        )

    def restart_episodes(self, state: TrainState) -> TrainState:
        """Begin new episodes everywhere, for simulators whose state a checkpoint cannot hold."""
        key, env_key = jax.random.split(state.key)
        return state._replace(
            key=key,
            episodes=start_episodes(env_key, self.envs, self.policy),
            value=self.critic.restart_episodes(state.value),
        )

    def update(self, state: TrainState, progress: Scalar = 0.0) -> tuple[TrainState, Metrics]:
        """Collect one rollout and learn from it. `progress` runs from 0 to 1 over a run."""
        hyper, state = state.hyper, state._replace(hyper=state.hyper.annealed(progress))
        key, rollout_key, value_key, credit_key, actor_key = jax.random.split(state.key, 5)
        episodes, rollout = self.collect(rollout_key, state)
        value, experience, value_metrics = self.update_and_estimate(value_key, state, rollout)
        credit, credits, credit_metrics = self.rule.assign(
            credit_key, state.credit, experience, state.hyper
        )
        batch = self.actor_batch(state, experience, credits)
        state, actor_metrics = self.improve_actors(actor_key, state, batch)
        state = state._replace(key=key, hyper=hyper, value=value, credit=credit, episodes=episodes)
        decay, variance = hyper.advantage_decay, masked_variance(credits, experience.alive)
        usual = decay * state.advantage_variance + (1 - decay) * variance
        state = state._replace(advantage_variance=jnp.where(decay > 0, usual, 0))
        metrics = episode_totals(rollout) | actor_metrics | value_metrics
        metrics |= env_metric_totals(rollout, self.envs.spec)
        metrics |= first_fault(rollout, episodes.observation)
        metrics |= {_column(name, metrics): x for name, x in credit_metrics.items()}
        # Last, so that the actors were replayed on the very inputs that they acted on.
        return self._track_inputs(state, rollout.observation), metrics

    def collect(self, key: Array, state: TrainState) -> tuple[Episodes, Rollout]:
        return collect(
            key,
            self.envs,
            self.policy,
            state.policy,
            state.episodes,
            self.settings.rollout_steps,
            keep_reached=isinstance(self.critic, ValueCritic) and self.critic.reads_agents,
            keep_features=self.rule.reads_features,
        )

    def update_and_estimate(
        self, key: Array, state: TrainState, rollout: Rollout
    ) -> tuple[Any, Experience, Metrics]:
        """Train the critic on the rollout, and have it value what the actors are to learn from."""
        return self.critic.update_and_estimate(key, state.value, state.policy, rollout, state.hyper)

    def actor_batch(self, state: TrainState, experience: Experience, credits: Array) -> ActorBatch:
        """What PPO needs, with the `credits` [time, env, agent] standardised as advantages.

        A rollout in which nothing was earned holds only the critic's errors. Scaled up to the usual
        size, those would outweigh the entropy bonus, and the team would stop exploring.
        """
        alive, memory = experience.alive, state.episodes.memory
        chex.assert_is_broadcastable(credits.shape, alive.shape)
        if not self.settings.recurrent:
            memory = self.policy.initial_memory(alive.shape[1:2])
        variance = jnp.maximum(masked_variance(credits, alive), state.advantage_variance)
        return ActorBatch(
            memory=with_time_axis(memory, len(alive)),
            inputs=experience.actor_inputs,
            action_mask=experience.action_mask,
            ended=jnp.broadcast_to(experience.ended[..., None], alive.shape),
            alive=alive,
            actions=experience.actions,
            log_prob=experience.policy.log_prob(experience.actions),
            advantages=safe_divide(centred(credits, alive), jnp.sqrt(variance)),
        )

    def improve_actors(
        self, key: Array, state: TrainState, batch: ActorBatch
    ) -> tuple[TrainState, Metrics]:
        update = update_in_turn if self.method.sequential else update_together
        actors = Learner(state.policy.actors, state.actor_optimizer)
        actors, metrics = update(key, self.policy, actors, batch, state.hyper)
        policy = state.policy._replace(actors=actors.params)
        return state._replace(policy=policy, actor_optimizer=actors.optimizer), metrics

    def _track_inputs(self, state: TrainState, obs: Observation) -> TrainState:
        if not self.settings.normalize_obs:
            return state
        # Each entity or pixel is a sample, so a few of the steps give plenty.
        if self.policy.encoder != self.policy.encoder.flat:
            obs = jax.tree.map(lambda x: x[::_TRACKED_EVERY], obs)
        policy = self.policy.track_inputs(state.policy, obs.agents, obs.alive)
        return state._replace(policy=policy, value=self.critic.track_inputs(state.value, obs.state))


def _column(name: str, ours: Metrics) -> str:
    """The column of a rule's metric, which no reader may take for one of ours, or for a formula."""
    is_taken = name in (*ours, "seed", "env_steps", "episode_return", "win_rate", "finite")
    is_misread = name.startswith(("sweep_", "env/", "eval/", "rule/")) or not name[:1].isalnum()
    return f"rule/{name}" if is_taken or is_misread else name


def unread_settings(trainer: Trainer) -> dict[str, str]:
    """The settings that make no difference to a trainer, each with the reason.

    A rule that does not say what it reads may read any.
    """
    spec, settings, reads = trainer.envs.spec, trainer.settings, trainer.rule.reads
    if trainer.method.replay:
        reason = "a replay method has no V, and its Q critics learn at credit_lr"
        unread = dict.fromkeys(("critic_lr", "normalize_values"), reason)
    else:
        unread = dict.fromkeys(GROUPS[Group.REPLAY], "the method has no replay buffer")
    if reads is not None:
        unused = {*GROUPS[Group.CREDIT], "credit_lr"} - reads
        if trainer.method.replay:  # The critic reads these.
            unused -= {"credit_lr", "credit_epochs"}
        unread = dict.fromkeys(unused, "the method has no use for it") | unread
    if trainer.has_local_variant:
        unread.pop("local_games", None)
        if not spec.agent_rewards:
            unread["local_games"] = "the task has only a team reward"
    if spec.neighbours:
        unread["neighbours"] = "the task names each agent's neighbours"
    if not settings.squash_mean:
        unread["squash_leak"] = "squash_mean is off"
    if not spec.continuous:
        unread |= dict.fromkeys(GROUPS[Group.CONTINUOUS], "the task's actions are discrete")
    if spec.entities is None and spec.obs_marker is None:
        unread["entity_size"] = unread["critic_entities"] = "the task declares no entities"
    if not (spec.obs_shape or spec.state_shape):
        unread["cnn"] = "the task has no images or grids"
    if not (is_board(spec.obs_shape) or is_board(spec.state_shape[-3:])):
        unread["boards"] = "the task has no small grids"
    if not (spec.obs_is_table or spec.state_is_table):
        unread["tables"] = "the task has no tables"
    if all(torso is not None for torso in trainer.policy.torsos):
        unread["depth"] = "the actors and the value critic are networks of your own"
    if not (spec.obs_contacts or spec.state_contacts):
        unread["ignore_contacts"] = "the task marks no contact forces"
    return unread


def quadratic_bytes(spec: EnvSpec, settings: Settings, method: Method) -> dict[str, int]:
    """The least bytes of each array that can grow with the team's square, by what would help."""
    method, n = method_for(method, spec, settings), spec.num_agents
    rule, steps = method.rule(spec, settings), settings.num_envs * settings.rollout_steps
    reads = rule.reads or frozenset()
    numbers = {"let the task name fewer neighbours": steps * n * spec.neighbours}
    if Encoder.of_observations(spec, settings).id_size:
        batch = settings.replay_batch if method.replay else steps // settings.minibatches
        numbers["turn off agent_ids"] = batch * n**2
    if "candidates" in reads and not settings.candidates:
        advice = "let the task name each agent's neighbours, or set candidates above 0"
        numbers[advice] = n**2 * deviation_size(spec)
    advice = "use cora with the default solver and coalitions, whose memory is linear in the team"
    if method.replay and rule.account:
        numbers[advice] = settings.minibatches * settings.replay_batch * n**2
    elif "coalitions" in reads and rule.solver != "closed_form" and not method.local_value:
        numbers[advice] = (min(steps, TILE) if rule.solver else 2) * n**2
    return {advice: 4 * count for advice, count in numbers.items() if count}
