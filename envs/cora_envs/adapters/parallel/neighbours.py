"""Reading the optional `neighbours()` method of an environment outside JAX."""

import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import numpy as np

from cora_envs.errors import UsageError


class NeighbourReader:
    """The method gives each agent's neighbours, in a mapping by agent or a list in their order.

    An agent is given by its name or its index, and -1 stands for nobody.
    """

    def __init__(self, method: Callable[[], Mapping | Iterable], names: Sequence[Hashable]) -> None:
        self._method = method
        self._indices = {name: index for index, name in enumerate(names)}
        self.most = 0
        """The longest list so far."""

    def read(self, slots: int) -> np.ndarray:
        """int32 [agent, slots], padded with -1. Longer lists lose their last entries."""
        listed, agents = self._method(), len(self._indices)
        if isinstance(listed, Mapping):
            rows = [(self._index(agent), others) for agent, others in listed.items()]
        elif len(rows := list(enumerate(listed))) != agents:
            raise UsageError(f"neighbours() gave {len(rows)} lists for {agents} agents.")
        table = np.full((agents, slots), -1, np.int32)
        for agent, others in rows:
            indices = [i for i in dict.fromkeys(map(self._index, others)) if i not in (-1, agent)]
            self.most = max(self.most, len(indices))
            table[agent, : len(indices)] = indices[:slots]
        return table

    def _index(self, agent: Hashable) -> int:
        if agent in self._indices:
            return self._indices[agent]
        if isinstance(agent, numbers.Integral) and -1 <= int(agent) < len(self._indices):
            return int(agent)
        raise UsageError(f"neighbours() names {agent!r}, which is no agent's name or index.")
