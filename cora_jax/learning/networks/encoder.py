"""How networks read observations and states: as vectors, as images or as entities."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias, cast

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.protocol import EnvSpec
from cora_envs.spaces.images import is_board
from cora_jax.learning.moments import Moments, empty_moments
from cora_jax.learning.networks.entities import EntityFeatures, EntityNetwork, JointNetwork
from cora_jax.learning.networks.images import Board, Cnn, Images, Inputs, count_channels, pixel_rows
from cora_jax.learning.networks.layers import FlatNetwork
from cora_jax.learning.networks.torsos import TorsoNetwork, check_torso, is_cell
from cora_jax.settings import Settings

Network: TypeAlias = FlatNetwork | EntityNetwork | TorsoNetwork
"""Each has `memory_size`, one step as `__call__`, and `unroll`: see `FlatNetwork`."""


class InputMoments(NamedTuple):
    """The running statistics of an encoder's inputs."""

    flat: Moments
    """Of each entry. They are always kept, since a critic may read vectors where actors do not."""
    entities: tuple[Moments, ...] = ()
    """Of the agent's own features, then of each group's, which its entities share."""
    images: tuple[Moments, ...] = ()
    """Of each channel, which its pixels share, as a convolution needs."""


@dataclass(frozen=True)
class Encoder:
    """Turns raw arrays [..., *shape] into a network's normalised inputs, and builds that network.

    With neither `entities` nor an `image_shape`, it reads vectors.
    """

    settings: Settings
    shape: tuple[int, ...]
    """(agents, obs_size) for observations, and (state_size,) for states."""
    contacts: tuple[int, ...] = ()
    """The entries that `ignore_contacts` hides in a vector."""
    entities: EntityFeatures | None = None
    image_shape: tuple[int, ...] = ()
    """Of one image. An array may hold several, as when a state stacks the agents'."""
    table_shape: tuple[int, ...] = ()
    """Of a table. Each entry has its own statistics, and only a user's network gets the shape."""
    board: Board | None = None
    """How our networks read the image, if it is a small grid."""

    @classmethod
    def of_observations(cls, spec: EnvSpec, settings: Settings) -> Self:
        vectors = cls(settings, (spec.num_agents, spec.obs_size), spec.obs_contacts)
        if (layout := spec.entities) and settings.entity_size:
            features = EntityFeatures(
                layout.own, layout.groups, spec.num_agents, layout.position, settings.entity_queries
            )
            return replace(vectors, entities=features)
        return vectors._shaped(spec.obs_shape, spec.obs_is_table, spec.obs_marker)

    @classmethod
    def of_states(cls, spec: EnvSpec, settings: Settings, torso: nn.Module | None = None) -> Self:
        """A state that is made of the agents' entities or images is read as those are."""
        vectors = cls(settings, (spec.state_size,), spec.state_contacts)
        if spec.entities and settings.entity_size and torso is None:
            if spec.entities.state_is_observations:
                return replace(vectors, entities=cls.of_observations(spec, settings).entities)
            if spec.entities.state_groups:
                return replace(vectors, entities=EntityFeatures((), spec.entities.state_groups, 0))
        is_stack = spec.state_shape == (spec.num_agents, *spec.obs_shape)
        shape = spec.obs_shape if is_stack else spec.state_shape
        marker = spec.obs_marker if is_stack else None
        return vectors._shaped(shape, spec.state_is_table, marker).for_torso(torso)

    @property
    def flat(self) -> Self:
        """The encoder that reads the same arrays as vectors, with the same statistics."""
        return replace(self, entities=None, image_shape=(), board=None)

    def for_torso(self, torso: nn.Module | None) -> Self:
        """The encoder of a network around this torso, if any. Only our own read entities."""
        if torso is None:
            return self
        shape = self.image_shape or self.table_shape
        return replace(self, entities=None, image_shape=shape, board=None)

    @property
    def agent_axis(self) -> tuple[int, ...]:
        """(agents,) if `read` gives each agent inputs of its own, and otherwise ()."""
        if self.entities and self.entities.agents:
            return (self.entities.agents,)
        return self.shape[:-1]

    @property
    def size(self) -> int:
        """The length of the vectors or of the entities' features that `read` gives."""
        return self.entities.size if self.entities else self.shape[-1] + self.id_size

    @property
    def id_size(self) -> int:
        """The length of the agent's one-hot id, which entities do without."""
        has_ids = len(self.shape) > 1 and self.settings.agent_ids and not self.entities
        return self.shape[0] if has_ids else 0

    def init(self) -> InputMoments:
        settings = self.settings
        shape = self.shape[-1:] if settings.share_parameters else self.shape
        moments = InputMoments(empty_moments(shape, settings.unit_free))
        if self.entities and settings.normalize_obs:
            groups = (empty_moments((size,), settings.unit_free) for size in self.entities.sizes)
            return moments._replace(entities=tuple(groups))
        if self._is_picture and settings.normalize_obs:
            channels = count_channels(self.image_shape)
            return moments._replace(images=(empty_moments((channels,), settings.unit_free),))
        return moments

    def track(self, moments: InputMoments, x: Array, alive: Array | bool = True) -> InputMoments:
        """Add `x` to the running statistics, for the agents that are `alive`."""
        flat, entities, images = moments
        if self.entities:
            entities = self.entities.track(entities, self._by_agent(x), alive)
        if self._is_picture:
            pixels = pixel_rows(x, self.image_shape)
            images = (images[0].update(pixels, jnp.expand_dims(alive, -1)),)
        # Masked, since one agent's contact force may share statistics with another's joint.
        flat = flat.update(self._masked(x.astype(jnp.float32)), alive)
        return InputMoments(flat, entities, images)

    def read(self, moments: InputMoments, x: Array) -> Inputs:
        """[..., *agent_axis, size], or images. Vectors and images come with any id of the agent."""
        if self.entities:
            return self.entities.read(moments.entities, self._by_agent(x))
        if self._is_picture:
            return Images.of(x, self.image_shape, self._ids(x), *moments.images)
        x = x.astype(jnp.float32)
        x = self._masked(moments.flat.normalize_input(x) if self.settings.normalize_obs else x)
        if self.image_shape:
            return Images.of(x, self.image_shape, self._ids(x))
        return jnp.concatenate([x, self._ids(x)], -1) if self.id_size else x

    def read_vectors(self, moments: Moments, x: Array) -> Array:
        """`x` as vectors [..., size], whatever `read` makes of it, from `InputMoments.flat`."""
        return cast(Array, self.flat.read(InputMoments(moments), x))

    def example(self) -> Inputs:
        """One agent's or one state's inputs, with no meaning, to initialise a network with."""
        if self.image_shape:
            return Images.of(jnp.zeros(self.shape[-1]), self.image_shape, jnp.zeros(self.id_size))
        return jnp.zeros(self.size)

    def network(
        self,
        outputs: int,
        gain: float,
        torso: nn.Module | None = None,
        is_actor: bool = False,
        is_joint: bool = False,
        graph: tuple[int, int] = (1, 0),
    ) -> Network:
        """A network for these inputs. With no `torso`, ours: an entity network, a CNN or an MLP."""
        settings = self.settings
        width, depth, activation = settings.hidden_size, settings.depth, settings.activation
        mlp = FlatNetwork(width, outputs, settings.recurrent, gain, depth, activation)
        if self.entities:
            kind = JointNetwork if is_joint else EntityNetwork
            return kind(self.entities, settings.entity_size, mlp, targeted=is_actor)
        if torso is None and not self.image_shape:
            return mlp

        shape = self.image_shape or (self.size,)
        copies = self.shape[-1] // math.prod(shape) if self.image_shape else 1
        if torso is None and self.board:
            return TorsoNetwork(self.board, mlp, shape, copies)
        if torso is None:
            torso = Cnn(width, depth - 1, activation)  # The convolutions count as the first layer.
        else:
            check_torso(torso, shape, settings.recurrent, graph)
        adds_gru = settings.recurrent and not is_cell(torso)
        # A linear output alone could not relate the features to an id, or to another image's.
        joins = bool(self.image_shape and self.id_size) or copies > 1
        head = mlp.clone(recurrent=adds_gru, depth=int(adds_gru or joins))
        return TorsoNetwork(torso, head, shape, copies)

    def traits(self, action_size: int) -> dict[str, object]:
        """What shapes the weights of an actor on these inputs, or says what they mean, in words."""
        if self.entities:
            groups, sizes = self.entities.groups, self.entities.sizes
            aimed = [group.count if group.first_action is not None else 0 for group in groups]
            return {
                "the number of features of the agent and of each kind of entity": sizes,
                "which kinds of entity are targets": [count > 0 for count in aimed],
                "which kinds of entity are numbered": [group.numbered for group in groups],
                "the number of actions without a target": action_size - sum(aimed),
            }
        return {
            "an observation's size": self.shape[-1],
            "the number of actions": action_size,
            **({"an image's shape": self.image_shape} if self.image_shape else {}),
            "tables": bool(self.table_shape),
            "boards": bool(self.board),
            "the channel of the agent's own cell": self.board and self.board.marker,
            "where the contact forces are": self.contacts if self.settings.ignore_contacts else (),
        }

    @property
    def _is_picture(self) -> bool:
        return bool(self.image_shape) and not self.table_shape

    def _shaped(self, shape: tuple[int, ...], is_table: bool, marker: int | None) -> Self:
        if not self.settings.cnn:
            return self
        if is_table and self.settings.tables:
            return replace(self, table_shape=shape)
        if self.settings.boards and is_board(shape):
            board = Board(marker if self.settings.entity_size else None, parent=None)
            return replace(self, image_shape=shape, board=board)
        return replace(self, image_shape=shape)

    def _ids(self, x: Array) -> Array:
        """One-hot ids [..., size] for the rows of `x`. They may be empty."""
        shape = (*x.shape[:-1], self.id_size)
        ids = jnp.eye(self.id_size, dtype=jnp.float32) if self.id_size else jnp.float32(0)
        return jnp.broadcast_to(ids, shape)

    def _by_agent(self, x: Array) -> Array:
        batch = x.shape[: x.ndim - len(self.shape)]
        return x.astype(jnp.float32).reshape(*batch, *self.agent_axis, -1)

    def _masked(self, x: Array) -> Array:
        if not (self.settings.ignore_contacts and self.contacts):
            return x
        mask = np.ones(self.shape, np.float32)
        mask.put(self.contacts, 0)
        return x * mask
