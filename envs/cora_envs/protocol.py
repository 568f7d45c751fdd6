"""What the trainer asks of an environment, and all that an environment may offer besides."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import (
    TYPE_CHECKING,
    Any,
    Literal,
    NamedTuple,
    Protocol,
    TypeAlias,
    TypeGuard,
    TypeVar,
    runtime_checkable,
)

from cora_envs.entities import Entities

# Worker processes of bridged simulators import this module, and must not load JAX.
if TYPE_CHECKING:
    import numpy as np
    from jax import Array

EnvState: TypeAlias = Any
"""An environment's own state: any pytree of arrays."""
Noise: TypeAlias = Any
"""The random numbers of one step or one reset: any pytree of arrays."""
TeamReward = Literal["mean", "sum"]
"""How the team's reward follows from the agents' own."""
Storage = Literal["float32", "uint8"]
"""The type of an observation's or a state's numbers."""

LONG_EPISODE = 256
"""In steps. Where episodes can be longer, checks and evaluations play fewer of them."""
_Rewards = TypeVar("_Rewards", "Array", "np.ndarray")


@dataclass(frozen=True)
class EnvSpec:
    """The static facts of a task. Unequal agents are padded with zeros to the largest."""

    obs_sizes: tuple[int, ...]
    """The length of each agent's observation. A user's spec may give an image's shape instead."""
    action_sizes: tuple[int, ...]
    """Each agent's number of actions or, if `continuous`, of action dimensions."""
    state_size: int
    """The length of the global state that the critics see. A user's spec may give its shape."""
    max_steps: int
    """An episode that has not ended after this many steps is truncated."""
    continuous: bool = False
    """Continuous actions arrive in [-1, 1]; the environment maps them to its own range."""
    has_wins: bool = False
    """Whether `Outcome.won` means anything."""
    optimum: float | None = None
    """The best possible episode return, where it is known."""
    entities: Entities | None = None
    """What the observations are made of, for networks that do not depend on the team's size."""
    obs_contacts: tuple[int, ...] = ()
    """Where the contact forces are, in the agents' padded observations laid end to end."""
    state_contacts: tuple[int, ...] = ()
    """Where the contact forces are in the global state."""
    agent_rewards: TeamReward | None = None
    """Each agent has a reward, and the team's is their mean or their sum. None: only the team's."""
    neighbours: int = 0
    """The number of slots in which the task names each agent's neighbours; 0 if it names none."""
    action_low: tuple[float, ...] = ()
    """What an action of -1 means to the simulator, for [agent, action_size] laid end to end.

    It only informs: the environment does the mapping. Empty if the bounds are not known.
    """
    action_high: tuple[float, ...] = ()
    """What an action of 1 means. An action a means (high + low) / 2 + a (high - low) / 2."""
    obs_shape: tuple[int, ...] = ()
    """One agent's observation as an image or a grid, of rank 2 or 3, in the simulator's axis order.

    Empty for vectors, and unless all agents have the same shape. Batches hold it flat, in C order.
    """
    state_shape: tuple[int, ...] = ()
    """The global state as an image or a grid, or (agents, *obs_shape) if it stacks the agents'."""
    obs_dtype: Storage = "float32"
    """The type in which a batch gives observations. Pixels stay uint8, at a quarter of the size."""
    state_dtype: Storage = "float32"
    """The type in which a batch gives the global state."""
    metrics: tuple[str, ...] = ()
    """The names of the numbers that the task reports at each step. `make` fills them in."""
    obs_is_table: bool = False
    """Whether the rows or columns of `obs_shape` are different features. The probe finds out."""
    state_is_table: bool = False
    """The same for `state_shape`."""
    obs_marker: int | None = None
    """The channel of a small grid whose highest cell is the agent's own. The probe finds it."""

    @property
    def num_agents(self) -> int:
        return len(self.obs_sizes)

    @property
    def obs_size(self) -> int:
        return max(self.obs_sizes)

    @property
    def action_size(self) -> int:
        return max(self.action_sizes)


