"""The allocation as the solvers see it, and arithmetic on arrays whose last axis is the batch.

A short sum is unrolled into operations on slices, which XLA fuses and vectorises; on a CPU its own
reductions over such axes are several times slower. A long sum is not unrolled, since the program to
compile would then grow in proportion to the team.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_MAX_UNROLLED = 33
"""The longest sum that is unrolled: a term for each of 32 agents, and one for ε."""


class Problem(NamedTuple):
    """A batch of quadratic programs, with the samples on the last axis:

        minimise ε + reg ‖y‖²  subject to  members · y + ε ≥ excess,  Σ_{i alive} y_i = 0.

    y is the credits' offset from the equal split. The last row is empty, with an excess of 0, and
    so says that ε ≥ 0.
    """

    members: Array
    """0/1 [row, agent]: a coalition in each row. With no rows, it stands for the `anchors`."""
    excess: Array
    """[row, sample]: each coalition's advantage less what the equal split gives it."""
    alive: Array
    """0/1 [agent, sample]."""
    reg: Array
    """[sample]."""

    def centred(self, y: Array) -> Array:
        """Projects `y` [..., agent, sample] onto the vectors that sum to 0 and give the dead 0."""
        mean = inner(jnp.moveaxis(y, -2, 0), self.alive) / jnp.maximum(total(self.alive), 1)
        return (y - mean[..., None, :]) * self.alive

    def shortfalls(self, y: Array) -> Array:
        """Returns excess - members · y, as [row, sample], for `y` [agent, sample]."""
        return self.excess - row_sums(self.members, y)


def row_sums(members: Array, y: Array) -> Array:
    """members · y, as [row, sample], for `Problem.members` and `y` [agent, sample]."""
    if len(members):
        return product(members, y)
    return jnp.concatenate([y, y.sum(0) - y, jnp.zeros_like(y[:1])])


def agent_sums(members: Array, x: Array) -> Array:
    """membersᵀ · x, as [agent, sample], for `x` [row, sample]."""
    if len(members):
        return product(members.T, x)
    alone, without = jnp.split(x[:-1], 2)
    return alone + without.sum(0) - without


def product(a: Array, b: Array) -> Array:
    """The matrix product of `a` [..., i, k] and `b` [k, j], as [..., i, j].

    It is computed in full precision, which recent GPUs do not use by default.
    """
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def total(x: Array) -> Array:
    """Σ_k x[k] for `x` [k, ...], as [...]."""
    if len(x) > _MAX_UNROLLED:
        return x.sum(0)
    return reduce(operator.add, x)


def inner(a: Array, b: Array) -> Array:
    """Σ_k a[k] · b[k] for `a` [k, ..., sample] and `b` [k, sample], as [..., sample]."""
    if len(a) > _MAX_UNROLLED:
        return fold(jnp.add, a * jnp.expand_dims(b, range(1, a.ndim - 1)))
    return reduce(operator.add, map(operator.mul, a, b))


def fold(combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """Reduces `x` [k, ...] to [...] by repeated halving, in about log₂ k calls of `combine`."""
    leftovers = []
    while len(x) > 1:
        half = len(x) // 2
        if len(x) % 2:
            leftovers.append(x[-1])
        x = combine(x[:half], x[half : 2 * half])
    return reduce(combine, leftovers, x[0])
