"""CORA's credit as an `init` and `update` pair for someone else's trainer.

It only puts that trainer's arrays into an `Experience`. The rules are those that ours runs.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cora_envs.errors import UsageError, unknown_name
from cora_envs.protocol import EnvSpec
from cora_envs.values import convert
from cora_jax.credit import centred, local_games
from cora_jax.credit.neighbours import are_sound
from cora_jax.credit.rule import CreditRule, Experience, LocalEstimates, RuleState
from cora_jax.learning import Metrics, Scalar
from cora_jax.learning.distributions import ActionDistribution, Categorical, Gaussian
from cora_jax.learning.moments import Moments
from cora_jax.learning.networks.encoder import Encoder, InputMoments
from cora_jax.settings import Settings

SETTINGS = (
    *("hidden_size", "agent_ids", "minibatches", "credit_epochs", "credit_lr", "max_grad_norm"),
    *("neighbours", "candidates", "prosociality", "coalitions", "solver", "reg"),
)
_DEFAULTS: dict[str, Any] = {"minibatches": 4, "credit_epochs": 2, "credit_lr": 5e-3}
_MOST_WITH_IDS = 15
_GAMES = ("team", "named neighbours", "unnamed neighbours")
_ACTIONS = ("discrete", "continuous")


class CreditState(NamedTuple):
    obs_moments: InputMoments
    rules: dict[tuple[str, str], RuleState]
    """By kind of game and of action. `init` cannot know them, and only the one in use changes."""


class CoalitionCredit:
    def __init__(self, num_agents: int, obs_size: int, action_size: int, **settings: Any) -> None:
        """`settings` are hyperparameters of the credit, with the names of their flags."""
        n = convert("num_agents", num_agents, int, 2, 10**6)
        obs_size = convert("obs_size", obs_size, int, 1, 10**9)
        action_size = convert("action_size", action_size, int, 1, 10**9)
        for name in set(settings) - set(SETTINGS):
            raise unknown_name("setting of the credit", name, SETTINGS)
        given: dict[str, Any] = _DEFAULTS | {"agent_ids": n <= _MOST_WITH_IDS} | settings
        # The rules read no size of the batch, but `Settings` checks that one divides.
        self._settings = Settings(**given, rollout_steps=1, num_envs=given["minibatches"])
        self._spec = EnvSpec((obs_size,) * n, (action_size,) * n, 0, 1, agent_rewards="mean")
        self._slots = settings.get("neighbours") or min(self._settings.neighbours, n - 1)
        self._encoder = Encoder.of_observations(self._spec, self._settings)

    @partial(jax.jit, static_argnums=0)
    def init(self, key: Array) -> CreditState:
        kinds = [(game, actions) for game in _GAMES for actions in _ACTIONS]
        rules = {kind: self._rule(*kind, self._settings).init(key) for kind in kinds}
        return CreditState(self._encoder.init(), rules)

    def update(
        self,
        key: Array,
        state: CreditState,
        *,
        obs: ArrayLike,
        actions: ArrayLike,
        td_errors: ArrayLike,
        advantages: ArrayLike,
        ended: ArrayLike,
        gamma: Scalar,
        gae_lambda: Scalar,
        logits: ArrayLike | None = None,
        mean: ArrayLike | None = None,
        std: ArrayLike | None = None,
        alive: ArrayLike = True,
        neighbours: ArrayLike | None = None,
    ) -> tuple[CreditState, Array, Metrics]:
        """The next state, each agent's advantage [time, env, agent], and scalar diagnostics.

        Args:
            obs: [time, env, agent, obs_size].
            actions: int [time, env, agent]; or [..., action_size] as sampled, before any clipping.
            td_errors: [time, env, agent], of each agent's reward; or [time, env], of the team's.
            advantages: the GAE of those TD errors, by `gamma` and `gae_lambda`.
            ended: [time, env]: the episode ends with this step.
            logits: [time, env, agent, action_size], of the policy that acted, after any mask.
            mean: the same shape, in place of `logits`, for a Gaussian policy with this `std`.
            alive: [time, env, agent].
            neighbours: int [time, env, agent, slot]: who affects each one's reward; -1 for nobody.
        """
        if jnp.ndim(obs) != 4:
            raise UsageError(f"obs must be [time, env, agent, obs_size], not {jnp.shape(obs)}.")
        steps = jnp.shape(obs)[:2]
        agents = (*steps, self._spec.num_agents)
        obs = _shaped("obs", obs, (*agents, self._spec.obs_size))
        ended = _shaped("ended", ended, steps).astype(bool)
        alive = _shaped("alive", alive, agents, ()).astype(bool) & jnp.ones(agents, bool)
        td_errors = _shaped("td_errors", td_errors, agents, steps).astype(jnp.float32)
        advantages = _shaped("advantages", advantages, td_errors.shape).astype(jnp.float32)
        policy, actions = _acted((*agents, self._spec.action_size), actions, logits, mean, std)
        if neighbours is not None:
            if td_errors.shape == steps:
                raise UsageError("neighbours need each agent's td_errors, as [time, env, agent].")
            neighbours = self._in_slots(jnp.asarray(neighbours), agents)

        rollout = obs, policy, actions, td_errors, advantages, ended, alive, neighbours
        learnt, credits, metrics, sound = self._assign(key, state, gamma, gae_lambda, *rollout)
        for message, holds in sound.items():
            if not isinstance(holds, jax.core.Tracer) and not holds:
                raise UsageError(message)
            credits = jnp.where(holds, credits, jnp.nan)  # Nothing can be raised under jit.
        return learnt, credits, metrics

    def _in_slots(self, neighbours: Array, agents: tuple[int, ...]) -> Array:
        """With empty slots added, to make as many as the critic has."""
        slots = neighbours.shape[-1] if neighbours.ndim else 0
        _shaped("neighbours", neighbours, (*agents, slots), (agents[-1], slots))
        if not jnp.issubdtype(neighbours.dtype, jnp.signedinteger) or slots > self._slots:
            raise UsageError(
                f"neighbours must be signed indices of agents in at most {self._slots} slots, not "
                f"{neighbours.dtype} in {slots}. coalition_credit(..., neighbours=N) allows N."
            )
        return jnp.full((*agents, self._slots), -1, jnp.int32).at[..., :slots].set(neighbours)

    def _rule(self, game: str, actions: str, settings: Settings) -> CreditRule:
        slots = self._slots if game == "named neighbours" else 0
        spec = replace(self._spec, continuous=actions == "continuous", neighbours=slots)
        return (centred.cora if game == "team" else local_games.local_core)(spec, settings)

    @partial(jax.jit, static_argnums=0)
    def _assign(
        self, key: Array, state: CreditState, gamma: Scalar, gae_lambda: Scalar, *rollout: Any
    ) -> tuple[CreditState, Array, Metrics, dict[str, Array]]:
        """Last comes whether the indices are sound, by the message for when they are not."""
        obs, policy, actions, td_errors, advantages, ended, alive, neighbours = rollout
        obs = jnp.where(alive[..., None], obs, 0)
        moments = self._encoder.track(state.obs_moments, obs, alive)
        inputs, zeros = self._encoder.read_vectors(moments.flat, obs), jnp.zeros_like(td_errors)
        game, local, sound = "team", None, {}
        if td_errors.shape == alive.shape:
            game = "unnamed neighbours" if neighbours is None else "named neighbours"
            local = LocalEstimates(zeros, td_errors, advantages)
            zeros, td_errors, advantages = (x.mean(-1) for x in local)
        if neighbours is not None:
            message = "neighbours must hold other agents' indices, from 0 and none twice, or -1."
            sound[message] = (are_sound(neighbours) | ~alive).all()
        if is_discrete := isinstance(policy, Categorical):
            message = f"actions must be from 0 to {self._spec.action_size - 1}."
            sound[message] = (policy.encode(actions).any(-1) | ~alive).all()

        experience = Experience(
            inputs=inputs,
            actor_inputs=inputs,
            network_inputs=inputs,
            return_moments=Moments.empty(),
            next_return_moments=Moments.empty(),
            states=inputs[..., 0, :0],
            alive=alive,
            action_mask=jnp.ones((*alive.shape, self._spec.action_size), bool),
            policy=policy,
            actions=actions,
            ended=ended,
            values=zeros,
            targets=td_errors,
            advantages=advantages,
            neighbours=neighbours,
            local=local,
        )
        parts = math.gcd(ended.size, self._settings.minibatches)
        kind = game, "discrete" if is_discrete else "continuous"
        rule = self._rule(*kind, replace(self._settings, minibatches=parts))
        hyper = self._settings.hyper._replace(gamma=gamma, gae_lambda=gae_lambda)
        learnt, credits, metrics = rule.assign(key, state.rules[kind], experience, hyper)
        return CreditState(moments, state.rules | {kind: learnt}), credits, metrics, sound


def coalition_credit(
    num_agents: int, obs_size: int, action_size: int, **settings: Any
) -> CoalitionCredit:
    """CORA's credit for your own trainer, as pure functions `init` and `update`."""
    return CoalitionCredit(num_agents, obs_size, action_size, **settings)


