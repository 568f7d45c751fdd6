"""Networks around a torso: any flax module that turns a batch of inputs into features.

A torso is feed-forward, `torso(x) -> features`, or is a recurrent cell as flax defines one:
`torso(carry, x) -> (carry, features)`, with `initialize_carry(key, input_shape)`. One that
sets `across_agents` is a team's: `torso(x, alive, neighbours)`, all [batch, agent, ...].
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from cora_envs.errors import UsageError
from cora_envs.imports import import_named
from cora_jax.learning import Params
from cora_jax.learning.networks.images import Images, Inputs, image_features
from cora_jax.learning.networks.layers import FlatNetwork, reset_where

_TRIAL_BATCH = 3


class Torsos(NamedTuple):
    """The modules that a user gives as `network`. None stands for our own."""

    actor: nn.Module | None = None
    critic: nn.Module | None = None
    """For the value critic."""

    @property
    def has_cell(self) -> bool:
        return any(map(is_cell, self))


class Team(NamedTuple):
    """What a torso across agents is given. Arrays are [..., agent, ...]."""

    inputs: Inputs
    alive: Array
    neighbours: Array
    """int32 [..., slot], with -1 in an empty slot. With no slots, they are all the others."""

    @classmethod
    def of(cls, inputs: Inputs, alive: Array, neighbours: Array | None = None) -> Self:
        """What the dead observe means nothing, and becomes 0."""
        inputs = jax.tree.map(lambda x: jnp.where(alive[..., None], x, 0), inputs)
        none = jnp.zeros((*alive.shape, 0), jnp.int32)
        return cls(inputs, alive, none if neighbours is None else neighbours)

    @classmethod
    def example(cls, inputs: Inputs, agents: int, slots: int) -> Self:
        """From one agent's inputs, to initialise a network with."""
        inputs = jax.tree.map(lambda x: x[None].repeat(agents, 0), inputs)
        return cls(inputs, jnp.ones(agents, bool), jnp.zeros((agents, slots), jnp.int32))

    def arguments(self) -> tuple[Array, Array, Array]:
        """The torso's, with one batch axis. No dead agent is anybody's neighbour."""
        n, slots = self.neighbours.shape[-2:]
        alive, x = self.alive.reshape(-1, n), _batch(self.inputs)
        others = (jnp.arange(n)[:, None] + jnp.arange(1, n)) % n
        neighbours = self.neighbours.reshape(-1, n, slots) if slots else others[None]
        lives = jnp.take_along_axis(alive[:, None], jnp.maximum(neighbours, 0), -1, mode="clip")
        return x.reshape(-1, n, *x.shape[1:]), alive, jnp.where(lives, neighbours, -1)


def find_torsos(source: object) -> Torsos:
    """From a module for the actors, or `{"actor": ..., "critic": ...}`, or the name of either."""
    if isinstance(source, str):
        source = import_named(source)
    if source is None:
        return Torsos()
    if not isinstance(source, Mapping):
        return Torsos(_module(source))
    if not source or set(source) - set(Torsos._fields):
        raise UsageError(f"A network's keys are 'actor' and 'critic', not {list(source)}.")
    return Torsos(**{role: _module(each) for role, each in source.items()})


def _module(source: object) -> nn.Module:
    """From a module, or from a class or a function that makes one without arguments."""
    if type(source).__module__.startswith("flax.nnx") or hasattr(source, "_pytree__state"):
        raise UsageError("A network must be a flax.linen module, not one of flax.nnx.")
    module = source
    if callable(source) and not isinstance(source, nn.Module):
        try:
            module = source()
        except TypeError as error:
            name = getattr(source, "__name__", source)
            raise UsageError(f"Cannot build {name} ({error}): give a built module.") from error
    if not isinstance(module, nn.Module):
        raise UsageError(f"A network must be a flax.linen module, not a {type(module).__name__}.")
    return module


def check_torso(
    torso: nn.Module, input_shape: tuple[int, ...], recurrent: bool, graph: tuple[int, int]
) -> None:
    """Trace a torso on its own, so that its mistakes are refused in its author's terms.

    `graph` is the number of agents and of their slots for neighbours, for one across agents.
    """
    for batch in (_TRIAL_BATCH, 1):
        axes = (batch, graph[0]) if is_across_agents(torso) else (batch,)
        _check_on_batch(torso, axes, (*axes, *input_shape), recurrent, graph[1] or graph[0] - 1)


