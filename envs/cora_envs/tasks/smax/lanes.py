"""Vmapping with the batch axis last, where a CPU's SIMD lanes want it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

_Result = TypeVar("_Result")


def on_cpu() -> bool:
    """For choosing between two forms of one computation. Either runs anywhere."""
    return jax.default_backend() == "cpu"


def across_lanes(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Turn a function of arrays [..., lane] into one of arrays [...].

    On a CPU, each enclosing vmap folds its axis into the last one, where it would otherwise put it
    first. An accelerator keeps the plain vmap, since each transposition there is a kernel.
    """
    folded = custom_vmap(function)

    @folded.def_vmap
    def _(size: int, batched: list[object], *args: object) -> tuple[object, object]:
        def fold(x: Array, is_batched: bool) -> Array:
            x = jnp.moveaxis(x if is_batched else jnp.broadcast_to(x, (size, *x.shape)), 0, -2)
            return x.reshape(*x.shape[:-2], size * x.shape[-1])

        def unfold(x: Array) -> Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], size, x.shape[-1] // size), -2, 0)

        results = jax.tree.map(unfold, folded(*jax.tree.map(fold, args, tuple(batched))))
        return results, jax.tree.map(lambda _: True, results)

    def one(*args: object) -> _Result:
        laned = folded if on_cpu() else function
        results = laned(*jax.tree.map(lambda x: x[..., None], args))
        return jax.tree.map(lambda x: x[..., 0], results)

    return one
