"""The trainer's hyperparameters, each declared once. Loads no JAX, so that `--help` is quick.

The flags, their help, the limits and `Hyper` all follow from the fields of `Settings`. What a
run gets instead is in `config/defaults.py`, and what an earlier release meant by a missing setting
is in `store/migrations.py`.
"""

from __future__ import annotations

from collections import namedtuple
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from enum import Enum
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar, get_type_hints

from cora_envs.errors import UsageError
from cora_envs.values import convert

if TYPE_CHECKING:
    from jax import Array

T = TypeVar("T")
SettingValue = bool | int | float | str
Values = Mapping[str, SettingValue]
"""Settings by name, and perhaps `steps`, the length of the run."""


class Group(Enum):
    """The headings under which `--help` and the docs list the settings."""

    BATCH = "batch"
    PPO = "PPO"
    OPTIMISER = "optimiser"
    NETWORKS = "networks"
    NORMALISATION = "normalisation"
    CONTINUOUS = "continuous actions"
    CREDIT = "credit"
    REPLAY = "replay methods"


def static(default: T, group: Group, *limits: float, **marks: bool) -> T:
    """Declare a setting that is compiled in. `limits` are its least and greatest value."""
    return field(default=default, metadata={"group": group, "limits": limits, **marks})


def saved(default: T, group: Group, *limits: float) -> T:
    """Declare a static setting that gives a saved actor's weights their shape or their meaning."""
    return static(default, group, *limits, saved=True)


def traced(default: T, group: Group, *limits: float) -> T:
    """Declare an input of the compiled program, so that a sweep over it compiles once."""
    return static(default, group, *limits, traced=True)


