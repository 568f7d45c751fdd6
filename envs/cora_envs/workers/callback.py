"""An `EnvBatch` that calls the host from compiled code: once a step, for all seeds and copies."""

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.experimental import io_callback
from jax.experimental.buffer_callback import Buffer, buffer_callback

from cora_envs.errors import SimulatorError, UsageError
from cora_envs.protocol import BatchStep, EnvSpec, Observation, Outcome
from cora_envs.reading import Reading
from cora_envs.workers.pool import Pool
from cora_envs.workers.process import WorkerConfig
from cora_envs.workers.simulator import record_dtype

_Request = Callable[[np.ndarray], np.ndarray]
Host = Callable[[np.ndarray], Sequence[np.ndarray]]
Shapes = tuple[jax.ShapeDtypeStruct, ...]

# JAX copies a callback argument of 100 KiB or more on its thread pool, where the callback may
# hold the only thread and then waits forever. Smaller ones are copied on the spot.
_WORDS_PER_CHUNK = 2**14


@dataclass
class _State:
    token: Array
    neighbours: Array | None
    """Those of the newest views. A step reports the ones that it acted on."""


# In a checkpoint, the token has the state's own name.
jax.tree_util.register_pytree_with_keys(
    _State,
    lambda state: ((("", state.token), (".held_neighbours", state.neighbours)), None),
    lambda _, children: _State(*children),
)


class BridgedBatch:
    """The state holds a token that each call hands to the next.

    Being side effects, the calls are neither dropped nor merged. The token keeps them in order,
    and lets the host refuse a state that its simulators have left behind.
    """

    def __init__(
        self, config: WorkerConfig, spec: EnvSpec, reading: Reading, num_envs: int
    ) -> None:
        self.spec = spec
        self.num_envs = num_envs
        self._pool = Pool(config, spec, reading, num_envs)
        self._record = record_dtype(spec)
        self._tokens = np.zeros(0, np.uint32)
        self._lock = threading.Lock()  # Callbacks may run on JAX's threads.
        self._closed = False
        self._failure: BaseException | None = None

    def reset(self, key: Array) -> tuple[_State, Observation]:
        token, step = self._call(self._reset_on_host, jax.random.key_data(key))
        return _State(token, step.neighbours), step.observation

    def step(self, key: Array, state: _State, actions: Array) -> tuple[_State, BatchStep]:
        """`key` is unused: the simulators were seeded by `reset`."""
        shape: tuple[int, ...] = (self.num_envs, self.spec.num_agents)
        if self.spec.continuous:
            shape += (self.spec.action_size,)
        if actions.shape != shape:
            raise UsageError(f"Expected actions of shape {shape}, not {actions.shape}.")
        # Each array that crosses to the host has a fixed cost, so the two travel as one.
        words = actions.astype(self._action_type).view(jnp.uint32).ravel()
        token, step = self._call(self._step_on_host, jnp.append(words, state.token))
        return _State(token, step.neighbours), step._replace(neighbours=state.neighbours)

    def neighbours(self, state: _State) -> Array | None:
        return state.neighbours

    def close(self) -> None:
        """End the workers. Raises what failed in a callback, which JAX could only wrap."""
        with self._lock:
            self._closed = True
            failure, self._failure = self._failure, None
            self._pool.close()
        if failure is not None:
            raise failure from None

    @property
    def _action_type(self) -> type:
        return np.float32 if self.spec.continuous else np.int32

    def _call(self, host: _Request, words: Array) -> tuple[Array, BatchStep]:
        """Run `host` on a uint32 vector; under vmap, once on the vectors of all seeds."""

        @custom_vmap
        def for_seeds(words: Array) -> tuple[Array, ...]:
            shapes = (
                jax.ShapeDtypeStruct((len(words),), jnp.uint32),
                jax.ShapeDtypeStruct((len(words), self.num_envs, self._record.itemsize), jnp.uint8),
            )
            # `host` must keep no reference to its argument, and use no JAX, which can deadlock.
            call = _in_place if jax.default_backend() == "cpu" else _by_copying
            return call(partial(self._guarded, host), shapes, words)

        @for_seeds.def_vmap
        def _(size: int, _batched: list[bool], words: Array) -> tuple[tuple, tuple]:
            flat = for_seeds(words.reshape(-1, words.shape[-1]))
            return tuple(x.reshape(size, -1, *x.shape[1:]) for x in flat), (True, True)

        tokens, records = for_seeds(words[None])
        return tokens[0], _unpack(records[0], self._record)

    def _guarded(self, host: _Request, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with self._lock:
            if self._failure is not None:
                raise self._failure
            if self._closed:
                raise SimulatorError("This batch of simulators is closed.")
            try:
                records = host(words)
            except BaseException as failure:
                self._failure = failure
                self._pool.kill()
                raise
            return self._tokens, records[..., None].view(np.uint8)

    def _reset_on_host(self, keys: np.ndarray) -> np.ndarray:
        self._tokens = np.bitwise_xor.reduce(keys, axis=1)
        return self._pool.reset(keys)

    def _step_on_host(self, words: np.ndarray) -> np.ndarray:
        if words[:, -1].tobytes() != self._tokens.tobytes():
            raise SimulatorError(
                "A bridged simulator cannot go back to an earlier or saved state: "
                "step it with the state from its last call, or reset it."
            )
        self._tokens = self._tokens + np.uint32(1)
        return self._pool.step(words[:, :-1].view(self._action_type))


def _unpack(records: Array, dtype: np.dtype) -> BatchStep:
    """Read the fields of uint8 [env, byte] records."""
    names = dtype.names or ()

    def field(name: str) -> Array:
        assert dtype.fields is not None
        kind, start = dtype.fields[name][:2]
        raw = records[:, start : start + kind.itemsize]
        values = raw != 0 if kind.base == np.bool_ else raw.view(kind.base)
        return values.reshape(len(records), *kind.shape)

    return BatchStep(
        Observation(*map(field, Observation._fields)),
        Outcome(*map(field, Outcome._fields)),
        field("reached_state"),
        field("aborted"),
        agent_rewards=field("agent_rewards") if "agent_rewards" in names else None,
        reached_obs=field("reached_obs"),
        neighbours=field("neighbours") if "neighbours" in names else None,
        metrics=field("metrics") if "metrics" in names else None,
    )


def _is_not_ours(record: logging.LogRecord) -> bool:
    """JAX logs a traceback for a failed callback, but `close` reports our failures."""
    return not (record.exc_info and isinstance(record.exc_info[1], SimulatorError | UsageError))


logging.getLogger(io_callback.__module__).addFilter(_is_not_ours)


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
