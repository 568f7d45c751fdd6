"""Any action space of Gymnasium or JaxMARL as the trainer's one head for each agent.

A team whose actions are all choices is discrete, and each agent picks one combination of its parts.
Any other team is continuous: a choice then takes a score for each option, and the best one is made.
The functions work on NumPy's arrays and, given `xp=jax.numpy`, on JAX's.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from cora_envs.errors import UsageError
from cora_envs.spaces import ForeignSpace, Nested, Space, read_space

AnyArray: TypeAlias = Any
"""An array of NumPy or of JAX, whichever `xp` is."""

MAX_COMBINATIONS = 1024
# People write the largest float for infinity.
_AS_GOOD_AS_INFINITE = 1e30


class ActionDecoder(ABC):
    """Turns the output of one agent's policy head, of `size` entries, into its space's action."""

    size: int

    def __init__(self, space: Space, agent: Hashable) -> None:
        self.space, self._agent = space, agent
        self.is_one_choice = space.kind == "choices" and not space.shape

    @abstractmethod
    def decode(self, action: AnyArray, options: AnyArray = None, xp: ModuleType = np) -> Nested:
        """A member of the space, from an int [] or float [size] action and `masks`' options."""

    @abstractmethod
    def masks(self, mask: Nested, xp: ModuleType = np) -> tuple[AnyArray, AnyArray]:
        """Read the environment's mask.

        Returns the policy's mask, bool [size], and where choices are made by their scores, a flag
        for each of their options, which `decode` obeys.
        """

    def __str__(self) -> str:
        return ", ".join(_described(part) for part, _ in self.space.leaves())

    def _flags(self, mask: Nested, xp: ModuleType) -> AnyArray:
        """A flag for each option of each choice, if the mask is whole."""
        if _mirrors(mask, self.space):
            choices = [(part, own) for part, own in self.space.leaves(mask) if part.counts]
            return xp.concatenate([_part_flags(*pair, xp) for pair in choices])
        (first, _), *others = self.space.leaves()
        flags = _part_flags(None if others else first, mask, xp)
        # Masks may be padded to the size of the team's largest space.
        if self.is_one_choice and not (xp is np and flags[first.counts[0] :].any()):
            return flags[: first.counts[0]]
        return flags

    def _options(self, flags: AnyArray, xp: ModuleType) -> AnyArray:
        counts = self.space.counts
        if len(flags) != sum(counts):
            raise UsageError(
                f"The action mask of {self._agent} has {len(flags)} entries, which does not fit "
                f"its actions: {self}."
            )
        groups = xp.split(flags, np.cumsum(counts[:-1], dtype=int))
        return xp.concatenate([_never_empty(group) for group in groups])


class _Combinations(ActionDecoder):
    """Numbered with the last part changing fastest."""

    def __init__(self, space: Space, agent: Hashable) -> None:
        super().__init__(space, agent)
        self.size = math.prod(space.counts)
        self._picks = np.stack(np.unravel_index(np.arange(self.size), space.counts), -1)
        self._first_options = np.cumsum([0, *space.counts[:-1]])

    def decode(self, action: AnyArray, options: AnyArray = None, xp: ModuleType = np) -> Nested:
        if self.is_one_choice:
            return action + int(self.space.low[0]) if self.space.low[0] else action
        picks = _in_turn(xp.asarray(self._picks)[action])
        return self.space.filled(lambda part: _chosen(part, picks(len(part.counts)), xp))

    def masks(self, mask: Nested, xp: ModuleType = np) -> tuple[AnyArray, AnyArray]:
        flags, counts = self._flags(mask, xp), self.space.counts
        if len(flags) == self.size and (len(counts) == 1 or self.size != sum(counts)):
            return _never_empty(flags), None
        return self._options(flags, xp)[self._picks + self._first_options].all(-1), None

    def __str__(self) -> str:
        parts = super().__str__()
        return f"{parts}, as {self.size} combinations" if len(self.space.counts) > 1 else parts


