"""What the trainer asks of an environment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

from cora_envs.entities import Entities

# Worker processes of bridged simulators import this module, and must not load JAX.
if TYPE_CHECKING:
    from jax import Array


@dataclass(frozen=True)
class EnvSpec:
    """The static facts of a task. Unequal agents are padded with zeros to the largest."""

    obs_sizes: tuple[int, ...]
    """The length of each agent's observation."""
    action_sizes: tuple[int, ...]
    """Each agent's number of actions or, if `continuous`, of action dimensions."""
    state_size: int
    """The length of the global state that the critics see."""
    max_steps: int
    """An episode that has not ended by then is cut short."""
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
    """Where they are in the state."""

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
    """float32 [agent, obs_size]: what each agent sees."""
    state: Array
    """float32 [state_size]: what the critics see."""
    action_mask: Array
    """bool [agent, action_size]: the available actions (at least one), or the real dimensions."""
    alive: Array
    """bool [agent]."""


class Outcome(NamedTuple):
    reward: Array
    """float32 []: the team reward."""
    terminated: Array
    """bool []: the episode ended by its own rules, so nothing follows."""
    truncated: Array
    """bool []: the episode was cut short, so its last state still has value. Never both."""
    won: Array
    """bool []: read on an episode's last step."""


@runtime_checkable
class Env(Protocol):
    """One copy of a task as pure JAX functions. It never resets by itself."""

    spec: EnvSpec

    def reset(self, key: Array) -> Any:
        """Draw an initial state: any pytree of arrays."""

    def step(self, key: Array, state: Any, actions: Array) -> tuple[Any, Outcome]:
        """Apply int32 [agent] or float32 [agent, action_size] actions."""

    def observe(self, state: Any) -> Observation:
        """What the agents and the critics see in a state."""


class BatchStep(NamedTuple):
    """One step of an `EnvBatch`. Every array has a leading [env] axis."""

    observation: Observation
    """What to act on next: the start of a new episode where one has just ended."""
    outcome: Outcome
    reached_state: Array
    """float32 [env, state_size]: the global state that the step led to, before any reset."""
    aborted: Array
    """bool [env]: the simulator lost the episode. It is truncated and stays out of statistics."""
    bonus: Array | None = None
    """float32 [env]: reward shaping, which counts in training but in no score."""

    @property
    def shaped_outcome(self) -> Outcome:
        if self.bonus is None:
            return self.outcome
        return self.outcome._replace(reward=self.outcome.reward + self.bonus)


class EnvBatch(Protocol):
    """Copies of a task that reset by themselves. Both methods work under jit, scan and vmap."""

    spec: EnvSpec
    num_envs: int

    def reset(self, key: Array) -> tuple[Any, Observation]:
        """Start an episode in every copy."""

    def step(self, key: Array, state: Any, actions: Array) -> tuple[Any, BatchStep]:
        """Apply [env, agent, ...] actions."""

    def close(self) -> None:
        """Release what the batch holds on the host."""


@runtime_checkable
class HostEnv(Protocol):
    """A task whose simulator runs outside JAX. Its state cannot be saved or sharded."""

    spec: EnvSpec

    def open(self, num_envs: int) -> EnvBatch:
        """A batch with simulators of its own: `num_envs` for each vmapped seed."""
