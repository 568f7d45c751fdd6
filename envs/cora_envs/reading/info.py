"""A simulator's `info`: its numbers as the environment's own metrics, and its wins."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from cora_envs.errors import UsageError
from cora_envs.metrics import FINAL
from cora_envs.spaces.actions import AnyArray

WIN_KEYS = ("battle_won", "won", "win", "is_success")
MOST_METRICS = 64
"""An info with more is likely to make up its keys as it goes."""
_MOST_WARNINGS, _MOST_DEPTH = 8, 5
_TEAM_KEYS = ("__all__", "__common__")
_EVERYONE = slice(None)


class _Number(NamedTuple):
    key: str
    """The keys that lead to it, joined by `/`, without the agent's name."""
    agents: slice
    """Whose it is: one agent's, or everyone's."""
    value: Any
    """A number, or an array with one number or with one for each agent."""
    is_teams: bool

    def name_among(self, names: Collection[str]) -> str | None:
        """Its name among those that `InfoReader.names` gave."""
        choices = f"team/{self.key}" if self.is_teams else "", f"info/{self.key}", self.key
        return next((name for name in choices if name in names), None)

    def is_under(self, key: str) -> bool:
        """As the entry of that name, or at most one mapping above or below it."""
        path = self.key.split("/")
        return key == self.key or (len(path) == 2 and key in path)


