"""Drawing the commons."""

import numpy as np

from cora_envs.tasks.teams.drawing import AMBER, INK, RED, board, shade
from cora_envs.tasks.teams.lattice import BELOW, DIRECTIONS, RIGHT

_SAND, _SHORE = "#f6f1e4", "#e9e1cc"
_WATER = (RED, "#e6a15c", "#7cc4c9", "#3597c4", "#1b64a8")
_POND = 0.27


def draw_commons(places: np.ndarray, stocks: np.ndarray, boats: np.ndarray) -> list[np.ndarray]:
    """Full stocks are large and blue, ruined ones small and red. A line is a boat that is out.

    places [agent, 2], stocks [time, agent, 2], boats [time, agent, side].
    """
    ponds = (places[:, None] + DIRECTIONS[[BELOW, RIGHT]] / 2).reshape(-1, 2)
    frames = []
    for levels, sent in zip(stocks, boats, strict=True):
        canvas = board(np.concatenate([places, ponds]), 0.5, _SAND)
        for pond, level in zip(ponds, levels.ravel(), strict=True):
            canvas.disc(pond, _POND + 0.02, _SHORE)
            canvas.disc(pond, _POND * np.sqrt(level), shade(_WATER, level))
        for agent, side in np.argwhere(sent > 0):
            end, size = places[agent] + 0.38 * DIRECTIONS[side], np.sqrt(sent[agent, side])
            canvas.line(places[agent], end, 0.05 * size, INK)
            canvas.disc(end, 0.075 * size, AMBER)
        for place in places:
            canvas.disc(place, 0.1, INK)
        frames.append(canvas.finish(f"{len(places)} fishers, mean stock {levels.mean():.2f}"))
    return frames
