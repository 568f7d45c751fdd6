"""The defaults of tasks with many agents, where a few steps already make a large batch.

The rows for each method are what `experiments.large_teams` chooses.
"""

from cora_jax.config.defaults.families import Table, Values

# The critics learn faster than the actors, or the team turns selfish before they can tell who
# harms whom.
_LARGE_TEAM: Values = {
    "local_games": True,
    "agent_ids": False,
    "num_envs": 2,
    "rollout_steps": 16,
    "epochs": 1,
    "minibatches": 4,
    "hidden_size": 32,
    "actor_lr": 5e-3,
    "critic_lr": 1e-2,
    "credit_lr": 1e-2,
    "gamma": 0.95,
    "gae_lambda": 0.8,
    "entropy": 0.01,
}


def _row(rollout_steps: int, actor_lr: float, entropy: float, gae_lambda: float) -> Values:
    return {
        "rollout_steps": rollout_steps,
        "actor_lr": actor_lr,
        "entropy": entropy,
        "gae_lambda": gae_lambda,
    }


TEAMS = Table(
    family={**_LARGE_TEAM, "steps": 12_800},
    tasks={"commons": {"gamma": 0.98}},
    tuned={
        ("commons", "cora"): _row(16, 1.5e-3, 0.15, 0.95),
        ("commons", "mappo"): _row(16, 1.5e-2, 0.002, 0.95),
        ("commons", "team-sum"): _row(16, 1.5e-3, 0.01, 0.95),
        ("commons", "ippo"): _row(64, 1.5e-3, 0.15, 0.95),
        ("commons", "neighbour-sum"): _row(16, 1.5e-3, 0.01, 0.95),
        ("fleet", "cora"): _row(16, 5e-3, 0.05, 0.95),
        ("fleet", "mappo"): _row(16, 5e-3, 0.002, 0.8),
        ("fleet", "team-sum"): _row(16, 1.5e-2, 0.01, 0.8),
        ("fleet", "ippo"): _row(64, 1.5e-2, 0.15, 0.95),
        ("fleet", "neighbour-sum"): _row(16, 5e-3, 0.05, 0.8),
        ("traffic", "cora"): _row(64, 1.5e-2, 0.15, 0.8),
        ("traffic", "mappo"): _row(64, 5e-3, 0.002, 0.8),
        ("traffic", "team-sum"): _row(16, 5e-3, 0.002, 0.8),
        ("traffic", "ippo"): _row(64, 4.5e-2, 0.15, 0.8),
        ("traffic", "neighbour-sum"): _row(64, 1.5e-2, 0.01, 0.8),
    },
)

# Harms come late or are spread over everyone, so the critic misses most of them.
_PROSOCIAL: Values = {"prosociality": 1.0}
DILEMMAS = Table(
    family={**_LARGE_TEAM, "steps": 6_400},
    tasks={
        "braess": {"normalize_obs": False},  # Its observation is a constant, which would become 0.
        "harvest": {"steps": 40_000, "gamma": 0.99},
    },
    tuned={
        ("beach", "cora"): {**_row(16, 5e-3, 0.05, 0.8), **_PROSOCIAL},
        ("beach", "mappo"): _row(16, 1.5e-2, 0.002, 0.8),
        ("beach", "team-sum"): _row(16, 5e-3, 0.01, 0.8),
        ("beach", "ippo"): _row(64, 4.5e-2, 0.15, 0.8),
        ("braess", "cora"): {**_row(16, 1.5e-3, 0.002, 0.8), **_PROSOCIAL},
        ("braess", "mappo"): _row(16, 1.5e-3, 0.002, 0.8),
        ("braess", "team-sum"): _row(16, 1.5e-3, 0.002, 0.8),
        ("braess", "ippo"): _row(64, 1.5e-3, 0.15, 0.8),
        ("harvest", "cora"): {**_row(16, 1.5e-2, 0.01, 0.95), **_PROSOCIAL},
        ("harvest", "mappo"): _row(16, 5e-3, 0.01, 0.8),
        ("harvest", "team-sum"): _row(64, 4.5e-2, 0.05, 0.95),
        ("harvest", "ippo"): _row(16, 1.5e-3, 0.05, 0.95),
    },
)