class Observation(NamedTuple):
    agents: Array
    """float32 or uint8 [agent, obs_size]: what each agent sees. `make` flattens a user's images."""
    state: Array
    """float32 or uint8 [state_size]: what the critics see."""
    action_mask: Array
    """bool [agent, action_size]: the available actions (at least one), or the real dimensions."""
    alive: Array
    """bool [agent]."""


class Outcome(NamedTuple):
    reward: Array
    """float32 []: the team's reward. A user's `step` may give [agent], which `make` splits off."""
    terminated: Array
    """bool []: the episode ended by its own rules, so nothing follows."""
    truncated: Array
    """bool []: the episode was cut short, so its last state still has value. Never both."""
    won: Array
    """bool []: read on an episode's last step."""


def team_reward_of(rewards: _Rewards, rule: TeamReward) -> _Rewards:
    """The mean or the sum of rewards [..., agent] over all agents, present or not."""
    return rewards.mean(-1) if rule == "mean" else rewards.sum(-1)


@runtime_checkable
class Env(Protocol):
    """One copy of a task as pure JAX functions. It never resets by itself."""

    spec: EnvSpec

    def reset(self, key: Array) -> EnvState:
        """Draw an initial state."""

    def step(self, key: Array, state: EnvState, actions: Array) -> tuple[EnvState, Outcome]:
        """Apply int32 [agent] or float32 [agent, action_size] actions."""

    def observe(self, state: EnvState) -> Observation:
        """What the agents and the critics see in a state."""


# What an environment may offer besides. Ask with `offers` or `offers_beside`.


class HasAgentRewards(Protocol):
    """An `Env` whose spec sets `agent_rewards`."""

    def step_agents(
        self, key: Array, state: EnvState, actions: Array
    ) -> tuple[EnvState, Outcome, Array]:
        """What `step` returns, and float32 [agent]: each agent's own reward."""


class HasNeighbours(Protocol):
    """An `Env` that knows which agents affect each other."""

    def neighbours(self, state: EnvState) -> Array:
        """int32 [agent, k]: row j lists the other agents whose actions affect j's next reward.

        An empty slot holds -1. An adjacency matrix [agent, agent] of 0 and 1 may stand in for it.
        """


class HasRewardShaping(Protocol):
    """An `Env` that adds to its rewards in training, but in no score."""

    def training_bonus(self, state: EnvState) -> Array | None:
        """float32 [] or [agent], for the step that led to `state`. None if there is no shaping."""


class ReportsMetrics(Protocol):
    """An `Env` with numbers of its own to report, such as collisions or deliveries."""

    def step_metrics(
        self, state: EnvState, actions: Array, next_state: EnvState
    ) -> Mapping[str, Array]:
        """Numbers [] for the team or [agent], about the step from `state` to `next_state`.

        The names are the same at every step. NaN means that there is nothing to report.
        """


class Drawable(Protocol):
    """An `Env` that `cora render` can film."""

    def draw(self, states: EnvState) -> list[np.ndarray]:
        """A uint8 [height, width, 3] frame for each of an episode's states, NumPy [time, ...]."""


class PredrawsNoise(Protocol):
    """An `Env` that draws its random numbers apart from using them.

    A rollout then draws those of all its steps in one call. `step(key, ...)` must equal
    `step_with(step_noise(key), ...)`, and likewise `reset`. The environment must truncate its own
    episodes, and its state must hold no typed keys.
    """

    def reset_noise(self, key: Array) -> Noise: ...

    def reset_with(self, noise: Noise) -> EnvState: ...

    def step_noise(self, key: Array) -> Noise: ...

    def step_with(
        self, noise: Noise, state: EnvState, actions: Array
    ) -> tuple[EnvState, Outcome]: ...


class HasCostlyReset(Protocol):
    """An `Env` whose reset may cost more than a step.

    A batch resets every copy at every step and keeps the few that it needs, which suits an
    accelerator. On a CPU it resets such a task's finished copies alone, with the same results.
    """

    def reset_is_costly(self) -> bool: ...


