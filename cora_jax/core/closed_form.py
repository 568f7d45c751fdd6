"""The allocation in closed form, where the coalitions are the singletons and their complements.

Those rows only bound each offset: low_i - ε ≤ y_i ≤ high_i + ε. For a given ε, the best offsets
are y_i = clip(τ, low_i - ε, high_i + ε), with τ such that they sum to 0. The least ε that allows
any is optimal unless 2 reg Σ_i |y_i - τ| > 1, which is what raising ε would save. Only a large
`reg` does that, and then ε is found by bisection.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cora_jax.core.problem import Problem, product, total

_MOST_KNOTS, _HALVINGS = 64, 64


class _Search(NamedTuple):
    """A bisection for ε. Arrays are [..., sample]."""

    steps: Array
    below: Array
    above: Array
    offsets: Array
    """The best at ε = `above`."""


def solve(problem: Problem) -> tuple[Array, Array]:
    """The offsets [agent, sample], and that they are optimal. The largest excess is at most 1.

    The problem's rows must be `coalitions.anchors`.
    """
    alive, n = problem.alive, len(problem.alive)
    if n == 1:
        return jnp.zeros_like(alive), jnp.ones(alive.shape[1], bool)
    # No offset needs to exceed n, and bounds far beyond it would cost precision.
    excess = jnp.maximum(problem.excess, -2.0 * n)
    of_complements = excess[1::-1] if n == 2 else excess[n : 2 * n]
    low, high = excess[:n] * alive, -of_complements * alive
    living = jnp.maximum(total(alive), 1)
    widest_gap = jnp.maximum(((low - high) / 2).max(0), 0)
    least = jnp.maximum(widest_gap, jnp.maximum(total(low), -total(high)) / living)

    def narrow(search: _Search) -> _Search:
        """The first step tries the least ε, which closes the bracket if it is optimal."""
        epsilon = jnp.where(search.steps == 0, search.below, (search.below + search.above) / 2)
        lower, upper = low - epsilon * alive, high + epsilon * alive
        level = _level(lower, upper)
        offsets = jnp.clip(level, lower, upper)
        too_small = 2 * problem.reg * total(jnp.abs(offsets - level) * alive) > 1
        return _Search(
            search.steps + 1,
            jnp.where(too_small, epsilon, search.below),
            jnp.where(too_small, search.above, epsilon),
            jnp.where(too_small, search.offsets, offsets),
        )

    def unfinished(search: _Search) -> Array:
        most = jnp.finfo(low.dtype).nmant + 3
        return (search.above > search.below).any() & (search.steps < most)

    # At ε = 1 the equal split is allowed, so that is where the search stands at first.
    start = _Search(jnp.int32(0), least, jnp.ones_like(least), jnp.zeros_like(alive))
    return jax.lax.while_loop(unfinished, narrow, start).offsets, jnp.ones(least.shape, bool)


def _level(lower: Array, upper: Array) -> Array:
    """τ [sample] with Σ_i clip(τ, lower_i, upper_i) = 0, for bounds [agent, sample].

    The sum is linear between the bounds, so τ lies on a line between two of them. Trying them
    all takes n² steps, so in a large team a bisection finds that line.
    """
    knots = jnp.concatenate([lower, upper])

    def sum_at(level: Array) -> Array:
        return product(jnp.ones((1, len(lower)), lower.dtype), jnp.clip(level, lower, upper))[0]

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        is_short = sum_at(middle) < 0
        return jnp.where(is_short, middle, bracket[0]), jnp.where(is_short, bracket[1], middle)

    if len(knots) > _MOST_KNOTS:
        left, right = jax.lax.fori_loop(0, _HALVINGS, halve, (lower.min(0), upper.max(0)))
    else:
        # A loop of matrix products, since XLA fuses the same sums into something far slower.
        sums = jax.lax.map(sum_at, knots)
        left = jnp.maximum(jnp.where(sums <= 0, knots, -jnp.inf).max(0), lower.min(0))
        right = jnp.minimum(jnp.where(sums >= 0, knots, jnp.inf).min(0), upper.max(0))
    at_left, at_right = sum_at(left), sum_at(right)
    rise = at_right - at_left
    return left + jnp.where(rise > 0, jnp.clip(-at_left / rise, 0, 1), 0) * (right - left)
