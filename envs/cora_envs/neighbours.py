"""Each agent's neighbours as a table of indices, from positions, a matrix, names or indices.

JAX loads on first use, since workers read neighbours too.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cora_envs.errors import UsageError

if TYPE_CHECKING:
    from jax import Array

_NO_AGENT = -2
_AGENTS_AT_ONCE = 256


def nearest(positions: Array, count: int, period: float | None = None) -> Array:
    """[agent, axis] -> int32 [agent, count]: the other agents, nearest first, then by number.

    It compares every pair of agents, but in blocks, so its memory is linear in their number.
    `period` is the side of a world that wraps round.
    """
    import jax
    import jax.numpy as jnp

    positions, agents = positions.astype(jnp.float32), jnp.arange(len(positions))

    def of_one(agent: Array, position: Array) -> Array:
        gaps = jnp.abs(position - positions)
        if period is not None:
            gaps = jnp.minimum(gaps, period - gaps)
        closeness = jnp.where(agents == agent, -jnp.inf, -jnp.square(gaps).sum(1))
        return jax.lax.top_k(closeness, count)[1].astype(jnp.int32)

    return jax.lax.map(lambda x: of_one(*x), (agents, positions), batch_size=_AGENTS_AT_ONCE)


def as_indices(listed: Array, slots: int) -> Array:
    """int32 [agent, slots] from indices of that shape, or from an adjacency matrix.

    A square table of 0 and 1 can only be the matrix: as indices, every row would list an agent
    twice or the agent itself. Faulty indices are passed on, for the checks to find.
    """
    import jax.numpy as jnp

    listed, agents = jnp.asarray(listed), len(listed)
    indices = listed.astype(jnp.int32)
    if jnp.issubdtype(listed.dtype, jnp.floating):
        indices = jnp.where(indices == listed, indices, _NO_AGENT)
    if listed.shape != (agents, agents):
        return indices
    linked = (listed != 0) & ~jnp.eye(agents, dtype=bool)
    first = jnp.argsort(~linked, stable=True)[:, :slots].astype(jnp.int32)
    from_matrix = jnp.where(jnp.take_along_axis(linked, first, 1), first, -1)
    is_matrix = ((listed == 0) | (listed == 1)).all()
    return jnp.where(is_matrix, from_matrix, indices if slots == agents else _NO_AGENT)


class NeighbourReader:
    """For the method `neighbours()` of an environment outside JAX.

    It gives a row for each agent, in a mapping or in their order. The rows are all lists of names,
    all lists of indices, or all rows of an adjacency matrix. -1 stands for nobody.
    """

    def __init__(self, method: Callable[[], Mapping | Iterable], names: Sequence[Hashable]) -> None:
        self._method, self._agents = method, len(names)
        self._by_name = {name: index for index, name in enumerate(names)}
        self._by_index: dict[Hashable, int] = {index: index for index in range(len(names))}
        # Where the agents are called 1, 2 and 3, a 2 could be either of two.
        self._is_unclear = any(self._by_index.get(x, i) != i for x, i in self._by_name.items())
        self._first: list[list[int]] | None = None
        self._has_changed = False
        self.most = 0
        """The longest list so far."""

    @property
    def slots(self) -> int:
        """Enough for what it has read, with room to spare for a team that moves."""
        return min(2 * self.most, self._agents - 1) if self._has_changed else self.most

    def read(self, slots: int) -> np.ndarray:
        """int32 [agent, slots], padded with -1. Longer lists lose their last entries."""
        rows, table = self._rows(self._method()), np.full((self._agents, slots), -1, np.int32)
        for agent, row in enumerate(rows):
            others = [other for other in dict.fromkeys(row) if other != agent]
            self.most = max(self.most, len(others))
            table[agent, : len(others)] = others[:slots]
        self._first = self._first or rows
        self._has_changed |= rows != self._first
        return table

    def _rows(self, listed: Mapping | Iterable) -> list[list[int]]:
        is_keyed = isinstance(listed, Mapping)
        given = list(map(_entries, listed.values() if isinstance(listed, Mapping) else listed))
        if not is_keyed and len(given) != self._agents:
            raise UsageError(f"neighbours() gave {len(given)} lists for {self._agents} agents.")
        if _is_matrix(given, self._agents):
            rows = [np.flatnonzero(row).tolist() for row in given]
        elif self._is_unclear and not is_keyed:
            raise UsageError(
                "neighbours() gives numbers that could be the agents' names or their indices. "
                "Return a mapping from each agent's name to the names of its neighbours."
            )
        else:
            index = self._lookup([other for row in given for other in row if other != -1])
            rows = [[index[other] for other in row if other != -1] for row in given]
        if not is_keyed:
            return rows
        index = self._lookup(list(listed))
        by_agent = {index[agent]: row for agent, row in zip(listed, rows, strict=True)}
        return [by_agent.get(agent, []) for agent in range(self._agents)]

    def _lookup(self, agents: list[Hashable]) -> dict[Hashable, int]:
        """The one way in which all of these stand for agents."""
        ways = [self._by_name] if self._is_unclear else [self._by_name, self._by_index]
        for agent in agents:
            if isinstance(agent, bool | np.bool_) or not any(agent in way for way in ways):
                counted = "" if self._is_unclear else f" or index, from 0 to {self._agents - 1}"
                raise UsageError(
                    f"neighbours() names {agent!r}, which is no agent's name{counted}."
                )
        for way in ways:
            if all(agent in way for agent in agents):
                return way
        raise UsageError("neighbours() mixes the agents' names with their indices.")


def _entries(row: Iterable) -> list:
    if isinstance(row, Mapping):  # A flag for each agent, or a graph's data about each link.
        return [agent for agent, value in row.items() if value != 0]
    return row.tolist() if hasattr(row, "tolist") else list(row)


def _is_matrix(rows: list[list], agents: int) -> bool:
    """Only in a team of two can a full row of 0 and 1 be a list: that of both."""
    if not rows or any(len(row) != agents for row in rows):
        return False
    entries = [entry for row in rows for entry in row]
    if all(isinstance(entry, bool | np.bool_) for entry in entries):
        return True
    are_flags = all(isinstance(entry, numbers.Real) and entry in (0, 1) for entry in entries)
    return are_flags and any(len(set(row)) < agents for row in rows)
