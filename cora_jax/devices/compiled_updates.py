"""A trainer compiled once for many members, to be advanced by any number of updates."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled, Lowered

from cora_jax.devices import compile_cache
from cora_jax.devices.placement import Placement, too_large
from cora_jax.ppo.trainer import Trainer, TrainState
from cora_jax.settings import Hyper

CHUNK = 64
"""The most updates between two visits to the host."""

Effort = Literal["least", "low", "full"]
_Table = tuple[Array, OrderedDict[str, None]]
"""Metrics [member, update, name] in one array, which is one transfer to the host, and the names."""
_Advance = Callable[..., tuple[TrainState, _Table]]


def compile_in_background(lowered: Lowered, effort: Effort = "full") -> Future[Compiled]:
    """Compile in a thread. XLA releases the GIL, so Python can go on tracing and handle Ctrl-C.

    On a CPU, a `low` effort compiles in under half the time and runs up to half as long again.
    The `least` suits a program that runs only once.
    """
    options: dict[str, Any] = {}
    if effort != "full" and jax.default_backend() == "cpu":
        options["xla_llvm_disable_expensive_passes"] = True
        if effort == "least":
            options["xla_backend_optimization_level"] = 0
        if jax.lib.__version__.startswith("0.10."):
            options["xla_cpu_use_fusion_emitters"] = False
    pool = ThreadPoolExecutor(1, "compile")
    compiled = pool.submit(lowered.compile, options or None)
    pool.shutdown(wait=False)
    return compiled


def stack_hypers(hypers: Sequence[Hyper]) -> Hyper:
    """From each member's hyperparameters to arrays [member]."""
    return jax.tree.map(lambda *values: np.array(values, np.float32), *hypers)


class CompiledUpdates:
    """Starts to compile when it is built; `wait` returns once it has."""

    def __init__(
        self,
        trainer: Trainer,
        placement: Placement,
        identity: str | None = None,
        budget: float = math.inf,
        effort: Effort = "full",
    ) -> None:
        """With an `identity`, which must tell this trainer from all others, its trace is cached.

        A state of more than `budget` bytes on a device is refused before anything compiles.
        """
        self.placement = placement
        counts, progress = np.zeros(1, np.int32), np.zeros((1, CHUNK), np.float32)
        hyper = stack_hypers([trainer.hyper])
        init = placement.lower(jax.vmap(partial(_init, trainer)), counts, hyper)
        self.state_shapes: TrainState = init.out_info
        _require_room(self.state_shapes, placement, budget)
        self._init = compile_in_background(init, "least")
        example = (self.state_shapes, counts, progress)
        advance: _Advance = partial(_advance, trainer)
        if identity is not None:
            advance = _from_cached_trace(advance, example, placement.width, identity)
        self.lowered = placement.lower(advance, *example, donate=True)
        self._advance = compile_in_background(self.lowered, effort)

    def wait(self) -> Compiled:
        """Wait for the compiler, and return the compiled loop of updates."""
        self._init.result()
        return self._advance.result()

    def init(self, seeds: Iterable[int], hypers: Sequence[Hyper]) -> TrainState:
        """The members' first state, as arrays [place, ...] on the devices."""
        args = self.placement.put((np.fromiter(seeds, np.int32), stack_hypers(hypers)))
        return self._init.result()(*args)

    def advance(
        self, state: TrainState, updates: int, done: int = 0, total: float = math.inf
    ) -> tuple[TrainState, dict[str, np.ndarray]]:
        """Run `updates` more updates on `state`, which has had `done` of the run's `total`.

        `state` is donated, so it cannot be used again. The metrics [member, update] are the
        trainer's, and `finite`, which is 0 once a policy has a weight that is not finite.
        """
        chunks = []
        for first in range(done, done + updates, CHUNK):
            count, members = min(CHUNK, done + updates - first), self.placement.members
            progress = np.tile(np.float32((first + np.arange(CHUNK)) / total), (members, 1))
            args = self.placement.put((np.full(members, count, np.int32), progress))
            state, (table, names) = self.wait()(state, *args)
            chunks.append(self.placement.get(table)[:, :count])
        values = np.concatenate(chunks, axis=1)
        return state, {name: values[..., i] for i, name in enumerate(names)}


def _require_room(shapes: TrainState, placement: Placement, budget: float) -> None:
    """No estimate knows what a task, a network or a rule of the user's own keeps."""
    sizes = {
        jax.tree_util.keystr(path): math.prod(x.shape[1:]) * x.dtype.itemsize
        for path, x in jax.tree.leaves_with_path(shapes)
    }
    members = math.ceil(placement.members / len(placement.devices))
    if (needed := members * sum(sizes.values())) > budget:
        largest = max(sizes, key=sizes.__getitem__)
        advice = "lower num_envs" if largest.startswith(".episodes") else "use smaller networks"
        advice += f", since the largest array is state{largest}"
        raise too_large(needed, budget, f"lower seeds, or {advice}" if members > 1 else advice)


def _init(trainer: Trainer, seed: Array, hyper: Hyper) -> TrainState:
    return trainer.init(jax.random.PRNGKey(seed), hyper, seed)


def _update(trainer: Trainer, state: TrainState, progress: Array) -> tuple[TrainState, _Table]:
    state, metrics = trainer.update(state, progress)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(state.policy)])
    metrics = metrics | {"finite": finite.all()}
    values = jnp.stack([jnp.asarray(value, jnp.float32) for value in metrics.values()])
    return state, (values, OrderedDict.fromkeys(metrics))


def _advance(
    trainer: Trainer, state: TrainState, counts: Array, progress: Array
) -> tuple[TrainState, _Table]:
    """`counts` [member] all hold the number of updates, and `progress` is [member, CHUNK]."""
    # Under jit, the trace that finds the metrics' names serves the loop too.
    update = jax.jit(jax.vmap(partial(_update, trainer)))
    names = update.eval_shape(state, progress[:, 0])[1][1]

    def step(index: Array, carry: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
        state, (values, _) = update(carry[0], progress[:, index])
        return state, carry[1].at[:, index].set(values)

    empty = jnp.zeros((len(counts), CHUNK, len(names)), jnp.float32)
    state, values = jax.lax.fori_loop(0, counts[0], step, (state, empty))
    return state, (values, names)


def _from_cached_trace(
    advance: _Advance, example: tuple[object, ...], width: int, identity: str
) -> _Advance:
    """`advance` through the trace cache, which takes flat lists of arrays."""
    leaves, structure = jax.tree.flatten(example)
    shapes = [jax.ShapeDtypeStruct((width, *x.shape[1:]), x.dtype) for x in leaves]

    def flat(*arrays: Array) -> tuple[list[Array], _Table]:
        state, table = advance(*jax.tree.unflatten(structure, arrays))
        return jax.tree.leaves(state), table

    program = compile_cache.traced(flat, shapes, identity)

    def restored(*args: object) -> tuple[TrainState, _Table]:
        state, table = program(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(args[0]), state), table

    return restored
