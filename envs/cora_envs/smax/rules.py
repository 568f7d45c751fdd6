"""SMAX's rules as whole-array operations on [unit, lane] arrays. Allies come first."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.smax.stock import MOVES


class Units(NamedTuple):
    x: Array
    y: Array
    health: Array
    cooldown: Array


class Traits(NamedTuple):
    """What each unit's type gives it."""

    speed: Array
    damage: Array
    reach: Array
    sight: Array
    radius: Array
    full_health: Array
    reload: Array


class EnemyPlans(NamedTuple):
    """The heuristic's memory, for each enemy."""

    goal_x: Array
    goal_y: Array
    victim: Array
    """Counted from the last ally backwards, as enemies' actions are; -1 for none."""


@dataclass(frozen=True)
class Rules:
    allies: int
    width: float
    height: float
    tick: float

    def enemy_actions(
        self, units: Units, traits: Traits, plans: EnemyPlans, luck: Array
    ) -> tuple[Array, EnemyPlans]:
        """Keep shooting one ally, else the nearest; else chase a random one; else cross the map."""
        n = self.allies
        alive = units.health > 0
        x, y = (jnp.where(alive[n:], axis[n:], 0) for axis in (units.x, units.y))
        dx, dy = (axis[:n][::-1, None] - axis[n:] for axis in (units.x, units.y))
        distance = jnp.sqrt(dx**2 + dy**2)
        visible = (distance < traits.sight[n:]) & alive[:n][::-1, None] & alive[n:]
        in_reach = visible & (distance < traits.reach[n:])
        index = jnp.arange(n)[:, None, None]
        nearest = jnp.where(in_reach, distance, jnp.inf).argmin(0).astype(jnp.int32)
        victim = jnp.where((in_reach & (index == plans.victim)).any(0), plans.victim, nearest)
        shoots = in_reach.any(0)

        fresh = (plans.goal_x == 0) & (plans.goal_y == 0) & (plans.victim == -1)
        goal_x = jnp.where(fresh, self.width - x, plans.goal_x)
        goal_y = jnp.where(fresh, self.height - y, plans.goal_y)
        rank = jnp.cumsum(visible, axis=0)
        chased = visible & (rank == jnp.ceil(rank[-1] * (1 - luck)))
        east = jnp.where(rank[-1] > 0, jnp.where(chased, dx, 0).sum(0), goal_x - x)
        north = jnp.where(rank[-1] > 0, jnp.where(chased, dy, 0).sum(0), goal_y - y)
        move = jnp.stack([north, east, -north, -east]).argmax(0).astype(jnp.int32)
        plans = EnemyPlans(goal_x, goal_y, jnp.where(shoots, victim, -1))
        return jnp.where(shoots, MOVES + victim, move), plans

    def fight(
        self, units: Units, traits: Traits, heading: Array, actions: Array, delays: Array
    ) -> Units:
        """One tick for each of `delays` [tick, unit, lane], which lengthen the reloads."""
        n, aim = self.allies, actions - MOVES
        index = jnp.arange(len(actions))[:, None]
        target = jnp.where(aim < 0, index, jnp.where(index < n, n + aim, n - 1 - aim))
        stride_x, stride_y = heading * traits.speed * self.tick

        def of_target(values: Array) -> Array:
            return jnp.take_along_axis(values, target, axis=0, mode="promise_in_bounds")

        def tick(units: Units, delay: Array) -> tuple[Units, None]:
            x, y, health, cooldown = units
            alive = health > 0
            distance = jnp.sqrt((x - of_target(x)) ** 2 + (y - of_target(y)) ** 2)
            fires = (aim >= 0) & alive & (cooldown <= 0) & (distance < traits.reach)
            fires &= of_target(health) > 0
            dealt = jnp.where(fires, traits.damage, 0)
            taken = jnp.where(target[:, None] == index, dealt[:, None], 0).sum(0)
            cooldown += jnp.where(fires, traits.reload + delay - cooldown, -self.tick)
            x = jnp.where(alive, jnp.clip(x + stride_x, 0, self.width), x)
            y = jnp.where(alive, jnp.clip(y + stride_y, 0, self.height), y)
            inside = (x > 0) & (y > 0) & (x < self.width) & (y < self.height)
            health = jnp.where(inside, jnp.maximum(health - taken, 0), 0)
            return Units(*push_apart(x, y, traits.radius, health > 0), health, cooldown), None

        return jax.lax.scan(tick, units, delays)[0]


def push_apart(x: Array, y: Array, radius: Array, alive: Array) -> tuple[Array, Array]:
    """Each of two living units that overlap gives way by half of the overlap."""
    dx, dy = x - x[:, None], y - y[:, None]
    overlap = (radius + radius[:, None]) / (jnp.sqrt(dx**2 + dy**2) + 1e-6) - 1
    overlap = jnp.where(alive & alive[:, None], jnp.maximum(overlap, 0), 0)
    return x + (dx * overlap).sum(0) / 2, y + (dy * overlap).sum(0) / 2
