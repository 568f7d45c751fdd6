"""Images and grids as networks are given them, and the small networks that read them."""

import math
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.spaces.images import channel_axis
from cora_jax.learning.moments import CLIP, Moments, safe_divide
from cora_jax.learning.networks.layers import ACTIVATIONS, dense

_CHANNELS = 16
_MOST_CELLS = 10
"""A longer side of an image is cut into this many patches."""
_REACH, _FAINT = 2, 0.1
_MOST_PIXELS_AT_ONCE = 2**24


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Images:
    """Images in the environment's own type, with the statistics that will normalise them.

    A network normalises only the minibatch at hand, so a rollout's uint8 pixels stay uint8.
    """

    pixels: Array
    """[..., size], flat. A sample may hold several images, as when a state stacks the agents'."""
    mean: Array
    """[..., channel]. It is empty, as is `scale`, if the images are not to be normalised."""
    scale: Array
    ids: Array
    """[..., size]: the agent's one-hot id. It may be empty."""
    shape: tuple[int, ...] = field(metadata={"static": True})
    """Of one image."""

    @classmethod
    def of(
        cls, pixels: Array, shape: tuple[int, ...], ids: Array, moments: Moments | None = None
    ) -> Self:
        """With no `moments` of the channels, the images keep their values."""
        statistics = (moments.mean, moments.scale) if moments else (jnp.zeros(0, jnp.float32),) * 2
        mean, scale = (jnp.broadcast_to(x, (*pixels.shape[:-1], len(x))) for x in statistics)
        return cls(pixels, mean, scale, ids, shape)

    def normalized(self) -> Array:
        """float32 [sample, image, *shape], with all leading axes joined."""
        samples = math.prod(self.pixels.shape[:-1])
        images = self.pixels.astype(jnp.float32).reshape(samples, -1, *self.shape)
        if not self.mean.shape[-1]:
            return images
        by_channel = [samples, 1, *(1 for _ in self.shape)]
        by_channel[2 + (channel_axis(self.shape) or 0)] = self.mean.shape[-1]
        mean, scale = self.mean.reshape(by_channel), self.scale.reshape(by_channel)
        return jnp.clip(safe_divide(images - mean, scale), -CLIP, CLIP)


Inputs: TypeAlias = Array | Images
"""What a network is given: vectors or entities' features [..., size], or images."""