def _check_on_batch(
    torso: nn.Module, axes: tuple[int, ...], shape: tuple[int, ...], recurrent: bool, slots: int
) -> None:
    name, key = type(torso).__name__, jax.random.PRNGKey(0)
    if is_cell(torso) and not recurrent:
        raise UsageError(f"The network {name} is a recurrent cell, so `recurrent` cannot be off.")
    if is_cell(torso) and is_across_agents(torso):
        raise UsageError(
            f"The network {name} is both a cell and across agents. Make it feed-forward, and let "
            "`recurrent` put a GRU after it."
        )

    def trial() -> tuple[tuple[object, ...], Any]:
        carry = (torso.initialize_carry(key, shape),) if is_cell(torso) else ()
        given = [jnp.zeros(shape)]
        if is_across_agents(torso):
            given += [jnp.ones(axes, bool), jnp.zeros((*axes, slots), jnp.int32)]
        variables = torso.init(key, *carry, *given)
        if others := sorted(set(variables) - {"params"}):
            raise UsageError(
                f"The network {name} keeps {others} beside its weights, which nothing would "
                "update. In place of BatchNorm, use LayerNorm."
            )
        return carry, torso.apply(variables, *carry, *given)

    try:
        carry, features = jax.eval_shape(trial)
    except UsageError:
        raise
    except Exception as error:
        raise UsageError(
            f"The network {name} fails on inputs of shape {list(shape)}: "
            f"{type(error).__name__}: {error}"
        ) from error
    if carry:
        first, found = _shapes(carry[0]), _shapes(features)
        is_batched = all(x.shape[:1] == shape[:1] for x in jax.tree.leaves(carry))
        if not (is_batched and isinstance(found, tuple) and len(found) == 2 and found[0] == first):
            raise UsageError(
                f"The network {name} cannot be stepped. A cell must return (carry, features), and "
                f"each array of its carry must begin with the batch axis and keep its shape. On "
                f"inputs {list(shape)}, it begins with the carry {first} and returns {found}."
            )
        features = features[1]
    if getattr(features, "shape", ())[: len(axes)] != axes:
        raise UsageError(
            f"The network {name} must turn inputs {list(shape)} into one array of features "
            f"[{', '.join(map(str, axes))}, size], not {_shapes(features)}."
        )


def _shapes(tree: object) -> object:
    return jax.tree.map(lambda x: list(x.shape), tree)


def is_across_agents(torso: nn.Module | None) -> bool:
    return bool(getattr(torso, "across_agents", False))


def is_cell(torso: nn.Module | None) -> bool:
    return hasattr(torso, "initialize_carry")


