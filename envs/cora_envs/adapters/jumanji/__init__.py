"""Jumanji's RobotWarehouse, LevelBasedForaging and Connector, in the scenarios that Mava uses."""

from cora_envs.adapters.jumanji.scenarios import SCENARIOS
from cora_envs.errors import UsageError
from cora_envs.protocol import Env

TASKS = tuple(SCENARIOS)
_INSTALL = "Install it with `make jumanji` in a checkout, or with:\n  pip install jumanji==1.1.2"


def make(task: str, *, neighbour_slots: int | None = None) -> Env:
    """`neighbour_slots` is how many of the nearest agents count as an agent's neighbours."""
    try:
        env = SCENARIOS[task].build()
    except ImportError as error:
        reason = f"jumanji/{task} needs Jumanji, which does not load ({error})."
        raise UsageError(f"{reason} {_INSTALL}") from None
    from cora_envs.adapters.jumanji.adapter import adapt

    return adapt(f"jumanji/{task}", env, neighbour_slots=neighbour_slots)
