"""The max-pressure rule, a yardstick for trained signals."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from cora_envs.adapters.sumo.signals import Signals
from cora_envs.workers.simulator import View

Links = Sequence[Sequence[tuple[str, str, str]]]
"""For each light of a signal, the lanes from which, to which and by which it lets vehicles pass."""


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
