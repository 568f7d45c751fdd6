"""The paper's differential game: one step on a random sum of Gaussian fields."""

import numpy as np

from cora_envs.options import Options
from cora_envs.protocol import Env
from cora_envs.values import require_between

_AGENTS = {"": 2, "5_agents": 5}
TASKS = tuple(_AGENTS)


def make(
    task: str,
    *,
    agents: int | None = None,
    fields: int | None = None,
    seed: int = 0,
    games: int = 1,
) -> Env:
    """`fields` defaults to five for each agent."""
    agents, fields = _sizes(task, agents, fields)
    require_between("agents", agents, 1, 64)
    require_between("fields", fields, 1, 1_000)
    require_between("seed", seed, 0, 2**32)
    require_between("games", games, 1, 4_096)
    from cora_envs.tasks.games import BOUND, DifferentialGame, one_or_each

    def drawn(rng: np.random.Generator) -> DifferentialGame:
        centres = rng.uniform(-BOUND, BOUND, (fields, agents))
        return DifferentialGame(centres, rng.uniform(5, 10, fields), rng.uniform(1, 2, fields))

    return one_or_each([drawn(np.random.default_rng(seed + k)) for k in range(games)])


def normalized_options(task: str, options: Options) -> Options:
    agents, fields = _sizes(task, options["agents"], options["fields"])
    return options | {"agents": agents, "fields": None if fields == 5 * agents else fields}


def _sizes(task: str, agents: int | None, fields: int | None) -> tuple[int, int]:
    agents = _AGENTS[task] if agents is None else agents
    return agents, 5 * agents if fields is None else fields
