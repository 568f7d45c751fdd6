"""Calling a NumPy function from compiled code, as a side effect."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback
from jax.experimental.buffer_callback import Buffer, buffer_callback

Host = Callable[[np.ndarray], Sequence[np.ndarray]]
Shapes = tuple[jax.ShapeDtypeStruct, ...]

# JAX copies a callback argument of 100 KiB or more on its thread pool, where the callback may
# hold the only thread and then waits forever. Smaller ones are copied on the spot.
_WORDS_PER_CHUNK = 2**14


def call_host(host: Host, shapes: Shapes, words: Array) -> tuple[Array, ...]:
    """`host` must keep no reference to its argument, and use no JAX, which can deadlock."""
    call = _in_place if jax.default_backend() == "cpu" else _by_copying
    return call(host, shapes, words)


def _in_place(host: Host, shapes: Shapes, words: Array) -> tuple[Array, ...]:
    """A CPU's buffers are the host's own, which spares `io_callback`'s conversions."""

    def fill(_context: object, outputs: Sequence[Buffer], words: Buffer) -> None:
        for output, result in zip(outputs, host(np.asarray(words)), strict=True):
            np.asarray(output)[...] = result

    return buffer_callback(fill, shapes, has_side_effect=True)(words)


def _by_copying(host: Host, shapes: Shapes, words: Array) -> tuple[Array, ...]:
    shape = words.shape

    def join(*chunks: Array) -> Sequence[np.ndarray]:
        return host(np.concatenate([np.asarray(chunk) for chunk in chunks]).reshape(shape))

    cuts = list(range(_WORDS_PER_CHUNK, words.size, _WORDS_PER_CHUNK))
    return io_callback(join, shapes, *jnp.split(words.ravel(), cuts))
