"""Means and variances: over the living agents of a batch, and running over a whole run."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from cora_jax.learning import Scalar

CLIP = 10.0
"""The most standard deviations that a network's input may be from its mean."""
_MIN_VARIANCE = 1e-6
_ROUNDING = 1e-5


def masked_mean(x: Array, mask: Array) -> Array:
    """The mean of `x` where `mask` holds; 0 where it never does."""
    mask = jnp.broadcast_to(mask, x.shape)
    return jnp.where(mask, x, 0).sum() / jnp.maximum(mask.sum(), 1)


def safe_divide(x: Scalar, scale: Array) -> Array:
    """x / scale, and 0 where the scale is 0. Adding a small constant would depend on the units."""
    return x * jnp.where(scale == 0, 0, 1 / scale)


def centred(x: Array, mask: Array) -> Array:
    """x - mean over all entries where `mask` holds, which broadcasts. Others become 0."""
    return jnp.where(mask, x - masked_mean(x, mask), 0)


def masked_variance(x: Array, mask: Array) -> Array:
    return masked_mean(centred(x, mask) ** 2, mask)


class Moments(NamedTuple):
    """The running mean and variance of arrays of one shape. It starts at mean 0 and variance 1."""

    seen: Array
    """The count of samples."""
    mean: Array
    variance: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...] = ()) -> Self:
        zeros = jnp.zeros(shape, jnp.float32)
        return cls(zeros, zeros, zeros + 1)

    @property
    def scale(self) -> Array:
        """The standard deviation, kept above a small constant."""
        return jnp.sqrt(self.variance + _MIN_VARIANCE)

    def update(self, x: Array, mask: Array | bool = True) -> Self:
        """Merge in `x` [..., *shape] where `mask` holds (Chan's parallel formula)."""
        axes = tuple(range(x.ndim - self.mean.ndim))
        weight = jnp.asarray(mask, jnp.float32)
        weight = jnp.broadcast_to(weight, x.shape[: len(axes)] + weight.shape[len(axes) :])
        weight = jnp.expand_dims(weight, range(weight.ndim, x.ndim))
        seen = weight.sum(axes)
        shift = (weight * (x - self.mean)).sum(axes) / jnp.maximum(seen, 1)
        variance = (weight * (x - self.mean - shift) ** 2).sum(axes) / jnp.maximum(seen, 1)
        share = seen / jnp.maximum(self.seen + seen, 1)
        return type(self)(
            self.seen + seen,
            self.mean + share * shift,
            (1 - share) * (self.variance + share * shift**2) + share * variance,
        )

    def normalize(self, x: Array) -> Array:
        """(x - mean) / scale, for `x` [..., *shape]."""
        return (x - self.mean) / self.scale

    def denormalize(self, x: Array) -> Array:
        """x · scale + mean, for `x` [..., *shape]."""
        return x * self.scale + self.mean

    def normalize_input(self, x: Array) -> Array:
        """`normalize`, clipped, since a feature that is rarely on would swamp a network."""
        return jnp.clip(self.normalize(x), -CLIP, CLIP)


class UnitFreeMoments(Moments):
    """Moments with no smallest scale. What has not varied beyond rounding normalises to 0."""

    __slots__ = ()

    @property
    def scale(self) -> Array:
        deviation = jnp.sqrt(self.variance)
        return jnp.where((self.seen == 0) | (deviation <= _ROUNDING * abs(self.mean)), 0, deviation)

    def normalize(self, x: Array) -> Array:
        return safe_divide(x - self.mean, self.scale)


def empty_moments(shape: tuple[int, ...], unit_free: bool) -> Moments:
    """Of the kind that the setting `unit_free` asks for."""
    return (UnitFreeMoments if unit_free else Moments).empty(shape)
