"""Which observations and states are images or grids, and which of those are tables or boards."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cora_envs.errors import UsageError
from cora_envs.protocol import Storage
from cora_envs.spaces import Shape, Space

_LARGE_IMAGE = 16 * 16 * 3
_MOST_COLOURS, _LEAST_SIDE = 4, 8
_LEAST_GRID_SIDE, _LEAST_PICTURE_SIDE = 5, 16
_MOST_BOARD_SIDE, _MOST_PLANES = 16, 8
_MOST_SCALE_RATIO = 16
"""A feature that moves this many times less than those that share its scale is hard to see."""


def is_grid(shape: Shape) -> bool:
    """A row or a column is still a vector."""
    return len(shape) in (2, 3) and sum(length > 1 for length in shape) > 1


def channel_axis(shape: Shape) -> int | None:
    """The last axis, unless the image is plainly [channel, height, width]. None for rank 2."""
    if len(shape) == 2:
        return None
    return 0 if shape[0] <= _MOST_COLOURS and min(shape[1:]) >= _LEAST_SIDE else 2


def _channels_last(flat: np.ndarray, shape: Shape) -> np.ndarray:
    """[..., size] -> [..., height, width, channel], for images of this shape."""
    axis, images = channel_axis(shape), flat.reshape(*flat.shape[:-1], *shape)
    return images[..., None] if axis is None else np.moveaxis(images, axis - 3, -1)


def is_board(shape: Shape) -> bool:
    """Whether an image has the few cells and the few channels of a simple game."""
    if not shape:
        return False
    axis = channel_axis(shape)
    return all(n <= (_MOST_PLANES if i == axis else _MOST_BOARD_SIDE) for i, n in enumerate(shape))


def find_marker(shape: Shape, views: np.ndarray, alive: np.ndarray) -> int | None:
    """The first channel in which one cell stands out, walks, and is not the same for all agents.

    `views` [time, env, agent, size] are boards of this shape, and `alive` is [time, env, agent].
    """
    boards = _channels_last(views, shape)
    for channel, planes in enumerate(np.moveaxis(boards, -1, 0)):
        cells = planes.reshape(*alive.shape, -1)
        is_single = (cells == cells.max(-1, keepdims=True)).sum(-1) == 1
        places = np.stack(np.divmod(cells.argmax(-1), planes.shape[-1]))
        strides = np.abs(np.diff(places, axis=1)).max(0)[alive[1:] & alive[:-1]]
        walks = (strides == 1).sum() > max((strides > 1).sum(), len(strides) / 20)
        is_own = (places != places[..., :1]).any(0)[alive].mean() > 0.1 or alive.shape[-1] == 1
        if walks and is_own and is_single[alive].mean() > 0.99:
            return channel
    return None


def is_table(shape: Shape, low: np.ndarray, high: np.ndarray) -> bool:
    """Whether an array's rows or columns are different features, and not places in a picture.

    `low` and `high` [size] are the least and the greatest value that each entry took in play.
    """
    low, high = bounds = _channels_last(np.array([low, high], float), shape)
    side = min(low.shape[:2])
    if low.shape[-1] == 1 and side < _LEAST_GRID_SIDE:
        return True
    # In a rendered picture, a row may change only faintly, as under a shadow.
    are_pixels = np.isin(bounds, np.arange(256)).all() or np.abs(bounds).max() <= 1
    if side >= _LEAST_PICTURE_SIDE and are_pixels:
        return False
    spans = high.max((0, 1)) - low.min((0, 1))  # The cells of a channel share one scale.
    moves = (high - low) / np.where(spans > 0, spans, 1)
    of_lines = np.concatenate([moves.max(0), moves.max(1)])
    return bool(((of_lines > 0) & (of_lines < 1 / _MOST_SCALE_RATIO)).any())


def observation_fields(
    views: Mapping[Any, Space], state: Space | None, say: Callable[[str], None]
) -> dict[str, Any]:
    """What an `EnvSpec` says of the observations. `state` is None if it joins all the `views`."""
    sizes = tuple(view.size for view in views.values())
    first, *others = (view.input_shapes for view in views.values())
    is_image = len(first) == 1 and is_grid(first[0]) and all(own == first for own in others)
    obs_shape = first[0] if is_image else ()
    if not obs_shape:
        _warn_of_flattening(views, say)
    stacked = (len(views), *obs_shape) if obs_shape else ()
    state_shape = () if state else stacked
    if state and len(state.input_shapes) == 1:
        (shape,) = state.input_shapes
        is_row_for_each_agent = not obs_shape and shape[:-1] == (len(views),)
        if shape == stacked or (is_grid(shape) and not is_row_for_each_agent):
            state_shape = shape
    shapes = {"obs_shape": obs_shape, "state_shape": state_shape}
    return {"obs_sizes": sizes, "state_size": state.size if state else sum(sizes), **shapes}


def storage_of(*arrays: object) -> Storage:
    are_bytes = all(getattr(array, "dtype", None) == np.uint8 for array in arrays)
    return "uint8" if are_bytes else "float32"


def require_bytes(values: np.ndarray, what: str) -> None:
    """Refuse values that uint8 would round or wrap."""
    if values.dtype == np.uint8:
        return
    with np.errstate(invalid="ignore"):
        changed = values.astype(np.uint8) != values
    if changed.any():
        raise UsageError(
            f"{what} was uint8 throughout the trial, but now holds {values[changed][0]}. "
            "Return it in one type at every step."
        )


def _warn_of_flattening(views: Mapping[Any, Space], say: Callable[[str], None]) -> None:
    images = [
        (math.prod(shape), str(agent), shape)
        for agent, view in views.items()
        for shape in view.input_shapes
        if len(shape) > 1 and math.prod(shape) >= _LARGE_IMAGE
    ]
    if images:
        size, agent, shape = max(images, key=lambda image: image[0])
        say(
            f"The observation of {agent} holds an image of {Space('box', shape)}, which is "
            f"flattened into {size:,} inputs. An image keeps its shape if it has 2 or 3 axes, the "
            "same shape for all agents, and is an agent's whole observation."
        )
