"""Goldfarb and Idnani's dual active-set method, with rank-one updates, on many samples at once.

It solves min ½‖y‖² + price · ε with price = 1 / (2 reg), over points x = (y, ε). A basis of n + 1
vectors stands in for their factorisation. Each slot is either free or holds an active row:

- free vectors keep all active rows tight, and their y parts are orthonormal;
- a row's vector raises that row by 1, keeps the others tight, and is orthogonal to the free ones.

The basis does not depend on the price, so a nearly linear program is no worse conditioned.
"""

from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from cora_jax.core.problem import Problem, fold, inner, total

TILE = 128
"""How many samples a CPU solves together."""
_STEPS_PER_AGENT = 20
"""The solver gives up after this many iterations for each of the n + 1 variables."""
_FREE = -1
"""Stands in place of a row's index where there is no row."""
_LEAST_GUESSED_ROOM = 1e-3
"""A guessed row that the others nearly imply is passed over; if it is violated, it enters later."""


class _Limits(NamedTuple):
    """The numerical tolerances of one floating-point type."""

    price: float
    """Higher prices are lowered to this: they would cost more in rounding than they change."""
    noise: float
    """A basis vector's ε component counts as 0 below this."""
    violation: float
    """A row counts as satisfied up to this relative violation."""
    pivot: float
    """The smallest rate that may be divided by."""
    gap: float
    """The largest duality gap of a solution that counts as converged."""


_LIMITS = {
    "float32": _Limits(price=3e4, noise=2e-6, violation=3e-6, pivot=1e-4, gap=1e-4),
    "float64": _Limits(price=1e8, noise=1e-13, violation=1e-12, pivot=1e-9, gap=1e-8),
}


class _Basis(NamedTuple):
    """The vectors [slot, n + 1], as those of the last iteration and a change of rank two.

    Passing the change's factors through the loop's state makes XLA store them; otherwise it
    computes them again for each entry of the basis.
    """

    before: Array
    replaced: Array
    on_direction: Array
    direction: Array
    on_pivot: Array
    pivot: Array

    def vectors(self) -> Array:
        """The current basis [slot, n + 1, sample]."""
        return (
            jnp.where(self.replaced[:, None], 0, self.before)
            + self.on_direction[:, None] * self.direction
            + self.on_pivot[:, None] * self.pivot
        )


class _State(NamedTuple):
    """The state of the iteration. Every array has a further, last axis for the samples."""

    basis: _Basis
    rows: Array
    """[slot]: the row that a slot holds, or `_FREE`."""
    excess: Array
    """[slot]: that row's excess."""
    weights: Array
    """[slot]: that row's multiplier."""
    entering: Array
    """The violated row that others are making way for, or `_FREE`."""
    entering_weight: Array
    """The multiplier that the entering row has gained so far."""
    done: Array


def solve(problem: Problem, guess: Array | None = None) -> tuple[Array, Array]:
    """Returns the minimiser y [agent, sample], and whether it is optimal, as bool [sample].

    A `guess` at the multipliers [row, sample] is polished: the first point is the exact optimum on
    the rows where it is positive, and iterations are only needed to correct a wrong guess.

    A CPU solves one tile of samples at a time, which stays in the cache and waits for no other.
    """
    chex.assert_shape(problem.excess, (len(problem.members), len(problem.reg)))
    chex.assert_shape(problem.alive, (problem.members.shape[1], len(problem.reg)))
    size = len(problem.reg)
    if jax.default_backend() != "cpu" or size <= TILE:
        return _solve_tile(problem, guess)
    tiles = -(-size // TILE)

    def tiled(x: Array) -> Array:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, tiles * TILE - size)])
        return jnp.moveaxis(x.reshape(*x.shape[:-1], tiles, TILE), -2, 0)

    y, converged = jax.lax.map(
        lambda tile: _solve_tile(Problem(problem.members, *tile[0]), tile[1]),
        jax.tree.map(tiled, (problem[1:], guess)),
    )
    return jnp.moveaxis(y, 0, 1).reshape(y.shape[1], -1)[:, :size], converged.reshape(-1)[:size]


