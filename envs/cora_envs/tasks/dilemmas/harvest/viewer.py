"""Drawing Harvest."""

import numpy as np

from cora_envs.tasks.teams.drawing import AMBER, GREEN, board

_GROUND, _AGENT = "#17202b", "#818cf8"
_FACING = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])


def draw_harvest(
    apples: np.ndarray, positions: np.ndarray, facing: np.ndarray, fired: np.ndarray, reach: int
) -> list[np.ndarray]:
    """Green apples, agents with an eye on the side that they face, and a line for each beam.

    apples [time, row, column], positions [time, agent, 2], facing and fired [time, agent].
    """
    last = apples.shape[1] - 1
    places = np.stack([positions[..., 1], -positions[..., 0]], axis=-1)
    frames = []
    for grown, now, looks, firing in zip(apples, places, _FACING[facing], fired, strict=True):
        canvas = board(np.array([(0, -last), (last, 0)]), 0.7, _GROUND)
        for row, column in np.argwhere(grown):
            canvas.disc((column, -row), 0.3, GREEN)
        for place, look in zip(now[firing], looks[firing], strict=True):
            canvas.line(place, np.clip(place + reach * look, (0, -last), (last, 0)), 0.15, AMBER)
        for place, look in zip(now, looks, strict=True):
            canvas.disc(place, 0.45, _AGENT)
            canvas.disc(place + 0.24 * look, 0.12, _GROUND)
        frames.append(canvas.finish(f"{len(now)} gatherers, {grown.sum()} apples"))
    return frames
