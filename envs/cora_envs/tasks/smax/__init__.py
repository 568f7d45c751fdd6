"""JaxMARL's SMAX against its heuristic enemy, with the options of its own baselines."""

from cora_envs.protocol import Env
from cora_envs.tasks.smax.scenarios import SCENARIOS

TASKS = tuple(SCENARIOS)


def make(task: str, *, tuned: bool = True) -> Env:
    """`tuned=False` runs JaxMARL's own reset, step and observations: the same game, slower."""
    if tuned:
        from cora_envs.tasks.smax.tuned import TunedSmax

        return TunedSmax(task)
    from cora_envs.tasks.smax.stock import StockSmax, jaxmarl_env

    return StockSmax(jaxmarl_env(task))