def _solve_tile(problem: Problem, guess: Array | None) -> tuple[Array, Array]:
    """Does what `solve` does, with all the samples in lockstep."""
    limits = _LIMITS[problem.excess.dtype.name]
    price = 0.5 / jnp.maximum(problem.reg, 0.5 / limits.price)
    max_steps = _STEPS_PER_AGENT * (len(problem.alive) + 1)

    def iterate(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        return carry[0] + 1, _iterate(problem, price, limits, carry[1])

    def optimise(state: _State) -> _State:
        return jax.lax.while_loop(
            lambda carry: (carry[0] < max_steps) & ~carry[1].done.all(),
            iterate,
            (jnp.int32(0), state),
        )[1]

    if guess is None:
        state = optimise(_start(problem, price, _argmax(problem.excess)))
    else:
        first = _argmax(guess)
        others = _without(guess, first)
        # Correcting a guess takes steps as long as the price, whose rounding can leave a row active
        # that should not be. A second polish, with nothing more to take in, drops it.
        state = jax.lax.fori_loop(
            0,
            2,
            lambda i, state: optimise(_polish(problem, price, limits, state, others * (i == 0))),
            _start(problem, price, first),
        )
    return _finish(problem, price, limits, state)


def _start(problem: Problem, price: Array, first: Array) -> _State:
    """The state in which only the row `first` [sample] is active, in the last slot."""
    n, size = problem.alive.shape
    normal, excess = _row(problem, first)
    last = (jnp.arange(n + 1) == n)[:, None]
    identity = jnp.eye(n + 1, dtype=price.dtype)[..., None]
    basis = identity - jnp.where(~last[:, None] & last, normal[:, None], 0)
    rows = jnp.where(last, first, _FREE)
    no_row = jnp.full(size, _FREE, jnp.int32)
    zeros = jnp.zeros_like(normal)
    unchanged = _Basis(basis, zeros > 0, zeros, zeros, zeros, zeros)
    return _State(unchanged, rows, last * excess, last * price, no_row, 0 * price, no_row > 0)


def _polish(problem: Problem, price: Array, limits: _Limits, state: _State, guess: Array) -> _State:
    """Adds the n rows with the largest `guess`, then drops any whose multiplier is negative."""
    n = len(problem.alive)

    def step(carry: tuple[Array, Array, _State]) -> tuple[Array, Array, _State]:
        tries, guess, state = carry
        basis, active = state.basis.vectors(), state.rows != _FREE
        y = inner(basis, _coordinates(basis, state, price, limits))[:-1]
        weights = inner(basis.swapaxes(0, 1)[:-1], y) + price * _slopes(basis, limits)
        weights = jnp.where(active, weights, 0)

        entering, trying = _argmax(guess), (tries < n) & (fold(jnp.maximum, guess) > 0)
        normal, excess = _row(problem, entering)
        rates = inner(basis.swapaxes(0, 1), normal)
        free_rates = jnp.where(active, 0, rates)
        room = _stored(price, total(free_rates**2))
        adds = trying & (room > _LEAST_GUESSED_ROOM)
        moves = jnp.where(trying, adds, fold(jnp.minimum, weights) < 0)
        slot = _argmax(jnp.where(adds, jnp.abs(free_rates), -weights))
        slot = _stored(price, jnp.where(moves, slot, _FREE))
        drops = ~trying & (slot != _FREE)
        chosen = jnp.arange(n + 1, dtype=slot.dtype)[:, None] == slot
        state = state._replace(
            basis=_pivot(basis, active, chosen, rates, room, adds, drops),
            rows=jnp.where(chosen, jnp.where(adds, entering, _FREE), state.rows),
            excess=jnp.where(chosen, excess, state.excess),
            weights=weights,
            done=~trying & ~drops,
        )
        return tries + 1, _without(guess, entering), state

    def restarted(state: _State) -> _State:
        return state._replace(
            entering=jnp.full_like(state.entering, _FREE),
            entering_weight=jnp.zeros_like(price),
            done=jnp.zeros_like(state.done),
        )

    start = jnp.int32(0), guess, restarted(state)
    return restarted(jax.lax.while_loop(lambda carry: ~carry[2].done.all(), step, start)[2])


def _stored(price: Array, x: Array) -> Array:
    """Returns `x` [sample] divided by 1, which makes XLA compute it once and store it.

    XLA computes anything cheaper than a quotient again in each kernel. Kernels round differently,
    so a choice that is not stored could break a tie both ways.
    """
    return x.astype(price.dtype) / jnp.sign(price)


def _without(guess: Array, row: Array) -> Array:
    """Sets each sample's `row` [sample] of `guess` [row, sample] to 0."""
    return jnp.where(jnp.arange(len(guess))[:, None] == row, 0, guess)


def _iterate(problem: Problem, price: Array, limits: _Limits, state: _State) -> _State:
    """Adds the most violated row, or drops a row whose multiplier reaches 0 on the way."""
    stored = partial(_stored, price)
    basis, active = state.basis.vectors(), state.rows != _FREE
    coordinates = _coordinates(basis, state, price, limits)
    x = inner(basis, coordinates)
    choosing = state.entering == _FREE
    worst = _argmax(problem.shortfalls(problem.centred(x[:-1])) - x[-1])
    entering = stored(jnp.where(choosing, worst, state.entering)).astype(jnp.int32)
    normal, excess = _row(problem, entering)
    rates = inner(basis.swapaxes(0, 1), normal)
    free_rates = jnp.where(active, 0, rates)
    room = stored(total(free_rates**2))
    violation = excess - total(rates * coordinates) - state.entering_weight * room
    tolerance = limits.violation * (1 + total(jnp.abs(rates * coordinates)))
    done = stored(state.done | (choosing & (violation <= tolerance))) > 0

    full_step = jnp.where(room > limits.pivot**2, violation / room, jnp.inf)
    partial_steps = jnp.where(active & (rates > limits.pivot), state.weights / rates, jnp.inf)
    partial_step = stored(fold(jnp.minimum, partial_steps))
    adds = full_step <= partial_step
    step = jnp.where(done, 0, jnp.minimum(full_step, partial_step))
    # The largest free rate makes the reflection stable.
    slot = _argmax(jnp.where(adds, jnp.abs(free_rates), partial_steps == partial_step))
    slot = stored(jnp.where(done, _FREE, slot))
    chosen = jnp.arange(len(basis), dtype=slot.dtype)[:, None] == slot

    # Some row must always hold ε up, so the last one is replaced where it would be dropped.
    enters = adds | (total(active.astype(step.dtype)) == 1)
    weight = state.entering_weight + step
    weights = jnp.maximum(state.weights - step * jnp.where(active, rates, 0), 0)
    return _State(
        _pivot(basis, active, chosen, rates, room, enters & ~done, ~adds & ~done),
        jnp.where(chosen, jnp.where(enters, entering, _FREE), state.rows),
        jnp.where(chosen, excess, state.excess),
        jnp.where(chosen, jnp.where(enters, weight, 0), weights),
        jnp.where(enters | done, _FREE, entering),
        jnp.where(enters, 0, weight),
        done,
    )


def _pivot(
    basis: Array, active: Array, chosen: Array, rates: Array, room: Array, adds: Array, drops: Array
) -> _Basis:
    """The basis once the chosen slot has taken the entering row, or dropped its own, or both.

    Args:
        basis: [slot, n + 1, sample].
        active: bool [slot, sample], the slots that hold a row.
        chosen: one-hot [slot, sample].
        rates: [slot, sample], how fast each basis vector raises the entering row.
        room: [sample], the sum of the free slots' squared rates.
        adds: bool [sample], whether the entering row becomes active.
        drops: bool [sample], whether the chosen slot's row leaves.
    """
    pivot = inner(basis, chosen.astype(basis.dtype))
    direction = inner(basis, jnp.where(active, 0, rates))
    # Adding: a Householder reflection turns the other free vectors away from `direction`.
    rate = total(jnp.where(chosen, rates, 0))
    length = jnp.copysign(jnp.sqrt(room), rate)
    reflection = rates / (room + length * rate)
    on_direction = jnp.where(chosen, 1 / room, -jnp.where(active, rates / room, reflection))
    on_pivot = jnp.where(chosen | active, 0, -reflection * length)
    # Dropping: the other rows' vectors are made orthogonal to the freed one.
    norm = jnp.sqrt(total(pivot[:-1] ** 2))
    overlaps = inner(basis.swapaxes(0, 1)[:-1], pivot[:-1] / norm)
    freed = jnp.where(chosen, 1, jnp.where(active, -overlaps, 0)) / norm
    # Both: the only row's vector is ε itself, which keeps the new row tight for the free ones.
    swapped = jnp.where(chosen, 1, -rates)
    on_pivot = jnp.where(drops, jnp.where(adds, swapped, freed), jnp.where(adds, on_pivot, 0))
    on_direction = jnp.where(adds & ~drops, on_direction, 0)
    return _Basis(basis, chosen, on_direction, direction, on_pivot, pivot)


def _coordinates(basis: Array, state: _State, price: Array, limits: _Limits) -> Array:
    """The optimum on the active rows, as coordinates [slot, sample] in the basis.

    It is computed afresh in each iteration, so that early large steps leave no rounding error.
    """
    return jnp.where(state.rows != _FREE, state.excess, -price * _slopes(basis, limits))


def _slopes(basis: Array, limits: _Limits) -> Array:
    """Each vector's ε component [slot, sample], without the rounding that a price magnifies."""
    return jnp.where(jnp.abs(basis[:, -1]) > limits.noise, basis[:, -1], 0)


def _finish(problem: Problem, price: Array, limits: _Limits, state: _State) -> tuple[Array, Array]:
    """Refines y against the active rows themselves, then certifies it by the duality gap."""
    basis = state.basis.vectors()
    x = inner(basis, _coordinates(basis, state, price, limits))
    normals = problem.centred(jnp.swapaxes(problem.members[state.rows], 1, 2))

    def residuals(x: Array) -> Array:
        missing = state.excess - inner(normals.swapaxes(0, 1), x[:-1]) - x[-1]
        return jnp.where(state.rows != _FREE, missing, 0)

    x += inner(basis, residuals(x))
    # At a high price, the gap hardly feels an active row that is not tight.
    tight = fold(jnp.maximum, jnp.abs(residuals(x))) <= limits.gap
    y = problem.centred(x[:-1])
    shares = state.weights / total(state.weights)
    pull = inner(normals, shares)
    primal = fold(jnp.maximum, problem.shortfalls(y)) + total(y**2) / (2 * price)
    dual = total(shares * state.excess) - total(pull**2) * price / 2
    # A price that was lowered is harmless if raising it would move neither y nor the active set.
    slopes = basis[:, -1]
    moved = jnp.where(state.rows != _FREE, -slopes, jnp.abs(slopes)) > 10 * limits.noise
    exact = (problem.reg >= 0.5 / limits.price) | ~moved.any(0)
    solved = state.done & exact & tight & (primal - dual <= limits.gap)
    return y, solved


def _row(problem: Problem, index: Array) -> tuple[Array, Array]:
    """The normal [n + 1, sample] and the excess [sample] of each sample's row `index`."""
    members = problem.members.T.at[:, index].get(mode="promise_in_bounds")
    excess = jnp.take_along_axis(problem.excess, index[None], 0, mode="promise_in_bounds")[0]
    return jnp.pad(problem.centred(members), ((0, 1), (0, 0)), constant_values=1), excess


def _argmax(x: Array) -> Array:
    """The index [sample] of the largest positive entry of `x` [k, sample].

    The index replaces the last bits of each entry, so that a plain maximum finds it. Entries that
    differ only in those bits count as equal.
    """
    integer = jnp.dtype(f"int{8 * x.dtype.itemsize}")
    mask = (1 << (len(x) - 1).bit_length()) - 1
    keys = (x.view(integer) & ~mask) | jnp.arange(len(x), dtype=integer)[:, None]
    return (fold(jnp.maximum, keys) & mask).astype(jnp.int32)
