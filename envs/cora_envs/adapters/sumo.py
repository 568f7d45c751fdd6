"""Traffic signals on RESCO's road networks in SUMO. The score is minus a signal's mean queue.

The observations and the timing are those of sumo-rl's `SumoEnvironment`.
"""

import heapq
import math
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np

from cora_envs.errors import SimulatorError, UsageError
from cora_envs.imports import quietly
from cora_envs.protocol import EnvSpec, HostEnv
from cora_envs.reading import Reading
from cora_envs.workers import BridgedTask
from cora_envs.workers.process import WorkerConfig
from cora_envs.workers.simulator import Result, Simulator, View, padded

START_TIMES = {
    "grid4x4": 0,
    "arterial4x4": 0,
    "cologne3": 25_200,
    "cologne8": 25_200,
    "ingolstadt7": 57_600,
    "ingolstadt21": 57_600,
}
"""The second at which each network's hour of traffic begins."""
HOUR = 3_600
STEP_SECONDS = 5
MOST_NEIGHBOURS = 6
# The device keeps the totals of finished trips, from which the delay is read.
_FLAGS = "--no-step-log --device.tripinfo.probability 1 --precision 4"
TASKS = tuple(START_TIMES)
_INSTALL = (
    "Install it with `make sumo` in a checkout, or with:\n"
    "  pip install sumo-rl==1.4.5 eclipse-sumo==1.28.0 libsumo==1.28.0 sumo-data==1.28.0"
)


def make(task: str, *, seconds: int = HOUR, timeout: float = 60.0) -> HostEnv:
    """`seconds` is the simulated length of an episode."""
    factory = partial(Signals, task, seconds)
    return BridgedTask(
        WorkerConfig(f"sumo/{task}", factory, _INSTALL, None, timeout, own_process=True)
    )


