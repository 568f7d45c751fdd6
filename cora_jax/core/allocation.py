"""The regularised least ε-core."""

import math
from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cora_jax.core.coalitions import Game, anchors, checked_game
from cora_jax.core.problem import Problem, agent_sums, row_sums

Solver = Literal["auto", "osqp", "active_set"]

_MAX_AGENTS_FOR_ACTIVE_SET = 32
_FAR_BELOW = 100
"""A coalition this many times the game's scale below 0 has been switched off, in effect."""


class Allocation(NamedTuple):
    """The result of `allocate`, for a batch of games of n agents."""

    credits: Array
    """[..., n]: they sum to the grand advantage."""
    epsilon: Array
    """[...]: the most by which a coalition's credits fall short of its advantage; at least 0."""
    converged: Array
    """bool [...]: whether the credits are optimal to the solver's tolerance."""


def allocate(
    coalition_advantages: ArrayLike,
    grand_advantage: ArrayLike,
    coalitions: ArrayLike,
    reg: ArrayLike = 1e-2,
    alive: ArrayLike | None = None,
    solver: Solver = "auto",
) -> Allocation:
    """Split each grand advantage A_N into credits x, one for each agent:

        minimise ε + reg · Σ_i (x_i - A_N / n)²
        subject to Σ_i x_i = A_N,  Σ_{i in C} x_i ≥ A_C - ε for each coalition C,  ε ≥ 0.

    Args:
        coalition_advantages: [..., m]. -inf switches a coalition off for that sample.
        grand_advantage: [...].
        coalitions: 0/1 or bool [m, n], shared by the batch.
        reg: a scalar of at least 0, in units of 1 / advantage. It may be traced. At 0, the result
            is the least-core point nearest to an additive fit of the coalitions' advantages.
        alive: bool [..., n]. The others get 0, and n counts the living.
        solver: `auto` is `osqp`, except on a CPU for up to 32 agents: see `choose_solver`.

    No gradient flows through the result. Any other infinity or NaN gives NaN, for its sample alone.
    """
    game = checked_game(coalition_advantages, grand_advantage, coalitions, alive)
    if not isinstance(reg, float) and np.ndim(reg) != 0:
        raise ValueError(f"reg must be a scalar, not of shape {np.shape(reg)}.")
    if not isinstance(reg, jax.Array) and not 0 <= reg < math.inf:  # type: ignore[operator]
        raise ValueError(f"reg must be finite and at least 0, not {reg}.")
    chosen = choose_solver(solver, game.coalitions.shape[1], anchors_only=_are_anchors(coalitions))
    return _allocate(game, reg, chosen)


def allocate_on_anchors(worth: Array, grand: Array, reg: ArrayLike, alive: Array) -> Allocation:
    """`allocate` on `anchors(n)` for n > 2, without listing them: its memory is linear in n."""
    game = Game(worth, grand, jnp.zeros((0, alive.shape[-1]), bool), alive)
    return _allocate(game, reg, "closed_form")


def choose_solver(
    solver: Solver, num_agents: int, platform: str | None = None, anchors_only: bool = False
) -> Literal["osqp", "active_set", "closed_form"]:
    """The solver that `allocate` runs on a platform, which defaults to `jax.default_backend()`.

    `auto` is jaxopt's box-QP, `osqp`, on an accelerator. On a CPU it is whichever is faster:
    for up to 32 agents `active_set`, or `closed_form` if the coalitions are known to be just the
    singletons and their complements; and `osqp` for more agents.
    """
    if solver not in get_args(Solver):
        raise ValueError(f"solver must be 'auto', 'osqp' or 'active_set', not {solver!r}.")
    if solver != "auto":
        return solver
    if platform is None:
        platform = jax.default_backend()
    if platform == "cpu" and num_agents <= _MAX_AGENTS_FOR_ACTIVE_SET:
        return "closed_form" if anchors_only else "active_set"
    return "osqp"


def _are_anchors(coalitions: ArrayLike) -> bool:
    """Only a NumPy array is looked at: any other may be traced, or make us wait for a device."""
    if not isinstance(coalitions, np.ndarray) or len(coalitions) > 2 * coalitions.shape[1]:
        return False
    return np.array_equal(coalitions, anchors(coalitions.shape[1]))


