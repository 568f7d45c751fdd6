"""What a credit rule is given, and what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.errors import UsageError
from cora_jax.learning import Metrics, Params
from cora_jax.learning.distributions import ActionDistribution
from cora_jax.learning.fit import Data, Learner, Schedule, fit
from cora_jax.learning.moments import Moments, safe_divide
from cora_jax.learning.networks.images import Inputs
from cora_jax.settings import Hyper, Settings

Coalitions: TypeAlias = Array | np.ndarray
"""bool or 0/1 [m, agent]: a row for each coalition."""
RuleState: TypeAlias = Any
"""Whatever pytree of arrays a rule keeps between updates."""


class LocalEstimates(NamedTuple):
    """Of each agent's own reward. Arrays are [time, env, agent], in units of reward."""

    values: Array
    """V_i."""
    td_errors: Array
    """r_i + γ V_i' - V_i, where V_i' is the value after the step."""
    advantages: Array
    """GAE of those TD errors."""


class Experience(NamedTuple):
    """The actions that the actors will learn from, as the critic values them.

    Arrays are [time, env, ...], and values are in units of reward. Without replay, this is the
    fresh rollout. With `Method.replay`, it is fresh actions at states drawn independently from the
    buffer, as [1, minibatches · replay_batch, ...]. With `Method.local_value`, the team's values,
    targets and advantages are the agents' own, summed or averaged as their rewards are.
    """

    inputs: Array
    """[..., agent, size]: the normalised observations, then one-hot ids if `agent_ids` is set."""
    states: Array
    """[..., state_size]: the normalised global states."""
    alive: Array
    """bool [..., agent]."""
    policy: ActionDistribution
    """The distribution that the actions were drawn from."""
    actions: Array
    """int [..., agent], or float [..., agent, action_size] before clipping."""
    ended: Array
    """bool: the next row does not continue this episode. With replay, it is true everywhere."""
    values: Array
    """The baseline: V(s). With replay, Q(s, b) for every agent's baseline action b."""
    targets: Array
    """The one-step value of the actions: r + γ V(s'). With replay, Q(s, a)."""
    advantages: Array
    """The team's advantage: GAE of `targets - values`. With replay, that difference itself."""
    return_moments: Moments
    """The statistics that the critic's predictions were standardised by."""
    next_return_moments: Moments
    """The statistics that the critic was last trained with. With replay, `return_moments`."""
    actor_inputs: Any
    """What the actors are given: `network_inputs`, unless their network is a user's own."""
    action_mask: Array
    """bool [..., agent, action_size]."""
    network_inputs: Inputs
    """[..., agent, size]: what our own networks are given: entities, images, or `inputs`."""
    worth: Callable[[Coalitions], Array] | None = None
    """With replay, a function from coalitions [m, agent] to their advantages [time, env, m]."""
    agent_rewards: Array | None = None
    """[..., agent]: each agent's own reward, if the task gives one. None with replay."""
    neighbours: Array | None = None
    """int32 [..., agent, slot]: the agents that affect each one's reward, and -1 for an empty slot.

    They are the task's, or else the nearest teammates among its entities. None if it has neither,
    and with replay.
    """
    local: LocalEstimates | None = None
    """With `Method.local_value`, each agent's own estimates."""
    actor_features: Array | None = None
    """[..., agent, hidden_size]: the actors' last hidden layer, if the rule `reads_features`."""

    @property
    def deviations(self) -> Array:
        """[..., agent, feature]: the actions' features, of mean 0, and 0 for the dead."""
        return self.policy.deviations(self.actions) * self.alive[..., None]


class Effects(NamedTuple):
    """Whose action helped or harmed whom. Arrays are [time, env, agent, ...]."""

    neighbours: Array
    """int32 [..., slot]."""
    received: Array
    """[..., slot]: that neighbour's share of the agent's game, in units of the agent's reward."""
    on_others: Array
    """The agent's total effect on all others, beyond what it does as their neighbour."""
    unexplained: Array
    """The part of the agent's TD error that the critic puts down to nobody's action."""


class Account(NamedTuple):
    """The game that a rule split at each [time, env], in units of reward."""

    shares: Array
    """[..., agent]: each agent's share of `total`."""
    total: Array
    """The grand coalition's advantage."""
    coalitions: Array
    """bool [time, m, agent]."""
    worth: Array
    """[..., m]: those coalitions' advantages."""
    effects: Effects | None = None
    """Where there is a game for each agent's reward."""


class CreditRule(NamedTuple):
    """Pure functions that turn experience into an advantage for each agent."""

    init: Callable[[Array], RuleState]
    """key -> the rule's state."""
    assign: Callable[[Array, RuleState, Experience, Hyper], tuple[RuleState, Array, Metrics]]
    """(key, state, experience, hyper) -> (state, credits [time, env, agent], scalar metrics)."""
    account: Callable[[Array, RuleState, Experience, Hyper], Account] | None = None
    """From the same arguments, what `cora explain` shows."""
    reads: frozenset[str] | None = None
    """The credit settings that it reads, so that a run can name the others. None means any."""
    solver: str | None = None
    """The solver that it runs, for the run's first line."""
    reads_features: bool = False
    """Whether the rollout is to keep `Experience.actor_features`."""


TRAINING_SETTINGS = frozenset({"credit_epochs", "credit_lr"})
"""What a rule reads if it trains a critic of its own."""


def local_estimates(experience: Experience) -> LocalEstimates:
    """`experience.local`, for a rule that cannot do without it."""
    if experience.local is None:
        raise UsageError("This rule needs a Method with local_value=True.")
    return experience.local


def standardized(errors: Array) -> tuple[Array, Array]:
    """TD errors as a centred critic predicts them, and their standard deviation: a game's unit."""
    unit = errors.std()
    return safe_divide(errors - errors.mean(), unit), unit


def train_critic(
    key: Array,
    critic: Learner[Params],
    predict: Callable[[Params, Data], Array],
    data: Data,
    targets: Array,
    settings: Settings,
    hyper: Hyper,
    thinning: int = 1,
) -> tuple[Learner[Params], Metrics]:
    """Regress `predict(params, data)` on `targets` [time, env, ...], by `TRAINING_SETTINGS`."""

    def loss(params: Params, minibatch: tuple[Data, Array]) -> tuple[Array, Metrics]:
        error = jnp.mean((predict(params, minibatch[0]) - minibatch[1]) ** 2)
        return error, {"credit_loss": error}

    epochs = settings.credit_epochs or settings.epochs
    schedule = Schedule(epochs, settings.minibatches, muon=settings.muon_actors, thinning=thinning)
    return fit(key, critic, loss, (data, targets), schedule, hyper.credit_lr, hyper.max_grad_norm)