_CONNECTOR: Values = {**_LARGE_TEAM, "steps": 48_000, "num_envs": 4}
# A delivery takes dozens of steps and is at first very rare, which needs long, steady batches.
_WAREHOUSE: Values = {
    "steps": 12_000_000,
    "rollout_steps": 128,
    "epochs": 2,
    "actor_lr": 1e-3,
    "critic_lr": 1e-3,
    "credit_lr": 1e-3,
    "gamma": 0.99,
    "gae_lambda": 0.95,
    "anneal": 0.5,
}
JUMANJI = Table(
    family={
        "steps": 2_000_000,
        "local_games": True,
        "rollout_steps": 16,
        "epochs": 1,
        "minibatches": 4,
        "critic_lr": 4e-3,
        "credit_lr": 4e-3,
        "gamma": 0.98,
        "gae_lambda": 0.9,
    },
    tasks={
        "con-10x10x10a": _CONNECTOR,
        "con-15x15x23a": _CONNECTOR,
        "rware-tiny-2ag": _WAREHOUSE,
        "rware-tiny-4ag": _WAREHOUSE,
        "rware-tiny-4ag-easy": _WAREHOUSE,
        "rware-small-4ag": _WAREHOUSE,
        "rware-medium-4ag": _WAREHOUSE,
        "rware-large-8ag": _WAREHOUSE,
    },
    tuned={
        ("con-15x15x23a", "cora"): _row(16, 5e-3, 0.1, 0.8),
        ("con-15x15x23a", "mappo"): _row(64, 5e-3, 0.01, 0.8),
        ("con-15x15x23a", "team-sum"): _row(64, 5e-3, 0.01, 0.8),
        ("con-15x15x23a", "ippo"): _row(16, 5e-3, 0.01, 0.8),
        ("lbf-15x15-4p-5f", "cora"): _row(16, 5e-3, 0.01, 0.8),
        ("lbf-15x15-4p-5f", "mappo"): _row(64, 5e-3, 0.1, 0.8),
        ("lbf-15x15-4p-5f", "team-sum"): _row(16, 5e-3, 0.1, 0.8),
        ("lbf-15x15-4p-5f", "ippo"): _row(16, 5e-3, 0.01, 0.8),
    },
)

# Each environment is a process of its own, and a step is expensive.
SUMO = Table(
    family={**_LARGE_TEAM, "steps": 3_600, "num_envs": 1, "epochs": 2, "agent_ids": True},
    tuned={
        ("grid4x4", "cora"): _row(16, 5e-3, 0.1, 0.8),
        ("grid4x4", "mappo"): _row(16, 1.5e-2, 0.1, 0.8),
        ("grid4x4", "team-sum"): _row(16, 5e-3, 0.01, 0.8),
        ("grid4x4", "ippo"): _row(16, 5e-3, 0.01, 0.8),
    },
)

# A task that has no table, such as a user's own, gets defaults that follow its team's size.
_MANY: Values = {
    "rollout_steps": 16,
    "epochs": 1,
    "minibatches": 4,
    "actor_lr": 5e-3,
    "critic_lr": 1e-2,
    "credit_lr": 1e-2,
    "gamma": 0.98,
    "gae_lambda": 0.8,
    "entropy": 0.05,
}

ROWS: dict[int, Values] = {
    1: {},
    16: {**_MANY, "num_envs": 8, "steps": 100_000},
    32: {**_MANY, "num_envs": 4, "steps": 50_000},
    64: {**_MANY, "num_envs": 2, "steps": 25_600},
}
"""By the least number of agents. From 16 on, an update has at least 2,048 agents' steps."""

MOST_WITH_IDS = 32
"""One-hot ids cost the square of the team's size, so a larger team of equal agents has none."""
MOST_UNEQUAL_WITH_IDS = 1_024


def team_values(agents: int, equal: bool) -> Values:
    """`equal` says that all agents have observations of one size, and actions of one size."""
    row = ROWS[max(least for least in ROWS if least <= agents)]
    return {**row, "agent_ids": agents <= (MOST_WITH_IDS if equal else MOST_UNEQUAL_WITH_IDS)}
