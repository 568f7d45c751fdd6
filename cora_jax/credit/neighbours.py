"""Who plays in each agent's game: those whose actions affect its reward.

The task names them, or else they are the nearest teammates among its entities. A small team has
everybody. Otherwise they are learnt from experience.
"""

import math
from typing import NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.entities import Group
from cora_envs.protocol import EnvSpec
from cora_jax.learning.moments import safe_divide
from cora_jax.learning.networks.entities import locate
from cora_jax.settings import Settings

_DECAY = 0.99
"""Of the learnt covariances, for each update."""
MOST_IN_TABLE = 1_024
"""A larger team keeps the covariances of each agent's `candidates` only."""
_AGENTS_AT_ONCE = 64
_MOST_COMPARED = 16
"""More neighbours than this are sorted to find one that comes twice."""


class Graph(NamedTuple):
    neighbours: Array
    """int32 [time, env, agent, slot]. An empty slot holds -1."""
    weights: Array | None = None
    """[time, env, agent, slot, feature] in [-1, 1], if the graph is learnt: how strongly each
    feature of the neighbour's action goes with the agent's TD error."""


class Candidates(NamedTuple):
    """The others that are likeliest to affect each agent, best first, as [agent, candidate]."""

    agents: Array
    covariances: Array
    """[..., feature], summed over the updates since that agent became a candidate."""
    noise: Array
    """The variance that chance alone would give that sum, where one update's is 1."""


Covariances: TypeAlias = Array | Candidates
"""A table [agent, other agent, feature], or its best entries. Empty unless they are learnt."""


class Neighbourhood:
    def __init__(self, spec: EnvSpec, settings: Settings) -> None:
        self.agents = spec.num_agents
        self.slots = spec.neighbours or min(settings.neighbours, self.agents - 1)
        """The most neighbours that an agent has."""
        self.is_partial = not spec.neighbours and self.slots < self.agents - 1
        """Whether agents outside a neighbourhood may matter, for all that the task says."""
        self.is_learnt = self.is_partial and _placed_teammates(spec) is None
        is_huge = self.is_learnt and self.agents > MOST_IN_TABLE
        self.candidates = is_huge and settings.candidates and max(settings.candidates, self.slots)
        self.reads = frozenset(() if spec.neighbours else ("neighbours",))
        if is_huge:
            self.reads |= {"candidates"}

    def init(self, features: int) -> Covariances:
        n, k = self.agents if self.is_learnt else 0, self.candidates
        if k:
            others = (jnp.arange(n)[:, None] + jnp.arange(1, k + 1)) % n
            return Candidates(others, jnp.zeros((n, k, features)), jnp.ones((n, k)))
        return jnp.zeros((n, n, features), jnp.float32)

    def graph(self, covariances: Covariances, known: Array | None, shape: tuple[int, ...]) -> Graph:
        """The graph for steps of this `shape` [time, env], given `Experience.neighbours`."""
        n = self.agents
        if known is not None:
            chex.assert_shape(known, (*shape, n, self.slots))
            return Graph(known)
        if not self.is_learnt:
            others = (np.arange(n)[:, None] + np.arange(1, n)) % n
            return Graph(jnp.broadcast_to(others.astype(np.int32), (*shape, n, n - 1)))
        if isinstance(covariances, Candidates):
            neighbours, weights, noise = (x[:, : self.slots] for x in covariances)
            weights /= jnp.sqrt(noise)[..., None]
        else:
            strength = jnp.where(np.eye(n, dtype=bool), -1, (covariances**2).sum(-1))
            neighbours = jax.lax.top_k(strength, self.slots)[1]
            weights = jnp.take_along_axis(covariances, neighbours[..., None], 1)
        weights = safe_divide(weights, jnp.abs(weights).max((1, 2), keepdims=True, initial=0))
        return Graph(*(jnp.broadcast_to(x, (*shape, *x.shape)) for x in (neighbours, weights)))

    def update(self, covariances: Covariances, errors: Array, deviations: Array) -> Covariances:
        """C_ji ← decay · C_ji + Σ δ_j φ(a_i), over `errors` δ [time, env, agent].

        `deviations` φ [time, env, agent, feature] are noise that each policy drew independently,
        so what goes with them is their effect.
        """
        if not self.is_learnt:
            return covariances
        if not isinstance(covariances, Candidates):
            return _DECAY * covariances + jnp.einsum("tej,teif->jif", errors, deviations)

        def choose_anew(row: tuple[Array, Array, Candidates]) -> Candidates:
            """One agent's. All others compete, in units of their noise, so a newcomer can win."""
            agent, errors, held = row
            sums = jnp.einsum("te,teif->if", errors, deviations)
            sums = sums.at[held.agents].add(_DECAY * held.covariances)
            noise = jnp.ones(self.agents).at[held.agents].add(_DECAY**2 * held.noise)
            strength = ((sums**2).sum(-1) / noise).at[agent].set(-1)
            best = jax.lax.top_k(strength, self.candidates)[1]
            return Candidates(best, sums[best], noise[best])

        rows = jnp.arange(self.agents), jnp.moveaxis(errors, -1, 0), covariances
        return jax.lax.map(choose_anew, rows, batch_size=_AGENTS_AT_ONCE)


