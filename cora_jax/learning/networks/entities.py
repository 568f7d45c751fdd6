"""Networks over entities, in which no weight's shape depends on how many there are.

To an entity's own features come its distance, its distance to the nearest of each other group,
and what the links say of it. All follow from that one observation or state.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.entities import Group
from cora_jax.learning.moments import Moments
from cora_jax.learning.networks.layers import FlatNetwork, dense

_CODE_SIZE = 3
_MOST_WRITTEN_OUT = 32


class _Part(NamedTuple):
    features: Array
    """[entity, feature, sample], where a sample is one observation or one state."""
    visible: Array
    """bool [entity, sample]."""


@dataclass(frozen=True)
class EntityFeatures:
    """From a flat array to its entities' normalised features, with no weights.

    With `agents`, arrays are observations [..., agent, size]; with 0, states [..., size]. While
    the features are computed, the batch is the last axis, along which a CPU vectorises.
    """

    own: tuple[int, ...]
    groups: tuple[Group, ...]
    agents: int
    position: tuple[int, ...] = ()
    """The entries that are the agent's own coordinates."""
    queried: bool = False
    """Whether the agent's own features choose among the entities of a numbered group."""

    @cached_property
    def sizes(self) -> list[int]:
        """The number of features of the agent itself, then of an entity of each group."""
        links = [group.link for group in self.groups if group.link]
        placed = sum(bool(group.position) for group in self.groups)
        sizes = [len(self.own) + sum(self.groups[link.group].teammates for link in links)]
        for index, group in enumerate(self.groups):
            distances = placed - (not self.agents) if group.position else 0
            # A link's own feature goes, or becomes whether it names this agent.
            dropped = bool(group.link and not self.groups[group.link.group].teammates)
            sizes += [group.size + distances - dropped + sum(x.group == index for x in links)]
        return sizes

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        """[entity, feature] of each part of what `read` gives. The last feature is `visible`."""
        codes = [self._code(index) for index in range(len(self.sizes))]
        counts = [1, *(group.count for group in self.groups)]
        return [(k, f + c.shape[-1] + 1) for k, f, c in zip(counts, self.sizes, codes, strict=True)]

    @property
    def size(self) -> int:
        return sum(count * features for count, features in self.shapes)

    def track(
        self, moments: tuple[Moments, ...], x: Array, alive: Array | bool = True
    ) -> tuple[Moments, ...]:
        """Add `x` to the running statistics, which the entities of a group share."""
        alive = jnp.broadcast_to(alive, x.shape[:-1]).ravel()
        return tuple(
            each.update(jnp.moveaxis(part.features, 1, -1), part.visible & alive)
            for each, part in zip(moments, self._parts(x), strict=True)
        )

    def read(self, moments: tuple[Moments, ...], x: Array) -> Array:
        """The features of `x` as [..., size], which `split` takes apart. Unseen entities are 0."""
        blocks = []
        for index, (features, visible) in enumerate(self._parts(x)):
            if moments:
                by_feature = jax.tree.map(lambda m: m[:, None], moments[index])
                features = by_feature.normalize_input(features)
            code = self._code(index)
            code = np.concatenate([code, np.ones((*code.shape[:-1], 1))], -1, dtype=np.float32)
            codes = _tiled(code.transpose(1, 2, 0), visible.shape[1])
            whole = jnp.where(visible[:, None], jnp.concatenate([features, codes], 1), 0)
            blocks.append(whole.reshape(-1, visible.shape[1]))
        return jnp.concatenate(blocks).T.reshape(*x.shape[:-1], self.size)

    def split(self, inputs: Array) -> list[Array]:
        """[..., entity, feature] for the agent itself, then for each group."""
        ends = np.cumsum([count * features for count, features in self.shapes])
        blocks = zip(jnp.split(inputs, ends[:-1], -1), self.shapes, strict=True)
        return [block.reshape(*inputs.shape[:-1], *shape) for block, shape in blocks]

    def _code(self, index: int) -> np.ndarray:
        """[agent, entity, size]: a fixed code of the agent's id or of an entity's place.

        So no weight knows their number. The first axis has length 1 where all agents agree.
        """
        if index == 0:
            return _place_code(self.agents)[:, None] if self.agents else np.zeros((1, 1, 0))
        group = self.groups[index - 1]
        numbered = group.numbered or group.first_action is not None
        return _place_code(group.count)[None] if numbered else np.zeros((1, group.count, 0))

    def _parts(self, x: Array) -> list[_Part]:
        x = x.reshape(-1, x.shape[-1]).T
        batch = x.shape[1:]
        parts = [locate(group, self.position, x) for group in self.groups]
        tables, visible = [part.features for part in parts], [part.visible for part in parts]
        columns = [[], *(self._distances(i, tables, visible) for i in range(len(tables)))]
        for index, group in enumerate(self.groups):
            if group.link:
                self._follow_link(index, tables[index], visible[index], columns)
                tables[index] = _without(tables[index], group.link.feature)
        tables.insert(0, x[None, np.array(self.own, int)])
        visible.insert(0, jnp.ones((1, *batch), bool))
        return [
            _Part(jnp.concatenate([*(each[:, None] for each in more), table], 1), mask)
            for more, table, mask in zip(columns, tables, visible, strict=True)
        ]

    def _distances(self, index: int, tables: list[Array], visible: list[Array]) -> list[Array]:
        """To the agent, which comes first; then to the nearest of each other group, or else 0."""
        ours = [tables[index][:, axis] for axis in self.groups[index].position]

        def square_to(*place: Array) -> Array:
            return reduce(jnp.add, ((a - b) ** 2 for a, b in zip(ours, place, strict=True)))

        distances = [jnp.sqrt(sum(axis**2 for axis in ours))] if ours and self.agents else []
        for other, group in enumerate(self.groups):
            if ours and group.position and other != index:
                theirs = [
                    jnp.where(visible[other], tables[other][:, axis], jnp.inf)
                    for axis in group.position
                ]
                least = _over_entities(jnp.minimum, square_to, *theirs)
                distances.append(jnp.sqrt(jnp.where(least < jnp.inf, least, 0)))
        return distances

    def _follow_link(
        self, index: int, table: Array, visible: Array, columns: list[list[Array]]
    ) -> None:
        """Add how many of this group name each entity, and whether each names the agent."""
        link = self.groups[index].link
        assert link is not None
        values = np.array(link.values, np.float32)
        tolerance = np.diff(np.unique([0, *values])).min(initial=1) / 4
        named = jnp.where(visible, table[:, link.feature], jnp.inf)

        def matches(named: Array, values: Array | np.ndarray) -> Array:
            return (jnp.abs(named - values) < tolerance).astype(jnp.float32)

        counts = _over_entities(jnp.add, partial(matches, values=values[:, None]), named)
        if self.groups[link.group].teammates:
            at_me = matches(named, _tiled(values, named.shape[1]))
            columns[0].append(at_me.sum(0, keepdims=True))
            columns[index + 1].append(at_me)
            agents = _tiled(np.arange(self.agents, dtype=np.int32), named.shape[1])
            if self.groups[link.group].count < self.agents:  # The list skips its owner.
                earlier = np.arange(self.agents - 1)[:, None] < agents
                counts = jnp.where(earlier, counts[:-1], counts[1:])
        columns[link.group + 1].append(counts)