def image_features(torso: nn.Module, images: Images) -> Array:
    """[..., size]: a feed-forward torso's features of each of a sample's images, then its id.

    A whole rollout is read a part at a time, so that it never stands in memory as float32.
    """

    def read(torso: nn.Module, _: None, part: Images) -> tuple[None, Array]:
        features = torso(part.normalized().reshape(-1, *part.shape))
        return None, features.reshape(*part.ids.shape[:-1], -1)

    length, least = len(images.pixels), images.pixels.size / _MOST_PIXELS_AT_ONCE
    if least <= 1 or images.pixels.ndim == 1:
        return jnp.concatenate([read(torso, None, images)[1], images.ids], -1)
    count = next((n for n in range(math.ceil(least), length) if length % n == 0), length)
    parts = jax.tree.map(lambda x: x.reshape(count, length // count, *x.shape[1:]), images)
    scan = nn.scan(read, variable_broadcast="params", split_rngs={"params": False})
    features = scan(torso, None, parts)[1].reshape(*images.ids.shape[:-1], -1)
    return jnp.concatenate([features, images.ids], -1)


def count_channels(shape: tuple[int, ...]) -> int:
    axis = channel_axis(shape)
    return 1 if axis is None else shape[axis]


def pixel_rows(x: Array, shape: tuple[int, ...]) -> Array:
    """The pixels of `x` [..., size], which holds images of this shape, as [..., pixel, channel]."""
    images = _channels_last(x.reshape(*x.shape[:-1], -1, *shape), shape)
    return images.reshape(*x.shape[:-1], -1, count_channels(shape)).astype(jnp.float32)


class Cnn(nn.Module):
    """Two convolutions and `layers` dense layers, from [batch, *image] to [batch, size].

    The first convolution encodes patches that do not overlap, which on a small grid are single
    cells. The second is 3 × 3. Both are written as matrix products, since XLA's convolutions
    take 5 to 15 times as long on a CPU inside a loop.
    """

    width: int
    layers: int = 1
    activation: str = "relu"

    @nn.compact
    def __call__(self, images: Array) -> Array:
        activate = ACTIVATIONS[self.activation]
        x = activate(dense(_CHANNELS)(_patches(_channels_last(images, images.shape[1:]))))
        x = activate(dense(_CHANNELS)(_windows(x))).reshape(len(x), -1)
        for _ in range(self.layers):
            x = activate(dense(self.width)(x))
        return x


class Board(nn.Module):
    """From a small grid [batch, *image] to features [batch, size] for dense layers.

    With a `marker`, they are the 5 × 5 cells around the agent and the means of all that lies
    beyond each of their edges, so what an agent learns in one place holds in every other. The
    whole grid follows, faintly, since it would drown them. Otherwise they are one convolution's.
    """

    marker: int | None = None

    @nn.compact
    def __call__(self, images: Array) -> Array:
        x = _channels_last(images, images.shape[1:])
        batch, height, width, _ = x.shape
        if self.marker is None:
            return nn.relu(dense(_CHANNELS // 2)(_windows(x))).reshape(batch, -1)
        cells = x[..., self.marker].reshape(batch, -1).argmax(-1)
        own = jax.nn.one_hot(cells, height * width).reshape(batch, height, width)
        rows, columns = (jnp.tensordot(own.sum(i), _bands(x.shape[3 - i]), 1) for i in (2, 1))
        around = jnp.concatenate([x, jnp.ones_like(x[..., :1])], -1)  # It is 0 beyond the grid.
        around = jnp.einsum("bih,bhwc->biwc", rows, around)
        around = jnp.einsum("bjw,biwc->bijc", columns, around)
        return jnp.concatenate([around.reshape(batch, -1), _FAINT * x.reshape(batch, -1)], -1)


def _bands(length: int) -> np.ndarray:
    """[own place, band, place]: the weights that average the places of each band along one axis."""
    offsets = np.arange(length) - np.arange(length)[:, None]
    bands = np.arange(-_REACH - 1, _REACH + 2)
    within = offsets.clip(bands[0], bands[-1])[:, None] == bands[:, None]
    return (within / np.maximum(within.sum(-1, keepdims=True), 1)).astype(np.float32)


def _channels_last(images: Array, shape: tuple[int, ...]) -> Array:
    """[..., *shape] -> [..., height, width, channel]."""
    axis = channel_axis(shape)
    return images[..., None] if axis is None else jnp.moveaxis(images, axis - 3, -1)


def _padded(x: Array, axis: int, before: int, after: int) -> Array:
    """With zeros on both sides of an axis. jax2onnx cannot export `jnp.pad` with a batch axis."""
    zeros = [
        jnp.zeros((*x.shape[:axis], n, *x.shape[axis + 1 :]), x.dtype) for n in (before, after)
    ]
    return jnp.concatenate([part for part in (zeros[0], x, zeros[1]) if part.size], axis)


def _patches(x: Array) -> Array:
    """[batch, height, width, channel] -> [batch, row, column, a patch's values]."""
    batch, height, width, channels = x.shape
    high, wide = -(-height // _MOST_CELLS), -(-width // _MOST_CELLS)
    x = _padded(_padded(x, 1, 0, -height % high), 2, 0, -width % wide)
    rows, columns = x.shape[1] // high, x.shape[2] // wide
    x = x.reshape(batch, rows, high, columns, wide * channels)
    return x.swapaxes(2, 3).reshape(batch, rows, columns, -1)


def _windows(x: Array) -> Array:
    """[batch, row, column, size] -> [batch, row, column, 9 · size]: each cell's 3 × 3 window."""
    _, rows, columns, _ = x.shape
    x = _padded(_padded(x, 1, 1, 1), 2, 1, 1)
    shifted = [x[:, i : i + rows, j : j + columns] for i in range(3) for j in range(3)]
    return jnp.concatenate(shifted, -1)