# The upper limits catch typing mistakes, not runs that are merely large.
@dataclass(frozen=True, kw_only=True)
class Settings:
    """Every hyperparameter of one run. In a `Config`, those not given take the task's defaults."""

    __slots__ = ("__dict__", "_given")  # So that `vars` shows the settings alone.

    num_envs: int = static(32, Group.BATCH, 1, 65_536)
    """Environments stepped together for each seed."""
    rollout_steps: int = static(64, Group.BATCH, 1, 65_536)
    """Steps of each environment between updates."""
    epochs: int = static(4, Group.BATCH, 1, 1_000)
    """Passes over a rollout in an update."""
    minibatches: int = static(2, Group.BATCH, 1, 4_096)
    """Gradient steps in a pass; must divide a rollout's steps or, if recurrent, num_envs."""

    gamma: float = traced(0.99, Group.PPO, 0, 1)
    """The discount factor γ."""
    gae_lambda: float = traced(0.95, Group.PPO, 0, 1)
    """GAE's λ."""
    clip: float = traced(0.2, Group.PPO, 1e-6, 10)
    """PPO's clipping range."""
    entropy: float = traced(0.01, Group.PPO, 0, 100)
    """Weight of the entropy bonus."""
    advantage_decay: float = traced(0.999, Group.PPO, 0, 0.9999)
    """Of the advantages' running variance, the least that standardises a rollout; 0 for none."""

    actor_lr: float = traced(2e-3, Group.OPTIMISER, 0, 1)
    """Adam's learning rate for the actors."""
    critic_lr: float = traced(2e-3, Group.OPTIMISER, 0, 1)
    """The learning rate for the value critic."""
    credit_lr: float = traced(2e-3, Group.OPTIMISER, 0, 1)
    """The learning rate for the critics that value coalitions."""
    max_grad_norm: float = traced(0.5, Group.OPTIMISER, 1e-6, 1e9)
    """Each network's gradient is clipped to this norm."""
    anneal: float = traced(1.0, Group.OPTIMISER, 0, 1)
    """The share by which learning rates and entropy bonus fall, linearly, over the run."""
    muon: bool = static(False, Group.OPTIMISER)
    """Train the weight matrices of V, or of the replay critics, by Muon instead of Adam."""
    muon_actors: bool = static(False, Group.OPTIMISER)
    """Train the weight matrices of the actors and of the critics that value coalitions by Muon."""

    hidden_size: int = saved(64, Group.NETWORKS, 1, 4_096)
    """Width of every hidden layer."""
    recurrent: bool = saved(False, Group.NETWORKS)
    """Give the actors and the value critic a GRU."""
    share_parameters: bool = saved(True, Group.NETWORKS)
    """Train one actor for all agents."""
    entity_size: int = saved(32, Group.NETWORKS, 0, 1_024)
    """Width of an entity's encoding, on a task that declares entities; 0 for flat networks."""
    entity_queries: bool = saved(True, Group.NETWORKS)
    """Let an agent's own features, such as a message, pick an entity by its place in its list."""
    critic_entities: bool = static(True, Group.NETWORKS)
    """Let V and the local games read the agents' entities, where the actors read those."""
    ignore_contacts: bool = saved(False, Group.NETWORKS)
    """Hide the contact forces from flat networks, on a task that marks any: MaMuJoCo's Ant."""
    agent_ids: bool = saved(True, Group.NETWORKS)
    """Give flat networks the agent's one-hot id, so that a shared actor can tell agents apart."""
    depth: int = saved(2, Group.NETWORKS, 1, 32)
    """Hidden layers of the actors and the value critic."""
    activation: Literal["relu", "tanh", "gelu", "silu", "elu"] = saved("relu", Group.NETWORKS)
    """The activation of those layers."""
    cnn: bool = saved(True, Group.NETWORKS)
    """Let images and grids keep their shape, and read them by a CNN; otherwise flatten them."""
    boards: bool = saved(True, Group.NETWORKS)
    """Read a small grid around the agent's own cell, or else by one convolution."""
    tables: bool = saved(True, Group.NETWORKS)
    """Give each entry of a table its own scale, and read it as a vector, not as an image."""

    normalize_obs: bool = saved(True, Group.NORMALISATION)
    """Standardise observations and states by their running statistics."""
    normalize_values: bool = static(True, Group.NORMALISATION)
    """Let the critics predict returns standardised by their running statistics."""
    unit_free: bool = saved(True, Group.NORMALISATION)
    """Normalise with no smallest scale, so that the units of a task make no difference."""

    initial_std: float = static(0.5, Group.CONTINUOUS, 0.01, 10)
    """Standard deviation of a Gaussian policy at the start; actions lie in [-1, 1]."""
    min_std: float = static(0.0, Group.CONTINUOUS, 0, 10)
    """A Gaussian policy's standard deviation stays above this; at most `initial_std` / 2."""
    squash_mean: bool = saved(False, Group.CONTINUOUS)
    """Keep a Gaussian policy's mean within the actions' bounds, by tanh."""
    squash_leak: float = static(0.0, Group.CONTINUOUS, 0, 1)
    """The least slope that tanh has for a gradient that moves the mean away from its bound."""

    coalitions: int = static(0, Group.CREDIT, 0, 4_096)
    """Coalitions valued in each game; 0 leaves it to the method."""
    credit_epochs: int = static(0, Group.CREDIT, 0, 1_000)
    """Passes for the critics that value coalitions; 0 for as many as `epochs`."""
    mc_samples: int = static(16, Group.CREDIT, 1, 4_096)
    """The paper's K: joint actions drawn to marginalise the agents outside a coalition."""
    solver: Literal["auto", "osqp", "active_set"] = static("auto", Group.CREDIT)
    """The solver of the allocation."""
    reg: float = traced(0.01, Group.CREDIT, 0, 1e6)
    """The paper's λ_reg: how strongly credits are pulled to the equal split."""
    optimism: float = traced(0.0, Group.CREDIT, 0, 16)
    """If not 0, the centred critic's methods and optimistic-mappo use max(A, 0) to this power."""
    local_games: bool = static(True, Group.CREDIT)
    """Where each agent has a reward, let cora split a small game for each, not one for the team."""
    neighbours: int = static(6, Group.CREDIT, 1, 64)
    """The other agents in a small game, on a task that does not name them."""
    candidates: int = static(64, Group.CREDIT, 0, 1_024)
    """Beyond 1,024 agents, the others that each weighs as learnt neighbours; 0 for all."""
    actor_features: bool = static(False, Group.CREDIT)
    """Let the centred critic read the actors' last hidden layer, in place of a second network."""
    prosociality: float = traced(0.0, Group.CREDIT, 0, 1)
    """With local games, the weight in an agent's credit of the others' unexplained advantages."""
    tax: float = traced(1.0, Group.CREDIT, 0, 1)
    """With local games, the weight of an action's estimated effect on those advantages."""

    buffer_size: int = static(100_000, Group.REPLAY, 1, 10**9)
    """How many of the latest steps the replay buffer keeps."""
    replay_steps: int = static(16, Group.REPLAY, 1, 4_096)
    """Minibatches drawn from the buffer for the critics in an update."""
    replay_batch: int = static(256, Group.REPLAY, 1, 65_536)
    """Stored steps in a minibatch, the critics' or the actors'."""

    def __new__(cls, **given: Any) -> Self:
        settings = super().__new__(cls)
        object.__setattr__(settings, "_given", tuple(given))
        return settings

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Settings, **self.given()), ()

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            object.__setattr__(self, name, setting_value(name, value))
        batch = "num_envs" if self.recurrent else "num_envs × rollout_steps"
        size = self.num_envs * (1 if self.recurrent else self.rollout_steps)
        if size % self.minibatches:
            raise UsageError(f"minibatches ({self.minibatches}) must divide {batch} ({size}).")

    def given(self) -> dict[str, Any]:
        """The settings that were passed to the constructor."""
        return {name: getattr(self, name) for name in self._given}  # type: ignore[attr-defined]

    @property
    def hyper(self) -> Hyper:
        """The traced settings."""
        return Hyper(*(getattr(self, name) for name in TRACED), options={})


