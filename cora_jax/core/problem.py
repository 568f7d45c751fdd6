"""The allocation as the solvers see it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cora_jax.core.arrays import inner, product, total


class Problem(NamedTuple):
    """min ε + reg ‖y‖² subject to members · y + ε ≥ excess, for y that sums to 0 over the living.

    y is the credits' offset from the equal split. The last row is empty, with an excess of 0.
    """

    members: Array
    """0/1 [row, agent]."""
    excess: Array
    """[row, sample]."""
    alive: Array
    """0/1 [agent, sample]."""
    reg: Array
    """[sample]."""

    def centred(self, y: Array) -> Array:
        """The nearest [..., agent, sample] that is 0 for the dead and sums to 0."""
        mean = inner(jnp.moveaxis(y, -2, 0), self.alive) / jnp.maximum(total(self.alive), 1)
        return (y - mean[..., None, :]) * self.alive

    def shortfalls(self, y: Array) -> Array:
        return self.excess - product(self.members, y)