class InfoReader:
    """Finds the numbers in mappings of any nesting, with the agents' names at any level.

    The probe notes which there are, and their names are then fixed. The methods that take `xp`
    work on NumPy's arrays and, given `jax.numpy`, on JAX's.
    """

    def __init__(
        self,
        agents: Sequence[Hashable],
        say: Callable[[str], None],
        copies: tuple[int, ...] = (),
        keys_vary: bool = False,
    ) -> None:
        """`copies` is the shape of a simulator's own batch.

        If `keys_vary` from step to step, the probe may miss one, which `info_keys` can then name.
        """
        self._indices = {agent: index for index, agent in enumerate(agents)}
        self._say, self._copies, self._keys_vary = say, copies, keys_vary
        self._seen: dict[tuple[str, bool], _Number] = {}
        self._missed: set[str] = set()

    def note(self, info: object) -> None:
        """Remember which numbers a step reports."""
        self._seen |= {(x.key, x.is_teams): x for x in self._numbers(info)}

    def names(self, expected: Iterable[str] = ()) -> tuple[str, ...]:
        """For the numbers noted and `expected`, with a prefix where two would share a column."""
        keys = {key for key, _ in self._seen}
        kinds = {*self._seen, *((key, False) for key in expected if key not in keys)}

        def name(key: str, is_teams: bool) -> str:
            if is_teams and (key, False) in kinds:
                return f"team/{key}"
            is_taken = key.endswith(FINAL) and any(key == other + FINAL for other, _ in kinds)
            return f"info/{key}" if is_taken else key

        names = sorted({name(*kind) for kind in kinds})
        if left_out := names[MOST_METRICS:]:
            self._say(
                f"Its info holds {len(names):,} numbers, and only {MOST_METRICS} are recorded. "
                f'Those from "{left_out[0]}" on in the alphabet are not.'
            )
        return tuple(names[:MOST_METRICS])

    def win_key(self, asked: str | None) -> str | None:
        """The one that was asked for, or else the first usual one that was noted."""
        found = _first_key([asked] if asked else WIN_KEYS, self._seen.values())
        if asked and not found:
            if not self._keys_vary:
                raise UsageError(f"win_key is {asked!r}, but its info has no such entry.")
            self._say(f'Random play never showed "{asked}" in its info. Is win_key right?')
        return asked or found

    def table(self, info: object, names: Sequence[str], xp: ModuleType = np) -> AnyArray:
        """float32 [*copies, name, agent], with NaN for what this step does not report."""
        rows = []
        for number in self._numbers(info):
            if name := number.name_among(names):
                rows.append((names.index(name), number))
            elif len(names) < MOST_METRICS:
                self._warn_of(number.key)
        return self._filled(len(names), rows, xp)

    def won(
        self, info: object, key: str | None, xp: ModuleType = np, earlier: AnyArray = np.nan
    ) -> AnyArray:
        """bool [*copies]: whether the info of an episode's last step reports a win.

        `earlier` [agent] is what each agent last reported while it was alive, or NaN.
        """
        if key is None:
            if self._keys_vary and (missed := _first_key(WIN_KEYS, list(self._numbers(info)))):
                self._say(
                    f'Its info holds "{missed}", which random play did not show. To have wins '
                    f"counted, set the option win_key={missed}."
                )
            return xp.zeros(self._copies, bool)
        teams = [(0, x) for x in self._numbers(info) if x.is_under(key) and x.is_teams]
        own = xp.fmax(self._own_reports(info, key, xp), earlier)
        flags = xp.concatenate([own, self._filled(1, teams, xp)[..., 0, :]], -1)
        # Gymnasium's `is_success` is an agent's own, so the team succeeds only if none fails.
        someone_failed = (flags <= 0).any(-1) & (key == "is_success")
        return (flags > 0).any(-1) & ~someone_failed

    def kept_reports(
        self, info: object, key: str, alive: AnyArray, earlier: AnyArray, xp: ModuleType = np
    ) -> AnyArray:
        """`won`'s `earlier` after one more step, which the agents `alive` have taken."""
        reports = self._own_reports(info, key, xp)
        return xp.where(alive & ~xp.isnan(reports), reports, earlier)

    def _own_reports(self, info: object, key: str, xp: ModuleType) -> AnyArray:
        """float32 [*copies, agent]: what each agent says under `key`, or NaN."""
        own = [(0, x) for x in self._numbers(info) if x.is_under(key) and not x.is_teams]
        return self._filled(1, own, xp)[..., 0, :]

    def _filled(self, rows: int, numbers: list[tuple[int, _Number]], xp: ModuleType) -> AnyArray:
        """float32 [*copies, row, agent] with each number in its row, and NaN elsewhere."""
        table = xp.full((*self._copies, rows, len(self._indices)), np.nan, np.float32)
        for row, number in numbers:
            value = number.value.detach() if hasattr(number.value, "detach") else number.value
            with np.errstate(over="ignore"):
                values = xp.asarray(value, np.float32)
            values = values.reshape(*self._copies, -1) if values.ndim else values
            if xp is np:
                table[..., row, number.agents] = values
            else:
                table = table.at[..., row, number.agents].set(values)
        return table

    def _numbers(
        self, value: Any, path: tuple[str, ...] = (), agent: int | None = None
    ) -> Iterator[_Number]:
        if isinstance(value, Mapping):
            if len(path) < _MOST_DEPTH:
                yield from self._in_mapping(value, path, agent)
        elif isinstance(value, list | tuple):
            if agent is None and len(value) == len(self._indices):
                for index, own in enumerate(value):
                    yield from self._numbers(own, path, index)
        elif size := self._size(value):
            key = "".join(c if c.isprintable() else "_" for c in "/".join(path)) or "info"
            if agent is not None and size == 1:
                yield _Number(key, slice(agent, agent + 1), value, is_teams=False)
            elif agent is None and size in (1, len(self._indices)):
                yield _Number(key, _EVERYONE, value, is_teams=size == 1)

    def _in_mapping(
        self, info: Mapping, path: tuple[str, ...], agent: int | None
    ) -> Iterator[_Number]:
        for key, value in info.items():
            if key == "action_mask" or (type(value) is dict and not value):
                continue
            if agent is None and key in self._indices:
                yield from self._numbers(value, path, self._indices[key])
            elif key in _TEAM_KEYS and not path:
                yield from self._numbers(value, path, agent)
            else:
                yield from self._numbers(value, (*path, str(key)), agent)

    def _size(self, value: Any) -> int:
        """How many numbers it holds along one axis, for one copy. 0 for anything else."""
        if isinstance(value, Real):
            return 1
        kind = getattr(getattr(value, "dtype", None), "kind", None)
        if kind not in ("b", "i", "u", "f") and not hasattr(value, "detach"):  # A torch tensor.
            return 0
        shape = value.shape[len(self._copies) :]
        return math.prod(shape) if math.prod(shape) == max(shape, default=1) else 0

    def _warn_of(self, key: str) -> None:
        if key in self._missed or len(self._missed) > _MOST_WARNINGS:
            return
        self._missed.add(key)
        if len(self._missed) > _MOST_WARNINGS:
            self._say("Its info holds still more numbers that are not recorded.")
            return
        remedy = f" To record it, set the option info_keys={key}." if self._keys_vary else ""
        self._say(
            f'Its info holds the number "{key}", which the trial did not show, so it is not '
            f"recorded.{remedy}"
        )


def _first_key(keys: Iterable[str], numbers: Collection[_Number]) -> str | None:
    return next((key for key in keys if any(number.is_under(key) for number in numbers)), None)
