"""The look that the family's viewers share."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from PIL import ImageColor

from cora_envs.common.canvas import Canvas

INK, RED, AMBER, GREEN = "#27323f", "#d9453b", "#f0a830", "#2a9d6a"
_CAPTION_SHARE = 0.09


def board(places: np.ndarray, border: float, colour: str) -> Canvas:
    """A canvas whose ground reaches `border` beyond places [place, 2], below the caption."""
    low, high = places.min(0) - border, places.max(0) + border
    centre, reach = (low + high) / 2, (high - low).max() / 2
    canvas = Canvas(
        centre + np.array([0, _CAPTION_SHARE / 2 * reach]), (1 + _CAPTION_SHARE) * reach
    )
    canvas.line((low[0], centre[1]), (high[0], centre[1]), high[1] - low[1], colour)
    return canvas


def square(canvas: Canvas, centre: ArrayLike, side: float, colour: str) -> None:
    half = np.array([side / 2, 0])
    canvas.line(np.subtract(centre, half), np.add(centre, half), side, colour)


def shade(colours: Sequence[str], share: float) -> str:
    """The colour at `share`, from 0 to 1, of the way along evenly spaced colours."""
    channels = np.array([ImageColor.getrgb(colour) for colour in colours]).T
    stops = np.linspace(0, 1, len(colours))
    return "#" + "".join(f"{round(np.interp(share, stops, each)):02x}" for each in channels)
