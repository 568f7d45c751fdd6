"""Critics of the advantage itself, whose mean under the policy is exactly 0.

They predict the team's TD error, or each agent's, in terms of its own and the others' actions.
"""

import math
from typing import NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_jax.core.problem import product, total
from cora_jax.credit.neighbours import Graph, from_players
from cora_jax.credit.rule import Coalitions
from cora_jax.learning.networks.entities import EntityFeatures, EntityNetwork, EntityPooling
from cora_jax.learning.networks.images import Board, Cnn, Images, Inputs, image_features
from cora_jax.learning.networks.layers import FlatNetwork, dense

PARTS = 3
_CROWD_RANK = 8


class Contributions(NamedTuple):
    """v(C) = Σ_{i in C} own_i + Σ_{i<j in C} (helping_i helping_j - hindering_i hindering_j).

    Arrays are [..., agent]. Each is linear in features of the agent's action that have mean 0,
    so averaging over the agents outside a coalition just leaves their terms out.
    """

    own: Array
    helping: Array
    hindering: Array

    def worth(self, coalitions: Coalitions) -> Array:
        """v(C) as [..., m], for coalitions [m, agent]."""
        members = jnp.asarray(coalitions, self.own.dtype).T
        alone = self.own - (self.helping**2 - self.hindering**2) / 2
        sums = (jnp.matmul(x, members, precision="highest") for x in (alone, *self[1:]))
        alone, helping, hindering = sums
        return alone + (helping**2 - hindering**2) / 2

    def of_anchors(self) -> Array:
        """v of the singletons and then of their complements, as [..., 2 · agent]."""
        helping, hindering = (x * (x.sum(-1, keepdims=True) - x) for x in self[1:])
        without = self.total()[..., None] - self.own - helping + hindering
        return jnp.concatenate([self.own, without], -1)

    def total(self) -> Array:
        """v(N)."""
        return self.worth(np.ones((1, self.own.shape[-1])))[..., 0]


def _hidden_features(inputs: Inputs, width: int, layers: int = 2) -> Array:
    """A critic's hidden layers [..., width], to be called in a compact module."""
    if isinstance(inputs, Images):
        inputs, layers = image_features(Cnn(width), inputs), 1
    # Checkpoints have the layers numbered from the last to the first.
    for layer in reversed([dense(width) for _ in range(layers)]):
        inputs = nn.relu(layer(inputs))
    return inputs


def target_features(entities: EntityFeatures, inputs: Array, deviations: Array) -> Array:
    """Action features [..., size] whose number does not depend on the number of entities.

    The `deviations` φ [..., action] of the actions that are aimed at a group's entities become
    Σ_k φ_k f_k, where f_k are the features of entity k in `inputs`. That still has mean 0.
    """
    plain, parts = np.ones(deviations.shape[-1], bool), []
    for group, table in zip(entities.groups, entities.split(inputs)[1:], strict=True):
        if group.first_action is not None:
            aimed = slice(group.first_action, group.first_action + group.count)
            parts.append(jnp.einsum("...k,...kf->...f", deviations[..., aimed], table))
            plain[aimed] = False
    return jnp.concatenate([deviations[..., np.flatnonzero(plain)], *parts], -1)


class CentredCritic(nn.Module):
    """Weighs the features of each agent's action by what that agent observes."""

    width: int
    layers: int = 2

    @nn.compact
    def __call__(self, inputs: Inputs, deviations: Array) -> Contributions:
        """From each agent's own inputs and action features, both [..., agent, size]."""
        hidden = _hidden_features(inputs, self.width, self.layers)
        # Products of factors that all start at 0 would never get a gradient.
        weights = (dense(deviations.shape[-1], gain)(hidden) for gain in (0.01, 0.1, 0.1))
        return Contributions(*(_row_sums(each * deviations) for each in weights))


def _row_sums(x: Array) -> Array:
    """x.sum(-1). On short rows, a CPU takes several times longer for that than for this product."""
    ones = jnp.ones(x.shape[-1], x.dtype)
    return jnp.matmul(x.reshape(-1, len(ones)), ones, precision="highest").reshape(x.shape[:-1])


class EntityCentredCritic(nn.Module):
    """The same from entities, with an aimed action's terms taken from its target."""

    features: EntityFeatures
    entity_size: int
    width: int

    @nn.compact
    def __call__(self, inputs: Array, deviations: Array) -> Contributions:
        size = deviations.shape[-1]
        mlp = FlatNetwork(self.width, size, recurrent=False, output_gain=0.1, parent=None)
        # The name is the one that checkpoints have.
        network = EntityNetwork(self.features, self.entity_size, mlp, heads=3, name="EntityTower_0")
        weights = network(inputs[..., :0], inputs)[1].reshape(*deviations.shape[:-1], 3, size)
        return Contributions(*jnp.einsum("...ha,...a->h...", weights, deviations))


class Games(NamedTuple):
    """A game for each agent. Player 0 is the agent itself, and then come its neighbours.

        v(C) = Σ_{i in C} alone_i + [0 in C] · paired_0 · Σ_{i in C, i > 0} paired_i

    Arrays are [player, ..., agent]. Each is linear in features of the player's action that have
    mean 0, so averaging over the players outside a coalition just leaves their terms out.
    """

    alone: Array
    paired: Array

    def worth(self, coalitions: Coalitions) -> Array:
        """v(C) as [..., agent, m], for coalitions [m, player]."""
        members = jnp.asarray(coalitions, self.alone.dtype)
        pairs = (self.paired[0] * self.paired).at[0].set(0)
        weights = jnp.concatenate([members, members * members[:, :1]], 1)
        terms = jnp.concatenate([self.alone, pairs]).reshape(weights.shape[1], -1)
        return product(weights, terms).T.reshape(*self.alone.shape[1:], len(members))

    def total(self) -> Array:
        """v(N), as [..., agent]."""
        return self.alone.sum(0) + self.paired[0] * self.paired[1:].sum(0)