@partial(jax.jit, static_argnames="solver")
def _allocate(game: Game, reg: Any, solver: str) -> Allocation:
    """Solves checked games. Inside, the batch is flattened and moved to the last axis."""
    game = jax.lax.stop_gradient(game.on_device())
    shape, dtype = game.grand.shape, game.worth.dtype
    reg = jax.lax.stop_gradient(jnp.asarray(reg, dtype))
    m, n = game.worth.shape[-1], game.alive.shape[-1]
    size = math.prod(shape)
    if size == 0:
        return Allocation(game.alive.astype(dtype), game.grand, game.grand.astype(bool))
    # An empty coalition stands for ε ≥ 0.
    is_listed = len(game.coalitions) == m
    members = jnp.pad(game.coalitions, ((0, int(is_listed)), (0, 0))).astype(dtype)
    worth = jnp.pad(game.worth.reshape(size, m).T, ((0, 1), (0, 0)))
    alive, grand = game.alive.reshape(size, n).T.astype(dtype), game.grand.reshape(size)

    living, sizes = alive.sum(0), row_sums(members, alive)
    equal = jnp.where(living > 0, grand / living, 0)
    counts = (sizes > 0) & (sizes < living)
    excess = jnp.where(counts, worth - sizes * equal, 0)
    finite = (excess < jnp.inf).all(0) & jnp.isfinite(equal) & (reg >= 0) & (reg < jnp.inf)
    problem = Problem(members, jnp.where(finite, excess, 0), alive, jnp.broadcast_to(reg, size))

    def fit(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest = problem._replace(excess=problem.shortfalls(carry[1]))
        return jnp.array(False), _additive_fit(rest, _rows_to_fit(worth, grand, counts))

    # A loop that runs at most once, since under vmap a `cond` would run both branches. The body
    # reads its carry, which is 0, or XLA would move it out of the loop.
    origin = jax.lax.while_loop(lambda x: x[0], fit, (reg == 0, jnp.zeros_like(alive)))[1]
    shifted = problem._replace(excess=jnp.where(counts, problem.shortfalls(origin), 0))
    offsets, converged = _solve_at_unit_scale(shifted, solver)
    offsets = problem.centred(origin + offsets)
    credits = jnp.where(alive > 0, equal + offsets, 0)
    epsilon = jnp.where(counts, problem.shortfalls(offsets), 0).max(0)
    return Allocation(
        jnp.where(finite, credits, jnp.nan).T.reshape(*shape, n),
        jnp.where(finite, epsilon, jnp.nan).reshape(shape),
        (converged & finite).reshape(shape),
    )


def _rows_to_fit(worth: Array, grand: Array, counts: Array) -> Array:
    """Which rows [row, sample] the additive fit uses, of those where `counts` holds.

    A row far below the rest would pull the fit so far that rounding would hide the others.
    """
    best = jnp.where(counts, worth, -jnp.inf).max(0)
    # If even the best row is far below 0, all of them may be switched off.
    scale = _positive(jnp.maximum(jnp.abs(grand), jnp.abs(jnp.maximum(best, -1))))
    return counts & (worth / _FAR_BELOW >= -scale)


def _additive_fit(problem: Problem, rows: Array) -> Array:
    """Offsets y [agent, sample] that fit members · y ≈ excess on the `rows` [row, sample].

    It takes one exact line search of least squares, which is the whole fit if the set of
    coalitions is symmetric in the agents.
    """
    excess = jnp.where(rows, problem.excess, 0)
    scale = _positive(jnp.abs(excess).max(0))
    excess, sizes = excess / scale, rows * row_sums(problem.members, problem.alive)
    # What mere size explains would favour the agents that a sampled set happens to leave out.
    # With fewer rows than agents, the two cannot be told apart.
    sizes *= (sizes > 0).sum(0) >= problem.alive.sum(0)
    excess -= sizes * (sizes * excess).sum(0) / _positive((sizes**2).sum(0))
    direction = problem.centred(agent_sums(problem.members, excess))
    curvature = (rows * row_sums(problem.members, direction) ** 2).sum(0)
    step = jnp.where(curvature > 1e-8, (direction**2).sum(0) / curvature, 0)
    return scale * step * direction


def _solve_at_unit_scale(problem: Problem, solver: str) -> tuple[Array, Array]:
    """Returns y [agent, sample] and bool [sample]. The solver sees a largest excess of 1."""
    if solver == "osqp":
        from cora_jax.core.osqp import solve
    elif solver == "closed_form":
        from cora_jax.core.closed_form import solve
    else:
        from cora_jax.core.active_set import solve

    scale = problem.excess.max(0)  # 0 where the equal split is in the core.
    # Rows this slack never bind; the bound only keeps them finite.
    excess = jnp.maximum(problem.excess / _positive(scale), -1e6)
    problem = problem._replace(excess=excess, reg=problem.reg * scale)
    offsets, converged = solve(problem)
    # A solver that was cut short may be doing worse than the equal split, whose cost is 1.
    cost = problem.shortfalls(offsets).max(0) + problem.reg * (offsets**2).sum(0)
    return jnp.where(converged | (cost < 1), offsets, 0) * scale, converged | (scale == 0)


def _positive(x: Array) -> Array:
    """Replaces the entries that are too small to divide by with 1."""
    return jnp.where(x >= jnp.finfo(x.dtype).tiny, x, 1)
