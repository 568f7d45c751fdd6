"""A batch of games: as a caller gives it, once checked, and as the solvers see it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cora_jax.core.arrays import inner, product, total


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


def checked_game(
    coalition_advantages: ArrayLike,
    grand_advantage: ArrayLike,
    coalitions: ArrayLike,
    alive: ArrayLike | None,
) -> Game:
    """Takes the arguments of `allocate`, and raises a `ValueError` if their shapes disagree."""
    worth, grand = jnp.asarray(coalition_advantages), jnp.asarray(grand_advantage)
    members = _indicators("coalitions", coalitions)
    if members.ndim != 2 or members.shape[1] == 0:
        raise ValueError(
            f"coalitions must be [m, n] with n ≥ 1, not {members.shape}. "
            "For a set of its own for each sample, use vmap."
        )
    m, n = members.shape
    if worth.shape != (*grand.shape, m):
        raise ValueError(
            f"coalition_advantages must be {(*grand.shape, m)} to match grand_advantage "
            f"{grand.shape} and coalitions {members.shape}, not {worth.shape}."
        )
    living = np.ones(n, bool) if alive is None else _indicators("alive", alive)
    if living.shape not in ((n,), (*grand.shape, n)):
        raise ValueError(
            f"alive must be {(*grand.shape, n)} to match grand_advantage {grand.shape} "
            f"and coalitions {members.shape}, not {living.shape}."
        )
    dtype = jnp.promote_types(jnp.result_type(worth, grand, 1.0), jnp.float32)
    alive = jnp.broadcast_to(living, (*grand.shape, n))
    return Game(worth.astype(dtype), grand.astype(dtype), jnp.asarray(members), alive)


def _indicators(name: str, values: ArrayLike) -> Array | np.ndarray:
    """Converts 0/1 `values` to bool, and refuses other numbers unless they are on a device."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)):
        return jnp.asarray(values).astype(bool)  # Looking at these would wait for the device.
    array = np.asarray(values)
    if not np.isin(array, (0, 1)).all():
        raise ValueError(f"{name} must hold only 0 and 1, with a column for each agent.")
    return array.astype(bool)


class Problem(NamedTuple):
    """A batch of quadratic programs, with the samples on the last axis:

        minimise ε + reg ‖y‖²  subject to  members · y + ε ≥ excess,  Σ_{i alive} y_i = 0.

    y is the credits' offset from the equal split. The last row is empty, with an excess of 0, and
    so says that ε ≥ 0.
    """

    members: Array
    """0/1 [row, agent]: a coalition in each row."""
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
        return self.excess - product(self.members, y)