class Crowd(NamedTuple):
    """The effect of any agent i on any other agent j, as receiving_j · sending_i.

    Arrays are [..., agent, rank]. The low rank makes every sum linear in the team's size.
    """

    receiving: Array
    sending: Array
    """Linear in the features of the agent's action, so its mean is 0."""

    def received(self) -> Array:
        """[..., agent]: for each j, Σ_{i≠j} of i's effect on j."""
        return (self.receiving * (self.sending.sum(-2, keepdims=True) - self.sending)).sum(-1)

    def sent(self) -> Array:
        """[..., agent]: for each i, Σ_{j≠i} of i's effect on j."""
        return (self.sending * (self.receiving.sum(-2, keepdims=True) - self.receiving)).sum(-1)


class LocalTerms(NamedTuple):
    games: Games
    crowd: Crowd
    """Of rank 0 where the neighbours are all that matter."""

    def parts(self) -> Array:
        """[PARTS, ..., agent]: the effects of its own action, its neighbours' and the crowd's."""
        own = self.games.alone[0]
        return jnp.stack([own, self.games.total() - own, self.crowd.received()])

    def scaled(self, factors: Array) -> "LocalTerms":
        """The terms whose `parts` are these times `factors` [PARTS]."""
        (alone, paired), (own, neighbours, crowd) = self.games, factors
        is_own = (jnp.arange(len(alone)) == 0).reshape(-1, *(1,) * (alone.ndim - 1))
        games = Games(
            alone * jnp.where(is_own, own, neighbours), paired * jnp.where(is_own, neighbours, 1)
        )
        return LocalTerms(games, self.crowd._replace(sending=crowd * self.crowd.sending))


class LocalCritic(nn.Module):
    """Weighs the features of each player's action by what the game's own agent observes.

    Inside, all agents of all steps lie along the last axis, so that sums run over long rows.
    """

    width: int
    layers: int
    crowd: bool
    """Whether agents outside a neighbourhood have an effect too."""
    entities: EntityFeatures | None = None
    entity_size: int = 0
    board: Board | None = None

    @nn.compact
    def __call__(self, inputs: Inputs, deviations: Array, graph: Graph) -> LocalTerms:
        """From `inputs` [..., agent, size] and action features [..., agent, feature]."""
        if self.entities:
            inputs = EntityPooling(self.entities, self.entity_size).encode(inputs)[0]
        if self.board:
            inputs = image_features(self.board, cast(Images, inputs))
        hidden = _hidden_features(inputs, self.width, self.layers)
        *batch, size = deviations.shape
        features = from_players(deviations, graph)
        players = features.shape[1]
        # Products of factors that all start at 0 would never get a gradient.
        gains = jnp.array([0.01, 0.1])[:, None, None]
        if graph.weights is None:
            weights = self._head("games", hidden, (2, size, players), gains)
        else:
            weights = self._head_for_learnt_slots(hidden, graph.weights, gains)
        games = Games(*(total(each * features).reshape(players, *batch) for each in weights))
        if not self.crowd:
            return LocalTerms(games, Crowd(hidden[..., :0], hidden[..., :0]))

        # So this factor has a random bias too, in case that the inputs are all 0.
        weights = self._head("sending", hidden, (size, _CROWD_RANK), 0.5, bias_scale=1.0)
        sending = total(weights * features[:, :1]).T.reshape(*batch, _CROWD_RANK)
        receiving = dense(_CROWD_RANK, 0.01)(hidden)
        return LocalTerms(games, Crowd(receiving, sending / math.sqrt(batch[-1])))

    def _head_for_learnt_slots(self, hidden: Array, strengths: Array, gains: Array) -> Array:
        """Weights [2, feature, player, sample], from `Graph.weights` [..., slot, feature].

        The order of learnt slots means nothing, so all have the weights `common + sign · signed`.
        The sign of a covariance tells a helper from a harmer, but it is noisy early on, and
        `common` learns without it.
        """
        slots, size = strengths.shape[-2:]
        own, common, signed = jnp.split(self._head("games", hidden, (2, size, 3), gains), 3, 2)
        signs = jnp.sign(strengths).reshape(-1, slots, size).T
        return jnp.concatenate([own, common + signs * signed], 2)

    def _head(
        self,
        name: str,
        hidden: Array,
        shape: tuple[int, ...],
        gain: Array | float,
        bias_scale: float = 0.0,
    ) -> Array:
        """A linear layer from `hidden` [..., width] to [*shape, sample]."""

        def first_kernel(key: Array) -> Array:
            limit = jnp.expand_dims(gain, -1) * math.sqrt(3 / self.width)
            return limit * jax.random.uniform(key, (*shape, self.width), minval=-1)

        kernel = self.param(f"{name}_kernel", first_kernel)
        bias = self.param(f"{name}_bias", nn.initializers.normal(bias_scale), (*shape, 1))
        outputs = kernel.reshape(-1, self.width) @ hidden.reshape(-1, self.width).T
        return outputs.reshape(*shape, -1) + bias
