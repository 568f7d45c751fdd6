"""The whole batch as one jaxopt BoxOSQP problem over x = (y, ε), of shape [n + 1, sample].

All samples share the constraint matrix, so one eigendecomposition solves every linear system.
They also share ρ; each adapts a weight on its own objective instead, which comes to the same.
This is the only file that touches jaxopt.
"""

import warnings
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from cora_jax.core.arrays import fold, product
from cora_jax.core.problem import Problem

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It announces that it is no longer maintained.
    from jaxopt import BoxOSQP
    from jaxopt.base import KKTSolution

_STEPS_PER_ROUND = 50
_MOST_ROUNDS = 200
_PRIMAL_TOLERANCE = 2e-4
_DUAL_TOLERANCE = 1.5e-3
_ROUNDING = 1e-6
_FIRST_REG = 2e-3
"""A smaller reg is approached in steps, until the answer stops moving."""
_SHRINK = 6
_SMALLEST_STAGE = 16


class _Matrix(NamedTuple):
    """The constraint matrix A, and a factorisation of AᵀA with ε eliminated."""

    rows: Array
    vectors: Array
    values: Array
    corner: Array

    @classmethod
    def of(cls, members: Array) -> Self:
        """Rows for the coalitions, then for Σ y = 0, then one for each agent to pin the dead."""
        (m, n), dtype = members.shape, members.dtype
        centred = members - members.mean(1, keepdims=True)
        on_y = jnp.concatenate([centred, jnp.full((1, n), n**-0.5), jnp.eye(n)], dtype=dtype)
        rows = jnp.concatenate([on_y, (jnp.arange(len(on_y)) < m)[:, None]], 1, dtype=dtype)
        gram = product(rows.T, rows)
        coupling = gram[:-1, -1:] / m
        values, vectors = jnp.linalg.eigh(gram[:-1, :-1] - m * coupling * coupling.T)
        vectors = jnp.concatenate([vectors, -product(coupling.T, vectors)])
        return cls(rows, vectors, values[:, None], _on_epsilon(n + 1, dtype) / m)

    def solve(self, curvature: Array, b: Array) -> Array:
        """x with (diag(curvature, ..., curvature, 0) + AᵀA) x = b, for each sample's curvature."""
        modes = product(self.vectors.T, b) / (self.values + curvature)
        return product(self.vectors, modes) + self.corner * b


class _Admm(BoxOSQP):
    """Takes its linear solver as its state. With ρ = 1 and AᵀA definite, it needs no σ."""

    def _solve_linear_system(
        self, params: Any, hessian: Any, cost: Array, rows: Any, rho: float, solve: Any
    ) -> tuple[Array, None]:
        x, z = params.primal
        return solve(rows.rmatvec(x, z - params.dual_eq) - cost), None


class _Samples(NamedTuple):
    """Arrays are [..., sample]."""

    low: Array
    high: Array
    wanted_reg: Array
    reg: Array
    x: Array
    z: Array
    dual: Array
    weight: Array
    agility: Array
    answer: Array
    done: Array


def solve(problem: Problem) -> tuple[Array, Array]:
    """y [agent, sample], and whether its residuals are within the tolerances."""
    excess, (n, size) = problem.excess, problem.alive.shape
    free, zero = jnp.where(problem.alive > 0, jnp.inf, problem.alive), 0 * excess[:1]
    low = jnp.concatenate([excess, zero, -free])
    high = jnp.concatenate([excess + jnp.inf, zero, free])
    x, z = jnp.zeros((n + 1, size), excess.dtype), jnp.zeros_like(low)
    reg, done = jnp.maximum(problem.reg, _FIRST_REG), excess.max(0) <= 0
    weight = jnp.minimum(10, 1 / reg)
    start = _Samples(low, high, problem.reg, reg, x, z, z, weight, 1 + zero[0], x[:-1], done)
    return _solve_from(_Matrix.of(problem.members), jnp.int32(0), start)


def _solve_from(matrix: _Matrix, rounds: Array, samples: _Samples) -> tuple[Array, Array]:
    """A few samples need ten times the usual iterations, so they go on in a smaller batch."""
    kept = len(samples.done) // _SHRINK
    kept *= kept >= _SMALLEST_STAGE
    rounds, samples = jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_ROUNDS) & ((~carry[1].done).sum() > kept),
        lambda carry: (carry[0] + 1, _round(matrix, carry[1])),
        (rounds, samples),
    )
    answers = jnp.where(samples.done, samples.answer, samples.x[:-1])
    if not kept:
        return answers, samples.done
    left = samples.done.argsort()[:kept]
    answer, done = _solve_from(matrix, rounds, jax.tree.map(lambda x: x[..., left], samples))
    return answers.at[:, left].set(answer), samples.done.at[left].set(done)


def _round(matrix: _Matrix, samples: _Samples) -> _Samples:
    """A sample keeps its first good answer, so that no other sample can change it."""
    on_epsilon, weight = _on_epsilon(len(samples.x), samples.x.dtype), samples.weight
    curvature, cost = 2 * samples.reg * weight, on_epsilon * weight
    solver = _Admm(matvec_Q=jnp.multiply, matvec_A=product, check_primal_dual_infeasability=False)
    hessian, rows = solver.matvec_Q((1 - on_epsilon) * curvature), solver.matvec_A(matrix.rows)
    box, linear_solver = (samples.low, samples.high), partial(matrix.solve, curvature)

    def step(_: Array, now: KKTSolution) -> KKTSolution:
        primal, dual, _ = solver._admm_step(now, hessian, cost, rows, box, 1.0, linear_solver)
        return KKTSolution(primal, dual, None)

    start = KKTSolution((samples.x, samples.z), samples.dual, None)
    (x, z), dual, _ = jax.lax.fori_loop(0, _STEPS_PER_ROUND, step, start)
    residuals = solver._compute_residuals(hessian, cost, rows, x, z, dual)
    primal_error, dual_error = (fold(jnp.maximum, jnp.abs(each)) for each in residuals)
    tolerance = jnp.maximum(_DUAL_TOLERANCE * curvature, _ROUNDING * weight)
    solved = (primal_error <= _PRIMAL_TOLERANCE) & (dual_error <= tolerance)
    still = fold(jnp.maximum, jnp.abs(x[:-1] - samples.answer)) <= _DUAL_TOLERANCE
    final = (samples.reg <= samples.wanted_reg) | (still & (samples.reg < _FIRST_REG))
    # OSQP's rule for ρ: keep the two residuals in proportion.
    change = jnp.sqrt((20 * dual_error / weight + 1e-9) / (primal_error + 1e-7))
    # Each change damps the next, since ADMM can cycle under a ρ that never settles.
    changes = (change > 2) | (change < 0.5)
    change = jnp.where(changes, jnp.clip(change, 0.2, 5) ** samples.agility, 1)
    new_weight = jnp.clip(weight * change, jnp.minimum(1, 0.1 / samples.reg), 100 / samples.reg)
    return samples._replace(
        reg=jnp.where(
            solved & ~final, jnp.maximum(samples.reg / 8, samples.wanted_reg), samples.reg
        ),
        x=x,
        z=z,
        dual=dual * new_weight / weight,
        weight=new_weight,
        agility=jnp.where(solved, 1, jnp.where(changes, 0.8, 1) * samples.agility),
        answer=jnp.where(solved & ~samples.done, x[:-1], samples.answer),
        done=samples.done | (solved & final),
    )


def _on_epsilon(size: int, dtype: Any) -> Array:
    return jnp.eye(size, dtype=dtype)[:, -1:]
