"""What a bridge implements. All of it runs in worker processes, on NumPy arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cora_envs.protocol import EnvSpec
from cora_envs.reading import Reading


class View(NamedTuple):
    """The fields of `protocol.Observation`, and the neighbours. Each is broadcast to its shape."""

    agents: ArrayLike
    state: ArrayLike
    action_mask: ArrayLike = True
    alive: ArrayLike = True
    neighbours: ArrayLike = -1
    """int [agent, spec.neighbours], as in `protocol.HasNeighbours`. Read if the spec has slots."""


class Result(NamedTuple):
    """The fields of `protocol.Outcome`, and more. Where both flags are set, it terminated."""

    reward: ArrayLike
    terminated: ArrayLike
    truncated: ArrayLike
    won: ArrayLike = False
    aborted: ArrayLike = False
    agent_rewards: ArrayLike = 0.0
    """float [agent]. Read if the spec sets `agent_rewards`."""
    metrics: ArrayLike = np.nan
    """float [metric, agent], as in `protocol.BatchStep`. Read if the spec names metrics."""


class Simulator(ABC):
    """One copy of a task or, if it batches by itself, several along a leading axis."""

    spec: EnvSpec
    reading = Reading()
    notices: tuple[str, ...] = ()
    """Warnings for the user. The worker passes them on, and empties this."""
    _already_said = frozenset[str]()

    def say(self, notice: str) -> None:
        """Warn the user, once."""
        if notice not in self._already_said:
            self._already_said |= {notice}
            self.notices += (notice,)

    def probe(self, heartbeat: Callable[[], None]) -> None:
        """Complete `spec` and `reading` with what only playing can tell.

        One simulator is probed, and those that train are given its spec. Call `heartbeat` at each
        step, so that the time-out holds for a step and not for the whole probe.
        """
        heartbeat()

    @abstractmethod
    def reset(self, seed: int) -> View:
        """Start afresh: what follows depends on `seed` (below 2**31) and the actions alone."""

    @abstractmethod
    def step(self, actions: np.ndarray) -> tuple[View, Result]:
        """Apply int32 [agent] or float32 [agent, action_size] actions.

        After an episode's last step the view is of its last state.
        """

    def next_episode(self, seed: int) -> View:
        """Restart the copies whose episode has just ended."""
        return self.reset(seed)

    @abstractmethod
    def close(self) -> None:
        """Release the simulator."""


def record_dtype(spec: EnvSpec) -> np.dtype:
    """All that one step of one copy yields, under the names of `protocol.BatchStep`'s arrays."""
    agents = spec.num_agents
    fields: list[tuple] = [
        ("agents", spec.obs_dtype, (agents, spec.obs_size)),
        ("state", spec.state_dtype, (spec.state_size,)),
        ("action_mask", np.bool_, (agents, spec.action_size)),
        ("alive", np.bool_, (agents,)),
        ("reward", np.float32),
        ("terminated", np.bool_),
        ("truncated", np.bool_),
        ("won", np.bool_),
        ("aborted", np.bool_),
        ("reached_state", spec.state_dtype, (spec.state_size,)),
        ("reached_obs", spec.obs_dtype, (agents, spec.obs_size)),
    ]
    if spec.agent_rewards:
        fields.append(("agent_rewards", np.float32, (agents,)))
    if spec.neighbours:
        fields.append(("neighbours", np.int32, (agents, spec.neighbours)))
    if spec.metrics:
        fields.append(("metrics", np.float32, (len(spec.metrics), agents)))
    return np.dtype(fields, align=True)


def padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Rows of any lengths as one float32 [row, longest] table, filled up with zeros."""
    table = np.zeros((len(rows), max(map(len, rows))), np.float32)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


def real_entries(sizes: Sequence[int]) -> np.ndarray:
    """bool [agent, max(sizes)]: which entries of a padded table are not padding."""
    return np.arange(max(sizes)) < np.array(sizes)[:, None]
