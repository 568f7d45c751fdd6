"""Drawing the beach."""

import math

import numpy as np

from cora_envs.common.canvas import Canvas
from cora_envs.tasks.teams.drawing import AMBER, GREEN, RED, shade

_SEA, _SANDS = "#3597c4", ("#f6ecd2", "#eee0bd")


def draw_beach(places: np.ndarray, sections: int, capacity: int) -> list[np.ndarray]:
    """Each section's tourists in rows, green up to its capacity and red at three times that.

    places [time, agent]: each tourist's section.
    """
    crowds = (places[..., None] == np.arange(sections)).sum(1)
    width = 1 / sections
    abreast = math.ceil(math.sqrt(crowds.max() * width / 0.7))
    gap = min(0.9 * width / abreast, 0.7 / math.ceil(crowds.max() / abreast))
    frames = []
    for counts in crowds:
        canvas = Canvas((0.5, 0.5), 0.5)
        canvas.line((0, 0.07), (1, 0.07), 0.14, _SEA)
        for section, count in enumerate(counts):
            middle = (section + 0.5) * width
            canvas.line((middle, 0.14), (middle, 0.92), width, _SANDS[section % 2])
            colour = shade((GREEN, AMBER, RED), (count / capacity - 1) / 2)
            for row, column in zip(*np.divmod(np.arange(count), abreast), strict=True):
                centre = (middle + (column - (abreast - 1) / 2) * gap, 0.16 + (row + 0.5) * gap)
                canvas.disc(centre, 0.4 * gap, colour)
        worth = (counts * np.exp(-counts / capacity)).sum()
        frames.append(canvas.finish(f"{counts.sum()} tourists, worth {worth:.2f}"))
    return frames
