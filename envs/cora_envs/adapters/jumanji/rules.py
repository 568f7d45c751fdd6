"""What Jumanji's API leaves open about each game: who sees what, and why an episode ends."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jumanji import Environment, environments
from jumanji.environments.routing.cleaner import constants as cleaner
from jumanji.environments.routing.connector import constants as connector
from jumanji.environments.routing.connector.reward import SharedDenseRewardFn, SharedSparseRewardFn
from jumanji.environments.routing.robot_warehouse.utils import is_collision
from jumanji.types import TimeStep

from cora_envs.protocol import EnvState
from cora_envs.reading.probe import declared_limit

GameObservation: TypeAlias = Any
"""A game's own named tuple or dict of arrays."""
Game: TypeAlias = Any
"""A Jumanji environment without wrappers. Each has its own attributes."""


class Rules:
    """For a game that has no class of its own here."""

    repeats_reward = False
    """Whether each agent's reward is a copy of the team's."""

    def __init__(self, env: Game) -> None:
        self.env = env
        self.agents: int | None = getattr(env, "num_agents", None)
        self.time_limit: int | None = declared_limit([env], ["time_limit"])
        self.is_known = type(env) in _RULES
        """A subclass may pay and end its episodes in other ways."""

    def views(self, state: EnvState, obs: GameObservation) -> Array:
        """[agent, ...]: the game's `agents_view`, or else all of it and the agent's number."""
        if (views := entry(obs, "agents_view")) is not None:
            return jnp.asarray(views)
        numbers, whole = jnp.eye(self.agents), _flattened(obs)
        return jnp.concatenate([jnp.tile(whole, (len(numbers), 1)), numbers], axis=1)

    def global_state(self, obs: GameObservation, views: Array) -> Array:
        """What the critics see, in any shape."""
        return _flattened(obs) if entry(obs, "agents_view") is None else views

    def finished(self, state: EnvState, timestep: TimeStep) -> Array:
        """bool []: whether an episode that ends at its time limit would have ended without it.

        The adapter tries that out for a game that we do not know.
        """
        return jnp.all(timestep.discount == 0)

    def won(self, state: EnvState) -> Array | None:
        """bool [], where the game can be won."""
        return None

    def positions(self, state: EnvState) -> Array | None:
        """[agent, 2], where the game has any."""
        return None

    @property
    def period(self) -> float | None:
        """The side of a world that wraps round."""
        return None


class Warehouse(Rules):
    def finished(self, state: EnvState, timestep: TimeStep) -> Array:
        collides = jax.vmap(is_collision, (None, 0, 0))
        return jnp.any(collides(state.grid, state.agents, self.env.agent_ids))

    def positions(self, state: EnvState) -> Array:
        return jnp.stack(state.agents.position, axis=1)


class Foraging(Rules):
    def positions(self, state: EnvState) -> Array:
        return jnp.asarray(state.agents.position)


class Connector(Rules):
    _REACH = 2

    def __init__(self, env: Game) -> None:
        super().__init__(env)
        self.repeats_reward = isinstance(env._rewarder, SharedDenseRewardFn | SharedSparseRewardFn)

    def views(self, state: EnvState, obs: GameObservation) -> Array:
        """The 54 features of Mava's `VectorConnectorWrapper`.

        They are the agent's position and target over the number of cells, and two 5 × 5 windows.
        One has 1 for agents and −1 for paths, the other 1 for the own target and −1 for others'.
        Both have 1 beyond the board.
        """
        agents, reach = state.agents, self._REACH
        rows, columns = np.indices((2 * reach + 1,) * 2).reshape(2, -1)
        grid = jnp.pad(obs.grid, reach, constant_values=-1)
        cells = grid[agents.position[:, :1] + rows, agents.position[:, 1:] + columns]
        kinds = jnp.where(cells > 0, (cells - 1) % 3 + 1, connector.EMPTY)
        own_target = cells == connector.TARGET + 3 * agents.id[:, None]
        blockers = jnp.where((cells < 0) | (kinds == connector.POSITION), 1, 0)
        blockers -= kinds == connector.PATH
        targets = jnp.where((cells < 0) | own_target, 1, -1 * (kinds == connector.TARGET))
        target = jnp.where(agents.connected[:, None], 0, agents.target)
        places = jnp.concatenate([agents.position, target], axis=1) / obs.grid.size
        return jnp.concatenate([places, blockers, targets], axis=1)

    def global_state(self, obs: GameObservation, views: Array) -> Array:
        return views

    def positions(self, state: EnvState) -> Array:
        return jnp.asarray(state.agents.position)

    def won(self, state: EnvState) -> Array:
        return jnp.all(state.agents.connected)


class Cleaner(Rules):
    def views(self, state: EnvState, obs: GameObservation) -> Array:
        """Mava's planes: dirt, walls, the number of agents, and the agent's own position."""
        rows, columns = obs.agents_locations.T
        own = jnp.zeros((len(rows), *obs.grid.shape)).at[np.arange(len(rows)), rows, columns].set(1)
        planes = (obs.grid == cleaner.DIRTY, obs.grid == cleaner.WALL, own.sum(0), own)
        return jnp.stack(jnp.broadcast_arrays(*planes), axis=-1)

    def global_state(self, obs: GameObservation, views: Array) -> Array:
        return views[0, ..., :3]

    def finished(self, state: EnvState, timestep: TimeStep) -> Array:
        return self.won(state)

    def won(self, state: EnvState) -> Array:
        return jnp.all(state.grid != cleaner.DIRTY)


class SearchAndRescue(Rules):
    def views(self, state: EnvState, obs: GameObservation) -> Array:
        """An agent's own view and position, the share of targets that remain, and the time."""
        agents = len(obs.positions)
        shared = jnp.tile(
            jnp.array([obs.targets_remaining, obs.step / self.time_limit]), (agents, 1)
        )
        return jnp.concatenate([obs.searcher_views.reshape(agents, -1), obs.positions, shared], 1)

    def global_state(self, obs: GameObservation, views: Array) -> Array:
        return views

    def finished(self, state: EnvState, timestep: TimeStep) -> Array:
        return self.won(state)

    def won(self, state: EnvState) -> Array:
        return jnp.all(state.targets.found)

    def positions(self, state: EnvState) -> Array:
        return jnp.asarray(state.searchers.pos)

    @property
    def period(self) -> float:
        return float(self.env.generator.env_size)


class SpanningTrees(Rules):
    def finished(self, state: EnvState, timestep: TimeStep) -> Array:
        return jnp.all(state.finished_agents)


class Vehicles(Rules):
    """Its last reward charges for all that is left undone, so its time limit is a true end."""

    def __init__(self, env: Game) -> None:
        super().__init__(env)
        self.agents, self.time_limit = env._num_vehicles, 2 * env._num_customers


_RULES = {
    environments.RobotWarehouse: Warehouse,
    environments.LevelBasedForaging: Foraging,
    environments.Connector: Connector,
    environments.Cleaner: Cleaner,
    environments.SearchAndRescue: SearchAndRescue,
    environments.MMST: SpanningTrees,
    environments.MultiCVRP: Vehicles,
}


def rules_of(env: Environment) -> Rules:
    game = env.unwrapped
    return next((rules for kind, rules in _RULES.items() if isinstance(game, kind)), Rules)(game)


def entry(obs: GameObservation, name: str) -> Array | None:
    return obs.get(name) if isinstance(obs, dict) else getattr(obs, name, None)


def _flattened(obs: GameObservation) -> Array:
    return jnp.concatenate([jnp.ravel(x).astype(jnp.float32) for x in jax.tree.leaves(obs)])
