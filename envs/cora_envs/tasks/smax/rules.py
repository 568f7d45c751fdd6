"""SMAX's rules as operations on [unit, lane] arrays. Allies come first; a lane is one battle.

Sums over pairs of units have two forms. A CPU vectorises them only when they are written out; a GPU
launches the fewest kernels with plain reductions, and with no gathers or loops.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from cora_envs.tasks.smax.scenarios import MAP_SIZE, MOVES, TICK, Traits

_Result = TypeVar("_Result")


class Units(NamedTuple):
    x: Array
    y: Array
    health: Array
    cooldown: Array


class EnemyPlans(NamedTuple):
    """The heuristic's memory, for each enemy."""

    goal_x: Array
    goal_y: Array
    victim: Array
    """Counted from the last ally backwards, as enemies' actions are; -1 for none."""


def enemy_actions(
    units: Units, traits: Traits, plans: EnemyPlans, uniform: Array
) -> tuple[Array, EnemyPlans]:
    """Keep shooting one ally, else the nearest; else chase a random one; else cross the map.

    `uniform` is [enemy, lane], in [0, 1). Returns int32 [enemy, lane] actions and the new plans.
    """
    n = len(units.x) - len(uniform)
    alive = units.health > 0
    x, y = (jnp.where(alive[n:], axis[n:], 0) for axis in (units.x, units.y))
    dx, dy = (axis[:n][::-1, None] - axis[n:] for axis in (units.x, units.y))
    distance = jnp.sqrt(dx**2 + dy**2)
    visible = (distance < traits.sight[n:]) & alive[:n][::-1, None] & alive[n:]
    in_reach = visible & (distance < traits.reach[n:])
    index = np.arange(n, dtype=np.int32)[:, None, None]
    priority = jnp.where(in_reach, jnp.where(index == plans.victim, -1, distance), jnp.inf)
    victim = jnp.where(in_reach.any(0), jax.lax.argmin(priority, 0, jnp.int32), -1)

    fresh = (plans.goal_x == 0) & (plans.goal_y == 0) & (plans.victim == -1)
    goal_x = jnp.where(fresh, MAP_SIZE - x, plans.goal_x)
    goal_y = jnp.where(fresh, MAP_SIZE - y, plans.goal_y)
    rank = jnp.cumsum(visible, axis=0, dtype=jnp.float32)
    chased = visible & (rank == jnp.ceil(rank[-1] * (1 - uniform)))
    east, north = (jnp.where(chased, d, 0).sum(0) for d in (dx, dy))
    east = jnp.where(rank[-1] > 0, east, goal_x - x)
    north = jnp.where(rank[-1] > 0, north, goal_y - y)
    move = jax.lax.argmax(jnp.stack([north, east, -north, -east]), 0, jnp.int32)
    return jnp.where(victim >= 0, MOVES + victim, move), EnemyPlans(goal_x, goal_y, victim)


def headings(actions: Array) -> tuple[Array, Array]:
    """Each action's east and north components. 0 to 3 move north, east, south and west."""
    north, east, south, west = (jnp.float32(actions == move) for move in range(4))
    return east - west, north - south


