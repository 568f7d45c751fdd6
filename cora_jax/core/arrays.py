"""Products and reductions over a short first axis, for arrays whose last axis is the batch.

Written out as operations on slices, they fuse and vectorise; on a CPU, XLA's own reductions over
such axes are several times slower.
"""

import operator
from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array


def product(a: Array, b: Array) -> Array:
    """A matrix product in full precision, which recent GPUs do not give by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def total(x: Array) -> Array:
    return reduce(operator.add, x)


def inner(a: Array, b: Array) -> Array:
    """Σ_i a[i] · b[i]."""
    return reduce(operator.add, map(operator.mul, a, b))


def fold(combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """A reduction in log(len(x)) operations."""
    spare = []
    while len(x) > 1:
        half = len(x) // 2
        if len(x) % 2:
            spare.append(x[-1])
        x = combine(x[:half], x[half : 2 * half])
    return reduce(combine, spare, x[0])