class Signals(Simulator):
    """A signal's reward is minus its halted vehicles, over the number of steps in an episode."""

    _open: ClassVar[bool] = False

    def __init__(
        self, network: str, seconds: int = HOUR, fixed_time: bool = False, flags: str = ""
    ) -> None:
        """With `fixed_time` the network's own programs run, and actions are not read.

        `flags` go on SUMO's command line.
        """
        if not 0 < seconds <= HOUR or seconds % STEP_SECONDS:
            raise UsageError(
                f"seconds must be a multiple of {STEP_SECONDS} up to {HOUR:,}, not {seconds}."
            )
        if Signals._open:
            raise SimulatorError("libsumo holds one simulation in a process, and one is open.")
        import sumo

        # sumo-rl reads both as it loads. libsumo runs SUMO in this process.
        os.environ.update(SUMO_HOME=sumo.SUMO_HOME, LIBSUMO_AS_TRACI="1")
        with quietly():
            import sumo_rl

        folder = Path(sumo_rl.__file__).parent / "nets" / "RESCO" / network
        roads, (routes,) = folder / f"{network}.net.xml", folder.glob("*.rou.xml")
        self.env = sumo_rl.SumoEnvironment(
            str(roads),
            str(routes),
            begin_time=START_TIMES[network],
            num_seconds=seconds,
            delta_time=STEP_SECONDS,
            reward_fn="queue",
            fixed_ts=fixed_time,
            add_system_info=False,
            add_per_agent_info=False,
            sumo_warnings=False,
            additional_sumo_cmd=f"{_FLAGS} {flags}",
        )
        Signals._open = True
        self.names: list[str] = sorted(self.env.ts_ids)
        self._neighbours = _neighbouring_signals(roads, self.names)
        obs_sizes = tuple(self.env.observation_spaces(name).shape[0] for name in self.names)
        self.spec = EnvSpec(
            obs_sizes=obs_sizes,
            action_sizes=tuple(int(self.env.action_spaces(name).n) for name in self.names),
            state_size=sum(obs_sizes),
            max_steps=seconds // STEP_SECONDS,
            agent_rewards="mean",
            neighbours=self._neighbours.shape[1],
            metrics=("delay", "queue"),
        )
        self.reading = Reading(
            agents=tuple(self.names),
            state="all observations, joined",
            reward="minus the signals' mean queue, over the episode's steps",
        )

    def reset(self, seed: int) -> View:
        return self._view(self.env.reset(seed))

    def step(self, actions: np.ndarray) -> tuple[View, Result]:
        phases = dict(zip(self.names, actions.tolist(), strict=True))
        obs, minus_queues, ended, _ = self.env.step(phases)
        queues = -np.array([minus_queues[name] for name in self.names])
        rewards = -queues / self.spec.max_steps
        delay = np.full(len(queues), self._delay() if ended["__all__"] else np.nan)
        result = Result(rewards.mean(), False, ended["__all__"], agent_rewards=rewards)
        return self._view(obs), result._replace(metrics=np.stack([delay, queues]))

    def close(self) -> None:
        self.env.close()
        Signals._open = False

    def _delay(self) -> float:
        """The seconds that a trip has lost so far, on average over all trips that were due."""
        simulation, vehicle = self.env.sumo.simulation, self.env.sumo.vehicle
        arrived, loss, wait = (
            float(simulation.getParameter("", f"device.tripinfo.{name}"))
            for name in ("count", "timeLoss", "departDelay")
        )
        driving, waiting = vehicle.getIDList(), simulation.getPendingVehicles()
        lost = arrived * (loss + wait) + sum(map(vehicle.getTimeLoss, driving))
        lost += sum(map(vehicle.getDepartDelay, (*driving, *waiting)))
        return lost / max(arrived + len(driving) + len(waiting), 1)

    def _view(self, obs: dict[str, np.ndarray]) -> View:
        """A signal that has not had its shortest green may only keep its phase."""
        rows = [obs[name] for name in self.names]
        mask = np.zeros((len(rows), self.spec.action_size), bool)
        for allowed, row, phases in zip(mask, rows, self.spec.action_sizes, strict=True):
            current, may_change = row[:phases], row[phases]
            allowed[:phases] = (current + may_change) > 0
        return View(padded(rows), np.concatenate(rows), mask, neighbours=self._neighbours)


def _neighbouring_signals(roads: Path, names: Sequence[str]) -> np.ndarray:
    """int32 [signal, slot]: the nearest signals by road, with −1 in empty slots.

    Two signals are neighbours if a car can drive from either to the other without passing a third.
    """
    distances = _distances(roads, names)
    distances = np.minimum(distances, distances.T)
    np.fill_diagonal(distances, math.inf)
    slots = min(np.isfinite(distances).sum(1).max(), MOST_NEIGHBOURS)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :slots]
    reachable = np.isfinite(np.take_along_axis(distances, nearest, 1))
    return np.where(reachable, nearest, -1).astype(np.int32)


def _distances(roads: Path, names: Sequence[str]) -> np.ndarray:
    """[from, to]: metres along the shortest drive that passes no other signal (Dijkstra)."""
    import sumolib

    net = sumolib.net.readNet(str(roads))
    links = [net.getTLS(name).getConnections() for name in names]
    ends_at = {lane.getEdge().getID(): i for i, each in enumerate(links) for lane, _, _ in each}
    distances = np.full((len(names), len(names)), math.inf)
    for signal, connections in enumerate(links):
        frontier = sorted({(0.0, lane.getEdge().getID()) for _, lane, _ in connections})
        seen = set()
        while frontier:
            metres, name = heapq.heappop(frontier)
            road = net.getEdge(name)
            if name in seen or not road.allows("passenger"):
                continue
            seen.add(name)
            metres += road.getLength()
            if name in ends_at:
                distances[signal, ends_at[name]] = min(distances[signal, ends_at[name]], metres)
            else:
                for following in road.getOutgoing():
                    heapq.heappush(frontier, (metres, following.getID()))
    return distances