class _Numbers(ActionDecoder):
    def __init__(self, space: Space, agent: Hashable) -> None:
        super().__init__(space, agent)
        boxes = [part for part, _ in space.leaves() if part.kind == "box"]
        self.size = sum(box.size for box in boxes) + sum(space.counts)
        self._bounds = [_bounds(box) for box in boxes]

    def decode(self, action: AnyArray, options: AnyArray = None, xp: ModuleType = np) -> Nested:
        """A lone Box may have leading axes."""
        entries, flags, bounds = _in_turn(action), _in_turn(options), iter(self._bounds)

        def best_of(count: int) -> AnyArray:
            scores = entries(count)
            return (scores if options is None else xp.where(flags(count), scores, -2)).argmax()

        def value(part: Space) -> AnyArray:
            if part.kind == "box":
                return _scaled(entries(part.size), *next(bounds), np.dtype(part.dtype), xp)
            return _chosen(part, xp.stack([best_of(count) for count in part.counts]), xp)

        return self.space.filled(value)

    def masks(self, mask: Nested, xp: ModuleType = np) -> tuple[AnyArray, AnyArray]:
        if self.space.counts:
            return xp.ones(self.size, bool), self._options(self._flags(mask, xp), xp)
        flags = _part_flags(None, mask, xp)  # Without choices, it can only mean the dimensions.
        return _never_empty(flags) if len(flags) == self.size else xp.ones(self.size, bool), None

    def __str__(self) -> str:
        parts = super().__str__()
        return f"{parts}, as {self.size} numbers" if self.space.counts else parts


def read_actions(
    team: Mapping[Any, ForeignSpace], scale: float | None, say: Callable[[str], None]
) -> list[ActionDecoder]:
    """Each agent's decoder. `scale` stands in for a bound that a Box lacks."""
    scaled: list[ForeignSpace] = []
    spaces = [read_space(each, partial(_read_box, x, scale, scaled)) for x, each in team.items()]
    for agent, space in zip(team, spaces, strict=True):
        if not space.input_shapes or 0 in (*map(math.prod, space.input_shapes), *space.counts):
            raise UsageError(f"{agent} has nothing to do: its action space is empty.")
    if scale and not scaled:
        say("action_scale has no effect, because every action has bounds of its own.")
    return decoders_of(spaces, list(team))


def decoders_of(spaces: Sequence[Space], agents: Sequence[Hashable] = ()) -> list[ActionDecoder]:
    """For a whole team, since one agent with a Box makes all of them continuous."""
    kind = _Combinations if all(map(_can_be_listed, spaces)) else _Numbers
    names = agents or [f"agent {i}" for i in range(len(spaces))]
    return [kind(space, name) for space, name in zip(spaces, names, strict=True)]


def action_fields(decoders: Sequence[ActionDecoder]) -> dict[str, Any]:
    """What an `EnvSpec` says of the actions. Padding and the scores of choices keep [-1, 1]."""
    sizes = tuple(decoder.size for decoder in decoders)
    if isinstance(decoders[0], _Combinations):
        return {"action_sizes": sizes}
    low: list[float] = []
    high: list[float] = []
    for decoder in decoders:
        for part, _ in decoder.space.leaves():
            low += part.low if part.kind == "box" else [-1.0] * sum(part.counts)
            high += part.high if part.kind == "box" else [1.0] * sum(part.counts)
        low += [-1.0] * (max(sizes) - decoder.size)
        high += [1.0] * (max(sizes) - decoder.size)
    bounds = {"action_low": tuple(low), "action_high": tuple(high)}
    return {"action_sizes": sizes, "continuous": True, **bounds}


def _can_be_listed(space: Space) -> bool:
    if any(part.kind == "box" for part, _ in space.leaves()):
        return False
    return len(space.counts) == 1 or math.prod(space.counts) <= MAX_COMBINATIONS