def known_slots(spec: EnvSpec, settings: Settings) -> int:
    """The slots of the neighbours that the task names or its entities give; otherwise 0."""
    nearest = min(settings.neighbours, spec.num_agents - 1) if _placed_teammates(spec) else 0
    return spec.neighbours or nearest


def nearest_teammates(spec: EnvSpec, settings: Settings, obs: Array) -> Array | None:
    """int32 [..., agent, slot] from `obs` [..., agent, obs_size]: the nearest that each one sees.

    None if the task's entities give no teammates with positions.
    """
    group = _placed_teammates(spec)
    if group is None:
        return None
    assert spec.entities
    n, axes = spec.num_agents, np.array(group.position)
    samples = obs.astype(jnp.float32).reshape(-1, obs.shape[-1]).T
    table, visible = locate(group, spec.entities.position, samples)
    squares = jnp.where(visible, (table[:, axes] ** 2).sum(1), jnp.inf).T
    squares = squares.reshape(*obs.shape[:-1], group.count)
    if group.count == n:
        squares = jnp.where(np.eye(n, dtype=bool), jnp.inf, squares)
    nearness, agents = jax.lax.top_k(-squares, min(settings.neighbours, n - 1))
    if group.count < n:  # The list skips its owner.
        agents += agents >= np.arange(n)[:, None]
    return jnp.where(nearness > -jnp.inf, agents, -1)


def are_sound(neighbours: Array) -> Array:
    """bool [..., agent]: whether each of its slots holds another agent, once, or else -1."""
    n, slots = neighbours.shape[-2:]
    wrong = (neighbours < -1) | (neighbours >= n) | (neighbours == np.arange(n)[:, None])
    is_sorted = slots > _MOST_COMPARED
    neighbours = jnp.sort(neighbours) if is_sorted else neighbours
    sound = ~wrong.any(-1)
    for gap in range(1, 2 if is_sorted else slots):
        later = neighbours[..., gap:]
        sound &= ((later < 0) | (later != neighbours[..., :-gap])).all(-1)
    return sound


def from_neighbours(x: Array, neighbours: Array) -> Array:
    """Gather `x` [..., agent, size] as [..., agent, slot, size], with 0 in the empty slots."""
    chex.assert_equal_shape_prefix([x, neighbours], x.ndim - 1)
    rows = x.reshape(-1, x.shape[-1]).at[_flat_indices(neighbours)].get(mode="promise_in_bounds")
    return jnp.where(neighbours[..., None] >= 0, rows, jnp.zeros((), x.dtype))


def from_players(deviations: Array, graph: Graph) -> Array:
    """The action features [..., agent, feature] of each game's players, as [feature, player, game].

    The games are those of all agents at all steps. An empty slot has zeros, and the features of a
    learnt neighbour are multiplied by the size of the graph's weights.
    """
    *batch, size = deviations.shape
    games, slots = math.prod(batch), graph.neighbours.shape[-1]
    theirs = from_neighbours(deviations, graph.neighbours)
    if graph.weights is not None:
        theirs *= jnp.abs(graph.weights)
    own = deviations.reshape(games, size).T[:, None]
    return jnp.concatenate([own, theirs.reshape(games, slots, size).T], 1)


def to_neighbours(x: Array, neighbours: Array) -> Array:
    """Send `x` [..., agent, slot] to the agents in those slots: each one's sum, as [..., agent]."""
    chex.assert_equal_shape([x, neighbours])
    sums = jnp.zeros(np.prod(x.shape[:-1]), x.dtype).at[_flat_indices(neighbours)]
    return sums.add(jnp.where(neighbours >= 0, x, 0)).reshape(x.shape[:-1])


def _flat_indices(neighbours: Array) -> Array:
    """Indices into all agents of all steps, laid end to end. Empty slots get any valid one."""
    *batch, n, _ = neighbours.shape
    firsts = n * jnp.arange(np.prod(batch, dtype=int), dtype=jnp.int32).reshape(*batch, 1, 1)
    return firsts + jnp.clip(neighbours, 0, n - 1)  # `ppo.faults` stops a run that has others.


def _placed_teammates(spec: EnvSpec) -> Group | None:
    groups = spec.entities.groups if spec.entities else ()
    return next((group for group in groups if group.teammates and group.position), None)
