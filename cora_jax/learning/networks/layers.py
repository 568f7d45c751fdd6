"""Network building blocks."""

import math
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

FEATURES = "actor_features"
"""The flax collection in which a step leaves its last hidden layer, if the caller asks for it."""
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": nn.relu,
    "tanh": nn.tanh,
    "gelu": nn.gelu,
    "silu": nn.silu,
    "elu": nn.elu,
}


def dense(
    size: int, gain: float = 2**0.5, use_bias: bool = True, bias_scale: float = 0.0
) -> nn.Dense:
    """A linear layer with `size` outputs. `bias_scale` is its first bias's deviation."""
    # The variance of an orthogonal matrix of this gain, without a QR to compile for each layer.
    init = nn.initializers.variance_scaling(gain**2, "fan_in", "uniform")
    bias_init = nn.initializers.normal(bias_scale) if bias_scale else nn.initializers.zeros
    return nn.Dense(
        size, use_bias, kernel_init=init, bias_init=bias_init, dot_general=_product_of_rows
    )


def _product_of_rows(x: Array, kernel: Array, *_: object, **options: Any) -> Array:
    """x @ kernel with the leading axes joined. On a CPU, that about halves the gradient's time."""
    rows = jnp.matmul(x.reshape(math.prod(x.shape[:-1]), x.shape[-1]), kernel, **options)
    return rows.reshape(*x.shape[:-1], kernel.shape[-1])


class Gru(nn.Module):
    """A GRU over a leading time axis.

    Unlike a scanned `nn.GRUCell` it projects all inputs at once, which leaves one matrix
    product inside the loop instead of six.
    """

    width: int

    def setup(self) -> None:
        self.from_input = dense(3 * self.width, 1.0)
        shape = (self.width, 3 * self.width)
        self.from_memory = self.param("from_memory", nn.initializers.lecun_uniform(), shape)
        self.candidate_bias = self.param("candidate_bias", nn.initializers.zeros, self.width)

    def step(self, memory: Array, x: Array) -> Array:
        """The next memory [..., width], after one input `x` [..., size]."""
        return _gru_cell(self.from_memory, self.candidate_bias, memory, self.from_input(x))

    def __call__(self, memory: Array, xs: Array, ended: Array) -> Array:
        """The memory after each of `xs` [time, env, ...]. It is cleared after an episode ends."""
        weights = self.from_memory, self.candidate_bias

        def advance(memory: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            memory = _gru_cell(*weights, memory, inputs[0])
            return reset_where(memory, inputs[1]), memory

        return jax.lax.scan(advance, memory, (self.from_input(xs), ended))[1]


def _gru_cell(kernel: Array, bias: Array, memory: Array, projected: Array) -> Array:
    input_reset, input_keep, input_candidate = jnp.split(projected, 3, axis=-1)
    reset, keep, candidate = jnp.split(memory @ kernel, 3, axis=-1)
    keep = nn.sigmoid(input_keep + keep)
    candidate = nn.tanh(input_candidate + nn.sigmoid(input_reset + reset) * (candidate + bias))
    return keep * memory + (1 - keep) * candidate


def reset_where(memory: Array, ended: Array) -> Array:
    """Set `memory` [env, ...] to 0 where an episode has `ended` [env]."""
    return where_leading(ended, 0, memory)


def where_leading(condition: Array, first: ArrayLike, second: Array) -> Array:
    """`jnp.where` with a `condition` on the leading axes."""
    return jnp.where(jnp.expand_dims(condition, range(condition.ndim, second.ndim)), first, second)


class FlatNetwork(nn.Module):
    """`depth` hidden layers, with a GRU after the first if `recurrent`, and a linear output.

    A feed-forward network has a memory of width 0, so that callers need no second path.
    """

    width: int
    outputs: int
    recurrent: bool
    output_gain: float = 1.0
    depth: int = 2
    activation: str = "relu"

    @property
    def memory_size(self) -> int:
        return self.width if self.recurrent else 0

    def setup(self) -> None:
        # The attributes' names are the ones that checkpoints have.
        self.first, self.second = dense(self.width), dense(self.width)
        self.further = [dense(self.width) for _ in range(self.depth - 2)]
        self.output = dense(self.outputs, self.output_gain)
        if self.recurrent:
            self.gru = Gru(self.width)

    def __call__(self, memory: Array, x: Array) -> tuple[Array, Array]:
        """One step on `x` [..., size]: the new memory [..., width] and the output."""
        x = self._hidden(x, slice(1))
        if self.recurrent:
            x = memory = self.gru.step(memory, x)
        x = self._hidden(x, slice(1, None))
        if not self.is_initializing():
            self.sow(FEATURES, "last_layer", x)
        return memory, self.output(x)

    def unroll(self, memory: Array, xs: Array, ended: Array) -> tuple[Array, Array]:
        """The memories and outputs over `xs` [time, env, ...], given `ended` [time, env]."""
        xs = self._hidden(xs, slice(1))
        memories = xs[..., :0]
        if self.recurrent:
            xs = memories = self.gru(memory, xs, ended)
        return memories, self.output(self._hidden(xs, slice(1, None)))

    def _hidden(self, x: Array, which: slice) -> Array:
        for layer in [self.first, self.second, *self.further][: self.depth][which]:
            x = ACTIVATIONS[self.activation](layer(x))
        return x