class TorsoNetwork(nn.Module):
    """A `Network`: the torso's features, with any id of the agent, go to a `FlatNetwork`."""

    torso: nn.Module
    head: FlatNetwork
    input_shape: tuple[int, ...]
    """Of one sample, as the torso is given it."""
    copies: int = 1
    """The images in a sample. The torso reads each of them, and a cell has a carry for each."""

    @property
    def memory_size(self) -> int:
        if not is_cell(self.torso):
            return self.head.memory_size
        return self.copies * len(jax.eval_shape(lambda: self._first_carry()[0]))

    def __call__(self, memory: Array, x: Inputs) -> tuple[Array, Array]:
        """As `FlatNetwork.__call__`."""
        if not is_cell(self.torso):
            return self.head(memory, self._features(x))
        # An episode's memory starts at 0, so it holds the difference from the cell's first carry.
        first, unravel = self._first_carry()
        carry = jax.vmap(unravel)(first + memory.reshape(-1, len(first)))
        carry, features = self.torso(carry, _batch(x))
        memory = (jax.vmap(lambda x: ravel_pytree(x)[0])(carry) - first).reshape(memory.shape)
        return memory, self.head(memory[..., :0], _joined(features, x))[1]

    def unroll(self, memory: Array, xs: Inputs, ended: Array) -> tuple[Array, Array]:
        """As `FlatNetwork.unroll`."""
        if not is_cell(self.torso):
            return self.head.unroll(memory, self._features(xs), ended)

        def advance(
            network: TorsoNetwork, memory: Array, step: tuple[Inputs, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            memory, outputs = network(memory, step[0])
            return reset_where(memory, step[1]), (memory, outputs)

        scan = nn.scan(advance, variable_broadcast="params", split_rngs={"params": False})
        return scan(self, memory, (xs, ended))[1]

    def _features(self, x: Inputs | Team) -> Array:
        if isinstance(x, Team):
            return _joined(self.torso(*x.arguments()), x.inputs)
        if isinstance(x, Images):
            return image_features(self.torso, x)
        return _joined(self.torso(_batch(x)), x)

    @nn.nowrap
    def _first_carry(self) -> tuple[Array, Callable[[Array], Any]]:
        """One sample's first carry as a vector, and the function that gives it its form again."""
        cell = self.torso.clone(parent=None)
        carry = cell.initialize_carry(jax.random.PRNGKey(0), (1, *self.input_shape))
        return ravel_pytree(jax.tree.map(lambda x: x[0], carry))


def check_samples_apart(network: TorsoNetwork, graph: tuple[int, int] = (1, 0)) -> None:
    """Refuse a torso whose features of one sample depend on the rest of its batch.

    A sample must give the same outputs alone as between two others. Those are random, and then
    NaN, which also passes through a weight that starts at 0.
    """
    trial = TorsoNetwork(network.torso, FlatNetwork(1, 8, False, depth=0), network.input_shape)
    agent_axis = graph[:1] if is_across_agents(network.torso) else ()
    size, steps = math.prod(network.input_shape), 2

    def outputs(params: Params | None, x: Array) -> Any:
        inputs: Any = Images.of(x, network.input_shape, x[..., :0])
        if agent_axis:
            neighbours = jnp.zeros((*x.shape[:-1], graph[1]), jnp.int32)
            inputs = Team(inputs, jnp.ones(x.shape[:-1], bool), neighbours)
        memory = jnp.zeros((*x.shape[1:-1], trial.memory_size))
        given = memory, inputs, jnp.zeros(x.shape[:2], bool)
        if params is None:
            return trial.init(jax.random.PRNGKey(0), *given, method="unroll")
        return trial.apply(params, *given, method="unroll")[1]

    @jax.jit
    def alone_and_between(x: Array) -> tuple[Array, Array]:
        params, poisoned = outputs(None, x), x.at[:, ::2].set(jnp.nan)
        between = jax.lax.map(partial(outputs, params), jnp.stack([x, poisoned]))
        return outputs(params, x[:, 1:2])[:, 0], between[:, :, 1]

    inputs = np.random.default_rng(0).normal(size=(steps, _TRIAL_BATCH, *agent_axis, size))
    with jax.default_matmul_precision("highest"):
        alone, between = jax.device_get(alone_and_between(np.float32(inputs)))
    rounding = 0.02 * np.abs(np.nan_to_num(alone)).max()  # A module may compute in bfloat16.
    if not np.allclose(between, alone, rtol=0, atol=rounding, equal_nan=True):
        raise UsageError(
            f"The network {type(network.torso).__name__} mixes the samples of its batch, which are "
            "other agents, environments and steps. Its inputs are [batch, ...], so attend, "
            "normalise or scan over a later axis. For memory, give a cell, not an nn.RNN. To mix "
            "agents, set `across_agents = True`, and it gets [batch, agent, ...]."
        )


def _batch(x: Inputs) -> Array:
    """The inputs with one batch axis, which is what a flax module is written for."""
    if isinstance(x, Images):
        return x.normalized().reshape(-1, *x.shape)
    return x.reshape(math.prod(x.shape[:-1]), x.shape[-1])


def _joined(features: Array, x: Inputs) -> Array:
    """The torso's `features` as [..., size], with the leading axes of `x` and any id after them."""
    if not isinstance(x, Images):
        return features.reshape(*x.shape[:-1], -1)
    return jnp.concatenate([features.reshape(*x.pixels.shape[:-1], -1), x.ids], -1)
