"""Networks around a torso: any flax module that turns a batch of inputs into features.

A torso is feed-forward, `torso(x) -> features`, or is a recurrent cell as flax defines one:
`torso(carry, x) -> (carry, features)`, with `initialize_carry(key, input_shape)`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from cora_envs.errors import UsageError
from cora_envs.imports import import_named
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


def check_torso(torso: nn.Module, input_shape: tuple[int, ...], recurrent: bool) -> None:
    """Trace a torso on its own, so that its mistakes are refused in its author's terms."""
    shape = (_TRIAL_BATCH, *input_shape)
    name, key = type(torso).__name__, jax.random.PRNGKey(0)
    if is_cell(torso) and not recurrent:
        raise UsageError(f"The network {name} is a recurrent cell, so `recurrent` cannot be off.")

    def trial() -> tuple[Mapping[str, object], object]:
        carry = (torso.initialize_carry(key, shape),) if is_cell(torso) else ()
        variables = torso.init(key, *carry, jnp.zeros(shape))
        if others := sorted(set(variables) - {"params"}):
            raise UsageError(
                f"The network {name} keeps {others} beside its weights, which nothing would "
                "update. In place of BatchNorm, use LayerNorm."
            )
        output = torso.apply(variables, *carry, jnp.zeros(shape))
        return variables, output[1] if carry else output

    try:
        features = jax.eval_shape(trial)[1]
    except UsageError:
        raise
    except Exception as error:
        raise UsageError(
            f"The network {name} fails on inputs of shape {list(shape)}: "
            f"{type(error).__name__}: {error}"
        ) from error
    if getattr(features, "shape", ())[:1] != shape[:1]:
        found = jax.tree.map(lambda x: list(x.shape), features)
        raise UsageError(
            f"The network {name} must turn inputs {list(shape)} into one array of features "
            f"[{_TRIAL_BATCH}, size], not {found}."
        )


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

    def _features(self, x: Inputs) -> Array:
        if isinstance(x, Images):
            return image_features(self.torso, x)
        return _joined(self.torso(_batch(x)), x)

    @nn.nowrap
    def _first_carry(self) -> tuple[Array, Callable[[Array], Any]]:
        """One sample's first carry as a vector, and the function that gives it its form again."""
        cell = self.torso.clone(parent=None)
        carry = cell.initialize_carry(jax.random.PRNGKey(0), (1, *self.input_shape))
        return ravel_pytree(jax.tree.map(lambda x: x[0], carry))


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
