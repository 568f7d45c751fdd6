"""How a training state is laid out in a checkpoint.

Each leaf is an array [member, ...] named by its path, such as `state.policy.obs_moments.mean`.
These names are a format: renaming a field of the training state takes a migration.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from cora_envs.errors import UsageError
from cora_jax.store import migrations

Tree = TypeVar("Tree")

LARGE_BYTES = 4_000_000
"""A larger array of the training state is saved in slices, and is read only where it is needed."""
SLICE_BYTES = 32_000_000

STATE, POLICY, BEST_POLICY = "state", "state.policy", "best.policy"
_NOT_WEIGHTS = {"optimizer", "memory", "buffer", "tax"}
"""The parts of a critic that belong to one run, and do not move to another."""
_OF_ENV_METRICS = {"metric_tally", "info_numbers"}
"""The arrays that follow a task's metrics. As zeros, they leave the episodes under way out."""


@dataclass(frozen=True)
class SlicedArray:
    """An array [member, ...] that is not in the host's memory. `np.asarray` reads all of it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    axis: int
    """The axis that is sliced. It is never 0, so a slice has every member."""
    slice_length: int
    read: Callable[[int, int, int], np.ndarray]
    """From the axis, a slice's start and its length, to that slice."""

    @classmethod
    def along_longest_axis(
        cls, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[int, int, int], np.ndarray]
    ) -> Self:
        axis = 1 + int(np.argmax(shape[1:]))
        bytes_per_index = math.prod(shape) // shape[axis] * dtype.itemsize
        return cls(shape, dtype, axis, max(1, SLICE_BYTES // bytes_per_index), read)

    def slices(self) -> Iterator[np.ndarray]:
        size = self.shape[self.axis]
        for start in range(0, size, self.slice_length):
            yield self.read(self.axis, start, min(self.slice_length, size - start))

    def read_through(self) -> None:
        """Read every slice, and keep none."""
        for _ in self.slices():
            pass

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.concatenate(list(self.slices()), self.axis, dtype=dtype)


def is_large(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    return len(shape) > 1 and math.prod(shape) * dtype.itemsize > LARGE_BYTES


Arrays = Mapping[str, np.ndarray | SlicedArray]


def of_env_metrics(name: str) -> bool:
    return not _OF_ENV_METRICS.isdisjoint(name.split("."))


def restored_policy(shapes: Tree, arrays: Arrays, members: int) -> Tree:
    import jax

    return jax.tree.map(np.asarray, fill_tree(POLICY, shapes, arrays, members))


def restored_best_policy(shapes: Tree, arrays: Arrays, members: int) -> Tree:
    return fill_tree(BEST_POLICY, shapes, arrays, members)


def restored_critic(
    field: Literal["value", "credit"], fresh: Tree, arrays: Arrays, rows: int | np.ndarray
) -> Tree | None:
    """The critic `fresh` with the weights of the members `rows`; None if any weight does not fit.

    Its optimiser, memory and buffer stay as they are in `fresh`.
    """
    import jax

    named = name_arrays(f"{STATE}.{field}", fresh)
    wanted = [name for name in named if not _NOT_WEIGHTS.intersection(name.split("."))]
    saved = {name: np.asarray(arrays[name])[rows] for name in wanted if name in arrays}
    saved = {name: array for name, array in saved.items() if array.shape == named[name].shape}
    # The statistics of whole states need not fit: a critic that uses them has weights that do not.
    statistics = {name for name in wanted if "state_moments" in name.split(".")}
    if any(named[name].size for name in set(wanted) - set(saved) - statistics):
        return None
    if not statistics <= set(saved):
        saved = {name: array for name, array in saved.items() if name not in statistics}
    return jax.tree.unflatten(jax.tree.structure(fresh), list((named | saved).values()))


def name_arrays(prefix: str, tree: object) -> dict[str, np.ndarray]:
    """A pytree's leaves in order, each under `prefix` and its path."""
    import jax  # Reports read the store without it.

    named: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree_util.tree_leaves_with_path(tree):
        name = ".".join([prefix, *re.findall(r"\w+", jax.tree_util.keystr(path))])
        while name in named:
            name += "_"
        named[name] = leaf
    return named


def fill_tree(prefix: str, shapes: Tree, arrays: Arrays, members: int) -> Tree:
    """The inverse of `name_arrays`: a pytree like `shapes` [any, ...], of arrays [members, ...]."""
    import jax

    leaves = []
    for name, like in name_arrays(prefix, shapes).items():
        shape = (members, *like.shape[1:])
        array = migrations.upgraded_array(name, arrays.get(name), shape, like.dtype)
        if (0 in shape and array is None) or (of_env_metrics(name) and np.shape(array) != shape):
            array = np.zeros(shape, like.dtype)
        if array is None or (array.shape, array.dtype) != (shape, like.dtype):
            found = "nothing" if array is None else f"{array.dtype}{list(array.shape)}"
            raise UsageError(
                f"The checkpoint does not fit this run: {name} should be {like.dtype}{list(shape)} "
                f"but holds {found}. Has config.yaml or the environment changed?"
            )
        leaves.append(array)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
