"""Dividing members (seeds × sweep points) among devices. Members never communicate."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device
from jax.experimental import multihost_utils
from jax.lax import dynamic_slice_in_dim, dynamic_update_slice_in_dim
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Lowered

from cora_envs.errors import UsageError
from cora_jax.config.plan import ceil_div

Tree = TypeVar("Tree")

GB = 1e9
_BY_MEMBER = PartitionSpec("members")


@dataclass(frozen=True)
class Placement:
    """Each device runs `groups` groups in turn, each of `width` vmapped members.

    Arrays on the devices are [place, ...]. Copies of the last member fill the places that are
    left over, and never reach the host.
    """

    members: int
    devices: tuple[Device, ...]
    groups: int = 1
    room: int = 0
    """If it is more than `members`, there are places for so many: a program compiled for them."""

    @classmethod
    def over_devices(cls, members: int, max_per_host: int | None = None) -> Self:
        """On the fewest devices that give the least work to each."""
        hosts = jax.process_count()
        by_host = [
            [device for device in jax.devices() if device.process_index == host][:max_per_host]
            for host in range(hosts)
        ]
        available = tuple(device for local in by_host for device in local)
        per_device = ceil_div(members, len(available))
        per_host = ceil_div(members, per_device * hosts)
        needed = tuple(device for local in by_host for device in local[:per_host])
        return cls(members, needed if len(needed) * per_device >= members else available)

    @property
    def local_devices(self) -> list[Device]:
        return [device for device in self.devices if device.process_index == jax.process_index()]

    @property
    def width(self) -> int:
        return ceil_div(max(self.members, self.room), len(self.devices) * self.groups)

    @property
    def places(self) -> int:
        return len(self.devices) * self.groups * self.width

    @property
    def hardware(self) -> dict[str, str | int]:
        kind, hosts = self.devices[0].device_kind, jax.process_count()
        return {"device": kind, "devices": len(self.devices), "hosts": hosts, "groups": self.groups}

    @property
    def sharding(self) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.devices), ("members",)), _BY_MEMBER)

    def put(self, tree: Tree) -> Tree:
        """Copy NumPy arrays [member, ...], which every host holds, to the devices."""
        rows, sharding = np.minimum(np.arange(self.places), self.members - 1), self.sharding

        def put_one(array: np.ndarray) -> Array:
            padded = np.asarray(array)[rows]
            return jax.make_array_from_callback(padded.shape, sharding, padded.__getitem__)

        return jax.tree.map(put_one, tree)

    def get(self, tree: Tree) -> Tree:
        """Copy arrays from the devices to NumPy arrays [member, ...] on every host."""

        def get_one(array: Array) -> np.ndarray:
            if array.size == 0:
                return np.zeros((self.members, *array.shape[1:]), array.dtype)
            if not array.is_fully_addressable:
                array = multihost_utils.process_allgather(array, tiled=True)
            # A view of a CPU device's memory would keep the array from being donated.
            return np.asarray(array)[: self.members].copy()

        return jax.tree.map(get_one, tree)

    def get_slice(self, array: Array, axis: int, start: int, length: int) -> np.ndarray:
        """Like `get`, for a slice along any axis but the first. Every host must ask for it."""
        take = jax.jit(dynamic_slice_in_dim, static_argnums=(2, 3), out_shardings=self.sharding)
        return np.asarray(self.get(take(array, start, length, axis)))

    def put_slices(
        self, shape: tuple[int, ...], dtype: np.dtype, axis: int, slices: Iterable[np.ndarray]
    ) -> Array:
        """Like `put`, for an array of `shape` [member, ...] that comes a slice at a time."""
        zeros = functools.partial(jnp.zeros, (self.places, *shape[1:]), dtype)
        array, start = jax.jit(zeros, out_shardings=self.sharding)(), 0
        write = jax.jit(dynamic_update_slice_in_dim, static_argnums=3, donate_argnums=0)
        for values in slices:
            array = write(array, self.put(values), start, axis)
            array.block_until_ready()  # Otherwise the slices could pile up in a queue.
            start += values.shape[axis]
        return array

    def lower(
        self, function: Callable[..., object], *args: object, donate: bool = False
    ) -> Lowered:
        """Trace a function of arrays [width, ...] as one of arrays [place, ...] like `args`.

        `donate` gives up the first argument's memory to the result.
        """
        sharding = self.sharding
        if self.groups > 1:
            function = self._in_groups(function)
        if len(self.devices) > 1:
            function = jax.shard_map(
                function,
                mesh=sharding.mesh,
                in_specs=_BY_MEMBER,
                out_specs=_BY_MEMBER,
                check_vma=False,
            )
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((self.places, *x.shape[1:]), x.dtype, sharding=sharding),
            args,
        )
        jitted = jax.jit(function, out_shardings=sharding, donate_argnums=(0,) if donate else ())
        return jitted.lower(*shapes)

    def _in_groups(self, function: Callable[..., object]) -> Callable[..., object]:
        def in_groups(*args: object) -> object:
            args = jax.tree.map(lambda x: x.reshape(self.groups, self.width, *x.shape[1:]), args)
            results = jax.lax.map(lambda group: function(*group), args)
            per_device = self.groups * self.width
            return jax.tree.map(lambda x: x.reshape(per_device, *x.shape[2:]), results)

        return in_groups


def too_large(needed: float, budget: float, advice: str) -> UsageError:
    return UsageError(
        f"This run needs at least {needed / GB:.3g} GB of memory on a device, where it may use "
        f"{budget / GB:.3g} GB (memory_gb): {advice}."
    )