class VariesBySeed(Protocol):
    """An `Env` that stands for several, of which each seed of a run plays one."""

    def of_seed(self, seed: Array) -> Env:
        """The environment of an int32 [] seed, which may be traced."""


_Hook = TypeVar("_Hook")


def offers(env: object, hook: Callable[..., _Hook]) -> TypeGuard[_Hook]:
    """Whether `env` has the methods of the protocol `hook`, itself or through `__getattr__`."""
    return all(callable(getattr(env, name, None)) for name in _methods(hook))


def offers_beside(env: object, hook: Callable[..., _Hook], *replaced: str) -> TypeGuard[_Hook]:
    """Whether `hook` may be called in place of the methods `replaced`.

    It may not where a subclass, a wrapper or a patch overrides those and only inherits the hook,
    because calling the hook would skip the override.
    """
    if not offers(env, hook):
        return False
    depths = [_depth(env, name) for name in _methods(hook)]
    return max(depths) <= min(_depth(env, name) for name in replaced)


def _methods(hook: Callable) -> list[str]:
    return [name for name in vars(hook) if not name.startswith("_")]


def _depth(env: object, name: str) -> int:
    """How far attribute lookup goes: the instance, its classes in turn, then `__getattr__`."""
    namespaces = [getattr(env, "__dict__", {}), *map(vars, type(env).__mro__)]
    return next((i for i, names in enumerate(namespaces) if name in names), len(namespaces))


class BatchStep(NamedTuple):
    """One step of an `EnvBatch`. Every array has a leading [env] axis."""

    observation: Observation
    """What to act on next: the start of a new episode where one has just ended."""
    outcome: Outcome
    reached_state: Array
    """[env, state_size]: the global state that the step led to, before any reset."""
    aborted: Array
    """bool [env]: the simulator lost the episode. It is truncated and stays out of statistics."""
    bonus: Array | None = None
    """float32 [env]: reward shaping, which counts in training but in no score."""
    agent_rewards: Array | None = None
    """float32 [env, agent]: each agent's own reward, if `spec.agent_rewards` is set."""
    agent_bonus: Array | None = None
    """float32 [env, agent]: each agent's shaping, if there are both `agent_rewards` and `bonus`."""
    reached_obs: Array | None = None
    """[env, agent, obs_size]: what the agents see in `reached_state`. Always filled."""
    neighbours: Array | None = None
    """int32 [env, agent, spec.neighbours]: those of the state in which the actions were taken."""
    metrics: Array | None = None
    """float32 [env, metric, agent] for `spec.metrics`. A number of the team's is every agent's."""

    @property
    def shaped_outcome(self) -> Outcome:
        """The outcome with the team reward that training uses."""
        if self.bonus is None:
            return self.outcome
        return self.outcome._replace(reward=self.outcome.reward + self.bonus)

    @property
    def shaped_agent_rewards(self) -> Array | None:
        """float32 [env, agent]: the agents' rewards that training uses."""
        if self.agent_rewards is None or self.agent_bonus is None:
            return self.agent_rewards
        return self.agent_rewards + self.agent_bonus


class EnvBatch(Protocol):
    """Copies of a task that reset by themselves. Its methods work under jit, scan and vmap."""

    spec: EnvSpec
    num_envs: int

    def reset(self, key: Array) -> tuple[EnvState, Observation]:
        """Start an episode in every copy."""

    def step(self, key: Array, state: EnvState, actions: Array) -> tuple[EnvState, BatchStep]:
        """Apply int32 [env, agent] or float32 [env, agent, action_size] actions."""

    def neighbours(self, state: EnvState) -> Array | None:
        """int32 [env, agent, spec.neighbours]: those of a state. None if the task names none."""

    def close(self) -> None:
        """Release what the batch holds on the host."""


@runtime_checkable
class HostEnv(Protocol):
    """A task whose simulator runs outside JAX. Its state cannot be saved or sharded."""

    spec: EnvSpec

    def open(self, num_envs: int) -> EnvBatch:
        """A batch with simulators of its own: `num_envs` for each vmapped seed."""
