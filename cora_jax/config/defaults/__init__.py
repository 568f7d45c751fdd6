"""The settings and the steps that a run gets unless it is given others.

A task's defaults are those that `Settings` declares, then its family's values, then the task's own
row, and then any row for the method. A task of no such family gets a row for its team's size.
"""

from typing import Any

from cora_envs.protocol import EnvSpec
from cora_jax.config.defaults import families, large_teams
from cora_jax.config.defaults.presets import paper_values, widened
from cora_jax.config.methods import Method
from cora_jax.settings import DEFAULTS

_STEPS = 500_000
TABLES = {
    "matrix": families.MATRIX,
    "differential": families.DIFFERENTIAL,
    "mpe": families.MPE,
    "vmas": families.VMAS,
    "smax": families.SMAX,
    "smac": families.SMAC,
    "mabrax": families.MABRAX,
    "mamujoco": families.MAMUJOCO,
    "grf": families.GRF,
    "teams": large_teams.TEAMS,
    "dilemmas": large_teams.DILEMMAS,
    "jumanji": large_teams.JUMANJI,
    "sumo": large_teams.SUMO,
}
_REPLAY_TABLES = {"mabrax": families.MABRAX_REPLAY, "mamujoco": families.MAMUJOCO_REPLAY}


def default_values(
    task: str, method: Method, preset: str | None, spec: EnvSpec | None
) -> dict[str, Any]:
    """Every setting, and `steps`. Only a task that has no table depends on its `spec`."""
    values = DEFAULTS | {"steps": _STEPS} | _our_values(task, method, spec)
    if preset == "paper":
        values = DEFAULTS | {"steps": values["steps"]} | paper_values(task)
    elif preset == "gpu":
        values = widened(values, task.partition("/")[0], method.replay)
    if method.sequential:
        values["share_parameters"] = False
    return values


def _our_values(name: str, method: Method, spec: EnvSpec | None) -> dict[str, Any]:
    family, _, task = name.partition("/")
    # A family splits one game for the team unless its table was tuned with local games.
    values: dict[str, Any] = {"local_games": family not in TABLES}
    if method.replay and family in _REPLAY_TABLES:
        return values | _REPLAY_TABLES[family].values(task, method.tuned_as)
    if family in TABLES:
        values |= TABLES[family].values(task, method.tuned_as)
    elif spec:
        equal = len(set(spec.obs_sizes)) == len(set(spec.action_sizes)) == 1
        values |= large_teams.team_values(spec.num_agents, equal)
    if method.replay:
        values |= families.REPLAY
    if method.optimistic and family == "matrix":
        values |= families.OPTIMISTIC_MATRIX
    if method.algorithm_1:
        values["credit_epochs"] = 0
    return values
