"""Which signals are next to each other in a road network."""

import heapq
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

MOST_NEIGHBOURS = 6


def neighbouring_signals(roads: Path, names: Sequence[str]) -> np.ndarray:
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
