"""Moving the training state between the devices and a checkpoint, without a second copy of it."""

from functools import partial
from typing import cast

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

from cora_jax.devices.placement import Placement
from cora_jax.policies.transfer import WarmStart
from cora_jax.ppo.trainer import TrainState
from cora_jax.store.sliced_array import SlicedArray, is_large


def to_host(placement: Placement, state: TrainState) -> TrainState:
    """The state as arrays [member, ...]. The large ones are fetched only as they are read."""

    def fetch(array: Array) -> np.ndarray | SlicedArray:
        shape = (placement.members, *array.shape[1:])
        if not is_large(shape, array.dtype):
            return np.asarray(placement.get(array))
        return SlicedArray.along_longest_axis(
            shape, array.dtype, partial(placement.get_slice, array)
        )

    return jax.tree.map(fetch, state)


def to_devices(placement: Placement, state: TrainState) -> TrainState:
    """The inverse of `to_host`."""

    def put(array: np.ndarray | SlicedArray) -> Array:
        if isinstance(array, np.ndarray):
            if not is_large(array.shape, array.dtype):
                return cast(Array, placement.put(array))
            array = SlicedArray.along_longest_axis(array.shape, array.dtype, partial(_slice, array))
        return placement.put_slices(array.shape, array.dtype, array.axis, array.slices())

    return jax.tree.map(put, state)


def warm_started(placement: Placement, fresh: TrainState, warm_start: WarmStart) -> TrainState:
    """`fresh` with the saved weights in it. The rest, such as a buffer, stays on the devices."""
    shapes = jax.tree.map(
        lambda x: ShapeDtypeStruct((placement.members, *x.shape[1:]), x.dtype), fresh
    )
    return jax.tree.map(
        lambda saved, kept: kept if isinstance(saved, ShapeDtypeStruct) else placement.put(saved),
        warm_start.applied(shapes),
        fresh,
    )


def _slice(array: np.ndarray, axis: int, start: int, length: int) -> np.ndarray:
    return array[(slice(None),) * axis + (slice(start, start + length),)]
