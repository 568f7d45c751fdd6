"""Jumanji's multi-agent games, and Mava's scenarios under its names. Jumanji loads on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from cora_envs.errors import UsageError, warn
from cora_envs.protocol import Env
from cora_envs.reading.options import AdapterOptions, taken_options

if TYPE_CHECKING:
    from jumanji import Environment

OPTIONS = taken_options("neighbour_slots", team_reward=None)  # As in Mava.
_INSTALL = "Install it with `make jumanji` in a checkout, or with:\n  pip install jumanji==1.1.2"


class Warehouse(NamedTuple):
    shelf_rows: int
    shelf_columns: int
    num_agents: int
    request_queue_size: int

    def build(self) -> Environment:
        from jumanji.environments import RobotWarehouse
        from jumanji.environments.routing.robot_warehouse.generator import RandomGenerator

        generator = RandomGenerator(column_height=8, sensor_range=1, **self._asdict())
        return RobotWarehouse(generator, time_limit=500)


class Foraging(NamedTuple):
    grid_size: int
    fov: int
    num_agents: int
    num_food: int
    force_coop: bool = False

    def build(self) -> Environment:
        from jumanji.environments import LevelBasedForaging
        from jumanji.environments.routing.lbf.generator import RandomGenerator

        generator = RandomGenerator(max_agent_level=2, **self._asdict())
        return LevelBasedForaging(generator, time_limit=100)


class Connecting(NamedTuple):
    grid_size: int
    num_agents: int

    def build(self) -> Environment:
        from jumanji.environments import Connector
        from jumanji.environments.routing.connector.generator import RandomWalkGenerator

        return Connector(RandomWalkGenerator(*self), time_limit=self.grid_size**2)


SCENARIOS: dict[str, Warehouse | Foraging | Connecting] = {
    "rware-tiny-2ag": Warehouse(1, 3, 2, 2),
    "rware-tiny-4ag": Warehouse(1, 3, 4, 4),
    "rware-tiny-4ag-easy": Warehouse(1, 3, 4, 8),
    "rware-small-4ag": Warehouse(2, 3, 4, 4),
    "rware-medium-4ag": Warehouse(2, 5, 4, 4),
    "rware-large-8ag": Warehouse(3, 5, 8, 8),
    "lbf-8x8-2p-2f-coop": Foraging(8, 8, 2, 2, force_coop=True),
    "lbf-2s-8x8-2p-2f-coop": Foraging(8, 2, 2, 2, force_coop=True),
    "lbf-10x10-3p-3f": Foraging(10, 10, 3, 3),
    "lbf-2s-10x10-3p-3f": Foraging(10, 2, 3, 3),
    "lbf-15x15-3p-5f": Foraging(15, 15, 3, 5),
    "lbf-15x15-4p-3f": Foraging(15, 15, 4, 3),
    "lbf-15x15-4p-5f": Foraging(15, 15, 4, 5),
    "con-5x5x3a": Connecting(5, 3),
    "con-7x7x5a": Connecting(7, 5),
    "con-10x10x10a": Connecting(10, 10),
    "con-15x15x23a": Connecting(15, 23),
}
TASKS = tuple(SCENARIOS)


def make(task: str, options: AdapterOptions, /) -> Env:
    try:
        env = SCENARIOS[task].build()
    except ImportError as error:
        reason = f"jumanji/{task} needs Jumanji, which does not load ({error})."
        raise UsageError(f"{reason} {_INSTALL}") from None
    return adapt(f"jumanji/{task}", env, options)


def adapt(name: str, env: Environment, options: AdapterOptions) -> Env:
    from cora_envs.adapters.jumanji.adapter import JumanjiEnv

    try:
        return JumanjiEnv(env, options, lambda notice: warn(f"{name}: {notice}"))
    except UsageError as error:
        raise UsageError(f"{name}: {error}") from None
