"""Drawing the traffic grid."""

import numpy as np

from cora_envs.tasks.teams.drawing import AMBER, GREEN, INK, RED, board, shade, square
from cora_envs.tasks.teams.lattice import DIRECTIONS

_BLOCKS, _ROAD = "#eef1ec", "#4a5563"
_CARS = ("#f4f6f8", AMBER, RED)
_WIDTH = 0.3


def draw_traffic(
    places: np.ndarray, queues: np.ndarray, green: np.ndarray, room: float
) -> list[np.ndarray]:
    """A queue grows and reddens until it fills its road. A bar marks the side that has green.

    places [agent, 2], queues [time, agent, side], green [time, agent].
    """
    # Cars keep to the right.
    lanes = _WIDTH / 4 * np.stack([-DIRECTIONS[:, 1], DIRECTIONS[:, 0]], axis=1)
    stop_lines = _WIDTH / 2 * DIRECTIONS + lanes
    frames = []
    for cars, lights in zip(queues, green, strict=True):
        canvas = board(places, 0.85, _BLOCKS)
        for place in places:
            for direction in DIRECTIONS:
                canvas.line(place, place + 0.85 * direction, _WIDTH, _ROAD)
        for place, fullness, light in zip(places, np.minimum(cars / room, 1), lights, strict=True):
            square(canvas, place, _WIDTH, INK)
            for start, direction, full in zip(
                place + stop_lines, DIRECTIONS, fullness, strict=True
            ):
                end = start + full * (1 - _WIDTH) * direction
                canvas.line(start, end, _WIDTH / 3, shade(_CARS, full))
            start = place + stop_lines[light]
            canvas.line(start, start - _WIDTH * DIRECTIONS[light], _WIDTH / 3, GREEN)
        frames.append(
            canvas.finish(f"{len(places)} signals, {cars.sum(1).mean():.1f} cars at each")
        )
    return frames
