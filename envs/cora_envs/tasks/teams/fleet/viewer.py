"""Drawing the fleet."""

import numpy as np

from cora_envs.tasks.teams.drawing import AMBER, RED, board, shade, square

_GROUND, _TILE = "#17202b", "#1f2a38"
_ROBOTS = ("#5eead4", "#38bdf8", "#818cf8")
_TRAIL = 4
_STUCK_AFTER = 3


def draw_fleet(side: int, positions: np.ndarray, goals: np.ndarray) -> list[np.ndarray]:
    """Robots with their trails, each looking towards its goal, which is a small square.

    A robot is red while it is stuck, and gold as it arrives. positions and goals: [time, agent, 2].
    """
    places, targets = (np.stack([x[..., 1], -x[..., 0]], axis=-1) for x in (positions, goals))
    tiles = np.array([(x, -y) for x in range(side) for y in range(side)])
    agents = places.shape[1]
    colours = [shade(_ROBOTS, share) for share in np.linspace(0, 1, agents)]
    arrivals = (np.diff(goals, axis=0, prepend=goals[:1]) != 0).any(2)
    frames = []
    for t, now in enumerate(places):
        canvas = board(tiles, 0.7, _GROUND)
        for tile in tiles:
            square(canvas, tile, 0.9, _TILE)
        for target, colour in zip(targets[t], colours, strict=True):
            square(canvas, target, 0.2, shade((_TILE, colour), 0.6))
        for age in reversed(range(min(t, _TRAIL))):
            fresh = 1 - age / _TRAIL
            for start, end, colour in zip(
                places[t - age - 1], places[t - age], colours, strict=True
            ):
                if np.abs(end - start).sum() == 1:  # Not across the floor's edge.
                    faded = shade((_TILE, colour), 0.5 * fresh)
                    canvas.line(start, end, 0.3 * fresh, faded)
                    canvas.disc(start, 0.15 * fresh, faded)

        stuck = (places[max(t - _STUCK_AFTER, 0) : t] == now).all((0, 2)) & (t >= _STUCK_AFTER)
        ways = (targets[t] - now + side / 2) % side - side / 2
        looks = ways / np.maximum(np.linalg.norm(ways, axis=1, keepdims=True), 1)
        for agent, place in enumerate(now):
            colour = AMBER if arrivals[t, agent] else RED if stuck[agent] else colours[agent]
            if arrivals[t, agent]:
                canvas.disc(place, 0.52, shade((_TILE, AMBER), 0.35))
            canvas.disc(place, 0.34, colour)
            canvas.disc(place + 0.17 * looks[agent], 0.09, _GROUND)
        frames.append(canvas.finish(f"{agents} robots, {arrivals[: t + 1].sum()} goals reached"))
    return frames
