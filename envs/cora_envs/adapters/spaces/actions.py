"""Any action space of Gymnasium or JaxMARL as the trainer's one head for each agent.

A team whose actions are all choices is discrete, and each agent picks one combination of its parts.
Any other team is continuous: a choice then takes a score for each option, and the best one is made.
The functions work on NumPy's arrays and, given `xp=jax.numpy`, on JAX's.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cora_envs.adapters.spaces.observations import Nested, Space
from cora_envs.errors import UsageError

AnyArray: TypeAlias = Any
"""An array of NumPy or of JAX, whichever `xp` is."""

MAX_COMBINATIONS = 1024
# People write the largest float for infinity.
_AS_GOOD_AS_INFINITE = 1e30


class _Choices(NamedTuple):
    counts: np.ndarray
    starts: np.ndarray
    dtype: np.dtype
    switches: bool = False
    """Gymnasium masks a MultiBinary with the value to force, or 2 for neither."""

    def __str__(self) -> str:
        return f"a choice of {' × '.join(map(str, self.counts.ravel()))}"


class _Range(NamedTuple):
    low: np.ndarray
    """float32 for a Box of at most that precision, and float64 for any other."""
    high: np.ndarray
    dtype: np.dtype
    is_scaled: bool
    """Whether `action_scale` stands in for a bound."""

    def __str__(self) -> str:
        whole = "" if np.issubdtype(self.dtype, np.floating) else " whole"
        numbers = f"{self.low.size}{whole} number{'' if self.low.size == 1 else 's'}"
        return f"{numbers} in [{self.low.min():g}, {self.high.max():g}]"

    def scaled(self, values: AnyArray, xp: ModuleType) -> AnyArray:
        """Values [..., size] in [-1, 1] as members of the Box. Whole numbers get equal shares."""
        values, low, high = values.reshape(values.shape[:-1] + self.low.shape), self.low, self.high
        if np.issubdtype(self.dtype, np.floating):
            values = (high + low) / 2 + (high - low) / 2 * values
        else:
            values = xp.floor(low + (high - low + 1) * (values + 1) / 2)
        # Rounding can overshoot a bound, which some simulators assert on.
        values = xp.asarray(xp.minimum(xp.maximum(values, low), high).astype(self.dtype))
        if xp is np or np.issubdtype(self.dtype, np.floating):
            return values
        # JAX computes in float32, which cannot hold every whole bound.
        return xp.clip(values, low.astype(values.dtype), high.astype(values.dtype))


_Tree: TypeAlias = Any
"""`_Choices`, a `_Range`, or a dict or a list of trees."""


class ActionDecoder(ABC):
    """Turns the output of one agent's policy head, of `size` entries, into its space's action."""

    size: int

    def __init__(self, agent: Hashable, tree: _Tree) -> None:
        self._agent, self._tree = agent, tree
        self._parts = [part for part, _ in _leaves(tree)]
        self.is_one_choice = isinstance(tree, _Choices) and tree.counts.ndim == 0
        self._counts = _counts(tree)

    @property
    def has_choices(self) -> bool:
        return bool(self._counts)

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
        return ", ".join(map(str, self._parts))

    def _flags(self, mask: Nested, xp: ModuleType) -> AnyArray:
        """A flag for each option of each choice, if the mask is whole."""
        if isinstance(self._tree, _Choices | _Range) or not _mirrors(mask, self._tree):
            flags = _part_flags(self._parts[0] if len(self._parts) == 1 else None, mask, xp)
            # Masks may be padded to the size of the team's largest space.
            if self.is_one_choice and not (xp is np and flags[self._counts[0] :].any()):
                return flags[: self._counts[0]]
            return flags
        choices = [pair for pair in _leaves(self._tree, mask) if isinstance(pair[0], _Choices)]
        return xp.concatenate([_part_flags(*pair, xp) for pair in choices])

    def _options(self, flags: AnyArray, xp: ModuleType) -> AnyArray:
        if len(flags) != sum(self._counts):
            raise UsageError(
                f"The action mask of {self._agent} has {len(flags)} entries, which does not fit "
                f"its actions: {self}."
            )
        ends = np.cumsum(self._counts).tolist()
        groups = [flags[end - count : end] for end, count in zip(ends, self._counts, strict=True)]
        return xp.concatenate([_never_empty(group) for group in groups])


class _Combinations(ActionDecoder):
    """Numbered with the last part changing fastest."""

    def __init__(self, agent: Hashable, tree: _Tree) -> None:
        super().__init__(agent, tree)
        self.size = math.prod(self._counts)
        self._picks = np.stack(np.unravel_index(np.arange(self.size), self._counts), -1)
        self._first_options = np.cumsum([0, *self._counts[:-1]])
        self._start = int(tree.starts) if self.is_one_choice else None

    def decode(self, action: AnyArray, options: AnyArray = None, xp: ModuleType = np) -> Nested:
        if self._start is not None:
            return action + self._start if self._start else action
        picks, used = xp.asarray(self._picks)[action], 0

        def value(part: _Choices) -> AnyArray:
            nonlocal used
            used += part.counts.size
            return _chosen(part, picks[used - part.counts.size : used], xp)

        return _mapped(value, self._tree)

    def masks(self, mask: Nested, xp: ModuleType = np) -> tuple[AnyArray, AnyArray]:
        flags = self._flags(mask, xp)
        if len(flags) == self.size and (len(self._counts) == 1 or self.size != sum(self._counts)):
            return _never_empty(flags), None
        return self._options(flags, xp)[self._picks + self._first_options].all(-1), None

    def __str__(self) -> str:
        parts = super().__str__()
        return f"{parts}, as {self.size} combinations" if len(self._counts) > 1 else parts


class _Numbers(ActionDecoder):
    def __init__(self, agent: Hashable, tree: _Tree) -> None:
        super().__init__(agent, tree)
        ranges = [part.low.size for part in self._parts if isinstance(part, _Range)]
        self.size = sum(ranges) + sum(self._counts)

    def decode(self, action: AnyArray, options: AnyArray = None, xp: ModuleType = np) -> Nested:
        """A lone Box may have leading axes."""
        used = options_used = 0

        def next_entries(count: int) -> AnyArray:
            nonlocal used
            used += count
            return action[..., used - count : used]

        def best_of(count: int) -> AnyArray:
            nonlocal options_used
            scores, options_used = next_entries(count), options_used + count
            if options is not None:
                scores = xp.where(options[options_used - count : options_used], scores, -2)
            return scores.argmax()

        def value(part: _Choices | _Range) -> AnyArray:
            if isinstance(part, _Range):
                return part.scaled(next_entries(part.low.size), xp)
            return _chosen(part, xp.stack([*map(best_of, part.counts.ravel().tolist())]), xp)

        return _mapped(value, self._tree)

    def masks(self, mask: Nested, xp: ModuleType = np) -> tuple[AnyArray, AnyArray]:
        if self.has_choices:
            return xp.ones(self.size, bool), self._options(self._flags(mask, xp), xp)
        flags = _part_flags(None, mask, xp)  # Without choices, it can only mean the dimensions.
        return _never_empty(flags) if len(flags) == self.size else xp.ones(self.size, bool), None

    def __str__(self) -> str:
        parts = super().__str__()
        return f"{parts}, as {self.size} numbers" if self.has_choices else parts


def read_actions(
    spaces: Mapping[Any, Space], scale: float | None
) -> tuple[bool, list[ActionDecoder]]:
    """Whether the team is continuous, and each agent's decoder. `scale` stands in for no bound."""
    trees = {agent: _read(agent, space, scale) for agent, space in spaces.items()}
    for agent, tree in trees.items():
        sizes = [part[0].size for part, _ in _leaves(tree)]
        if not sizes or not all(sizes) or 0 in _counts(tree):
            raise UsageError(f"{agent} has nothing to do: its action space is empty.")
    continuous = not all(map(_can_be_listed, trees.values()))
    kind = _Numbers if continuous else _Combinations
    return continuous, [kind(agent, tree) for agent, tree in trees.items()]


