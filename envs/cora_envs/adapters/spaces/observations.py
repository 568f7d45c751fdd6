"""Observations of any nesting as flat vectors, and the action masks that they carry."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from cora_envs.common.images import Shape

Space: TypeAlias = Any
"""A space of Gymnasium or JaxMARL. They share their classes' names, but no base class."""
Nested: TypeAlias = Any
"""Arrays or numbers in mappings, tuples and lists, to any depth."""


def arrays_in(value: Nested) -> Iterator[Any]:
    """The arrays of nested mappings and tuples. Keys are sorted, so their order cannot matter."""
    if isinstance(value, Mapping):
        for key in sorted(value, key=str):
            yield from arrays_in(value[key])
    elif isinstance(value, tuple | list) and not all(map(np.isscalar, value)):
        for each in value:
            yield from arrays_in(each)
    else:
        yield value


def flattened(value: Nested) -> np.ndarray:
    """All of its numbers as one vector."""
    if isinstance(value, np.ndarray):
        return value.ravel()
    return np.concatenate([np.ravel(array) for array in arrays_in(value)], dtype=np.float32)


def mask_in(value: Nested) -> Nested:
    """What an observation or an info holds under `action_mask`, at any depth, or None."""
    if not isinstance(value, Mapping):
        return None
    if "action_mask" in value:
        return value["action_mask"]
    return next((mask for mask in map(mask_in, value.values()) if mask is not None), None)


def described(shapes: Iterable[Shape]) -> str:
    """Such as `5×5×2 + 3`."""
    return " + ".join("×".join(map(str, shape)) or "1" for shape in shapes)
