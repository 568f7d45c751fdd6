"""A simulator's observations and actions as plain data, which a run can store."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from cora_envs.errors import UsageError

ForeignSpace: TypeAlias = Any
"""A space of Gymnasium or JaxMARL. They share their classes' names, but no base class."""
Nested: TypeAlias = Any
"""Arrays or numbers in mappings, tuples and lists, to any depth."""
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Space:
    """One array, or a dict or a tuple of spaces."""

    kind: Literal["box", "choices", "switches", "dict", "tuple"]
    shape: Shape = ()
    dtype: str = "float32"
    low: tuple[float, ...] = ()
    """For each entry, its least value or its first option. An observed box has no bounds."""
    high: tuple[float, ...] = ()
    keys: tuple[Any, ...] = ()
    parts: tuple["Space", ...] = ()

    @cached_property
    def counts(self) -> list[int]:
        """The number of options of each of its choices."""
        if self.kind in ("choices", "switches"):
            return [int(high - low) + 1 for low, high in zip(self.low, self.high, strict=True)]
        return [count for part in self.parts for count in part.counts]

    @cached_property
    def input_shapes(self) -> list[Shape]:
        """The shapes of the arrays that an observation holds. A choice is one-hot."""
        return [(sum(x.counts),) if x.kind == "choices" else x.shape for x, _ in self.leaves()]

    @cached_property
    def size(self) -> int:
        """The length of a flattened observation."""
        return sum(map(math.prod, self.input_shapes))

    def leaves(self, value: Nested = None) -> Iterator[tuple["Space", Nested]]:
        """Each array's space, with what `value` holds in its place, or None."""
        if self.kind not in ("dict", "tuple"):
            yield self, value
        elif self.kind == "tuple" and value is not None:
            for part, own in zip(self.parts, value, strict=True):
                yield from part.leaves(own)
        else:
            for key, part in zip(self.keys, self.parts, strict=True):
                # JaxMARL's observations may be dataclasses.
                own = (
                    value.get(key) if isinstance(value, Mapping) else getattr(value, str(key), None)
                )
                yield from part.leaves(own)

    def filled(self, value_of: Callable[["Space"], Any]) -> Nested:
        """A member of the space, from a value for each of its arrays in turn."""
        if self.kind not in ("dict", "tuple"):
            return value_of(self)
        values = tuple(part.filled(value_of) for part in self.parts)
        return dict(zip(self.keys, values, strict=True)) if self.kind == "dict" else values

    def flattened(self, obs: Nested, agent: Hashable = "the agent") -> np.ndarray:
        """An observation as a vector of `size` numbers, which may share its memory with `obs`.

        Gymnasium's `flatten` would round to the space's type, and wrap a choice that is too low.
        """
        try:
            if isinstance(obs, dict) and self.kind != "dict":
                # As in PettingZoo's tutorial, whose space leaves out the mask that comes with it.
                (obs,) = (x for key, x in obs.items() if key != "action_mask")
            arrays = [leaf._inputs(own) for leaf, own in self.leaves(obs)]
        except (ValueError, TypeError) as error:
            raise UsageError(f"An observation of {agent} does not fit its space: {error}") from None
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)

    def _inputs(self, value: Nested) -> np.ndarray:
        if value is None:
            raise ValueError("a part of it is missing")
        values = np.ravel(value)
        if len(values) != math.prod(self.shape):
            raise ValueError(f"it has {len(values)} entries, not {math.prod(self.shape)}")
        if self.kind != "choices":
            return values
        picks, counts = values - self.low, np.array(self.counts)
        if ((picks < 0) | (picks >= counts) | (picks % 1 != 0)).any():
            raise ValueError(f"{value} is not among its choices")
        one_hot = np.zeros(self.size, np.float32)
        one_hot[np.cumsum(counts) - counts + picks.astype(int)] = 1
        return one_hot

    def __str__(self) -> str:
        """As an observation, such as `5×5×2 + 3`."""
        return " + ".join("×".join(map(str, shape)) or "1" for shape in self.input_shapes)


def nested(parts: Mapping[Any, Space] | list[Space]) -> Space:
    if isinstance(parts, Mapping):
        return Space("dict", keys=tuple(parts), parts=tuple(parts.values()))
    return Space("tuple", keys=tuple(range(len(parts))), parts=tuple(parts))


def read_space(space: ForeignSpace, read_other: Callable[[ForeignSpace], Space]) -> Space:
    """`read_other` is for a Box, and for any kind of space that is not known here."""
    kinds = {kind.__name__ for kind in type(space).__mro__}
    parts: Any = getattr(space, "spaces", space)
    if kinds & {"Dict", "dict"}:
        return nested({key: read_space(each, read_other) for key, each in parts.items()})
    if kinds & {"Tuple", "tuple", "list"}:
        return nested([read_space(each, read_other) for each in parts])
    if "MultiBinary" in kinds:
        size = math.prod(space.shape)
        return Space("switches", space.shape, space.dtype.name, (0,) * size, (1,) * size)
    if kinds & {"Discrete", "MultiDiscrete"}:
        name = next(name for name in ("nvec", "num_categories", "n") if hasattr(space, name))
        counts = np.asarray(getattr(space, name), int)
        low = np.broadcast_to(getattr(space, "start", 0), counts.shape).ravel()
        bounds = tuple(low.tolist()), tuple((low + counts.ravel() - 1).tolist())
        return Space("choices", counts.shape, np.dtype(getattr(space, "dtype", "i4")).name, *bounds)
    return read_other(space)


def space_like(value: Nested, batch_axes: int = 0) -> Space:
    """The space of arrays that come without one. Keys are sorted, so their order cannot matter."""
    if isinstance(value, Mapping):
        return nested({key: space_like(value[key], batch_axes) for key in sorted(value, key=str)})
    if isinstance(value, tuple | list) and not all(map(np.isscalar, value)):
        return nested([space_like(each, batch_axes) for each in value])
    return Space("box", tuple(np.shape(value)[batch_axes:]))


def mask_in(value: Nested) -> Nested:
    """What an observation or an info holds under `action_mask`, at any depth, or None."""
    if not isinstance(value, Mapping):
        return None
    if "action_mask" in value:
        return value["action_mask"]
    return next((mask for mask in map(mask_in, value.values()) if mask is not None), None)