def _read_box(agent: Hashable, scale: float | None, scaled: list, box: ForeignSpace) -> Space:
    """It adds the Box to `scaled` if `scale` had to stand in for a bound."""
    if "Box" not in {kind.__name__ for kind in type(box).__mro__}:
        raise UsageError(
            f"The actions of {agent} hold a {type(box).__name__}, which no head of fixed size can "
            "give. Use Discrete, MultiDiscrete, MultiBinary or Box, or a Tuple or Dict of those."
        )
    shape = tuple(np.atleast_1d(box.shape).tolist()) if box.shape else ()
    low, high = (np.broadcast_to(np.asarray(x, float), shape) for x in (box.low, box.high))
    has_low = (low > -_AS_GOOD_AS_INFINITE) & getattr(box, "bounded_below", True)
    has_high = (high < _AS_GOOD_AS_INFINITE) & getattr(box, "bounded_above", True)
    if not (has_low & has_high).all():
        if scale is None:
            raise UsageError(
                f"The actions of {agent} have the bounds [{low.min():g}, {high.max():g}], but the "
                "policy needs finite ones. Bound the Box, or set the option action_scale=S to act "
                "within ±S."
            )
        scaled.append(box)
        low, high = (
            np.where(has_low, low, np.where(has_high, high, 0) - scale),
            np.where(has_high, high, np.where(has_low, low, 0) + scale),
        )
    dtype = np.dtype(box.dtype)
    if dtype.kind != "f":
        limit = 2.0**62  # Beyond it, a float64 can round to a number that int64 cannot hold.
        low, high = np.ceil(np.maximum(low, -limit)), np.floor(np.minimum(high, limit))
    bounds: np.ndarray = np.array([low, high], _precision(dtype.name)).reshape(2, low.size)
    return Space("box", shape, dtype.name, tuple(bounds[0].tolist()), tuple(bounds[1].tolist()))


def _precision(dtype: str) -> type:
    """The type in which a Box's bounds are held."""
    return np.float32 if dtype in ("float16", "float32") else np.float64


def _bounds(box: Space) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.array([box.low, box.high], _precision(box.dtype))
    return low.reshape(box.shape), high.reshape(box.shape)


def _scaled(
    values: AnyArray, low: np.ndarray, high: np.ndarray, dtype: np.dtype, xp: ModuleType
) -> AnyArray:
    """Values [..., size] in [-1, 1] as members of a Box. Whole numbers get equal shares."""
    values = values.reshape(values.shape[:-1] + low.shape)
    if dtype.kind == "f":
        values = (high + low) / 2 + (high - low) / 2 * values
    else:
        values = xp.floor(low + (high - low + 1) * (values + 1) / 2)
    # Rounding can overshoot a bound, which some simulators assert on.
    values = xp.asarray(xp.minimum(xp.maximum(values, low), high).astype(dtype))
    if xp is np or dtype.kind == "f":
        return values
    # JAX computes in float32, which cannot hold every whole bound.
    return xp.clip(values, low.astype(values.dtype), high.astype(values.dtype))


def _chosen(part: Space, picks: AnyArray, xp: ModuleType) -> AnyArray:
    values = (picks + np.array(part.low, int)).reshape(part.shape).astype(part.dtype)
    return values.item() if xp is np and values.ndim == 0 else values


def _in_turn(values: AnyArray) -> Callable[[int], AnyArray]:
    """A function that hands out the next so many entries of the last axis."""
    used = 0

    def take(count: int) -> AnyArray:
        nonlocal used
        used += count
        return values[..., used - count : used]

    return take


def _described(part: Space) -> str:
    if part.counts:
        return f"a choice of {' × '.join(map(str, part.counts))}"
    whole = "" if np.dtype(part.dtype).kind == "f" else " whole"
    numbers = f"{part.size}{whole} number{'' if part.size == 1 else 's'}"
    return f"{numbers} in [{min(part.low):g}, {max(part.high):g}]"


def _mirrors(mask: Nested, space: Space) -> bool:
    """Whether the mask has an entry for each part, and is not one flat list of flags."""
    if space.kind == "dict":
        return isinstance(mask, Mapping)
    return space.kind == "tuple" and _is_nested(mask) and len(mask) == len(space.parts)


def _is_nested(mask: Nested) -> bool:
    return isinstance(mask, tuple | list) and any(
        x is None or isinstance(x, Mapping | tuple | list) or np.ndim(x) for x in mask
    )


def _part_flags(part: Space | None, mask: Nested, xp: ModuleType) -> AnyArray:
    if part and mask is None:
        return xp.ones(sum(part.counts), bool)
    if _is_nested(mask):
        return xp.concatenate([_part_flags(None, each, xp) for each in mask])
    values = xp.asarray(mask).ravel()
    if part and part.kind == "switches" and len(values) == part.size:
        # Gymnasium masks a MultiBinary with the value to force, or 2 for neither.
        return xp.stack([values != 1, values != 0], -1).ravel()
    return values != 0


def _never_empty(flags: AnyArray) -> AnyArray:
    """An agent with no legal action must still send one."""
    return flags | ~flags.any()
