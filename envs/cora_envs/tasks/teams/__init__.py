"""Large teams in which each agent has a reward of its own, and affects a few of the others."""

from cora_envs.errors import UsageError
from cora_envs.protocol import Env
from cora_envs.values import require_between

TASKS = ("commons", "traffic", "fleet")
_FEWEST_AGENTS = 5  # With fewer, an agent could not have four different neighbours.
_MOST_AGENTS = 16_384


def make(task: str, *, agents: int = 64, neighbours: bool = True, continuous: bool = False) -> Env:
    """With `neighbours=False` the game is the same, but its spec names no neighbours."""
    require_between("agents", agents, _FEWEST_AGENTS, _MOST_AGENTS)
    if continuous and task != "commons":
        raise UsageError(f"teams/{task} has no continuous actions. Only teams/commons does.")
    from cora_envs.tasks.teams.commons import Commons
    from cora_envs.tasks.teams.fleet import Fleet
    from cora_envs.tasks.teams.traffic import Traffic

    if task == "commons":
        return Commons(agents, neighbours, continuous)
    return {"traffic": Traffic, "fleet": Fleet}[task](agents, neighbours)
