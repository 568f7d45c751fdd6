"""Sets of coalitions, and games on them.

A set is bool [m, n]. The rows of those that are made here are distinct, non-empty and proper.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_MAX_DEFAULT_SIZE = 127
_MAX_AGENTS_TO_ENUMERATE = 20
_CODE_BITS = 30


def all_coalitions(n: int) -> Array:
    """All the non-empty, proper coalitions of n agents, as bool [2^n - 2, n]."""
    require_agents(n)
    if n > _MAX_AGENTS_TO_ENUMERATE:
        raise ValueError(f"{n} agents form too many coalitions to list; sample some instead.")
    return jnp.asarray(_bits(np.arange(1, 2**n - 1), n))


def sample_coalitions(key: Array, n: int, size: int | None = None) -> Array:
    """Draws coalitions uniformly without replacement, as bool [size, n].

    The default `size` is the paper's 2^(n-1) - 1, but at most 127.
    """
    require_agents(n)
    size = min(2 ** (n - 1) - 1, _MAX_DEFAULT_SIZE) if size is None else size
    return _completed(key, np.zeros((0, n), bool), size)


def anchored_coalitions(key: Array, n: int, size: int | None = None) -> Array:
    """The singletons and their complements, then uniform draws up to `size`, if it is given.

    The result is bool [size, n]. With these rows in the set, coalition advantages of 0 give exactly
    the equal split.
    """
    fixed = anchors(n)
    return _completed(key, fixed, len(fixed) if size is None else size)


def anchors(n: int) -> np.ndarray:
    """The singletons, then their complements, as bool [min(2n, 2^n - 2), n]."""
    require_agents(n)
    singletons = np.eye(n, dtype=bool)
    return np.concatenate([singletons, ~singletons])[: 2**n - 2]


def require_agents(n: int) -> None:
    """Raises a `ValueError` for an empty team."""
    if n < 1:
        raise ValueError(f"There must be at least 1 agent, not {n}.")


def _completed(key: Array, fixed: np.ndarray, size: int) -> Array:
    """Fills the rows `fixed` [k, n] up to [size, n] with other coalitions, drawn uniformly."""
    n = fixed.shape[1]
    if not len(fixed) <= size <= 2**n - 2:
        raise ValueError(f"For {n} agents, size must lie between {len(fixed)} and {2**n - 2}.")
    wanted = size - len(fixed)
    if wanted == 0:
        return jnp.asarray(fixed)
    # Rows are told apart by a code of the first agents' bits; any others toss a coin.
    bits = min(n, _CODE_BITS)
    code_key, coin_key = jax.random.split(key)
    excluded = np.unique([0, 2**bits - 1, *fixed[:, :bits] @ (1 << np.arange(bits))])
    if 2**bits <= 8 * (size + 2):
        allowed = np.setdiff1d(np.arange(2**bits), excluded)
        codes = jnp.asarray(allowed)[jax.random.uniform(code_key, allowed.shape).argsort()[:wanted]]
    else:
        codes = _distinct_codes(code_key, excluded, wanted, 2**bits)
    coins = jax.random.bernoulli(coin_key, shape=(wanted, n - bits))
    return jnp.concatenate([fixed, jnp.concatenate([_bits(codes, bits), coins], axis=1)])


def _distinct_codes(key: Array, excluded: np.ndarray, wanted: int, limit: int) -> Array:
    """Draws distinct integers [wanted] below `limit`, none of them `excluded`.

    It redraws repeats until none is left, which is quick since at most an eighth is ever taken.
    """

    def repeats(codes: Array) -> Array:
        everything = jnp.concatenate([jnp.asarray(excluded, jnp.int32), codes])
        order = everything.argsort(stable=True)
        seen_before = jnp.diff(everything[order], prepend=-1) == 0
        return jnp.zeros_like(seen_before).at[order].set(seen_before)[len(excluded) :]

    def redraw(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, draw_key = jax.random.split(carry[0])
        drawn = jax.random.randint(draw_key, (wanted,), 0, limit, jnp.int32)
        codes = jnp.where(carry[2], drawn, carry[1])
        return key, codes, repeats(codes)

    start = (key, jnp.zeros(wanted, jnp.int32), jnp.ones(wanted, bool))
    return jax.lax.while_loop(lambda carry: carry[2].any(), redraw, start)[1]


def _bits(codes: Array | np.ndarray, count: int) -> Array | np.ndarray:
    """The lowest bits of the integers `codes` [k], as bool [k, count]."""
    return (codes[:, None] >> np.arange(count)) & 1 == 1


class Game(NamedTuple):
    """A batch of games of n agents, which share m coalitions."""

    worth: Array
    """[..., m]: the advantage A_C of each coalition."""
    grand: Array
    """[...]: the advantage A_N of the grand coalition."""
    coalitions: Array
    """bool [m, n]."""
    alive: Array
    """bool [..., n]."""

    def on_device(self) -> Self:
        """As JAX's arrays, with one type of float, and `alive` for each sample."""
        worth, grand, members, alive = map(jnp.asarray, self)
        dtype = jnp.promote_types(jnp.result_type(worth, grand, 1.0), jnp.float32)
        alive = jnp.broadcast_to(alive, (*grand.shape, alive.shape[-1]))
        return type(self)(worth.astype(dtype), grand.astype(dtype), members, alive)


def checked_game(
    coalition_advantages: ArrayLike,
    grand_advantage: ArrayLike,
    coalitions: ArrayLike,
    alive: ArrayLike | None,
) -> Game:
    """Takes the arguments of `allocate`, and raises a `ValueError` if their shapes disagree.

    What came from the host stays there, since a jitted function moves it far sooner than `jnp`.
    """
    worth, grand = _as_array(coalition_advantages), _as_array(grand_advantage)
    members, batch = _indicators("coalitions", coalitions), getattr(grand, "shape", ())
    if members.ndim != 2 or members.shape[1] == 0:
        raise ValueError(
            f"coalitions must be [m, n] with n ≥ 1, not {members.shape}. "
            "For a set of its own for each sample, use vmap."
        )
    m, n = members.shape
    if np.shape(worth) != (*batch, m):
        raise ValueError(
            f"coalition_advantages must be {(*batch, m)} to match grand_advantage "
            f"{batch} and coalitions {members.shape}, not {np.shape(worth)}."
        )
    living: Any = np.ones(n, bool) if alive is None else _indicators("alive", alive)
    if living.shape not in ((n,), (*batch, n)):
        raise ValueError(
            f"alive must be {(*batch, n)} to match grand_advantage {batch} "
            f"and coalitions {members.shape}, not {living.shape}."
        )
    return Game(worth, grand, members, living)


def _as_array(values: Any) -> Any:
    """A Python number stays one, so that it takes the type of the arrays beside it."""
    if isinstance(values, (np.ndarray, jax.Array, float, int)):
        return values
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))
    return jnp.asarray(values) if on_device else np.asarray(values)


def _indicators(name: str, values: ArrayLike) -> Any:
    """Converts 0/1 `values` to bool, and refuses other numbers unless they are on a device."""
    if isinstance(array := _as_array(values), jax.Array):  # Looking would wait for the device.
        return array if array.dtype == bool else array.astype(bool)
    flags = np.asarray(array, bool)
    if flags is not array and (flags != array).any():
        raise ValueError(f"{name} must hold only 0 and 1, with a column for each agent.")
    return flags