def action_bounds(decoders: Sequence[ActionDecoder]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """`EnvSpec.action_low` and `action_high`. Padding and the scores of choices keep [-1, 1]."""
    if not isinstance(decoders[0], _Numbers):
        return (), ()
    bounds = np.ones((2, len(decoders), max(decoder.size for decoder in decoders)))
    bounds[0] = -1
    for agent, decoder in enumerate(decoders):
        start = 0
        for part in decoder._parts:
            size = part.low.size if isinstance(part, _Range) else int(part.counts.sum())
            if isinstance(part, _Range):
                bounds[:, agent, start : start + size] = part.low.ravel(), part.high.ravel()
            start += size
    return tuple(bounds[0].ravel().tolist()), tuple(bounds[1].ravel().tolist())


def unused_scale_notices(decoders: Sequence[ActionDecoder], scale: float | None) -> tuple[str, ...]:
    parts = [part for decoder in decoders for part in decoder._parts]
    if scale is None or any(isinstance(part, _Range) and part.is_scaled for part in parts):
        return ()
    return ("action_scale has no effect, because every action has bounds of its own.",)


def _can_be_listed(tree: _Tree) -> bool:
    counts = _counts(tree)
    if any(isinstance(part, _Range) for part, _ in _leaves(tree)):
        return False
    return len(counts) == 1 or math.prod(counts) <= MAX_COMBINATIONS


def _read(agent: Hashable, space: Space, scale: float | None) -> _Tree:
    """Both libraries give their spaces the same names. The result nests as the space does."""
    kinds = {kind.__name__ for kind in type(space).__mro__}
    if kinds & {"Dict", "dict"}:
        named = space.spaces if hasattr(space, "spaces") else space
        return {key: _read(agent, each, scale) for key, each in named.items()}
    if kinds & {"Tuple", "tuple", "list"}:
        listed = space.spaces if hasattr(space, "spaces") else space
        return [_read(agent, each, scale) for each in listed]
    if "Box" in kinds:
        return _read_box(agent, space, scale)
    if "MultiBinary" in kinds:
        return _Choices(np.full(space.shape, 2), np.zeros(space.shape, int), space.dtype, True)
    if kinds & {"Discrete", "MultiDiscrete"}:
        name = next(name for name in ("nvec", "num_categories", "n") if hasattr(space, name))
        counts = np.asarray(getattr(space, name), int)
        starts = np.broadcast_to(getattr(space, "start", 0), counts.shape)
        return _Choices(counts, starts, np.dtype(getattr(space, "dtype", np.int32)))
    raise UsageError(
        f"The actions of {agent} hold a {type(space).__name__}, which no head of fixed size can "
        "give. Use Discrete, MultiDiscrete, MultiBinary or Box, or a Tuple or Dict of those."
    )


def _read_box(agent: Hashable, box: Space, scale: float | None) -> _Range:
    shape = tuple(np.atleast_1d(box.shape)) if box.shape else ()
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
        low, high = (
            np.where(has_low, low, np.where(has_high, high, 0) - scale),
            np.where(has_high, high, np.where(has_low, low, 0) + scale),
        )
    dtype = np.dtype(box.dtype)
    if not np.issubdtype(dtype, np.floating):
        limit = 2.0**62  # Beyond it, a float64 can round to a number that int64 cannot hold.
        low, high = np.ceil(np.maximum(low, -limit)), np.floor(np.minimum(high, limit))
    precision = np.float32 if dtype in (np.float16, np.float32) else np.float64
    is_scaled = not (has_low & has_high).all()
    return _Range(low.astype(precision), high.astype(precision), dtype, is_scaled)


def _leaves(tree: _Tree, mirror: Nested = None) -> Iterator[tuple[Any, Nested]]:
    """Each part, with what `mirror` holds in its place."""
    if isinstance(tree, _Choices | _Range):
        yield tree, mirror
        return
    for key in tree if isinstance(tree, dict) else range(len(tree)):
        missing = mirror is None or (isinstance(mirror, Mapping) and key not in mirror)
        yield from _leaves(tree[key], None if missing else mirror[key])


def _mapped(function: Callable[[Any], Any], tree: _Tree) -> Any:
    if isinstance(tree, dict):
        return {key: _mapped(function, each) for key, each in tree.items()}
    if isinstance(tree, list):
        return tuple(_mapped(function, each) for each in tree)
    return function(tree)


def _counts(tree: _Tree) -> list[int]:
    parts = [part for part, _ in _leaves(tree) if isinstance(part, _Choices)]
    return [count for part in parts for count in part.counts.ravel().tolist()]


def _chosen(part: _Choices, picks: AnyArray, xp: ModuleType) -> AnyArray:
    values = (picks.reshape(part.counts.shape) + part.starts).astype(part.dtype)
    return values.item() if xp is np and values.ndim == 0 else values


def _mirrors(mask: Nested, tree: _Tree) -> bool:
    """Whether the mask has an entry for each part, or is one flat list of flags."""
    if isinstance(tree, dict):
        return isinstance(mask, Mapping)
    return isinstance(mask, tuple | list) and len(mask) == len(tree) and _is_nested(mask)


def _is_nested(mask: tuple | list) -> bool:
    return any(x is None or isinstance(x, Mapping | tuple | list) or np.ndim(x) for x in mask)


def _part_flags(part: Any, mask: Nested, xp: ModuleType) -> AnyArray:
    if mask is None:
        return xp.ones(int(part.counts.sum()), bool)
    if isinstance(mask, tuple | list) and _is_nested(mask):
        return xp.concatenate([_part_flags(None, each, xp) for each in mask])
    values = xp.asarray(mask).ravel()
    if isinstance(part, _Choices) and part.switches and len(values) == part.counts.size:
        return xp.stack([values != 1, values != 0], -1).ravel()
    return values != 0


def _never_empty(flags: AnyArray) -> AnyArray:
    """An agent with no legal action must still send one."""
    return flags | ~flags.any()