def fight(allies: int, units: Units, traits: Traits, actions: Array, delays: Array) -> Units:
    """Apply int32 [unit, lane] actions for one tick for each of `delays` [tick, unit, lane].

    A delay lengthens the reload of a unit that fires.
    """
    aim = actions - MOVES
    index = np.arange(len(actions), dtype=np.int32)[:, None]
    target = jnp.where(aim < 0, index, jnp.where(index < allies, allies + aim, allies - 1 - aim))
    aims_at = target[:, None] == index
    stride_x, stride_y = (heading * traits.speed * TICK for heading in headings(actions))

    def shots(x: Array, y: Array, alive: Array, ready: Array) -> tuple[Array, Array]:
        """Who fires, and the damage that each unit takes."""
        if not on_cpu():
            distance = jnp.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2)
            hits = aims_at & ready[:, None] & (distance < traits.reach[:, None]) & alive
            return hits.any(1), jnp.where(hits, traits.damage[:, None], 0).sum(0)
        of_target = partial(jnp.take_along_axis, indices=target, axis=0, mode="promise_in_bounds")
        in_reach = jnp.sqrt((x - of_target(x)) ** 2 + (y - of_target(y)) ** 2) < traits.reach
        fires = ready & in_reach & of_target(alive)
        dealt = jnp.where(aims_at, jnp.where(fires, traits.damage, 0)[:, None], 0)
        return fires, reduce(jnp.add, jnp.unstack(dealt))

    def tick(units: Units, delay: Array) -> tuple[Units, None]:
        x, y, health, cooldown = units
        alive = health > 0
        fires, taken = shots(x, y, alive, (aim >= 0) & alive & (cooldown <= 0))
        cooldown += jnp.where(fires, traits.reload + delay - cooldown, -TICK)
        x = jnp.where(alive, jnp.clip(x + stride_x, 0, MAP_SIZE), x)
        y = jnp.where(alive, jnp.clip(y + stride_y, 0, MAP_SIZE), y)
        inside = (x > 0) & (y > 0) & (x < MAP_SIZE) & (y < MAP_SIZE)
        health = jnp.where(inside, jnp.maximum(health - taken, 0), 0)
        return Units(*push_apart(x, y, traits.radius, health > 0), health, cooldown), None

    return jax.lax.scan(tick, units, delays, unroll=not on_cpu())[0]


def push_apart(x: Array, y: Array, radius: Array, alive: Array) -> tuple[Array, Array]:
    """Each of two living units that overlap gives way by half of the overlap.

    With positions p and radii r, p_i += Σ_j (p_i - p_j) max((r_i + r_j) / |p_i - p_j| - 1, 0) / 2.
    All arrays are [unit, lane].
    """
    dx, dy = x - x[:, None], y - y[:, None]
    overlap = (radius + radius[:, None]) / (jnp.sqrt(dx**2 + dy**2) + 1e-6) - 1
    overlap = jnp.where(alive & alive[:, None], jnp.maximum(overlap, 0), 0)
    if not on_cpu():
        return x + (dx * overlap).sum(0) / 2, y + (dy * overlap).sum(0) / 2
    shares = jnp.unstack(overlap)

    def pushed(axis: Array) -> Array:
        pairs = zip(jnp.unstack(axis), shares, strict=True)
        return axis + reduce(jnp.add, ((axis - other) * share for other, share in pairs)) / 2

    return pushed(x), pushed(y)


def on_cpu() -> bool:
    """For choosing between two forms of one computation. Either runs anywhere."""
    return jax.default_backend() == "cpu"


def across_lanes(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Turn a function of arrays [..., lane] into one of arrays [...].

    On a CPU, each enclosing vmap folds its axis into the last one, where it would otherwise put it
    first. An accelerator keeps the plain vmap, since each transposition there is a kernel.
    """
    folded = custom_vmap(function)

    @folded.def_vmap
    def _(size: int, batched: list[object], *args: object) -> tuple[object, object]:
        def fold(x: Array, is_batched: bool) -> Array:
            x = jnp.moveaxis(x if is_batched else jnp.broadcast_to(x, (size, *x.shape)), 0, -2)
            return x.reshape(*x.shape[:-2], size * x.shape[-1])

        def unfold(x: Array) -> Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], size, x.shape[-1] // size), -2, 0)

        results = jax.tree.map(unfold, folded(*jax.tree.map(fold, args, tuple(batched))))
        return results, jax.tree.map(lambda _: True, results)

    def one(*args: object) -> _Result:
        laned = folded if on_cpu() else function
        results = laned(*jax.tree.map(lambda x: x[..., None], args))
        return jax.tree.map(lambda x: x[..., 0], results)

    return one