def locate(group: Group, position: tuple[int, ...], x: Array) -> _Part:
    """A group's entities in `x` [size, sample], placed relative to the agent's `position`."""
    table = x[group.start : group.end].reshape(group.count, group.size, -1)
    axes = np.array(group.position, int)
    visible = jnp.ones((group.count, x.shape[1]), bool)
    if group.visible is not None:
        visible = table[:, group.visible] != 0
    elif group.absent is not None:
        visible = ((table[:, axes] if group.position else table) != group.absent).any(1)
    if group.absolute:
        for axis, entry in zip(group.position, position, strict=True):
            table -= np.eye(group.size, dtype=np.float32)[:, axis, None] * x[entry]
    return _Part(table, visible)


def _over_entities(combine: Any, term: Callable[..., Array], *arrays: Array) -> Array:
    """Combine term(*rows) over the first axis of `arrays`, by a ufunc such as `jnp.add`.

    A CPU would store all the terms of a reduction first, so there it gets them written out.
    """
    if jax.default_backend() == "cpu" and len(arrays[0]) <= _MOST_WRITTEN_OUT:
        return reduce(combine, map(term, *map(jnp.unstack, arrays)))
    return combine.reduce(jax.vmap(term)(*arrays))


def _tiled(by_agent: np.ndarray, samples: int) -> Array:
    """[..., agent] -> [..., sample], as the agent is the last of the axes that a sample joins.

    A last axis of length 1 serves all agents.
    """
    return jnp.tile(by_agent, samples // by_agent.shape[-1])


def _without(table: Array, feature: int) -> Array:
    return jnp.concatenate([table[:, :feature], table[:, feature + 1 :]], 1)


def _place_code(count: int) -> np.ndarray:
    """[place, _CODE_SIZE]: cosines over the places, the first of which orders them."""
    places = (np.arange(count) + 0.5) / count
    return 2**0.5 * np.cos(np.pi * places[:, None] * np.arange(1, _CODE_SIZE + 1))


class EntityPooling(nn.Module):
    """Encodes each group with shared weights, and pools it by its mean and by attention."""

    features: EntityFeatures
    entity_size: int

    def setup(self) -> None:
        # `visible` is a feature and serves as the bias, so what is not there encodes to 0.
        groups = self.features.groups
        self.encoders = [dense(self.entity_size, use_bias=False) for _ in groups]
        self.scorers = [dense(1, 0.3, use_bias=False) for _ in groups]
        self.queries = [dense(_CODE_SIZE, 0.1) for _ in groups]

    def encode(self, x: Any) -> tuple[Array, list[Array]]:
        """The pooled features [..., size], and each group's encodings [..., entity, entity_size].

        `x` is what `EntityFeatures.read` returns.
        """
        own, *tables = self.features.split(x)
        pooled, encodings = [own[..., 0, :]], []
        for index, (group, table) in enumerate(zip(self.features.groups, tables, strict=True)):
            encodings.append(nn.relu(self.encoders[index](table)))
            scores = self.scorers[index](table)[..., 0]
            if self.features.agents and group.position:
                scores -= 2 * table[..., 0]  # Attention starts on the nearest.
            attention = jax.nn.softmax(jnp.where(table[..., -1] > 0, scores, -1e9))
            chosen = jnp.full_like(attention, 1 / table.shape[-2])
            if self.features.queried and group.numbered:
                # It starts as the mean, and lets a goal or a message point at a place in the list.
                places = _place_code(group.count).T.astype(np.float32)
                chosen = jax.nn.softmax(self.queries[index](own[..., 0, :]) @ places)
            weights = jnp.stack([chosen, attention], -2)
            pools = jnp.einsum("...pk,...kd->...pd", weights, encodings[-1])
            pooled.append(pools.reshape(*x.shape[:-1], -1))
        return jnp.concatenate(pooled, -1), encodings


class EntityNetwork(EntityPooling):
    """Gives the entities' pooled features to a `FlatNetwork`.

    The output for an action that is aimed at an entity is a product of a query and that
    entity's encoding, as in Hao et al. (2022). There are `heads` × `mlp.outputs` outputs.
    """

    mlp: FlatNetwork
    """The design of the layers that follow the pooling."""
    heads: int = 1
    targeted: bool = True
    """Whether the outputs stand for actions, some of which may be aimed at entities."""

    @property
    def memory_size(self) -> int:
        return self.mlp.memory_size

    @property
    def aimed(self) -> dict[int, range]:
        """For each group of targets, its actions."""
        return {
            index: range(group.first_action, group.first_action + group.count)
            for index, group in enumerate(self.features.groups)
            if self.targeted and group.first_action is not None
        }

    def setup(self) -> None:
        super().setup()
        plain = self.mlp.outputs - sum(map(len, self.aimed.values()))
        each = plain + len(self.aimed) * (self.entity_size + 1)
        # The attribute's name is the one that checkpoints have.
        self.tower = self.mlp.clone(outputs=self.heads * each, name=None)

    def __call__(self, memory: Array, x: Array) -> tuple[Array, Array]:
        """As `FlatNetwork.__call__`."""
        pooled, encodings = self.encode(x)
        memory, queries = self.tower(memory, pooled)
        return memory, self._outputs(queries, encodings)

    def unroll(self, memory: Array, xs: Array, ended: Array) -> tuple[Array, Array]:
        """As `FlatNetwork.unroll`."""
        pooled, encodings = self.encode(xs)
        memories, queries = self.tower.unroll(memory, pooled, ended)
        return memories, self._outputs(queries, encodings)

    def _outputs(self, queries: Array, encodings: list[Array]) -> Array:
        if not self.aimed:
            return queries
        batch = queries.shape[:-1]
        queries = queries.reshape(*batch, self.heads, -1)
        order = [action for actions in self.aimed.values() for action in actions]
        order = sorted(set(range(self.mlp.outputs)) - set(order)) + order
        start = queries.shape[-1] - len(self.aimed) * (self.entity_size + 1)
        outputs = [queries[..., :start]]
        for index in self.aimed:
            bias, query = queries[..., start, None], queries[..., start + 1 :]
            query = query[..., : self.entity_size]
            outputs.append(bias + jnp.einsum("...hd,...kd->...hk", query, encodings[index]))
            start += self.entity_size + 1
        joined = jnp.concatenate(outputs, -1)
        if order != sorted(order):
            joined = joined[..., np.argsort(order)]
        return joined.reshape(*batch, -1)


class JointNetwork(EntityNetwork):
    """A critic's, whose output for each agent also depends on the others, and on any state."""

    def setup(self) -> None:
        super().setup()
        self.from_team, self.from_state = dense(self.mlp.width), dense(self.mlp.width)

    def encode(self, x: tuple[Array, Array]) -> tuple[Array, list[Array]]:
        """From all agents' entities [..., agent, size] and a state [..., size], perhaps empty."""
        entities, state = x
        pooled, encodings = super().encode(entities)
        common = nn.relu(self.from_team(pooled)).mean(-2, keepdims=True)
        if state.shape[-1]:
            common += nn.relu(self.from_state(state))[..., None, :]
        return jnp.concatenate([pooled, common.repeat(pooled.shape[-2], -2)], -1), encodings
