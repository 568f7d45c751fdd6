"""The whole batch as one jaxopt BoxOSQP problem over x = (y, ε), of shape [n + 1, sample].

ADMM shows early which rows bind, and then takes thousands of iterations over the last digits. So,
like OSQP itself, it stops and polishes: see `active_set.solve`.

All samples share the constraint matrix, ρ and the curvature, so one inverse solves every linear
system; a sample's reg sets its price of ε instead. This is the only file that touches jaxopt.
"""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cora_jax.core import active_set
from cora_jax.core.problem import Problem, product

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It announces that it is no longer maintained.
    from jaxopt import BoxOSQP
    from jaxopt.base import KKTSolution

_STEPS = 40
_CURVATURE = 2.0
_LEAST_REG = 0.1
"""ADMM is slow on a nearly linear program, and a smaller reg seldom changes which rows bind."""

_LinearMap = Callable[[Array], Array]


class _Admm(BoxOSQP):
    """A BoxOSQP that is given its linear solver. With ρ = 1 and AᵀA definite, it needs no σ."""

    def _solve_linear_system(
        self,
        params: KKTSolution,
        hessian: _LinearMap,
        cost: Array,
        rows: _LinearMap,
        rho: float,
        solve: _LinearMap,
    ) -> tuple[Array, None]:
        return solve(params.primal[1] - params.dual_eq), None


def solve(problem: Problem) -> tuple[Array, Array]:
    """Returns the minimiser y [agent, sample], and whether it is optimal, as bool [sample]."""
    return active_set.solve(problem, guess=multipliers(problem))


def multipliers(problem: Problem) -> Array:
    """ADMM's estimates of the multipliers [row, sample], which are 0 where a row is slack.

    They are correct only up to a positive factor for each sample.
    """
    excess, (n, size) = problem.excess, problem.alive.shape
    free, zero = jnp.where(problem.alive > 0, jnp.inf, problem.alive), jnp.zeros_like(excess[:1])
    low = jnp.concatenate([excess, zero, -free])
    high = jnp.concatenate([jnp.full_like(excess, jnp.inf), zero, free])

    matrix, on_epsilon = _constraints(problem.members), jnp.eye(n + 1, dtype=low.dtype)[-1]
    curvature = _CURVATURE * (1 - on_epsilon)
    cost = on_epsilon[:, None] * _CURVATURE / (2 * jnp.maximum(problem.reg, _LEAST_REG))
    inverse = _inverse(jnp.diag(curvature) + product(matrix.T, matrix))
    gain, drift = product(inverse, matrix.T), product(inverse, cost)

    solver = _Admm(matvec_Q=jnp.multiply, matvec_A=product, check_primal_dual_infeasability=False)
    hessian, rows = solver.matvec_Q(curvature[:, None]), solver.matvec_A(matrix)

    def step(_: Array, now: KKTSolution) -> KKTSolution:
        primal, dual, _ = solver._admm_step(
            now, hessian, cost, rows, (low, high), 1.0, lambda rhs: product(gain, rhs) - drift
        )
        return KKTSolution(primal, dual, None)

    x, z = jnp.zeros((n + 1, size), low.dtype), jnp.zeros_like(low)
    (_, z), dual, _ = jax.lax.fori_loop(0, _STEPS, step, KKTSolution((x, z), z, None))
    return jnp.where(z <= low, -dual, 0)[: len(excess)]


def _inverse(matrix: Array) -> Array:
    """The inverse of a symmetric positive definite matrix [k, k].

    On a GPU `jnp.linalg.inv` calls cuSOLVER, which a CUDA graph cannot hold. So an accelerator
    uses Gauss-Jordan elimination, which needs no pivoting for such a matrix.
    """
    if jax.default_backend() == "cpu":
        return jnp.linalg.inv(matrix)
    size = len(matrix)

    def eliminate(column: Array, augmented: Array) -> Array:
        pivot_row = augmented[column] / augmented[column, column]
        reduced = augmented - augmented[:, column, None] * pivot_row
        return jnp.where(jnp.arange(size)[:, None] == column, pivot_row, reduced)

    augmented = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return jax.lax.fori_loop(0, size, eliminate, augmented)[:, size:]


def _constraints(members: Array) -> Array:
    """The constraint matrix [m + 1 + n, n + 1] for the coalitions `members` [m, n].

    Its rows are the coalitions, then Σ y = 0, then one for each agent, which holds the dead at 0.
    """
    (m, n), dtype = members.shape, members.dtype
    centred = members - members.mean(1, keepdims=True)
    on_y = jnp.concatenate([centred, jnp.full((1, n), n**-0.5), jnp.eye(n)], dtype=dtype)
    return jnp.concatenate([on_y, (jnp.arange(len(on_y)) < m)[:, None]], 1, dtype=dtype)