_DECLARED = {each.name: each.metadata for each in fields(Settings)}

SETTING_TYPES = get_type_hints(Settings)
DEFAULTS: dict[str, Any] = {each.name: each.default for each in fields(Settings)}
TRACED = tuple(name for name, marks in _DECLARED.items() if "traced" in marks)
NETWORK_SETTINGS = tuple(name for name, marks in _DECLARED.items() if "saved" in marks)
GROUPS = {each: [k for k, marks in _DECLARED.items() if marks["group"] is each] for each in Group}

RANGES: dict[str, tuple[float, float]] = {
    name: marks["limits"] for name, marks in _DECLARED.items() if marks["limits"]
}
"""The least and the greatest value of each numeric setting."""

if TYPE_CHECKING:  # A type checker cannot follow computed fields.
    _HyperFields = Any
else:
    _HyperFields = namedtuple("_HyperFields", (*TRACED, "options"))


class Hyper(_HyperFields):
    """The traced settings: floats on the host, and scalar arrays inside the trainer.

    `options` maps the hyperparameters that the method declares in `Method.options` likewise.
    """

    __slots__ = ()

    def annealed(self, progress: float | Array) -> Self:
        """Multiply the learning rates and the entropy bonus by 1 - anneal · progress.

        `progress` is the share of the run's updates that are done, from 0 to 1.
        """
        factor = 1 - self.anneal * progress
        rates = ("actor_lr", "critic_lr", "credit_lr", "entropy")
        return self._replace(**{name: factor * getattr(self, name) for name in rates})


def setting_value(name: str, value: object) -> Any:
    """`value` in the setting's type, or an error if it is of another or outside the limits."""
    return convert(name, value, SETTING_TYPES[name], *RANGES.get(name, ()))


def std_floor(settings: Settings) -> float:
    """The least standard deviation of a Gaussian policy: min(min_std, initial_std / 2)."""
    return min(settings.min_std, settings.initial_std / 2)
