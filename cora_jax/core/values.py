"""The Shapley value and related solution concepts. The empty coalition is worth 0.

Each takes the arguments of `allocate`, with `coalitions` from `value_coalitions`, and returns
credits [..., n]. They are exact on all coalitions, and unbiased estimates on a sampled set.
Agents that are not alive must add nothing to any coalition; they get 0.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from cora_jax.core.coalitions import Game, all_coalitions, checked_game, require_agents
from cora_jax.core.problem import product

_DEFAULT_SIZE = 254
_EVERY_SIZE = "a coalition of every size"

_Value = Callable[[Game], tuple[Array, Array]]
"""From a game to its credits, and whether its coalitions are enough to know them."""


def value_coalitions(key: Array, n: int, size: int | None = None) -> Array:
    """A set of coalitions, as bool [m, n], from which this module's values can be estimated.

    It holds all coalitions if `size` allows them, as the default does for up to 8 agents. Otherwise
    it holds the n singletons, their complements, and equally many random coalitions of each size
    between, at least one, for a total of about `size`.
    """
    require_agents(n)
    size = _DEFAULT_SIZE if size is None else size
    if size >= 2**n - 2 or n <= 3:
        return all_coalitions(n)
    sizes = np.repeat(np.arange(2, n - 1), max((size - 2 * n) // (n - 3), 1))
    ranks = jax.random.uniform(key, (len(sizes), n)).argsort().argsort()
    singletons = np.eye(n, dtype=bool)
    return jnp.concatenate([singletons, ~singletons, ranks < sizes[:, None]])


def shapley(
    coalition_advantages: ArrayLike,
    grand_advantage: ArrayLike,
    coalitions: ArrayLike,
    alive: ArrayLike | None = None,
) -> Array:
    """Each agent's marginal contribution, averaged over all orders of arrival:

        x_i = Σ_{C without i} |C|! (n - |C| - 1)! / n! · (v(C + i) - v(C)).

    Args:
        coalition_advantages: v(C), as [..., m].
        grand_advantage: v(N), as [...].
        coalitions: bool [m, n], from `value_coalitions`.
        alive: bool [..., n].

    Returns:
        The credits x, as [..., n].
    """
    game = checked_game(coalition_advantages, grand_advantage, coalitions, alive)
    return _credits(_shapley, game, _EVERY_SIZE)


def _shapley(game: Game) -> tuple[Array, Array]:
    n, size = _sizes(game)
    credits, is_known = _linear(game, 1 / size, 1 / (n - size))
    return _efficient(game, credits + game.grand[..., None] / n), is_known


def banzhaf(
    coalition_advantages: ArrayLike,
    grand_advantage: ArrayLike,
    coalitions: ArrayLike,
    alive: ArrayLike | None = None,
) -> Array:
    """Each agent's marginal contribution, averaged over all coalitions:

        x_i = 2^(1 - n) Σ_{C without i} (v(C + i) - v(C)).

    The credits need not sum to v(N).

    It takes and returns what `shapley` does.
    """
    game = checked_game(coalition_advantages, grand_advantage, coalitions, alive)
    return _credits(_banzhaf, game, _EVERY_SIZE)


def _banzhaf(game: Game) -> tuple[Array, Array]:
    n, size = _sizes(game)
    ways = gammaln(n + 1.0) - gammaln(size + 1) - gammaln(n - size + 1)
    weight = jnp.exp(ways - (n - 1) * np.log(2)).astype(size.dtype)
    credits, is_known = _linear(game, weight, weight)
    return jnp.where(game.alive, credits + game.grand[..., None] * 0.5 ** (n - 1), 0), is_known


def cis(
    coalition_advantages: ArrayLike,
    grand_advantage: ArrayLike,
    coalitions: ArrayLike,
    alive: ArrayLike | None = None,
) -> Array:
    """The centre of the imputation set: each agent's own worth, and an equal share of the rest.

        x_i = v({i}) + (v(N) - Σ_j v({j})) / n.

    It takes and returns what `shapley` does.
    """
    game = checked_game(coalition_advantages, grand_advantage, coalitions, alive)
    return _credits(_cis, game, "every singleton")


def _cis(game: Game) -> tuple[Array, Array]:
    n, size = _sizes(game)
    if n == 1:  # Its singleton is the grand coalition, which is not among the rows.
        return _efficient(game, game.grand[..., None]), jnp.array(True)
    alone = game.coalitions & (size == 1)[:, None]
    own = product(jnp.where(size == 1, game.worth, 0), (alone / alone.sum(0)).astype(size.dtype))
    return _efficient(game, own), alone.any(0).all()


def solidarity(
    coalition_advantages: ArrayLike,
    grand_advantage: ArrayLike,
    coalitions: ArrayLike,
    alive: ArrayLike | None = None,
) -> Array:
    """The Shapley value when each coalition's members pool their marginal contributions:

        x_i = Σ_{C with i} (|C| - 1)! (n - |C|)! / n! · mean_{j in C} (v(C) - v(C - j)).

    It also rewards agents that add nothing, but only living ones.

    It takes and returns what `shapley` does.
    """
    game = checked_game(coalition_advantages, grand_advantage, coalitions, alive)
    return _credits(_solidarity, game, _EVERY_SIZE)


def _solidarity(game: Game) -> tuple[Array, Array]:
    size = _sizes(game)[1]
    # It is the Shapley value of v(C) / (|C| + 1) on the proper coalitions, which the dead
    # leave unchanged if they are not counted in |C|.
    living = product(game.alive.astype(size.dtype), game.coalitions.T.astype(size.dtype))
    whole = living == game.alive.sum(-1, keepdims=True)
    pooled = game._replace(worth=jnp.where(whole, game.worth, game.worth / (living + 1)))
    return _shapley(pooled)


def _sizes(game: Game) -> tuple[int, Array]:
    """The number of agents, and the size [m] of each coalition."""
    return game.coalitions.shape[1], game.coalitions.sum(1).astype(game.worth.dtype)


def _linear(game: Game, inside: Array, outside: Array) -> tuple[Array, Array]:
    """Σ over sizes of the mean over that size's rows of v(C) · (inside if i in C, else -outside).

    The weights `inside` and `outside` are [m], and the result is [..., n]. Only proper, non-empty
    rows count. With it comes whether every size has a row.
    """
    n, size = _sizes(game)
    proper = (size > 0) & (size < n)
    peers = (size[:, None] == size).sum(1)
    weights = jnp.where(game.coalitions, inside[:, None], -outside[:, None]) / peers[:, None]
    complete = (size[:, None] == jnp.arange(1, n)).any(0).all()
    credits = product(jnp.where(proper, game.worth, 0), jnp.where(proper[:, None], weights, 0))
    return credits, complete


def _credits(value: _Value, game: Game, needed: str) -> Array:
    """A value's credits. Without the `needed` coalitions it raises, or under jit gives NaN."""
    credits, is_known = _jitted(value, game)
    if not isinstance(is_known, jax.core.Tracer) and not np.asarray(is_known):
        raise ValueError(f"coalitions must hold {needed}, as those of `value_coalitions` do.")
    return credits


@partial(jax.jit, static_argnums=0)
def _jitted(value: _Value, game: Game) -> tuple[Array, Array]:
    credits, is_known = value(game.on_device())
    return jnp.where(is_known, credits, jnp.nan), is_known


def _efficient(game: Game, credits: Array) -> Array:
    """Adds to `credits` [..., n] an equal share, among the living, of what is left of v(N)."""
    credits = jnp.where(game.alive, credits, 0)
    rest = (game.grand - credits.sum(-1)) / jnp.maximum(game.alive.sum(-1), 1)
    return jnp.where(game.alive, credits + rest[..., None], 0)
