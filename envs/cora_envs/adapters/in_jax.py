"""What the adapters of libraries in JAX share: play for the probe, types, and time-outs."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.batch import open_batch
from cora_envs.protocol import Env
from cora_envs.reading import Reading, probe
from cora_envs.reading.random_play import MAX_COPIES, random_chunks, usual_episodes
from cora_envs.reading.survey import Survey

_Tree = TypeVar("_Tree")
_NEVER = 2**30


def played_for_probe(env: Env, draft: Reading, declared: probe.Declared) -> Survey:
    """For an adapter whose spec is still a draft."""
    copies = min(MAX_COPIES, usual_episodes(env, declared.limit))
    return probe.play(env.spec, draft, declared, copies, random_chunks(open_batch(env, copies)))


class StateTypes:
    """The types that hold whatever a step makes of a state's arrays.

    A `reset` that gives a position as integers would otherwise round every move.
    """

    def __init__(self) -> None:
        self._dtypes: list[np.dtype | None] | None = None

    def widen(self, before: object, after: object) -> bool:
        """Returns whether a step from `before` needs a wider type, and so must be traced again."""
        old, new = jax.tree.leaves(before), jax.tree.leaves(after)
        self._dtypes = list(map(_common_dtype, old, new))
        return self._dtypes != list(map(_common_dtype, old, old))

    def cast(self, state: _Tree) -> _Tree:
        """It also drops weak types, which would change in the first step of a `scan`."""
        if self._dtypes is None:
            return state
        leaves, structure = jax.tree.flatten(state)
        pairs = zip(leaves, self._dtypes, strict=True)
        return jax.tree.unflatten(
            structure, [x if dtype is None else jnp.asarray(x, dtype) for x, dtype in pairs]
        )


def ends_without_limit(
    env: Any, names: Sequence[str], ends: Callable[..., Array], *example: Any
) -> Callable[..., Array | bool]:
    """`ends(env, *step)` for a copy of a simulator that has no limit in the attributes `names`.

    That tells a true end at the limit from a time-out, and XLA shares the work of the two steps.
    Where there can be no such copy, every end at the limit is a time-out.
    """

    def limited(limit: int | np.ndarray) -> Any:
        other = copy.copy(env)
        for name in names:
            if getattr(env, name, None) is not None:
                setattr(other, name, limit)
        return other

    def shape_with(limit: int | np.ndarray) -> tuple[int, ...] | None:
        try:
            return jax.eval_shape(lambda *step: ends(limited(limit), *step), *example).shape
        except Exception:  # Such as an array whose size is the limit.
            return None

    # A step that takes two limits in its stride does not read them, and keeps its own elsewhere.
    if shape_with(_NEVER) in (None, shape_with(np.full(2, _NEVER))):
        return lambda *step: False
    unlimited = limited(_NEVER)
    return lambda *step: ends(unlimited, *step)


def _common_dtype(before: Any, after: Any) -> np.dtype | None:
    """The type that holds both. None for a typed key."""
    if jax.dtypes.issubdtype(jnp.result_type(before), jax.dtypes.prng_key):
        return None
    return jnp.result_type(jnp.result_type(before), after)
