"""Drawing in world coordinates with Pillow: no display needed, and milliseconds a frame."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageColor, ImageDraw

Colour = str | tuple[int, ...]
"""A name, `#rrggbb`, or red, green and blue from 0 to 255."""

_PIXELS = 400
_OVERSAMPLING = 2

INK, RED, AMBER, GREEN = "#27323f", "#d9453b", "#f0a830", "#2a9d6a"
_CAPTION_SHARE = 0.09


class Canvas:
    """A square that shows `reach` around `centre`, with y pointing up."""

    def __init__(self, centre: ArrayLike, reach: float) -> None:
        size = _PIXELS * _OVERSAMPLING
        self._image = Image.new("RGB", (size, size), "white")
        self._pen = ImageDraw.Draw(self._image)
        self._corner = np.asarray(centre, float) + np.array([-reach, reach])
        self._scale = size / (2 * reach)

    def disc(self, centre: ArrayLike, radius: float, colour: Colour) -> None:
        self._pen.circle(self._pixel(centre), float(radius) * self._scale, colour)

    def line(self, start: ArrayLike, end: ArrayLike, width: float, colour: Colour) -> None:
        pixels = max(round(float(width) * self._scale), 1)
        self._pen.line([self._pixel(start), self._pixel(end)], colour, pixels)

    def square(self, centre: ArrayLike, side: float, colour: Colour) -> None:
        half = np.array([side / 2, 0])
        self.line(np.subtract(centre, half), np.add(centre, half), side, colour)

    def finish(self, caption: str) -> np.ndarray:
        """uint8 [height, width, 3]."""
        self._pen.text((16, 12), caption, "black", font_size=28)
        return np.asarray(self._image.reduce(_OVERSAMPLING))

    def _pixel(self, point: ArrayLike) -> tuple[float, float]:
        x, y = (np.asarray(point, float) - self._corner) * self._scale
        return x, -y


def board(places: np.ndarray, border: float, colour: str) -> Canvas:
    """A canvas whose ground reaches `border` beyond places [place, 2], below the caption."""
    low, high = places.min(0) - border, places.max(0) + border
    centre, reach = (low + high) / 2, (high - low).max() / 2
    canvas = Canvas(
        centre + np.array([0, _CAPTION_SHARE / 2 * reach]), (1 + _CAPTION_SHARE) * reach
    )
    canvas.line((low[0], centre[1]), (high[0], centre[1]), high[1] - low[1], colour)
    return canvas


def shade(colours: Sequence[str], share: float) -> str:
    """The colour at `share`, from 0 to 1, of the way along evenly spaced colours."""
    channels = np.array([ImageColor.getrgb(colour) for colour in colours]).T
    stops = np.linspace(0, 1, len(colours))
    return "#" + "".join(f"{round(np.interp(share, stops, each)):02x}" for each in channels)
