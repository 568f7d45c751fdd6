"""The queue and the delay of one episode, played in this process."""

import contextlib
import tempfile
from collections.abc import Callable
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from cora_envs.adapters.sumo.signals import HOUR, Signals
from cora_envs.workers.simulator import View

Controller = Callable[[Signals, View], np.ndarray]
"""Chooses each signal's phase: int [agent]."""
_TRIPS = "trips.xml"
_FLAGS = f"--tripinfo-output {_TRIPS} --tripinfo-output.write-undeparted"


class Measures(NamedTuple):
    queue: float
    """Halted vehicles at a signal, averaged over signals and steps: minus the episode's return."""
    delay: float
    """Seconds that a trip loses, to driving slowly and to waiting for room to depart.

    The mean is over all trips that were due, so those that are stuck or never began count too.
    """


def measure(
    network: str, controller: Controller | None, seed: int, seconds: int = HOUR
) -> Measures:
    """Without a controller, the network's fixed-time programs run."""
    # sumo-rl splits the flags at spaces, so the file's path must not hold any.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with contextlib.closing(Signals(network, seconds, controller is None, _FLAGS)) as signals:
            view, queue = signals.reset(seed), 0.0
            unread = np.zeros(signals.spec.num_agents, int)
            for _ in range(signals.spec.max_steps):
                view, result = signals.step(controller(signals, view) if controller else unread)
                queue -= float(np.asarray(result.reward))
        trips = [trip.attrib for trip in ElementTree.parse(_TRIPS).iter("tripinfo")]
    delays = [float(trip["timeLoss"]) + float(trip["departDelay"]) for trip in trips]
    return Measures(queue, float(np.mean(delays)) if delays else 0.0)
