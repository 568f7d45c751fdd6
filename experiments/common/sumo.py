"""The max-pressure rule, and the queue and the delay of an episode played in this process."""

import contextlib
import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from cora_envs.adapters.sumo import HOUR, Signals
from cora_envs.workers.simulator import View

Controller = Callable[[Signals, View], np.ndarray]
"""Chooses each signal's phase: int [agent]."""
_TRIPS = "trips.xml"
_FLAGS = f"--tripinfo-output {_TRIPS} --tripinfo-output.write-undeparted"

Links = Sequence[Sequence[tuple[str, str, str]]]
"""For each light of a signal, the lanes from which, to which and by which it lets vehicles pass."""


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


def max_pressure(signals: Signals, view: View) -> np.ndarray:
    """int [agent]: each signal's phase of highest pressure, or its current one among equals."""
    sumo, choices = signals.env.sumo, []
    queue = cache(sumo.lane.getLastStepHaltingNumber)
    for name in signals.names:
        signal = signals.env.traffic_signals[name]
        links = sumo.trafficlight.getControlledLinks(name)
        pressures = [pressure(phase.state, links, queue) for phase in signal.green_phases]
        best, current = int(np.argmax(pressures)), signal.green_phase
        choices.append(best if pressures[best] > pressures[current] else current)
    return np.array(choices)


def pressure(lights: str, links: Links, queue: Callable[[str], int]) -> float:
    """The sum over the green turns of the queue before each, less the queue after it.

    Each is weighted by the share of its lane's vehicles that take it, assumed equal for all turns.
    Without that, a phase that lets only a lane's left turn go would seem to serve the whole lane.
    """
    turns = [(light, *link) for light, each in zip(lights, links, strict=True) for link in each]
    from_lane = Counter(start for _, start, _, _ in turns)
    return sum(
        (queue(start) - queue(end)) / from_lane[start]
        for light, start, end, _ in turns
        if light in "Gg"
    )