def _acted(
    shape: tuple[int, ...],
    actions: ArrayLike,
    logits: ArrayLike | None,
    mean: ArrayLike | None,
    std: ArrayLike | None,
) -> tuple[ActionDistribution, Array]:
    """The policy, whose arrays have this `shape`, and the actions that it drew."""
    if logits is not None and mean is None and std is None:
        actions = _shaped("actions", actions, shape[:-1])
        return Categorical(_shaped("logits", logits, shape).astype(jnp.float32)), actions
    if logits is not None or mean is None or std is None:
        raise UsageError("Give either logits, or mean and std.")
    std = jnp.broadcast_to(_shaped("std", std, shape, shape[-2:], shape[-1:], ()), shape)
    mean, actions = _shaped("mean", mean, shape), _shaped("actions", actions, shape)
    mean, std, actions = (x.astype(jnp.float32) for x in (mean, std, actions))
    return Gaussian(mean, std, jnp.ones(shape, bool)), actions


def _shaped(name: str, value: ArrayLike, *shapes: tuple[int, ...]) -> Array:
    if (array := jnp.asarray(value)).shape not in shapes:
        raise UsageError(
            f"{name} has the shape {array.shape}, but must have {' or '.join(map(str, shapes))}. "
            "The axes are [time, env, agent, ...]."
        )
    return array
