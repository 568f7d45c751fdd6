"""Drawing Braess's network."""

import numpy as np

from cora_envs.common.canvas import Canvas
from cora_envs.tasks.teams.drawing import AMBER, GREEN, INK, RED, shade

_ROAD = "#dfe3e8"
_START, _TOP, _BOTTOM, _END = _JUNCTIONS = ((-1, 0), (0, 0.7), (0, -0.7), (1, 0))


def draw_braess(shares: np.ndarray) -> list[np.ndarray]:
    """Traffic is drawn as width, and a narrow road reddens as it fills. shares [time, route]."""
    frames = []
    for shortcut, wide_first, narrow_first in shares:
        canvas = Canvas((0, 0), 1.2)
        for start, end, share, narrow in [
            (_START, _TOP, shortcut + narrow_first, True),
            (_BOTTOM, _END, shortcut + wide_first, True),
            (_START, _BOTTOM, wide_first, False),
            (_TOP, _END, narrow_first, False),
            (_TOP, _BOTTOM, shortcut, False),
        ]:
            canvas.line(start, end, 0.14 if narrow else 0.22, _ROAD)
            if share > 0:
                colour = shade((GREEN, AMBER, RED), 2 * share - 1) if narrow else GREEN
                canvas.line(start, end, 0.14 * share, colour)
        for junction in _JUNCTIONS:
            canvas.disc(junction, 0.13, INK)
        frames.append(canvas.finish(f"{shortcut:.0%} of the drivers take the shortcut"))
    return frames
