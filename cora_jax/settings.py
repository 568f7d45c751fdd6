"""The trainer's hyperparameters. Loads no JAX, so that the command line starts quickly."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

from cora_envs.errors import UsageError, unknown_name

# Inclusive. The upper limits catch slips of the keyboard, not runs that are merely large.
RANGES: dict[str, tuple[float, float]] = {
    "num_envs": (1, 65_536),
    "rollout_steps": (1, 65_536),
    "epochs": (1, 1_000),
    "minibatches": (1, 4_096),
    "hidden_size": (1, 4_096),
    "initial_std": (0.01, 10),
    "coalitions": (0, 4_096),
    "credit_epochs": (0, 1_000),
    "mc_samples": (1, 4_096),
    "actor_lr": (0, 1),
    "critic_lr": (0, 1),
    "credit_lr": (0, 1),
    "gamma": (0, 1),
    "gae_lambda": (0, 1),
    "clip": (1e-6, 10),
    "entropy": (0, 100),
    "max_grad_norm": (1e-6, 1e9),
    "reg": (0, 1e6),
    "optimism": (0, 16),
    "anneal": (0, 1),
    "entity_size": (0, 1_024),
    "min_std": (0, 10),
    "squash_leak": (0, 1),
    "buffer_size": (1, 10**9),
    "replay_steps": (1, 4_096),
    "replay_batch": (1, 65_536),
}


class Hyper(NamedTuple):
    """The settings that fix no shape. They are traced, so a sweep over them compiles once."""

    actor_lr: Any
    critic_lr: Any
    credit_lr: Any
    gamma: Any
    gae_lambda: Any
    clip: Any
    entropy: Any
    max_grad_norm: Any
    reg: Any
    optimism: Any
    anneal: Any = 0.0

    def annealed(self, progress: Any) -> Self:
        """With the rates and the entropy bonus after this share of a run's updates."""
        left = 1 - self.anneal * progress
        rates = ("actor_lr", "critic_lr", "credit_lr", "entropy")
        return self._replace(**{name: left * getattr(self, name) for name in rates})


@dataclass(frozen=True)
class Settings:
    """Every hyperparameter of one run."""

    num_envs: int = 32
    """Environments stepped together for each seed."""
    rollout_steps: int = 64
    """Steps of each environment between updates."""
    epochs: int = 4
    """Passes over a rollout in an update."""
    minibatches: int = 2
    """Gradient steps in a pass; must divide a rollout's steps or, if recurrent, num_envs."""
    hidden_size: int = 64
    """Width of every hidden layer."""
    recurrent: bool = False
    """Give the actors and the value critic a GRU."""
    share_parameters: bool = True
    """One actor for all agents, told apart by an agent id."""
    normalize_obs: bool = True
    """Standardise observations and states by their running statistics."""
    normalize_values: bool = True
    """Let the critics predict returns standardised by their running statistics."""
    initial_std: float = 0.5
    """Standard deviation of a Gaussian policy at the start; actions lie in [-1, 1]."""
    coalitions: int = 0
    """Coalitions valued for each sample; 0 leaves it to the method."""
    credit_epochs: int = 0
    """Passes for the critics that value coalitions; 0 for as many as `epochs`."""
    mc_samples: int = 16
    """The paper's K: joint actions drawn to marginalise the agents outside a coalition."""
    solver: Literal["auto", "osqp", "active_set"] = "auto"
    """The solver of the allocation."""
    actor_lr: float = 2e-3
    """Adam's learning rate for the actors."""
    critic_lr: float = 2e-3
    """The learning rate for the value critic."""
    credit_lr: float = 2e-3
    """The learning rate for the critics that value coalitions."""
    gamma: float = 0.99
    """Discount."""
    gae_lambda: float = 0.95
    """GAE's λ."""
    clip: float = 0.2
    """PPO's clipping range."""
    entropy: float = 0.01
    """Weight of the entropy bonus."""
    max_grad_norm: float = 0.5
    """Each network's gradient is clipped to this norm."""
    reg: float = 0.01
    """The paper's λ_reg: how strongly credits are pulled to the equal split."""
    optimism: float = 0.0
    """If not 0, the centred critic's methods and optimistic-mappo use max(A, 0) to this power."""
    anneal: float = 0.0
    """The share by which learning rates and entropy bonus fall, linearly, over the run."""
    entity_size: int = 0
    """Width of an entity's encoding, on a task that declares entities; 0 for flat networks."""
    unit_free: bool = False
    """Normalise with no smallest scale, so that the units of a task make no difference."""
    min_std: float = 0.0
    """A Gaussian policy's standard deviation stays above this; at most `initial_std` / 2."""
    squash_mean: bool = False
    """Keep a Gaussian policy's mean within the actions' bounds, by tanh."""
    squash_leak: float = 0.0
    """The least slope that tanh has for a gradient that moves the mean away from its bound."""
    buffer_size: int = 100_000
    """For the replay methods: the latest steps that are kept."""
    replay_steps: int = 16
    """For the replay methods: minibatches drawn for the critics in an update."""
    replay_batch: int = 256
    """For the replay methods: stored steps in a minibatch, the critics' or the actors'."""
    muon: bool = False
    """Train the weight matrices of V, or of the replay critics, by Muon instead of Adam."""
    ignore_contacts: bool = False
    """Hide the contact forces from flat networks, on a task that marks any: MaMuJoCo's Ant."""

    def __post_init__(self) -> None:
        for name, (low, high) in RANGES.items():
            if not low <= (value := getattr(self, name)) <= high:
                raise UsageError(f"{name} must lie between {low:g} and {high:g}, not {value}.")
        if self.solver not in (solvers := ("auto", "osqp", "active_set")):
            raise unknown_name("solver", self.solver, solvers)
        dealt = "num_envs" if self.recurrent else "num_envs × rollout_steps"
        size = self.num_envs * (1 if self.recurrent else self.rollout_steps)
        if size % self.minibatches:
            raise UsageError(f"minibatches ({self.minibatches}) must divide {dealt} ({size}).")

    @property
    def hyper(self) -> Hyper:
        return Hyper(*(getattr(self, name) for name in Hyper._fields))
